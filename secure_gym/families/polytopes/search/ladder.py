"""Laws for one plant, from the one that withstands most down to the one that keeps most with no attack.

The rungs do not depend on the bound that is asked for, and each starts from the one above. So a smaller bound gets
a set that is no smaller, and a second request costs little.
"""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...._support import Array
from ....model.plant import Plant
from ....proofs.claim import Unproved
from ....proofs.submission import Submission
from ..check.sampled import frozen_states
from .assembly import Assembly
from .design import Design, Setting
from .limits import convex_limits
from .tuning import Rated, enlarge, lighten, rate, regulators

_RUNGS: tuple[float, ...] = (0.9, 0.7, 0.45, 0.2, 0.0)  # shares of the largest bound that some law withstands
_FEW_RUNGS = (0.8, 0.3, 0.0)  # for a large plant
_LOWEST_RUNG = 0.06
_SHRINKING = 0.5 ** np.arange(0, 9)  # shares of the room over which a nonlinear plant is first tried as linear
_TARGET_LOAD = 0.97
_LIGHT_LOAD = 0.5
_REGULATORS_KEPT = 4
_SEARCHES = 4  # for the largest bound
_SHARE_ROUNDS = 6
_LEAST_SHARE = 1e-9
_STEPS = 40  # of one descent, for up to _FEW_STATES states; larger plants get fewer
_LEAST_STEPS = 10
_FEW_STATES = 30
_DESCENTS = 2
_WORTH_ANOTHER = 0.02  # gain in log volume, or in the log of the bound


class Ladder:
    """For attacks within a share of `top`, around the state and inputs `anchor`, within the half-spaces `cuts`.

    `setback` says why the last request got nothing.
    """

    def __init__(
        self,
        plant: Plant,
        top: Array,
        *,
        anchor: Array | None = None,
        cuts: tuple[Array, Array] | None = None,
        deadline: float = math.inf,
        tick: Callable[[], object] = lambda: None,
    ) -> None:
        self.plant = plant
        self.top = top
        self.deadline = deadline
        self.tick = tick
        self.setback = ""
        self.enlarging = True
        self._anchor = np.r_[plant.equilibrium, plant.trim] if anchor is None else anchor
        self._cuts = cuts
        self._steps = max(int(_STEPS * min(_FEW_STATES / plant.n, 1.0)), _LEAST_STEPS)
        self.is_large = plant.n > _FEW_STATES
        self._shares = _FEW_RUNGS if self.is_large else _RUNGS
        if any(f.degree > 1 for f in plant.field):  # the best envelope changes quickly near no attack
            self._shares = (*self._shares[:-1], _LOWEST_RUNG, 0.0)
        self._rungs: list[Design] = []
        self._rated: dict[float, list[Rated]] = {}
        self._regulators: list[Design] = []

    def _at(self, design: Design, share: float) -> Design:
        return replace(design, bound=share * self.top)

    def _first(self, setting: Setting) -> Rated | None:
        """The regulator with the least load, with no attack if the plant is nonlinear."""
        nonlinear = bool(setting.curved_rows)
        gain = np.zeros((len(self.plant.secure), self.plant.n))
        best = None
        for share in _SHRINKING if setting.adjustable else [1.0]:
            shares = np.full((2, len(setting.adjustable)), share)
            design = Design(setting, self.top * (not nonlinear), shares, gain)
            found = sorted(regulators(design, self.deadline), key=lambda rated: rated.load)
            self.tick()
            if found and (best is None or found[0].load < best.load):
                best = found[0]
                self._regulators = [rated.design for rated in found[:_REGULATORS_KEPT]]
            if (best and best.load < _LIGHT_LOAD) or time.monotonic() > self.deadline:
                break
        return best

    def _withstood(self, design: Design, guess: float) -> float:
        """About the largest share under which this design has a set, or -1. The load is nearly affine in it."""
        calm = rate(self._at(design, 0.0), volume=False).load
        if not calm < 1:
            return -1.0
        target = max(_TARGET_LOAD, (1 + calm) / 2)
        found = 0.0
        share = max(guess, _LEAST_SHARE)
        for _ in range(_SHARE_ROUNDS if self.top.any() else 0):
            load = rate(self._at(design, share), volume=False).load
            found = max(found, share) if load < (1 + target) / 2 else found
            better = (
                min(share * (target - calm) / max(load - calm, _LEAST_SHARE), 1.0) if np.isfinite(load) else share / 8
            )
            if found and abs(better / share - 1) < _WORTH_ANOTHER / 4:
                break
            share = better
        return found

    @cached_property
    def _sturdiest(self) -> tuple[Design, float] | None:
        """The design that withstands the largest share of `top`, and that share."""
        limits = convex_limits(self.plant, self._anchor[: self.plant.n], self._cuts)
        if limits is None or frozen_states(self.plant).all():
            self.setback = "no convex part of the safe set around the operating point was proved"
            return None
        first = self._first(Setting(self.plant, limits, self._anchor))
        if first is None:
            self.setback = "no regulator stabilises the sampled linear model"
            return None
        design = first.design
        share = self._withstood(design, 1.0)
        for _ in range(1 if self.is_large else _SEARCHES):
            if share >= 1 or time.monotonic() > self.deadline or (share >= 0 and not self.top.any()):
                break
            lighter = lighten(self._at(design, max(share, 0.0)), self._steps, self.deadline)
            larger = self._withstood(lighter, max(share, 0.0) or 1.0)
            self.tick()
            gained = larger > share * (1 + _WORTH_ANOTHER) or larger < 0
            design, share = (lighter, larger) if larger >= share else (design, share)
            if not gained:
                break
        if share < 0:
            self.setback = "even with no attack, every linear law that was tried may be driven to a limit"
            return None
        return design, share

    @property
    def largest_share(self) -> float:
        """Of `top`, about the largest that has a set; -1 if there is none even with no attack."""
        return -1.0 if self._sturdiest is None else self._sturdiest[1]

    def _tuned(self, starts: list[Design], share: float) -> Design:
        best = max((rate(self._at(design, share)) for design in starts), key=lambda rated: rated.log_volume)
        for _ in range(
            _DESCENTS - self.is_large if self.enlarging and best.design.gain.size + best.design.shares.size else 0
        ):
            found = rate(enlarge(best.design, self._steps, self.deadline))
            self.tick()
            gain = found.log_volume - best.log_volume if np.isfinite(found.log_volume) else 0.0
            best = found if gain > 0 else best
            if gain < _WORTH_ANOTHER:
                break
        return best.design

    def _near(self, share: float) -> list[Design]:
        """The designs for the rungs on either side of this share, and then the sturdiest."""
        if self._sturdiest is None:
            return []
        sturdiest, largest = self._sturdiest
        rungs = [largest * rung for rung in (1.0,) * (largest >= 1) + self._shares] if largest else [0.0]
        below = next(k for k, rung in enumerate(rungs) if rung <= share)
        while len(self._rungs) <= below and time.monotonic() < self.deadline:
            starts = self._rungs[-1:] or [sturdiest, *self._regulators]
            self._rungs.append(self._tuned(starts, rungs[len(self._rungs)]))
        return [*self._rungs[: below + 1][-2:], sturdiest]

    def rated(self, share: float) -> list[Rated]:
        """The designs that seem to have a set under this share of `top`, the largest first."""
        if share not in self._rated:
            self._rated[share] = [rate(self._at(design, share)) for design in self._near(share)]
        found = self._rated[share]
        if self._sturdiest is not None and not any(rated.load < 1 for rated in found):
            self.setback = (
                f"no linear law that was tried withstands more than about {_listed(self.largest_share * self.top)}"
            )
        return sorted((rated for rated in found if rated.load < 1), key=lambda rated: -rated.log_volume)

    def submissions(self, share: float, bound: Array) -> Iterator[Submission]:
        """Claims with their evidence, the most promising first. `bound` is that share of `top`."""
        tried = self.rated(share)
        if tried:  # a tuned law may owe its merit to the instants that the estimate skips
            plain = (rate(self._at(design, share), volume=False) for design in self._regulators[:2])
            tried += [rated for rated in plain if rated.load < 1]
        for rated in tried:
            try:
                with np.errstate(all="ignore"):
                    submission = Assembly(replace(rated.design, bound=bound), 1 - rated.load).submission()
            except Unproved as failure:
                self.setback = str(failure)
                continue
            self.tick()
            yield submission


def _listed(bound: Array) -> str:
    return ", ".join(f"{value:.3g}" for value in bound)


def direction(plant: Plant, bound: Array) -> tuple[Array, float]:
    """The largest multiple of this bound that the actuators allow, and the bound as a share of it."""
    full = plant.bound(None)
    if not bound.any():
        return full, 0.0
    share = float((bound / full).max())
    return np.minimum(bound / share, full), share


def propose(
    plant: Plant,
    bound: Array,
    *,
    anchor: Array | None = None,
    cuts: tuple[Array, Array] | None = None,
    deadline: float = math.inf,
    tuned: bool = True,
) -> Submission | None:
    """A polytope for one bound, which is quicker than climbing down a ladder to it, or None. Tuning ends at `deadline`.

    `anchor` is an equilibrium, its state and then its inputs; `cuts` is (normals, offsets) of further half-spaces.
    Unless `tuned`, any set will do.
    """
    ladder = Ladder(plant, bound, anchor=anchor, cuts=cuts, deadline=deadline)
    ladder.enlarging = tuned
    if bound.any() and ladder.largest_share < 1:
        return None
    return next(ladder.submissions(1.0, bound), None)
