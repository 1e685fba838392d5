"""What stood between an environment and a policy in training, done again on rows with one episode each."""

from __future__ import annotations

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium import wrappers

from .._support import Array
from ..errors import InputError

Rows = Any  # an array with a row per episode, or for a Dict space a dict of such arrays

# Wrappers that leave a policy's observations and the meaning of its actions alone.
_NEUTRAL = (
    "Autoreset",
    "ClipReward",
    "HumanRendering",
    "Monitor",
    "NormalizeReward",
    "OrderEnforcing",
    "PassiveEnvChecker",
    "RecordEpisodeStatistics",
    "RecordVideo",
    "RenderCollection",
    "StickyAction",
    "TimeLimit",
    "TransformReward",
)
_OURS = ("ActuatorAttack", "AttackerEnv", "AttackerView", "SafetyShield")
NEUTRAL_NAMES = frozenset((*_NEUTRAL, *_OURS))
# Wrappers whose function follows from their class and the spaces on either side.
_FIXED_BY_SPACES = (
    wrappers.ClipAction,
    wrappers.DtypeObservation,
    wrappers.FlattenObservation,
    wrappers.RescaleAction,
    wrappers.RescaleObservation,
    wrappers.ReshapeObservation,
)


def to_rows(items: Sequence[Any]) -> Rows:
    """Single observations as rows."""
    if isinstance(items[0], Mapping):
        return {key: to_rows([item[key] for item in items]) for key in items[0]}
    return np.array(items)


def each_row(rows: Rows) -> list[Any]:
    """Rows as single observations."""
    if isinstance(rows, Mapping):
        return [dict(zip(rows, values)) for values in zip(*map(each_row, rows.values()))]
    return list(rows)


def describe_space(space: gym.Space[Any]) -> Any:
    """A space as JSON data, with every digit of its bounds."""
    if isinstance(space, gym.spaces.Box):
        return [str(space.dtype), space.low.tolist(), space.high.tolist()]
    if isinstance(space, gym.spaces.Dict):
        return {key: describe_space(part) for key, part in space.items()}
    return repr(space)


class PickledByValue:
    """Pickles with cloudpickle, so that it may hold lambdas and classes defined in a script."""

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(self.__dict__)

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))


class Transform(PickledByValue):
    """One wrapper's effect on observations or on actions. `name` is the wrapper's class."""

    has_memory = False

    def __init__(self, name: str) -> None:
        self.name = name

    def for_lanes(self, count: int) -> Transform:
        """A transform for this many parallel episodes. One with memory returns a fresh copy."""
        return self

    def __call__(self, rows: Rows, lanes: Array, first: Array) -> Rows:
        """Transform the rows of the episodes `lanes`. `first` marks those that have only just begun."""
        raise NotImplementedError

    def content(self) -> list[Any] | None:
        """JSON data that determines the effect, or None if it rests on a user's code."""
        return None


@dataclass
class Training:
    """The part of a policy's training environment that is known, from the policy inwards.

    Attributes:
        observation_space: What goes into the first of `observation_steps`.
        action_space: What comes out of the last of `action_steps`.
        complete: The steps reach all the way to the unwrapped environment.
        unread: Names of wrappers further in, which ran in other processes.
        attack_settings: The range and timing of an attacker's actions.
    """

    observation_space: gym.Space[Any]
    action_space: gym.Space[Any]
    observation_steps: list[Transform] = field(default_factory=list)
    action_steps: list[Transform] = field(default_factory=list)
    complete: bool = False
    unread: list[str] = field(default_factory=list)
    attack_settings: dict[str, Any] = field(default_factory=dict)


class Moments(Protocol):
    """The running statistics of Gymnasium and of Stable-Baselines3."""

    mean: Array
    var: Array


class Normalize(Transform):
    """(x - mean)/sqrt(var + epsilon), cut at ±`limit`. It never updates the statistics."""

    def __init__(self, name: str, moments: Moments | Mapping[str, Moments], epsilon: float, limit: float) -> None:
        super().__init__(name)
        self.moments = moments
        self.epsilon = epsilon
        self.limit = limit

    def _scale(self, rows: Array, moments: Moments) -> Array:
        scaled = (rows - moments.mean) / np.sqrt(moments.var + self.epsilon)
        return np.clip(scaled, -self.limit, self.limit).astype(np.float32)

    def __call__(self, rows: Rows, lanes: Array, first: Array) -> Rows:
        if isinstance(self.moments, Mapping):
            return rows | {key: self._scale(rows[key], part) for key, part in self.moments.items()}
        return self._scale(rows, self.moments)

    def content(self) -> list[Any]:
        parts = self.moments if isinstance(self.moments, Mapping) else {"": self.moments}
        numbers = {key: [part.mean.tolist(), part.var.tolist()] for key, part in parts.items()}
        return ["normalize", numbers, self.epsilon, self.limit]


class StackFrames(Transform):
    """The last `size` observations, oldest first, along a new axis or `joined` along their last.

    Before an episode's first observation stands `padding`, or if that is None the first observation itself.
    """

    has_memory = True
    _frames: Array

    def __init__(self, name: str, space: gym.Space[Any], size: int, padding: Array | None, joined: bool) -> None:
        super().__init__(name)
        self.space = space
        self.size = size
        self.padding = padding
        self.joined = joined

    def for_lanes(self, count: int) -> StackFrames:
        fresh = StackFrames(self.name, self.space, self.size, self.padding, self.joined)
        fresh._frames = np.zeros((count, self.size, *(self.space.shape or ())), self.space.dtype)
        return fresh

    def __call__(self, rows: Rows, lanes: Array, first: Array) -> Rows:
        frames = np.roll(self._frames[lanes], -1, axis=1)
        frames[first] = rows[first, None] if self.padding is None else self.padding
        frames[:, -1] = rows
        self._frames[lanes] = frames
        return np.concatenate(frames.swapaxes(0, 1), axis=-1) if self.joined else frames

    def content(self) -> list[Any]:
        return ["stack", self.size, self.joined, None if self.padding is None else self.padding.tolist()]


class MapRows(Transform):
    """A function of one observation or one action."""

    def __init__(self, name: str, function: Callable[[Any], Any], content: list[Any] | None = None) -> None:
        super().__init__(name)
        self.function = function
        self._content = content

    def __call__(self, rows: Rows, lanes: Array, first: Array) -> Rows:
        return to_rows([self.function(row) for row in each_row(rows)])

    def content(self) -> list[Any] | None:
        return self._content


class _Feed(gym.Env[Any, Any]):
    """Stands in for a wrapper's environment, and returns the observation that it is handed."""

    observation: Any = None

    def __init__(self, like: gym.Env[Any, Any]) -> None:
        self.observation_space = like.observation_space
        self.action_space = like.action_space

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        return self.observation, {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        return self.observation, 0.0, False, False, {}


class RunWrapper(Transform):
    """Any observation wrapper. It may have memory, so each episode runs a copy of it."""

    has_memory = True

    def __init__(self, wrapper: gym.Wrapper[Any, Any, Any, Any], count: int = 0) -> None:
        super().__init__(type(wrapper).__name__)
        self._prototype = self._detached(wrapper)
        self._copies = [self._detached(wrapper) for _ in range(count)]

    @staticmethod
    def _detached(wrapper: gym.Wrapper[Any, Any, Any, Any]) -> Any:
        return copy.deepcopy(wrapper, {id(wrapper.env): _Feed(wrapper.env)})

    def for_lanes(self, count: int) -> RunWrapper:
        return RunWrapper(self._prototype, count)

    def __call__(self, rows: Rows, lanes: Array, first: Array) -> Rows:
        results = []
        for row, lane, begins in zip(each_row(rows), lanes, first):
            wrapper = self._copies[lane]
            wrapper.env.observation = row
            try:
                results.append((wrapper.reset() if begins else wrapper.step(None))[0])
            except (AttributeError, KeyError, TypeError) as error:
                raise InputError(
                    f"the policy was trained behind {self.name}, which failed when given the observation alone "
                    f"({type(error).__name__}: {error}); give a function that prepares the observation itself"
                ) from error
        return to_rows(results)


def is_neutral(wrapper: gym.Wrapper[Any, Any, Any, Any]) -> bool:
    """Whether this wrapper is known to leave observations and the meaning of actions alone."""
    if isinstance(wrapper, gym.RewardWrapper) or any(cls.__name__ in NEUTRAL_NAMES for cls in type(wrapper).mro()):
        return True
    return type(wrapper).step is gym.Wrapper.step and type(wrapper).reset is gym.Wrapper.reset


def layers(env: gym.Env[Any, Any]) -> list[gym.Wrapper[Any, Any, Any, Any]]:
    """An environment's wrappers, from the innermost to the outermost."""
    return [*layers(env.env), env] if isinstance(env, gym.Wrapper) else []


def changes_actions(wrapper: gym.Wrapper[Any, Any, Any, Any]) -> bool:
    """Whether an action means something else above this wrapper than below it."""
    if is_neutral(wrapper):
        return False
    return isinstance(wrapper, gym.ActionWrapper) or wrapper.action_space != wrapper.env.action_space


def transform_of(wrapper: gym.Wrapper[Any, Any, Any, Any]) -> Transform | None:
    """The effect of a wrapper that is not neutral, or None if it cannot be done again."""
    name = type(wrapper).__name__
    inner = wrapper.env
    content = None
    if type(wrapper) in _FIXED_BY_SPACES:
        spaces = (inner.observation_space, wrapper.observation_space, inner.action_space, wrapper.action_space)
        content = [name, *map(describe_space, spaces)]
    if isinstance(wrapper, gym.ActionWrapper):
        own_function = type(wrapper).action is wrappers.TransformAction.action
        return MapRows(name, getattr(wrapper, "func" if own_function else "action"), content)
    if type(wrapper) is wrappers.NormalizeObservation:
        return Normalize(name, wrapper.obs_rms, wrapper.epsilon, np.inf)
    if isinstance(wrapper, wrappers.TransformObservation):
        own_function = type(wrapper).observation is wrappers.TransformObservation.observation
        return MapRows(name, wrapper.func, content) if own_function else RunWrapper(wrapper)
    if type(wrapper) is wrappers.FrameStackObservation and isinstance(inner.observation_space, gym.spaces.Box):
        padding = None if wrapper.padding_type == "reset" else np.asarray(wrapper.padding_value)
        return StackFrames(name, inner.observation_space, wrapper.stack_size, padding, joined=False)
    if isinstance(wrapper, gym.ObservationWrapper | wrappers.FrameStackObservation):
        return RunWrapper(wrapper)
    return None
