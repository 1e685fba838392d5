"""A union of sets of any other families, each with its own proof (Lemma 29)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, cast

import numpy as np

from ...._frozen import Immutable, frozen
from ...._support import Array, choice
from ....algebra.enclosure import Enclosure
from ....algebra.interval import EPS
from ....errors import InputError
from ....model.plant import Plant
from ....model.sets import StateSet
from ....proofs import record
from ....proofs.arrays import from_json
from ....proofs.balls import UP
from ....proofs.claim import BetweenSteps, Claim, Evidence, Proof, Shape, Table, Unproved
from ....proofs.sensor import Box, nominal_attack, reading_error
from ....proofs.submission import Submission
from ...cells.check.evidence import CellEvidence
from ...cells.check.plans import grid_hull
from ...cells.check.shape import Cells
from ...polytopes.check.evidence import PolytopeEvidence
from ...polytopes.check.support import physical_box
from ...single import SINGLE
from ..accept import Entry, Member, UnionFilter
from .region import UnionRegion, level_change

MOST_MEMBERS = 256


def _require_members(members: Sequence[object], kinds: Sequence[type]) -> None:
    """Any other class could bring a check of its own."""
    if not 1 <= len(members) <= MOST_MEMBERS or any(type(member) not in kinds for member in members):
        raise InputError(f"union: expected 1 to {MOST_MEMBERS} members of the other families")


@dataclass(eq=False)
class UnionShape(Immutable):
    """See `Shape`."""

    members: tuple[Shape, ...]

    def __post_init__(self) -> None:
        self.members = tuple(self.members)
        _require_members(self.members, [family.shape_type for family in SINGLE.values()])
        self._seal()

    def region(self, plant: Plant) -> UnionRegion:
        return UnionRegion([member.region(plant) for member in self.members], plant)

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
class UnionEvidence(Immutable):
    """The evidence of each member, and in a row of `bounds` the attack bound that it proves."""

    members: tuple[Evidence, ...]
    bounds: Array

    prover: ClassVar[str] = "union"
    shape_type: ClassVar[type] = UnionShape
    between_steps: ClassVar[BetweenSteps] = "safe"
    first_version: ClassVar[int] = 2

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
            except Unproved as failure:
                raise Unproved(f"member {number}: {failure}", failure.suspect, boxes + failure.boxes) from None
            proved.append(proof.evidence)
            boxes += proof.boxes
        self._entries(claim)
        if not claim.region.level(claim.region.centre) <= 0:
            raise Unproved("the sensor's error is too large to tell which member holds the state", boxes=boxes)
        return Proof(UnionEvidence(tuple(proved), self.bounds), f"by the proofs of its {len(proved)} members", boxes)

    def filter(self, claim: Claim, limits: Array, bound: Array) -> UnionFilter:
        """Lemma 29."""
        if claim.plant.delay and (bound != claim.bound).any():
            raise Unproved("the error of a late reading is known only for the proved bound")
        members = []
        for own, evidence, entries in zip(self._claims(claim), self.members, self._entries(claim)):
            try:
                members.append(Member(evidence.filter(own, limits, np.maximum(bound, own.bound)), own.region, *entries))
            except Unproved:
                if (bound <= claim.bound).all():  # beyond it, the other members may still have a test
                    raise
        if not members:
            raise Unproved("no member has a test for this bound")
        return UnionFilter(claim.plant, members, limits)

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
        if plant.perfect_sensor is not plant and not all(map(_allows_for_sensor, self.members)):
            raise Unproved("with a measurement error or a delay, only polytopes and cells can be joined")
        if plant.delay and any(
            (nominal_attack(plant, b) != nominal_attack(plant, claim.bound)).any() for b in self.bounds
        ):
            raise Unproved("with a delay, the attack's range must have the same middle for every member")
        return [Claim(plant, member, bound) for member, bound in zip(shape.members, self.bounds)]

    def _entries(self, claim: Claim) -> list[tuple[Entry, Entry]]:
        """Where each member may take charge, at the first step and at later ones (Lemma 29)."""
        plant = claim.plant
        claims = self._claims(claim)
        hulls = np.array([_hull(own, evidence) for own, evidence in zip(claims, self.members)])
        error = plant.measurement_error
        past = np.zeros(plant.n)  # how far the states of the last `delay` steps can be from the reading
        if plant.delay:
            everywhere = hulls[:, 0].min(axis=0), hulls[:, 1].max(axis=0)
            error = reading_error(plant, claim.bound, everywhere)
            past = (error + plant.delay * _longest_step(plant, claim.bound, everywhere)) * UP
            past += 4 * EPS * np.abs(everywhere).max(axis=0)
        entries = []
        for own, (low, high) in zip(claims, hulls):
            turns = np.isin(np.arange(plant.n), plant.periodic) & (low <= -np.pi) & (high >= np.pi)
            low = np.where(turns, -np.inf, low)
            high = np.where(turns, np.inf, high)
            first = Entry(low, high, _entry_level(own, plant.measurement_error))
            entries.append((first, Entry(low + past, high - past, _entry_level(own, error))))
        return entries


def _checked(claim: Claim, evidence: Evidence, budget: int) -> Proof:
    """A member that was proved on its own is not proved again."""
    on_record = record.holds(Submission(claim, evidence).digest())
    return Proof(evidence, "on record") if on_record else evidence.check(claim, budget)


def _allows_for_sensor(evidence: Evidence) -> bool:
    return isinstance(evidence, PolytopeEvidence | CellEvidence)


def _hull(claim: Claim, evidence: Evidence) -> Box:
    """The box over which a member bounds the error of a late reading, and which it keeps the state in (Lemma 29)."""
    if isinstance(evidence, PolytopeEvidence):
        return physical_box(evidence.model.envelope)
    if isinstance(evidence, CellEvidence) and isinstance(claim.shape, Cells):
        return grid_hull(claim.shape.axes(claim.plant, evidence.error))
    return np.full(claim.plant.n, -np.inf), np.full(claim.plant.n, np.inf)


def _entry_level(claim: Claim, error: Array) -> float:
    """At or below this level of a reading, the state is in the member's set. Cells test that themselves (Lemma 29)."""
    return np.inf if isinstance(claim.shape, Cells) else -level_change(claim.region, error)


def _longest_step(plant: Plant, bound: Array, hull: Box) -> Array:
    """How far each state can move in a step, while it stays in the hull (Lemma 29)."""
    speed = np.abs(Enclosure(plant.field, plant.n + plant.m)(*np.c_[hull, plant.input_box(bound)])).max(axis=0)
    if not np.isfinite(speed).all():
        raise Unproved("the dynamics may be undefined between the members")
    return (plant.dt * speed + plant.disturbance_box * (1.0 if plant.discrete else plant.dt)) * UP


def joined(parts: Sequence[tuple[Claim, Evidence]]) -> tuple[Claim, UnionEvidence]:
    """The claim for the union of these claims about one plant, at their least bound. It is not yet proved."""
    shapes: list[Shape] = []
    members: list[Evidence] = []
    bounds: list[Array] = []
    for claim, evidence in parts:
        if isinstance(evidence, UnionEvidence) and isinstance(claim.shape, UnionShape):
            shapes += claim.shape.members
            members += evidence.members
            bounds += list(evidence.bounds)
        else:
            shapes.append(claim.shape)
            members.append(evidence)
            bounds.append(claim.bound)
    least = np.min([claim.bound for claim, _ in parts], axis=0)
    return Claim(parts[0][0].plant, UnionShape(tuple(shapes)), least), UnionEvidence(tuple(members), np.array(bounds))
