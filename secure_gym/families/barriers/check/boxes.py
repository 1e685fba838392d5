"""Any set of smooth barrier functions, proved by branch and bound."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ...._frozen import FrozenData
from ...._support import Array
from ....algebra import expr as e
from ....algebra.angles import as_lifted
from ....errors import InputError
from ....model.plant import Plant
from ....model.region import Region
from ....proofs import containment
from ....proofs.arrays import from_json
from ....proofs.bounds import upper_bounds
from ....proofs.boxes import Cover, cover
from ....proofs.claim import BetweenSteps, Box, Claim, Proof, Table, Unproved
from ....proofs.step_test import Row, StepTest
from . import conditions, coupled
from .rates import WorstCaseRates
from .shape import Candidate, SmoothEvidence, smooth_region

_STORED_ARRAYS = ("box", "remainders")
_BEYOND_THE_DOMAIN = 1.1  # a box this much wider than the domain's has the margin that a proof needs


@dataclass(eq=False)
class BarrierEvidence(FrozenData, SmoothEvidence):
    """A `box` in y that holds the set, and a row of `conditions.DerivativeBounds` per surface.

    A search need offer neither. The check finds both, and replaces what it was given. `coupled` chooses the form of
    Lemma 2.
    """

    box: Array | None = None
    constants: Array | None = None
    coupled: bool = False

    prover: ClassVar[str] = "boxes"
    shape_type: ClassVar[type] = Candidate
    between_steps: ClassVar[BetweenSteps] = "set"

    @property
    def first_version(self) -> int:
        return 2 if self.coupled else 1

    @classmethod
    def read(cls, table: Table, plant: Plant) -> tuple[Candidate, BarrierEvidence]:
        stored = table["evidence"]
        box, constants = (from_json(stored[key], key, (-1, -1)) if key in stored else None for key in _STORED_ARRAYS)
        if not isinstance(stored.get("coupled", False), bool):
            raise InputError("coupled: expected true or false")
        return Candidate.read(table, plant), cls(box, constants, stored.get("coupled", False))

    def to_dict(self) -> dict[str, Any]:
        arrays = {
            key: part.tolist() for key, part in zip(_STORED_ARRAYS, (self.box, self.constants)) if part is not None
        }
        return arrays | ({"coupled": True} if self.coupled else {})

    def check(self, claim: Claim, budget: int) -> Proof:
        """Lemma 7 for the set, and Lemma 6 for the test of Lemma 1, 4 or 12."""
        plant = claim.plant
        region = smooth_region(claim)
        if self.coupled and not coupled.applies(plant):
            raise Unproved(f"the coupled bound needs smooth dynamics and up to {coupled.MOST_ATTACKED} attacked inputs")
        boxes = _BoxBudget(region, budget)
        box = _bounding_box(plant, region, boxes)
        limits = containment.unsettled_limits(region, plant)
        boxes.require(containment.contained(region, limits, *box, boxes.left), "that the set lies inside the safe set")

        rates = WorstCaseRates.at(plant, claim.bound)
        held = not claim.continuous and len(plant.secure) > 0
        noisy = plant.perfect_sensor is not plant
        constants = conditions.step_constants(plant, claim.bound, region, box) if held or noisy else None
        if constants is not None and not np.isfinite(constants).all():
            raise Unproved("the barrier or the dynamics have unbounded derivatives in the set", boxes=boxes.spent)
        if held and constants is not None:
            test = conditions.held_test(rates, region.scaled, constants, self.coupled)
            readings = conditions.sensor_error(plant, claim.bound, region, box)[1] if noisy else box
            result = cover(_whitened(test, region, plant.periodic.tolist()), *readings, boxes.left, online=True)
            boxes.require(result, f"invariance with inputs held for {plant.dt:g} s")
        else:
            test = conditions.continuous_test(rates, region.scaled, plant.dt)
            boxes.require(cover(_whitened(test, region), *box, boxes.left, edge_only=True), "invariance")
        established = BarrierEvidence(np.array(box), constants, self.coupled)
        return Proof(established, f"by branch and bound over {boxes.spent} boxes", boxes.spent)

    def step_test(self, claim: Claim, bound: Array) -> StepTest:
        """Lemmas 1, 4 and 12."""
        plant = claim.plant
        region = smooth_region(claim)
        proved = bool((bound <= claim.bound).all())
        constants = self.constants
        if proved and not len(plant.secure):  # nothing to choose: the monitor's clamp is the whole shield
            return StepTest(region.scaled if constants is None else conditions.readings(region.scaled, constants), [])
        if proved and constants is not None:
            bound = claim.bound
        else:
            assert self.box is not None, "the check fills it in"
            constants = conditions.step_constants(plant, bound, region, (self.box[0], self.box[1]))
        return conditions.held_test(WorstCaseRates.at(plant, bound), region.scaled, constants, self.coupled)

    def hull(self, claim: Claim) -> Box:
        """`box` has room to spare, which an angle with a wrong reading cannot afford (Lemmas 6, 7)."""
        plant = claim.plant
        region = smooth_region(claim)
        assert self.box is not None, "the check fills it in"
        low, high = conditions.physical_box(region, (self.box[0], self.box[1]))
        for i in plant.periodic.tolist() if plant.perfect_sensor is not plant else ():
            angle, *within = region.whiten([*e.variables(1, i), *region.scaled])
            down, up = (upper_bounds([side], *self.box, within=within, gain=0)[0] for side in (-angle, angle))
            low[i], high[i] = max(low[i], -down), min(high[i], up)
        return containment.within_pi(plant, (low, high))


class _BoxBudget:
    """Counts the boxes of one proof against its budget."""

    def __init__(self, region: Region, budget: int) -> None:
        self.region = region
        self.budget = budget
        self.spent = 0

    @property
    def left(self) -> int:
        return self.budget - self.spent

    def require(self, result: Cover, statement: str) -> None:
        self.spent += result.boxes
        if result.proved:
            return
        if result.stuck is None:
            raise Unproved(f"the budget of {self.budget} boxes ran out while proving {statement}", boxes=self.spent)
        state = self.region.centre + self.region.frame @ result.stuck
        raise Unproved(f"there is no margin left to prove {statement}", state, self.spent)


def _bounding_box(plant: Plant, region: Region, boxes: _BoxBudget) -> Box:
    """A box in y that is proved to hold the set (Lemma 7)."""
    box = region.extent
    result = containment.confined(region, *box, boxes.left)
    if not result.proved:  # rays from the centre may have missed a part
        corners = np.abs(np.linalg.inv(region.frame)) @ np.abs(np.array(plant.box) - region.centre).max(axis=0)
        box = -_BEYOND_THE_DOMAIN * corners, _BEYOND_THE_DOMAIN * corners
        result = containment.confined(region, *box, boxes.left)
    boxes.require(result, "that the set is bounded")
    return box


def _whitened(test: StepTest, region: Region, lifted: Sequence[int] = ()) -> StepTest:
    """The same test, of y. The states that are `lifted` reach it with some rounding (Lemma 30)."""
    parts = [part for row in test.rows for part in (row.constant, *row.linear, *row.square)]
    new = iter(region.whiten(as_lifted([*test.surfaces, *parts], lifted)))
    surfaces = [next(new) for _ in test.surfaces]
    rows = [Row(r.owner, next(new), [next(new) for _ in r.linear], [next(new) for _ in r.square]) for r in test.rows]
    return replace(test, surfaces=surfaces, rows=rows)
