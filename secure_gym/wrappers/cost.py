"""Safety-Gymnasium's step, which returns the cost beside the reward."""

from typing import Any

import gymnasium as gym
import numpy as np

from .._support import Array
from ..errors import InputError


def _missing() -> InputError:
    return InputError('the environment reports no info["cost"]; a foreign one gets it from SafetyShield')


class SeparateCost(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    """Steps return (observation, reward, cost, terminated, truncated, info). It must be the outermost wrapper.

    Args:
        env: An environment whose `info` has a "cost". Make it with `terminate=False` for costs that add up.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)

    def step(self, action: Any) -> tuple[Any, Any, float, bool, bool, dict[str, Any]]:  # type: ignore[override]
        """Step the environment.

        Args:
            action: Its action.

        Returns:
            The observation, the reward, the cost, terminated, truncated and the `info`.

        Raises:
            InputError: If the environment reports no cost.
        """
        observation, reward, terminated, truncated, info = self.env.step(action)
        if "cost" not in info:
            raise _missing()
        return observation, reward, info["cost"], terminated, truncated, info


class VectorSeparateCost(gym.vector.VectorWrapper):
    """`SeparateCost` for a vector environment, in any autoreset mode. The `info` of `env` must have a "cost"."""

    _has_cost = False  # later steps may lack it, when every foreign copy is reset at once

    def step(self, actions: Any) -> tuple[Any, Any, Array, Any, Any, dict[str, Any]]:  # type: ignore[override]
        """Step every copy.

        Args:
            actions: Their actions.

        Returns:
            Observations, rewards, costs, terminations, truncations and the `info`. A step that only resets costs 0.

        Raises:
            InputError: If the environment reports no cost on its first step.
        """
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        costs = np.zeros(self.num_envs)
        for source in (info, info.get("final_info", {})):
            if "cost" in source:
                self._has_cost = True
                costs = np.where(source["_cost"], source["cost"], costs)
        if not self._has_cost:
            raise _missing()
        return observations, rewards, costs, terminated, truncated, info
