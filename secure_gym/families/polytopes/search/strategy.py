"""Polytopes as a family of synthesis: laws around the operating point, and around the equilibrium with most room."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...._support import Array
from ....certificate import Certificate
from ....checker import check
from ....model.plant import Plant
from ....proofs.claim import Unproved
from ....proofs.conserved import conserved
from ....proofs.submission import Submission
from ...strategy import BACK_OFF, Strategy
from .assembly import Assembly
from .design import Setting
from .laws import FEW_STATES, Laws
from .limits import Cuts, convex_limits, short_of_a_turn
from .set_point import central_equilibrium
from .tuning import Rated

_WORTH_A_MOVE = 0.05  # fraction of a state's range between two set points
_FEW_NONLINEAR_STATES = 6
_NOTHING_TO_GAIN = 0.02  # in log volume


class Polytopes(Strategy):
    name = "polytope"
    proves_quickly = dependable = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.anchor: Array | None = None  # the state and inputs of an equilibrium, if the search is not to choose one
        self.cuts: Cuts | None = None  # half-spaces that the set must keep to, besides the plant's limits
        self._tuned = True

    def _estimate(self, fraction: float, to_beat: float) -> float:
        return max((rated.log_volume for rated in self.rated(fraction)), default=-math.inf)

    def _prove(self, fraction: float) -> Certificate | None:
        verdicts = (check(*submission) for submission in self.submissions(fraction, self.bound(fraction)))
        return next(filter(None, map(self._accepted, verdicts)), None)

    def largest_bound(self, floor: float, low: float, high: float = 1.0) -> Certificate | None:
        """A large plant's proof is coarser than its estimate, so it needs slack, and the largest attack leaves none."""
        with self._searching():
            is_tight = self.plant.n > FEW_STATES and 0 < self.largest_fraction < 1
        return super().largest_bound(floor, low, BACK_OFF * self.largest_fraction if is_tight else high)

    @staticmethod
    def any_set(plant: Plant, bound: Array) -> Submission | None:
        return Polytopes(plant, bound).propose(tuned=False)

    def propose(self, tuned: bool = True) -> Submission | None:
        """A polytope for the full bound, if a law withstands it. Unless `tuned`, its volume does not matter."""
        self._tuned = tuned
        if self.full_bound.any() and self.largest_fraction < 1:
            return None
        return next(self.submissions(1.0, self.full_bound), None)

    def _setting(self, anchor: Array) -> Setting | None:
        plant = self.plant
        limits = convex_limits(plant, anchor[: plant.n], self.cuts)
        if limits is None:
            return None
        return Setting(plant, short_of_a_turn(limits, plant, anchor[: plant.n], self.full_bound), anchor)

    @cached_property
    def _laws(self) -> list[Laws]:
        """For each set point."""
        plant = self.plant
        given = self._setting(np.r_[plant.equilibrium, plant.trim] if self.anchor is None else self.anchor)
        if given is None:
            self.failure = "no convex part of the safe set around the operating point was proved"
            return []
        if not conserved(plant).moving.any():
            self.failure = "no state ever moves"
            return []
        settings = [given] if self.anchor is not None else self._with_the_centre(given)
        return [Laws(setting, self.full_bound, self._tuned) for setting in settings]

    def _with_the_centre(self, given: Setting) -> list[Setting]:
        """Where a search takes long, the centre takes the operating point's place if the model is the same there."""
        n = self.plant.n
        centre = central_equilibrium(self.plant, given.limits)
        if centre is None:
            return [given]
        moved = np.abs(centre - given.anchor) > _WORTH_A_MOVE * (given.widest[1] - given.widest[0])
        central = self._setting(centre) if moved[:n].any() else None
        if central is None:
            return [given]
        if n > (_FEW_NONLINEAR_STATES if given.curved_rows else FEW_STATES) and not moved[given.adjustable].any():
            return [central]
        return [given] if n > FEW_STATES else [given, central]

    @property
    def largest_fraction(self) -> float:
        """Of the full bound, about the largest that has a set; -1 if there is none even with no attack."""
        largest = -1.0
        for laws in self._laws:
            largest = largest if largest >= 1 else max(largest, laws.largest_fraction)
        self.failure = self._laws[0].failure if self._laws and largest < 0 else self.failure
        return largest

    def rated(self, fraction: float) -> list[Rated]:
        """The designs that seem to have a set under this fraction of the full bound, the largest first."""
        found: list[Rated] = []
        for laws in self._laws:
            if all(rated.log_volume < self.plant.domain.log_volume - _NOTHING_TO_GAIN for rated in found):
                found += [
                    rated for rated in laws.rated(fraction) if not found or self._spans_the_operating_point(rated)
                ]
        if not found and self.largest_fraction >= 0:
            most = ", ".join(f"{value:.3g}" for value in self.largest_fraction * self.full_bound)
            self.failure = f"no linear feedback that was tried withstands more than about {most}"
        return sorted(found, key=lambda rated: -rated.log_volume)

    def _spans_the_operating_point(self, rated: Rated) -> bool:
        """A nonlinear plant's set may be narrow, and a larger one far from where the plant is run is no gain."""
        low, high = rated.design.ranges[:, : self.plant.n]
        return bool(((low <= self.plant.equilibrium) & (self.plant.equilibrium <= high)).all())

    def submissions(self, fraction: float, bound: Array) -> Iterator[Submission]:
        """Claims with their evidence, the most promising first. `bound` is that fraction of the full bound."""
        tried = self.rated(fraction)
        if tried:  # a tuned law may owe its merit to the instants that the estimate skips
            tried += next(laws for laws in self._laws if laws.setting is tried[0].design.setting).plain(fraction)
        for rated in tried:
            try:
                with np.errstate(all="ignore"):
                    submission = Assembly(replace(rated.design, bound=bound), 1 - rated.load).submission()
            except Unproved as failure:
                self.failure = str(failure)
            else:
                yield submission
