"""Theorem 1: a check at the points of a mesh, with a Lipschitz margin for everything between them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._support import Array, floats
from ..algebra.tape import Tape
from ..errors import InputError
from ..families.barriers.search.shapes import read_barrier
from ..families.barriers.search.verification import BUDGET, Verdict, verify
from ..model.plant import Plant
from ..model.region import Region
from ..proofs import containment
from .blackbox import BlackBox
from .constants import ROUND_UP, barrier_gradient, black_box_constants, lie_derivatives, proved_constants
from .mesh import Mesh, check_size, proved_extent, sublevel_set, triangulate
from .scope import covered_plant

_CHUNK = 50_000  # mesh points at a time, to bound the memory
_MARGIN_ROUNDING = 1 + 1e-12
# Default sizes of the mesh, which take a few seconds: by the number of states, and for any other number.
_POINTS = ({1: 2, 2: 20_000, 3: 600_000, 4: 200_000}, 5_000)
_GRIDDED_POINTS = ({1: 2, 2: 1000}, 20_000)
_UNVECTORISED_POINTS = ({1: 2}, 1000)


@dataclass(frozen=True)
class Theorem1Result:
    """One check of Theorem 1's condition.

    Attributes:
        margin: max_i sup H(x_i) + l_H d_a + l_B delta.
        worst: The mesh point with the largest H.
        attack_bound: The bound on each vulnerable input, in its units.
        level: The c of the set {B <= -c}.
        points: The number of mesh points.
        spacing: d_a, in the states' units.
        l_H: The Lipschitz constant of sup H at this bound.
        l_B: The Lipschitz constant of B.
        constants: Where l_H came from: "proved", "supplied" by the user, or "estimated".
    """

    margin: float
    worst: Array
    attack_bound: Array
    level: float
    points: int
    spacing: float
    l_H: float
    l_B: float
    constants: str

    @property
    def holds(self) -> bool:
        """The margin is below zero."""
        return self.margin < 0

    @property
    def proved(self) -> bool:
        """It holds, and no constant is an estimate."""
        return self.holds and self.constants != "estimated"

    def __str__(self) -> str:
        verdict = (
            "fails" if not self.holds else "holds" if self.proved else "holds with estimated constants: not a proof"
        )
        return f"the condition {verdict} (margin {self.margin:.4g}, {self.points} points, d_a = {self.spacing:.4g})"


def _smooth_region(plant: Plant, barrier: str | None) -> Region:
    """The set of the barrier, or else the safe set, as the sublevel set of one function."""
    region = read_barrier(plant, barrier).region(plant)
    if len(region.surfaces) > 1 and plant.n == 1 and barrier is None:  # an interval
        (name,) = plant.states
        low, high = (float(side[0]) for side in plant.box)
        region = read_barrier(plant, f"({name} - {low!r})*({name} - {high!r})").region(plant)
    if len(region.surfaces) != 1:
        raise InputError(
            "barrier: the paper needs one smooth function B, and the safe set has several limits; give one"
        )
    return region


class Condition:
    """The paper's condition for one plant and one function B."""

    def __init__(self, plant: Plant | BlackBox | str, barrier: str | None) -> None:
        self.black = plant if isinstance(plant, BlackBox) else None
        self.plant = shell = plant.shell if isinstance(plant, BlackBox) else covered_plant(plant)
        check_size(shell.n, 1)
        self.region = region = _smooth_region(shell, barrier)
        box = proved_extent(region)
        if not containment.contained(region, containment.unsettled_limits(region, shell), *box, BUDGET).proved:
            raise InputError("barrier: its set could not be shown to lie inside the safe set")
        self.delta = float(np.linalg.norm(shell.disturbance)) * ROUND_UP
        self._gradient = Tape(barrier_gradient(region), shell.n)
        self._lie_derivatives = Tape(lie_derivatives(shell, region), shell.n)
        if self.black is None:
            self.constants = proved_constants(shell, region, box)
        else:
            self.constants = black_box_constants(self.black, region, box, self._rate)

    def _rate(self, states: Array, inputs: Array) -> Array:
        """L_F B."""
        dynamics = self.black or self.plant.dynamics
        return (self._gradient(states) * dynamics(states, inputs)).sum(axis=-1)

    def _drift_and_gains(self, states: Array) -> tuple[Array, Array]:
        """L_f B and L_g B. A black box is probed at the trim, and at the farther limit of each input."""
        plant = self.plant
        if self.black is None:
            terms = self._lie_derivatives(states)
            return terms[:, 0], terms[:, 1:]
        drift = self._rate(states, plant.trim)
        offsets = np.where(plant.high - plant.trim == plant.reach, plant.reach, -plant.reach)
        changes = [self._rate(states, plant.trim + offset) - drift for offset in np.diag(offsets)]
        return drift, np.reshape(changes, (plant.m, len(states))).T / offsets

    def affine_parts(self, states: Array) -> tuple[Array, Array]:
        """H = first + second @ (u_v - trim)."""
        plant = self.plant
        drift, gains = self._drift_and_gains(states)
        best = np.minimum(gains * (plant.low - plant.trim), gains * (plant.high - plant.trim))
        return drift + best[:, plant.secure].sum(axis=1), gains[:, plant.vulnerable]

    def _affine_sup(self, states: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """The states that may hold the maximum, and their sup H for each row of attack limits."""
        unattacked, gains = self.affine_parts(states)
        positive = np.maximum(gains, 0)
        negative = np.minimum(gains, 0)
        widest = unattacked + positive @ high.max(axis=0) + negative @ low.min(axis=0)
        kept = np.flatnonzero(widest >= unattacked.max())
        return kept, unattacked[kept] + high @ positive[kept].T + low @ negative[kept].T

    def _gridded_sup(self, black: BlackBox, states: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """The same as min over secure inputs of max over attacks: one secure input must answer every attack."""
        plant = self.plant
        defences, _ = black.input_grid(plant.secure)
        attacks, gap = black.input_grid(plant.vulnerable)
        offsets = attacks[:, None] - plant.trim[plant.vulnerable]
        within_limits = ((offsets >= low - gap) & (offsets <= high + gap)).all(axis=2)
        best = np.full((len(low), len(states)), np.inf)
        command = np.empty(plant.m)
        for defence in defences:
            command[plant.secure] = defence
            worst = np.full_like(best, -np.inf)
            for attack, rows in zip(attacks, np.asarray(within_limits)):
                if rows.any():
                    command[plant.vulnerable] = attack
                    worst[rows] = np.maximum(worst[rows], self._rate(states, command))
            best = np.minimum(best, worst)
        return np.arange(len(states)), best + self.constants.l_u * np.linalg.norm(gap)

    def _maximise(self, points: Array, bounds: Array) -> tuple[Array, Array]:
        """For each row of bounds, the largest sup H over the points, and the position of that point."""
        plant = self.plant
        boxes = np.array([plant.input_box(bound) for bound in bounds]) - plant.trim
        low, high = boxes[:, :, plant.vulnerable].swapaxes(0, 1)
        peaks = np.full(len(bounds), -np.inf)
        places = np.zeros(len(bounds), int)
        for start in range(0, len(points), _CHUNK):
            states = points[start : start + _CHUNK]
            if self.black is None or self.black.affine:
                kept, values = self._affine_sup(states, low, high)
            else:
                kept, values = self._gridded_sup(self.black, states, low, high)
            places = np.where(values.max(axis=1) > peaks, start + kept[values.argmax(axis=1)], places)
            peaks = np.maximum(peaks, values.max(axis=1))
        return peaks, places

    def check(self, mesh: Mesh, level: float, bounds: Array) -> list[Theorem1Result]:
        """The condition on one mesh, for each row of `bounds` at once."""
        constants = self.constants
        peaks, places = self._maximise(mesh.points, bounds)
        l_H = constants.l_H((bounds / self.plant.bound(None)).max(axis=1, initial=0))
        margins = peaks + (l_H * mesh.spacing + constants.l_B * self.delta + constants.rounding) * _MARGIN_ROUNDING
        return [
            Theorem1Result(
                margin=float(margins[row]),
                worst=mesh.points[places[row]].copy(),
                attack_bound=bound,
                level=level,
                points=len(mesh.points),
                spacing=mesh.spacing,
                l_H=float(l_H[row]),
                l_B=constants.l_B,
                constants=constants.source,
            )
            for row, bound in enumerate(bounds)
        ]

    def mesh(self, level: float, points: int) -> Mesh:
        """A mesh of at least this many points on the boundary of {B <= -level}."""
        return triangulate(sublevel_set(self.region, level), points)

    def default_points(self) -> int:
        """As many as take a few seconds."""
        by_states, otherwise = _POINTS
        if self.black is not None and not self.black.vectorised:
            by_states, otherwise = _UNVECTORISED_POINTS
        elif self.black is not None and not self.black.affine:
            by_states, otherwise = _GRIDDED_POINTS
        return by_states.get(self.plant.n, otherwise)


def H(plant: Plant | str, states: ArrayLike, attack: ArrayLike, barrier: str | None = None) -> Array:
    """H(x, u_v): the least rate of change of B that the secure inputs can achieve.

    Args:
        plant: A plant, or a name or path for `load_plant`.
        states: One state or an array of them, (..., n).
        attack: The values of the vulnerable inputs in physical units: for all states, or a row for each.
        barrier: The expression B. By default the safe set's single limit.

    Returns:
        H in units of B per second, with shape (...).

    Raises:
        InputError: A shape is wrong, or `theorem1` would refuse the plant or the barrier.
    """
    plant = covered_plant(plant)
    states = floats(states, "state")
    attack = floats(attack, "attack")
    if states.shape[-1:] != (plant.n,):
        raise InputError(f"state: expected {plant.n} numbers per state, got shape {states.shape}")
    attack_shape = (*states.shape[:-1], len(plant.vulnerable))
    try:
        offsets = np.broadcast_to(attack, attack_shape) - plant.trim[plant.vulnerable]
    except ValueError:
        raise InputError(f"attack: expected a shape that fits {attack_shape}, got {attack.shape}") from None
    unattacked, gains = Condition(plant, barrier).affine_parts(states.reshape(-1, plant.n))
    return unattacked.reshape(states.shape[:-1]) + (gains.reshape(attack_shape) * offsets).sum(axis=-1)


def theorem1(
    plant: Plant | BlackBox | str,
    attack_bound: ArrayLike | None,
    level: float = 0.0,
    points: int | None = None,
    barrier: str | None = None,
) -> Theorem1Result:
    """Check sup H(x_i) <= -l_H d_a - l_B delta on a mesh of the boundary of {B <= -level}.

    Args:
        plant: A plant, a black box, or a name or path for `load_plant`.
        attack_bound: One bound, or one per vulnerable input, in physical units. None is the full range.
        level: The paper's c, in the units of B.
        points: The least number of mesh points. By default as many as take a few seconds.
        barrier: The expression B. By default the safe set's single limit.

    Returns:
        The margin and what went into it. The claim is for continuous time.

    Raises:
        InputError: The paper does not cover the plant; the set is not smooth, star-shaped and safe; or the mesh
            would be too large.
    """
    condition = Condition(plant, barrier)
    mesh = condition.mesh(level, condition.default_points() if points is None else points)
    return condition.check(mesh, level, condition.plant.bound(attack_bound)[None])[0]


def proposition1(plant: Plant | str, attack_bound: ArrayLike | None, barrier: str | None = None) -> Verdict:
    """The condition on the whole boundary, decided by branch and bound, with |grad B| in place of l_B.

    Args:
        plant: A plant, or a name or path for `load_plant`.
        attack_bound: One bound, or one per vulnerable input, in physical units. None is the full range.
        barrier: The expression B. By default the safe set's limits.

    Returns:
        The verdict of `verify`, in continuous time.

    Raises:
        InputError: The paper does not cover the plant, or an argument is malformed.
    """
    return verify(covered_plant(plant), barrier, attack_bound, continuous=True)
