"""The driver of synthesis: each family gives an estimate, and only one that promises more is proved."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from .. import clock
from .._support import Array
from ..certificate import Certificate
from ..errors import SynthesisError
from ..families.strategy import NEARLY_ALL, NEARLY_FULL, OUT_OF_TIME, Strategy, breakdowns, log_volume
from . import diagnosis
from .ceiling import log_ceiling
from .progress import Meter
from .registry import STRATEGIES
from .request import Request

_WORTH_A_PROOF = 0.015  # gain in log volume
_HALF = math.log(2)
_SLIVER = math.log(10)
_TIME_FOR_THE_FULL_RANGE = 0.4  # parts of the time left
_TIME_FOR_THE_FLOOR = 0.4
_PATIENCE_FOR_THE_FLOOR = 8.0  # seconds, for a family whose estimate is slow
_WITHIN_REACH = 0.4  # an estimate this far under the floor may still be proved above it
_FROM_PARTS = math.log(1e4)  # the most that many parts, better placed, are expected to gain over one
_SLIGHT_ATTACK = 0.01  # fraction of the full bound
_LONGEST_DIAGNOSIS = 30.0  # seconds
_ROUNDING = 1e-9  # of a volume fraction


class Portfolio:
    """For one bound and its multiples, or with None for the largest. It keeps its searches, so a second costs less."""

    def __init__(self, request: Request, bound: Array | None, meter: Meter) -> None:
        self.request = request
        self.plant = plant = request.plant
        self.meter = meter
        self.bound = bound if len(plant.vulnerable) else plant.bound(None)
        self.floor = request.floor
        self.full_bound = plant.bound(None)
        self.fraction = 0.0 if bound is None else float((bound / self.full_bound).max(initial=0))
        if bound is not None and self.fraction:  # the largest multiple that the actuators allow
            self.full_bound = np.minimum(bound / self.fraction, self.full_bound)
        self.asked: list[Strategy] = []
        for kind in [request.chosen] if request.chosen else [kind for kind in STRATEGIES.values() if kind.by_default]:
            self.asked.append(kind(plant, self.full_bound, request.continuous, request.options, bool(request.chosen)))
            self.asked[-1].exact_bounds = {} if bound is None else {self.fraction: bound}
        self.strategies = [strategy for strategy in self.asked if not strategy.unsuited()]
        self._quick = [strategy for strategy in self.strategies if strategy.estimates_quickly]

    def solve(self) -> Certificate:
        """A certificate that meets the request, or a `SynthesisError` that says why there is none."""
        set_is_given = any(strategy.set_is_given for strategy in self.asked)
        if not (set_is_given or self.request.continuous):
            diagnosis.refuse_if_impossible(self.plant, self.bound)
        found = self.largest_bound() if self.bound is None else self.largest_set(self.fraction)
        if found is None or (self.bound is None and not found.attack_bound.any() and not set_is_given):
            raise self._explain()
        asked = self.request.min_volume or 0.0
        if found.volume_fraction < asked * (1 - _ROUNDING):
            raise diagnosis.too_small(found, asked, unattacked=False)
        return found

    def failures(self) -> dict[str, str]:
        """Why each family found nothing."""
        return {
            each.name: each.failure if each in self.strategies else f"not tried, since {each.unsuited()}"
            for each in self.asked
        }

    def _explain(self) -> SynthesisError:
        failures = self.failures()
        with clock.overtime(), clock.limit(_LONGEST_DIAGNOSIS):
            bound = _SLIGHT_ATTACK * self.full_bound if self.bound is None else self.bound
            cause = diagnosis.range_in_the_way(self.plant, bound)
            may_be_the_floor = self.bound is None and not any(strategy.cut_short for strategy in self.strategies)
            if (
                may_be_the_floor
                and not cause
                and self.floor is not None
                and self.floor > -math.inf
                and (calm := self.largest_set(0.0))
            ):
                return diagnosis.too_small(calm, math.exp(self.floor - self.plant.domain.log_volume), unattacked=True)
            bound = 0 * bound if self.bound is None else bound
            return diagnosis.not_found(self.plant, bound, failures, bool(self.request.chosen), cause)

    @contextlib.contextmanager
    def _turn(self, strategy: Strategy, work: str, patience: float = math.inf) -> Iterator[None]:
        self.meter.set_postfix_str(f"{work} ({strategy.name})")
        try:
            with clock.limit(patience), clock.reporting(self.meter.update):
                yield
        except clock.OutOfTime:
            strategy.failure = OUT_OF_TIME
            strategy.cut_short |= clock.left() < 0
        except breakdowns() as error:
            strategy.failure = f"the search broke down ({str(error).splitlines()[0]})"

    def _ranked(self, fraction: float, least: float) -> list[Strategy]:
        """The families whose estimates are quick, the most promising first; then the others."""
        promise: dict[Strategy, float] = {}
        for strategy in self._quick:
            record = max([least, *promise.values()])
            margin = strategy.least_gain + _log_ratio(strategy)
            if record + _WORTH_A_PROOF + _log_ratio(strategy) < self.plant.domain.log_volume:
                with self._turn(strategy, "searching"):
                    promise[strategy] = strategy.estimate(fraction, record + margin - strategy.underestimate) - margin
        ranked = sorted(promise, key=lambda strategy: (not strategy.proves_quickly, -promise[strategy]))
        return ranked + [strategy for strategy in self.strategies if strategy not in ranked]

    def _ceiling(self, strategy: Strategy, fraction: float) -> float:
        """A log volume that it cannot exceed. A close one is worked out only for a family that must win by a ratio."""
        if _log_ratio(strategy):
            return log_ceiling(self.plant, strategy.bound(fraction))
        return self.plant.domain.log_volume

    def _lacks_parts(self, strategy: Strategy, fraction: float, to_beat: float) -> bool:
        """Whether the sets that it is built from are too small to beat this log volume together."""
        for source in self.strategies:
            if source.name == strategy.built_from:
                with self._turn(source, "searching"):
                    return -math.inf < source.estimate(fraction) < to_beat - _FROM_PARTS
        return False

    def largest_set(self, fraction: float, least: float = -math.inf) -> Certificate | None:
        """The largest set for this fraction of the full bound, if its log volume is above `least`."""
        best = None
        record = least
        for strategy in self._ranked(fraction, least):
            needed = record + _log_ratio(strategy) + (strategy.least_gain if best else 0.0)
            to_beat = max(needed, record + _WORTH_A_PROOF) if best else needed
            if to_beat > self._ceiling(strategy, fraction) or self._lacks_parts(strategy, fraction, to_beat):
                continue
            with self._turn(strategy, "searching", strategy.patience if best else math.inf):
                # A family that must win by a ratio comes late, and is the last hope if the others left a sliver.
                is_last_hope = _log_ratio(strategy) and record < self.plant.domain.log_volume - _SLIVER
                with clock.overtime() if is_last_hope else contextlib.nullcontext():
                    estimate = strategy.estimate(fraction, to_beat - strategy.underestimate)
                if estimate + strategy.underestimate > to_beat or strategy.may_surprise(to_beat):
                    self.meter.set_postfix_str(f"proving ({strategy.name})")
                    decisive = (strategy.estimates_quickly or is_last_hope) and estimate > record + _HALF
                    with clock.overtime() if decisive else contextlib.nullcontext():
                        found = strategy.prove(fraction)
                    if log_volume(found) > needed:
                        best = found
                        record = log_volume(found) - _log_ratio(strategy)
        return best

    def largest_bound(self) -> Certificate | None:
        """The largest bound whose set keeps the floor; by default, half of what is kept with no attack."""
        # A set for the full range that keeps half of everything settles it, whatever is kept with no attack.
        enough = self.plant.domain.log_volume - _HALF if self.floor is None else self.floor
        full = self._for_the_full_range(enough) if self._quick else None
        if log_volume(full) >= enough:
            return full
        for strategy in self.strategies:
            strategy.cut_short = False
        if self.floor is not None:
            return self._raise_the_bound(self.floor)
        with clock.limit(clock.left() * (_TIME_FOR_THE_FLOOR if self._quick else 1.0)):
            self.floor = floor = self._unattacked() - _HALF
        if floor == -math.inf or log_volume(full) >= floor:
            return full
        # The default floor is a preference, so a set that missed it is better than no answer.
        found = self._raise_the_bound(floor) or self._last_resort(floor)
        return found or max([full, *(strategy.runner_up for strategy in self.strategies)], key=log_volume)

    def _for_the_full_range(self, enough: float) -> Certificate | None:
        """It gets all the time only if a quick estimate promises enough."""
        least = enough - _WITHIN_REACH
        promised = False
        for strategy in self._quick:
            with self._turn(strategy, "searching"):
                promised = promised or strategy.estimate(1.0, least - strategy.underestimate) >= enough
        with clock.limit(clock.left() * (1.0 if promised else _TIME_FOR_THE_FULL_RANGE)):
            return self.largest_set(1.0, least)

    def _unattacked(self) -> float:
        """An estimate of the log volume that the preferred family keeps with no attack."""
        whole = self.plant.domain.log_volume
        record = -math.inf
        for strategy in self.strategies:
            needed = record + _log_ratio(strategy)
            is_doubtful = strategy.overestimates() and record > -math.inf
            if needed > self._ceiling(strategy, 0.0) or is_doubtful or self._lacks_parts(strategy, 0.0, needed):
                continue
            # A slow family that may keep several times as much is worth the wait.
            is_hurried = not (strategy.estimates_quickly or strategy.alone) and needed > whole - _HALF
            with self._turn(strategy, "with no attack", _PATIENCE_FOR_THE_FLOOR if is_hurried else math.inf):
                record = estimate if (estimate := strategy.estimate(0.0, needed)) > needed else record
            if self._quick and record > whole - NEARLY_ALL:
                return whole
        return record

    def _raise_the_bound(self, floor: float) -> Certificate | None:
        best = None
        record = 0.0
        for strategy in sorted(self.strategies, key=_log_ratio):
            if record >= 1:
                break
            if self._lacks_parts(strategy, 0.0, floor):
                continue
            with self._turn(strategy, "raising the bound", strategy.patience if best else math.inf):
                if record and not self._may_overtake(strategy, floor, record):
                    continue
                found = strategy.largest_bound(floor, record)
                fraction = float(found.attack_bound.max() / self.full_bound.max()) if found else 0.0
                if best is None or (fraction > record and self._is_preferred(strategy, fraction, log_volume(found))):
                    best, record = found, fraction
                elif fraction > record:  # it lacks its ratio at its own bound, but may have it at the other's
                    best = self._with_its_ratio(strategy, record, best)
        if record > NEARLY_FULL:
            return self.largest_set(1.0, log_volume(best) + _WORTH_A_PROOF if record >= 1 else floor) or best
        return best

    def _may_overtake(self, strategy: Strategy, floor: float, fraction: float) -> bool:
        """Whether some larger fraction leaves room for a set that keeps the floor, and its ratio over a rival's."""
        rival = next((other for other in self._quick if other.dependable), None)
        if not (rival and _log_ratio(strategy)):
            return True
        while fraction < 1:
            fraction = min(fraction * (1 + strategy.resolution), 1.0)
            ceiling = self._ceiling(strategy, fraction)
            if ceiling < floor:
                return False
            if rival.estimate(fraction) + _log_ratio(strategy) < ceiling:
                return True
        return False

    def _with_its_ratio(self, strategy: Strategy, fraction: float, other: Certificate) -> Certificate:
        """Its set for this fraction if that has the required ratio over the other, and else the other."""
        needed = log_volume(other) + _log_ratio(strategy)
        found = strategy.prove(fraction) if strategy.estimate(fraction, needed) > needed else None
        return found if found and log_volume(found) > needed else other

    def _is_preferred(self, strategy: Strategy, fraction: float, volume: float) -> bool:
        """Whether this log volume has the strategy's required ratio over what others promise at the same bound."""
        rivals = [other for other in self._quick if other.required_ratio < strategy.required_ratio]
        most = volume - _log_ratio(strategy)
        return all(rival.estimate(fraction, most) <= most for rival in rivals)

    def _last_resort(self, missed: float) -> Certificate | None:
        """The family that set the default floor could not keep it under any attack: halve another's own volume."""
        for strategy in self.strategies:
            with clock.overtime(), self._turn(strategy, "raising the bound"):
                floor = strategy.estimate(0.0) - _HALF if strategy.dependable else -math.inf
                if -math.inf < floor < missed and (found := strategy.largest_bound(floor, 0.0)):
                    return found
        return None


def _log_ratio(strategy: Strategy) -> float:
    return 0.0 if strategy.alone else math.log(strategy.required_ratio)
