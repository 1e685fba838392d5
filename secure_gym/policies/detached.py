"""Copies of a wrapper that are cut off from its training environment, and share no memory with each other."""

from __future__ import annotations

import dis
import io
import pickle
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from types import FunctionType
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from .._support import Array
from ..errors import InputError

# Where a policy is at work: the true states of our simulator's episodes, a foreign environment, or nowhere known.
Host = Array | gym.Env[Any, Any] | None

UNKNOWN = object()  # in place of what a copy cannot be told. Any arithmetic on it fails
_VALUES = (int, float, str, bytes, tuple, np.generic, gym.Space, type(None))


def dumps(thing: object, token_of: Callable[[Any], Any]) -> bytes:
    """A pickle, closures included, in which each part that has a token is replaced by that."""

    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: object) -> Any:
            return token_of(part)

    content = io.BytesIO()
    Pickler(content).dump(thing)
    return content.getvalue()


@dataclass
class Scene:
    """What one copy of a wrapper finds beneath it, and what it has sent there."""

    constants: dict[str, Any]
    host: Host = None
    lane: int = 0
    observation: Any = UNKNOWN
    actions: list[Any] = field(default_factory=list)
    random: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def attribute(self, name: str) -> Any:
        if name in self.constants:
            return self.constants[name]
        if isinstance(self.host, np.ndarray) and name == "state":
            return self.host[self.lane].copy()
        if isinstance(self.host, gym.Env) and hasattr(self.host, name):
            return getattr(self.host, name)
        # No AttributeError, which `getattr` with a default would swallow.
        raise InputError(f"it reads its environment's `{name}`, which is not to be had here")


class StandIn(gym.Env[Any, Any]):
    """Takes the place of an environment beneath the wrapper."""

    _scene: Scene
    _base: StandIn | None = None  # the pickles of 0.2.0 have neither

    def __init__(self, spaces: tuple[gym.Space[Any], gym.Space[Any]], scene: Scene, base: StandIn | None) -> None:
        vars(self).update(
            observation_space=spaces[0], action_space=spaces[1], _scene=scene, _base=base, _np_random=scene.random
        )

    @property
    def unwrapped(self) -> StandIn:
        return self._base or self

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or "_scene" not in vars(self):
            raise AttributeError(name)
        return self._scene.attribute(name)

    def __setattr__(self, name: str, value: Any) -> None:
        raise InputError(f"it sets its environment's `{name}`")

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        return self._scene.observation, {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self._scene.actions.append(action)
        return self._scene.observation, np.nan, False, False, {}


def _outer_variables(thing: object) -> Iterator[Any]:
    """What a function, or the methods of a class, take from the scopes around them."""
    members = [member for cls in thing.__mro__ for member in vars(cls).values()] if isinstance(thing, type) else [thing]
    for function in members:
        if isinstance(function, FunctionType) and not (function.__module__ or "").startswith("gymnasium."):
            yield from (cell.cell_contents for cell in function.__closure__ or ())
            loads = (step for step in dis.get_instructions(function) if step.opname == "LOAD_GLOBAL")
            yield from (function.__globals__.get(step.argval) for step in loads)


class Detached:
    """A snapshot of a wrapper. Its ties to the environments beneath it are cut, also those in closures.

    Attributes:
        obstacle: Why it cannot be copied, or None.
    """

    def __init__(self, wrapper: gym.Wrapper[Any, Any, Any, Any]) -> None:
        beneath = [wrapper.env]
        while isinstance(beneath[0], gym.Wrapper):
            beneath.insert(0, beneath[0].env)
        attributes = vars(beneath[0])
        self._spaces = [(env.observation_space, env.action_space) for env in beneath]
        self._constants: dict[str, Any] = getattr(attributes.get("simulator"), "constants", {})
        self._classes: list[type] = []
        self.obstacle: str | None = None
        depths = {id(env): depth for depth, env in enumerate(beneath)}
        parts = {id(part): name for name, part in attributes.items() if not isinstance(part, _VALUES)}

        def token_of(thing: Any) -> tuple[str, Any] | None:
            if id(thing) in depths:
                return "environment", depths[id(thing)]
            if isinstance(thing, type):  # unpickling a script's class would overwrite the methods of the original
                self._classes.append(thing)
                return "class", len(self._classes) - 1
            if isinstance(thing, EnvSpec):
                return "nothing", None
            if id(thing) in parts and not callable(thing):
                return "attribute", parts[id(thing)]
            return None

        try:
            self._content = dumps(wrapper, token_of)
            twin = self.copy()[0]
            for code in (type(twin), getattr(twin, "func", None)):
                if any(isinstance(each, gym.Env) and each.unwrapped is beneath[0] for each in _outer_variables(code)):
                    raise InputError("its code names the training environment itself")
        except InputError as error:
            self.obstacle = str(error)
        except Exception as error:  # pickling raises many types
            self.obstacle = f"it cannot be copied ({type(error).__name__}: {error})"

    def copy(self) -> tuple[Any, Scene]:
        """A new wrapper, and the scene that it is connected to."""
        scene = Scene(self._constants)
        base = StandIn(self._spaces[0], scene, None)
        stand_ins = [base, *(StandIn(spaces, scene, base) for spaces in self._spaces[1:])]
        find: dict[str, Callable[[Any], Any]] = {
            "environment": stand_ins.__getitem__,
            "class": self._classes.__getitem__,
            "nothing": lambda _: None,
            "attribute": lambda name: getattr(base, name),
        }

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, token: tuple[str, Any]) -> Any:
                return find[token[0]](token[1])

        return Unpickler(io.BytesIO(self._content)).load(), scene
