"""Users' policies, as attackers or controllers that see and act as they did in training."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeGuard

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from .._support import Array, brief, floats, require
from ..errors import InputError
from ..files import PathLike, digest
from .attack_record import recorded_attack
from .detached import Host
from .memory import caller_for, has_lstm, memory_keywords, predict
from .preprocessing import (
    PickledByValue,
    Rows,
    Training,
    Transform,
    changes_actions,
    describe_space,
    each_row,
    is_neutral,
    layers,
    shape_of,
    to_rows,
    transform_of,
)

if TYPE_CHECKING:
    from stable_baselines3.common.vec_env import VecEnv, VecNormalize


class Predictor(Protocol):
    """Anything with the `predict` of Stable-Baselines3."""

    def predict(self, observation: Any, *, deterministic: bool = ...) -> tuple[Any, Any]: ...


PolicyLike = Predictor | Callable[..., ArrayLike] | PathLike


class Policy(PickledByValue):
    """A policy on rows of observations, with the preprocessing that it was trained with. See `load_policy`.

    It shares its weights and statistics with the model, so it follows further training. A pickle is a snapshot,
    and holds no environment.

    Attributes:
        model: The network, the object with `predict`, or the function.
        training: For a Stable-Baselines3 model, what is known of its environment; else None.
    """

    def __init__(self, model: Any, training: Training | None = None) -> None:
        self.model = model
        self.training = training

    @property
    def digest(self) -> str | None:
        """A hash of all that decides the actions, or None if some of that is a user's code.

        It is the same in every process, and after saving and loading.
        """
        if self.training is None:
            return None
        from .sb3_models import network_digest

        training = self.training
        steps = [step.content() for step in (*training.observation_steps, *training.action_steps)]
        network = network_digest(self.model)
        if network is None or None in steps:
            return None
        spaces = [describe_space(space) for space in (self.model.observation_space, self.model.action_space)]
        return digest([network, spaces, steps, training.attack_settings])

    @property
    def function(self) -> Callable[..., ArrayLike] | None:
        """The user's function, if the policy is a plain one."""
        return None if hasattr(self.model, "predict") else self.model

    @property
    def attack_settings(self) -> dict[str, Any]:
        """The arguments of `Attack` that an attacker was trained with, as far as they are known."""
        return dict(self.training.attack_settings) if self.training else {}

    @property
    def has_memory(self) -> bool:
        """Whether the network is recurrent, or a wrapper that it was trained behind may remember earlier steps."""
        steps = (*self.training.observation_steps, *self.training.action_steps) if self.training else ()
        return has_lstm(self.model) or any(step.has_memory for step in steps)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: ArrayLike | None = None,
        deterministic: bool = True,
    ) -> tuple[Array, Any]:
        """Act on the observations of the unwrapped environment, with the signature of Stable-Baselines3.

        Args:
            observation: Rows of observations. For a Stable-Baselines3 model, also a single one.
            state: For a policy with memory, such as an LSTM or a frame stack: what the last call returned.
            episode_start: For such a policy: which rows have only just been reset.
            deterministic: Must be true.

        Returns:
            The actions, and the state for the next call, which is None without memory.

        Raises:
            InputError: If random actions are asked for, or a policy with memory is not told where episodes start.
        """
        training = self.training
        if not deterministic:
            raise InputError("deterministic: a Policy has only deterministic actions")
        if training is None and self.function is None:  # the user's own object, which knows its state best
            actions, state = predict(self.model, memory_keywords(self.model), observation, state, episode_start)
            return floats(actions, "the policy's action"), state
        if episode_start is None and (self.has_memory or state is not None):
            raise InputError("episode_start: this policy has memory, so give this, and the state of the last call")
        single = training is not None and shape_of(observation) == shape_of(training.observation_space)
        rows = to_rows([observation]) if single else observation
        count = len(each_row(rows))
        first = np.ones(count, bool) if state is None else np.array(episode_start, bool).reshape(count)
        actor = state or Actor(self, count)
        actions = actor.run(rows, np.arange(count), first)
        return actions[0] if single else actions, actor if actor.has_memory else None

    def __deepcopy__(self, memo: dict[int, Any]) -> Policy:
        return self

    def __repr__(self) -> str:
        steps = [*self.training.observation_steps, *self.training.action_steps] if self.training else []
        name = getattr(self.model, "__name__", type(self.model).__name__)
        return f"Policy({', '.join([name, *(step.name for step in steps)])})"


def is_sb3_model(thing: object) -> bool:
    """Whether this is an algorithm or a network of Stable-Baselines3, without importing that library."""
    algorithms = sys.modules.get("stable_baselines3.common.base_class")
    return algorithms is not None and isinstance(thing, algorithms.BaseAlgorithm | algorithms.BasePolicy)


def is_policy(thing: object) -> TypeGuard[PolicyLike]:
    """Whether `load_policy` is meant to take this. A string counts if it ends in .zip."""
    if isinstance(thing, str):
        return thing.lower().endswith(".zip")
    return isinstance(thing, os.PathLike) or callable(thing) or hasattr(thing, "predict")


def load_policy(
    source: PolicyLike,
    *,
    normalization: VecNormalize | PathLike | Literal[False] | None = None,
    env: gym.Env[Any, Any] | VecEnv | None = None,
) -> Policy:
    """Make a policy that can be pickled and given as `attack`, `sensor_attack`, `controller` or `backup`.

    Those arguments call this themselves, so it is needed only for its keywords. A model that still has its
    environment brings that environment's `VecNormalize`, frame stacks, and observation and action wrappers.
    Saved models and statistics hold pickles: name only those that you trust. A file that is only found beside the
    model is read as numbers, and never run.

    Args:
        source: A Stable-Baselines3 model or the path of a saved one, an object with `predict`, or a function.
        normalization: For a saved model, its `VecNormalize` or the file saved by that; False if it had none. By
            default, NAME_vecnormalize.pkl beside NAME.zip, the file of a `CheckpointCallback`, or a
            vecnormalize.pkl or vec_normalize.pkl that was saved at the same step as the model.
        env: An environment wrapped as in training, in place of the model's own.

    Returns:
        The policy. A `Policy` is returned as it is.

    Raises:
        InputError: If the source is no policy, or what it saw in training is known to be missing.
    """
    is_path = isinstance(source, str | os.PathLike)
    if is_path or is_sb3_model(source):
        return _load_sb3(source, normalization, env)
    if not is_policy(source):
        raise InputError(f"expected a model, the path of a saved one, or a function, got {brief(source)}")
    if normalization is not None or env is not None:
        raise InputError("normalization, env: these are for a Stable-Baselines3 model or the path of one")
    return source if isinstance(source, Policy) else Policy(source)


def _load_sb3(source: Any, normalization: Any, env: Any) -> Policy:
    require("stable_baselines3", "rl")
    from . import sb3_models

    settings: dict[str, Any] = {}  # those that `train_attacker` wrote
    path = None
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        if not path.is_file() and Path(f"{path}.zip").is_file():  # `model.save` adds the suffix
            path = Path(f"{path}.zip")
        network, saved, settings = sb3_models.read_archive(path)
    else:
        network = getattr(source, "policy", source)
        saved = vars(source)
        env = saved.get("env") if env is None else env

    if env is None:
        training = Training(network.observation_space, network.action_space)
    elif shape_of(env.observation_space) != shape_of(network.observation_space) and not hasattr(env, "venv"):
        raise InputError(f"env: it gives {env.observation_space}, and the model takes {network.observation_space}")
    else:
        training = sb3_models.read_environment(env)
    if not training.attack_settings:
        training.attack_settings = settings or recorded_attack(saved["action_space"], saved["observation_space"])
    if any(step.name == "VecNormalize" for step in training.observation_steps):
        if normalization is not None:
            raise InputError("normalization: the model's environment has a VecNormalize already")
    elif normalization is not False:
        has_run_there = saved.get("env") is not None and saved.get("_last_obs") is not None
        sees_raw = bool(settings) or has_run_there or hasattr(env, "norm_reward")  # a VecNormalize of rewards alone
        training.observation_steps += _normalizer(normalization, path, saved, sees_raw)
    return Policy(network, training)


def _normalizer(given: Any, path: Path | None, saved: Mapping[str, Any], sees_raw: bool) -> list[Transform]:
    """The step for the statistics that are given, or else found. `sees_raw` says that the model needs none."""
    from . import normalization

    found = None if given is not None or path is None else normalization.find_statistics(path, saved)
    statistics = found if given is None else normalization.read_statistics(given)
    if statistics is None:
        if not sees_raw:
            normalization.check_not_normalized(saved)
        return []
    normalization.check_fit(statistics, saved["observation_space"])
    return normalization.normalizer(statistics)


def above(policy: Policy, env: gym.Env[Any, Any], role: str) -> Policy:
    """The policy without those of its steps that the wrappers of `env` already take."""
    training = policy.training
    if training is None or not training.complete:
        return policy
    observation_steps = list(training.observation_steps)
    action_steps = list(training.action_steps)
    for wrapper in layers(env):
        acts = changes_actions(wrapper)
        step = None if is_neutral(wrapper) or (acts and role != "controller") else transform_of(wrapper)
        if step is None:
            continue
        steps, innermost = (action_steps, -1) if acts else (observation_steps, 0)
        if not steps or steps[innermost].name != step.name:
            raise InputError(f"{role}: the environment has {step.name} where the policy's training had none")
        if steps.pop(innermost).content() != step.content():
            message = f"{role}: the environment's {step.name} differs from the one that the policy was trained with"
            warnings.warn(f"{message}; leave it out, and the policy brings its own", stacklevel=2)
    rest = replace(
        training,
        observation_space=env.observation_space,
        action_space=env.action_space if role == "controller" else training.action_space,
        observation_steps=observation_steps,
        action_steps=action_steps,
    )
    return Policy(policy.model, rest)


class Actor:
    """A policy at work on `count` parallel episodes, with their memory."""

    def __init__(self, policy: Policy, count: int) -> None:
        self.policy = policy
        training = policy.training
        self._observation_steps = [step.for_lanes(count) for step in training.observation_steps] if training else []
        self._action_steps = [step.for_lanes(count) for step in training.action_steps] if training else []
        self._call = caller_for(policy.model, count)

    @property
    def has_memory(self) -> bool:
        """As for the policy, or its `predict` has returned a state."""
        return self._call.remembers or self.policy.has_memory

    def run(self, observations: Rows, lanes: Array, first: Array, host: Host = None) -> Array:
        """Actions for the episodes `lanes`, of which `first` marks those that have only just begun.

        A wrapper that reads its environment reads the `host`.
        """
        for step in self._observation_steps:
            observations = step(observations, lanes, first, host)
        actions = self._call(observations, lanes, first)
        for step in self._action_steps:
            actions = step(actions, lanes, first, host)
        return floats(actions, "the policy's action")


class Player(Actor):
    """An actor that is checked against the spaces of its `role`, which names it in messages.

    `wrappers` are the names of those that its observations and actions pass through.
    """

    def __init__(
        self,
        policy: Policy,
        count: int,
        role: str,
        observation_space: gym.Space[Any],
        action_space: gym.spaces.Box,
        wrappers: tuple[str, ...] = (),
    ) -> None:
        super().__init__(policy, count)
        self._role = role
        self._width = int(np.prod(action_space.shape))
        self._rescale: tuple[Array, Array] | None = None
        if policy.training is not None:
            self._check(policy.training, observation_space, action_space, wrappers)

    def _check(
        self, training: Training, observations: gym.Space[Any], actions: gym.spaces.Box, wrappers: tuple[str, ...]
    ) -> None:
        role = self._role
        own = training.action_space
        advice = "give load_policy(model, env=...) an environment that is wrapped as in training"
        if shape_of(training.observation_space) != shape_of(observations):
            raise InputError(
                f"{role}: the policy takes observations of shape {shape_of(training.observation_space)}, and these "
                f"have shape {shape_of(observations)}; if a wrapper made the difference, {advice}"
            )
        if not isinstance(own, gym.spaces.Box) or own.shape != actions.shape:
            raise InputError(f"{role}: the policy acts in {own}, and here an action has shape {actions.shape}")
        if role == "sensor_attack" and training.attack_settings.get("hold", 1) > 1:
            raise InputError(f"{role}: the policy was trained with an action repeat, which only attack= keeps")
        doubts = []
        if missing := [name for name in training.unread if name not in wrappers]:
            doubts.append(f"it was trained behind {', '.join(missing)}, which cannot be done again here")
        if training.observation_space != observations:
            doubts.append(f"it was trained on observations in {training.observation_space}, not {observations}")
        if not (np.allclose(own.low, actions.low) and np.allclose(own.high, actions.high)):
            bounded = own.is_bounded() and actions.is_bounded()
            if bounded:
                gain = (actions.high.astype(float) - actions.low) / (own.high - own.low)
                self._rescale = gain.ravel(), (actions.low - gain * own.low).ravel()
            doubts.append(f"its actions in {own} are {'mapped linearly onto' if bounded else 'taken as'} {actions}")
        if doubts:
            warnings.warn(f"{role}: {'; '.join(doubts)}. To be sure of the policy, {advice}", stacklevel=2)

    def __call__(self, observations: Rows, lanes: Array, first: Array, host: Host = None) -> Array:
        """As `run`, with one flat row for each episode."""
        actions = self.run(observations, lanes, first, host)
        if actions.size != len(lanes) * self._width:
            raise InputError(
                f"the {self._role}'s action: expected {self._width} numbers, got {actions.size / len(lanes):g}"
            )
        actions = actions.reshape(len(lanes), self._width)
        if self._rescale is not None:
            gain, offset = self._rescale
            return gain * actions + offset
        return actions
