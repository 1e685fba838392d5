"""A proved claim. The constructor is the checker's only door: no certificate exists that did not pass it."""

from __future__ import annotations

import functools
import json
import pickle
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._frozen import Immutable
from ._support import Array, floats
from .errors import CertificateError, InputError, UnprovedError
from .families.registry import FAMILIES
from .families.stored import read_back, read_submission
from .files import PathLike, write_json
from .model.plant import Plant
from .model.sets import StateSet
from .proofs import record
from .proofs.arrays import to_json
from .proofs.chart import Chart, chart_of
from .proofs.claim import BUDGET, BetweenSteps, Claim, Evidence, Proof, Shape, Unproved
from .proofs.estimation import check_observer
from .proofs.observer import Observer
from .proofs.sensor import reading_error
from .proofs.step_test import StepTest
from .proofs.submission import Submission
from .proofs.wording import describe_claim


class Certificate(Immutable):
    """From every state of a set, the certified shield keeps the plant safe under a bounded attack.

    `synthesize`, `verify` and `load_certificate` make one. It is immutable. It checks and keeps what it reads
    back from the table of the set and the evidence, as `to_dict` gives it, and not the objects that it was given.

    Args:
        plant: The plant, with its disturbance, dt and sensor.
        candidate: The set.
        bound: The bound on |u - trim| for each vulnerable input, in that input's units.
        continuous: True if the claim is only for continuous time.
        evidence: What supports the claim, as `Certificate.evidence` or as the "evidence" table of `to_dict`.
        budget: The number of boxes that branch and bound may examine.
        observer: For a plant with outputs, the observer with its claimed bounds, as `claim.observer`.

    Raises:
        CertificateError: The claim is not on record as proved, and the checker does not prove it.
    """

    _how_to_change = "use `plant.replace` for another plant, and `synthesize` or `verify` for another claim"

    def __init__(
        self,
        plant: Plant,
        candidate: Shape,
        bound: ArrayLike,
        continuous: bool,
        evidence: Evidence | Mapping[str, Any],
        *,
        budget: int = 10 * BUDGET,
        observer: Observer | None = None,
    ) -> None:
        if type(plant) is not Plant or type(candidate) not in [family.shape_type for family in FAMILIES.values()]:
            raise CertificateError("a claim needs a Plant, and a set from another certificate or from a search")
        if not isinstance(evidence, Mapping) and type(evidence) not in FAMILIES.values():
            raise CertificateError("evidence: it is not of a family that the checker knows")
        try:
            claim = Claim(plant, candidate, plant.bound(bound), continuous, observer)
            (self._claim, offered), self._digest = read_back(claim, evidence)
            self._proof = Proof(offered, "on record")
            if not record.holds(self._digest):
                self._proof = _check(self._claim, offered, budget)
                if self._proof.evidence is not offered:
                    established, self._digest = read_back(claim, self._proof.evidence)
                    self._proof = self._proof._replace(evidence=established.evidence)
                chart_of(self._claim.presented, self._proof.evidence)  # refuses an angle that reads ambiguously
                record.add(self._digest)
        except Unproved as failure:
            raise UnprovedError(f"the claim is undecided: {failure}") from failure
        if candidate.backup is not None:
            self._claim = replace(self._claim, shape=self._claim.shape.with_backup(candidate.backup, is_its_own=True))
        self._seal()

    @property
    def claim(self) -> Claim:
        """What was proved: the plant, the set, the attack bound, and whether time is continuous."""
        return self._claim

    @property
    def evidence(self) -> Evidence:
        """What the proof rests on, and the shield's test is built from."""
        return self._proof.evidence

    @property
    def proof(self) -> Proof:
        """The evidence, with how it was checked."""
        return self._proof

    @property
    def digest(self) -> str:
        """A hash of the claim and its evidence, which covers every value that the checker and the shield read."""
        return self._digest

    @property
    def plant(self) -> Plant:
        """The plant that the claim is about."""
        return self._claim.plant

    @property
    def candidate(self) -> Shape:
        """The set, as it is stored."""
        return self._claim.shape

    @property
    def region(self) -> StateSet:
        """The set's geometry."""
        return self._claim.region

    @property
    def attack_bound(self) -> Array:
        """The proved bound on |u - trim|, one per vulnerable input, in that input's units."""
        return self._claim.bound.copy()

    @property
    def estimation_error(self) -> Array:
        """For each state, the proved bound on the error of the value that the shield acts on, in its units.

        With outputs that value is the observer's estimate, and otherwise the reading. A late one is rolled forward.
        """
        claim = self._claim.presented
        return reading_error(claim.plant, claim.bound, self.evidence.hull(claim))

    @property
    def continuous(self) -> bool:
        """True if the proof is for continuous time, and so does not cover a zero-order hold."""
        return self._claim.continuous

    @property
    def prover(self) -> str:
        """The method of proof: "boxes", "matrix", "polytope", "cells", "tubes" or "union"."""
        return self.evidence.prover

    @property
    def family(self) -> str:
        """The kind of set, such as "ellipsoid", "cuts", "polytope" or "cells"."""
        return self.candidate.family(self.region)

    @property
    def between_steps(self) -> BetweenSteps:
        """Either "set": the state never leaves the set; or "safe": it may for a while, and stays safe meanwhile."""
        return self.evidence.between_steps

    @cached_property
    def volume_fraction(self) -> float:
        """The set's volume over that of the safe set within the plant's range; see `volume_is_estimate`."""
        return float(min(np.exp(self.region.log_volume - self.plant.domain.log_volume), 1.0))

    @property
    def volume_is_estimate(self) -> bool:
        """True unless both volumes have a closed form, as ellipsoids and boxes do."""
        return not (self.region.volume_is_exact and self.plant.domain.volume_is_exact)

    def barrier(self, states: ArrayLike) -> Array:
        """A function that is <= 0 just on the states from which the guarantee starts.

        Args:
            states: Shape (..., n), in the plant's units. An angle may be given in any turn.

        Returns:
            Shape (...).

        Raises:
            InputError: The last axis does not have one number per state.
        """
        points = floats(states, "state")
        if points.shape[-1:] != (self.plant.n,):
            raise InputError(f"state: expected {self.plant.n} values per state, got shape {points.shape}")
        return self.candidate.barrier(self.region, self._chart.lift(points))

    @cached_property
    def _chart(self) -> Chart:
        return chart_of(self._claim.presented, self.evidence)

    def step_test(self, attack_bound: ArrayLike | None) -> StepTest:
        """The online test of a set of barrier functions, as expressions.

        Args:
            attack_bound: The bound under which a step that passes is safe. An input that passes is sure to exist
                only up to the proved one.

        Raises:
            InputError: The family's test is not made of expressions; `CertifiedShield.rows` has it as numbers.
        """
        return self.evidence.step_test(self._claim.presented, self.plant.bound(attack_bound))

    def describe(self) -> str:
        """The claim in plain words, with every value that was assumed."""
        share = f"{'about ' * self.volume_is_estimate}{100 * self.volume_fraction:.3g}%"
        error = self.estimation_error if self.plant.outputs else self.plant.measurement_error
        return describe_claim(self._claim, self.family, share, self.between_steps, error)

    def to_dict(self) -> dict[str, Any]:
        """A fresh copy of what `save` writes."""
        return dict(json.loads(self._text), volume_fraction=self.volume_fraction)

    def save(self, path: PathLike) -> Path:
        """Write the certificate, with its plant, as JSON. The file is replaced in one step.

        Args:
            path: Where to write it. Missing folders are made.

        Returns:
            The path.
        """
        record.share(self._digest)
        return write_json(path, self.to_dict())

    @cached_property
    def _text(self) -> str:
        return json.dumps(to_json(Submission(self._claim, self.evidence).table()))

    def __reduce__(self) -> tuple[object, ...]:
        record.share(self._digest)  # so that a worker on this machine need not prove it again
        if self.candidate.backup is None:
            return _from_text, (self._text,)
        import cloudpickle

        return _with_backup, (self._text, cloudpickle.dumps(self.candidate.backup))

    def __deepcopy__(self, memo: object) -> Certificate:
        return self

    def __repr__(self) -> str:
        return (
            f"Certificate({self.plant.name!r}, {self.family}, attack_bound={self._claim.bound}, "
            f"volume_fraction={self.volume_fraction:.3g}, {'continuous' if self.continuous else 'held'})"
        )


def _check(claim: Claim, evidence: Evidence, budget: int) -> Proof:
    """With outputs, the observer's bounds and the family's claim each hold while the other does (Lemma 45)."""
    if claim.observer is not None:
        if claim.continuous:
            raise Unproved("an observer's proof is for held inputs")
        check_observer(claim.plant, claim.bound, claim.observer)
        if record.holds(Submission(claim.presented, evidence).digest()):
            return Proof(evidence, "by a bound on the observer's error, and a set on record for that error")
    return evidence.check(claim.presented, budget)


def certify(submission: Submission, budget: int = 10 * BUDGET) -> Certificate:
    claim, evidence = submission
    terms = claim.plant, claim.shape, claim.bound, claim.continuous
    return Certificate(*terms, evidence, budget=budget, observer=claim.observer)


@functools.lru_cache(maxsize=8)
def _from_text(text: str) -> Certificate:
    return certify(read_submission(json.loads(text)))


def _with_backup(text: str, pickled: bytes) -> Certificate:
    claim, evidence = read_submission(json.loads(text))
    return certify(Submission(replace(claim, shape=claim.shape.with_backup(pickle.loads(pickled), True)), evidence))
