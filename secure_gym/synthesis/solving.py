"""One request, from its search to a certificate or an explanation."""

import contextlib
import math

from .. import clock
from .._support import Array
from ..certificate import Certificate
from ..errors import SynthesisError
from ..families.barriers.search.designer import Designer
from ..families.barriers.search.shapes import read_barrier
from ..families.barriers.search.verification import MAX_BOX_STATES
from ..families.polytopes.search.ladder import direction
from .diagnosis import not_found, refuse_if_impossible
from .portfolio import Portfolio
from .progress import Meter
from .request import Request, log
from .strategies import STRATEGIES

_LONGEST_DIAGNOSIS = 30.0  # seconds
_ROUNDING = 1e-9  # in log volume


class Solver:
    """It keeps its searches, so that a second bound costs less. `cut_short` names what the time limit interrupted."""

    def __init__(self, request: Request, meter: Meter) -> None:
        self.request = request
        self.plant = request.plant
        self.meter = meter
        self.cut_short: list[str] = []
        self._tried: dict[str, str] = {}
        self._floor = request.floor
        self._portfolio: Portfolio | None = None
        self._designer = Designer(self.plant, request.continuous, request.prover, self._tick)

    def _tick(self) -> None:
        self.meter.update()
        clock.check()

    def solve(self, bound: Array | None) -> Certificate:
        """For this bound, or for the largest."""
        plant = self.plant
        if not len(plant.vulnerable):
            bound = plant.bound(None)
        if self.request.barrier is not None:
            return self._large_enough(self._for_the_barrier(bound))
        if not self.request.continuous:
            refuse_if_impossible(plant, bound)
        found = self.search(bound)
        if found is None or (bound is None and not found.attack_bound.any()):
            raise self._explain(bound)
        return self._large_enough(found)

    def search(self, bound: Array | None) -> Certificate | None:
        return self._by_degree(bound) if self.request.by_degree else self._best(bound)

    def _large_enough(self, found: Certificate) -> Certificate:
        asked = self.request.min_volume
        if asked is not None and found.volume_fraction < asked * (1 - _ROUNDING):
            raise SynthesisError(
                f"a certificate for {self.plant.name} with min_volume = {asked:g} was not found: the set that was "
                f"proved keeps {_below(found.volume_fraction, asked)} of the safe set. Lower min_volume."
            )
        return found

    def _for_the_barrier(self, bound: Array | None) -> Certificate:
        try:
            return self._designer.for_set(read_barrier(self.plant, self.request.barrier), bound)
        except clock.OutOfTime:
            raise SynthesisError("a proof for this barrier was not found: the time ran out") from None

    def portfolio(self, top: Array) -> Portfolio:
        if self._portfolio is None or not math.isclose(
            abs(self._portfolio.top - top).sum(), 0, abs_tol=_ROUNDING * top.sum()
        ):
            kinds = [kind for kind in STRATEGIES if self.request.family in (None, kind.name)]
            self._portfolio = Portfolio(self.plant, top, kinds, self.request.continuous, self.meter)
        return self._portfolio

    def _best(self, bound: Array | None) -> Certificate | None:
        top, share = direction(self.plant, self.plant.bound(bound))
        portfolio = self.portfolio(top)
        if bound is None:
            found = portfolio.largest_bound(self.request.floor)
            self._floor = portfolio.floor
        else:
            found = portfolio.largest_set(portfolio.register(share, bound))
        self.cut_short = portfolio.cut_short
        self._tried = {strategy.name: strategy.setback for strategy in portfolio.strategies}
        self._tried |= {name: f"not tried, since {reason}" for name, reason in portfolio.unsuited.items()}
        return found

    def _by_degree(self, bound: Array | None) -> Certificate | None:
        request = self.request
        designer = self._designer
        degree = request.degree or 2
        name = "ellipsoid" if degree == 2 else request.family or "cuts"
        kept: list[Certificate | None] = [None]
        try:
            if bound is None and self._floor is None:
                calm = designer.ellipsoid(self.plant.bound(0), None)
                self._floor = calm.region.log_volume - math.log(2) if calm else None
            floor = self._floor if bound is None else None
            if bound is not None or floor is not None:
                kept.append(designer.ellipsoid(self.plant.bound(bound), floor))
                if degree > 2 and self.plant.n > MAX_BOX_STATES and request.prover == "auto":
                    log.warning(
                        "degree %d needs branch and bound, which is slow above %d states: keeping the ellipsoid "
                        '(prover="boxes" tries anyway)',
                        *(degree, MAX_BOX_STATES),
                    )
                elif degree > 2:
                    kept.append(designer.enrich(kept[-1], self.plant.bound(bound), floor, degree, name, kept.append))
            self._tried = {name: designer.setback or "the search found none"}
        except clock.OutOfTime:
            self.cut_short = [name]
            self._tried = {name: "the time ran out"}
        return kept[-1]

    def _explain(self, bound: Array | None) -> SynthesisError:
        plant = self.plant
        tried = self._tried
        calm = None
        with clock.limit(_LONGEST_DIAGNOSIS):
            if bound is None and not self.cut_short:
                with contextlib.suppress(clock.OutOfTime):
                    calm = self.search(plant.bound(0))
            if calm is None or self._floor is None:
                restricted = self.request.by_degree or self.request.family is not None
                return not_found(plant, plant.bound(0 if bound is None else bound), tried, restricted)
        asked = math.exp(self._floor - plant.domain.log_volume)
        opening = f"a certificate for {plant.name} that keeps {asked:.4g} of the safe set was not found"
        if calm.volume_fraction < asked:
            kept = _below(calm.volume_fraction, asked)
            return SynthesisError(
                f"{opening}: even with no attack, the largest set proved keeps {kept}. Lower min_volume."
            )
        return SynthesisError(
            f"{opening} for any attack, although one keeps {calm.volume_fraction:.4g} with none. "
            "Lower min_volume, or give an attack bound."
        )


def _below(share: float, asked: float) -> str:
    """The share, with enough digits to show that it is less than was asked."""
    return next(
        text for digits in range(3, 18) if float(text := f"{share:.{digits}g}") < float(f"{asked:.4g}") or digits == 17
    )
