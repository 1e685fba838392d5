"""How a family of sets is searched: a cheap estimate, and then a proof. Nothing here is trusted.

An attack bound is given as a `fraction` of the full bound. A `floor` is a log volume that the set must keep while
that fraction is maximised.
"""

import contextlib
import math
from collections.abc import Collection, Mapping
from typing import Any, ClassVar

import numpy as np

from .. import clock
from .._support import Array
from ..certificate import Certificate
from ..checker import Verdict, check
from ..model.plant import Plant
from ..proofs.claim import Box, Claim, Evidence, Unproved
from ..proofs.sensor import reading_error
from ..proofs.submission import Submission
from ..solvers.bisection import bisect

NEARLY_ALL = 0.07  # with this little of the log volume missing, a set is taken to keep it all
NEARLY_FULL = 0.98  # above this fraction, what is left to gain is volume
BACK_OFF = 0.7  # the factor on the fraction after a proof that failed
OUT_OF_TIME = "the time ran out"  # as a `failure`

_SEARCH_TIME = 0.6  # parts of the time left; the rest is for the proof
_BISECTION_TIME = 0.5
_RETRIES = 4  # of a proof whose set came out under the floor
_CLIFF = math.log(2)  # a proof this far under the floor shows that the attack is at the edge of what is withstood
_ABOVE_THE_FLOOR = 0.01  # in log volume, for the error of an estimate
_TURN_MARGIN = 1.01  # times the error of an angle, which is kept free at each end of a turn


def breakdowns() -> tuple[type[Exception], ...]:
    """What a search may raise on a plant at the edge of double precision. Another family may still serve."""
    from scipy.spatial import QhullError

    return np.linalg.LinAlgError, QhullError, Unproved


def log_volume(found: Certificate | Submission | None) -> float:
    return found.claim.region.log_volume if found else -math.inf


def widest_half_ranges(plant: Plant, bound: Array, box: Box) -> Array:
    """For a set within `box`, half the range that the checker allows an angle with a wrong reading; else infinite."""
    widest = np.full(plant.n, np.inf)
    if plant.perfect_sensor is not plant and len(plant.periodic):
        error = plant.measurement_error
        with contextlib.suppress(Unproved):
            error = reading_error(plant, bound, box)
        widest[plant.periodic] = np.maximum(np.pi - _TURN_MARGIN * error, np.pi / 2)[plant.periodic]
    return widest


class Strategy:
    """A family gives `name`, `_estimate` and `_prove`, and is listed in `synthesis.registry`.

    Both should end their search once `clock.should_finish()`, and say in `failure` why they found nothing.
    `options` has those of `takes` that the user gave. It is `alone` if it was asked for, by name or by an option.
    """

    name = ""  # as `family=` takes it and `Certificate.family` reports it
    takes: ClassVar[Mapping[str, Collection[object] | None]] = {}  # options, with their values or None for any
    stands_in_for: tuple[str, ...] = ()  # families in whose place it answers, given an option that they do not take
    by_default = True  # otherwise it is tried only when it is asked for
    required_ratio = 1.0  # it is preferred only if it keeps this many times the volume of the next best
    least_gain = 0.0  # log volume by which it must beat a set that is already proved
    built_from = ""  # a family whose sets are its parts. Among others, it is tried only if that one comes near
    underestimate = 0.0  # log volume by which a proof may exceed the estimate
    resolution = 0.02  # relative, of the largest fraction
    patience = math.inf  # seconds that it may take once another family has a certificate
    estimates_quickly = True  # in seconds at most
    proves_quickly = False  # so it goes first, and there is an answer if the time runs out
    dependable = False  # it nearly always proves what it estimates, so it is the last resort
    timed_when_alone = True  # by the default time limit
    set_is_given = False  # by the user, for whom a bound of zero is then an answer too

    def __init__(
        self,
        plant: Plant,
        full_bound: Array,
        continuous: bool = False,
        options: Mapping[str, Any] | None = None,
        alone: bool = True,
    ) -> None:
        self.plant = plant
        self.full_bound = full_bound
        self.continuous = continuous
        self.options = options or {}
        self.alone = alone
        self.failure = ""
        self.cut_short = False  # by the time limit
        self.runner_up: Certificate | None = None  # the largest set that missed a floor
        self.exact_bounds: dict[float, Array] = {}  # by fraction, whose product with the full bound may be rounded
        self._estimates: dict[float, float] = {}
        self._shortfalls: list[tuple[float, float]] = []  # fractions at which it could not beat a log volume

    def _estimate(self, fraction: float, to_beat: float) -> float:
        """The log volume that a proof is expected to reach. It may be -inf for one that is below `to_beat`."""
        raise NotImplementedError

    def _prove(self, fraction: float) -> Certificate | None:
        """The largest set for `self.bound(fraction)`. The estimate for this fraction has been asked for."""
        raise NotImplementedError

    def unsuited(self) -> str | None:
        """Why the family cannot serve this plant, if so."""
        return "its proof is for held inputs" if self.continuous else None

    def overestimates(self) -> bool:
        """Whether its estimate may be far above what can be proved."""
        return False

    def may_surprise(self, to_beat: float) -> bool:
        """Whether a proof is worth trying although the estimate promises nothing."""
        return False

    @staticmethod
    def any_set(plant: Plant, bound: Array) -> Submission | None:
        """By a quick search that does not care for volume, if the family has one. It helps to explain a failure."""
        return None

    @staticmethod
    def reprove(claim: Claim, evidence: Evidence, budget: int) -> Verdict:
        """Decide a stored claim, maybe for another plant than the evidence was found for."""
        return check(claim, evidence, budget)

    def bound(self, fraction: float) -> Array:
        return self.exact_bounds.get(fraction, fraction * self.full_bound)

    def estimate(self, fraction: float, to_beat: float = -math.inf) -> float:
        if fraction not in self._estimates:
            if any(fraction >= smaller and to_beat >= lower for smaller, lower in self._shortfalls):
                return -math.inf
            clock.check()
            with self._searching():
                found = self._estimate(fraction, to_beat)
                self._note_the_time(failed=found == -math.inf)
            if found == -math.inf:
                self._shortfalls.append((fraction, to_beat))
                return found
            self._estimates[fraction] = found
        return self._estimates[fraction]

    def prove(self, fraction: float) -> Certificate | None:
        with self._searching():
            found = self._prove(fraction)
            self._note_the_time(failed=found is None)
        return found

    def _note_the_time(self, failed: bool) -> None:
        """A search that was told to finish may have failed for that reason alone."""
        if failed and clock.should_finish():
            self.failure = OUT_OF_TIME

    def largest_bound(self, floor: float, low: float, high: float = 1.0) -> Certificate | None:
        """The certificate with the largest fraction above `low` that keeps the floor."""
        asked = floor + _ABOVE_THE_FLOOR * (floor + _ABOVE_THE_FLOOR < self.plant.domain.log_volume)
        for _ in range(_RETRIES):
            fraction = self._largest_fraction(asked, low * (1 + self.resolution), high)
            if not fraction:
                return None
            with clock.overtime() if self.estimates_quickly and not low else contextlib.nullcontext():
                found = self.prove(fraction)
            shortfall = floor - log_volume(found)
            if shortfall <= 0:
                return found
            self.runner_up = max(self.runner_up, found, key=log_volume)
            if shortfall < _CLIFF:
                asked = self.estimate(fraction) + shortfall + _ABOVE_THE_FLOOR
            high = fraction * (1 - self.resolution if shortfall < _CLIFF else BACK_OFF)
        return None

    def _largest_fraction(self, floor: float, low: float, high: float) -> float:
        """Of those whose estimate keeps the floor, or 0."""
        if self.estimate(high, floor) >= floor:
            return high
        if low >= high or self.estimate(low, floor) < floor:
            return 0.0
        with clock.limit(_BISECTION_TIME * clock.left()):
            return bisect(lambda fraction: self.estimate(fraction, floor) >= floor, low, high, self.resolution)

    def _searching(self) -> contextlib.AbstractContextManager[None]:
        return clock.soft_limit(_SEARCH_TIME * clock.left())

    def _accepted(self, verdict: Verdict) -> Certificate | None:
        self.failure = "" if verdict else verdict.reason
        return verdict.certificate
