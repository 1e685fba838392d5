"""The online test of a set of cells. Whatever the chooser proposes is tested like the command (Lemma 28)."""

from typing import Any, NamedTuple

import numpy as np

from ..._compile.jit import helper, inlined, kernel
from ..._support import Array
from ...algebra.angles import lift
from ...model.plant import Plant
from ...monitor import FAILED, FALLBACK, HIGH, LOW, OUTSIDE, PASSED
from ...proofs.claim import Filter
from .check.distance import nearest
from .check.flow import Flow, Workspace, advance, new_workspace
from .check.lookup import (
    LOWER,
    SLACK,
    UPPER,
    Terms,
    cell_box,
    covering_span,
    flat_index,
    is_clear,
    locate,
    new_terms,
    reading_span,
)
from .check.plans import FOR_EVER, Grid, Plans, split_cell

# A row of memory is the plan under way: the steps that are left, its input's number, and then three entries for each
# state: the shift of its cell, and the lower and upper ends of the tube's present box.
_STEPS_LEFT, _CHOICE, _TUBE = range(3)
_SHIFT, _BOX = range(2)
_PER_STATE = 3
_ENDED = -1  # in place of the steps that are left, just after a plan's last

_MOST_PROPOSALS = 256  # in one step


class Problem(NamedTuple):
    """Unless `plans_hold`, the attack may exceed the bound of the plans, and only single steps count."""

    grid: Grid
    flow: Flow
    plans: Plans
    plans_hold: bool
    is_angle: Array
    limits: Array


class CellFilter(Filter):
    """See `Filter`. The chooser has `step`, which calls ours with its search."""

    def __init__(self, plant: Plant, grid: Grid, flow: Flow, plans: Plans, plans_hold: bool, limits: Array) -> None:
        self.memory = _TUBE + _PER_STATE * plant.n
        self.limits = limits.copy()
        # A dead cell borrows the input of the nearest live one, which leads away from the edge.
        shape = grid.axes["count"]
        choice = nearest(plans.hold.reshape(shape) > 0, grid.axes["wraps"], plans.choice.reshape(shape)).label
        is_angle = np.isin(np.arange(plant.n), plant.periodic)
        self.problem = Problem(grid, flow, plans._replace(choice=choice.ravel()), plans_hold, is_angle, self.limits)

    def apply(self, states: Array, inputs: Array, memory: Array, verdicts: Array, chooser: Any) -> None:
        chooser.step(self.problem, states, inputs, memory, verdicts)


class Lookup(NamedTuple):
    """Working memory for `ends_live` and `is_safe`."""

    span: Array
    unmoved: Array
    terms: Terms


class Scratch(NamedTuple):
    work: Workspace
    lookup: Lookup
    reading: Array
    cell: Array
    base: Array
    shift: Array
    box: Array
    held: Array  # the secure inputs that will be applied
    trial: Array  # those that are tested


@kernel
def new_scratch(flow: Flow, n: int) -> Scratch:
    m = len(flow.secure)
    return Scratch(
        work=new_workspace(flow),
        lookup=Lookup(np.empty((2, n), np.int16), np.zeros(n, np.int64), new_terms()),
        reading=np.empty(n),
        cell=np.empty(n, np.int64),
        base=np.empty(n, np.int64),
        shift=np.empty(n, np.int64),
        box=np.empty((2, n)),
        held=np.empty(m),
        trial=np.empty(m),
    )


@inlined
def true_states(axes: Array, reading: Array, box: Array) -> None:
    for i in range(len(axes)):
        error = axes[i]["error"] + SLACK * axes[i]["width"]
        box[LOWER, i] = reading[i] - error
        box[UPPER, i] = reading[i] + error


@inlined
def ends_live(grid: Grid, end: Array, lookup: Lookup) -> bool:
    """Whether every reading of a state in this box is in a live cell (Lemma 24)."""
    span, unmoved, terms = lookup
    return reading_span(grid.axes, end, span) and is_clear(grid.axes, grid.dead, span, unmoved, terms)


@inlined
def is_safe(grid: Grid, swept: Array, lookup: Lookup) -> bool:
    """Whether safe cells cover this box (Lemma 24)."""
    span, unmoved, terms = lookup
    return covering_span(grid.axes, swept, span) and is_clear(grid.axes, grid.unsafe, span, unmoved, terms)


@helper
def _passes(grid: Grid, flow: Flow, limits: Array, scratch: Scratch) -> bool:
    """Whether one step with `scratch.trial` is safe, and the next reading is sure to be in a live cell (Lemma 28).

    It leaves the end of the step in `scratch.box`.
    """
    for j, k in enumerate(flow.secure):
        if not limits[LOW, k] <= scratch.trial[j] <= limits[HIGH, k]:
            return False
    true_states(grid.axes, scratch.reading, scratch.box)
    return (
        advance(flow, scratch.work, scratch.trial, scratch.box)
        and ends_live(grid, scratch.box, scratch.lookup)
        and is_safe(grid, scratch.work.swept, scratch.lookup)
    )


@inlined
def copy(source: Array, target: Array) -> None:
    for j in range(len(source)):
        target[j] = source[j]


@inlined
def _begin_plan(axes: Array, flow: Flow, plans: Plans, index: int, scratch: Scratch, memory: Array) -> None:
    split_cell(flow, scratch.cell, scratch.base, scratch.shift)
    cell_box(axes, scratch.base, scratch.box)
    memory[_STEPS_LEFT] = plans.hold[index]
    memory[_CHOICE] = plans.choice[index]
    for i in range(len(axes)):
        memory[_TUBE + _PER_STATE * i + _SHIFT] = scratch.shift[i]


@inlined
def _resume_plan(axes: Array, is_angle: Array, plans: Plans, scratch: Scratch, memory: Array) -> bool:
    """Recall the plan's box. False if there is no plan, or if the reading cannot be of a state in it (Lemma 28)."""
    fits = memory[_STEPS_LEFT] != 0 and 0 <= memory[_CHOICE] < len(plans.inputs)
    for i in range(len(axes)):
        entry = _TUBE + _PER_STATE * i
        lower = scratch.box[LOWER, i] = memory[entry + _BOX + LOWER]
        upper = scratch.box[UPPER, i] = memory[entry + _BOX + UPPER]
        offset = scratch.reading[i] - memory[entry + _SHIFT] * axes[i]["width"] - (lower + upper) / 2
        if is_angle[i]:
            offset = 0.0 if axes[i]["wraps"] and memory[_STEPS_LEFT] == FOR_EVER else lift(offset, 0.0)
        fits &= abs(offset) <= (upper - lower) / 2 + axes[i]["error"] + SLACK * axes[i]["width"]
    return fits


@inlined
def _recall_constants(axes: Array, flow: Flow, scratch: Scratch, memory: Array) -> None:
    """Read each constant state as the middle of the last plan's cell, whose start box still holds it (Lemma 28)."""
    for i in range(len(axes)):
        if flow.constant[i]:
            shift = memory[_TUBE + _PER_STATE * i + _SHIFT] * axes[i]["width"]
            scratch.reading[i] = shift + (scratch.box[LOWER, i] + scratch.box[UPPER, i]) / 2


@inlined
def _follow_plan(flow: Flow, plans: Plans, scratch: Scratch, memory: Array) -> None:
    """Take the plan's input, and move its box on just as the checker did (Lemma 28)."""
    copy(plans.inputs[int(memory[_CHOICE])], scratch.held)
    if memory[_STEPS_LEFT] != FOR_EVER:
        enclosed = advance(flow, scratch.work, scratch.held, scratch.box)
        left = memory[_STEPS_LEFT] - 1 if memory[_STEPS_LEFT] > 1 else _ENDED
        memory[_STEPS_LEFT] = left if enclosed else 0
    for i in range(len(scratch.cell)):
        memory[_TUBE + _PER_STATE * i + _BOX + LOWER] = scratch.box[LOWER, i]
        memory[_TUBE + _PER_STATE * i + _BOX + UPPER] = scratch.box[UPPER, i]


@helper
def _decide(problem: Problem, scratch: Scratch, choose: Any, aids: Any, memory: Array) -> int:
    """Turn `scratch.held` from the command into the input, set the memory, and return the verdict (Lemma 28)."""
    grid, flow, plans, plans_hold, is_angle, limits = problem
    axes = grid.axes
    on_grid = locate(axes, scratch.reading, scratch.cell)
    index = flat_index(axes, scratch.cell)
    planned = plans.inputs[plans.choice[index]]
    copy(scratch.held, scratch.trial)
    found = _passes(grid, flow, limits, scratch)
    for attempt in range(0 if found else _MOST_PROPOSALS):
        if not choose(aids, grid, flow, scratch, planned, attempt, found):
            break
        if _passes(grid, flow, limits, scratch):
            copy(scratch.trial, scratch.held)
            found = True
    if found:
        memory[_STEPS_LEFT] = 0
        return PASSED
    live = on_grid and plans.hold[index] > 0
    under_way = plans_hold and not live and _resume_plan(axes, is_angle, plans, scratch, memory)
    if under_way and memory[_STEPS_LEFT] == _ENDED:
        _recall_constants(axes, flow, scratch, memory)
        on_grid = locate(axes, scratch.reading, scratch.cell)
        index = flat_index(axes, scratch.cell)
        live = on_grid and plans.hold[index] > 0
        under_way = False
    if plans_hold and live:
        _begin_plan(axes, flow, plans, index, scratch, memory)
    elif not under_way:
        copy(planned, scratch.held)
        return FAILED if live else OUTSIDE
    _follow_plan(flow, plans, scratch, memory)
    return FALLBACK


@inlined
def step(
    problem: Problem,
    scratch: Scratch,
    choose: Any,
    aids: Any,
    states: Array,
    inputs: Array,
    memory: Array,
    verdicts: Array,
) -> None:
    """Once a command has failed, `choose` is asked for proposals until it returns False (Lemma 28).

    `choose(aids, grid, flow, scratch, planned, attempt, found)` fills `scratch.trial`. `scratch.held` has the last
    that passed if one was `found`, and else the command.
    """
    secure = problem.flow.secure
    for row in range(len(states)):
        copy(states[row], scratch.reading)
        for j, k in enumerate(secure):
            scratch.held[j] = inputs[row, k]
        verdict = _decide(problem, scratch, choose, aids, memory[row])
        changed = False
        for j, k in enumerate(secure):
            changed |= scratch.held[j] != inputs[row, k]
            inputs[row, k] = scratch.held[j]
        verdicts[row] = verdict if changed or verdict != FALLBACK else PASSED  # the plan's input is the command
