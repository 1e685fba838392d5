"""The best certificate over several families: each gives an estimate, and only one that promises more is proved."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence

from .. import clock
from .._support import Array
from ..certificate import Certificate
from ..model.plant import Plant
from .progress import Meter
from .strategies import BREAKDOWNS, Cells, Polytopes, Strategy, WholeSafeSet

_WORTH_A_PROOF = 0.015  # gain in log volume
_HALF = math.log(2)
_NEARLY_ALL = 0.07  # with this little of the log volume missing, the best family is taken to keep it all
_TIME_FOR_THE_FULL_RANGE = 0.4  # shares of the time left
_TIME_FOR_THE_FLOOR = 0.4
_PATIENCE_FOR_THE_FLOOR = 8.0  # seconds, for a family whose estimate is slow
_WITHIN_REACH = 0.4  # an estimate this far under the floor may still be proved above it


class Portfolio:
    """For attacks within a share of `top`. `cut_short` names the families that the time limit interrupted."""

    def __init__(
        self, plant: Plant, top: Array, kinds: Sequence[type[Strategy]], continuous: bool, meter: Meter
    ) -> None:
        self.plant = plant
        self.top = top
        self.meter = meter
        everything = [kind(plant, top, self._tick, continuous) for kind in kinds]
        self.unsuited = {strategy.name: reason for strategy in everything if (reason := strategy.unsuited())}
        self.strategies = [strategy for strategy in everything if strategy.name not in self.unsuited]
        self.cut_short: list[str] = []
        self.floor: float | None = None

    def _tick(self) -> None:
        self.meter.update()
        clock.check()

    @contextlib.contextmanager
    def _turn(self, strategy: Strategy, work: str, patience: float = math.inf) -> Iterator[None]:
        self.meter.set_postfix_str(f"{work} ({strategy.name})")
        try:
            with clock.limit(patience):
                yield
        except clock.OutOfTime:
            strategy.setback = "the time ran out"
            if clock.left() < 0 and strategy.name not in self.cut_short:
                self.cut_short.append(strategy.name)
        except BREAKDOWNS as error:
            strategy.setback = f"the search broke down ({str(error).splitlines()[0]})"

    def register(self, share: float, bound: Array) -> float:
        """Have this share stand for this very bound, which its product with `top` may miss by a rounding."""
        for strategy in self.strategies:
            strategy.exact_bounds[share] = bound
        return share

    def share_of(self, certificate: Certificate) -> float:
        return float(certificate.attack_bound.max() / self.top.max()) if self.top.any() else 0.0

    def _ranked(self, share: float, least: float) -> list[Strategy]:
        """The families whose estimates are quick, the most promising first; then the others."""
        promise: dict[Strategy, float] = {}
        for strategy in self.strategies:
            record = max([least, *promise.values()])
            if strategy.quick and record + _WORTH_A_PROOF < self.plant.domain.log_volume:
                with self._turn(strategy, "searching"):
                    estimate = strategy.estimate(share, record + strategy.handicap - strategy.optimism)
                    promise[strategy] = estimate - strategy.handicap
        ranked = sorted(promise, key=lambda strategy: (not strategy.proves_quickly, -promise[strategy]))
        return ranked + [strategy for strategy in self.strategies if strategy not in ranked]

    def largest_set(self, share: float, least: float = -math.inf) -> Certificate | None:
        """The largest set for this share. Families that promise less than `least` are not proved."""
        best = None
        record = least
        for strategy in self._ranked(share, least):
            to_beat = record + (max(strategy.handicap, _WORTH_A_PROOF) if best else 0.0)
            if to_beat > self.plant.domain.log_volume:
                continue
            with self._turn(strategy, "searching", strategy.patience if best else math.inf):
                estimate = strategy.estimate(share, to_beat - strategy.optimism)
                if estimate + strategy.optimism > to_beat or strategy.may_surprise(to_beat):
                    self.meter.set_postfix_str(f"proving ({strategy.name})")
                    decisive = strategy.quick and estimate > record + _HALF
                    with clock.overtime() if decisive else contextlib.nullcontext():
                        found = strategy.prove(share)
                    if found and found.region.log_volume - (strategy.handicap if best else 0.0) > record:
                        best = found
                        record = found.region.log_volume
        return best

    def unattacked(self) -> float:
        """An estimate of the largest log volume that any family keeps with no attack."""
        whole = self.plant.domain.log_volume
        record = -math.inf
        for strategy in self.strategies:
            if strategy.overstates() and record > -math.inf:
                continue
            with self._turn(strategy, "with no attack", math.inf if strategy.quick else _PATIENCE_FOR_THE_FLOOR):
                record = max(record, strategy.estimate(0.0, record))
            if record > whole - _NEARLY_ALL:
                return whole
        return record

    def largest_bound(self, floor: float | None) -> Certificate | None:
        """The largest share whose set keeps this log volume; by default, half of what is kept with no attack."""
        # A set for the full range that keeps half of everything settles it, whatever is kept with no attack.
        self.floor = enough = self.plant.domain.log_volume - _HALF if floor is None else floor
        least = enough - _WITHIN_REACH
        with clock.limit(clock.left() * (1.0 if self._promises(least, enough) else _TIME_FOR_THE_FULL_RANGE)):
            full = self.largest_set(1.0, least)
        if full and full.region.log_volume >= enough:
            return full
        self.cut_short = []
        if floor is not None:
            return self._widest(floor)
        with clock.limit(clock.left() * _TIME_FOR_THE_FLOOR):
            self.floor = self.unattacked() - _HALF
        if full and full.region.log_volume >= self.floor:
            return full
        if self.floor == -math.inf:
            return None
        return self._widest(self.floor) or self._second_best(self.floor) or self._runner_up(full)

    def _promises(self, least: float, volume: float) -> bool:
        """Whether one of the families whose estimate is quick expects this much at the full range."""
        for strategy in self.strategies:
            with self._turn(strategy, "searching"):
                if strategy.quick and strategy.estimate(1.0, least - strategy.optimism) >= volume:
                    return True
        return False

    def _widest(self, floor: float) -> Certificate | None:
        best = None
        for strategy in self.strategies:
            if isinstance(strategy, WholeSafeSet) and floor < self.plant.domain.log_volume - _NEARLY_ALL:
                continue  # others keep the floor under a larger attack
            if best and self.share_of(best) >= 1:
                break
            with self._turn(strategy, "raising the bound", strategy.patience if best else math.inf):
                found = strategy.widest(floor, self.share_of(best) if best else 0.0)
                if found and (best is None or self.share_of(found) > self.share_of(best)):
                    best = found
        if best and self.share_of(best) >= 1:
            return self.largest_set(1.0, best.region.log_volume + _WORTH_A_PROOF) or best
        return best

    def _runner_up(self, full: Certificate | None) -> Certificate | None:
        """The default floor is a preference, so a set that missed it is better than no answer."""
        missed = [found for found in (full, *(strategy.runner_up for strategy in self.strategies)) if found]
        return max(missed, key=lambda found: found.region.log_volume, default=None)

    def _second_best(self, missed: float) -> Certificate | None:
        """The family that set the default floor could not keep it under any attack: halve another's own volume."""
        for strategy in self.strategies:
            if isinstance(strategy, Polytopes | Cells):
                with clock.overtime(), self._turn(strategy, "raising the bound"):
                    floor = strategy.estimate(0.0) - _HALF
                    if -math.inf < floor < missed and (found := strategy.widest(floor, 0.0)):
                        return found
        return None
