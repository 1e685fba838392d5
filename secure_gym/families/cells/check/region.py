"""The geometry of a set of cells: the true states whose every reading falls in a live cell (Lemma 27)."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from ...._compile.jit import inlined, kernel
from ...._frozen import Immutable, frozen
from ...._support import Array
from ....model.draws import PLACE, edge_states, uniform, walk_to_edge
from ....model.plant import Plant
from .distance import nearest
from .lookup import LOWER, SLACK, UPPER, flat_index, is_clear, locate, new_terms, position, reading_span, summed_area

_MOST_CENTRES = 4096  # deepest cells that are compared for their distance to the operating point


class CellRegion(Immutable):
    """See `StateSet`. `level` is a signed distance in cells, over that of the deepest cell."""

    volume_is_exact = True
    is_costly = False

    def __init__(self, axes: Array, live: Array, plant: Plant) -> None:
        self._axes = axes
        self._live = live
        self._plant = plant
        self.n = len(axes)
        self.frame = frozen(np.diag(axes["width"] * axes["count"] / 2))
        self._seal()

    @cached_property
    def _dead(self) -> Array:
        return summed_area(~self._live)

    @cached_property
    def _depths(self) -> Array:
        """For a live cell, the distance to a dead one or off the grid; for a dead one, minus that to a live one."""
        wraps = self._axes["wraps"]
        inward = nearest(~self._live, wraps).distance
        indices: tuple[Array, ...] = np.indices(inward.shape, np.int16, sparse=True)
        for along, count, closed in zip(indices, inward.shape, wraps):
            if not closed:
                inward = np.minimum(inward, np.minimum(along + 1, count - along))
        return inward - nearest(self._live, wraps).distance

    @cached_property
    def _deepest(self) -> int:
        return int(self._depths.max())

    @cached_property
    def _starting_cells(self) -> Array:
        """The flat indices of the cells whose middle is in the set, or of all live ones if there is none."""
        kept = self._live
        for i, axis in enumerate(self._axes):
            kept = _eroded(kept, i, axis, 0.5)
        return np.flatnonzero(kept if kept.any() else self._live)

    def _states(self, cells: Array, within: Array | float) -> Array:
        indices = np.stack(np.unravel_index(cells, self._live.shape), axis=-1)
        return self._axes["low"] + self._axes["width"] * (indices + within)

    @cached_property
    def centre(self) -> Array:
        """The middle of a deepest cell, near the plant's operating point."""
        depths = self._depths.ravel()[self._starting_cells]
        deepest = self._starting_cells[depths == depths.max()]
        middles = self._states(deepest[:: 1 + len(deepest) // _MOST_CENTRES], 0.5)
        return frozen(middles[np.square((middles - self._plant.equilibrium) / np.diag(self.frame)).sum(1).argmin()])

    @cached_property
    def log_volume(self) -> float:
        with np.errstate(divide="ignore"):
            return float(np.log(_volume(self._live, self._axes, 0)) + np.log(self._axes["width"]).sum())

    def level(self, states: ArrayLike) -> Array:
        points = self._plant.wrap(states) if len(self._plant.periodic) else np.array(states, np.float64, order="C")
        distances = _signed_distances(self._axes, self._dead, self._depths.ravel(), points.reshape(-1, self.n))
        return distances.reshape(points.shape[:-1]) / self._deepest

    def edge(self, rays: Array) -> Array:
        return edge_states(self, self._plant, rays)

    def sample(self, rays: Array, depths: Array, reach: float) -> Array:
        normal = rays / np.diag(self.frame)
        within = uniform(normal, PLACE)
        chosen, within[:, 0] = np.divmod(within[:, 0] * len(self._starting_cells), 1)
        states = self._states(self._starting_cells.take(chosen.astype(np.int64), mode="clip"), within)
        on_edge = depths >= 1
        if on_edge.any():
            states[on_edge] = walk_to_edge(self, self._plant, states[on_edge], normal[on_edge])
        return states


def _eroded(live: Array, i: int, axis: np.void, within: float) -> Array:
    """The cells in which a state this far along axis i has only live readings along that axis."""
    error = min(axis["error"] / axis["width"], axis["count"])
    kept = live
    for offset in range(int(np.floor(within - error)), int(np.floor(within + error)) + 1):
        if offset:
            neighbour = np.roll(live, -offset, i)
            if not axis["wraps"]:
                np.moveaxis(neighbour, i, 0)[slice(-offset, None) if offset > 0 else slice(-offset)] = False
            kept = kept & neighbour
    return kept


def _volume(live: Array, axes: Array, i: int) -> float:
    """In cells. Along each axis a cell has up to three parts, whose readings reach different neighbours."""
    if i == len(axes):
        return float(np.count_nonzero(live))
    error = axes[i]["error"] / axes[i]["width"] % 1
    parts = pairwise(sorted({0.0, error, 1 - error, 1.0}))
    return sum((b - a) * _volume(_eroded(live, i, axes[i], (a + b) / 2), axes, i + 1) for a, b in parts)


@inlined
def _depth(axes: Array, depths: Array, state: Array, cell: Array) -> float:
    """About how many cells the state is inside the set, by way of the best face of its cell; negative outside."""
    side = 1 if depths[flat_index(axes, cell)] > 0 else -1
    distance = np.inf
    beyond = 0.0
    for i in range(len(axes)):
        own = cell[i]
        count = axes[i]["count"]
        within = position(axes, i, state[i]) - own
        beyond += max(-within, within - 1, 0.0)
        for step in (-1, 1):
            cell[i] = (own + step) % count
            if axes[i]["wraps"] or cell[i] == own + step:
                onward = max(side * depths[flat_index(axes, cell)], 0)
            elif side > 0:
                onward = 0
            else:
                continue
            to_face = min(max(within if step < 0 else 1 - within, 0.0), 1.0)
            distance = min(distance, onward + to_face - side * axes[i]["error"] / axes[i]["width"])
        cell[i] = own
    if side < 0:
        return -distance - beyond
    return -beyond if beyond > 0 else distance


@kernel
def _signed_distances(axes: Array, dead: Array, depths: Array, states: Array) -> Array:
    """The sign is decided by the lookup of Lemma 24, and only the size by the distances."""
    n = len(axes)
    terms = new_terms()
    box = np.empty((2, n))
    span = np.empty((2, n), np.int16)
    cell = np.empty(n, np.int64)
    unmoved = np.zeros(n, np.int64)
    distances = np.full(len(states), np.inf)
    for row in range(len(states)):
        finite = True
        for i in range(n):
            box[LOWER, i] = box[UPPER, i] = states[row, i]
            finite &= np.isfinite(states[row, i])
        if finite:
            locate(axes, states[row], cell)
            depth = _depth(axes, depths, states[row], cell)
            inside = reading_span(axes, box, span) and is_clear(axes, dead, span, unmoved, terms)
            distances[row] = min(-depth, 0.0) if inside else max(-depth, SLACK)
    return distances
