"""Sets of grid cells, each with an input to hold until the state is back in the set (Lemmas 24 to 28)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np

from ...._frozen import FrozenData
from ...._support import Array, whole
from ....errors import InputError
from ....model.plant import Plant
from ....proofs.arrays import from_json
from ....proofs.claim import BetweenSteps, Box, Claim, Evidence, Proof, Table, Unproved
from ....proofs.sensor import lift_rounding, reading_error
from ..accept import CellFilter
from .flow import Flow, flow_of
from .lookup import SLACK, safe_cells, summed_area
from .plans import (
    ASTRAY,
    FOR_EVER,
    LONGEST_HOLD,
    NO_TUBE,
    PROVED,
    UNSAFE,
    Grid,
    Plans,
    first_failure,
    grid_hull,
    safe_at_any_angle,
    stopping_inputs,
)
from .shape import Cells

SUBSTEPS = (1, 2, 4, 8, 16)
_LOOKUPS_PER_BOX = 64  # take about as long as a box of the budget
_FAILURES = {
    NO_TUBE: "the trajectories from a cell cannot be enclosed",
    UNSAFE: "the plan of a cell is not shown to stay safe and on the grid",
    ASTRAY: "the plan of a cell is not shown to end in the set",
}


@dataclass(eq=False)
class CellEvidence(FrozenData, Evidence):
    """A plan for each live cell, in the order of the grid: hold the secure inputs `inputs[choice]` for `hold` steps.

    A hold may be `FOR_EVER`. Tubes are enclosed in `substeps` parts a step. `error` bounds that of a reading.
    """

    inputs: Array
    choice: Array
    hold: Array
    substeps: int
    error: Array

    prover: ClassVar[str] = "cells"
    shape_type: ClassVar[type] = Cells
    between_steps: ClassVar[BetweenSteps] = "safe"
    first_version: ClassVar[int] = 2
    any_turn: ClassVar[bool] = True
    _dtypes: ClassVar = {"choice": np.uint8, "hold": np.uint16}

    @classmethod
    def read(cls, table: Table, plant: Plant) -> tuple[Cells, CellEvidence]:
        stored = table["evidence"]
        width = len(plant.secure)
        return Cells.read(table, plant), cls(
            inputs=from_json(stored["inputs"], "inputs", (-1 if width else 1, width)),
            choice=(choice := from_json(stored["choice"], "choice", (-1,), np.uint8)),
            hold=from_json(stored["hold"], "hold", choice.shape, np.uint16),
            substeps=whole(stored["substeps"], "substeps"),
            error=from_json(stored["error"], "error", (plant.n,)),
        )

    def to_dict(self) -> dict[str, Any]:
        return self.by_name()

    def check(self, claim: Claim, budget: int) -> Proof:
        """Lemma 27."""
        plant = claim.plant
        axes, plans = self._laid_out(claim)
        error = reading_error(plant, claim.bound, grid_hull(axes)) + lift_rounding(plant)
        if not (error <= self.error + SLACK / 2 * axes["width"]).all():  # lookups leave that much unused (Lemma 24)
            raise Unproved("the plans allow for less error than the sensor has")
        safe = safe_cells(axes, plant.safe_set.surfaces)
        stopped = plans.hold == FOR_EVER
        if not stopping_inputs(plant, axes, plans.inputs)[plans.choice[stopped]].all():
            raise Unproved("an input that is held for ever is not shown to stop the plant")
        if not safe_at_any_angle(axes, safe).ravel()[stopped].all():
            raise Unproved("a cell in which the plant stops is not shown to be safe")
        boxes = _check_tubes(_grid(axes, safe, plans), flow_of(plant, claim.bound, self.substeps), plans, budget)
        if claim.region.log_volume == -np.inf:
            raise Unproved("no state has all of its readings in the cells", boxes=boxes)
        return Proof(self, f"by the plans of {len(self.hold)} cells", boxes)

    def hull(self, claim: Claim) -> Box:
        """Lemma 27."""
        return grid_hull(cast(Cells, claim.shape).axes(claim.plant, self.error))

    def entry_level(self, claim: Claim, error: Array) -> float:
        """Lemma 28."""
        return np.inf

    def filter(self, claim: Claim, limits: Array, bound: Array) -> CellFilter:
        """Lemma 28."""
        plant = claim.plant
        if plant.delay and (bound != claim.bound).any():
            raise Unproved("the error of a late reading is known only for the proved bound")
        axes, plans = self._laid_out(claim)
        grid = _grid(axes, safe_cells(axes, plant.safe_set.surfaces), plans)
        flow = flow_of(plant, np.maximum(bound, claim.bound), self.substeps)
        return CellFilter(plant, grid, flow, plans, bool((bound <= claim.bound).all()), limits)

    def _laid_out(self, claim: Claim) -> tuple[Array, Plans]:
        """The grid's axes and every cell's plan, after the checks on which unchecked indexing and Lemma 27 rely."""
        plant = claim.plant
        cells = cast(Cells, claim.shape)
        if claim.continuous or not self.error.min() >= 0:
            raise Unproved("plans need inputs that are held, and an error of 0 or more for each state")
        if not ((plant.low[plant.secure] <= self.inputs) & (self.inputs <= plant.high[plant.secure])).all():
            raise Unproved("a plan's input is beyond the actuator's limits")
        if len(self.choice) != np.count_nonzero(cells.live) or self.choice.max() >= len(self.inputs):
            raise Unproved("each live cell needs one of the listed inputs")
        if self.hold.min() < 1 or ((self.hold > LONGEST_HOLD) & (self.hold != FOR_EVER)).any():
            raise Unproved(f"a plan must last from 1 to {LONGEST_HOLD} steps, or for ever")
        if self.substeps not in (SUBSTEPS[:1] if plant.discrete else SUBSTEPS):
            raise Unproved(f"substeps must be one of {SUBSTEPS}, and 1 in discrete time")
        try:
            axes = cells.axes(plant, self.error)
        except InputError as error:
            raise Unproved(str(error)) from None

        live = cells.live.ravel()
        plans = Plans(self.inputs.copy(), np.zeros(len(live), np.uint8), np.zeros(len(live), np.uint16))
        plans.choice[live] = self.choice
        plans.hold[live] = self.hold
        return axes, plans


def _grid(axes: Array, safe: Array, plans: Plans) -> Grid:
    return Grid(axes, summed_area(~safe), summed_area(plans.hold.reshape(safe.shape) == 0))


def _check_tubes(grid: Grid, flow: Flow, plans: Plans, budget: int) -> int:
    """Prove every plan that ends, and return the work in boxes (Lemma 27)."""
    axes = grid.axes
    counts = axes["count"]
    cells = np.flatnonzero((plans.hold > 0) & (plans.hold != FOR_EVER))
    if not len(cells):
        return 0
    shape = [count if i in flow.used else 1 for i, count in enumerate(counts)]
    bases = np.broadcast_to(np.arange(np.prod(shape)).reshape(shape), counts).ravel()
    tube_of = bases[cells] * len(plans.inputs) + plans.choice[cells]
    order = np.argsort(tube_of, kind="stable")
    cells = cells[order]
    tube_of = tube_of[order]

    longest = np.maximum.reduceat(plans.hold[cells], np.flatnonzero(np.diff(tube_of, prepend=-1)))
    boxes = int(longest.sum()) * flow.substeps + int(plans.hold[cells].sum()) // _LOOKUPS_PER_BOX
    if boxes > budget:
        raise Unproved(f"the plans take {boxes} boxes to check, and the budget is {budget}")
    index, outcome = first_failure(grid, flow, plans, cells, tube_of)
    if outcome != PROVED:
        middle = axes["low"] + axes["width"] * (np.array(np.unravel_index(index, counts)) + 0.5)
        raise Unproved(_FAILURES[outcome], middle, boxes)
    return boxes
