"""The environment as the attacker sees it."""

from collections.abc import Callable, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike

from .._support import Array, brief
from ..envs import PlantEnv
from ..envs.roles import CRASH, Defender, Reward, attacker_reward, check_reward, users_reward
from ..envs.specs import copyable
from ..errors import InputError
from ..model.observations import action_space
from ..policies.policy import PolicyLike
from ..policies.preprocessing import changes_actions, layers
from ..simulation import Attack
from .attacking import AttackStage
from .foreign import middle
from .seat import Seat

_VIEW_ARGUMENTS = ("controller", "hold", "disturbs", "attack_start", "attack_bound", "spoofs", "reward")


class AttackerView(AttackStage, gym.utils.RecordConstructorArgs):
    """Makes the agent the attacker, against a fixed controller, on any environment with a Box action space.

    ## Action Space

    One float32 in [-1, 1] per vulnerable input, spanning the attack's range and kept for `hold` steps. With
    `disturbs`, n more entries set the disturbance. With `spoofs`, the last entries set the next reading's error.

    ## Observation Space

    That of the wrapped environment.

    ## Rewards

    Summed over the repeated steps: -0.1 times the margin to the safe set's edge, and 10 for a violation. On an
    environment that is not ours, minus that environment's reward.

    ## Starting State

    That of the wrapped environment.

    ## Episode End

    That of the wrapped environment. On ours, the time limit counts the attacker's actions, and not their repeats.

    Args:
        env: The environment.
        controller: "clf-cbf", "lqr", "idle", "hostile", a policy (see `load_policy`), or a function from rows of
            states to rows of commands in physical units. On an environment that is not ours: "idle", a policy, or a
            function from one observation to its action.
        hold: Steps for which each action is kept.
        disturbs: Whether the attacker sets the disturbance too.
        attack_start: When the attack begins, as `start` of `Attack`.
        attack_bound: The attack's range about the trim, or about the middle of a foreign action. By default what the
            monitor lets through, or the whole range.
        spoofs: Whether the attacker sets the sensor's error too.
        vulnerable: As for `ActuatorAttack`.
        bound: Another name for `attack_bound`.
        reward: The attacker's own reward, as for `PlantEnv`. It needs an environment that reports a state.

    Raises:
        InputError: If the attack or the controller does not fit the environment, or that has an attack already.
    """

    def __init__(
        self,
        env: gym.Env[Any, Array],
        controller: str | PolicyLike = "clf-cbf",
        hold: int = 1,
        disturbs: bool = False,
        attack_start: float | tuple[float, float] | str = 0.0,
        attack_bound: ArrayLike | None = None,
        *,
        spoofs: bool = False,
        vulnerable: Sequence[int | str] | None = None,
        bound: ArrayLike | None = None,
        reward: Reward | None = None,
    ) -> None:
        if bound is not None and attack_bound is not None:
            raise InputError("bound, attack_bound: these are one argument, so give one of them")
        attack_bound = attack_bound if bound is None else bound
        recorded = {
            "controller": controller,
            "hold": hold,
            "disturbs": disturbs,
            "attack_start": attack_start,
            "attack_bound": attack_bound,
            "spoofs": spoofs,
            "vulnerable": vulnerable,
            "reward": reward,
        }
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **copyable(recorded))
        AttackStage.__init__(self, env, "attack")
        attack = Attack(None, attack_start, attack_bound, hold=hold, disturbs=disturbs, spoofs=spoofs)
        self._width = self._install(attack, vulnerable)
        self.action_space = action_space(self._width)
        self._record_attack()
        self._hold = hold
        self._reward = check_reward(reward)
        self._settings: dict[str, Any] | None = None

        self._plant_env = env.unwrapped if isinstance(env.unwrapped, PlantEnv) else None
        self._defender = Defender(controller)
        policy = self._defender.policy
        if self._plant_env is None and policy is None and controller != "idle":
            raise InputError(
                f"controller: {brief(controller)} needs a model of the plant, which {env.unwrapped} does not have; "
                'give a policy, a function of the observation, or "idle"'
            )
        physical = self._plant_env is not None and self._defender.sees_states
        self._seat = None if policy is None or physical else Seat(policy, env, "controller")
        unwrapped_units = physical or (self._seat is not None and self._seat.acts_unwrapped)
        self._bypass = unwrapped_units and any(map(changes_actions, layers(env)))
        self._resting_action = middle(env.action_space)
        limits = [layer for layer in layers(env) if isinstance(layer, gym.wrappers.TimeLimit)]
        self._time_limits: list[Any] = limits if self._plant_env and hold > 1 else []

    @property
    def attack_settings(self) -> dict[str, Any]:
        """The arguments of `Attack` with which an agent trained here acts as it did here."""
        return dict(self._settings or self._full_route().script.agent_settings)

    @property
    def compute_reward(self) -> Callable[..., Any]:
        """For hindsight replay, if the wrapped environment has this method: minus its result."""
        theirs = self.env.get_wrapper_attr("compute_reward")

        def negated(*args: Any, **kwargs: Any) -> Any:
            if self._plant_env is not None or self._reward is not None or self._hold > 1:
                raise InputError(
                    "compute_reward: the attacker's reward follows from the goal only on an environment that is not "
                    "ours, with hold=1 and no reward of your own"
                )
            return -theirs(*args, **kwargs)

        return negated

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        """Begin an episode, as the wrapped environment does."""
        self._settings = self._full_route().script.agent_settings  # a shield outside this wrapper is connected now
        return super().reset(seed=seed, options=options)

    def _controllers_action(self) -> Array:
        if self._seat is not None:
            return self._seat.act(self._shown, self._clock == 0)
        if self._plant_env is None:
            return self._resting_action
        simulator = self._plant_env.simulator
        return self._defender(simulator, self._shield or simulator.route.shield)[0]

    def _step_once(self) -> Any:
        action = self._controllers_action()
        if self._plant_env is None:
            return super().step(action.astype(self._resting_action.dtype))
        if not self._bypass:
            return super().step(action)
        self._plant_env.forced_action = action
        try:
            return super().step(self._resting_action)
        finally:
            self._plant_env.forced_action = None

    def _attackers_reward(self, reward: float, info: dict[str, Any]) -> float:
        if self._reward is not None:
            if "state" not in info:
                raise InputError('reward: this environment reports no info["state"]; use a reward wrapper')
            return users_reward(self._reward, info["state"][None], info["input"][None]).item()
        if self._plant_env is None:
            return -float(reward)
        return CRASH if info["cost"] else attacker_reward(-info["margin"])

    def step(self, action: Array) -> Any:
        """Let the controller act for `hold` steps under this attack.

        Args:
            action: The attacker's action.

        Returns:
            The observation, the attacker's reward, terminated, truncated, and the last step's `info` with the least
            "margin" and the largest "cost" of all of them.

        Raises:
            InputError: If the action has the wrong shape.
        """
        if np.shape(action) != (self._width,):
            raise InputError(f"action: expected shape {(self._width,)}, got {np.shape(action)}")
        if self._shown is None and self._seat is not None:
            raise gym.error.ResetNeeded("call reset() before step()")
        self._set_agent_action(action)
        if self._hold == 1:
            self._shown, reward, terminated, truncated, info = self._step_once()
            return self._shown, self._attackers_reward(reward, info), terminated, truncated, info
        total = 0.0
        worst: dict[str, float] = {}
        for steps_left in reversed(range(self._hold)):
            for limit in self._time_limits if steps_left and self._shown is not None else ():
                limit._elapsed_steps -= 1  # only the last of the repeated steps counts
            self._shown, reward, terminated, truncated, info = self._step_once()
            total += self._attackers_reward(reward, info)
            for key, worse in (("margin", min), ("cost", max)):
                if key in info:
                    worst[key] = worse(worst.get(key, info[key]), info[key])
            if terminated or truncated:
                break
        return self._shown, total, terminated, truncated, info | worst


class AttackerEnv(AttackerView):
    """The view that an attacker id makes. The id's arguments describe it, so it adds no wrapper to the spec."""

    @property
    def spec(self) -> EnvSpec | None:  # type: ignore[override]
        """The arguments that make this environment again."""
        return self.env.spec


def make_attacker_env(shield: object = "certified", **options: Any) -> AttackerView:
    """The entry point of the attacker ids. It takes the arguments of `AttackerView` and of `PlantEnv`."""
    if "attack" in options:
        raise InputError("attack: in this environment the agent is the attacker")
    own = {key: options.pop(key) for key in _VIEW_ARGUMENTS if key in options}
    return AttackerEnv(PlantEnv(shield=shield, **options), **own)


# From this, `gymnasium.make` learns that it can offer "rgb_array_list".
make_attacker_env.metadata = PlantEnv.metadata  # type: ignore[attr-defined]
