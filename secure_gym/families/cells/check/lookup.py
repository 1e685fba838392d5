"""Which cells a box of states meets, and whether any of them is marked (Lemma 24).

A box of states, and a span of cells, have one column per state and the rows `LOWER` and `UPPER`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._compile.jit import helper, inlined, kernel
from ...._support import Array
from ....algebra.enclosure import Enclosure
from ....algebra.expr import Expr

LOWER, UPPER = range(2)
MOST_STATES = 4
MOST_CELLS = 2**23
LONGEST_AXIS = 2**13  # cells; a span then fits in 16 bits
FARTHEST = 1e7  # cells from zero. Up to here a position is rounded by less than a tenth of `SLACK`
SLACK = 1e-6  # of a cell

# How far beyond the sensor's error a safe cell is proved safe, and how much of that a lookup may use. A tube starts
# `SLACK` outside its cell, and must not count as meeting the next one for that reason alone.
SAFE_MARGIN = 5 * SLACK
_USABLE_MARGIN = 3 * SLACK
_MOST_TERMS = 3**MOST_STATES

# Cell k of an axis is low + width*[k, k + 1]. `error` bounds that of a reading. An axis that `wraps` is a full turn.
AXIS = np.dtype([("low", "f8"), ("width", "f8"), ("error", "f8"), ("count", "i8"), ("wraps", "?")], align=True)


class Terms(NamedTuple):
    """Working memory: the entries of a summed-area table that make up one count, and their signs."""

    place: Array
    sign: Array


@kernel
def new_terms() -> Terms:
    return Terms(np.empty(_MOST_TERMS, np.int64), np.empty(_MOST_TERMS, np.int64))


@inlined
def position(axes: Array, i: int, x: float) -> float:
    """In cells from the low end of axis i."""
    return (x - axes[i]["low"]) / axes[i]["width"]


@inlined
def locate(axes: Array, reading: Array, cell: Array) -> bool:
    """Find the cell of a reading whose angles are wrapped. Off the grid, find the nearest and return False."""
    on_grid = True
    for i in range(len(axes)):
        place = position(axes, i, reading[i])
        on_grid &= axes[i]["wraps"] or 0 <= place < axes[i]["count"]
        cell[i] = int(min(place, axes[i]["count"] - 1)) if place > 0 else 0
    return on_grid


@inlined
def flat_index(axes: Array, cell: Array) -> int:
    index = 0
    for i in range(len(axes)):
        index = index * axes[i]["count"] + cell[i]
    return index


@inlined
def cell_box(axes: Array, cell: Array, box: Array) -> None:
    """Every true state that a reading in this cell may stand for (Lemma 24)."""
    for i in range(len(axes)):
        axis = axes[i]
        box[LOWER, i] = axis["low"] + axis["width"] * (cell[i] - SLACK) - axis["error"]
        box[UPPER, i] = axis["low"] + axis["width"] * (cell[i] + 1 + SLACK) + axis["error"]


@inlined
def _span(axes: Array, box: Array, errors: float, cells: float, span: Array) -> bool:
    """The cells that the box meets once it is widened by so many errors and cells. False if it is too far away."""
    for i in range(len(axes)):
        axis = axes[i]
        lower = position(axes, i, box[LOWER, i] - errors * axis["error"]) - cells
        upper = position(axes, i, box[UPPER, i] + errors * axis["error"]) + cells
        if not (abs(lower) <= 2 * LONGEST_AXIS and abs(upper) <= 2 * LONGEST_AXIS):
            return False
        first = int(np.floor(lower))
        last = int(np.floor(upper))
        if last < first:  # narrowed to nothing: each cell between the two holds the box in its margin
            first = last = (first + last) // 2
        span[LOWER, i] = first
        span[UPPER, i] = last
    return True


@helper
def reading_span(axes: Array, box: Array, span: Array) -> bool:
    """The cells in which a reading of a state in the box may fall (Lemma 24)."""
    return _span(axes, box, 1.0, SLACK, span)


@helper
def covering_span(axes: Array, box: Array, span: Array) -> bool:
    """Cells that cover the box, once they are widened as in `safe_cells` (Lemma 24)."""
    return _span(axes, box, -1.0, -_USABLE_MARGIN, span)


def safe_cells(axes: Array, limits: Sequence[Expr]) -> Array:
    """Which cells keep every limit, even when widened by the sensor's error and `SAFE_MARGIN` (Lemma 24)."""
    n = len(axes)
    safe = np.ones(axes["count"], bool)
    margin = axes["error"] + SAFE_MARGIN * axes["width"]
    for limit in limits:
        counts = [count if limit.uses >> i & 1 else 1 for i, count in enumerate(axes["count"])]
        corners = axes["low"] + axes["width"] * np.moveaxis(np.indices(counts), 0, -1)
        highest = Enclosure([limit], n)(corners - margin, corners + axes["width"] + margin)[1]
        safe &= highest[..., 0] <= 0
    return safe


def summed_area(marked: Array) -> Array:
    """For each corner of the grid, the number of marked cells below it on every axis; flattened."""
    table = np.zeros([count + 1 for count in marked.shape], np.int32)
    table[(slice(1, None),) * marked.ndim] = marked
    for axis, count in enumerate(table.shape):
        _accumulate(table.reshape(-1, count, table.strides[axis] // table.itemsize))
    return table.ravel()


@kernel
def _accumulate(table: Array) -> None:
    """A running sum along the middle axis, several times faster than NumPy's."""
    for outer in range(table.shape[0]):
        for k in range(1, table.shape[1]):
            for inner in range(table.shape[2]):
                table[outer, k, inner] += table[outer, k - 1, inner]


@inlined
def is_clear(axes: Array, table: Array, span: Array, shift: Array, terms: Terms) -> bool:
    """Whether the span, moved by `shift` cells, lies on the grid and has no cell that the table marks (Lemma 24)."""
    place = terms.place
    sign = terms.sign
    place[0] = 0
    sign[0] = 1
    used = 1
    stride = 1
    for i in range(len(axes) - 1, -1, -1):
        count = axes[i]["count"]
        start = span[LOWER, i] + shift[i]
        stop = span[UPPER, i] + shift[i] + 1
        if start < 0 or stop > count:
            if not axes[i]["wraps"]:
                return False
            length = min(stop - start, count)
            start %= count
            stop = start + length
        for k in range(used):
            place[used + k] = place[k] + start * stride
            sign[used + k] = -sign[k]
            if stop > count:  # the part past the end of the turn
                place[2 * used + k] = place[k] + (stop - count) * stride
                sign[2 * used + k] = sign[k]
            place[k] += min(stop, count) * stride
        used *= 3 if stop > count else 2
        stride *= count + 1
    marked = 0
    for k in range(used):
        marked += sign[k] * table[place[k]]
    return marked == 0
