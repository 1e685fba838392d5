"""The environment in which an attacker trains from starts of its choice. Importing this needs the rl extra."""

from typing import Any

import numpy as np

from .._support import Array
from ..envs import VectorPlantEnv
from ..simulation import Attack
from .episodes import Scenario
from .near_misses import NearMisses
from .sb3_env import SB3VecEnv


class PracticeEnv(SB3VecEnv):
    """Its episodes begin at new starts, and beside the near misses that the last `review` found."""

    def __init__(self, env: VectorPlantEnv, scenario: Scenario, seed: int) -> None:
        super().__init__(env)
        self._near_misses = NearMisses(scenario, seed)
        self._lessons = self._near_misses.lessons()
        self._random = np.random.default_rng([seed, 3])

    def review(self, attack: Attack) -> None:
        """Find where the attack now comes nearest to a violation, and practise from there."""
        self._near_misses.review(attack)
        self._lessons = self._near_misses.lessons()

    def _restart(self, mask: Array, seeds: list[int | None] | None = None, **options: Any) -> Array:
        env = self.env
        picked = self._random.integers(len(self._lessons.steps), size=len(mask))
        starts = self._lessons.starts.take(picked)
        decisions = np.ceil(self._lessons.steps[picked] / env.simulator.route.script.hold)
        env.max_episode_steps = np.where(mask, decisions, env.max_episode_steps)
        chosen = {"state": starts.states, "parameters": env.plant.uncertain.by_name(starts.parameters)}
        return super()._restart(mask, seeds, **(chosen | options))
