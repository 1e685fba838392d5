"""Laws for one plant, from the one that withstands most down to the one that keeps most with no attack.

They are tuned for a schedule of bounds that does not depend on the one asked for, and each starts from the one above.
So a smaller bound gets a set that is no smaller, and a second request costs little.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .... import clock
from ...._support import Array
from ....certificate import Certificate
from ....checker import check
from ....model.plant import Plant
from ....proofs.claim import Unproved
from ....proofs.submission import Submission
from ...strategy import BACK_OFF, Strategy
from ..check.sampled import frozen_states
from .assembly import Assembly
from .design import Design, Setting
from .limits import Cuts, convex_limits, short_of_a_turn
from .tuning import Rated, enlarge, lighten, rate, regulators


class _Effort(NamedTuple):
    schedule: tuple[float, ...]  # fractions of the largest bound that some law withstands, for which laws are tuned
    bound_descents: int
    volume_descents: int


_THOROUGH = _Effort((0.9, 0.7, 0.45, 0.2), 4, 2)
_FOR_MANY_STATES = _Effort((0.8, 0.3), 1, 1)
_FEW_STATES = 30
_NEAR_NO_ATTACK = 0.06  # a further fraction for a nonlinear plant, whose best envelope changes quickly there
_SHRINKING = 0.5 ** np.arange(0, 9)  # fractions of the room over which a nonlinear plant is first tried as linear
_TARGET_LOAD = 0.97
_LIGHT_LOAD = 0.5
_REGULATORS_KEPT = 4
_FRACTION_ROUNDS = 6
_LEAST_FRACTION = 1e-9
_STEPS = 40  # of one descent, for up to _FEW_STATES states; larger plants get fewer
_LEAST_STEPS = 10
_WORTH_ANOTHER = 0.02  # gain in log volume, or in the log of the bound


class Polytopes(Strategy):
    name = "polytope"
    proves_quickly = dependable = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.anchor: Array | None = None  # the state and inputs of an equilibrium, if not the operating point
        self.cuts: Cuts | None = None  # half-spaces that the set must keep to, besides the plant's limits
        self._steps = max(int(_STEPS * min(_FEW_STATES / self.plant.n, 1.0)), _LEAST_STEPS)
        self._effort = _THOROUGH if self.plant.n <= _FEW_STATES else _FOR_MANY_STATES
        self._scheduled: list[Design] = []
        self._rated: dict[float, list[Rated]] = {}
        self._regulators: list[Design] = []

    def _estimate(self, fraction: float, to_beat: float) -> float:
        return max((rated.log_volume for rated in self.rated(fraction)), default=-math.inf)

    def _prove(self, fraction: float) -> Certificate | None:
        verdicts = (check(*submission) for submission in self.submissions(fraction, self.bound(fraction)))
        return next(filter(None, map(self._accepted, verdicts)), None)

    def largest_bound(self, floor: float, low: float, high: float = 1.0) -> Certificate | None:
        """A large plant's proof is coarser than its estimate, so it needs slack, and the largest attack leaves none."""
        with self._searching():
            is_tight = self.plant.n > _FEW_STATES and 0 < self.largest_fraction < 1
        return super().largest_bound(floor, low, BACK_OFF * self.largest_fraction if is_tight else high)

    @staticmethod
    def any_set(plant: Plant, bound: Array) -> Submission | None:
        return Polytopes(plant, bound).propose(tuned=False)

    def propose(self, tuned: bool = True) -> Submission | None:
        """A polytope for the full bound, if a law withstands it. Unless `tuned`, its volume does not matter."""
        self._effort = self._effort if tuned else self._effort._replace(volume_descents=0)
        if self.full_bound.any() and self.largest_fraction < 1:
            return None
        return next(self.submissions(1.0, self.full_bound), None)

    def _at(self, design: Design, fraction: float) -> Design:
        return replace(design, bound=fraction * self.full_bound)

    def _first(self, setting: Setting) -> Rated | None:
        """The regulator with the least load, with no attack if the plant is nonlinear."""
        nonlinear = bool(setting.curved_rows)
        gain = np.zeros((len(self.plant.secure), self.plant.n))
        best = None
        for fraction in _SHRINKING if setting.adjustable else [1.0]:
            fractions = np.full((2, len(setting.adjustable)), fraction)
            design = Design(setting, self.full_bound * (not nonlinear), fractions, gain)
            found = sorted(regulators(design), key=lambda rated: rated.load)
            if found and (best is None or found[0].load < best.load):
                best = found[0]
                self._regulators = [rated.design for rated in found[:_REGULATORS_KEPT]]
            if (best and best.load < _LIGHT_LOAD) or clock.should_finish():
                break
        return best

    def _withstood(self, design: Design, guess: float) -> float:
        """About the largest fraction under which this design has a set, or -1. The load is nearly affine in it."""
        calm = rate(self._at(design, 0.0), volume=False).load
        if not calm < 1:
            return -1.0
        target = max(_TARGET_LOAD, (1 + calm) / 2)
        found = 0.0
        fraction = max(guess, _LEAST_FRACTION)
        for _ in range(_FRACTION_ROUNDS if self.full_bound.any() else 0):
            load = rate(self._at(design, fraction), volume=False).load
            found = max(found, fraction) if load < (1 + target) / 2 else found
            better = (
                min(fraction * (target - calm) / max(load - calm, _LEAST_FRACTION), 1.0)
                if np.isfinite(load)
                else fraction / 8
            )
            if found and abs(better / fraction - 1) < _WORTH_ANOTHER / 4:
                break
            fraction = better
        return found

    @cached_property
    def _sturdiest(self) -> tuple[Design, float] | None:
        """The design that withstands the largest fraction of the full bound, and that fraction."""
        anchor = np.r_[self.plant.equilibrium, self.plant.trim] if self.anchor is None else self.anchor
        limits = convex_limits(self.plant, anchor[: self.plant.n], self.cuts)
        if limits is None or frozen_states(self.plant).all():
            self.failure = "no convex part of the safe set around the operating point was proved"
            return None
        limits = short_of_a_turn(limits, self.plant, anchor[: self.plant.n], self.full_bound)
        first = self._first(Setting(self.plant, limits, anchor))
        if first is None:
            self.failure = "no regulator stabilises the sampled linear model"
            return None
        design = first.design
        fraction = self._withstood(design, 1.0)
        for _ in range(self._effort.bound_descents):
            if fraction >= 1 or clock.should_finish() or (fraction >= 0 and not self.full_bound.any()):
                break
            lighter = lighten(self._at(design, max(fraction, 0.0)), self._steps)
            larger = self._withstood(lighter, max(fraction, 0.0) or 1.0)
            gained = larger > fraction * (1 + _WORTH_ANOTHER) or larger < 0
            design, fraction = (lighter, larger) if larger >= fraction else (design, fraction)
            if not gained:
                break
        if fraction < 0:
            self.failure = "even with no attack, every linear law that was tried may be driven to a limit"
            return None
        return design, fraction

    @property
    def largest_fraction(self) -> float:
        """Of the full bound, about the largest that has a set; -1 if there is none even with no attack."""
        return -1.0 if self._sturdiest is None else self._sturdiest[1]

    def _tuned(self, starts: list[Design], fraction: float) -> Design:
        best = max((rate(self._at(design, fraction)) for design in starts), key=lambda rated: rated.log_volume)
        for _ in range(self._effort.volume_descents if best.design.gain.size + best.design.fractions.size else 0):
            found = rate(enlarge(best.design, self._steps))
            gain = found.log_volume - best.log_volume if np.isfinite(found.log_volume) else 0.0
            best = found if gain > 0 else best
            if gain < _WORTH_ANOTHER:
                break
        return best.design

    def _near(self, fraction: float) -> list[Design]:
        """The scheduled designs on either side of this fraction, and then the sturdiest."""
        if self._sturdiest is None:
            return []
        sturdiest, largest = self._sturdiest
        nonlinear = bool(sturdiest.setting.curved_rows)
        parts = [1.0] * (largest >= 1) + [*self._effort.schedule] + [_NEAR_NO_ATTACK] * nonlinear + [0.0]
        schedule = [largest * part for part in parts] if largest else [0.0]
        below = next(k for k, scheduled in enumerate(schedule) if scheduled <= fraction)
        while len(self._scheduled) <= below and not clock.should_finish():
            starts = self._scheduled[-1:] or [sturdiest, *self._regulators]
            self._scheduled.append(self._tuned(starts, schedule[len(self._scheduled)]))
        return [*self._scheduled[: below + 1][-2:], sturdiest]

    def rated(self, fraction: float) -> list[Rated]:
        """The designs that seem to have a set under this fraction of the full bound, the largest first."""
        if fraction not in self._rated:
            self._rated[fraction] = [rate(self._at(design, fraction)) for design in self._near(fraction)]
        found = self._rated[fraction]
        if self._sturdiest is not None and not any(rated.load < 1 for rated in found):
            most = ", ".join(f"{value:.3g}" for value in self.largest_fraction * self.full_bound)
            self.failure = f"no linear law that was tried withstands more than about {most}"
        return sorted((rated for rated in found if rated.load < 1), key=lambda rated: -rated.log_volume)

    def submissions(self, fraction: float, bound: Array) -> Iterator[Submission]:
        """Claims with their evidence, the most promising first. `bound` is that fraction of the full bound."""
        tried = self.rated(fraction)
        if tried:  # a tuned law may owe its merit to the instants that the estimate skips
            plain = (rate(self._at(design, fraction), volume=False) for design in self._regulators[:2])
            tried += [rated for rated in plain if rated.load < 1]
        for rated in tried:
            try:
                with np.errstate(all="ignore"):
                    submission = Assembly(replace(rated.design, bound=bound), 1 - rated.load).submission()
            except Unproved as failure:
                self.failure = str(failure)
            else:
                yield submission
