"""A union of sets of any other families, each with its own proof (Lemma 29)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np

from ...._frozen import Immutable, frozen
from ...._support import Array, choice
from ....errors import InputError
from ....model.plant import Plant
from ....model.region import Region
from ....model.sets import StateSet
from ....proofs import record
from ....proofs.arrays import from_json
from ....proofs.chart import chart_of
from ....proofs.claim import BetweenSteps, Box, Claim, Evidence, Proof, Shape, Table, Unproved
from ....proofs.sensor import inner_box, longest_step, nominal_attack, reading_error
from ....proofs.submission import Submission
from ...single import SINGLE
from ..accept import Entry, Member, UnionFilter
from .region import UnionRegion

MOST_MEMBERS = 256


def _require_members(members: Sequence[object], kinds: Sequence[type]) -> None:
    """Any other class could bring a check of its own."""
    if not 1 <= len(members) <= MOST_MEMBERS or any(type(member) not in kinds for member in members):
        raise InputError(f"union: expected 1 to {MOST_MEMBERS} members of the other families")


@dataclass(eq=False)
class UnionShape(Immutable, Shape):
    """See `Shape`."""

    members: tuple[Shape, ...]

    def __post_init__(self) -> None:
        self.members = tuple(self.members)
        _require_members(self.members, [family.shape_type for family in SINGLE.values()])
        self._seal()

    def region(self, plant: Plant) -> UnionRegion:
        return UnionRegion(self.members, plant)

    def barrier(self, region: StateSet, states: Array) -> Array:
        level = region.level(states)
        parts = zip(self.members, cast(UnionRegion, region).members)
        least = np.min([member.barrier(own, states) for member, own in parts], axis=0)
        return np.where((level <= 0) & (least > 0), least, level)[()]  # only a member's `barrier` allows for rounding

    def family(self, region: StateSet) -> str:
        return "union"

    def to_dict(self) -> dict[str, Any]:
        return {"members": [member.to_dict() for member in self.members]}


@dataclass(eq=False)
class UnionEvidence(Immutable, Evidence):
    """The evidence of each member, and in a row of `bounds` the attack bound that it proves."""

    members: tuple[Evidence, ...]
    bounds: Array

    prover: ClassVar[str] = "union"
    shape_type: ClassVar[type] = UnionShape
    between_steps: ClassVar[BetweenSteps] = "safe"
    first_version: ClassVar[int] = 2
    any_turn: ClassVar[bool] = True  # each member lifts to its own chart

    def __post_init__(self) -> None:
        self.members = tuple(self.members)
        _require_members(self.members, list(SINGLE.values()))
        self.bounds = frozen(self.bounds, np.float64)
        self._seal()

    @classmethod
    def read(cls, table: Table, plant: Plant) -> tuple[UnionShape, UnionEvidence]:
        stored = table["evidence"]
        if not len(table["members"]) == len(stored["members"]) <= MOST_MEMBERS:
            raise InputError(f"union: expected evidence for each member, and at most {MOST_MEMBERS} of them")
        parts = [
            SINGLE[choice(evidence["prover"], SINGLE, "prover")].read({**shape, "evidence": evidence}, plant)
            for shape, evidence in zip(table["members"], stored["members"])
        ]
        bounds = from_json(stored["bounds"], "bounds", (len(parts), len(plant.vulnerable)))
        return UnionShape(tuple(shape for shape, _ in parts)), cls(tuple(evidence for _, evidence in parts), bounds)

    def to_dict(self) -> dict[str, Any]:
        members = [{"prover": member.prover, **member.to_dict()} for member in self.members]
        return {"members": members, "bounds": self.bounds}

    def check(self, claim: Claim, budget: int) -> Proof:
        """Lemma 29."""
        proved = []
        boxes = 0
        for number, (own, evidence) in enumerate(zip(self._claims(claim), self.members), 1):
            try:
                proof = _checked(own, evidence, budget - boxes)
                chart_of(own, proof.evidence)
            except Unproved as failure:
                raise Unproved(f"member {number}: {failure}", failure.suspect, boxes + failure.boxes) from None
            proved.append(proof.evidence)
            boxes += proof.boxes
        evidence = UnionEvidence(tuple(proved), self.bounds)
        evidence._entries(claim)
        if not claim.region.level(claim.region.centre) <= 0:
            raise Unproved("the sensor's error is too large to tell which member holds the state", boxes=boxes)
        return Proof(evidence, f"by the proofs of its {len(proved)} members", boxes)

    def hull(self, claim: Claim) -> Box:
        """Lemma 29."""
        return _around([evidence.hull(own) for own, evidence in zip(self._claims(claim), self.members)])

    def entry_level(self, claim: Claim, error: Array) -> float:
        """A member takes charge only of a state that is sure to be in its set (Lemma 29)."""
        return np.inf

    def filter(self, claim: Claim, limits: Array, bound: Array) -> UnionFilter:
        """Lemma 29."""
        if claim.plant.delay and (bound != claim.bound).any():
            raise Unproved("the error of a late reading is known only for the proved bound")
        members = []
        for own, evidence, entry in zip(self._claims(claim), self.members, self._entries(claim)):
            try:
                test = evidence.filter(own, limits, np.maximum(bound, own.bound))
            except Unproved:
                if (bound <= claim.bound).all():
                    raise
                # It never takes charge. It keeps its place, so that the memory means the same for every bound.
                test = evidence.filter(own, limits, own.bound)
                entry = Entry(np.full_like(entry.boxes, np.nan), np.full(2, -np.inf))
            members.append(Member(test, own.region, chart_of(own, evidence), entry))
        return UnionFilter(members, limits)

    def _claims(self, claim: Claim) -> list[Claim]:
        """What each member must prove (Lemma 29)."""
        plant = claim.plant
        shape = claim.shape
        if not isinstance(shape, UnionShape) or claim.continuous:
            raise Unproved("the members' proofs support only a union, with inputs that are held")
        if [type(member) for member in shape.members] != [member.shape_type for member in self.members]:
            raise Unproved("each member needs evidence of its own family")
        if self.bounds.shape != (len(self.members), len(claim.bound)) or not (self.bounds >= claim.bound).all():
            raise Unproved("each member must be proved for the union's bound or a larger one")
        if plant.delay and any(
            (nominal_attack(plant, b) != nominal_attack(plant, claim.bound)).any() for b in self.bounds
        ):
            raise Unproved("with a delay, the attack's range must have the same middle for every member")
        claims = [Claim(plant, member, bound) for member, bound in zip(shape.members, self.bounds)]
        for own in claims if plant.perfect_sensor is not plant else ():
            if own.shape.level_change(own.region, plant.scale) == np.inf:
                family = own.shape.family(own.region)
                raise Unproved(f'with a measurement error or a delay, a set of the kind "{family}" cannot be joined')
        return claims

    def _entries(self, claim: Claim) -> list[Entry]:
        """Where each member may take charge (Lemma 29)."""
        plant = claim.plant
        claims = self._claims(claim)
        hulls = [evidence.hull(own) for own, evidence in zip(claims, self.members)]
        error = reading_error(plant, claim.bound, _around(hulls))
        past = np.zeros(plant.n)  # how far the states of the last `delay` steps can be from the estimate
        if plant.delay:
            past = error + plant.delay * longest_step(plant, claim.bound, _around(hulls))
        return [
            Entry(
                np.array([inner_box(plant, hull, margin) for margin in (np.zeros(plant.n), past)]),
                np.array([evidence.entry_level(own, wrong) for wrong in (plant.measurement_error, error)]),
            )
            for own, evidence, hull in zip(claims, self.members, hulls)
        ]


def _around(boxes: Sequence[Box]) -> Box:
    return np.min([low for low, _ in boxes], axis=0), np.max([high for _, high in boxes], axis=0)


def _checked(claim: Claim, evidence: Evidence, budget: int) -> Proof:
    """A member that was proved on its own is not proved again."""
    on_record = record.holds(Submission(claim, evidence).digest())
    return Proof(evidence, "on record") if on_record else evidence.check(claim, budget)


def _reads_alike(shape: Shape, own: Plant, other: Plant) -> bool:
    """A barrier is text, and plants with one fingerprint may give its names other meanings, or none."""
    written = shape.as_barriers(shape.region(own))
    try:
        return written is None or written.surfaces == cast(Region, shape.region(other)).surfaces
    except InputError:
        return False


def joined(parts: Sequence[tuple[Claim, Evidence]]) -> tuple[Claim, UnionEvidence]:
    """The claim for the union of these claims about one plant, at their least bound. It is not yet proved."""
    shapes: list[Shape] = []
    members: list[Evidence] = []
    bounds: list[Array] = []
    plant = parts[0][0].plant
    for number, (claim, evidence) in enumerate(parts, 1):
        first = len(shapes)
        if isinstance(evidence, UnionEvidence) and isinstance(claim.shape, UnionShape):
            shapes += claim.shape.members
            members += evidence.members
            bounds += list(evidence.bounds)
        else:
            shapes.append(claim.shape)
            members.append(evidence)
            bounds.append(claim.bound)
        if claim.plant is not plant and not all(_reads_alike(shape, claim.plant, plant) for shape in shapes[first:]):
            raise InputError(f"certificates: number {number} has a barrier with names that differ in the first plant")
    least = np.min([claim.bound for claim, _ in parts], axis=0)
    return Claim(plant, UnionShape(tuple(shapes)), least), UnionEvidence(tuple(members), np.array(bounds))
