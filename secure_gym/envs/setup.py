"""From an environment's keyword arguments to a simulator, and from the options of `reset` to a start."""

import difflib
import inspect
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from .._support import choice
from ..certificate import Certificate
from ..errors import InputError
from ..files import PathLike
from ..model.plant import Plant
from ..model.readers import builders
from ..model.readers.loading import load_plant
from ..plants import BUILT_IN
from ..shields import certificate_for, make_shield
from ..simulation import Simulator
from ..simulation.attacks import AttackLike, make_attack
from ..simulation.goals import GoalLike, make_goal
from ..simulation.sensors import SensorAttackLike, make_sensor_attack
from .specs import read_certificate

CertificateLike = Certificate | PathLike | Mapping[str, Any]
PlantLike = Plant | PathLike | Mapping[str, Any]

# Unclipped Gaussian exploration often passes 1, but an action beyond this is most likely in physical units.
FAR_ACTION = 2.0
_RESET_OPTIONS = ("state", "goal", "parameters", "reset_mask")
_MISSPELLING = 0.8  # difflib's ratio


class Setup(NamedTuple):
    simulator: Simulator
    shipped: str | None  # the certificate that a shield gets if it is given none


def _plant(source: PlantLike, changes: dict[str, Any]) -> Plant:
    for key in changes:
        choice(key, ARGUMENTS, "argument")
    if isinstance(source, Mapping):
        source = Plant(source)
    if str(source).lower().endswith((".mat", ".npz")):
        return load_plant(source, **changes)
    if "A" in changes or "B" in changes:
        if not {"A", "B", "vulnerable"} <= changes.keys():
            raise InputError("A, B and vulnerable must be given together")
        return Plant.linear(**changes)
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


def needs_certificate(shield: object) -> bool:
    """Whether this shield is built from a certificate, as those given by name or by class are."""
    return shield != "none" if isinstance(shield, str) else isinstance(shield, type)


def build(
    count: int,
    plant: PlantLike = "lti",
    attack: AttackLike | None = None,
    attack_start: float | Sequence[float] | str | None = None,
    attack_bound: ArrayLike | None = None,
    sensor_attack: SensorAttackLike | None = None,
    sensor_bound: ArrayLike | Mapping[str, float] | None = None,
    sensor_delay: int | None = None,
    shield: object = None,
    certificate: CertificateLike | None = None,
    shipped: str | None = None,
    goal: GoalLike | None = None,
    goal_tolerance: float | None = None,
    disturbance_mode: str = "random",
    start: str = "mixed",
    threads: int | None = None,
    lap_centre: Mapping[str, float] | None = None,
    observe: str | None = None,
    view: str = "world",
    **changes: Any,
) -> Setup:
    """The simulator of `count` episodes. `PlantEnv` describes the arguments."""
    if isinstance(changes.get("disturbance"), str):  # a number is the plant's bound, and a word the mode
        disturbance_mode = changes.pop("disturbance")
    model = _plant(plant, changes)
    built_in = isinstance(plant, str) and plant in BUILT_IN and load_plant(plant).fingerprint == model.fingerprint
    shipped = shipped if built_in else None
    proof = read_certificate(certificate)
    if proof is None and needs_certificate(shield):
        proof = shipped
    guard = make_shield(read_certificate(shield), model, proof)
    simulator = Simulator(
        model,
        count,
        make_attack(attack, start=attack_start, bound=attack_bound),
        guard,
        None if guard or proof is None else certificate_for(model, proof),
        disturbance_mode,
        start,
        threads,
        sensor_attack=make_sensor_attack(sensor_attack, bound=sensor_bound, delay=sensor_delay),
        goal=make_goal(goal, goal_tolerance),
        lap_centre=lap_centre,
        observe=observe,
        view=view,
    )
    return Setup(simulator, shipped)


ARGUMENTS = (*builders.LINEAR_KEYS, "outputs", *list(inspect.signature(build).parameters)[1:-1], "reward", "terminate")


def check_options(options: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """The options of a reset. A misspelt key is refused, and any other may be meant for a wrapper."""
    for key in options or ():
        if key not in _RESET_OPTIONS and difflib.get_close_matches(str(key), _RESET_OPTIONS, 1, _MISSPELLING):
            choice(key, _RESET_OPTIONS, "option")
    return options or {}


def warn_of_far_action(size: float) -> None:
    warnings.warn(
        f"an action of size {size:g} was cut to [-1, 1]. Actions are not in physical units: -1 and 1 are the ends "
        "of each input's range. For physical commands, use env.unwrapped.simulator.to_actions(command)",
        stacklevel=3,
    )
