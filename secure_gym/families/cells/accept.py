"""The online filter of a set of cells (Lemma 28). Whatever picks an input, it is applied only if it is proved."""

from typing import NamedTuple

import numpy as np

from ..._compile.jit import helper, inlined, kernel
from ..._support import Array
from ...errors import InputError
from ...model.plant import Plant
from ...monitor import FAILED, FALLBACK, HIGH, LOW, MODIFIED, OUTSIDE, REACH, TRIM, clamp_row
from .check.distance import nearest
from .check.flow import Flow, Workspace, advance, new_workspace
from .check.lookup import (
    FARTHEST,
    LOWER,
    SLACK,
    UPPER,
    cell_box,
    covering_span,
    flat_index,
    is_clear,
    locate,
    new_terms,
    reading_span,
)
from .check.plans import FOR_EVER, Grid, Plans, split_cell
from .choose import Stencil, StepModel, stencil_for, suggest

# A row of memory is the plan under way: the steps that are left, its input's number, and then three entries for each
# state: the shift of its cell, and the lower and upper ends of the tube's present box.
_STEPS_LEFT, _CHOICE, _TUBE = range(3)
_SHIFT, _BOX = range(2)
_PER_STATE = 3

_CAUTIONS = (0.002, 0.03, 0.2)  # of `suggest`: more each time that its answer fails the test


class CellFilter:
    """See `Filter`. Distance is measured in shares of each actuator's reach.

    Unless `plans_hold`, the attack may exceed the bound that the plans were proved for, and only single steps count.
    """

    def __init__(self, plant: Plant, grid: Grid, flow: Flow, plans: Plans, plans_hold: bool, limits: Array) -> None:
        self.memory = _TUBE + _PER_STATE * plant.n
        self.box = ((limits[[LOW, HIGH]] - limits[TRIM]) / limits[REACH])[:, plant.secure]
        # A dead cell borrows the input of the nearest live one, which leads away from the edge.
        shape = grid.axes["count"]
        choice = nearest(plans.hold.reshape(shape) > 0, grid.axes["wraps"], plans.choice.reshape(shape)).label
        angles = np.array(plant.periodic, np.int64)
        low, high, reach = (limits[row, plant.secure] for row in (LOW, HIGH, REACH))
        stencil = stencil_for(low, high, reach, plans.inputs)
        self._problem = grid, flow, plans._replace(choice=choice.ravel()), plans_hold, stencil, angles, limits.copy()

    def rows(self, readings: Array) -> Array:
        raise InputError('the test of a set of cells is a lookup, not a quadratic program: use solver="compiled"')

    def apply(
        self, readings: Array, commands: Array, memory: Array, inputs: Array, status: Array, proposed: bool = False
    ) -> None:
        if proposed:
            self.rows(readings)
        _filter(*self._problem, readings, commands, memory, inputs, status)


class _Scratch(NamedTuple):
    work: Workspace
    model: StepModel  # its target is the command's secure inputs
    reading: Array  # with its angles wrapped
    cell: Array
    base: Array
    shift: Array
    box: Array
    held: Array  # the secure inputs that will be applied


@inlined
def _read(axes: Array, angles: Array, given: Array, reading: Array) -> bool:
    """Wrap the angles. False if an entry is not finite, or too large to be placed on the grid (Lemma 24)."""
    readable = True
    for i in range(len(axes)):
        reading[i] = given[i]
        readable &= abs(given[i]) <= FARTHEST * axes[i]["width"]
    for i in angles:
        if abs(given[i]) > np.pi:
            reading[i] -= 2 * np.pi * np.rint(given[i] / (2 * np.pi))
    return readable


@inlined
def _true_states(axes: Array, reading: Array, box: Array) -> None:
    for i in range(len(axes)):
        error = axes[i]["error"] + SLACK * axes[i]["width"]
        box[LOWER, i] = reading[i] - error
        box[UPPER, i] = reading[i] + error


@helper
def _passes(grid: Grid, flow: Flow, scratch: _Scratch) -> bool:
    """Whether one step with `scratch.held` is safe, and the next reading is sure to be in a live cell (Lemma 28).

    It leaves the end of the step in `scratch.box`.
    """
    axes = grid.axes
    model = scratch.model
    _true_states(axes, scratch.reading, scratch.box)
    return (
        advance(flow, scratch.work, scratch.held, scratch.box)
        and reading_span(axes, scratch.box, model.span)
        and is_clear(axes, grid.dead, model.span, model.unmoved, model.terms)
        and covering_span(axes, scratch.work.swept, model.span)
        and is_clear(axes, grid.unsafe, model.span, model.unmoved, model.terms)
    )


@inlined
def _copy(source: Array, target: Array) -> None:
    for j in range(len(source)):
        target[j] = source[j]


@inlined
def _find_passing(grid: Grid, flow: Flow, stencil: Stencil, planned: Array, scratch: _Scratch) -> bool:
    """Just after the command has failed, set `scratch.held` to about the nearest input that passes (Lemma 28)."""
    model = scratch.model
    held = scratch.held
    box = scratch.box
    _true_states(grid.axes, scratch.reading, model.start)
    for side in (LOWER, UPPER):
        _copy(box[side], model.end[side])
    for j in range(len(held)):
        wanted = model.target[j]
        held[j] = stencil.low[j] if wanted - stencil.low[j] > stencil.high[j] - wanted else stencil.high[j]
        _true_states(grid.axes, scratch.reading, box)
        advance(flow, scratch.work, held, box)
        for side in (LOWER, UPPER):
            for i in range(box.shape[1]):
                model.slopes[j, side, i] = (box[side, i] - model.end[side, i]) / (held[j] - wanted)
        held[j] = wanted

    for attempt in range(len(_CAUTIONS) + 1):
        suggested = attempt < len(_CAUTIONS) and suggest(grid, stencil, model, _CAUTIONS[attempt], held)
        if not suggested:
            _copy(planned, held)
        if _passes(grid, flow, scratch):
            break
        if not suggested:
            return False
    for j in range(len(held) if len(held) > 1 else 0):  # an input that need not change keeps the command's value
        passing = held[j]
        held[j] = model.target[j]
        if passing != held[j] and not _passes(grid, flow, scratch):
            held[j] = passing
    return True


@inlined
def _begin_plan(axes: Array, flow: Flow, plans: Plans, index: int, scratch: _Scratch, memory: Array) -> None:
    split_cell(flow, scratch.cell, scratch.base, scratch.shift)
    cell_box(axes, scratch.base, scratch.box)
    memory[_STEPS_LEFT] = plans.hold[index]
    memory[_CHOICE] = plans.choice[index]
    for i in range(len(axes)):
        memory[_TUBE + _PER_STATE * i + _SHIFT] = scratch.shift[i]


@inlined
def _resume_plan(axes: Array, plans: Plans, scratch: _Scratch, memory: Array) -> bool:
    """Recall the plan's box. False if there is no plan, or if the reading cannot be of a state in it (Lemma 28)."""
    fits = memory[_STEPS_LEFT] > 0 and 0 <= memory[_CHOICE] < len(plans.inputs)
    for i in range(len(axes)):
        entry = _TUBE + _PER_STATE * i
        lower = scratch.box[LOWER, i] = memory[entry + _BOX + LOWER]
        upper = scratch.box[UPPER, i] = memory[entry + _BOX + UPPER]
        offset = scratch.reading[i] - memory[entry + _SHIFT] * axes[i]["width"] - (lower + upper) / 2
        if axes[i]["wraps"]:
            offset = 0.0 if memory[_STEPS_LEFT] == FOR_EVER else offset - 2 * np.pi * np.rint(offset / (2 * np.pi))
        fits &= abs(offset) <= (upper - lower) / 2 + axes[i]["error"] + SLACK * axes[i]["width"]
    return fits


@inlined
def _follow_plan(flow: Flow, plans: Plans, scratch: _Scratch, memory: Array) -> None:
    """Take the plan's input, and move its box on just as the checker did (Lemma 28)."""
    _copy(plans.inputs[int(memory[_CHOICE])], scratch.held)
    if memory[_STEPS_LEFT] != FOR_EVER:
        enclosed = advance(flow, scratch.work, scratch.held, scratch.box)
        memory[_STEPS_LEFT] = memory[_STEPS_LEFT] - 1 if enclosed else 0
    for i in range(len(scratch.cell)):
        memory[_TUBE + _PER_STATE * i + _BOX + LOWER] = scratch.box[LOWER, i]
        memory[_TUBE + _PER_STATE * i + _BOX + UPPER] = scratch.box[UPPER, i]


@kernel
def _filter(
    grid: Grid,
    flow: Flow,
    plans: Plans,
    plans_hold: bool,
    stencil: Stencil,
    angles: Array,
    limits: Array,
    readings: Array,
    commands: Array,
    memory: Array,
    inputs: Array,
    status: Array,
) -> None:
    """Lemma 28."""
    axes = grid.axes
    n = len(axes)
    secure = flow.secure
    m = len(secure)
    model = StepModel(
        target=np.empty(m),
        start=np.empty((2, n)),
        end=np.empty((2, n)),
        slopes=np.empty((m, 2, n)),
        trial=np.empty(m),
        centre=np.empty(m),
        box=np.empty((2, n)),
        span=np.empty((2, n), np.int16),
        unmoved=np.zeros(n, np.int64),
        terms=new_terms(),
    )
    scratch = _Scratch(
        work=new_workspace(flow),
        model=model,
        reading=np.empty(n),
        cell=np.empty(n, np.int64),
        base=np.empty(n, np.int64),
        shift=np.empty(n, np.int64),
        box=np.empty((2, n)),
        held=np.empty(m),
    )
    for row in range(len(readings)):
        outcome = clamp_row(limits, commands, inputs, row)
        for j in range(len(secure)):
            model.target[j] = scratch.held[j] = inputs[row, secure[j]]
        readable = _read(axes, angles, readings[row], scratch.reading)
        change = _choose(grid, flow, plans, plans_hold, stencil, readable, scratch, memory[row])
        changed = False
        for j in range(len(secure)):
            inputs[row, secure[j]] = scratch.held[j]
            changed |= scratch.held[j] != model.target[j]
        status[row] = max(outcome, change) if changed or change >= OUTSIDE else outcome


@helper
def _choose(
    grid: Grid,
    flow: Flow,
    plans: Plans,
    plans_hold: bool,
    stencil: Stencil,
    readable: bool,
    scratch: _Scratch,
    memory: Array,
) -> int:
    """Set `scratch.held` and the memory, and return the status that a changed command gets (Lemma 28)."""
    axes = grid.axes
    on_grid = locate(axes, scratch.reading, scratch.cell)
    index = flat_index(axes, scratch.cell)
    planned = plans.inputs[plans.choice[index]]
    if readable and (_passes(grid, flow, scratch) or _find_passing(grid, flow, stencil, planned, scratch)):
        memory[_STEPS_LEFT] = 0
        return MODIFIED
    live = readable and on_grid and plans.hold[index] > 0
    if plans_hold and live:
        _begin_plan(axes, flow, plans, index, scratch, memory)
    elif not (plans_hold and readable and _resume_plan(axes, plans, scratch, memory)):
        _copy(planned, scratch.held)
        memory[_STEPS_LEFT] = 0
        return FAILED if live else OUTSIDE
    _follow_plan(flow, plans, scratch, memory)
    return FALLBACK
