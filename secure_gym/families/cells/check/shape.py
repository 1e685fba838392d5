"""A set of grid cells as it is stored."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...._frozen import FrozenData
from ...._support import Array
from ....errors import InputError
from ....model.plant import Plant
from ....model.sets import StateSet
from ....proofs.arrays import from_json
from ....proofs.claim import Shape, Table
from .lookup import AXIS, FARTHEST, LONGEST_AXIS, MOST_CELLS, MOST_STATES
from .region import CellRegion


@dataclass(eq=False)
class Cells(FrozenData, Shape):
    """The box from `low` to `high`, cut into equal cells. Those that are `live` are the readings that have a plan."""

    low: Array
    high: Array
    live: Array
    _dtypes: ClassVar = {"live": bool}

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (1 <= self.live.ndim <= MOST_STATES and self.low.shape == self.high.shape == (self.live.ndim,)):
            raise InputError(f"cells: expected 1 to {MOST_STATES} axes, each with a low and a high end")
        if self.live.size > MOST_CELLS or max(self.live.shape) > LONGEST_AXIS:
            raise InputError(f"cells: a grid has at most {MOST_CELLS} cells, and {LONGEST_AXIS} along an axis")
        if not self.live.any():
            raise InputError("cells: the set is empty")

    @classmethod
    def read(cls, table: Table, plant: Plant) -> Cells:
        stored = table["cells"]
        counts = tuple(from_json(stored["counts"], "cells.counts", (plant.n,), np.uint16).tolist())
        return cls(
            from_json(stored["low"], "cells.low", (plant.n,)),
            from_json(stored["high"], "cells.high", (plant.n,)),
            from_json(stored["live"], "cells.live", counts, bool),
        )

    def to_dict(self) -> dict[str, Any]:
        return {"cells": {"low": self.low, "high": self.high, "counts": list(self.live.shape), "live": self.live}}

    def axes(self, plant: Plant, error: Array) -> Array:
        return grid_axes(plant, self.low, self.high, self.live.shape, error)

    def region(self, plant: Plant) -> CellRegion:
        """The first reading of an episode is never late, so only the measurement error counts (Lemma 27)."""
        return CellRegion(self.axes(plant, plant.measurement_error), self.live, plant)

    def level_change(self, region: StateSet, error: Array) -> float:
        """The set is already that of the states whose every reading is in a live cell."""
        return 0.0

    def family(self, region: StateSet) -> str:
        return "cells"


def grid_axes(plant: Plant, low: Array, high: Array, counts: tuple[int, ...], error: Array) -> Array:
    """An `AXIS` for each state, or an `InputError` if the grid does not meet the assumptions of Lemma 24."""
    if len(counts) != plant.n:
        raise InputError(f"cells: the grid has {len(counts)} axes, and the plant {plant.n} states")
    axes = np.zeros(plant.n, AXIS)
    angles = plant.periodic
    with np.errstate(all="ignore"):
        axes["low"] = low
        axes["width"] = (high - low) / counts
        axes["error"] = error
        axes["count"] = counts
        axes["wraps"][angles] = (low[angles] == -np.pi) & (high[angles] == np.pi)
        farthest = (np.maximum(np.abs(low), np.abs(high)) + error) / axes["width"]
    if not ((axes["width"] >= np.finfo(float).tiny) & np.isfinite(axes["width"]) & (farthest <= FARTHEST)).all():
        raise InputError(f"cells: each axis needs low < high, and must lie within {FARTHEST:g} cells of zero")
    if (low[angles] < -np.pi).any() or (high[angles] > np.pi).any():
        raise InputError("cells: the axis of an angle must lie within ±pi")
    return axes
