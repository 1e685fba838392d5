"""Candidate sets: from users' text, and from parameters that a search can move."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...._support import Array, brief
from ....algebra import expr as e
from ....algebra.expr import Expr
from ....algebra.tape import Tape
from ....errors import InputError
from ....model.plant import Plant
from ....model.readers.builders import affine
from ....model.region import Region, even_points, fit_ellipsoid
from ..check.shape import Candidate, parse_barriers


def read_barrier(plant: Plant, barrier: str | Sequence[str] | None) -> Candidate:
    """The set where the barrier (or each of several) is <= 0. None stands for the safe set."""
    if not (barrier is None or isinstance(barrier, str) or (isinstance(barrier, list | tuple) and barrier)):
        raise InputError(f"barrier: expected an expression or a list of them, got {brief(barrier)}")
    texts = () if barrier is None else (barrier,) if isinstance(barrier, str) else tuple(barrier)
    surfaces, n = parse_barriers(plant, texts) or plant.domain.surfaces, plant.n
    if not all(surface.uses for surface in surfaces):
        raise InputError("barrier: does not depend on the state")
    fit = fit_ellipsoid(surfaces[0], plant.equilibrium, np.diag(plant.scale)) if len(surfaces) == 1 else None
    if fit is not None:
        return Candidate(texts, barrier is None, *fit)
    points = np.r_[[plant.equilibrium], plant.box[0] + (plant.box[1] - plant.box[0]) * even_points(n, 20000)]
    values = np.nan_to_num(Tape(surfaces, n)(points).max(axis=1), nan=np.inf)
    if not values.min() < 0:
        raise InputError("barrier: is negative nowhere in the safe set; the set is {barrier <= 0}")
    centre = points[0 if values[0] < 1e-3 * values.min() else values.argmin()]
    lo, hi = Region(surfaces, centre, np.diag(plant.scale)).extent
    return Candidate(texts, barrier is None, centre, np.diag(plant.scale * np.minimum((hi - lo) / 2.2, 10)))


def _squares(plant: Plant, centre: Array, matrix: Array, offset: Array) -> str:
    """The text of |matrix @ (x - centre) + offset|²."""
    shifted = [f"({s} - {float(c)!r})".replace("- -", "+ ") if c else s for s, c in zip(plant.states, centre)]
    return " + ".join(f"({affine(row, shifted, shift)})**2" for row, shift in zip(matrix, offset))


def ellipsoid(plant: Plant, centre: Array, frame: Array) -> Candidate:
    text = _squares(plant, centre, np.tril(np.linalg.inv(frame / np.diag(frame)[:, None]) / np.diag(frame)), 0 * centre)
    return Candidate((text + " - 1",), False, centre, frame)


@dataclass(frozen=True)
class Quadrics:
    """Sets built from `count` quadrics q_k = |T_k y + o_k|², with T_k lower triangular and y = frame⁻¹(x - centre).

    "ellipsoid" is q_1 <= 1. "polynomial" is sum q_k^power <= 1. "cuts" is the safe set with every q_k <= 1.
    """

    plant: Plant
    kind: str
    count: int
    frame: Array
    power: int = 1

    @property
    def size(self) -> int:
        n = self.plant.n
        return self.count * (n * (n + 3) // 2)

    def pack(self, quadrics: Sequence[tuple[Array, Array]]) -> Array:
        return np.concatenate([np.r_[T[np.tril_indices(len(T))], o] for T, o in quadrics])

    def unpack(self, parameters: Array) -> list[tuple[Array, Array]]:
        n, quadrics = self.plant.n, []
        for part in parameters[: self.size].reshape(self.count, -1):
            T = np.zeros((n, n), dtype=parameters.dtype)
            T[np.tril_indices(n)] = part[:-n]
            quadrics.append((T, part[-n:]))
        return quadrics

    def surfaces(self, first: int) -> list[Expr]:
        """The surfaces, with the parameters as the variables from `first` on."""
        offsets = [x - c for x, c in zip(e.variables(self.plant.n), self.plant.equilibrium)]
        y = [e.dot(row, offsets) for row in np.tril(np.linalg.inv(self.frame))]
        symbols = np.array(e.variables(self.size, first), dtype=object)
        q = [e.total((e.dot(row, y) + shift) ** 2 for row, shift in zip(T, o)) for T, o in self.unpack(symbols)]
        if self.kind == "polynomial":
            return [e.total(part**self.power for part in q) - 1]
        return [part - 1 for part in q] + (list(self.plant.domain.scaled) if self.kind == "cuts" else [])

    def candidate(self, parameters: Array) -> Candidate:
        plant, frame, unframe = self.plant, self.frame, np.tril(np.linalg.inv(self.frame))
        q = [_squares(plant, plant.equilibrium, T @ unframe, o) for T, o in self.unpack(parameters)]
        if self.kind == "polynomial":
            q = [" + ".join(f"({part})**{self.power}" for part in q)]
        widths = np.linalg.norm(frame, axis=1)
        # Flat limits suit boxes in the plant's own axes, and only there can other functions be shown bounded.
        flat = plant.domain.is_box and np.linalg.cond(frame / widths[:, None]) < 10
        if self.kind == "cuts" and (flat or any(limit.degree == np.inf for limit in plant.domain.surfaces)):
            frame = np.diag(widths)
        found = Candidate(tuple(f"{part} - 1" for part in q), self.kind == "cuts", plant.equilibrium, frame)
        fit = found.region(plant).ellipsoid
        return found if fit is None else Candidate(found.barriers, False, *fit)


def multiply(
    quadrics: list[tuple[Array, Array]], count: int, kind: str, random: np.random.Generator
) -> list[tuple[Array, Array]]:
    """Start `count` quadrics from fewer, as copies that differ just enough to drift apart."""
    n = len(quadrics[0][0])
    if kind == "polynomial":  # 2n terms of degree 2*count, scaled so that the set stays about the same
        shrink = (2 * n) ** (-0.5 / count + (0.5 / (count - 1) if len(quadrics) > 1 else 0))
        quadrics, count = [(T * shrink, o * shrink) for T, o in quadrics], 2 * n
    copies = [quadrics[k % len(quadrics)] for k in range(count - len(quadrics))]
    return quadrics + [
        (T + 0.05 * np.tril(random.normal(size=(n, n))), o + 0.05 * random.normal(size=n)) for T, o in copies
    ]
