"""Where in a stack of wrappers a policy takes its observations, and where its actions go in."""

from typing import Any

import gymnasium as gym
import numpy as np

from .._support import Array
from ..envs import PlantEnv
from ..policies.policy import Player, Policy, above
from ..policies.preprocessing import layers, to_rows

_ONLY_LANE = np.zeros(1, int)


class Seat:
    """A policy in the `role` of "controller" or "attack" over `env`. An attack's actions lie in `action_space`.

    A policy that brings its own preprocessing works beneath the wrappers of our environments. Any other sees what
    `env` shows and acts in its units, unless its spaces are those of the unwrapped environment alone.

    Attributes:
        acts_unwrapped: A controller's actions are those of the unwrapped environment.
    """

    def __init__(self, policy: Policy, env: gym.Env[Any, Any], role: str, action_space: Any = None) -> None:
        self._base = base = env.unwrapped
        training = policy.training
        self._plant_env: PlantEnv | None = None  # if its observations are taken
        self.acts_unwrapped = False
        if not isinstance(base, PlantEnv):
            policy = above(policy, env, role)
        elif training is not None:
            space = training.observation_space
            if training.complete or (space != env.observation_space and space == base.observation_space):
                self._plant_env = base
            self.acts_unwrapped = training.complete or training.action_space != env.action_space
        if action_space is None:
            action_space = (base if self.acts_unwrapped else env).action_space
        observation_space = (self._plant_env or env).observation_space
        names = tuple(type(wrapper).__name__ for wrapper in layers(env))
        self._shape = action_space.shape
        self._player = Player(policy, 1, role, observation_space, action_space, names)

    def act(self, shown: Any, first: bool) -> Array:
        """The action, given the last observation of `env` and whether that was the episode's first."""
        rows = to_rows([shown]) if self._plant_env is None else self._plant_env.simulator.lanes.observation.copy()
        host = self._base.simulator.lanes.state if isinstance(self._base, PlantEnv) else self._base
        return self._player(rows, _ONLY_LANE, np.array([first]), host).reshape(self._shape)
