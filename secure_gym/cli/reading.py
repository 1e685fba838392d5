"""From flags to plants and scenarios."""

from argparse import Namespace
from typing import Any

from ..attackers import Scenario
from ..attackers.players import resolve_controller, resolve_sensor_attack
from ..errors import InputError
from ..files import PathLike
from ..model.plant import Plant
from ..model.readers.loading import load_plant
from ..plants import BUILT_IN
from ..shields import certificate_for
from ..shields.registry import check_name

_MATRIX_KEYS = ("A", "B", "C", "output_error", "discrete", "input_limit", "state_limit", "radius")
PLANT_KEYS = ("vulnerable", "dt", "disturbance", "measurement_error", "start_error", "delay", *_MATRIX_KEYS)


def given(args: Namespace, *keys: str) -> dict[str, Any]:
    """The values of those of these flags that the user gave."""
    values = {key: getattr(args, key, None) for key in keys}
    return {key: value for key, value in values.items() if value is not None and value is not False}


def _flags(keys: dict[str, Any]) -> str:
    return ", ".join("--" + key.replace("_", "-") for key in keys)


def refuse(args: Namespace, keys: tuple[str, ...], reason: str) -> None:
    """Raise if any of these flags, which would have no effect, was given."""
    if unused := given(args, *keys):
        raise InputError(f"{_flags(unused)}: {reason}")


def chosen_plant(args: Namespace, source: Plant | PathLike | None = None) -> Plant:
    """The plant that is named, or `source`, as the flags change it."""
    source = source or args.plant
    if isinstance(source, Plant) or source in BUILT_IN:
        refuse(args, _MATRIX_KEYS, "only for a file of matrices; this plant has equations and limits of its own")
    changes = given(args, *PLANT_KEYS)
    if isinstance(changes.get("disturbance"), str):
        del changes["disturbance"]
    if {"radius", "state_limit"} <= changes.keys():
        raise InputError("--radius, --state-limit: the safe set is either a ball or a box")
    return load_plant(source, **changes)


def disturbance_mode(args: Namespace) -> str:
    named = args.disturbance if isinstance(args.disturbance, str) else None
    if named and args.disturbance_mode not in (None, named):
        raise InputError(f"--disturbance says {named}, and --disturbance-mode says {args.disturbance_mode}")
    return str(named or args.disturbance_mode or "worst")


def chosen_scenario(args: Namespace) -> Scenario:
    """Quick checks come first, since the certificate may have to be synthesised."""
    plant = chosen_plant(args)
    check_name(args.shield)
    controller = resolve_controller(args.controller or "clf-cbf")
    sensor_attack = resolve_sensor_attack(args.sensor_attack, bound=args.sensor_bound, delay=args.sensor_delay)
    mode = disturbance_mode(args)
    needs_certificate = args.shield != "none" or args.certificate
    certificate = certificate_for(plant, args.certificate) if needs_certificate else None
    return Scenario(plant, args.shield, certificate, controller, mode, sensor_attack=sensor_attack)
