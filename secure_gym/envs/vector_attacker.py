"""The native vector environment in which the agent is the attacker."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._support import Array
from ..errors import InputError
from ..policies.attack_record import with_attack
from ..policies.policy import PolicyLike
from ..simulation import Attack
from ..simulation.integrator import VIOLATION
from .roles import CRASH, Defender, attacker_reward, users_reward
from .vector import Outcome, VectorPlantEnv


class VectorAttackerEnv(VectorPlantEnv):
    """`num_envs` copies of `AttackerView` over a plant. Actions, observations and rewards are that view's, in rows.

    Args:
        num_envs: The number of copies.
        controller: As for `AttackerView`.
        hold: Steps for which each action is kept.
        disturbs: The action has n more entries, which set the disturbance.
        shield: The shield; "none" for none.
        attack_start: When the attack begins, as `start` of `Attack`.
        attack_bound: The range of the attack; by default the monitor's.
        spoofs: The action ends in an entry for each of the reading's, which set the next one's error.
        **options: Those of `VectorPlantEnv`. A `reward` is the attacker's.

    Raises:
        InputError: If an argument is unknown or malformed, or the copies would not fit in memory.
    """

    def __init__(
        self,
        num_envs: int = 1,
        controller: str | PolicyLike = "clf-cbf",
        hold: int = 1,
        disturbs: bool = False,
        shield: object = "certified",
        attack_start: float | tuple[float, float] | str = 0.0,
        attack_bound: ArrayLike | None = None,
        *,
        spoofs: bool = False,
        **options: Any,
    ) -> None:
        if "attack" in options:
            raise InputError("attack: in this environment the agent is the attacker")
        attack = Attack(None, attack_start, attack_bound, hold=hold, disturbs=disturbs, spoofs=spoofs)
        super().__init__(num_envs, shield=shield, attack=attack, **options)
        self.single_observation_space = with_attack(self.single_observation_space, self.attack_settings)
        self.single_action_space = with_attack(self.single_action_space, self.attack_settings)
        self._defender = Defender(controller)
        self._defender.prepare(self.simulator)

    def _action_size(self) -> int:
        return self.simulator.route.script.width

    @property
    def attack_settings(self) -> dict[str, Any]:
        """The arguments of `Attack` with which an agent trained here acts as it did here."""
        return self.simulator.route.script.agent_settings

    def _play(self, actions: Array) -> Outcome:
        simulator = self.simulator
        lanes = simulator.lanes
        script = simulator.route.script
        lanes.agent[:, : script.width] = actions
        rewards = np.zeros(self.num_envs)
        levels = np.full(self.num_envs, -np.inf)
        for _ in range(script.hold):
            ended = np.flatnonzero(~lanes.active)
            last_inputs, last_statuses = lanes.input[ended], lanes.status[ended]
            lanes.action[:] = self._defender(simulator, self.shield)
            simulator.step()
            lanes.input[ended], lanes.status[ended] = last_inputs, last_statuses  # a shield writes every row
            violated = lanes.level > VIOLATION
            if self.reward is None:
                rewards += lanes.active * np.where(violated, CRASH, attacker_reward(lanes.level))
            else:
                rewards += users_reward(self.reward, lanes.state, lanes.input, lanes.active)
            np.maximum(levels, lanes.level, out=levels)
            lanes.active[violated & self.terminate] = False
            if simulator.task is not None:
                lanes.active[self._reached(violated)] = False
        return Outcome(rewards, levels, levels > VIOLATION)
