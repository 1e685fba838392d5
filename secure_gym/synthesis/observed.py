"""Synthesis for a plant with outputs: an observer for each bound, and a set for the plant as that presents it."""

import contextlib
import copy
import math
from collections.abc import Iterable, Iterator

import numpy as np

from .. import clock
from .._support import Array
from ..certificate import Certificate
from ..checker import Verdict
from ..errors import InputError, SynthesisError
from ..families.observers import design_observer, narrower_box, widest_box, with_observer
from ..families.strategy import OUT_OF_TIME, Strategy, breakdowns, log_volume
from ..proofs.claim import Unproved
from ..proofs.observer import Observer
from ..solvers.bisection import bisect
from . import diagnosis
from .portfolio import Portfolio
from .progress import Meter
from .registry import STRATEGIES
from .request import Request
from .unobservable import GOOD_SENSOR, hidden_states, with_sensors

_TIME_FOR_THE_DESIGN = 0.25  # parts of the time left
_TIME_FOR_THE_FIRST_SEARCH = 0.5
_TIME_FOR_A_POOR_ESTIMATE = 0.4  # the rest is for narrower boxes
_POOR_ESTIMATE = 0.15  # of some state's scale
_RESOLUTION = 0.06  # relative, of the largest bound
_LEAST_FRACTION = 1e-3  # of the bound that is withstood with the best estimate
_LONGEST_DIAGNOSIS = 30.0  # seconds
_SENSORS_TRIED = 3
_NARROWINGS = 3
_SMALL_SET = math.log(0.01)  # of the domain. Below it, a narrower box for the observer may give more
_ROUNDING = 1e-9  # of a log volume


def portfolio_for(request: Request, bound: Array | None, meter: Meter) -> "Portfolio | ObservedPortfolio":
    return (ObservedPortfolio if request.plant.outputs else Portfolio)(request, bound, meter)


class ObservedPortfolio:
    """As `Portfolio`. The estimate's error grows with the attack, so no search is kept from one bound to the next."""

    def __init__(self, request: Request, bound: Array | None, meter: Meter) -> None:
        self.request = request
        self.plant = request.plant
        self.meter = meter
        self.bound = bound if len(self.plant.vulnerable) else self.plant.bound(None)
        self.strategies: list[Strategy] = []  # those of the last search
        self._observer: Observer | None = None  # and its observer
        self._failures: dict[str, str] = {}
        self._box = widest_box(self.plant)  # over which observers are designed

    def solve(self) -> Certificate:
        """A certificate that meets the request, or a `SynthesisError` that says why there is none."""
        if not (self.request.chosen and self.request.chosen.set_is_given):
            diagnosis.refuse_if_impossible(self.plant.replace(outputs={}), self.bound)
        found = self._largest_bound() if self.bound is None else self._narrowing(self.bound)
        if found is None:
            with clock.overtime(), clock.limit(_LONGEST_DIAGNOSIS):
                raise self._explain()
        asked = self.request.min_volume
        if asked and math.log(asked) > log_volume(found) - self.plant.domain.log_volume + _ROUNDING:
            raise diagnosis.too_small(found, asked, unattacked=False)
        return found

    def largest_set(self, fraction: float) -> Certificate | None:
        """For this fraction of the actuators' full range."""
        return self._narrowing(fraction * self.plant.bound(None))

    def _search(self, request: Request, designed_for: Array, bound: Array | None) -> Portfolio | None:
        """For the plant as a new observer presents it; or None if there is no observer."""
        self.meter.set_postfix_str("designing an observer")
        self._observer = None
        failures: tuple[type[Exception], ...] = (*breakdowns(), clock.OutOfTime)
        try:
            with clock.soft_limit(_TIME_FOR_THE_DESIGN * clock.left()):
                self._observer = design_observer(self.plant, designed_for, self._box)
        except failures as failure:
            self._failures = {"observer": str(failure) or OUT_OF_TIME}
            return None
        request = copy.copy(request)
        request.plant = self._observer.presented(self.plant)
        search = Portfolio(request, bound, self.meter)
        self.strategies = search.strategies
        return search

    def _boxes(self, bound: Array) -> Iterator[None]:
        """Make `_box` ever narrower. The estimate is then better, if the plant is not linear, and the set smaller."""
        self._box = widest_box(self.plant)
        yield
        for _ in range(_NARROWINGS):
            box = None
            with contextlib.suppress(clock.OutOfTime):
                clock.check()
                box = narrower_box(self.plant, bound, self._box, self._observer)
            if box is None:
                return
            self._box = box
            yield

    def _narrowing(self, bound: Array) -> Certificate | None:
        best = None
        for _ in self._boxes(bound):
            found = self._at(bound, self.request)
            if best and log_volume(found) <= log_volume(best):
                break
            if log_volume(best := found) > self.plant.domain.log_volume + _SMALL_SET:
                break
        return best

    def _at(self, bound: Array, request: Request) -> Certificate | None:
        if (search := self._search(request, bound, bound)) is None:
            return None
        assert self._observer is not None
        is_poor = (self._observer.error / self.plant.scale).max() > _POOR_ESTIMATE
        may_narrow = is_poor and any(rate.degree > 1 for rate in self.plant.uncertain.field)
        with clock.limit(clock.left() * (_TIME_FOR_A_POOR_ESTIMATE if may_narrow else 1.0)):
            found = search.largest_set(search.fraction)
        self._failures = search.failures()
        if found is None:
            return None
        with clock.overtime():
            verdict = with_observer(Verdict("proved", "", certificate=found), self.plant, self._observer)
        self._failures = self._failures if verdict else {"observer": verdict.reason}
        return verdict.certificate

    def _largest_bound(self) -> Certificate | None:
        """The estimate is best with no attack. What is withstood with that one settles the family, and is too much."""
        no_attack = 0 * self.plant.bound(None)
        for _ in self._boxes(no_attack):
            with clock.limit(_TIME_FOR_THE_FIRST_SEARCH * clock.left()):
                if (search := self._search(self.request, no_attack, None)) is not None:
                    hopeful = search.largest_bound()
                    self._failures = search.failures()
                    if hopeful is not None:
                        break
        else:
            return None
        floor = log_volume(hopeful) - math.log(2) if search.floor is None else search.floor
        floor = min(floor, log_volume(hopeful)) - _ROUNDING
        request = copy.copy(self.request)
        request.chosen = request.chosen or STRATEGIES[hopeful.family]
        proved: dict[float, Certificate] = {}

        def keeps_the_floor(fraction: float) -> bool:
            if fraction > _LEAST_FRACTION and (found := self._at(fraction * hopeful.attack_bound, request)):
                proved[fraction] = found
            return log_volume(proved.get(fraction)) >= floor

        fraction = 1.0 if keeps_the_floor(1.0) else bisect(keeps_the_floor, 0.0, 1.0, _RESOLUTION)
        return proved.get(fraction) or max(proved.values(), key=log_volume, default=None)

    def _explain(self) -> SynthesisError:
        plant = self.plant
        bound = 0 * plant.bound(None) if self.bound is None else self.bound
        findings = []
        with contextlib.suppress(clock.OutOfTime):
            for finding in self._findings(bound):
                findings.append(finding)
        if OUT_OF_TIME in self._failures.values():
            findings.append("the time ran out, so a longer `time_limit` may help")
        causes = "; ".join(findings) or "no cause was established"
        lines = [f"a certificate for {plant.name} was not found: {causes}."]
        lines += [f"  {name}: {failure or 'it promised no set'}" for name, failure in self._failures.items()]
        return SynthesisError("\n".join(lines))

    def _findings(self, bound: Array) -> Iterator[str]:
        """Each was checked."""
        plant = self.plant
        outputs = ", ".join(plant.outputs)
        hidden, sensors = hidden_states(plant)
        if hidden:
            yield (
                f"near the operating point, {self._names(hidden)} cannot be told from the outputs ({outputs}), and an "
                f"error there does not die out; a sensor on {self._names(sensors)} would make it observable"
            )
            trials = [sensors]
        else:
            unsure = plant.start_error if self._observer is None else self._observer.error
            measured = np.abs(plant.measure(np.eye(plant.n)) - plant.measure(np.zeros(plant.n))).any(axis=1)
            order = np.argsort(measured if self._observer is None else -unsure / plant.scale, kind="stable").tolist()
            if self._observer is not None:
                worst = order[0]
                yield (
                    f"from the outputs ({outputs}), {plant.states[worst]} is known only to within {unsure[worst]:.3g}, "
                    f"which is {unsure[worst] / plant.scale[worst]:.1%} of its scale"
                )
            trials = [[i] for i in order[:_SENSORS_TRIED]] + [order[:2], order[:_SENSORS_TRIED]]
        if not diagnosis.is_provable(whole := plant.replace(outputs={}), bound):
            error = diagnosis.not_found(whole, bound, {}, False, diagnosis.range_in_the_way(whole, bound))
            yield f"a quick search failed with every state measured too, and there{_cause(error)}"
            return
        for more in trials:
            with contextlib.suppress(InputError, Unproved, *breakdowns()):
                better = with_sensors(plant, more)
                if diagnosis.is_provable(design_observer(better, bound).presented(better), bound):
                    yield f"a set was proved with a sensor on {self._names(more)}, good to {GOOD_SENSOR:.1%} of scale"
                    return
        yield "a set was proved with every state measured"

    def _names(self, states: Iterable[int]) -> str:
        return " and ".join(self.plant.states[i] for i in states)


def _cause(error: SynthesisError) -> str:
    return str(error).splitlines()[0].partition(" was not found:")[2].removesuffix(".")
