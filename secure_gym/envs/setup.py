"""From an environment's keyword arguments to a simulator and its spaces."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from .._support import choice
from ..errors import InputError
from ..model import builders
from ..model.loading import load_plant
from ..model.plant import Plant
from ..shields import certificate_for, make_shield
from ..simulation import Simulator
from ..simulation.attacks import make_attack
from ..simulation.signals import OBSERVATION_LIMIT

_OWN_KEYS = ("plant", "attack", "attack_start", "attack_bound", "shield", "certificate", "disturbance_mode", "start")


def _plant(source: Any, changes: dict[str, Any]) -> Plant:
    for key in changes:
        choice(key, (*builders.LINEAR_KEYS, *_OWN_KEYS), "argument")
    if "A" in changes or "B" in changes:
        if not {"A", "B", "vulnerable"} <= changes.keys():
            raise InputError("A, B and vulnerable must be given together")
        return Plant.linear(**changes)
    if str(source).lower().endswith((".mat", ".npz")):
        return load_plant(source, **changes)
    plant = load_plant(source)
    if "radius" in changes:
        changes["safe"] = [builders.ball(plant.states, changes.pop("radius"))]
    if "state_limit" in changes:
        changes["safe"] = builders.box(plant.states, changes.pop("state_limit"))
    if "input_limit" in changes:
        limits = builders.ranges(changes.pop("input_limit"), plant.m, "input_limit")
        entries = plant.to_dict()["inputs"].items()
        changes["inputs"] = {name: entry | {"low": lo, "high": hi} for (name, entry), (lo, hi) in zip(entries, limits)}
    return load_plant(plant, **changes)


def build_simulator(
    count: int,
    plant: Any = "lti",
    attack: Any = None,
    attack_start: Any = None,
    attack_bound: Any = None,
    shield: Any = None,
    certificate: Any = None,
    disturbance_mode: str = "random",
    start: str = "mixed",
    threads: int | None = None,
    **changes: Any,
) -> Simulator:
    if isinstance(changes.get("disturbance"), str):  # a number is the plant's bound, and a word the mode
        disturbance_mode = changes.pop("disturbance")
    plant = _plant(plant, changes)
    attack = make_attack(attack, start=attack_start, bound=attack_bound)
    guard = make_shield(shield, plant, certificate)
    starts = None if guard or certificate is None else certificate_for(plant, certificate)
    return Simulator(plant, count, attack, guard, starts, disturbance_mode, start, threads)


def action_space(size: int) -> Box:
    return Box(-1.0, 1.0, (size,), np.float32)


def observation_space(plant: Plant) -> Box:
    return Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (plant.n,), np.float32)
