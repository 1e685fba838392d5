"""A Stable-Baselines3 `VecEnv` over the native vector environments. Importing this needs the rl extra."""

import time
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from .._support import Array
from ..envs import VectorPlantEnv
from ..envs.copies import Copy
from ..errors import InputError

_DECIMALS = 6  # of an episode's return and time, as `Monitor` rounds them


def _by_copy(info: dict[str, Any], lanes: Array | slice) -> list[dict[str, Any]]:
    """Gymnasium's `info` of arrays, as a dict for each of these copies."""
    keys = [key for key in info if key[0] != "_" or key[1:] not in info]
    columns = [
        np.array(_by_copy(info[key], lanes)) if isinstance(info[key], dict) else info[key][lanes] for key in keys
    ]
    return [dict(zip(keys, row)) for row in zip(*(list(c) if c.ndim > 1 else c.tolist() for c in columns))]


class SB3VecEnv(VecEnv):
    """Behaves as a `DummyVecEnv` of single environments in `Monitor`s. Make one with `make_sb3_env`.

    Args:
        env: A native vector environment whose autoreset is disabled.

    Raises:
        InputError: If the environment resets its copies itself.

    Attributes:
        violations: The number of unsafe steps so far.
        seconds: The time spent in steps so far.
    """

    def __init__(self, env: VectorPlantEnv) -> None:
        if env.autoreset_mode is not AutoresetMode.DISABLED:
            raise InputError("SB3VecEnv resets the copies itself: it needs autoreset_mode=AutoresetMode.DISABLED")
        self.env = env
        self.violations = 0
        self.seconds = 0.0
        self._returns = np.zeros(env.num_envs)
        self._lengths = np.zeros(env.num_envs, int)
        self._created = time.time()
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)
        self.metadata: dict[str, Any] = env.metadata | self.metadata

    @property
    def native(self) -> VectorPlantEnv:
        """The vector environment underneath."""
        return self.env

    def _restart(self, mask: Array, seeds: list[int | None] | None = None, **options: Any) -> Array:
        observations, info = self.env.reset(seed=seeds, options=options | {"reset_mask": mask})
        which = mask.nonzero()[0]
        for lane, entry in zip(which.tolist(), _by_copy(info, which)):
            self.reset_infos[lane] = entry
        self._returns[which] = 0
        self._lengths[which] = 0
        return observations

    def reset(self) -> Array:
        """Begin every copy's episode, with its own seed and options if any were set."""
        if len(self._options) != self.num_envs:
            raise InputError(f"options: expected one dict for each of the {self.num_envs} copies")
        plain = np.array([not options for options in self._options])
        observations = self._restart(plain, self._seeds)
        for lane in np.flatnonzero(~plain):
            observations = self._restart(np.arange(self.num_envs) == lane, self._seeds, **self._options[lane])
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: Array) -> None:
        """Keep the actions for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> tuple[Array, Array, Array, list[dict[str, Any]]]:
        """Step every copy, and reset those that finish."""
        began = time.perf_counter()
        observations, rewards, terminated, truncated, info = self.env.step(self._actions)
        self.violations += int(info["cost"].sum())
        self._returns += rewards
        self._lengths += 1
        done = terminated | truncated
        infos = _by_copy(info | {"TimeLimit.truncated": truncated & ~terminated}, slice(None))
        if finished := done.nonzero()[0].tolist():
            for lane in finished:
                infos[lane]["terminal_observation"] = observations[lane]
                infos[lane]["episode"] = {
                    "r": round(self._returns.item(lane), _DECIMALS),
                    "l": self._lengths.item(lane),
                    "t": round(time.time() - self._created, _DECIMALS),
                }
            observations = self._restart(done)
        self.seconds += time.perf_counter() - began
        return observations, rewards.astype(np.float32), done, infos

    def close(self) -> None:
        """Close the vector environment."""
        self.env.close()

    def get_images(self) -> list[Array | None]:
        """A frame for each copy, or None for each without a `render_mode`."""
        return [self.env.render_copy(lane) for lane in range(self.num_envs)]

    def _lanes(self, indices: VecEnvIndices) -> list[int]:
        return [range(self.num_envs)[index] for index in self._get_indices(indices)]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """An attribute of these copies, as `VectorPlantEnv.get_attr` reads it."""
        return [Copy(self.env, lane).get(attr_name) for lane in self._lanes(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute of these copies, as `VectorPlantEnv.set_attr` does."""
        for lane in self._lanes(indices):
            Copy(self.env, lane).set(attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any) -> list[Any]:
        """Call a method of these copies, as `VectorPlantEnv.call` does."""
        lanes = self._lanes(indices)
        results = [Copy(self.env, lane).get(method_name)(*args, **kwargs) for lane in lanes]
        if method_name == "reset":
            self._returns[lanes] = 0
            self._lengths[lanes] = 0
        return results

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        """True for `Monitor` alone, since episodes are reported as it reports them."""
        return [wrapper_class is Monitor for _ in self._lanes(indices)]
