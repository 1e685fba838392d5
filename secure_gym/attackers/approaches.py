"""How near each episode came to a violation, and which episodes are worth varying."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._support import Array
from ..simulation.integrator import VIOLATION
from .episodes import Rollout

WINDOW_STARTS = (0, 2, 8, 32, 128)  # steps; attacks that succeed at such different times have little in common
_FIRST_LATE_WINDOW = 3
_EQUAL_MARGINS = 0.02  # margins below this are about as promising as each other
_CLOSING_IN = 0.1  # of the margin at the operating point


class Approaches(NamedTuple):
    """For each episode and each window of time: the least margin, and the kind of approach.

    Approaches are of one kind if they are to the same limit, and both closed in on it or both began near it.
    """

    margins: Array
    kinds: Array

    @classmethod
    def of(cls, run: Rollout) -> Approaches:
        levels = np.where(run.live, run.levels, -np.inf)
        safe_set = run.scenario.plant.safe_set
        episodes = np.arange(levels.shape[1])
        margins = np.full((len(episodes), len(WINDOW_STARTS)), np.inf)
        kinds = np.zeros(margins.shape, int)
        first_levels = safe_set.tape(run.states[0]) / safe_set.depths
        for window, (first, end) in enumerate(zip(WINDOW_STARTS, [*WINDOW_STARTS[1:], None])):
            if first < len(levels):
                step = first + levels[first:end].argmax(axis=0)
                margins[:, window] = -levels[step, episodes]
                limits = (safe_set.tape(run.states[step + 1, episodes]) / safe_set.depths).argmax(axis=1)
                closed_in = levels[step, episodes] - first_levels[episodes, limits] > _CLOSING_IN
                kinds[:, window] = 2 * limits + closed_in
        return cls(margins, kinds)

    def joined(self, other: Approaches) -> Approaches:
        return Approaches(np.r_[self.margins, other.margins], np.r_[self.kinds, other.kinds])

    def take(self, chosen: Array) -> Approaches:
        return Approaches(self.margins[chosen], self.kinds[chosen])

    @property
    def wins(self) -> int:
        """How many episodes had a violation."""
        return int((self.margins.min(axis=1) < -VIOLATION).sum())

    def nearest(self, count: int) -> Array:
        """The episodes with the least margins."""
        return np.argsort(self.margins.min(axis=1), kind="stable")[:count]

    def ranking(self, window: int) -> Array:
        """All episodes, the most promising in this window first. A kind gets more places the smaller its margins."""
        margins, kinds = self.margins[:, window], self.kinds[:, window]
        places = np.zeros(len(margins))
        for kind in np.unique(kinds):
            rivals = np.flatnonzero(kinds == kind)
            places[rivals[np.argsort(margins[rivals], kind="stable")]] = range(len(rivals))
        return np.argsort((np.maximum(margins, 0) + _EQUAL_MARGINS) * (1 + places), kind="stable")

    def elite(self, count: int) -> Array:
        """The episodes to vary. By margin alone, they would all be starts that touch a limit, whatever the attack.

        So half are those that come nearest late in the episode, and the windows take turns for the rest.
        """
        in_turns = np.transpose([self.ranking(window) for window in range(len(WINDOW_STARTS))]).ravel()
        late = np.argsort(self.margins[:, _FIRST_LATE_WINDOW:].min(axis=1), kind="stable")[: count // 2]
        return np.array(list(dict.fromkeys([*late, *in_turns]))[:count])
