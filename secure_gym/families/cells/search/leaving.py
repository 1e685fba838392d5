"""What cells would keep if the state were free to leave its range. It explains a failure, and proves nothing."""

import numpy as np

from ...._support import Array
from ....model.plant import Plant
from ..check.flow import flow_of
from ..check.lookup import MOST_STATES, safe_cells
from .design import design_for
from .pruning import prune
from .refinement import FIRST_EFFORT, grid_for, mean_count

_BEYOND = 0.15  # fraction of a range by which the grid passes each open side
_WORK = 2e8  # in the units of `prune`


def kept_until_leaving(plant: Plant, bound: Array, open_sides: Array) -> float | None:
    """The fraction of the safe cells that keep the limits for ever, or until the state leaves by an open side.

    `open_sides` marks the lower and upper sides of the plant's box. None if the search could not be made or finished.
    """
    design = design_for(plant) if plant.n <= MOST_STATES else None
    if design is None:
        return None
    low, high = plant.box
    beyond = _BEYOND * (high - low) * open_sides
    axes = grid_for(plant, bound, design, mean_count(design, FIRST_EFFORT), beyond)
    if axes is None:
        return None
    middles = axes["low"] + axes["width"] * (np.moveaxis(np.indices(axes["count"].tolist()), 0, -1) + 0.5)
    exits = np.asarray(((middles < low) | (middles > high)).any(axis=-1))
    safe = safe_cells(axes, plant.safe_set.surfaces)
    flow = flow_of(plant, bound, design.substeps)
    plans, _ = prune(plant, axes, safe, flow, design.inputs, design.holds, _WORK, exits)
    within = (safe & ~exits).ravel()
    return None if plans is None or not within.any() else float((plans.hold[within] > 0).mean())
