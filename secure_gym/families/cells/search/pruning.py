"""The largest set of cells in which every cell has a plan that ends in the set: drop cells until none changes.

The set only shrinks, so a plan that has failed once is never tried again. Tubes are enclosed when first needed.
"""

from typing import NamedTuple

import numpy as np

from .... import clock
from ...._compile.jit import helper, kernel
from ...._support import Array
from ....model.plant import Plant
from ..check.flow import Flow, Workspace, advance, new_workspace
from ..check.lookup import (
    LOWER,
    UPPER,
    cell_box,
    covering_span,
    is_clear,
    new_terms,
    safe_cells,
    summed_area,
)
from ..check.plans import FOR_EVER, Grid, Plans, landing_span, safe_at_any_angle, split_cell, stopping_inputs

MOST_INPUTS = 62  # one bit of a signed word for each
_WORK_BETWEEN_POLLS = 2_000_000  # lookups: about a tenth of a second
_WORK_PER_NODE = 2  # lookups that take as long as one node of the rates' graph does in a substep
_UNTRIED = -1
Integer = int | np.int64


class _Tubes(NamedTuple):
    """A tube for each base cell and input, as far as it has been enclosed."""

    inputs: Array
    holds: Array
    reached: Array  # how many of the holds
    broken: Array  # whether it can go no further
    boxes: Array  # where it has got to
    swept: Array  # for each hold, the cells that cover it since the hold before
    ends: Array  # and those in which the reading may then be


class _Progress(NamedTuple):
    """For each cell."""

    live: Array
    may_stop: Array  # the last resort
    level: Array  # the place of its plan's hold among the holds; `_UNTRIED` before them, and a stop after them
    choice: Array
    barred: Array  # a bit for each input whose tube has turned unsafe


def prune(
    plant: Plant,
    axes: Array,
    allowed: Array,
    flow: Flow,
    inputs: Array,
    holds: Array,
    most_work: float,
    exits: Array | None = None,
) -> tuple[Plans | None, int]:
    """For each of the `allowed` cells that lasts, the shortest hold that serves it and the first input that does.

    Also the work done, in units of about one lookup. There are no plans after `most_work`, or the clock's soft limit.
    Safe cells among the `exits` need no plan, so the result then proves nothing.
    """
    n = len(axes)
    safe = safe_cells(axes, plant.safe_set.surfaces)
    stops = stopping_inputs(plant, axes, inputs)
    unsafe = summed_area(~safe)
    count = int(axes["count"][flow.used].prod()) * len(inputs)
    tubes = _Tubes(
        inputs=inputs,
        holds=holds,
        reached=np.zeros(count, np.int16),
        broken=np.zeros(count, bool),
        boxes=np.empty((count, 2, n)),
        swept=np.empty((len(holds), count, 2, n), np.int16),
        ends=np.empty((len(holds), count, 2, n), np.int16),
    )
    progress = _Progress(
        live=(safe & allowed).ravel(),
        may_stop=safe_at_any_angle(axes, safe).ravel() & stops.any(),
        level=np.full(safe.size, _UNTRIED, np.int8),
        choice=np.zeros(safe.size, np.uint8),
        barred=np.zeros(safe.size, np.int64),
    )
    if exits is not None:
        progress.level[exits.ravel()] = len(holds)
    before = None
    done = 0
    while (remaining := np.count_nonzero(progress.live)) not in (0, before):
        before = remaining
        grid = Grid(axes, unsafe, summed_area(~progress.live.reshape(safe.shape)))
        index = 0
        while index < safe.size:
            index, work = _sweep(grid, flow, tubes, progress, index)
            done += work
            if done > most_work or clock.should_finish():
                return None, done
    progress.choice[progress.level == len(holds)] = stops.argmax()
    return Plans(inputs, progress.choice, np.where(progress.live, np.r_[holds, FOR_EVER][progress.level], 0)), done


@helper
def _extend(axes: Array, flow: Flow, work: Workspace, tubes: _Tubes, tube: Integer, base: Array) -> int:
    """Enclose a tube up to its next hold. Returns the work, in units of about one lookup."""
    level = tubes.reached[tube]
    box = tubes.boxes[tube]
    swept = tubes.swept[level, tube]
    span = tubes.ends[level, tube]
    if level == 0:
        cell_box(axes, base, box)
    steps = tubes.holds[level] - (tubes.holds[level - 1] if level else 0)
    effort = steps * flow.substeps * _WORK_PER_NODE * len(flow.code)
    tubes.broken[tube] = True
    for step in range(steps):
        if not (
            advance(flow, work, tubes.inputs[tube % len(tubes.inputs)], box) and covering_span(axes, work.swept, span)
        ):
            return effort
        for i in range(len(axes)):
            swept[LOWER, i] = min(swept[LOWER, i], span[LOWER, i]) if step else span[LOWER, i]
            swept[UPPER, i] = max(swept[UPPER, i], span[UPPER, i]) if step else span[UPPER, i]
        if not landing_span(axes, flow, base, box, span):
            return effort
    tubes.broken[tube] = False
    tubes.reached[tube] += 1
    return effort


@kernel
def _sweep(grid: Grid, flow: Flow, tubes: _Tubes, progress: _Progress, first: int) -> tuple[int, int]:
    """From cell `first` on, replace each plan that ends outside the set, or drop its cell.

    Returns the cell at which it paused, and the work done.
    """
    axes = grid.axes
    n = len(axes)
    choices = len(tubes.inputs)
    work = new_workspace(flow)
    terms = new_terms()
    cell = np.empty(n, np.int64)
    base = np.empty(n, np.int64)
    shift = np.empty(n, np.int64)
    rest = first
    for i in range(n - 1, -1, -1):
        rest, cell[i] = divmod(rest, axes[i]["count"])
    cell[n - 1] -= 1
    spent = 0
    for index in range(first, len(progress.live)):
        if spent > _WORK_BETWEEN_POLLS:
            return index, spent
        for i in range(n - 1, -1, -1):
            cell[i] += 1
            if cell[i] < axes[i]["count"]:
                break
            cell[i] = 0
        if not progress.live[index] or progress.level[index] == len(tubes.holds):
            continue
        split_cell(flow, cell, base, shift)
        first_tube = 0
        for i in flow.used:
            first_tube = first_tube * axes[i]["count"] + cell[i]
        first_tube *= choices

        level: Integer = np.int64(progress.level[index])
        choice: Integer = np.int64(progress.choice[index])
        barred = progress.barred[index]
        spent += 1
        if level == _UNTRIED:
            choice = choices - 1
        elif is_clear(axes, grid.dead, tubes.ends[level, first_tube + choice], shift, terms):
            continue
        while True:
            choice += 1
            if choice == choices:
                choice = 0
                level += 1
            if level == len(tubes.holds) or barred == (1 << choices) - 1:
                progress.live[index] = progress.may_stop[index]
                progress.level[index] = len(tubes.holds)
                break
            if barred >> choice & 1:
                continue
            tube = first_tube + choice
            if tubes.reached[tube] == level and not tubes.broken[tube]:
                spent += _extend(axes, flow, work, tubes, tube, base)
            spent += 2
            if tubes.reached[tube] <= level or not is_clear(axes, grid.unsafe, tubes.swept[level, tube], shift, terms):
                barred |= 1 << choice
            elif is_clear(axes, grid.dead, tubes.ends[level, tube], shift, terms):
                progress.level[index] = level
                progress.choice[index] = choice
                progress.barred[index] = barred
                break
    return len(progress.live), spent
