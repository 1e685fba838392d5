"""How a wrapper puts its stage into the signal path."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

from .._support import Array
from ..envs import PlantEnv
from ..errors import InputError
from ..shields import Shield
from ..simulation import Attack


class Stage(gym.Wrapper[Array, Array, Array, Array]):
    """Connects its attack or shield to the plant's simulator for the length of each call.

    The simulator fixes the order of the stages, so the order of the wrappers does not matter, and the wrapped
    environment is left as it was.
    """

    _role: str

    def __init__(self, env: gym.Env[Array, Array], role: str) -> None:
        base = env.unwrapped
        if not isinstance(base, PlantEnv):
            raise InputError(f"{type(self).__name__} wraps a secure-gym environment, not {base}")
        layer, taken = env, getattr(base.simulator.route, role) is not None
        while isinstance(layer, gym.Wrapper):
            layer, taken = layer.env, taken or (isinstance(layer, Stage) and layer._role == role)
        if taken:
            raise InputError(f"{type(self).__name__}: the environment has its {role} already")
        super().__init__(env)
        self._role, self._simulator = role, base.simulator
        self._attack: Attack | None = None
        self._shield: Shield | None = None

    def _connected(self, call: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        simulator = self._simulator
        before = simulator.route
        simulator.connect(self._attack or before.attack, self._shield or before.shield)
        try:
            return call(*args, **kwargs)
        finally:
            simulator.route = before

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        return self._connected(self.env.reset, seed=seed, options=options)

    def step(self, action: Array) -> Any:
        return self._connected(self.env.step, action)
