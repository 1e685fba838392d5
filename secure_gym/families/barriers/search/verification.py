"""Deciding whether a set of barrier functions is safe: search for a counterexample or evidence, and ask the checker."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ...._support import Array, choice, whole
from ....checker import Verdict, check
from ....errors import InputError
from ....model.plant import Plant
from ....model.readers.loading import load_plant
from ....proofs.claim import BUDGET, Claim, Unproved
from ...observers import design_observer, with_observer
from ..check.boxes import BarrierEvidence
from ..check.ellipsoid import EllipsoidEvidence
from ..check.shape import Candidate, smooth_region
from .counterexamples import CounterexampleSearch
from .lmi import EllipsoidSearch
from .shapes import read_barrier

__all__ = ["BUDGET", "MAX_BOX_STATES", "PROVERS", "Verdict", "check_law", "decide", "verify"]

MAX_BOX_STATES = 4  # beyond this, branch and bound takes minutes
_LAST_BOX_STATES = 6  # and beyond this, it does not finish
PROVERS = ("auto", "boxes", "matrix")


def verify(
    plant: Plant | str,
    barrier: str | Sequence[str] | None = None,
    attack_bound: ArrayLike | None = None,
    *,
    continuous: bool = False,
    prover: str = "auto",
    budget: int = BUDGET,
) -> Verdict:
    """Is {barrier <= 0} inside the safe set, and can the secure inputs keep the state in it?

    Args:
        plant: A plant, a plant file or the name of a built-in one.
        barrier: An expression in the states, or a list that must all hold. The default is the safe set itself.
        attack_bound: On |u - trim|, in the inputs' units: one number, or one per vulnerable input. The default
            is the full range.
        continuous: Ask the paper's continuous-time question, which does not cover held inputs.
        prover: "boxes" for branch and bound, "matrix" for matrix inequalities, or "auto".
        budget: The number of boxes that branch and bound may examine.

    Returns:
        Proved with a certificate, refuted with a counterexample, or undecided with a reason.

    Raises:
        InputError: An argument is malformed, or the plant is a discrete-time model.
    """
    plant = load_plant(plant)
    candidate = read_barrier(plant, barrier)
    terms = candidate, plant.bound(attack_bound), continuous, prover, whole(budget, "budget")
    if not plant.outputs:
        return decide(plant, *terms)
    try:
        observer = design_observer(plant, plant.bound(attack_bound))
    except Unproved as failure:
        return Verdict("undecided", str(failure))
    return with_observer(decide(observer.presented(plant), *terms), plant, observer)


def decide(
    plant: Plant, candidate: Candidate, bound: Array, continuous: bool, prover: str = "auto", budget: int = BUDGET
) -> Verdict:
    if plant.discrete:
        raise InputError("barrier: a discrete-time model is certified by a polytope; call synthesize without a barrier")
    claim = Claim(plant, candidate, bound, continuous)
    try:
        region = smooth_region(claim)
    except Unproved as failure:
        return Verdict("undecided", str(failure))
    is_ellipsoid = region.ellipsoid is not None
    if choice(prover, PROVERS, "prover") == "matrix" and not is_ellipsoid:
        raise InputError("barrier: the matrix prover needs an ellipsoid")
    search = CounterexampleSearch(plant, region, claim.bound.copy())
    if refutation := search.anywhere():
        return Verdict("refuted", *refutation)
    large = prover == "auto" and plant.n > MAX_BOX_STATES and is_ellipsoid
    if prover == "matrix" or large:
        verdict = EllipsoidSearch(plant, continuous, given=claim).prove(claim.bound.copy())
        if verdict or prover == "matrix" or plant.n > _LAST_BOX_STATES:
            return verdict
    verdict = _by_boxes(claim, budget, search)
    if verdict.suspect is not None and prover == "auto" and not large and is_ellipsoid:
        # The two provers bound the hold differently, so either may succeed where the other has no margin.
        return EllipsoidSearch(plant, continuous, given=claim).prove(claim.bound.copy()) or verdict
    return verdict


def check_law(plant: Plant, candidate: Candidate, bound: Array, continuous: bool, law: EllipsoidEvidence) -> Verdict:
    return check(Claim(plant, candidate, bound, continuous), law)


def _by_boxes(claim: Claim, budget: int, search: CounterexampleSearch) -> Verdict:
    verdict = check(claim, BarrierEvidence(), budget)
    if verdict.suspect is not None and not claim.continuous and search.suits_the_coupled_bound(verdict.suspect):
        verdict = check(claim, BarrierEvidence(coupled=True), budget)
    if verdict:
        return verdict
    suspects = np.reshape([] if verdict.suspect is None else verdict.suspect, (-1, claim.plant.n))
    refutation = search.near(suspects[0]) if len(suspects) else None
    if refutation is None and not claim.continuous and len(claim.plant.secure):
        refutation = search.within_a_step(suspects)
    return verdict if refutation is None else Verdict("refuted", *refutation, boxes=verdict.boxes)
