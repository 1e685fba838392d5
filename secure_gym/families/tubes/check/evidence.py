"""The offline half of a tube's proof: its resting sets (Lemmas 35 to 37)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np

from ...._frozen import Immutable
from ...._support import Array
from ....model.plant import Plant
from ....proofs.claim import BetweenSteps, Box, Claim, Evidence, Proof, Table, Unproved
from ....proofs.sensor import nominal_attack
from ..accept import TubeFilter
from .coordinates import Role
from .model import hull_of
from .region import TubeRegion
from .resting import at_rest, proved_reach
from .shape import TubeShape


@dataclass(eq=False)
class TubeEvidence(Immutable, Evidence):
    """It holds nothing, since the set itself is defined by all that its proofs read."""

    prover: ClassVar[str] = "tubes"
    shape_type: ClassVar[type] = TubeShape
    between_steps: ClassVar[BetweenSteps] = "safe"
    first_version: ClassVar[int] = 3
    any_turn: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._seal()

    @classmethod
    def read(cls, table: Table, plant: Plant) -> tuple[TubeShape, TubeEvidence]:
        return TubeShape.read(table, plant), cls()

    def to_dict(self) -> dict[str, Any]:
        return {}

    def check(self, claim: Claim, budget: int) -> Proof:
        """Lemma 37."""
        plant = claim.plant
        shape = cast(TubeShape, claim.shape)
        design = shape.design
        if claim.continuous:
            raise Unproved("a tube's proof is for held inputs")
        if not (claim.bound <= design.bound).all():
            raise Unproved("the tubes allow for a smaller attack than is claimed")
        if plant.delay and (nominal_attack(plant, claim.bound) != nominal_attack(plant, design.bound)).any():
            raise Unproved("with a delay, the attack's range must have the middle that the tubes were made for")
        with np.errstate(all="ignore"):  # an overflow gives inf or NaN, which fails a check
            coordinates, problem = design.problem(plant)
            resting = at_rest(coordinates, problem, design.within)
            for s, claimed in enumerate(design.reach):
                reach = proved_reach(coordinates, problem, resting, design.within, s)
                if not (reach <= claimed)[coordinates.roles != Role.WANDERS].all():
                    raise Unproved("from a resting set, the plant may go further than is stated")
        if shape.linear and not claim.region.level(claim.region.centre) <= 0:
            raise Unproved("no plan is proved even from the resting point")
        return Proof(self, f"by {len(design.reach)} resting sets, and a tube at every step")

    def hull(self, claim: Claim) -> Box:
        """Lemma 34."""
        return hull_of(claim.plant, cast(TubeShape, claim.shape).design.within)

    def entry_level(self, claim: Claim, error: Array) -> float:
        """Lemma 37."""
        return np.inf

    def filter(self, claim: Claim, limits: Array, bound: Array) -> TubeFilter:
        """Lemma 37."""
        design = cast(TubeShape, claim.shape).design
        if claim.plant.delay and (bound != claim.bound).any():
            raise Unproved("the error of a late reading is known only for the proved bound")
        prover = cast(TubeRegion, claim.region).prover
        return TubeFilter(prover, limits, np.maximum(bound, design.bound))
