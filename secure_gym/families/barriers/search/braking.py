"""Sets with few flat faces, in which each limit on a position is approached no faster than it can be braked.

Where no secure input acts on a limit g directly, the set also keeps g + τ·g' + margin <= 0. Corners at which no one
input defends all faces are then cut off. The proof uses the nonlinear model itself, so these sets suit mechanical
plants whose nonlinear terms the inputs can cancel, where a linear law would have to outweigh them.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from .... import clock
from ...._support import Array
from ....algebra import expr as e
from ....algebra.rows import minimax
from ....algebra.tape import Tape
from ....certificate import Certificate
from ....model.plant import Plant
from ....model.readers.builders import affine
from ....model.region import even_points
from ....proofs.claim import BUDGET
from ....proofs.sensor import reading_error
from ..check import conditions
from ..check.rates import TANGENT, WorstCaseRates, attack_range
from ..check.shape import Candidate
from .given import BarrierStrategy

_LOOKAHEADS = 2.0 ** np.arange(-4, 1.6, 0.5)  # as fractions of the time to reach a limit at the highest rate
_MARGINS = (0.02, 0.08, 0.2)  # fractions of the distance from the operating point to a limit
_VOLUME_POINTS = 2**14
_CORNER_DEPTH = 0.1  # fraction of a corner's distance that is cut off
_MOST_CUTS = 10
_MOST_ROUNDS = 30
_SPARE = 0.08  # fraction of each input's reach that is kept for the prover's sake
_ON_A_FACE = 1e-9
_FACE_POINTS = 1500
_DERIVATIVE_POINTS = 4000
_FIRST_CAUTION = 3.0  # what a proved bound on a derivative is expected to be over its largest sample
_MORE_CAUTION = 1.5  # after each proof that fails
_PROOFS = 3
_LEAST_VOLUME = 0.02
_POOR_FRACTION = 0.5
_ACCURACY = 0.1
_DEPENDENT = 1e-9
_SAME_FACE = 0.05  # distance between unit normals


class Faces(NamedTuple):
    """rows @ y <= 1, with y = (x - equilibrium)/scale. The plant's own limits come first."""

    rows: Array
    fraction: float


class Braking(BarrierStrategy):
    name = "braking"
    resolution = 0.15
    least_gain = 0.05  # its proof takes long, also when its file is opened elsewhere

    def unsuited(self) -> str | None:
        plant = self.plant
        if not (all(limit.degree == 1 for limit in plant.domain.scaled) and len(plant.secure) and plant.at_rest):
            return "it needs flat limits, a secure input and an equilibrium"
        return super().unsuited() or self._too_stiff()

    @cached_property
    def _sets(self) -> "BrakingSets":
        return BrakingSets(self.plant)

    def _estimate(self, fraction: float, to_beat: float) -> float:
        whole = self.plant.domain.log_volume
        self.failure = "no set with braking distances passed a sampled test"
        found = next(self._sets.promising(self.bound(fraction), max(math.exp(to_beat - whole), _LEAST_VOLUME)), None)
        return whole + math.log(found.fraction) if found else -math.inf

    def _prove(self, fraction: float) -> Certificate | None:
        for faces in islice(self._sets.promising(self.bound(fraction), _LEAST_VOLUME), _PROOFS):
            if verdict := self.decide(self._sets.candidate(faces), self.bound(fraction), BUDGET // 3):
                return verdict.certificate
            self._sets.caution *= _MORE_CAUTION
        return None


class BrakingSets:
    """The candidates for one plant."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        n = plant.n
        limits = plant.domain.scaled
        x = e.variables(n)
        self._limits = Tape([part for g in limits for part in e.gradient(g, x)], n)(plant.equilibrium).reshape(-1, n)
        indirect = [all(e.lie(g, plant.columns[j]) is e.ZERO for j in plant.secure) for g in limits]
        rates = self._limits @ np.nan_to_num(plant.jacobians()[0]) * plant.scale
        self._limits = self._limits * plant.scale
        self._braked = np.array(indirect) & rates.any(axis=1)
        self._rates = rates[self._braked] / np.abs(rates[self._braked]).sum(axis=1, keepdims=True)
        low, high = (np.array(plant.box) - plant.equilibrium) / plant.scale
        points = low + (high - low) * even_points(n, _VOLUME_POINTS)
        self._points = points[(points @ self._limits.T).max(axis=1) <= 1]

        # The test for one flat face, whose row and attack range are further variables.
        attacked = len(plant.vulnerable)
        worst_case = WorstCaseRates(
            plant, e.variables(attacked, 2 * n + 2), e.variables(attacked, 2 * n + 2 + attacked)
        )
        y = [(part - centre) * (1 / size) for part, centre, size in zip(x, plant.equilibrium, plant.scale)]
        face = e.dot(e.variables(n, n), y) - 1
        self._test = conditions.held_test(worst_case, [face], np.array([e.variables(2, 2 * n)]))
        self._tape = Tape(self._test.table(), 2 * n + 2 + 2 * attacked)
        self.caution = _FIRST_CAUTION

    def _sample_derivatives(self, bound: Array) -> Array:
        """The expansion's last derivative of each y, by powers of the input: (powers, samples, n)."""
        plant = self.plant
        worst_case = WorstCaseRates.at(plant, bound)
        found = [worst_case.derivative(part, conditions.smoothness(plant)) for part in worst_case.x]
        count = found[0][1]
        points = self._points[:_DERIVATIVE_POINTS]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(points), count - plant.n))
        tape = Tape([power for powers, _ in found for power in powers], count)
        values = np.nan_to_num(tape(np.c_[plant.equilibrium + points * plant.scale, signs]))
        return values.reshape(len(points), plant.n, -1).transpose(2, 0, 1) / plant.scale

    def _remainders(self, rows: Array) -> Array:
        """Estimates of what `conditions.remainders` will give."""
        sizes = np.abs(self._derivatives @ rows.T)
        pair = [sizes[0] + TANGENT / 2 * sizes[1], 0.5 / TANGENT * sizes[1] + sizes[2:].sum(axis=0)]
        return self.caution * np.max(pair, axis=1).T

    def _fraction(self, rows: Array) -> float:
        return float(((self._points @ rows.T).max(axis=1) <= 1).mean())

    def _edge_points(self, rows: Array) -> Array:
        """The vertices, and points on the edges and faces between those that share some."""
        from scipy.spatial import HalfspaceIntersection

        if self.plant.n == 1:
            return 1 / np.array([rows.min(axis=0), rows.max(axis=0)])
        vertices = HalfspaceIntersection(np.c_[rows, -np.ones(len(rows))], np.zeros(self.plant.n)).intersections
        on = (vertices @ rows.T > 1 - _ON_A_FACE).astype(float)
        shared = np.triu(on @ on.T, 1)
        first, second = np.nonzero(shared >= max(self.plant.n - 2, 1))
        order = np.argsort(-shared[first, second], kind="stable")[:_FACE_POINTS]
        return np.r_[vertices, (vertices[first[order]] + vertices[second[order]]) / 2]

    def _worst(self, rows: Array, bound: Array) -> tuple[Array, Array] | None:
        """The edge point at which the test fails most, with the test's rows there; None if it passes everywhere."""
        plant = self.plant
        misread = np.abs(rows) @ self._error
        points = self._edge_points(rows / (1 + misread)[:, None])  # where readings lie
        states = np.repeat(plant.equilibrium + points * plant.scale, len(rows), axis=0)
        table = self._tape(
            np.c_[states, np.tile(np.c_[rows, self._remainders(rows)], (len(points), 1))],
            np.concatenate(attack_range(plant, bound)),
        )
        table = np.nan_to_num(table.reshape(len(points), 2 * len(rows), -1), nan=1.0)
        levels = points @ rows.T - 1
        sensor = np.minimum(misread, -levels) + self.caution * plant.dt * np.abs(rows) @ self._rate_error
        table[:, :, 0] += sensor.repeat(2, axis=1)
        table[:, :, 0] += _SPARE * np.abs(table[:, :, 1 : 1 + len(plant.secure)]).sum(axis=2)
        shortfall = minimax(table, self._test.low, self._test.high, _ACCURACY)
        return (points[shortfall.argmax()], table[shortfall.argmax()]) if shortfall.max() >= 0 else None

    def _blend(self, table: Array) -> Array:
        """The weights on the faces of the combination that no input defends: the dual of the test's linear part."""
        from scipy.optimize import linprog

        inputs = len(self._test.low)
        rows = np.c_[table[:, 1 : 1 + inputs], -np.ones(len(table))]
        bounds = [*zip(self._test.low, self._test.high), (None, None)]
        result = linprog(np.eye(inputs + 1)[-1], A_ub=rows, b_ub=-table[:, 0], bounds=bounds)
        return -result.ineqlin.marginals.reshape(-1, 2).sum(axis=1) if result.success else np.zeros(len(table) // 2)

    def _repaired(self, rows: Array, bound: Array) -> Array | None:
        """With the corners cut off that fail. None if a face fails on its own, or too many corners do."""
        given = len(rows)
        for _ in range(_MOST_ROUNDS):
            clock.check()
            worst = self._worst(rows, bound)
            if worst is None:
                return rows
            weights = self._blend(worst[1])
            normal = weights @ rows
            if (weights > _DEPENDENT).sum() < 2 or not normal @ worst[0] > 0:
                return None
            cut = normal / (normal @ worst[0] * (1 - _CORNER_DEPTH))
            parallel = (
                np.abs(rows / np.linalg.norm(rows, axis=1)[:, None] - cut / np.linalg.norm(cut)).max(axis=1)
                < _SAME_FACE
            )
            rows = np.r_[rows[~parallel | (np.arange(len(rows)) < given)], [cut]]  # a deeper cut replaces a like one
            if parallel[:given].any() or len(rows) > given + _MOST_CUTS:
                return None
        return None

    def candidate(self, faces: Faces) -> Candidate:
        plant = self.plant
        offsets = [f"({name} - {float(x)!r})" if x else name for name, x in zip(plant.states, plant.equilibrium)]
        # Mirror images then have equal digits, and the prover bounds their derivatives once.
        rows = (faces.rows[len(self._limits) :] / plant.scale).astype(np.float32)
        barriers = tuple(affine(row, offsets, -1.0) for row in rows)
        return Candidate(barriers, True, plant.equilibrium, np.diag(plant.scale))

    def promising(self, bound: Array, least_fraction: float) -> Iterator[Faces]:
        """Those that pass a sampled test and keep more than this fraction of the domain, the largest first."""
        found = self._repaired_starts(bound, least_fraction)
        best = next(found, None)
        if best is None:
            return
        if best.fraction < _POOR_FRACTION and bound.any():  # a stronger attack shows more plainly which corners to cut
            yield from islice(self._repaired_starts(self.plant.bound(2 * bound), best.fraction), 1)
            self._prepare(bound)
        yield best
        yield from found

    def _prepare(self, bound: Array) -> None:
        plant = self.plant
        error = reading_error(plant, bound, plant.box)
        self._error = error / plant.scale
        self._rate_error = np.abs(np.nan_to_num(plant.jacobians()[0])) @ error / plant.scale
        self._derivatives = self._sample_derivatives(bound)

    def _repaired_starts(self, bound: Array, least_fraction: float) -> Iterator[Faces]:
        self._prepare(bound)
        braking = [self._limits[self._braked] + lookahead * self._rates for lookahead in _LOOKAHEADS]
        starts = [np.r_[self._limits, rows / (1 - margin)] for rows in braking for margin in _MARGINS]
        found: list[Faces] = []
        for start in sorted(starts if self._braked.any() else [self._limits], key=self._fraction, reverse=True):
            # Repairs only take away, so nothing that comes later can beat a set that is larger than this start.
            while found and found[-1].fraction >= self._fraction(start):
                yield found.pop()
            rows = self._repaired(start, bound) if self._fraction(start) > least_fraction else None
            if rows is not None and self._fraction(rows) > least_fraction:
                found = sorted([*found, Faces(rows, self._fraction(rows))], key=lambda faces: faces.fraction)
        yield from reversed(found)
