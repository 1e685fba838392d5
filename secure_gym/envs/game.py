"""Controller and attacker as two agents. Importing this needs the pettingzoo extra."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from .._support import Array, floats, whole
from ..errors import InputError
from ..model.observations import action_space
from ..policies.attack_record import with_attack
from ..simulation import Attack
from .plant_env import PlantEnv
from .roles import CRASH, attacker_reward
from .tensors import as_numbers

CONTROLLER = "controller"
ATTACKER = "attacker"


class AttackGame(ParallelEnv):
    """Both agents act on every step, and neither sees the other's action.

    The "controller" has the actions and the reward of `PlantEnv`, and the "attacker" those of `AttackerView`. Both
    get the observation and the `info` of `PlantEnv`, and episodes start and end as they do there. So a policy
    trained here can be given to those as `attack` or `controller`.

    Args:
        max_cycles: Steps after which an episode is truncated.
        attack_start: When the attack begins, as `start` of `Attack`.
        attack_bound: The range of the attack; by default the monitor's.
        disturbs: The attacker's action has n more entries, which set the disturbance.
        spoofs: Its action ends in an entry for each of the reading's, which set the next one's error.
        numeric_info: Give "shield_status" as its index in `Status`, and "parameters" as an array, for libraries that
            make a tensor of every entry of `info`.
        **options: Those of `PlantEnv`, but for `attack`.

    Raises:
        InputError: If an argument is unknown or malformed.

    Attributes:
        env: The `PlantEnv` underneath.
    """

    metadata = PlantEnv.metadata | {"name": "secure_gym_v0", "is_parallelizable": True}

    def __init__(
        self,
        max_cycles: int = 500,
        attack_start: float | tuple[float, float] | str = 0.0,
        attack_bound: ArrayLike | None = None,
        disturbs: bool = False,
        spoofs: bool = False,
        *,
        numeric_info: bool = False,
        **options: Any,
    ) -> None:
        if "attack" in options:
            raise InputError("attack: in this environment an agent is the attacker")
        self.max_cycles = whole(max_cycles, "max_cycles")
        self.env = PlantEnv(
            attack=Attack(None, attack_start, attack_bound, disturbs=disturbs, spoofs=spoofs), **options
        )
        self._numeric_info = numeric_info
        self.render_mode = self.env.render_mode
        self.possible_agents = [CONTROLLER, ATTACKER]
        self.agents: list[str] = []
        script = self.env.simulator.route.script
        self.action_spaces = {
            CONTROLLER: self.env.action_space,
            ATTACKER: with_attack(action_space(script.width), script.agent_settings),
        }
        self.observation_spaces = {
            CONTROLLER: copy.deepcopy(self.env.observation_space),
            ATTACKER: with_attack(self.env.observation_space, script.agent_settings),
        }
        self.state_space = Box(-np.inf, np.inf, (self.env.plant.n,), np.float64)

    def observation_space(self, agent: str) -> Any:
        """The space of this agent's observations."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Any:
        """The space of this agent's actions."""
        return self.action_spaces[agent]

    def _for_both(self, value: Any) -> dict[str, Any]:
        return {CONTROLLER: value, ATTACKER: copy.deepcopy(value)}

    def _infos(self, info: dict[str, Any]) -> dict[str, dict[str, Any]]:
        return self._for_both(as_numbers(info) if self._numeric_info else info)

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], dict[str, dict[str, Any]]]:
        """Begin an episode.

        Args:
            seed: Fixes this episode and those that follow.
            options: As for `PlantEnv`.

        Returns:
            Observations and infos, by agent.
        """
        observation, info = self.env.reset(seed=seed, options=options)
        self.agents = list(self.possible_agents)
        return self._for_both(observation), self._infos(info)

    def step(self, actions: Mapping[str, ArrayLike]) -> tuple[dict[str, Any], ...]:
        """Apply both agents' actions for the plant's dt.

        Args:
            actions: By agent.

        Returns:
            Observations, rewards, terminations, truncations and infos, by agent.

        Raises:
            InputError: If an action is missing or has the wrong shape, or no episode is running.
        """
        if not self.agents:
            raise InputError("no episode is running: call reset()")
        if set(actions) != set(self.agents):
            raise InputError(f"actions: expected one for each of {self.agents}, got {list(actions)}")
        chosen = {agent: floats(action, f"the {agent}'s action") for agent, action in actions.items()}
        for agent, action in chosen.items():
            if action.shape != (shape := self.action_spaces[agent].shape):
                raise InputError(f"the {agent}'s action: expected shape {shape}, got {action.shape}")
        lanes = self.env.simulator.lanes
        lanes.agent[0, : len(chosen[ATTACKER])] = chosen[ATTACKER]
        observation, reward, terminated, _, info = self.env.step(chosen[CONTROLLER])
        truncated = lanes.clock.item() >= self.max_cycles
        if terminated or truncated:
            self.agents = []
        rewards = {CONTROLLER: reward, ATTACKER: CRASH if info["cost"] else attacker_reward(-info["margin"])}
        ends = self._for_both(terminated), self._for_both(truncated)
        return self._for_both(observation), rewards, *ends, self._infos(info)

    def state(self) -> Array:
        """The true state, in physical units."""
        return self.env.state

    def render(self) -> Any:
        """As for `PlantEnv`."""
        return self.env.render()

    def close(self) -> None:
        """Close the window, if there is one."""
        self.env.close()
