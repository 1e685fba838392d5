"""Sets given by barrier functions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from ...._frozen import Immutable, frozen
from ...._support import Array, floats, vector
from ....algebra.expr import Expr
from ....errors import InputError
from ....model.plant import Plant
from ....model.region import Region
from ....model.sets import StateSet
from ....proofs.balls import is_frame
from ....proofs.claim import Claim, Table, Unproved


@dataclass(eq=False)
class Candidate(Immutable):
    """{every barrier <= 0}, cut by the plant's own limits if `clipped`. The text is what gets proved."""

    barriers: tuple[str, ...]
    clipped: bool
    centre: Array
    frame: Array
    _how_to_change = "use `dataclasses.replace` to get a changed copy"

    def __post_init__(self) -> None:
        self.barriers = tuple(self.barriers)
        self.centre = frozen(self.centre, np.float64)
        self.frame = frozen(self.frame, np.float64)
        self._seal()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Candidate, (self.barriers, self.clipped, self.centre, self.frame)

    def region(self, plant: Plant) -> Region:
        limits = plant.domain.surfaces if self.clipped else ()
        return Region(parse_barriers(plant, self.barriers) + limits, self.centre, self.frame)

    def barrier(self, region: StateSet, states: Array) -> Array:
        if self.clipped:  # the limits have units of their own
            return region.level(states)
        return cast(Region, region).tape(states).max(axis=-1)

    def family(self, region: StateSet) -> str:
        if self.clipped:
            flat = all(surface.degree == 1 for surface in cast(Region, region).surfaces)
            return "safe set" if not self.barriers else "braking" if flat else "cuts"
        if cast(Region, region).ellipsoid is not None:
            return "ellipsoid"
        first, *others = cast(Region, region).surfaces
        return "barrier" if others or first.degree == np.inf else "polynomial"

    def to_dict(self) -> dict[str, Any]:
        return {
            "barriers": list(self.barriers),
            "clipped": self.clipped,
            "centre": self.centre.tolist(),
            "frame": self.frame.tolist(),
        }

    @classmethod
    def read(cls, table: Table, plant: Plant) -> Candidate:
        frame = floats(table["frame"], "frame")
        if not is_frame(frame, plant.n):
            raise InputError("frame: expected a finite lower-triangular matrix with a positive diagonal")
        clipped = table["clipped"]
        if not isinstance(clipped, bool):
            raise InputError("clipped: expected true or false")
        barriers = table["barriers"]
        if not isinstance(barriers, list) or not (barriers or clipped):
            raise InputError("barriers: expected a list of expressions")
        return cls(tuple(barriers), clipped, vector(table["centre"], plant.n, "centre"), frame)


def parse_barriers(plant: Plant, barriers: Sequence[str]) -> tuple[Expr, ...]:
    try:
        return tuple(plant.parse(text) for text in barriers)
    except InputError as error:
        raise InputError(f"barrier: {error}") from None


def smooth_region(claim: Claim) -> Region:
    """The claim's set, once the assumptions that Lemmas 1 to 10 share are checked."""
    region = cast(Region, claim.region)
    plant = claim.plant
    if plant.discrete:
        raise Unproved("barrier functions are proved in continuous time, and the plant is a discrete-time model")
    if claim.continuous and plant.perfect_sensor is not plant:
        raise Unproved("a continuous-time claim cannot cover a measurement error or a delay")
    if not is_frame(region.frame, plant.n):
        raise Unproved("the set's frame is not lower triangular with a positive diagonal")
    if not (np.isfinite(region.depths) & (region.depths > 0)).all():
        raise Unproved("the set's centre is not inside it")
    return region
