"""Sets of several quadrics: a polynomial that sums their powers, or the safe set less what each cuts off."""

import math
import warnings
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .... import clock
from ...._support import Array
from ....certificate import Certificate
from ...strategy import NEARLY_FULL
from ..check import coupled
from ..check.shape import smooth_region
from .ellipsoids import EASY_FRACTION, HOPELESS, Ellipsoids, better
from .given import BarrierStrategy
from .shapes import Quadrics, multiply
from .sqp import Iterate, SetOptimiser
from .verification import MAX_BOX_STATES

_DEGREES = range(4, 17, 2)
_LEAST_START = 1e-3  # fraction of the attack
_GROWTH_STEPS = 60
_ESTIMATE_STEPS = 40
_POLISHING_STEPS = 30
_POLISHING_TRUST = 0.05
_WORTH_A_PROOF = 1e-3
_CUTS_OVER_ELLIPSOID = 0.4  # per state, the most log volume that cuts have been seen to gain on an ellipsoid
_SECOND_CUT_GAIN = 0.08  # per state, the same for a second quadric


class Draft(NamedTuple):
    """A set that the search has found, and that is not yet proved."""

    optimiser: SetOptimiser
    at: Iterate

    @property
    def diverged(self) -> bool:
        return not self.at.violation < HOPELESS * self.optimiser.margin


class Polynomials(Ellipsoids):
    """Grown from a proved ellipsoid, which is the answer if nothing better is proved."""

    name = "polynomial"
    takes: ClassVar = {"degree": _DEGREES, "prover": ("boxes",)}
    stands_in_for = ()
    by_default = False
    _coupled = False  # whether the search uses the coupled form of the step test, which is slower

    def _prove(self, fraction: float) -> Certificate | None:
        return self._grow(self._for_fraction(fraction), self.bound(fraction), None)

    def largest_bound(self, floor: float, low: float, high: float = 1.0) -> Certificate | None:
        start = self._ellipsoid(self.full_bound, floor)
        if start and (start.attack_bound > NEARLY_FULL * self.full_bound).all():
            return start  # the driver goes on to the largest set for the full bound
        return self._grow(start, self.full_bound, floor)

    def _draft(self, family: Quadrics, point: Array, bound: Array, floor: float | None, steps: int) -> Draft:
        optimiser = SetOptimiser(family, [self.plant], [bound], self.continuous, point, floor, self._coupled)
        return Draft(optimiser, optimiser.improve(point, steps))

    def _grow(self, best: Certificate | None, bound: Array, floor: float | None) -> Certificate | None:
        """From the ellipsoid for this request, if there is one, a quadric at a time."""
        plant = self.plant
        if not self.by_boxes:
            warnings.warn(
                f"a degree above 2 needs branch and bound, which is slow above {MAX_BOX_STATES} states: keeping the "
                'ellipsoid (prover="boxes" tries anyway)',
                stacklevel=2,
            )
            return best
        try:
            if whole := self._whole_safe_set(bound, floor):
                return whole
            start = best or self._for_fraction(0.0)
            fit = start and smooth_region(start.claim).ellipsoid
            if start is None or not fit:
                return best
            centre, frame = fit
            quadrics = [(np.eye(plant.n), np.linalg.solve(frame, plant.equilibrium - centre))]
            fraction = 1.0 if floor is None else max(start.attack_bound.max() / bound.max(), _LEAST_START)
            random = np.random.default_rng(0)
            record = -math.inf
            for count in range(1 if self.name == "cuts" else 2, self.options.get("degree", _DEGREES[0]) // 2 + 1):
                quadrics = multiply(quadrics, count, self.name, random)
                family = Quadrics(plant, self.name, len(quadrics), frame, count)
                point = np.r_[family.pack(quadrics), np.log(fraction)]
                optimiser, at = self._draft(family, point, bound, floor, _GROWTH_STEPS)
                point = at.point
                if at.objective > record + _WORTH_A_PROOF:
                    proved, point = self._settle(optimiser, point)
                    if proved:
                        best, record = better(best, proved[0], floor), at.objective
                quadrics = family.unpack(point)
                fraction = optimiser.fraction(point)
        except clock.OutOfTime:
            if best is None:
                raise
            self.cut_short = True
        return best


class Cuts(Polynomials):
    """Alone, they are grown like polynomials. Among other families there are two, whose search is the estimate."""

    name = "cuts"
    by_default = True
    patience = math.inf

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._drafts: dict[float, Draft] = {}  # by fraction
        self._diverged_at = math.inf  # the least such fraction

    def unsuited(self) -> str | None:
        return None if self.alone else BarrierStrategy.unsuited(self) or super().unsuited()

    def overestimates(self) -> bool:
        return False

    def _estimate(self, fraction: float, to_beat: float) -> float:
        if self.alone:
            return super()._estimate(fraction, to_beat)
        self.failure = "the search for cuts found none"
        start = self._start(fraction, to_beat) if fraction < self._diverged_at else None
        draft = start and self._converged(self._draft(*start, self.bound(fraction), None, _ESTIMATE_STEPS), fraction)
        if not draft:
            return -math.inf
        self._drafts[fraction] = draft
        return draft.optimiser.family.candidate(draft.at.point).region(self.plant).log_volume

    def _converged(self, draft: Draft, fraction: float) -> Draft | None:
        self._diverged_at = fraction if draft.diverged else self._diverged_at
        return None if draft.diverged else draft

    def _start(self, fraction: float, to_beat: float) -> tuple[Quadrics, Array] | None:
        """The draft for the nearest bound, or else one cut doubled. None if `to_beat` is plainly too much."""
        plant = self.plant
        if self._drafts:
            optimiser, at = self._drafts[min(self._drafts, key=lambda other: abs(other - fraction))]
            return optimiser.family, at.point
        seed = self._seed(self.bound(fraction), None)
        if seed.log_volume + plant.n * _CUTS_OVER_ELLIPSOID < to_beat or not (seed.met or to_beat == -math.inf):
            return None
        family = Quadrics(plant, "cuts", 1, seed.frame)
        point = np.r_[family.pack([(np.eye(plant.n), np.zeros(plant.n))]), 0.0]
        first = self._draft(family, point, self.bound(fraction), None, _ESTIMATE_STEPS)
        can_couple = not (self._coupled or self.continuous) and len(plant.secure) and coupled.applies(plant)
        if first.diverged and seed.met and can_couple:  # the linearised plant has a set, so the test may be too coarse
            self._coupled = True
            first = self._draft(family, point, self.bound(fraction), None, _ESTIMATE_STEPS)
            self._coupled = not first.diverged
        if not self._converged(first, fraction) or first.at.log_volume + plant.n * _SECOND_CUT_GAIN < to_beat:
            return None
        quadrics = multiply(family.unpack(first.at.point), 2, "cuts", np.random.default_rng(0))
        family = Quadrics(plant, "cuts", 2, seed.frame, 2)
        return family, np.r_[family.pack(quadrics), 0.0]

    def _prove(self, fraction: float) -> Certificate | None:
        if self.alone:
            return super()._prove(fraction)
        optimiser, at = self._drafts[fraction]
        at = optimiser.improve(at.point, _POLISHING_STEPS, _POLISHING_TRUST)
        return next(iter(self._settle(optimiser, at.point)[0]), None)

    def largest_bound(self, floor: float, low: float, high: float = 1.0) -> Certificate | None:
        if self.alone:
            return super().largest_bound(floor, low)
        start = self.estimate(low * (1 + self.resolution), floor) >= floor and self._start(low, floor)
        if not start:
            return None
        point = np.r_[start[1][:-1], np.log(max(low, EASY_FRACTION))]
        optimiser, at = self._draft(start[0], point, self.full_bound, floor, _ESTIMATE_STEPS)
        return next(iter(self._settle(optimiser, at.point)[0]), None)
