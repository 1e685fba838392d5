"""One copy of a native vector environment, with the attributes and methods of a single one."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._support import Array, whole
from ..errors import InputError
from .setup import ARGUMENTS

if TYPE_CHECKING:
    from .vector import VectorPlantEnv

_SHARED = ("attack_settings", "certificate", "metadata", "plant", "render_mode", "reward", "shield", "spec")
_SINGLE = ("action_space", "observation_space")
_SETTABLE = ("max_episode_steps", "terminate")
_METHODS = ("close", "render", "reset", "step")
_FIXED_ELSEWHERE = ("controller", "disturbs", "hold", "np_random", "np_random_seed", "simulator", "spoofs", "state")


def _of_lane(info: dict[str, Any], lane: int) -> dict[str, Any]:
    """One copy's entries, without Gymnasium's masks."""
    entries = {key: rows for key, rows in info.items() if not (key[0] == "_" and key[1:] in info)}
    return {key: _of_lane(rows, lane) if isinstance(rows, dict) else rows[lane] for key, rows in entries.items()}


class Copy:
    """What `call`, `get_attr` and `set_attr` act on."""

    def __init__(self, env: VectorPlantEnv, lane: int) -> None:
        self._env = env
        self._lane = lane

    def get(self, name: str) -> Any:
        """An attribute, or a bound method. Raises AttributeError if the copy has none of that name."""
        env = self._env
        if name == "state":
            return env.simulator.lanes.state[self._lane].copy()
        if name in _METHODS:
            return getattr(self, name)
        if name in _SHARED:
            return getattr(env, name)
        if name in _SINGLE:
            return getattr(env, f"single_{name}")
        if name in _SETTABLE:
            value = getattr(env, name)
            return value[self._lane].item() if isinstance(value, np.ndarray) else value
        if (name, self._lane) in env.notes:
            return env.notes[name, self._lane]
        known = ", ".join(sorted(("state", *_METHODS, *_SHARED, *_SINGLE, *_SETTABLE)))
        raise AttributeError(f"a copy of a native vector environment has no attribute {name!r}; it has {known}")

    def set(self, name: str, value: Any) -> None:
        """Change a setting of this copy, or keep a note of the user's own under a new name."""
        env = self._env
        if name in _SETTABLE:
            values = np.array(np.broadcast_to(getattr(env, name), env.num_envs), bool if name == "terminate" else float)
            values[self._lane] = bool(value) if name == "terminate" else whole(value, name)
            setattr(env, name, values)
        elif name in (*_METHODS, *_SHARED, *_SINGLE, *_FIXED_ELSEWHERE, *ARGUMENTS) or hasattr(env, name):
            how = 'reset the copy with options={"state": x}' if name == "state" else "make a new environment"
            raise InputError(f"{name}: only {' and '.join(_SETTABLE)} can be set on a running environment; {how}")
        else:
            env.notes[name, self._lane] = value

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        mask = np.arange(self._env.num_envs) == self._lane
        seeds = [seed if chosen else None for chosen in mask]
        observations, info = self._env.reset(seed=seeds, options={**(options or {}), "reset_mask": mask})
        return observations[self._lane], _of_lane(info, self._lane)

    def step(self, action: Array) -> None:
        raise InputError("step: the copies of a native vector environment step together")

    def render(self) -> Array | None:
        return self._env.render_copy(self._lane)

    def close(self) -> None:
        """A copy holds nothing to release."""
