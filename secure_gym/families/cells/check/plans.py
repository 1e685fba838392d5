"""The check of every live cell's plan: its tube is safe, and it ends in live cells (Lemmas 26 and 27)."""

from typing import NamedTuple

import numpy as np

from ...._compile.jit import inlined, kernel
from ...._support import Array
from ....algebra import expr as e
from ....algebra.enclosure import Enclosure
from ....model.plant import Plant
from ....proofs.claim import Box
from .flow import Flow, advance, new_workspace, rates_of
from .lookup import LOWER, SAFE_MARGIN, UPPER, cell_box, covering_span, is_clear, new_terms, reading_span

LONGEST_HOLD = 4096  # steps
FOR_EVER = 2**16 - 1  # the hold of a plan that stops the plant
PROVED, NO_TUBE, UNSAFE, ASTRAY = range(4)


class Grid(NamedTuple):
    """The axes, and summed-area tables of the cells that are not proved safe and of those that are not live."""

    axes: Array
    unsafe: Array
    dead: Array


class Plans(NamedTuple):
    """Each cell holds the secure inputs `inputs[choice]` for `hold` steps. A dead cell has a hold of 0."""

    inputs: Array
    choice: Array
    hold: Array


def grid_hull(axes: Array) -> Box:
    """A box that holds every safe cell with its margin, and so the true state at all times (Lemma 27)."""
    margin = axes["error"] + 2 * SAFE_MARGIN * axes["width"]
    return axes["low"] - margin, axes["low"] + axes["width"] * axes["count"] + margin


def stopping_inputs(plant: Plant, axes: Array, inputs: Array) -> Array:
    """Which rows of secure inputs leave every state exactly where it is, but for angles that wrap (Lemma 26b)."""
    bounded = np.flatnonzero(~axes["wraps"])
    rates = rates_of(plant)[0]
    box = np.c_[grid_hull(axes), (plant.low, plant.high), plant.uncertain.box]
    ranges = Enclosure(rates, plant.uncertain.count)(*box)
    if plant.disturbance_box[bounded].any() or not np.isfinite(ranges).all():
        return np.zeros(len(inputs), bool)
    secure = [e.variables(plant.m, plant.n)[j] for j in plant.secure]
    held = (e.substitute([rates[i] for i in bounded], dict(zip(secure, row)), drop_zeros=True) for row in inputs)
    return np.array([all(rate is e.ZERO for rate in remaining) for remaining in held])


def safe_at_any_angle(axes: Array, safe: Array) -> Array:
    """The cells in which a plant that has stopped stays safe (Lemma 26b)."""
    return np.broadcast_to(safe.all(axis=tuple(np.flatnonzero(axes["wraps"])), keepdims=True), safe.shape)


@inlined
def split_cell(flow: Flow, cell: Array, base: Array, shift: Array) -> None:
    """cell = base + shift, where `base` is 0 along the states that the rates do not use (Lemma 26a)."""
    for i in range(len(cell)):
        base[i] = 0
        shift[i] = cell[i]
    for i in flow.used:
        base[i] = cell[i]
        shift[i] = 0


@inlined
def landing_span(axes: Array, flow: Flow, base: Array, box: Array, span: Array) -> bool:
    """The cells in which the next plan may begin, once the tube of the cell `base` has come to this box (Lemma 26c)."""
    on_grid = reading_span(axes, box, span)
    for i in range(len(axes)):
        if flow.constant[i]:
            span[LOWER, i] = span[UPPER, i] = base[i]
    return on_grid


@kernel
def first_failure(grid: Grid, flow: Flow, plans: Plans, order: Array, tube_of: Array) -> tuple[int, int]:
    """The first cell in `order` whose plan is not proved, and why; or `PROVED` (Lemma 27).

    Cells with one number in `tube_of` have the same base and input. A run of them shares one tube.
    """
    axes = grid.axes
    n = len(axes)
    work = new_workspace(flow)
    terms = new_terms()
    box = np.empty((2, n))
    cell = np.empty(n, np.int64)
    base = np.empty(n, np.int64)
    shift = np.empty(n, np.int64)
    swept = np.empty((LONGEST_HOLD, 2, n), np.int16)
    ends = np.empty_like(swept)
    enclosed = 0
    for k in range(len(order)):
        index = rest = order[k]
        for i in range(n - 1, -1, -1):
            rest, cell[i] = divmod(rest, axes[i]["count"])
        split_cell(flow, cell, base, shift)
        if k == 0 or tube_of[k] != tube_of[k - 1]:
            cell_box(axes, base, box)
            enclosed = 0
        hold = plans.hold[index]
        for step in range(hold):
            if step == enclosed:
                if not advance(flow, work, plans.inputs[plans.choice[index]], box):
                    return index, NO_TUBE
                if not (
                    covering_span(axes, work.swept, swept[step]) and landing_span(axes, flow, base, box, ends[step])
                ):
                    return index, UNSAFE
                enclosed += 1
            if not is_clear(axes, grid.unsafe, swept[step], shift, terms):
                return index, UNSAFE
        if not is_clear(axes, grid.dead, ends[hold - 1], shift, terms):
            return index, ASTRAY
    return 0, PROVED
