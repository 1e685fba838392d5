"""Rewards of the two players, and the controller that an attacker plays against."""

from typing import Any

import numpy as np

from .._support import Array, brief, choice, floats
from ..errors import InputError
from ..model.plant import Plant
from ..shields import ClfCbfController, LqrController, Shield
from ..shields.controllers import Controller, HostileController
from ..simulation import Simulator

CRASH = 10.0
CONTROLLERS = ("clf-cbf", "lqr", "idle", "hostile")


def controller_reward(cost: Any) -> Any:
    """For a safe step. It is always positive, so ending an episode early never pays."""
    return 1 / (1 + 10 * cost)


def attacker_reward(level: Any) -> Any:
    """For a safe step. It is never positive, so putting off a violation never pays."""
    return 0.1 * level


class Defender:
    """A controller, as actions for a simulator's present states.

    `controller` is a built-in name, an SB3 policy trained on the controller's environment, or a callable from
    rows of states to rows of commands in physical units.
    """

    def __init__(self, controller: Any) -> None:
        if isinstance(controller, str):
            choice(controller, CONTROLLERS, "controller")
        elif not (callable(controller) or hasattr(controller, "predict")):
            raise InputError(f"controller: expected a name, a callable or a policy, got {brief(controller)}")
        self.controller = controller

    def _built_in(self, plant: Plant, shield: Shield | None) -> Controller:
        if self.controller == "clf-cbf":
            return (
                ClfCbfController(plant, shield.attack_bound, shield.region) if shield else ClfCbfController(plant, None)
            )
        if self.controller == "hostile":
            return HostileController(plant, shield.region if shield else plant.safe_set)
        return LqrController(plant) if self.controller == "lqr" else _Idle(plant.trim)

    def __call__(self, simulator: Simulator, shield: Shield | None) -> Array:
        if isinstance(self.controller, str):  # built now, because only now is the shield known
            self.controller = self._built_in(simulator.plant, shield)
        lanes = simulator.lanes
        if hasattr(self.controller, "predict"):
            return self.controller.predict(lanes.observation, deterministic=True)[0]
        commands = floats(self.controller(lanes.state.copy()), "the controller's command")
        if commands.shape != lanes.action.shape:
            raise InputError(f"the controller's command: expected shape {lanes.action.shape}, got {commands.shape}")
        return simulator.to_actions(commands)


class _Idle:
    def __init__(self, trim: Array) -> None:
        self.trim = trim

    def __call__(self, states: Array) -> Array:
        return np.tile(self.trim, (len(states), 1))
