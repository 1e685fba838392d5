"""Rewards of the two players, and the controller that an attacker plays against."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._support import Array, brief, choice, floats
from ..errors import InputError
from ..model.observations import action_space
from ..model.plant import Plant
from ..policies.policy import Player, is_policy, load_policy
from ..shields import ClfCbfController, LqrController, Shield
from ..shields.controllers import Controller, HostileController, IdleController
from ..simulation import Simulator

Number = TypeVar("Number", float, Array)
Reward = Callable[[Array, Array], ArrayLike]

CONTROLLERS = ("clf-cbf", "lqr", "idle", "hostile")
CRASH = 10.0  # what a violation costs the controller and pays the attacker
ARRIVAL = 10.0  # for reaching a goal
PROGRESS_WEIGHT = 10.0  # so that crossing half of the domain earns as much as arriving
_COST_WEIGHT = 10.0  # halves the reward at about a third of the way to the edge
_MARGIN_WEIGHT = 0.1  # small against CRASH: it only shows the way


def controller_reward(cost: Number) -> Number:
    """For a safe step. It is always positive, so ending an episode early never pays."""
    return 1 / (1 + _COST_WEIGHT * cost)


def goal_reward(progress: Number, reached: bool | Array) -> Number:
    """For a safe step. Progress sums to the same over any path, so going in circles never pays."""
    return PROGRESS_WEIGHT * progress + ARRIVAL * reached  # type: ignore[return-value]


def attacker_reward(level: Number) -> Number:
    """For a safe step. It is never positive, so putting off a violation never pays."""
    return _MARGIN_WEIGHT * level


def check_reward(reward: Reward | None) -> Reward | None:
    if not (reward is None or callable(reward)):
        raise InputError(f"reward: expected a function of rows of states and inputs, got {brief(reward)}")
    return reward


def users_reward(reward: Reward, states: Array, inputs: Array, rows: Array | None = None) -> Array:
    """A user's reward of the rows that a mask selects (by default all), and 0 for the others."""
    rewards = np.zeros(len(states))
    rows = np.ones(len(states), bool) if rows is None else rows
    if count := int(rows.sum()):
        values = floats(reward(states[rows], inputs[rows]), "reward")
        if values.shape not in ((count,), (count, 1)):
            raise InputError(
                f"reward: it is called on rows, with shapes {(count, states.shape[1])} and {(count, inputs.shape[1])}, "
                f"and must return one number for each; got shape {values.shape}"
            )
        if not np.isfinite(values).all():
            raise InputError(f"reward: not finite at the state {states[rows][~np.isfinite(values.ravel())][0]}")
        rewards[rows] = values.ravel()
    return rewards


class Defender:
    """A controller, as actions for a simulator's present readings, or with outputs its estimates.

    `controller` is a built-in name, a policy trained on the controller's environment (see `load_policy`), or a
    function from rows of states to rows of commands in physical units.
    """

    def __init__(self, controller: object) -> None:
        if isinstance(controller, str) and not is_policy(controller):
            choice(controller, CONTROLLERS, "controller")
        elif not is_policy(controller):
            raise InputError(f"controller: expected a name, a callable or a policy, got {brief(controller)}")
        self.policy = load_policy(controller) if is_policy(controller) else None
        self.sees_states = self.policy is None or self.policy.function is not None  # and not observations
        self._name = None if self.policy else controller
        self._built_in: Controller | None = None
        self._player: Player | None = None

    def prepare(self, simulator: Simulator) -> None:
        """Check a policy against this simulator's spaces, and give it its memory."""
        if self.policy is not None and not self.sees_states:
            spaces = simulator.observation_space, action_space(simulator.plant.m)
            self._player = Player(self.policy, simulator.count, "controller", *spaces)

    def _build(self, plant: Plant, shield: Shield | None) -> Controller:
        if self._name == "idle" or not plant.m:
            return IdleController(plant)
        if self._name == "lqr":
            return LqrController(plant)
        if self._name == "hostile":
            return HostileController(plant, shield.region if shield else plant.safe_set)
        return ClfCbfController(plant, shield.attack_bound, shield.region) if shield else ClfCbfController(plant, None)

    def __call__(self, simulator: Simulator, shield: Shield | None) -> Array:
        lanes = simulator.lanes
        if not self.sees_states:
            if self._player is None:
                self.prepare(simulator)
            assert self._player is not None
            return self._player(lanes.observation.copy(), np.arange(simulator.count), lanes.clock == 0, lanes.state)
        law = self.policy.function if self.policy else self._built_in
        if law is None:  # built now, because only now is the shield known
            law = self._built_in = self._build(simulator.plant, shield)
        commands = floats(law(lanes.estimate.copy()), "the controller's command")
        if commands.shape != lanes.action.shape:
            raise InputError(f"the controller's command: expected shape {lanes.action.shape}, got {commands.shape}")
        actions = simulator.to_actions(commands)
        # Saturating is no mistake of units. What is not finite stays so, for the shield to report.
        return actions if self.policy is None else np.where(np.isfinite(actions), np.clip(actions, -1, 1), actions)
