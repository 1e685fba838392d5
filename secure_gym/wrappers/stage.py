"""How a wrapper puts its stage into the signal path."""

from collections.abc import Callable
from typing import Any, TypeVar

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec

from .._support import Array, brief
from ..envs import PlantEnv
from ..envs.specs import PortableSpec
from ..errors import InputError
from ..policies.attack_record import with_attack
from ..policies.preprocessing import changes_actions, layers
from ..simulation import Simulator
from .foreign import ForeignPath

Result = TypeVar("Result")


class Stage(gym.Wrapper[Any, Array, Any, Array]):
    """Connects its attack or its shield, and that of a stage inside it, to the signal path during each call.

    The path fixes the order of the stages, so the order of the wrappers does not matter, and the wrapped
    environment is left as it was. For our environments the path is their simulator. For any other, it is a
    `ForeignPath`, which the innermost stage owns.
    """

    _role: str
    _path: Simulator | ForeignPath

    def __init__(self, env: gym.Env[Any, Array], role: str) -> None:
        name = type(self).__name__
        if not isinstance(env, gym.Env):
            hint = "; give a vector environment the keywords" if isinstance(env, gym.vector.VectorEnv) else ""
            raise InputError(f"{name} wraps a single Gymnasium environment, not {brief(env)}{hint}")
        wrappers = layers(env)
        stages = [layer for layer in wrappers if isinstance(layer, Stage)]
        self._owns_path = False
        if isinstance(env.unwrapped, PlantEnv):
            self._path = env.unwrapped.simulator
        elif stages:
            self._path = stages[0]._path
            for layer in wrappers[wrappers.index(stages[0]) :]:
                if changes_actions(layer):
                    raise InputError(
                        f"{name}: {type(layer).__name__} changes the actions between the attack and the shield; "
                        "put it inside both or outside both"
                    )
        else:
            self._path = ForeignPath(env)
            self._owns_path = True
        if getattr(self._path.route, role) is not None or any(stage._role == role for stage in stages):
            raise InputError(f"{name}: the environment has its {role} already")
        super().__init__(env)
        self._role = role
        # An `Attack` and a `Shield`, or their counterparts for a `ForeignPath`. The subclass adds its own.
        self._attack: Any = stages[-1]._attack if stages else None
        self._shield: Any = stages[-1]._shield if stages else None

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """The arguments that make this environment again."""
        spec = super().spec
        return spec if isinstance(spec, PortableSpec) else PortableSpec.of(spec)

    def _connected(self, call: Callable[..., Result], *args: Any, **kwargs: Any) -> Result:
        path: Any = self._path
        before = path.route
        attack = self._attack or before.attack
        shield = self._shield or before.shield
        if attack is before.attack and shield is before.shield:  # a stage outside this one has connected it
            return call(*args, **kwargs)
        path.connect(attack, shield)
        try:
            return call(*args, **kwargs)
        finally:
            path.route = before

    def _full_route(self) -> Any:
        """The route with this stage and those inside it. An attack that does not fit the plant fails here."""
        return self._connected(lambda: self._path.route)

    def _record_attack(self) -> None:
        """Write an attacking agent's settings on this wrapper's spaces, from which a saved model takes them."""
        settings = self._full_route().script.agent_settings
        self.observation_space = with_attack(self.observation_space, settings)
        self.action_space = with_attack(self.action_space, settings)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Begin an episode, as the wrapped environment does."""
        inner: Any = self._path if self._owns_path else self.env
        return self._connected(inner.reset, seed=seed, options=options)

    def step(self, action: Array) -> Any:
        """Step the wrapped environment, with this wrapper's stage in the signal path."""
        inner: Any = self._path if self._owns_path else self.env
        return self._connected(inner.step, action)
