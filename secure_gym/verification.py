"""Deciding whether a set is safe under a bounded attack."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from ._support import Array, choice, whole
from .certificate import Certificate, write_law
from .errors import InputError
from .model.loading import load_plant
from .model.plant import Plant
from .model.region import Region
from .proofs import conditions, containment, matrix
from .proofs.boxes import Cover, cover
from .proofs.conditions import Game, Row, StepTest
from .search.counterexamples import Hunter
from .search.shapes import Candidate, read_barrier

BUDGET = 10_000_000
MAX_BOX_STATES = 4
PROVERS = ("auto", "boxes", "matrix")


@dataclass(frozen=True)
class Verdict:
    """`counterexample` is set only when refuted, `certificate` only when proved.

    When undecided, `suspect` may name the state at which the proof stalled.
    """

    status: Literal["proved", "refuted", "undecided"]
    reason: str
    counterexample: Array | None = None
    certificate: Certificate | None = None
    suspect: Array | None = None
    boxes: int = 0

    def __bool__(self) -> bool:
        return self.status == "proved"


def verify(
    plant: Plant | str,
    barrier: str | Sequence[str] | None = None,
    attack_bound: Any = None,
    *,
    continuous: bool = False,
    prover: str = "auto",
    budget: int = BUDGET,
) -> Verdict:
    """Is {barrier <= 0} inside the safe set, and can the secure inputs keep the state in it?

    `barrier` is an expression, or a list that must all hold; the default is the safe set itself. The default
    `attack_bound` is the full range. `budget` is the number of boxes that branch and bound may examine.
    """
    plant = load_plant(plant)
    candidate = read_barrier(plant, barrier)
    return decide(plant, candidate, plant.bound(attack_bound), continuous, prover, whole(budget, "budget"))


def decide(
    plant: Plant, candidate: Candidate, bound: Array, continuous: bool, prover: str = "auto", budget: int = BUDGET
) -> Verdict:
    region = candidate.region(plant)
    if choice(prover, PROVERS, "prover") == "matrix" and region.ellipsoid is None:
        raise InputError("barrier: the matrix prover needs an ellipsoid")
    hunter = Hunter(plant, region, bound)
    if refutation := hunter.anywhere():
        return Verdict("refuted", *refutation)
    large = prover == "auto" and plant.n > MAX_BOX_STATES and region.ellipsoid is not None
    if prover == "matrix" or large:
        verdict = _by_matrices(plant, candidate, bound, continuous)
        if verdict or prover == "matrix" or plant.n > MAX_BOX_STATES + 2:
            return verdict
    verdict = _by_boxes(plant, candidate, bound, continuous, budget, hunter)
    if verdict.suspect is not None and prover == "auto" and not large and region.ellipsoid is not None:
        # The two provers bound the hold differently, so either may succeed where the other has no margin.
        return _by_matrices(plant, candidate, bound, continuous) or verdict
    return verdict


def check_law(plant: Plant, candidate: Candidate, bound: Array, continuous: bool, law: matrix.Law) -> Verdict:
    if not law.step > 0 or (law.step < plant.dt and len(plant.secure) and not continuous):
        return Verdict("undecided", "the law is for a shorter dt")
    try:
        matrix.prove(plant, candidate.region(plant), bound, law)
    except matrix.Unproved as error:
        return Verdict("undecided", str(error))
    certificate = Certificate(plant, candidate, bound, continuous, write_law(law))
    return Verdict("proved", "by matrix inequalities", certificate=certificate)


def _by_matrices(plant: Plant, candidate: Candidate, bound: Array, continuous: bool) -> Verdict:
    from .search.lmi import Proposal, Search

    verdicts = [Verdict("undecided", "no linear law satisfies the matrix inequalities, which are only sufficient")]

    def accept(proposal: Proposal) -> bool:
        verdicts.append(check_law(plant, candidate, bound, continuous, proposal.law))
        return bool(verdicts[-1])

    Search(plant, continuous, given=candidate.region(plant)).run(bound, accept=accept)
    return verdicts[-1]


def _whitened(test: StepTest, region: Region) -> StepTest:
    parts = [part for row in test.rows for part in (row.constant, *row.linear, *row.square)]
    new = iter(region.whiten([*test.surfaces, *parts]))
    surfaces = [next(new) for _ in test.surfaces]
    rows = [Row(r.owner, next(new), [next(new) for _ in r.linear], [next(new) for _ in r.square]) for r in test.rows]
    return replace(test, surfaces=surfaces, rows=rows)


def _by_boxes(
    plant: Plant, candidate: Candidate, bound: Array, continuous: bool, budget: int, hunter: Hunter
) -> Verdict:
    region, spent = hunter.region, 0

    def failed(result: Cover, claim: str) -> Verdict:
        if result.stuck is None:
            return Verdict("undecided", f"the budget of {budget} boxes ran out while proving {claim}", boxes=spent)
        state = region.centre + region.frame @ result.stuck
        if refutation := hunter.near(state):
            return Verdict("refuted", *refutation, boxes=spent)
        return Verdict("undecided", f"there is no margin left to prove {claim}", suspect=state, boxes=spent)

    box = region.extent
    result = containment.confined(region, *box, budget)
    if not result.proved:  # rays from the centre may have missed a part
        corners = np.abs(np.linalg.inv(region.frame)) @ np.abs(np.array(plant.box) - region.centre).max(axis=0)
        box = -1.1 * corners, 1.1 * corners
        result = containment.confined(region, *box, budget)
    spent += result.boxes
    if not result.proved:
        return failed(result, "that the set is bounded")
    limits = containment.unsettled_limits(region, plant.safe_set)
    result = containment.contained(region, limits, *box, budget - spent)
    spent += result.boxes
    if not result.proved:
        return failed(result, "that the set lies inside the safe set")

    game = Game.at(plant, bound)
    evidence: dict[str, Any] = {"prover": "boxes", "box": np.array(box).tolist()}
    held = not continuous and len(plant.secure) > 0
    if held:
        constants = conditions.remainders(game, region, box)
        if not np.isfinite(constants).all():
            return Verdict("undecided", "the barrier or the dynamics have unbounded derivatives in the set")
        if refutation := hunter.within_a_step(constants):
            return Verdict("refuted", *refutation, boxes=spent)
        evidence["remainders"] = constants.tolist()
        test = conditions.held_test(game, region.scaled, constants)
    else:
        test = conditions.continuous_test(game, region.scaled, plant.dt)
    result = cover(_whitened(test, region), *box, budget - spent, edge_only=not held, online=held)
    spent += result.boxes
    if not result.proved:
        return failed(result, f"invariance with inputs held for {plant.dt:g} s" if held else "invariance")
    certificate = Certificate(plant, candidate, bound, continuous, evidence)
    return Verdict("proved", f"by branch and bound over {spent} boxes", certificate=certificate, boxes=spent)
