"""Sets given by barrier functions."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from ...._frozen import FrozenData
from ...._support import Array
from ....algebra import expr as e
from ....algebra.enclosure import DRIFT, Enclosure
from ....algebra.expr import Expr
from ....algebra.interval import TINY
from ....algebra.parser import rational
from ....algebra.tape import Tape
from ....errors import InputError
from ....model.plant import Plant
from ....model.region import Region
from ....model.sets import StateSet
from ....proofs.arrays import from_json
from ....proofs.balls import UP, is_frame
from ....proofs.claim import Claim, Evidence, Shape, Table, Unproved
from ....proofs.step_test import TOLERANCE
from ..accept import RowFilter

_NEAR = 4.0  # times the frame. Any box is sound: a state beyond it only takes longer to test


@dataclass(eq=False)
class Candidate(FrozenData, Shape):
    """{every barrier <= 0}, cut by the plant's own limits if `clipped`. The text is what gets proved."""

    barriers: tuple[str, ...]
    clipped: bool
    centre: Array
    frame: Array

    def __post_init__(self) -> None:
        self.barriers = tuple(self.barriers)
        super().__post_init__()

    def region(self, plant: Plant) -> Region:
        limits = plant.domain.surfaces if self.clipped else ()
        return Region(parse_barriers(plant, self.barriers) + limits, self.centre, self.frame)

    def barrier(self, region: StateSet, states: Array) -> Array:
        """Lemma 7."""
        region = cast(Region, region)
        tape, enclosure = _evaluators(region, self.clipped)
        values = tape(states)
        highest = np.array(np.fmin(values[..., 0], np.inf))  # an undefined state is outside
        doubtful = (highest <= 0) & ~(values[..., 1] < 0)
        if doubtful.any():
            inside = [_is_inside(region, enclosure, state) for state in states[doubtful]]
            highest[doubtful] = np.where(inside, highest[doubtful], TINY - highest[doubtful])
        return highest[()]

    def as_barriers(self, region: StateSet) -> Region:
        return cast(Region, region)

    def family(self, region: StateSet) -> str:
        if self.clipped:
            flat = all(surface.degree == 1 for surface in cast(Region, region).surfaces)
            return "safe set" if not self.barriers else "braking" if flat else "cuts"
        if cast(Region, region).ellipsoid is not None:
            return "ellipsoid"
        first, *others = cast(Region, region).surfaces
        return "barrier" if others or first.degree == np.inf else "polynomial"

    def to_dict(self) -> dict[str, Any]:
        arrays = {"centre": self.centre.tolist(), "frame": self.frame.tolist()}
        return {"barriers": list(self.barriers), "clipped": self.clipped} | arrays

    @classmethod
    def read(cls, table: Table, plant: Plant) -> Candidate:
        centre = from_json(table["centre"], "centre", (plant.n,))
        clipped = table["clipped"]
        if not isinstance(clipped, bool):
            raise InputError("clipped: expected true or false")
        barriers = table["barriers"]
        if not isinstance(barriers, list) or not (barriers or clipped):
            raise InputError("barriers: expected a list of expressions")
        return cls(tuple(barriers), clipped, centre, from_json(table["frame"], "frame", (plant.n, plant.n)))


@functools.lru_cache(maxsize=8)
def _evaluators(region: Region, clipped: bool) -> tuple[Tape, Enclosure]:
    """A tape of the barrier and of a value that is negative only well inside, and the surfaces' enclosure (Lemma 7)."""
    enclosure = Enclosure(region.surfaces, region.n)
    reach = _NEAR * np.abs(region.frame).sum(axis=1)
    drift = np.fmin(enclosure.forms(region.centre - 2 * reach, region.centre + 2 * reach)[:, DRIFT], np.inf)
    doubt = e.maximum(_beyond(region.centre, reach), *(surface + most for surface, most in zip(region.surfaces, drift)))
    surfaces = region.scaled if clipped else region.surfaces  # the limits have units of their own
    return Tape([e.maximum(*surfaces), doubt], region.n), enclosure


def _is_inside(region: Region, enclosure: Enclosure, state: Array) -> bool:
    """Whether intervals, or else rational arithmetic, show that every surface is at most 0 (Lemma 7)."""
    if not np.isfinite(state).all():
        return False
    least, most = enclosure(state, state)
    undecided = [surface for surface, top in zip(region.surfaces, most) if not top <= 0]
    exact = map(rational, e.substitute(undecided, dict(zip(e.variables(region.n), state))))
    return bool((least <= 0).all()) and all(value is not None and value <= 0 for value in exact)


class SmoothEvidence(Evidence):
    """What both proofs for barrier functions share. Each has its own `step_test`."""

    def entry_level(self, claim: Claim, error: Array) -> float:
        """By the surfaces' steepest slopes within the error of the hull (Lemma 12)."""
        if not error.any():
            return 0.0
        x = e.variables(claim.plant.n)
        changes = [e.dot(error, map(abs, e.gradient(surface, x))) for surface in smooth_region(claim).scaled]
        low, high = self.hull(claim)
        reach = (error + TOLERANCE * (high - low)) * UP
        most = np.nan_to_num(Enclosure(changes, len(x))(low - reach, high + reach)[1], nan=np.inf, posinf=np.inf)
        return -float(most.max() * UP + TOLERANCE + _drift(smooth_region(claim), low, high))

    def filter(self, claim: Claim, limits: Array, bound: Array) -> RowFilter:
        """With an exact sensor, the filter alone decides whether a state is in the set (Lemma 7)."""
        plant = claim.plant
        test = self.step_test(claim, bound)
        if plant.perfect_sensor is not plant:
            return RowFilter(plant, test, limits)
        low, high = self.hull(claim)
        middle = (low + high) / 2
        reach = np.maximum(high - middle, middle - low)
        if not _drift(smooth_region(claim), middle - reach * UP, middle + reach * UP) <= TOLERANCE:
            return RowFilter(plant, test, limits, functools.partial(claim.shape.barrier, claim.region))
        return RowFilter(plant, replace(test, surfaces=[*test.surfaces, _beyond(middle, reach)]), limits)


def _beyond(middle: Array, reach: Array) -> Expr:
    """Positive outside this box."""
    return e.maximum(*(abs(x - c) - r for x, c, r in zip(e.variables(len(middle)), middle, reach)))


def _drift(region: Region, low: Array, high: Array) -> float:
    """The most by which rounding changes a scaled surface in this box (Lemma 5)."""
    return float(np.fmin(Enclosure(region.scaled, region.n).forms(low, high)[:, DRIFT], np.inf).max())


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
    if plant.beyond_control_affine:
        raise Unproved(f"barrier functions need one control-affine model, and the plant {plant.beyond_control_affine}")
    if claim.continuous and plant.perfect_sensor is not plant:
        raise Unproved("a continuous-time claim cannot cover a measurement error or a delay")
    if not is_frame(region.frame, plant.n):
        raise Unproved("the set's frame is not lower triangular with a positive diagonal")
    if not (np.isfinite(region.depths) & (region.depths > 0)).all():
        raise Unproved("the set's centre is not inside it")
    return region
