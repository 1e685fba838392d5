"""Attackers and controllers as users name them: built-in names, files, "module:name", or the objects themselves."""

import inspect
import os
from collections.abc import Mapping
from typing import Any

from .._support import choice
from ..envs.roles import CONTROLLERS, Defender
from ..model.plant import Plant
from ..policies.policy import Policy, is_policy, is_sb3_model, load_policy
from ..shields import SHIELDS
from ..shields.custom import imported
from ..simulation import ATTACKS, Attack
from ..simulation.attacks import make_attack
from ..simulation.sensors import SensorAttack, make_sensor_attack
from .checkpoints import ALGORITHMS

ATTACKERS = (*ATTACKS, "search", *ALGORITHMS)
Attacker = str | Attack | type  # a built-in name, an attack, or a class that makes one


def label_of(player: object) -> str:
    """What a shield, an attacker or a controller is called in the results. Only a built-in gets a built-in's name."""
    if player is None:
        return "none"
    if isinstance(player, str | os.PathLike):
        return str(player)
    if isinstance(player, Attack | SensorAttack):
        return f"{type(player).__name__}({label_of(player.kind)})"
    if isinstance(player, Mapping) and "kind" in player:
        options = ", ".join(f"{key}={value}" for key, value in player.items() if key != "kind")
        return f"{label_of(player['kind'])}({options})"
    if isinstance(player, Policy):
        return label_of(player.model)
    name = getattr(player, "__name__", type(player).__name__)
    return f"{name} (own)" if name in (*ATTACKERS, *CONTROLLERS, *SHIELDS) else name


def _loaded(spec: object, role: str) -> Any:
    """With a model or its file as a `Policy`, which holds no environment and so can be sent to a worker."""
    player = spec if is_policy(spec) else imported(spec, role)  # a path may have a colon
    is_file = isinstance(player, str | os.PathLike) and is_policy(player)
    return load_policy(player) if is_file or is_sb3_model(player) else player


def instance_for(plant: Plant, player: object) -> object:
    """A class is called, with the plant if it needs an argument. Anything else is ready as it is."""
    if not isinstance(player, type):
        return player
    try:
        inspect.signature(player).bind()
    except TypeError:
        return player(plant)
    return player()


def resolve_attacker(spec: object) -> Attacker:
    """Check an attacker, and load it if it is a file or "module:name"."""
    attacker = _loaded(spec, "attacker")
    if isinstance(attacker, str):
        return choice(attacker, ATTACKERS, "attacker")
    return attacker if isinstance(attacker, type) else make_attack(attacker) or "none"


def resolve_controller(spec: object) -> object:
    """Check a controller, and load it if it is a file or "module:name"."""
    controller = _loaded(spec, "controller")
    if not isinstance(controller, type):
        Defender(controller)
    return controller


def resolve_sensor_attack(spec: object, **options: Any) -> SensorAttack:
    """Check a sensor attack, and load it if it is a file or "module:name". `options` replace its fields."""
    return make_sensor_attack(_loaded(spec, "sensor attack"), **options)
