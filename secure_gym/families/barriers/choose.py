"""The nearest input at which every row holds, in shares of each actuator's reach. No proof relies on it."""

from typing import Any

import numpy as np

from ..._compile.jit import kernel, shared
from ..._compile.simd import Number
from ..._support import Array
from ...solvers.projection import project, workspace
from ..choice import AIM, COMPILED, Chooser
from .accept import Problem, RowFilter, new_scratch, step


class RowChooser(Chooser):
    """See `RowFilter`."""

    _test: RowFilter

    def __init__(self, test: RowFilter, solver: str = COMPILED) -> None:
        super().__init__(test, solver)
        self.closed_form = _on_a_line if solver == COMPILED and len(test.plant.secure) == 1 else None

    def step(self, problem: Problem, states: Array, inputs: Array, verdicts: Array) -> None:
        work = workspace(self._test.row_shape[0], len(problem.secure))
        self._run(_step, problem, self._proposals(self._test.plant, states, inputs), work, states, inputs, verdicts)


def _on_a_line(rows: Array, box: Array, v: Array) -> Number:
    return project(rows, AIM, box[0], box[1], v.copy(), v, None)


@shared
def nearest(aids: Any, i: int, rows: Array, box: Array, v: Array) -> bool:
    proposals, target, work = aids
    for j in range(len(v)):
        target[j] = v[j]
        if len(proposals):
            v[j] = proposals[i, j]
    return len(proposals) > 0 or project(rows, AIM, box[0], box[1], target, v, work)


@kernel
def _step(
    problem: Problem, proposals: Array, work: Array | None, states: Array, inputs: Array, verdicts: Array
) -> None:
    aids = proposals, np.empty(len(problem.secure)), work
    step(problem, new_scratch(problem, len(states)), nearest, aids, states, inputs, verdicts)
