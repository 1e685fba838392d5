"""Proposes a set of grid cells: a coarse grid first, and then the finest that the effort pays for."""

import contextlib
import math
import time
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ...._support import Array, positive
from ....algebra import expr as e
from ....errors import InputError
from ....model.plant import Plant
from ....proofs.claim import Claim, Unproved
from ....proofs.sensor import Box, reading_error
from ....proofs.submission import Submission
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

_FIRST_EFFORT = 0.05  # a cheap result, which shows what a finer one will cost and serves if the deadline passes
_FIRST_WORK = 4e7
# Below some grid size a set vanishes all at once. Where tubes are cheap, an empty grid is tried again with more cells.
_SECOND_TRY = 4  # times as many
_FEW_USED = 2  # states on which the rates depend
_FINER_WHERE_USED = 2.5  # tubes spread with a cell's width along those states; finer ones cost a little volume
_PLANNED_SHARE = 0.7  # of the work, since a finer grid also takes more sweeps
_CELLS_PER_STEP = 4
_FEWEST_CELLS = 8  # along an axis, in the geometric mean
_INSET = 1e-6  # share of each range that is left out, so that the outermost cells can be proved safe
_FULL_TURN = 0.999  # an angle whose range is this share of a turn gets an axis that wraps


class _Stopped(Exception):
    """The work that was allowed is spent, or the deadline has passed."""


class _Meter:
    """Counts the work on one grid."""

    def __init__(self, allowed: float, deadline: float, tick: Callable[[], None]) -> None:
        self.work = 0
        self._allowed = allowed
        self._deadline = deadline
        self._tick = tick

    def spend(self, work: int) -> None:
        self._tick()
        self.work += work
        if self.work > self._allowed or time.monotonic() > self._deadline:
            raise _Stopped


def propose(
    plant: Plant,
    bound: ArrayLike | None,
    *,
    effort: float = 1.0,
    deadline: float = math.inf,
    tick: Callable[[], None] = lambda: None,
) -> Submission | None:
    """Search for a set of cells. The result is not proved until it has passed the checker.

    Args:
        plant: With up to 4 states.
        bound: On |u - trim| for the vulnerable inputs, in their units. None is their full range.
        effort: Scales the number of cells. 0.05 takes a second or two, or a few more if it finds nothing at first;
            1 takes up to half a minute.
        deadline: In `time.monotonic()` seconds. When it passes, the best set so far is returned.
        tick: Called several times a second.

    Returns:
        The claim and its evidence. None if the plant has too many states, is stiff, or keeps no cell.

    Raises:
        InputError: The bound or the effort is malformed.
    """
    effort = positive(effort, "effort")
    radii = plant.bound(bound)
    design = design_for(plant) if plant.n <= MOST_STATES else None
    if design is None:
        return None

    first = min(effort, _FIRST_EFFORT)
    meter = _Meter(_FIRST_WORK, deadline, tick)
    side = _mean_count(design, first)
    coarse = _on_grid(plant, radii, design, side, meter)
    if coarse is None and not _needs_cells(plant):
        return None
    if coarse is None and len(design.used) <= _FEW_USED:
        effort = max(effort, _SECOND_TRY * first)
        aspect = design.aspect * np.where(np.isin(np.arange(plant.n), design.used), _FINER_WHERE_USED, 1.0)
        design = design._replace(aspect=aspect / np.exp(np.log(aspect).mean()))
    if effort <= first:
        return coarse

    finest = _mean_count(design, effort)
    if coarse is not None:
        finest = min(finest, side * (_PLANNED_SHARE * effort * _WORK / meter.work) ** (1 / plant.n))
    fine = _on_grid(plant, radii, design, finest, _Meter(effort * _WORK, deadline, tick))
    return max(filter(None, [fine, coarse]), key=lambda found: found.claim.region.log_volume, default=None)


def _needs_cells(plant: Plant) -> bool:
    """Whether a fine grid is worth a try when a coarse one keeps nothing: sets around an equilibrium fit badly."""
    return not (plant.at_rest and plant.domain.is_convex and e.smoothness(plant.field) == e.Smoothness.SMOOTH)


def _mean_count(design: GridDesign, effort: float) -> float:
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


def _on_grid(plant: Plant, bound: Array, design: GridDesign, mean_count: float, meter: _Meter) -> Submission | None:
    """None if no cell lasts, or if the meter stops the search."""
    counts = tuple(np.minimum(mean_count * design.aspect, LONGEST_AXIS).astype(int).tolist())
    if mean_count < _FEWEST_CELLS:
        return None
    try:
        error = _error(plant, bound)
        low, high = _extent(plant, error)
        axes = grid_axes(plant, low, high, counts, error)
    except (Unproved, InputError):  # the sensor's error leaves no room, or the domain is tiny for its distance from 0
        return None
    with contextlib.suppress(_Stopped):
        meter.spend(0)
        widened = axes.copy()
        widened["error"] += design.clearance
        allowed = safe_cells(widened, design.skirted)
        flow = flow_of(plant, bound, design.substeps)
        plans = prune(plant, axes, allowed, flow, design.inputs, design.holds, meter.spend)
        live = plans.hold > 0
        if live.any():
            claim = Claim(plant, Cells(low, high, live.reshape(counts)), bound)
            evidence = CellEvidence(design.inputs, plans.choice[live], plans.hold[live], design.substeps, error)
            return Submission(claim, evidence) if claim.region.log_volume > -np.inf else None
    return None
