"""Ellipsoids, by matrix inequalities and for few states also by branch and bound."""

import functools
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...._support import Array
from ....certificate import Certificate
from ....model.plant import Plant
from ....model.region import log_ball
from ....proofs.claim import BUDGET
from ...strategy import log_volume
from .given import MOST_MATRIX_STATES, BarrierStrategy, objection
from .lmi import EllipsoidSearch
from .shapes import Quadrics, read_barrier
from .sqp import SetOptimiser
from .verification import MAX_BOX_STATES, PROVERS

EASY_FRACTION = 0.02  # of the attack, to start from when the request is out of reach
HOPELESS = 10  # times the margin, by which a set still fails after two repairs
_EASIER_FRACTION = 0.3
_LEAST_FRACTION = 1e-7
_ALL = 0.02  # a floor this near to the safe set's log volume asks for the safe set
_WORTH_THE_MATRICES = 0.005  # relative gain that the linearised plant promises
_SMALLER_FRAME = 0.7
_REFRAMINGS = 4
_ROUND_ENOUGH = 0.4  # the largest log of a semi-axis in the frame
_WORST_CONDITION = 1e7
_STEPS = 30
_REPAIR_STEPS = 10
_REPAIR_TRUST = 0.01
_PROOF_ATTEMPTS = 6
_NEEDS_REPAIR = 0.7  # of the margin


class Seed(NamedTuple):
    """An ellipsoid's frame and a fraction of the bound from the linearised plant, and if they meet the request."""

    frame: Array
    fraction: float
    met: bool

    @property
    def log_volume(self) -> float:
        return log_ball(len(self.frame)) + float(np.log(np.diag(self.frame)).sum())


def better(first: Certificate | None, second: Certificate | None, floor: float | None) -> Certificate | None:
    """The larger set; or if there is a floor, the larger bound."""
    found = [certificate for certificate in (first, second) if certificate]
    return max(found, key=lambda each: (floor is not None and each.attack_bound.sum(), log_volume(each)), default=None)


class Ellipsoids(BarrierStrategy):
    """Among other families it gives an estimate, and leaves out plants that take long. Alone, it goes for a proof."""

    name = "ellipsoid"
    takes: ClassVar = {"degree": (2,), "prover": PROVERS}
    stands_in_for: tuple[str, ...] = ("cuts", "polynomial")
    estimates_quickly = timed_when_alone = False
    patience = 30.0

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._for_fraction = functools.cache(lambda fraction: self._ellipsoid(self.bound(fraction), None))

    def unsuited(self) -> str | None:
        if self.alone or self.continuous or self._other_model():
            return self._other_model()
        if self.plant.n > MOST_MATRIX_STATES:
            return f"matrix inequalities are too slow above {MOST_MATRIX_STATES} states"
        return super().unsuited() if self.plant.discrete else self._too_stiff()

    def overestimates(self) -> bool:
        return any(f.degree > 1 for f in self.plant.field)  # the estimate is for the linearised plant

    def may_surprise(self, to_beat: float) -> bool:
        return self.alone

    def _estimate(self, fraction: float, to_beat: float) -> float:
        if self.alone:
            return log_volume(self._for_fraction(fraction))
        domain = self.plant.domain
        ceiling = domain.log_volume + (log_ball(domain.n) - domain.n * math.log(2)) * domain.is_box
        curved = self.overestimates() and domain.n > MAX_BOX_STATES and not domain.ellipsoid
        if ceiling <= to_beat or (curved and to_beat > -math.inf):  # a polytope has the same remainder
            return -math.inf
        self.failure = "the linearised plant has no invariant ellipsoid"
        found = next(EllipsoidSearch(self.plant, self.continuous, linear=True).proposals(self.bound(fraction)), None)
        return Seed(found.frame, 1.0, True).log_volume if found else -math.inf

    def _prove(self, fraction: float) -> Certificate | None:
        return self._for_fraction(fraction)

    def largest_bound(self, floor: float, low: float, high: float = 1.0) -> Certificate | None:
        """The searches raise the bound themselves, so there is no bisection."""
        is_promising = self.alone or self.estimate(low * (1 + self.resolution), floor) >= floor
        return self._ellipsoid(self.full_bound, floor) if is_promising else None

    def _whole_safe_set(self, bound: Array, floor: float | None) -> Certificate | None:
        candidate = read_barrier(self.plant, None)
        if floor is not None and floor > self.plant.domain.log_volume - _ALL:
            return self.largest_bound_for(candidate, BUDGET)
        return self.decide(candidate, bound, BUDGET // 20).certificate

    def _ellipsoid(self, bound: Array, floor: float | None) -> Certificate | None:
        plant = self.plant
        is_round = plant.domain.ellipsoid is not None or (plant.n == 1 and self.by_boxes)
        if found := self._whole_safe_set(bound, floor) if is_round else None:
            return found
        self.failure = "the search found none that could be proved"
        promising = False
        if self.by_boxes:
            seed = self._seed(bound, floor)
            found = next(iter(self.common_ellipsoid([plant], [bound], floor, seed.frame, seed.fraction)), None)
            # The matrix prover is the sharper one against an attack that the secure inputs meet head on.
            if found and seed.met and floor is None:
                promising = seed.log_volume > log_volume(found) + _WORTH_THE_MATRICES
            elif found and seed.met:
                promising = seed.fraction * bound.max() > (1 + _WORTH_THE_MATRICES) * found.attack_bound.max()
        if (found is None or promising) and self.prover != "boxes":
            return better(found, self._accepted(EllipsoidSearch(plant, self.continuous, floor).prove(bound)), floor)
        return found

    def _seed(self, bound: Array, floor: float | None) -> Seed:
        search = EllipsoidSearch(self.plant, self.continuous, floor, linear=True)
        if found := next(search.proposals(bound), None):
            fraction = 1.0 if floor is None else max(found.bound.max() / bound.max(), _LEAST_FRACTION)
            return Seed(found.frame, fraction, True)
        search.floor = None
        easier = (_EASIER_FRACTION if floor is None else EASY_FRACTION, 0.0)
        frames = (found.frame for fraction in easier for found in search.proposals(bound * fraction))
        return Seed(next(frames, _SMALLER_FRAME * search.frame), 1.0 if floor is None else EASY_FRACTION, False)

    def common_ellipsoid(
        self, plants: Sequence[Plant], bounds: Sequence[Array], floor: float | None, frame: Array, fraction: float
    ) -> list[Certificate]:
        """One ellipsoid, proved for each of several plants."""
        n = self.plant.n
        offset = np.zeros(n)
        for _ in range(_REFRAMINGS):  # while the set is far from round in its frame, move the frame
            family = Quadrics(self.plant, "ellipsoid", 1, frame)
            point = np.r_[family.pack([(np.eye(n), offset)]), np.log(fraction)]
            optimiser = SetOptimiser(family, plants, bounds, self.continuous, point, floor, coupled=False)
            point = optimiser.improve(point, _STEPS).point
            candidate = family.candidate(point)
            if np.abs(np.log(np.linalg.svd(family.unpack(point)[0][0], compute_uv=False))).max() < _ROUND_ENOUGH:
                break
            frame = candidate.frame
            fraction = optimiser.fraction(point)
            offset = np.linalg.solve(frame, self.plant.equilibrium - candidate.centre)
            if not np.linalg.cond(frame / self.plant.scale[:, None]) < _WORST_CONDITION:
                return []
        return self._settle(optimiser, point)[0]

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
                if attempt >= 2 and at.violation > HOPELESS * optimiser.margin:
                    break
                continue
            candidate = optimiser.family.candidate(point)
            proved = []
            for index, (plant, bound) in enumerate(zip(optimiser.plants, optimiser.bounds)):
                verdict = self.decide(candidate, bound * optimiser.fraction(point), BUDGET // 3, plant)
                if verdict.certificate is None:
                    optimiser.add_objection(index, objection(verdict))
                    break
                proved.append(verdict.certificate)
            if len(proved) == len(optimiser.plants) and (floor is None or log_volume(proved[0]) >= floor):
                return proved, point
        return [], point
