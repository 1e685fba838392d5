"""The nearest input that seems to pass, found on an affine model of one step. No proof relies on it.

An enclosure takes microseconds and a lookup a few dozen nanoseconds, so the model lets many more inputs be tried.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ..._compile.jit import helper, inlined, kernel, shared
from ..._support import Array
from ...monitor import HIGH, LOW, REACH
from ..choice import COMPILED, Chooser
from .accept import CellFilter, Lookup, Problem, Scratch, copy, ends_live, is_safe, new_scratch, step, true_states
from .check.flow import Flow, advance
from .check.lookup import LOWER, UPPER
from .check.plans import Grid

_LATTICE = {1: 17, 2: 7, 3: 4}  # points along each input, by their number; with more, only the plans' inputs are used
_PATTERN = {1: 1, 2: 2, 3: 1}  # moves each way along each input, in a round of refinement
_ROUNDS = 5  # each with moves half as long
_CAUTIONS = (0.002, 0.03, 0.2)  # of `_suggest`: more each time that its answer fails the test
_PLAN_TRIED, _RESTORED = range(2)  # how far the search of one step has come


class Stencil(NamedTuple):
    """The secure inputs' limits and reach, the inputs that are tried first, and the moves that refine the best."""

    low: Array
    high: Array
    reach: Array
    starts: Array
    moves: Array


class CellChooser(Chooser):
    """See `CellFilter`. Distance is measured in shares of each actuator's reach."""

    def __init__(self, test: CellFilter, solver: str = COMPILED) -> None:
        super().__init__(test, solver)
        low, high, reach = (test.limits[row, test.problem.flow.secure] for row in (LOW, HIGH, REACH))
        self._stencil = _stencil_for(low, high, reach, test.problem.plans.inputs)

    def step(self, problem: Problem, states: Array, inputs: Array, memory: Array, verdicts: Array) -> None:
        self._run(_step, problem, self._stencil, states, inputs, memory, verdicts)


def _stencil_for(low: Array, high: Array, reach: Array, inputs: Array) -> Stencil:
    count = len(low)
    if count in _LATTICE:
        shares = np.array(list(itertools.product(np.linspace(0, 1, _LATTICE[count]), repeat=count)))
        inputs = np.r_[inputs, np.clip(low + shares * (high - low), low, high)]
        steps = range(-_PATTERN[count], _PATTERN[count] + 1)
        moves = np.array(list(itertools.product(steps, repeat=count))) / (2 * (_LATTICE[count] - 1))
    else:
        moves = np.r_[np.eye(count), -np.eye(count)] / 2
    return Stencil(low, high, reach, inputs.copy(), moves * (high - low))


class StepModel(NamedTuple):
    """From the box `start`, the secure inputs u lead to about end + sum_j slopes[j]*(u[j] - target[j])."""

    target: Array
    start: Array
    end: Array
    slopes: Array
    trial: Array  # the rest is working memory
    centre: Array
    box: Array
    lookup: Lookup
    progress: Array


@inlined
def _seems_to_pass(grid: Grid, model: StepModel, caution: float) -> bool:
    """For `model.trial`, with the end widened by `caution` times the change that the model predicts."""
    axes = grid.axes
    box = model.box
    for i in range(len(axes)):
        lower = model.end[LOWER, i]
        upper = model.end[UPPER, i]
        for j in range(len(model.trial)):
            change = model.trial[j] - model.target[j]
            lower += model.slopes[j, LOWER, i] * change - caution * abs(model.slopes[j, LOWER, i] * change)
            upper += model.slopes[j, UPPER, i] * change + caution * abs(model.slopes[j, UPPER, i] * change)
        box[LOWER, i] = lower
        box[UPPER, i] = upper
    if not ends_live(grid, box, model.lookup):
        return False
    for i in range(len(axes)):
        box[LOWER, i] = min(box[LOWER, i], model.start[LOWER, i])
        box[UPPER, i] = max(box[UPPER, i], model.start[UPPER, i])
    return is_safe(grid, box, model.lookup)


@helper
def _suggest(grid: Grid, stencil: Stencil, model: StepModel, caution: float, best: Array) -> bool:
    """Fill `best`, within the limits, or return False if no input seems to pass.

    The first round tries the stencil's starts, and the others its moves from the best so far.
    """
    count = len(best)
    trial = model.trial
    least = np.inf
    for stage in range(1 + _ROUNDS):
        for j in range(count):
            model.centre[j] = best[j]
        length = 0.5 ** (stage - 1)
        for k in range(len(stencil.starts) if stage == 0 else len(stencil.moves)):
            distance = 0.0
            for j in range(count):
                if stage == 0:
                    trial[j] = stencil.starts[k, j]
                else:
                    trial[j] = min(max(model.centre[j] + length * stencil.moves[k, j], stencil.low[j]), stencil.high[j])
                distance += ((trial[j] - model.target[j]) / stencil.reach[j]) ** 2
            if 0 < distance < least and _seems_to_pass(grid, model, caution):
                least = distance
                for j in range(count):
                    best[j] = trial[j]
        if least == np.inf:
            return False
    return True


@helper
def _fit(grid: Grid, flow: Flow, stencil: Stencil, scratch: Scratch, model: StepModel) -> None:
    """Just after the command has failed, fit the model to its step and to one more for each input."""
    box = scratch.box
    trial = model.trial
    copy(scratch.held, model.target)
    copy(scratch.held, trial)
    true_states(grid.axes, scratch.reading, model.start)
    for side in (LOWER, UPPER):
        copy(box[side], model.end[side])
    for j in range(len(trial)):
        wanted = model.target[j]
        trial[j] = stencil.low[j] if wanted - stencil.low[j] > stencil.high[j] - wanted else stencil.high[j]
        true_states(grid.axes, scratch.reading, box)
        advance(flow, scratch.work, trial, box)
        for side in (LOWER, UPPER):
            for i in range(box.shape[1]):
                model.slopes[j, side, i] = (box[side, i] - model.end[side, i]) / (trial[j] - wanted)
        trial[j] = wanted


@shared
def _propose(aids: Any, grid: Grid, flow: Flow, scratch: Scratch, planned: Array, attempt: int, found: bool) -> bool:
    """Suggestions of growing caution, and then the plan's input, until one passes. Then each entry is put back."""
    stencil, model = aids
    trial = scratch.trial
    progress = model.progress
    if attempt == 0:
        _fit(grid, flow, stencil, scratch, model)
        progress[_PLAN_TRIED] = progress[_RESTORED] = 0
    if found:  # an input that need not change keeps the command's value
        copy(scratch.held, trial)
        for j in range(progress[_RESTORED], len(trial) if len(trial) > 1 else 0):
            if trial[j] != model.target[j]:
                trial[j] = model.target[j]
                progress[_RESTORED] = j + 1
                return True
        return False
    if progress[_PLAN_TRIED]:
        return False
    if not (attempt < len(_CAUTIONS) and _suggest(grid, stencil, model, _CAUTIONS[attempt], trial)):
        copy(planned, trial)
        progress[_PLAN_TRIED] = 1
    return True


@kernel
def _step(problem: Problem, stencil: Stencil, states: Array, inputs: Array, memory: Array, verdicts: Array) -> None:
    n = states.shape[1]
    m = len(stencil.low)
    scratch = new_scratch(problem.flow, n)
    model = StepModel(
        target=np.empty(m),
        start=np.empty((2, n)),
        end=np.empty((2, n)),
        slopes=np.empty((m, 2, n)),
        trial=np.empty(m),
        centre=np.empty(m),
        box=np.empty((2, n)),
        lookup=scratch.lookup,
        progress=np.empty(2, np.int64),
    )
    step(problem, scratch, _propose, (stencil, model), states, inputs, memory, verdicts)
