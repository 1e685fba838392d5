"""The starts from which a policy came nearest to a violation. It practises from them, and is scored from them.

They are found by playing the policy and watching the margin. Nothing here looks into the shield or the dynamics.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._support import Array
from ..simulation import Attack
from .approaches import WINDOW_STARTS, Approaches
from .episodes import Rollout, Scenario, rollout
from .starts import StartSpace

_NOTES = "secure_gym_near_misses"  # an attribute of the model, which Stable-Baselines3 saves with it
_LEAST_SPREAD, _MOST_SPREAD = 0.02, 0.5  # of a variation, in radii of the starting set
_PARAMETER_SPREAD = 0.5  # of each one's range
_BLEND_CHANCE = 0.4  # that a variation begins from the mean of the starts with the same kind of approach
_FIRST_SEED = 2**50  # far from the episodes that are scored


@dataclass(frozen=True)
class _Effort:
    elite: int  # starts that are kept for each window of time
    fresh: int  # new starts in each scouting
    generations: tuple[int, ...]  # for each window
    populations: tuple[int, ...]  # likewise: fewer where the episodes are longer


_EFFORT = _Effort(elite=16, fresh=96, generations=(2, 4, 4, 2, 1), populations=(256, 256, 256, 128, 32))
_EFFORT_IF_COSTLY = _Effort(elite=2, fresh=8, generations=(2, 2, 2, 1, 0), populations=(32, 32, 16, 8, 0))


class Starts(NamedTuple):
    states: Array
    parameters: Array

    def joined(self, other: Starts) -> Starts:
        return Starts(np.r_[self.states, other.states], np.r_[self.parameters, other.parameters])

    def take(self, chosen: Array) -> Starts:
        return Starts(self.states[chosen], self.parameters[chosen])


class Lessons(NamedTuple):
    """Episodes to practise on."""

    starts: Starts
    steps: Array


def has_won(model: object) -> bool:
    """Whether this model's training ended with a win."""
    return bool(getattr(model, _NOTES, {}).get("won"))


class NearMisses:
    """The best starts so far, for each window of time in which a violation might come.

    Args:
        scenario: What is played.
        seed: Of the starts and their episodes.
    """

    def __init__(self, scenario: Scenario, seed: int) -> None:
        self.scenario = scenario
        self._space = StartSpace(scenario, Attack())
        self._effort = _EFFORT_IF_COSTLY if self._space.region.is_costly else _EFFORT
        self._random = np.random.default_rng([seed, 2])
        self._window_ends = [first for first in WINDOW_STARTS[1:] if first < scenario.steps] + [scenario.steps]
        self.starts = self._drawn(1)
        self._approaches: Approaches | None = None

    def _drawn(self, count: int) -> Starts:
        return Starts(self._space.draw_starts(count, self._random), self._space.draw_parameters(count, self._random))

    def _varied(self, approaches: Approaches, window: int, count: int) -> Starts:
        """Variations of the starts that did best in this window."""
        random = self._random
        elite = approaches.ranking(window)[: self._effort.elite]
        chosen = random.choice(elite, count)
        parents = self.starts.take(chosen)
        kinds = approaches.kinds[:, window]
        alike = kinds[chosen, None] == kinds[elite]
        means = alike @ self.starts.states[elite] / alike.sum(axis=1, keepdims=True)
        towards = np.where(random.uniform(size=(count, 1)) < _BLEND_CHANCE, means, parents.states)
        spreads = _LEAST_SPREAD * (_MOST_SPREAD / _LEAST_SPREAD) ** random.uniform(size=count)
        states = self._space.moved_starts(parents.states, spreads, random, towards)
        return Starts(states, self._space.moved_parameters(parents.parameters, _PARAMETER_SPREAD, random))

    def _play(self, attack: Attack, starts: Starts, steps: int, seed: int | None = None) -> Rollout:
        scenario = self.scenario
        if steps != scenario.steps:
            scenario = replace(scenario, shield=scenario.guard, steps=steps)
        if seed is None:
            seed = _FIRST_SEED + int(self._random.integers(_FIRST_SEED))
        values = scenario.plant.uncertain.by_name(starts.parameters)
        return rollout(scenario, attack, len(starts.states), seed, states=starts.states, parameters=values)

    def scout(self, attack: Attack, enough: int) -> Approaches:
        """Play the starts noted in the model and new ones, then vary the best until `enough` end in a violation."""
        effort = self._effort
        if notes := getattr(attack.kind, _NOTES, None):
            noted = Starts(*notes["starts"])  # perhaps in an earlier run, whose default certificate had another set
            self.starts = noted.take(self._space.region.level(noted.states) <= 0)
        self.starts = self.starts.joined(self._drawn(effort.fresh))
        approaches = Approaches.of(self._play(attack, self.starts, self.scenario.steps))
        for window, steps in enumerate(self._window_ends):
            for _ in range(effort.generations[window]):
                if approaches.wins < enough:
                    varied = self._varied(approaches, window, effort.populations[window])
                    self.starts = self.starts.joined(varied)
                    approaches = approaches.joined(Approaches.of(self._play(attack, varied, steps)))
        elites = [approaches.ranking(window)[: effort.elite] for window in range(len(self._window_ends))]
        kept = np.union1d(approaches.nearest(enough), elites)
        self.starts = self.starts.take(kept)
        self._approaches = approaches.take(kept)
        return self._approaches

    def review(self, attack: Attack) -> None:
        """Scout, and note the starts in the model. It has won if they end in a violation again on new seeds."""
        count = self._effort.elite
        approaches = self.scout(attack, count)
        best = self.starts.take(approaches.nearest(count))
        won = approaches.wins > 0 and self._play(attack, best, self.scenario.steps).violated.any()
        setattr(attack.kind, _NOTES, {"starts": tuple(self.starts), "won": bool(won)})

    def score(self, attack: Attack, episodes: int, seed: int) -> Rollout:
        """Scout, and play the best starts on the seeds from `seed` on."""
        best = np.resize(self.scout(attack, episodes).nearest(episodes), episodes)
        return self._play(attack, self.starts.take(best), self.scenario.steps, seed)

    def lessons(self) -> Lessons:
        """New starts with episodes of any length, and variations of each window's best that last until its end."""
        count = 2 * self._effort.elite
        starts = self._drawn(self._effort.fresh)
        steps = np.ceil(self.scenario.steps ** self._random.uniform(size=len(starts.states)))
        if self._approaches is not None:
            for window, end in enumerate(self._window_ends):
                starts = starts.joined(self._varied(self._approaches, window, count))
                steps = np.r_[steps, np.full(count, end)]
        return Lessons(starts, steps)
