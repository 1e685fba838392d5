"""The environment as the attacker sees it."""

from typing import Any

import gymnasium as gym
import numpy as np

from .._support import Array
from ..envs import PlantEnv, setup
from ..envs.roles import CRASH, Defender, attacker_reward
from ..errors import InputError
from ..simulation import Attack
from .stage import Stage


class AttackerView(Stage, gym.utils.RecordConstructorArgs):
    """Makes the agent the attacker, against a fixed `controller`.

    Actions: one float32 in [-1, 1] per vulnerable input, spanning `attack_bound` (by default what the monitor
    lets through), kept for `hold` steps. With `disturbs`, n more entries set the disturbance.

    Observations: those of the wrapped environment.

    Reward: -0.1 times the margin to the safe set's edge on each step, and 10 for a violation.
    """

    def __init__(
        self,
        env: gym.Env[Array, Array],
        controller: Any = "clf-cbf",
        hold: int = 1,
        disturbs: bool = False,
        attack_start: Any = 0.0,
        attack_bound: Any = None,
    ) -> None:
        arguments = {"hold": hold, "disturbs": disturbs, "attack_start": attack_start, "attack_bound": attack_bound}
        gym.utils.RecordConstructorArgs.__init__(self, controller=controller, _disable_deepcopy=True, **arguments)
        Stage.__init__(self, env, "attack")
        self._attack = Attack(None, attack_start, attack_bound, hold=hold, disturbs=disturbs)
        self._width = self._connected(lambda: self._simulator.route.script.width)
        self._defender, self._hold = Defender(controller), hold
        self.action_space = setup.action_space(self._width)

    def step(self, action: Array) -> Any:
        if np.shape(action) != (self._width,):
            raise InputError(f"action: expected shape {(self._width,)}, got {np.shape(action)}")
        simulator, reward, margin, cost = self._simulator, 0.0, np.inf, 0.0
        simulator.lanes.agent[0, : self._width] = action
        for _ in range(self._hold):
            observation, _, terminated, truncated, info = super().step(self._defender(simulator, self._guard())[0])
            reward += CRASH if info["cost"] else attacker_reward(-info["margin"])
            margin, cost = min(margin, info["margin"]), max(cost, info["cost"])
            if terminated or truncated:
                break
        return observation, reward, terminated, truncated, info | {"margin": margin, "cost": cost}

    def _guard(self) -> Any:
        """The shield, whether its wrapper is inside this one or outside."""
        return self._simulator.route.shield or self.env.get_wrapper_attr("shield")


def make_attacker_env(shield: Any = "certified", **options: Any) -> AttackerView:
    """The entry point of the attacker ids."""
    own = {
        key: options.pop(key)
        for key in ("controller", "hold", "disturbs", "attack_start", "attack_bound")
        if key in options
    }
    return AttackerView(PlantEnv(shield=shield, **options), **own)
