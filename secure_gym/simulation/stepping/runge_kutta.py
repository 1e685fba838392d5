"""Classical Runge-Kutta steps for many copies at once, which refuse the copies that they cannot vouch for.

Within a substep each limit is followed by the cubic through its values and rates at both ends. A checked step also
evaluates the field on the state's own cubic, at the two Gauss points. The defect there, h f(p) - p', gives the error
of the step (its mean) and of the cubic (its size). A screened step skips that work, and accepts only copies that
start in the safe set and whose level is far from zero. It is for plants that `screening_margin` has found to be smooth
and slow all over the safe set.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...algebra import expr as e
from ...algebra.expr import Expr
from ...algebra.tape import Tape
from ...model.plant import Plant
from .equations import (
    VIOLATION,
    Guard,
    disturbed_field,
    error_scales,
    guards,
    limit_guards,
    on_wrapped,
    typical_states,
    variable_box,
    variable_count,
)
from .fixed_step import ERROR, LIMIT_ERRORS, UNRESOLVED

GAUSS_POINTS = (0.5 - 3**0.5 / 6, 0.5 + 3**0.5 / 6)
INTERIOR_WEIGHT = 0.02  # an error inside a substep does not last, but a large one shows that the estimate is void
ROUNDING = 1e-14  # of a cubic's values, against its ends

SCREENING_SAMPLES = 512
SCREENING_TOLERANCE = 2e-5  # for the worst sample, at full input in a corner; typical steps are far better
MAX_SCREENING_ERROR = 1e-3  # in a level: beyond it, too many steps would need the check after all
SCREENING_SAFETY = 4.0  # covers what the samples miss
SCREENING_DEGREE = 8  # higher polynomials can have features narrow enough to fall between samples
SCREENING_SWEEP = 16.0  # a guard's argument may sweep over this many of its length scales within the safe set


class Cubic(NamedTuple):
    """The cubic on [0, 1] with these values and slopes at its ends."""

    start: Expr
    rise: Expr
    end: Expr
    final_rise: Expr

    def value(self, t: float) -> Expr:
        bulge = t * (1 - t) ** 2 * self.rise - t * t * (1 - t) * self.final_rise
        return self.start + (t * t * (3 - 2 * t) * (self.end - self.start) + bulge)

    def slope(self, t: float) -> Expr:
        return (
            6 * t * (1 - t) * (self.end - self.start)
            + (1 - t) * (1 - 3 * t) * self.rise
            + t * (3 * t - 2) * self.final_rise
        )

    def shifted(self, offset: Expr, tilt: Expr) -> "Cubic":
        """This cubic plus offset + tilt*t."""
        return Cubic(self.start + offset, self.rise + tilt, self.end + (offset + tilt), self.final_rise + tilt)


def step_tape(plant: Plant, next_state: Sequence[Expr], cubics: Sequence[Cubic], sums: Sequence[Expr] = ()) -> Tape:
    """A tape in the form that `fixed_step.advance` reads."""
    outputs = [*next_state, *sums, *(part for cubic in cubics for part in cubic)]
    return Tape(outputs, variable_count(plant) + len(sums))


class Substep:
    """The expressions of one substep, in the state, the input and the disturbance."""

    def __init__(self, plant: Plant, substeps: int) -> None:
        self.plant = plant
        self.count = substeps
        self.length = h = plant.dt / substeps
        self.state = e.variables(plant.n)
        self.field = first = disturbed_field(plant)
        second = self._at(first, self._moved(h / 2, first))
        third = self._at(first, self._moved(h / 2, second))
        fourth = self._at(first, self._moved(h, third))
        self.next_state = self._moved(
            h / 6, [(a + d) + 2 * (b + c) for a, b, c, d in zip(first, second, third, fourth)]
        )
        values = on_wrapped(plant, plant.safe_set.scaled)
        rises = on_wrapped(plant, [h * e.lie(limit, first) for limit in plant.safe_set.scaled])
        ends = self._at(values, self.next_state), self._at(rises, self.next_state)
        self.limits = [Cubic(*parts) for parts in zip(values, rises, *ends)]

    def _moved(self, time: float, velocity: Sequence[Expr]) -> list[Expr]:
        return [part + time * rate for part, rate in zip(self.state, velocity)]

    def _at(self, roots: Sequence[Expr], state: Sequence[Expr]) -> list[Expr]:
        return e.substitute(roots, dict(zip(self.state, state)))

    def tape(self) -> Tape:
        return step_tape(self.plant, self.next_state, self.limits)

    @cached_property
    def checked_tape(self) -> Tape:
        """Each limit's true curve lies between two cubics, which part from its own as the errors add up."""
        checks = self._checks()
        so_far = e.variables(len(checks), variable_count(self.plant))
        errors = list(zip(self.limits, so_far[LIMIT_ERRORS:], checks[LIMIT_ERRORS:]))
        above = [limit.shifted(earlier, own) for limit, earlier, own in errors]
        below = [limit.shifted(-earlier, -own) for limit, earlier, own in errors]
        sums = [earlier + own for earlier, own in zip(so_far, checks)]
        return step_tape(self.plant, self.next_state, [*self.limits, *above, *below], sums)

    def _checks(self) -> list[Expr]:
        """This substep's share of each sum."""
        rises = [self.length * rate for rate in self.field]
        path = [Cubic(*parts) for parts in zip(self.state, rises, self.next_state, self._at(rises, self.next_state))]
        interior = [[part.value(t) for part in path] for t in GAUSS_POINTS]

        def defects(cubics: Sequence[Cubic]) -> list[tuple[Expr, ...]]:
            true_rises = [self._at([cubic.rise for cubic in cubics], state) for state in interior]
            return [
                tuple(rise - cubic.slope(t) for rise, t in zip(pair, GAUSS_POINTS))
                for cubic, *pair in zip(cubics, *true_rises)
            ]

        squared_error = e.ZERO
        for (early, late), scale in zip(defects(path), error_scales(self.plant)):
            square = (0.5 * (early + late)) ** 2 + (INTERIOR_WEIGHT * (early - late)) ** 2
            squared_error += square / scale**2
        limit_errors = [
            abs(early) + abs(late) + ROUNDING * abs(limit.end - limit.start)
            for (early, late), limit in zip(defects(self.limits), self.limits)
        ]
        unresolved = self._unresolved([self.state, *interior, self.next_state])
        return [e.apply(e.SQRT, squared_error), unresolved, *limit_errors]

    def _unresolved(self, states: Sequence[Sequence[Expr]]) -> Expr:
        """Zero if every guard holds along these states, and else positive."""
        watched = guards(self.field) + limit_guards(self.plant)
        samples = [self._at([guard.argument for guard in watched], state) for state in states]
        total = e.ZERO
        for guard, *values in zip(watched, *samples):
            variation = e.total(abs(after - before) for before, after in pairwise(values))
            total += e.positive_part(variation - guard.span - e.weighted(guard.share, abs(values[0]) + abs(values[-1])))
        return total


def _is_broad(guard: Guard, plant: Plant) -> bool:
    """Whether the guarded operation has no feature that is narrow against the plant's box."""
    if guard.argument.degree > 1:
        return False
    low, high = variable_box(plant)
    centre = (low + high) / 2
    values = Tape([guard.argument], len(low))(np.vstack([centre, centre + np.diag(high - centre)]))[:, 0]
    radius = np.abs(values[1:] - values[0]).sum()
    length_scale = guard.span or abs(values[0]) - radius
    return bool(2 * radius <= SCREENING_SWEEP * length_scale)


def screening_margin(substep: Substep) -> float | None:
    """How far from zero a level must be for a step to need no check. None if every step needs one."""
    plant = substep.plant
    if "range" in plant.to_dict():  # the state can go where no sample has been
        return None
    nodes = e.walk([*substep.field, *plant.safe_set.scaled])
    if any(SCREENING_DEGREE < node.degree < np.inf for node in nodes):
        return None
    if not all(_is_broad(guard, plant) for guard in guards(substep.field) + limit_guards(plant)):
        return None
    low, high = variable_box(plant)[:, plant.n :]
    extremes = np.where(np.random.default_rng(1).random((SCREENING_SAMPLES, len(low))) < 0.5, high, low)
    states = typical_states(plant, SCREENING_SAMPLES)
    sums = np.zeros((SCREENING_SAMPLES, LIMIT_ERRORS + len(substep.limits)))
    for _ in range(substep.count):
        outputs = substep.checked_tape(np.c_[states, extremes, sums])
        states = outputs[:, : plant.n]
        sums = outputs[:, plant.n : plant.n + sums.shape[1]]
    worst = sums.max(axis=0)
    limit_error = worst[LIMIT_ERRORS:].max()
    if worst[UNRESOLVED] == 0 and worst[ERROR] <= SCREENING_TOLERANCE and limit_error <= MAX_SCREENING_ERROR:
        return float(SCREENING_SAFETY * limit_error + VIOLATION)
    return None
