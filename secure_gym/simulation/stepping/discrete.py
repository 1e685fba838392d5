"""Steps of a plant in discrete time. They are exact, and the limits count at the samples alone."""

import numpy as np

from ..._support import Array
from ...algebra import expr as e
from ...algebra.expr import Expr
from ...algebra.tape import Tape
from ...model.plant import Plant
from .crossings import COMPLETED, ESCAPED, UNDEFINED, UNDEFINED_LEVEL, limit_pairs
from .equations import VIOLATION, disturbances, on_wrapped, variable_count
from .fixed_step import CHECKED_GROUPS, LIMIT_ERRORS
from .runge_kutta import Cubic, step_tape


def _next_state(plant: Plant) -> list[Expr]:
    return [part + disturbance for part, disturbance in zip(plant.uncertain.written, disturbances(plant))]


def transition_tape(plant: Plant) -> Tape:
    """The step in the form of a checked Runge-Kutta substep, with no rises and no errors."""
    next_state = _next_state(plant)
    starts = on_wrapped(plant, plant.safe_set.scaled)
    ends = e.substitute(starts, dict(zip(e.variables(plant.n), next_state)))
    cubics = [Cubic(start, e.ZERO, end, e.ZERO) for start, end in zip(starts, ends)]
    return step_tape(plant, next_state, cubics * CHECKED_GROUPS, [e.ZERO] * LIMIT_ERRORS)


class CarefulTransition:
    """For a step that is undefined, or that ends on a limit to within `VIOLATION`."""

    def __init__(self, plant: Plant) -> None:
        self._transition = Tape(_next_state(plant), variable_count(plant))
        self._limits = Tape(limit_pairs(plant), plant.n)

    def _levels(self, states: Array) -> Array:
        pairs = self._limits(states)
        values = np.where(pairs[:, ::2] < np.inf, pairs[:, ::2], UNDEFINED_LEVEL)
        crossed = values > VIOLATION * np.nan_to_num(pairs[:, 1::2]).clip(max=1)
        return np.where(crossed, np.maximum(values, 2 * VIOLATION), values).max(axis=1, initial=-np.inf)

    def __call__(self, states: Array, held: Array) -> tuple[Array, Array]:
        before = self._levels(states)
        moved = self._transition(np.c_[states, held])
        outcomes = np.select(
            [np.isinf(moved).any(axis=1), np.isnan(moved).any(axis=1)], [ESCAPED, UNDEFINED], COMPLETED
        )
        states[outcomes == COMPLETED] = moved[outcomes == COMPLETED]
        return np.maximum(before, self._levels(states)), outcomes
