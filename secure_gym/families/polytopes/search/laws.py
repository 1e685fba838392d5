"""Laws around one set point, from the one that withstands most down to the one that keeps most with no attack.

They are tuned for a schedule of bounds that does not depend on the one asked for, and each starts from the one above.
So a smaller bound gets a set that is no smaller, and a second request costs little.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .... import clock
from ...._support import Array
from .design import Design, Setting
from .tuning import Rated, enlarge, lighten, rate, regulators


class _Effort(NamedTuple):
    schedule: tuple[float, ...]  # fractions of the largest bound that some law withstands, for which laws are tuned
    bound_descents: int
    volume_descents: int


_THOROUGH = _Effort((0.9, 0.7, 0.45, 0.2), 4, 2)
_FOR_MANY_STATES = _Effort((0.8, 0.3), 1, 1)
FEW_STATES = 30
_NEAR_NO_ATTACK = 0.06  # a further fraction for a nonlinear plant, whose best envelope changes quickly there
_SHRINKING = 0.5 ** np.arange(0, 9)  # fractions of the room over which a nonlinear plant is first tried as linear
_TARGET_LOAD = 0.97
_LIGHT_LOAD = 0.5
_REGULATORS_KEPT = 4
_FRACTION_ROUNDS = 6
_LEAST_FRACTION = 1e-9
_STEPS = 40  # of one descent, for up to FEW_STATES states; larger plants get fewer
_LEAST_STEPS = 10
_WORTH_ANOTHER = 0.02  # gain in log volume, or in the log of the bound


class Laws:
    """Bounds are fractions of `full_bound`. Unless `tuned`, volume does not matter."""

    def __init__(self, setting: Setting, full_bound: Array, tuned: bool) -> None:
        self.setting = setting
        self.plant = setting.plant
        self.full_bound = full_bound
        self.failure = ""
        self._steps = max(int(_STEPS * min(FEW_STATES / self.plant.n, 1.0)), _LEAST_STEPS)
        self._effort = _THOROUGH if self.plant.n <= FEW_STATES else _FOR_MANY_STATES
        self._effort = self._effort if tuned else self._effort._replace(volume_descents=0)
        self._scheduled: list[Design] = []
        self._rated: dict[float, list[Rated]] = {}
        self._regulators: list[Design] = []

    def _at(self, design: Design, fraction: float) -> Design:
        return replace(design, bound=fraction * self.full_bound)

    def _first(self) -> Rated | None:
        """The regulator with the least load, with no attack if the plant is nonlinear."""
        setting = self.setting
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
        first = self._first()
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
            self.failure = "even with no attack, every linear feedback that was tried may be driven to a limit"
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
        """The designs that seem to have a set under this fraction."""
        if fraction not in self._rated:
            self._rated[fraction] = [rate(self._at(design, fraction)) for design in self._near(fraction)]
        return [rated for rated in self._rated[fraction] if rated.load < 1]

    def plain(self, fraction: float) -> list[Rated]:
        """The same, of the best regulators that were not tuned."""
        found = (rate(self._at(design, fraction), volume=False) for design in self._regulators[:2])
        return [rated for rated in found if rated.load < 1]
