"""The signal path over an environment that does its own simulation."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from .._compile.simd import Routine
from .._support import Array, brief, floats
from ..envs.setup import FAR_ACTION
from ..errors import InputError
from ..policies.preprocessing import layers
from ..simulation import Attack
from ..simulation.attacks import Script
from ..simulation.seeding import KEY_LIMIT
from ..simulation.signals import overwrite
from ..simulation.threats import actuator_threat

if TYPE_CHECKING:
    from .foreign_shield import ForeignShield

_NEED_A_MODEL = ("greedy", "stealthy")
_ATTACK_STREAM = 1  # parts the attack's random numbers from those that the environment draws from the same seed
_ROUTES_KEPT = 8


def middle(space: gym.Space[Any]) -> Any:
    """The middle of a Box, or where it is unbounded the point nearest to 0. Any point of another space."""
    if not isinstance(space, gym.spaces.Box):
        return space.sample()
    bounded = np.isfinite(space.low) & np.isfinite(space.high)
    halves = (np.where(bounded, side, 0).astype(float) / 2 for side in (space.low, space.high))
    return np.clip(sum(halves), space.low, space.high).astype(space.dtype)


class ForeignAttack(NamedTuple):
    attack: Attack
    vulnerable: Sequence[int | str] | None


class ActionEntries:
    """The flattened entries of an environment's action, as the `Actuators` of an attack."""

    n = 0  # no state is known
    measured = ()

    def __init__(self, env: gym.Env[Any, Any], vulnerable: Sequence[int | str] | None) -> None:
        space: Any = env.action_space
        self.name = str(env.unwrapped)
        dt = getattr(env.unwrapped, "dt", None)
        self.dt = float(dt) if isinstance(dt, numbers.Real) and float(dt) > 0 else 1.0
        self.low: Array = space.low.astype(float).ravel()
        self.high: Array = space.high.astype(float).ravel()
        self.trim: Array = middle(space).astype(float).ravel()
        size = len(self.low)
        if vulnerable is None and size > 1:
            raise InputError(f"vulnerable: say which of the {size} entries of the action are attacked, such as [0]")
        chosen = np.atleast_1d([0] if vulnerable is None else vulnerable)
        if chosen.dtype == bool and chosen.shape == (size,):
            chosen = np.flatnonzero(chosen)
        valid = chosen.ndim == 1 and chosen.dtype.kind in "iu" and ((chosen >= 0) & (chosen < size)).all()
        if not valid or (np.diff(chosen) <= 0).any():
            raise InputError(f"vulnerable: expected rising indices from 0 to {size - 1}, got {brief(vulnerable)}")
        self.vulnerable: Array = chosen

    def bound(self, attack_bound: ArrayLike | None) -> Array:
        reach = np.maximum(self.high - self.trim, self.trim - self.low)[self.vulnerable]
        bound = reach if attack_bound is None else floats(attack_bound, "bound")
        if bound.shape not in ((), reach.shape) or not (bound >= 0).all():
            raise InputError(f"bound: expected one number >= 0, or {len(reach)}, got {brief(attack_bound)}")
        if not np.isfinite(np.minimum(bound, reach)).all():
            raise InputError("bound: the action space is unbounded, so the attack needs a finite bound")
        return np.minimum(bound, reach)

    def input_box(self, attack_bound: ArrayLike | None) -> tuple[Array, Array]:
        radius = np.full(len(self.low), np.inf)
        radius[self.vulnerable] = self.bound(attack_bound)
        return np.maximum(self.low, self.trim - radius), np.minimum(self.high, self.trim + radius)


class ForeignRoute:
    """The attack and the shield that a step passes through.

    Attributes:
        on_model: The attack writes the vulnerable inputs of the shield's plant, and not entries of the action.
    """

    def __init__(self, env: gym.Env[Any, Any], attack: ForeignAttack | None, shield: ForeignShield | None) -> None:
        self.attack = attack
        self.shield = shield
        self.on_model = False
        if attack is None:
            return
        spec, vulnerable = attack
        if spec.disturbs or spec.spoofs:
            raise InputError("disturbs, spoofs: only a secure-gym environment lets an attacker set these")
        aimed = spec.kind in _NEED_A_MODEL
        if shield is not None and len(shield.plant.vulnerable):
            same = shield.one_to_one and np.ravel([vulnerable]).tolist() == shield.plant.vulnerable.tolist()
            self.on_model = vulnerable is None or (aimed and same)
        if aimed and not self.on_model:
            raise InputError(
                f"attack: {spec.kind!r} needs a model of the plant, and attacks that model's vulnerable inputs. Wrap "
                f"{env.unwrapped} in a SafetyShield first and leave out `vulnerable`, or choose an attack such as "
                "'square', 'random' or a policy"
            )
        if shield is not None and self.on_model:
            self.script = Script(spec, shield.plant, shield.shield)
            region = shield.shield.region if shield.shield else shield.plant.safe_set
            self._threat = actuator_threat(shield.plant, region) if aimed else None
        else:
            self.script = Script(spec, ActionEntries(env, vulnerable), None)
            self._threat = None
        self._history = np.zeros((1, self.script.memory, self.script.width))
        self._overwrite = Routine(overwrite, self.script.settings)

    def strike(self, command: Array, reading: Array | None, path: ForeignPath) -> Array:
        """The command with the attack laid over it."""
        script = self.script
        slopes = np.zeros(script.width)
        if self._threat is not None and reading is not None:
            surfaces = self._threat(np.r_[reading, command]).reshape(-1, 1 + len(reading) + script.width)
            slopes = surfaces[surfaces[:, 0].argmax(), 1 + len(reading) :].copy()
        agent = np.zeros((1, script.width)) if path.agent_action is None else path.agent_action
        if agent.shape[1] != script.width:
            raise InputError(
                f"the attacker has {agent.shape[1]} actions, and the shield's plant {script.width} vulnerable inputs; "
                "put SafetyShield inside the attack's wrapper"
            )
        attacked = command.copy()
        self._overwrite(np.array([path.clock]), path.key, slopes[None], agent, self._history, attacked[None])
        return attacked


class ForeignPath:
    """Takes an action through the attack and the shield, and hands it to `env`.

    Attributes:
        clock: Steps since the reset.
        key: An array that holds the key of the episode's random numbers.
        agent_action: One row with an attacking agent's action.
    """

    def __init__(self, env: gym.Env[Any, Any]) -> None:
        space = env.action_space
        if not isinstance(space, gym.spaces.Box) or not np.issubdtype(space.dtype, np.floating):
            raise InputError(f"an attack or a shield needs a Box of real actions, and {env.unwrapped} has {space}")
        if any(isinstance(layer, gym.wrappers.Autoreset) for layer in layers(env)):
            raise InputError("an attack or a shield must see every reset: put Autoreset outside it")
        self.env = env
        self.clock = 0
        self.key = np.zeros(1, np.uint64)
        self.agent_action: Array | None = None
        self.route = ForeignRoute(env, None, None)
        self._routes = [self.route]
        self._middle = middle(space)
        self._random: np.random.Generator | None = None
        self._far_action = FAR_ACTION

    def connect(self, attack: ForeignAttack | None, shield: ForeignShield | None) -> None:
        """Use this attack and shield from now on. Wrappers call this on every step, so routes are kept."""
        for route in self._routes:
            if route.attack is attack and route.shield is shield:
                break
        else:
            route = ForeignRoute(self.env, attack, shield)
            self._routes = [*self._routes, route][-_ROUTES_KEPT:]
        self.route = route

    def reset(self, *, seed: int | None, options: dict[str, Any] | None) -> tuple[Any, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed, options=options)
        if seed is not None or self._random is None:
            self._random = np.random.default_rng(None if seed is None else [seed, _ATTACK_STREAM])
        self.key[0] = self._random.integers(KEY_LIMIT)
        self.clock = 0
        shield = self.route.shield
        ours = {"input": self._middle.astype(float)} if shield is None else shield.reset(observation)
        return observation, ours | info

    def _check_agent_action(self) -> None:
        if self.agent_action is not None and (size := np.abs(self.agent_action).max()) > self._far_action:
            self._far_action = np.inf
            message = f"an attacker's action of size {size:g} was cut to [-1, 1], which spans the attack's range"
            warnings.warn(message, stacklevel=2)

    def step(self, action: ArrayLike) -> tuple[Any, Any, bool, bool, dict[str, Any]]:
        if self._random is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        route = self.route
        shield = route.shield
        wanted = floats(action, "action")
        if wanted.shape != self._middle.shape:
            raise InputError(f"action: expected shape {self._middle.shape}, got {wanted.shape}")
        self._check_agent_action()
        wanted = sent = wanted.ravel()
        if route.attack is not None and not route.on_model:
            sent = route.strike(wanted, None, self)
        if shield is None:
            sent = np.where(np.isfinite(sent), sent, self._middle.ravel())  # NaN never reaches the plant
        else:
            reading = shield.read()
            command = shield.command_of(sent)
            if route.on_model:
                command = route.strike(command, shield.best_known_state(reading), self)
            sent = shield.filter(reading, command, shield.command_of(wanted))
        applied = sent.astype(self._middle.dtype).reshape(self._middle.shape)
        observation, reward, terminated, truncated, info = self.env.step(applied)
        self.clock += 1
        ours = {"input": applied.astype(float)} if shield is None else shield.report(observation)
        return observation, reward, terminated, truncated, ours | info
