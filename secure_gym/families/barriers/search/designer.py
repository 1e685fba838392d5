"""Ellipsoids, cuts and polynomials: the loops in which a search proposes and the checker decides."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...._support import Array
from ....certificate import Certificate
from ....errors import SynthesisError
from ....model.checks import describe
from ....model.plant import Plant
from ....model.region import log_ball
from ..check import coupled
from ..check.shape import Candidate, smooth_region
from . import shapes
from .lmi import Proposal, Search
from .shapes import Family
from .sqp import Iterate, SetOptimiser
from .verification import BUDGET, MAX_BOX_STATES, Verdict, check_law, decide

_SHARE_TOLERANCE = 2e-3
_LEAST_SHARE = 1e-7
_NEARLY_ALL = 0.02  # in log volume
_NEARLY_FULL = 0.98  # share of the attack's range
_WORTH_THE_MATRICES = 0.005  # relative gain that the linearised plant promises
_EASY_SHARE = 0.02  # of the attack, to start from when the request is out of reach
_EASIER_SHARE = 0.3
_SMALLER_FRAME = 0.7
_REFRAMINGS = 4
_ROUND_ENOUGH = 0.4  # the largest log of a semi-axis in the frame
_WORST_CONDITION = 1e7
_ELLIPSOID_STEPS = 30
_SHAPE_STEPS = 60
_ESTIMATE_STEPS = 40
_POLISHING_STEPS = 30
_POLISHING_TRUST = 0.05
_REPAIR_STEPS = 10
_REPAIR_TRUST = 0.01
_PROOF_ATTEMPTS = 6
_HOPELESS = 10  # times the margin, by which a set still fails after two repairs
_NEEDS_REPAIR = 0.7  # share of the margin
_WORTH_A_PROOF = 1e-3
_CUTS_OVER_ELLIPSOID = 0.4  # per state, the most log volume that cuts have been seen to gain on an ellipsoid
_SECOND_CUT_GAIN = 0.08  # per state, the same for a second quadric


def largest_share(attempt: Callable[[float], Verdict]) -> Verdict:
    """The verdict for the largest share in [0, 1] that is proved, or for zero if none is."""
    if best := attempt(1.0):
        return best
    if not (best := attempt(0.0)):
        return best
    low, high = 0.0, 1.0
    while high - low > _SHARE_TOLERANCE * high and high > _LEAST_SHARE:
        share = (low + high) / 2 if low else high / 4
        if verdict := attempt(share):
            low = share
            best = verdict
        else:
            high = share
    return best


def _better(a: Certificate | None, b: Certificate | None, floor: float | None) -> Certificate | None:
    def rank(c: Certificate) -> tuple[float, float]:
        return 0.0 if floor is None else c.attack_bound.sum(), c.region.log_volume

    return max((c for c in (a, b) if c is not None), key=rank, default=None)


def _log_volume(frame: Array) -> float:
    return log_ball(len(frame)) + float(np.log(np.diag(frame)).sum())


class Seed(NamedTuple):
    """An ellipsoid's frame and a share of the bound, from the linearised plant, and whether they meet the request."""

    frame: Array
    share: float
    met: bool


class Draft(NamedTuple):
    """A set that the search has found, and that is not yet proved."""

    optimiser: SetOptimiser
    at: Iterate

    @property
    def diverged(self) -> bool:
        return not self.at.violation < _HOPELESS * self.optimiser.margin


class Designer:
    """For one plant. A `floor` is a log volume to keep while the share of `bound` is maximised."""

    def __init__(self, plant: Plant, continuous: bool, prover: str, tick: Callable[[], object]) -> None:
        self.plant = plant
        self.continuous = continuous
        self.prover = prover
        self.tick = tick
        self.by_boxes = prover == "boxes" or (prover == "auto" and plant.n <= MAX_BOX_STATES)
        self.setback = ""
        self._coupled = False  # the search uses the coupled form of the step test, which is slower
        self._without_cuts: list[Array] = []  # bounds at which the search did not converge
        self._drafts: dict[bytes, Draft] = {}  # of cuts, by their bound

    def _decide(self, candidate: Candidate, bound: Array, plant: Plant | None = None, budget: int = BUDGET) -> Verdict:
        self.tick()
        return decide(plant or self.plant, candidate, bound, self.continuous, self.prover, budget)

    def for_set(self, candidate: Candidate, bound: Array | None) -> Certificate:
        """The given bound, or the largest, for a given set."""
        full = self.plant.bound(bound)
        if bound is None:
            verdict = largest_share(lambda share: self._decide(candidate, share * full, budget=BUDGET // 5))
        else:
            verdict = self._decide(candidate, full)
        if verdict.certificate is None:
            state = verdict.suspect if verdict.counterexample is None else verdict.counterexample
            raise SynthesisError(
                f"{'even with no attack' if bound is None else 'at this bound'} the set is {verdict.status}: "
                f"{verdict.reason}{'' if state is None else f' ({describe(self.plant.states, state)})'}. "
                "Try another barrier, or leave it out to have one synthesised."
            )
        return verdict.certificate

    def _whole_safe_set(self, bound: Array, floor: float | None) -> Certificate | None:
        """Nothing beats the safe set itself, and no search can land on it exactly."""
        candidate = shapes.read_barrier(self.plant, None)
        if floor is not None and floor > self.plant.domain.log_volume - _NEARLY_ALL:
            return largest_share(lambda share: self._decide(candidate, share * bound)).certificate
        return self._decide(candidate, bound, budget=BUDGET // 20).certificate

    def ellipsoid(self, bound: Array, floor: float | None) -> Certificate | None:
        plant = self.plant
        is_round = plant.domain.ellipsoid is not None or (plant.n == 1 and self.by_boxes)
        found = self._whole_safe_set(bound, floor) if is_round else None
        if found:
            return found
        promising = False
        if self.by_boxes:
            frame, share, met = self._seed(bound, floor)
            found = next(iter(self.common_ellipsoid([plant], [bound], floor, frame, share)), None)
            # The matrix prover is the sharper one against an attack that the secure inputs meet head on.
            if found and floor is None:
                promising = met and _log_volume(frame) > found.region.log_volume + _WORTH_THE_MATRICES
            elif found:
                promising = met and share * bound.max() > (1 + _WORTH_THE_MATRICES) * found.attack_bound.max()
        if (found is None or promising) and self.prover != "boxes":
            found = _better(found, self._by_matrices(bound, floor), floor)
        if floor is not None and found and (found.attack_bound > _NEARLY_FULL * bound).all():
            widest = self.ellipsoid(bound, None)  # what is left to gain is volume
            return widest if widest and widest.region.log_volume >= floor else found
        return found

    def _by_matrices(self, bound: Array, floor: float | None) -> Certificate | None:
        plant = self.plant
        found: list[Certificate | None] = []

        def accept(proposal: Proposal) -> bool:
            candidate = shapes.ellipsoid(plant, plant.equilibrium, proposal.frame)
            verdict = check_law(plant, candidate, proposal.bound, self.continuous, proposal.law)
            found.append(verdict.certificate)
            self.setback = "" if verdict else verdict.reason
            return bool(verdict)

        Search(plant, self.continuous, tick=self.tick).run(bound, floor, accept)
        return found[-1] if found else None

    def _seed(self, bound: Array, floor: float | None) -> Seed:
        search = Search(self.plant, self.continuous, linear=True, tick=self.tick)
        if seed := search.run(bound, floor):
            return Seed(seed.frame, 1.0 if floor is None else max(seed.bound.max() / bound.max(), _LEAST_SHARE), True)
        seeds = (search.run(bound * share) for share in (_EASIER_SHARE if floor is None else _EASY_SHARE, 0.0))
        frame = next((seed.frame for seed in seeds if seed), _SMALLER_FRAME * search.frame)
        return Seed(frame, 1.0 if floor is None else _EASY_SHARE, False)

    def linear_estimate(self, bound: Array) -> float:
        """The log volume of the linearised plant's ellipsoid."""
        seed = Search(self.plant, self.continuous, linear=True, tick=self.tick).run(bound, None)
        return _log_volume(seed.frame) if seed else -math.inf

    def common_ellipsoid(
        self, plants: Sequence[Plant], bounds: Sequence[Array], floor: float | None, frame: Array, share: float
    ) -> list[Certificate]:
        """One ellipsoid, proved for each of several plants."""
        n = self.plant.n
        offset = np.zeros(n)
        for _ in range(_REFRAMINGS):  # while the set is far from round in its frame, move the frame
            family = Family(self.plant, "ellipsoid", 1, frame)
            point = np.r_[family.pack([(np.eye(n), offset)]), np.log(share)]
            optimiser = self._optimiser(family, plants, bounds, floor, point)
            point = optimiser.improve(point, _ELLIPSOID_STEPS).point
            candidate = family.candidate(point)
            if np.abs(np.log(np.linalg.svd(family.unpack(point)[0][0], compute_uv=False))).max() < _ROUND_ENOUGH:
                break
            frame = candidate.frame
            share = optimiser.share(point)
            offset = np.linalg.solve(frame, self.plant.equilibrium - candidate.centre)
            if not np.linalg.cond(frame / self.plant.scale[:, None]) < _WORST_CONDITION:
                return []
        return self._settle(optimiser, point)[0]

    def _optimiser(
        self, family: Family, plants: Sequence[Plant], bounds: Sequence[Array], floor: float | None, point: Array
    ) -> SetOptimiser:
        optimiser = SetOptimiser(family, plants, bounds, self.continuous, point, self.tick, self._coupled)
        optimiser.floor = floor
        return optimiser

    def _settle(self, optimiser: SetOptimiser, point: Array) -> tuple[list[Certificate], Array]:
        """Put the set to the checker, and feed what it objects to back to the search."""
        floor = optimiser.floor
        for attempt in range(_PROOF_ATTEMPTS):
            optimiser.calibrate(point)
            at = optimiser.assess(point)
            if attempt or at.violation > _NEEDS_REPAIR * optimiser.margin:
                at = optimiser.improve(point, _REPAIR_STEPS, _REPAIR_TRUST)
            point = at.point
            if at.violation > optimiser.margin:
                if attempt >= 2 and at.violation > _HOPELESS * optimiser.margin:
                    break
                continue
            candidate = optimiser.family.candidate(point)
            proved = []
            for index, (plant, bound) in enumerate(zip(optimiser.plants, optimiser.bounds)):
                verdict = self._decide(candidate, bound * optimiser.share(point), plant, BUDGET // 3)
                if verdict.certificate is None:
                    self.setback = verdict.reason
                    state = verdict.suspect if verdict.counterexample is None else verdict.counterexample
                    optimiser.add_objection(index, state)
                    break
                proved.append(verdict.certificate)
            if len(proved) == len(optimiser.plants) and (floor is None or proved[0].region.log_volume >= floor):
                return proved, point
        return [], point

    def _draft(self, family: Family, point: Array, bound: Array, floor: float | None, steps: int) -> Draft:
        optimiser = self._optimiser(family, [self.plant], [bound], floor, point)
        return Draft(optimiser, optimiser.improve(point, steps))

    def cuts_estimate(self, bound: Array, to_beat: float) -> float:
        """The log volume of the safe set less two quadrics, or -inf once it is plain that this is under `to_beat`."""
        n = self.plant.n
        if any((bound >= smaller).all() for smaller in self._without_cuts):
            return -math.inf
        if self._drafts:  # the set for the nearest bound is a good start
            family, point = self._nearest_draft(bound)
        else:
            seed = self._seed(bound, None)
            if _log_volume(seed.frame) + n * _CUTS_OVER_ELLIPSOID < to_beat or not (seed.met or to_beat == -math.inf):
                return -math.inf
            family = Family(self.plant, "cuts", 1, seed.frame)
            first = self._first_cut(family, bound, seed.met)
            if self._diverged(first, bound) or first.at.log_volume + n * _SECOND_CUT_GAIN < to_beat:
                return -math.inf
            quadrics = shapes.multiply(family.unpack(first.at.point), 2, "cuts", np.random.default_rng(0))
            family = Family(self.plant, "cuts", 2, seed.frame, 2)
            point = np.r_[family.pack(quadrics), 0.0]
        draft = self._draft(family, point, bound, None, _ESTIMATE_STEPS)
        if self._diverged(draft, bound):
            return -math.inf
        self._drafts[bound.tobytes()] = draft
        return draft.optimiser.family.candidate(draft.at.point).region(self.plant).log_volume

    def _first_cut(self, family: Family, bound: Array, exists: bool) -> Draft:
        """If a set `exists` for the linearised plant and the search finds none, the plain test may be too coarse."""
        plant = self.plant
        start = np.r_[family.pack([(np.eye(plant.n), np.zeros(plant.n))]), 0.0]
        draft = self._draft(family, start, bound, None, _ESTIMATE_STEPS)
        can_couple = not (self._coupled or self.continuous) and len(plant.secure) and coupled.applies(plant)
        if exists and can_couple and draft.diverged:
            self._coupled = True
            draft = self._draft(family, start, bound, None, _ESTIMATE_STEPS)
            self._coupled = not draft.diverged
        return draft

    def _diverged(self, draft: Draft, bound: Array) -> bool:
        self._without_cuts += [bound] * draft.diverged
        return draft.diverged

    def _nearest_draft(self, bound: Array) -> tuple[Family, Array]:
        draft = min(self._drafts.values(), key=lambda draft: np.abs(draft.optimiser.bounds[0] - bound).sum())
        return draft.optimiser.family, draft.at.point

    def cuts(self, bound: Array, floor: float | None, share: float = 1.0) -> Certificate | None:
        """Prove what `cuts_estimate` found for this share of the bound; with a floor, after raising the share."""
        if floor is None:
            optimiser, at = self._drafts[bound.tobytes()]
            draft = Draft(optimiser, optimiser.improve(at.point, _POLISHING_STEPS, _POLISHING_TRUST))
        else:
            family, point = self._nearest_draft(share * bound)
            draft = self._draft(
                family, np.r_[point[:-1], np.log(max(share, _EASY_SHARE))], bound, floor, _ESTIMATE_STEPS
            )
        return next(iter(self._settle(draft.optimiser, draft.at.point)[0]), None)

    def enrich(
        self,
        start: Certificate | None,
        bound: Array,
        floor: float | None,
        degree: int,
        kind: str,
        keep: Callable[[Certificate], None],
    ) -> Certificate | None:
        """Grow a richer set from the ellipsoid, a quadric at a time. Each better one that is proved goes to `keep`."""
        plant = self.plant
        best = start
        if whole := self._whole_safe_set(bound, floor):
            return whole
        if start and floor is not None and (start.attack_bound >= bound).all():
            floor = None
        start = start or self.ellipsoid(0 * bound, None)  # with no ellipsoid for this request, take an easier one
        fit = start and smooth_region(start.claim).ellipsoid
        if start is None or not fit:
            return best
        centre, frame = fit
        quadrics = [(np.eye(plant.n), np.linalg.solve(frame, plant.equilibrium - centre))]
        share = 1.0 if floor is None else max(start.attack_bound.max() / bound.max(), _SHARE_TOLERANCE / 2)
        random = np.random.default_rng(0)
        record = -math.inf
        for count in range(1 if kind == "cuts" else 2, degree // 2 + 1):
            quadrics = shapes.multiply(quadrics, count, kind, random)
            family = Family(plant, kind, len(quadrics), frame, count)
            optimiser, at = self._draft(family, np.r_[family.pack(quadrics), np.log(share)], bound, floor, _SHAPE_STEPS)
            point = at.point
            if at.objective > record + _WORTH_A_PROOF:
                proved, point = self._settle(optimiser, point)
                if proved and (best := _better(best, proved[0], floor)):
                    record = at.objective
                    keep(best)
            quadrics = family.unpack(point)
            share = optimiser.share(point)
        if floor is not None and best and (best.attack_bound > _NEARLY_FULL * bound).all():
            widest = self.enrich(self.ellipsoid(bound, None), bound, None, degree, kind, lambda _: None)
            return widest if widest and widest.region.log_volume >= floor else best
        return best
