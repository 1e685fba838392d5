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
from .detached import UNKNOWN, Detached, Host, Scene, StandIn, dumps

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
_TRIALS = 3  # calls in which a wrapper can show that it has memory
_Feed = StandIn  # as the pickles of 0.2.0 name it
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


def take_rows(rows: Rows, which: Array | slice) -> Rows:
    """Some of the rows."""
    if isinstance(rows, Mapping):
        return {key: take_rows(part, which) for key, part in rows.items()}
    return rows[which]


def shape_of(thing: Any) -> Any:
    """The shape of a space or of an observation. That of a Dict is a dict of shapes."""
    if isinstance(thing, Mapping):
        return {key: shape_of(part) for key, part in thing.items()}
    return thing.shape if isinstance(thing, gym.Space) else np.shape(thing)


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

    def __call__(self, rows: Rows, lanes: Array, first: Array, host: Host = None) -> Rows:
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

    def __call__(self, rows: Rows, lanes: Array, first: Array, host: Host = None) -> Rows:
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

    def __call__(self, rows: Rows, lanes: Array, first: Array, host: Host = None) -> Rows:
        frames = np.roll(self._frames[lanes], -1, axis=1)
        frames[first] = rows[first, None] if self.padding is None else self.padding
        frames[:, -1] = rows
        self._frames[lanes] = frames
        return np.concatenate(frames.swapaxes(0, 1), axis=-1) if self.joined else frames

    def content(self) -> list[Any]:
        return ["stack", self.size, self.joined, None if self.padding is None else self.padding.tolist()]


class MapRows(Transform):
    """A function of one observation or one action."""

    def __init__(self, name: str, function: Callable[[Any], Any], content: list[Any] | None) -> None:
        super().__init__(name)
        self.function = function
        self._content = content

    def __call__(self, rows: Rows, lanes: Array, first: Array, host: Host = None) -> Rows:
        return to_rows([self.function(row) for row in each_row(rows)])

    def content(self) -> list[Any] | None:
        return self._content


def _has_nan(rows: Rows) -> bool:
    return any(map(_has_nan, rows.values())) if isinstance(rows, Mapping) else bool((rows != rows).any())


class RunWrapper(Transform):
    """Any observation wrapper or action wrapper. It may have memory, so each episode runs a copy of its own."""

    def __init__(self, wrapper: gym.Wrapper[Any, Any, Any, Any]) -> None:
        super().__init__(type(wrapper).__name__)
        self._acts = isinstance(wrapper, gym.ActionWrapper)
        plain = gym.ActionWrapper if self._acts else gym.ObservationWrapper
        self._sees_steps = type(wrapper).step is not plain.step or type(wrapper).reset is not plain.reset
        self._detached = Detached(wrapper)
        self._copies: dict[int, tuple[Any, Scene]] = {}
        self.has_memory = self._sees_steps or self._changes_itself(wrapper)

    def __setstate__(self, state: bytes) -> None:
        super().__setstate__(state)
        if "_prototype" in vars(self):  # from 0.2.0
            RunWrapper.__init__(self, vars(self).pop("_prototype"))

    def _changes_itself(self, wrapper: gym.Wrapper[Any, Any, Any, Any]) -> bool:
        """Whether a copy differs after a few calls. If those fail, it is taken to."""
        space = copy.deepcopy(wrapper.action_space if self._acts else wrapper.env.observation_space)
        space.seed(0)
        simulator = vars(wrapper.unwrapped).get("simulator")
        states = getattr(getattr(simulator, "lanes", None), "state", None)
        pictures = set()
        try:
            trial = self.for_lanes(1)
            for call in range(_TRIALS):
                with np.errstate(all="ignore"):
                    trial(to_rows([space.sample()]), np.zeros(1, int), np.array([call == 0]), states)
                twin, scene = trial._copies[0]
                picture = dumps(twin, lambda part: id(part) if isinstance(part, type | StandIn) else None)
                pictures.add((picture, repr(scene.random.bit_generator.state)))
        except Exception:  # of the wrapper's code, or of pickling what that has made
            return True
        return len(pictures) > 1

    def _refusal(self, cause: str) -> InputError:
        return InputError(
            f"the policy was trained behind {self.name}, which cannot be run apart from its environment: {cause}. "
            "Give a function that does its work and calls the model"
        )

    def for_lanes(self, count: int) -> RunWrapper:
        if self._detached.obstacle:
            raise self._refusal(self._detached.obstacle)
        fresh = RunWrapper.__new__(RunWrapper)
        vars(fresh).update(vars(self), _copies={})
        return fresh

    @staticmethod
    def _observe(wrapper: Any, scene: Scene, observation: Any, begins: bool) -> Any:
        scene.observation = observation
        if begins:
            return wrapper.reset()[0]
        shown = wrapper.step(UNKNOWN)[0]
        if len(scene.actions) != 1 or scene.actions[0] is not UNKNOWN:
            raise InputError("it changes the actions too")
        return shown

    @staticmethod
    def _act(wrapper: Any, scene: Scene, action: Any, begins: bool) -> Any:
        if begins:
            wrapper.reset()
        shown = wrapper.step(action)[0]
        if len(scene.actions) != 1:
            raise InputError(f"it takes {len(scene.actions)} steps for one action")
        if shown is not UNKNOWN:
            raise InputError("it changes the observations too")
        return np.array(scene.actions[0])

    def __call__(self, rows: Rows, lanes: Array, first: Array, host: Host = None) -> Rows:
        run, alone = (self._act, "the action alone") if self._acts else (self._observe, "the observation alone")
        results = []
        for row, lane, begins in zip(each_row(rows), lanes.tolist(), first):
            if lane not in self._copies:
                self._copies[lane] = self._detached.copy()
            wrapper, scene = self._copies[lane]
            scene.host, scene.lane, scene.actions = host, lane, []
            try:
                results.append(run(wrapper, scene, row, begins))
            except InputError as error:
                raise self._refusal(str(error)) from error
            except Exception as error:  # a user's code may raise anything
                raise self._refusal(f"given {alone}, it fails with {type(error).__name__}: {error}") from error
            finally:
                scene.host = None  # so that a pickle holds no environment
        result = to_rows(results)
        if self._sees_steps and _has_nan(result) and not _has_nan(rows):
            raise self._refusal(f"given {alone}, and no reward, it returns NaN")
        return result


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
    if type(wrapper) in _FIXED_BY_SPACES:
        spaces = (inner.observation_space, wrapper.observation_space, inner.action_space, wrapper.action_space)
        return MapRows(name, Detached(wrapper).copy()[0].func, [name, *map(describe_space, spaces)])
    if type(wrapper) is wrappers.NormalizeObservation:
        return Normalize(name, wrapper.obs_rms, wrapper.epsilon, np.inf)
    if type(wrapper) is wrappers.FrameStackObservation and isinstance(inner.observation_space, gym.spaces.Box):
        padding = None if wrapper.padding_type == "reset" else np.asarray(wrapper.padding_value)
        return StackFrames(name, inner.observation_space, wrapper.stack_size, padding, joined=False)
    if isinstance(wrapper, gym.ActionWrapper | gym.ObservationWrapper | wrappers.FrameStackObservation):
        return RunWrapper(wrapper)
    return None
