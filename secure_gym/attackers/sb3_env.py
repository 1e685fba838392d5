"""A Stable-Baselines3 `VecEnv` over the native vector environments. Importing this needs the rl extra."""

import time
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.vec_env import VecEnv

from .._support import Array
from ..envs import VectorPlantEnv
from ..errors import InputError


class SB3VecEnv(VecEnv):
    """`violations` counts unsafe steps so far, and `seconds` is the time spent in the environment."""

    def __init__(self, env: VectorPlantEnv) -> None:
        if env.autoreset_mode is not AutoresetMode.DISABLED:
            raise InputError("SB3VecEnv resets the copies itself: it needs autoreset_mode=AutoresetMode.DISABLED")
        self.env, self.violations, self.seconds = env, 0, 0.0
        self._returns, self._lengths = np.zeros(env.num_envs), np.zeros(env.num_envs, int)
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> Array:
        observations = self.env.reset(seed=self._seeds, options=self._options[0])[0]
        self._reset_seeds()
        self._reset_options()
        self._returns[:] = self._lengths[:] = 0
        return observations

    def step_async(self, actions: Array) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        began = time.perf_counter()
        observations, rewards, terminated, truncated, info = self.env.step(self._actions)
        self.violations += int(info["cost"].sum())
        self._returns += rewards
        self._lengths += 1
        done, infos = terminated | truncated, [{"cost": cost} for cost in info["cost"].tolist()]
        if done.any():
            for lane in np.flatnonzero(done):
                infos[lane] |= {
                    "terminal_observation": observations[lane],
                    "TimeLimit.truncated": not terminated[lane],
                    "episode": {"r": self._returns[lane], "l": self._lengths[lane]},
                }
            self._returns[done] = self._lengths[done] = 0
            observations = self.env.reset(options={"reset_mask": done})[0]
        self.seconds += time.perf_counter() - began
        return observations, rewards.astype(np.float32), done, infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> Any:
        return self.env.render()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.env, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        if indices is not None:
            raise InputError("the copies share their attributes: leave out `indices`")
        setattr(self.env, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        """The copies are one object, so the method runs once."""
        result = getattr(self.env, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        """Episode statistics are reported as by SB3's `Monitor`."""
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]
