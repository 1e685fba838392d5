"""Counterexample-guided improvement of a set, by sequential quadratic programming.

Each step finds the worst points on the edge, linearises their margins in the set's parameters, and takes
a damped step that raises the volume (or the attack bound) while keeping those margins.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .... import clock
from ...._support import Array
from ....algebra import expr as e
from ....algebra.expr import Expr
from ....algebra.tape import Tape
from ....model.plant import Plant
from ....model.region import Region, log_ball
from ..check import conditions
from ..check.rates import WorstCaseRates, attack_range
from .scan import ROUGH, Edge, Shortfall
from .shapes import Quadrics

# A constraint's value is its shortfall against how fast the plant moves on its own, plus a margin for the prover.
_MARGIN = 1.5e-3
_WIDE_MARGIN = 5e-3  # for more states, where the scan misses more and thin margins take the prover too long
_FEW_STATES = 3
_MARGIN_GROWTH_IF_THIN = 3
_MARGIN_GROWTH_IF_MISSED = 1.5
_LEAST_RATE = 1e-4  # per step, for a plant that stands still
_AUTHORITY_FRACTION = 0.01  # of the secure inputs' effect, which counts as the plant's own rate if that is less
_BLUR = 0.02  # of that effect
_LIMIT_WEIGHT = 2  # an affine limit then changes as fast as a quadric
_CUT_DISTANCE_WEIGHT = 10
_CENTRE_DEPTH = 1e-3  # the rays' origin must stay this deep in the set

_LEAST_POINTS = 40  # of each constraint, in the quadratic program
_POINTS_PER_PARAMETER = 5
_MOST_POINTS = 320
_CLIMBING_FRACTION = 3  # one in this many of them is first moved uphill
_CLIMBING_ROUNDS = 6

_DIFFERENCE_STEP = 1e-6
_ACTIVE = 1e-5  # a surface this near to zero forms a corner with the highest one
_LEAST_SLOPE = 1e-3  # of a surface along a ray that grazes it
_UNDEFINED = 1e3  # a constraint above this says nothing of where to go

_MOST_TRUST = 0.3
_LEAST_TRUST = 1e-4
_FINAL_TRUST = 0.0025  # in the last step. It is remaining**1.5 times this before, so the end only restores the margin
_LEAST_MOVE = 0.01  # a parameter may always move this far
_VIOLATION_PRICE = 100.0  # in the quadratic program
_MOST_VIOLATION = 0.2  # a step may not raise it above this
_PRICE_SAFETY = 1.5  # the merit function's price must exceed the multipliers' sum
_PRICE_DECAY = 0.7
# A step that gains above a fraction of what the model expected scales the trust by a factor.
_TRUST_FACTORS = ((0.6, 1.5), (0.2, 1.0))
_POOR_STEP_FACTOR = 0.6
_TOLERATED_LOSS = 0.5  # of the expected gain; a step that loses more is rejected
_REJECTION_FACTOR = 0.4
_CONVERGED = 2e-4  # the expected gain at which to stop, given at least the next trust
_FULL_TRUST = 0.05


@dataclass(frozen=True)
class Iterate:
    point: Array  # the family's parameters, then the log of the fraction of the attack bound
    log_volume: float
    rays: list[Array]  # per constraint, towards its worst points
    violation: float
    objective: float


class _Model(NamedTuple):
    """The objective's gradient, and the constraints' values and Jacobian."""

    gradient: Array
    values: Array
    jacobian: Array


class _Step(NamedTuple):
    move: Array
    price: float  # of violation: the sum of the multipliers
    violation: float  # that the model predicts


class _Invariance:
    """One plant's step test on the family's set.

    Its own variables, from `first` up to `end`, are the attack's centre and radius, and then `constants`.
    """

    def __init__(
        self, plant: Plant, bound: Array, continuous: bool, coupled: bool, surfaces: Sequence[Expr], first: int
    ) -> None:
        self.plant = plant
        self.bound = bound
        self.held = not continuous and len(plant.secure) > 0
        self.constants = np.zeros((len(surfaces), conditions.constant_count(plant)))
        self.rate = 1.0
        self.blur = 0.0
        attacked = len(plant.vulnerable)
        self.end = first + 2 * attacked + self.constants.size
        worst_case = WorstCaseRates(plant, e.variables(attacked, first), e.variables(attacked, first + attacked))
        if self.held:
            symbols = np.array(e.variables(self.constants.size, first + 2 * attacked), dtype=object)
            self.test = conditions.held_test(worst_case, surfaces, symbols.reshape(self.constants.shape), coupled)
        else:
            self.test = conditions.continuous_test(worst_case, surfaces, plant.dt)

    def values(self, log_fraction: float) -> Array:
        centre, radius = attack_range(self.plant, self.bound * np.exp(log_fraction))
        return np.concatenate([centre, radius, self.constants.ravel()])

    def set_units(self, rows: Array) -> None:
        """From the first-order row of the highest surface, at points all over the edge."""
        authority = np.abs(rows[:, 1 : 1 + len(self.test.low)]).sum(axis=1).mean()
        self.rate = max(np.abs(rows[:, 0]).mean(), _AUTHORITY_FRACTION * authority, _LEAST_RATE)
        self.blur = 0.0 if self.held else min(_BLUR * authority, self.rate)

    def bound_derivatives(self, region: Region, fraction: float, quadrics: int) -> None:
        """Take the prover's constants. The first `quadrics` surfaces are not scaled here, as they are there."""
        found = conditions.step_constants(self.plant, self.bound * fraction, region, region.extent)
        depths = np.r_[region.depths[:quadrics], np.ones(len(found))][: len(found)]
        self.constants = np.where(np.isfinite(found), found * depths[:, None], self.constants)


class SetOptimiser:
    """Improves one family's set for `plants`, which differ at most in the inputs that are attacked.

    It maximises the volume. If `floor` is set, it keeps that log volume and maximises the fraction of `bounds`.
    The constraints are each plant's step test, and then the plant's limits unless the family has them built in.
    """

    def __init__(
        self,
        family: Quadrics,
        plants: Sequence[Plant],
        bounds: Sequence[Array],
        continuous: bool,
        start: Array,
        floor: float | None,
        coupled: bool,
    ) -> None:
        self.family = family
        self.plants = plants
        self.bounds = bounds
        self.floor = floor
        n = family.plant.n
        self.margin = _MARGIN if n <= _FEW_STATES else _WIDE_MARGIN
        self._volume_bias = 0.0
        self._calibrated_at: Array | None = None

        surfaces = family.surfaces(n)
        variables = n + family.size
        self._invariances = []
        for plant, bound in zip(plants, bounds):
            self._invariances.append(_Invariance(plant, bound, continuous, coupled, surfaces, variables))
            variables = self._invariances[-1].end
        self._shortfalls = [Shortfall(invariance.test, variables) for invariance in self._invariances]
        self._limits = None if family.kind == "cuts" else Tape(family.plant.domain.scaled, n)
        self._hints = [np.zeros((0, n)) for _ in range(len(plants) + (self._limits is not None))]

        self.edge = edge = Edge(surfaces, family.plant.equilibrium, family.frame, variables)
        edge.extra = self._extra(start)
        states = edge.points(edge.rays)
        highest = np.arange(len(states)), edge.active_set(states, 0.0).surfaces[:, 0]
        for invariance, shortfall in zip(self._invariances, self._shortfalls):
            invariance.set_units(np.nan_to_num(shortfall.rows(states, edge.extra))[highest])

    def fraction(self, point: Array) -> float:
        """Of the attack bounds."""
        return float(np.exp(min(point[-1], 0.0)))

    def _extra(self, point: Array) -> Array:
        """The values of all variables but the state."""
        return np.concatenate([point[:-1], *(each.values(point[-1]) for each in self._invariances)])

    def _constraint(self, index: int, states: Array, extra: Array, accuracy: float = ROUGH) -> Array:
        """At most zero where the state passes with the whole margin."""
        if self._limits is not None and index == len(self.plants):
            return _LIMIT_WEIGHT * np.nan_to_num(self._limits(states), nan=1.0).max(axis=1) + self.margin
        invariance = self._invariances[index]
        values = self._shortfalls[index](states, extra, invariance.blur, accuracy) / invariance.rate + self.margin
        if self.family.kind == "cuts":
            # A bad point on a fixed limit ignores the parameters, so charge for its distance to the nearest cut.
            depth = -self.edge.values(states, extra)[:, : self.family.count].max(axis=1)
            values += _CUT_DISTANCE_WEIGHT * np.maximum(values, 0) * np.maximum(depth, 0)
        return values

    def calibrate(self, point: Array) -> None:
        """Refresh what the steps treat as constant: the remainder bounds and the volume estimate's bias."""
        if self._calibrated_at is not None and np.array_equal(point, self._calibrated_at):
            return  # the bounds take seconds
        self._calibrated_at = point.copy()
        region = self.family.candidate(point).region(self.family.plant)
        for invariance in self._invariances:
            if invariance.held:
                invariance.bound_derivatives(region, self.fraction(point), self.family.count)
        if self.floor is not None:
            self.edge.extra = self._extra(point)
            self._volume_bias += region.log_volume - self._log_volume(self.edge.radii(self.edge.rays))

    def add_objection(self, index: int, state: Array | None) -> None:
        """Take the prover's objection: a state that the scan missed, or None if the margin was too thin."""
        self.margin *= _MARGIN_GROWTH_IF_THIN if state is None else _MARGIN_GROWTH_IF_MISSED
        if state is not None:
            self._hints[index] = np.r_[self.edge.rays_to(state[None]), self._hints[index]]

    def _log_volume(self, radii: Array) -> float:
        """An estimate, from the radii along the even rays."""
        n = self.family.plant.n
        log_frame = np.log(np.diag(self.family.frame)).sum()
        return float(np.log(np.mean(radii**n)) + log_frame) + log_ball(n) + self._volume_bias

    def _worst_points(self, index: int, rays: Array, states: Array) -> tuple[Array, float]:
        """Rays to one constraint's worst points and its largest value, from these samples and the earlier finds."""
        edge = self.edge
        score = partial(self._constraint, index, extra=edge.extra)
        count = min(_LEAST_POINTS + _POINTS_PER_PARAMETER * self.family.size, _MOST_POINTS)
        hints = self._hints[index]
        pool = np.r_[hints, rays]
        scores = score(np.r_[edge.points(hints), states])
        chosen = edge.best_apart(pool, scores, count)
        climbed, heights = edge.climb(score, pool[chosen[: count // _CLIMBING_FRACTION]], _CLIMBING_ROUNDS)
        self._hints[index] = np.r_[climbed, hints][: 2 * count]
        return np.r_[climbed, pool[chosen]], float(np.r_[heights, scores[chosen]].max())

    def assess(self, point: Array) -> Iterate:
        """Scan the edge of the set with these parameters."""
        edge = self.edge
        edge.extra = self._extra(point)
        if not (edge.values(edge.centre, edge.extra) < -_CENTRE_DEPTH).all():
            return Iterate(point, -np.inf, [], np.inf, -np.inf)
        rays, states = edge.samples()
        log_volume = self._log_volume(np.linalg.norm((states[: len(edge.rays)] - edge.centre) @ edge.unframe.T, axis=1))
        found, largest = zip(*(self._worst_points(index, rays, states) for index in range(len(self._hints))))
        violation = max(*largest, 0.0)
        if self.floor is None:
            return Iterate(point, log_volume, list(found), violation, log_volume)
        return Iterate(point, log_volume, list(found), max(violation, self.floor + self.margin - log_volume), point[-1])

    def _linearise_constraint(self, index: int, rays: Array, nudged: Sequence[Array]) -> tuple[Array, Array]:
        """Values and Jacobian at these rays' edge points, each of which moves with its surface or its corner."""
        edge = self.edge
        states = edge.points(rays)
        correct = edge.corrector(states, edge.active_set(states, _ACTIVE))
        surfaces = edge.values(states, edge.extra)
        values = self._constraint(index, states, edge.extra, 0.0)
        moved = [
            self._constraint(index, states + correct(edge.values(states, extra) - surfaces), extra, 0.0)
            for extra in nudged
        ]
        return values, (np.array(moved).T - values[:, None]) / _DIFFERENCE_STEP

    def _volume_gradient(self, nudged: Sequence[Array]) -> Array:
        """Of the log volume: a radius changes by minus its surface's change, over the slope along the ray."""
        edge = self.edge
        n = self.family.plant.n
        radii = edge.radii(edge.rays)
        states = edge.centre + radii[:, None] * (edge.rays @ edge.frame.T)
        surfaces = edge.values(states, edge.extra)
        highest = np.arange(len(states)), surfaces.argmax(axis=1)
        slopes = np.maximum((edge.gradients(states)[highest] * edge.rays).sum(axis=1), _LEAST_SLOPE)
        weights = -n * radii ** (n - 1) / slopes
        changes = np.array([weights @ (edge.values(states, extra) - surfaces)[highest] for extra in nudged])
        return changes / _DIFFERENCE_STEP / (radii**n).sum()

    def _linearise(self, at: Iterate) -> _Model:
        unknowns = self.family.size + (self.floor is not None)
        self.edge.extra = self._extra(at.point)
        nudged = [self._extra(at.point + _DIFFERENCE_STEP * axis) for axis in np.eye(len(at.point))[:unknowns]]
        values, jacobians = zip(*(self._linearise_constraint(k, rays, nudged) for k, rays in enumerate(at.rays)))
        volume_gradient = self._volume_gradient(nudged)
        if self.floor is None:
            return _Model(volume_gradient, np.concatenate(values), np.vstack(jacobians))
        # Two more constraints: the volume keeps its floor, and the fraction is at most 1.
        fraction_gradient = np.eye(unknowns)[-1]
        further = [self.floor + self.margin - at.log_volume, at.point[-1]]
        jacobian = np.vstack([*jacobians, -volume_gradient, fraction_gradient])
        return _Model(fraction_gradient, np.concatenate([*values, further]), jacobian)

    def improve(self, point: Array, steps: int, trust: float = 0.1) -> Iterate:
        """The best set found; it has kept half its margin if `violation` <= margin/2."""
        self.calibrate(point)
        at = self.assess(point)
        best = None
        price = 1.0
        for done in range(steps):
            if not np.isfinite(at.violation):
                break
            clock.check()
            model = self._linearise(at)
            trust = min(trust, _MOST_TRUST, _FINAL_TRUST * (steps - done) ** 1.5)
            step = _solve_step(model, trust)
            price = max(_PRICE_SAFETY * step.price, _PRICE_DECAY * price)
            trial = self.assess(at.point + np.pad(step.move, (0, len(point) - len(step.move))))
            expected = float(model.gradient @ step.move) + price * (at.violation - step.violation)
            gained = trial.objective - at.objective + price * (at.violation - trial.violation)
            if gained > -_TOLERATED_LOSS * abs(expected) and trial.violation <= max(at.violation, _MOST_VIOLATION):
                trust *= _trust_factor(gained, expected)
                at = trial
            else:
                trust *= _REJECTION_FACTOR
                at = self.assess(at.point)  # with the counterexamples that the trial has found
            if at.violation <= self.margin / 2:
                best = at
                if abs(expected) < _CONVERGED * min(trust / _FULL_TRUST, 1) or trust < _LEAST_TRUST:
                    break
            if done == steps // 2:
                self.calibrate(at.point)
                at = self.assess(at.point)
                best = None
        return best or at


def _trust_factor(gained: float, expected: float) -> float:
    return next((factor for fraction, factor in _TRUST_FACTORS if gained > fraction * expected), _POOR_STEP_FACTOR)


def _solve_step(model: _Model, trust: float) -> _Step:
    """Minimise |move|²/(2 trust) - gradient·move + price*s + s²/2, with every linearised constraint at most s >= 0."""
    from qpsolvers import Problem, solve_problem

    usable = np.isfinite(model.jacobian).all(axis=1) & (model.values < _UNDEFINED)
    values = model.values[usable]
    size = len(model.gradient)
    rows = np.c_[model.jacobian[usable], -np.ones(len(values))]
    lengths = np.linalg.norm(rows, axis=1)
    longest_move = np.full(size, 2 * trust + _LEAST_MOVE)
    problem = Problem(
        np.diag(np.r_[np.ones(size), trust]),
        trust * np.r_[-np.nan_to_num(model.gradient), _VIOLATION_PRICE],
        rows / lengths[:, None],
        -values / lengths,
        lb=np.r_[-longest_move, 0.0],
        ub=np.r_[longest_move, _UNDEFINED**2],
    )
    solution = solve_problem(problem, "daqp")
    if not solution.found or solution.x is None or solution.z is None:
        return _Step(np.zeros(size), 1.0, float(values.max(initial=0)))
    return _Step(solution.x[:size], float((solution.z / lengths).sum() / trust), float(solution.x[size]))
