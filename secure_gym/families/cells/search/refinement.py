"""Proposes a set of grid cells: a coarse grid first, and then the finest that the effort pays for."""

import math

import numpy as np
from numpy.typing import ArrayLike

from .... import clock
from ...._support import Array
from ....algebra import expr as e
from ....certificate import Certificate
from ....checker import check
from ....errors import InputError
from ....model.plant import Plant
from ....proofs.claim import Box, Claim, Unproved
from ....proofs.sensor import reading_error
from ....proofs.submission import Submission
from ...strategy import Strategy, log_volume
from ..check.evidence import CellEvidence
from ..check.flow import flow_of
from ..check.lookup import LONGEST_AXIS, MOST_CELLS, MOST_STATES, safe_cells
from ..check.shape import Cells, grid_axes
from .design import GridDesign, design_for
from .pruning import prune

# What an effort of 1 may spend. The clock plays no part, so that results can be reproduced.
_CELLS = {1: 4_000, 2: 250_000, 3: 2_000_000, 4: 3_000_000}  # by the number of states
_WORK = 5e8  # in the units of `prune`: about 25 s
_NODES = 1e9  # of the rates' graph, if every tube were enclosed to its end; few are
_TABLE_BYTES = 1.5e9
_TABLE_ENTRY_BYTES = 8  # per state, for one tube at one hold

FIRST_EFFORT = 0.05  # a cheap result, which shows what a finer one will cost and serves if the time runs out
_FIRST_WORK = 4e7
# Below some grid size a set vanishes all at once. Where tubes are cheap, an empty grid is tried again with more cells.
_SECOND_TRY = 4  # times as many
_FEW_USED = 2  # states on which the rates depend
_FINER_WHERE_USED = 2.5  # tubes spread with a cell's width along those states; finer ones cost a little volume
_PLANNED_FRACTION = 0.7  # of the work, since a finer grid also takes more sweeps
_CELLS_PER_STEP = 4
_FEWEST_CELLS = 8  # along an axis, in the geometric mean
_INSET = 1e-6  # fraction of each range that is left out, so that the outermost cells can be proved safe
_FULL_TURN = 0.999  # an angle whose range is this fraction of a turn gets an axis that wraps
_LEFT_BY_OTHERS = 0.3  # in log volume


class GridCells(Strategy):
    name = "cells"
    least_gain = 0.03  # its shield picks among few inputs where a QP would move smoothly
    underestimate = 0.5  # a coarse grid loses much more than a fine one
    dependable = True

    def unsuited(self) -> str | None:
        if self.plant.n > MOST_STATES:
            return f"a grid of cells is too large above {MOST_STATES} states"
        return super().unsuited()

    def may_surprise(self, to_beat: float) -> bool:
        """A fine grid may find a set where a coarse one finds none, and nothing else goes round obstacles as well."""
        domain = self.plant.domain
        return to_beat == -math.inf or (not domain.is_convex and to_beat < domain.log_volume - _LEFT_BY_OTHERS)

    @staticmethod
    def any_set(plant: Plant, bound: Array) -> Submission | None:
        return None if plant.at_rest and plant.domain.is_convex else propose(plant, bound, effort=FIRST_EFFORT)

    def _estimate(self, fraction: float, to_beat: float) -> float:
        self.failure = "no grid that was tried kept a cell"
        return log_volume(propose(self.plant, self.bound(fraction), effort=FIRST_EFFORT))

    def _prove(self, fraction: float) -> Certificate | None:
        found = propose(self.plant, self.bound(fraction))
        return found and self._accepted(check(*found))


def propose(plant: Plant, bound: ArrayLike | None, *, effort: float = 1.0) -> Submission | None:
    """A set of cells for the checker. None if the plant has too many states, is stiff, or keeps no cell.

    `effort` scales the number of cells: 0.05 takes a few seconds, and 1 up to half a minute. At the clock's soft
    limit, the best set so far is returned.
    """
    radii = plant.bound(bound)
    design = design_for(plant) if plant.n <= MOST_STATES else None
    if design is None:
        return None

    first = min(effort, FIRST_EFFORT)
    side = mean_count(design, first)
    coarse, work = _on_grid(plant, radii, design, side, _FIRST_WORK)
    if coarse is None and not _needs_cells(plant):
        return None
    if coarse is None and len(design.used) <= _FEW_USED:
        effort = max(effort, _SECOND_TRY * first)
        aspect = design.aspect * np.where(np.isin(np.arange(plant.n), design.used), _FINER_WHERE_USED, 1.0)
        design = design._replace(aspect=aspect / np.exp(np.log(aspect).mean()))
    if effort <= first:
        return coarse

    finest = mean_count(design, effort)
    if coarse is not None:
        finest = min(finest, side * (_PLANNED_FRACTION * effort * _WORK / work) ** (1 / plant.n))
    fine, _ = _on_grid(plant, radii, design, finest, effort * _WORK)
    return max(fine, coarse, key=log_volume)


def _needs_cells(plant: Plant) -> bool:
    """Whether a fine grid is worth a try when a coarse one keeps nothing: sets around an equilibrium fit badly."""
    return not (plant.at_rest and plant.domain.is_convex and e.smoothness(plant.field) == e.Smoothness.SMOOTH)


def mean_count(design: GridDesign, effort: float) -> float:
    """The geometric mean of the number of cells along an axis, for this effort."""
    n = len(design.aspect)
    cells = _CELLS[n]
    if design.skirted:  # the state catches on the corners of cells that are longer than its step
        cells = np.clip((_CELLS_PER_STEP * design.crossing) ** n, cells, _CELLS[MOST_STATES])
    mean = min(effort * cells, MOST_CELLS) ** (1 / n)
    if design.used:
        per_tube = design.holds[-1] * design.substeps * design.nodes
        tubes = min(effort * _NODES / per_tube, _TABLE_BYTES / (_TABLE_ENTRY_BYTES * n * len(design.holds)))
        bases = tubes / len(design.inputs)
        mean = min(mean, (bases / design.aspect[design.used].prod()) ** (1 / len(design.used)))
    return float(mean)


def _extent(plant: Plant, error: Array) -> Box:
    """The range of the readings whose states are all within the plant's box."""
    low, high = plant.box
    inset = error + _INSET * (high - low)
    turns = np.isin(np.arange(plant.n), plant.periodic) & (high - low >= _FULL_TURN * 2 * np.pi)
    return np.where(turns, -np.pi, low + inset), np.where(turns, np.pi, high - inset)


def _error(plant: Plant, bound: Array) -> Array:
    """At least the error that the checker will find, which depends a little on the grid if there is a delay."""
    if not plant.delay:
        return plant.measurement_error
    low, high = plant.box
    margin = _INSET * (high - low)
    margin[plant.periodic] += 2 * reading_error(plant, bound, plant.box)[plant.periodic] + (1 - _FULL_TURN) * 2 * np.pi
    return reading_error(plant, bound, (low - margin, high + margin)) * (1 + _INSET)


def grid_for(plant: Plant, bound: Array, design: GridDesign, side: float, beyond: Array | None = None) -> Array | None:
    """Axes with about `side` cells each, which pass the plant's box by `beyond`. None if there is no such grid."""
    if side < _FEWEST_CELLS:
        return None
    counts = tuple(np.minimum(side * design.aspect, LONGEST_AXIS).astype(int).tolist())
    down, up = (0.0, 0.0) if beyond is None else beyond
    try:
        error = _error(plant, bound)
        low, high = _extent(plant, error)
        return grid_axes(plant, low - down, high + up, counts, error)
    except (Unproved, InputError):  # the sensor's error leaves no room, or the domain is tiny for its distance from 0
        return None


def _on_grid(
    plant: Plant, bound: Array, design: GridDesign, side: float, most_work: float
) -> tuple[Submission | None, int]:
    """The set, unless no cell lasts or the search is stopped, and the work that was done."""
    axes = None if clock.should_finish() else grid_for(plant, bound, design, side)
    if axes is None:
        return None, 0
    error = axes["error"].copy()
    widened = axes.copy()
    widened["error"] += design.clearance
    allowed = safe_cells(widened, design.skirted)
    flow = flow_of(plant, bound, design.substeps)
    plans, work = prune(plant, axes, allowed, flow, design.inputs, design.holds, most_work)
    if plans is None or not (live := plans.hold > 0).any():
        return None, work
    claim = Claim(plant, Cells(*_extent(plant, error), live.reshape(axes["count"])), bound)
    evidence = CellEvidence(design.inputs, plans.choice[live], plans.hold[live], design.substeps, error)
    return Submission(claim, evidence) if claim.region.log_volume > -np.inf else None, work
