"""What the families' choosers share. A chooser proposes inputs, and is not trusted: its filter tests each again."""

import numpy as np

from .._compile.jit import SameTypes
from .._support import Array
from ..model.plant import Plant
from ..model.sets import StateSet
from ..monitor import HIGH, LOW, REACH, TRIM
from ..proofs.claim import Filter
from ..proofs.step_test import TOLERANCE

COMPILED = "compiled"
AIM = -2 * TOLERANCE  # solvers aim below the pass mark, so that their own error does not fail the recheck
NO_PROPOSALS = np.zeros((0, 0))


class Chooser:
    """A family's subclass adds what its filter's `apply` asks for. It keeps nothing from one step to the next."""

    def __init__(self, test: Filter, solver: str = COMPILED) -> None:
        self._test = test
        self._solver = solver
        self._run = SameTypes()  # of the family's one compiled step: see `Filter.apply`

    def half_spaces(self, region: StateSet) -> Array:
        """Rows (h, c) such that h·x + c is at most the level of x in the filter's set. They save a union time."""
        return np.zeros((0, region.n + 1))

    def _proposals(self, plant: Plant, states: Array, inputs: Array) -> Array:
        """What a qpsolvers back end makes of the test's rows, as (u - trim)/reach; no rows for our own solver."""
        if self._solver == COMPILED or not len(plant.secure):
            return NO_PROPOSALS
        from ..solvers.back_ends import project

        low, high, trim, reach = self._test.limits[[LOW, HIGH, TRIM, REACH]][:, plant.secure]
        lo, hi = (low - trim) / reach, (high - trim) / reach
        targets = (inputs[:, plant.secure] - trim) / reach
        tests = (self._test.rows(state[None])[0] for state in states)
        found = [project(rows, AIM, lo, hi, target, self._solver) for rows, target in zip(tests, targets)]
        return np.array(found).reshape(targets.shape)
