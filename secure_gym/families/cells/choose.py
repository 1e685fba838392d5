"""The nearest input that seems to pass, found on an affine model of one step. No proof relies on it.

An enclosure takes microseconds and a lookup a few dozen nanoseconds, so the model lets many more inputs be tried.
"""

import itertools
from typing import NamedTuple

import numpy as np

from ..._compile.jit import helper, inlined
from ..._support import Array
from .check.lookup import LOWER, UPPER, Terms, covering_span, is_clear, reading_span
from .check.plans import Grid

_LATTICE = {1: 17, 2: 7, 3: 4}  # points along each input, by their number; with more, only the plans' inputs are used
_PATTERN = {1: 1, 2: 2, 3: 1}  # moves each way along each input, in a round of refinement
_ROUNDS = 5  # each with moves half as long


class Stencil(NamedTuple):
    """The secure inputs' limits and reach, the inputs that are tried first, and the moves that refine the best."""

    low: Array
    high: Array
    reach: Array
    starts: Array
    moves: Array


def stencil_for(low: Array, high: Array, reach: Array, inputs: Array) -> Stencil:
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
    span: Array
    unmoved: Array
    terms: Terms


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
    if not (reading_span(axes, box, model.span) and is_clear(axes, grid.dead, model.span, model.unmoved, model.terms)):
        return False
    for i in range(len(axes)):
        box[LOWER, i] = min(box[LOWER, i], model.start[LOWER, i])
        box[UPPER, i] = max(box[UPPER, i], model.start[UPPER, i])
    return covering_span(axes, box, model.span) and is_clear(axes, grid.unsafe, model.span, model.unmoved, model.terms)


@helper
def suggest(grid: Grid, stencil: Stencil, model: StepModel, caution: float, best: Array) -> bool:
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
