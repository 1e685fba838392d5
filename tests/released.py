"""What a program can see of the package: its names, their arguments, its flags, `info` keys and episodes.

`python tests/released.py FOLDER` records them at a release, and test_released.py holds later code to the record.
"""

import dataclasses
import importlib
import inspect
import json
import pkgutil
import re
import sys
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np

import secure_gym
from secure_gym import attackers, wrappers
from secure_gym.cli.arguments import build_parser
from secure_gym.shields import SHIELDS, CertifiedShield, make_shield

RELEASES = ("0.1.0", "0.2.0")
STORED = Path(__file__).parent / "stored"
MANUAL = ("README.md", "docs/**/*.md", "examples/*.py")
UNEXPORTED = ("secure_gym:BUILT_IN", "secure_gym.cli:main")  # which programs use all the same
CERTIFICATES = {
    "ellipsoid": "certificate-1-matrix.json",
    "barrier": "certificate-1-boxes.json",
    "cuts": "certificate-0.2.0-cuts.json",
    "polynomial": "certificate-0.2.0-polynomial.json",
    "braking": "certificate-0.2.0-braking.json",
    "polytope": "certificate-2-polytope.json",
    "cells": "certificate-2-cells.json",
    "union": "certificate-2-union.json",
}
STEPS = 6
DIGITS = 11  # well beyond what test_released.py compares


def resolve(name):
    module, _, path = name.partition(":")
    thing = importlib.import_module(module)
    for part in path.split("."):
        thing = getattr(thing, part)
    return thing


def arguments(thing):
    """[name, kind, default] for each argument; None if it is not a function or class of ours."""
    if not (callable(thing) and getattr(thing, "__module__", "").startswith("secure_gym")):
        return None
    try:
        parameters = inspect.signature(thing).parameters.values()
    except ValueError:
        return None
    return [[p.name, p.kind.name, default_of(p)] for p in parameters]


def default_of(parameter):
    if parameter.default is parameter.empty:
        return None
    return "a function" if inspect.isfunction(parameter.default) else repr(parameter.default)  # not its address


def exported():
    """The names in every module's `__all__`."""
    paths = [module.name for module in pkgutil.walk_packages(secure_gym.__path__, "secure_gym.")]
    modules = [secure_gym, *(importlib.import_module(path) for path in paths if not path.endswith("__main__"))]
    return [f"{module.__name__}:{name}" for module in modules for name in getattr(module, "__all__", ())]


def located(dotted):
    """As "module:name", or None for a module and for what only looks like a name, such as secure_gym.md."""
    module, *parts = dotted.split(".")
    while parts and f"{module}.{parts[0]}" in sys.modules:
        module += "." + parts.pop(0)
    return f"{module}:{parts[0]}" if parts and hasattr(sys.modules[module], parts[0]) else None


def documented():
    """The names that the manual and the examples mention or import. Their modules must have been imported."""
    root = Path(secure_gym.__file__).parents[1]
    text = "\n".join(path.read_text(encoding="utf-8") for pattern in MANUAL for path in root.glob(pattern))
    dotted = re.findall(r"\bsecure_gym(?:\.\w+)+", text)
    dotted += [f"secure_gym.{name}" for name in re.findall(r"\b(?:attackers|bench|paper|plots|shields)\.\w+", text)]
    for module, imported in re.findall(r"from (secure_gym[\w.]*) import ([\w, ]+)", text):
        dotted += [f"{module}.{name.strip()}" for name in imported.split(",")]
    return [name for name in map(located, dotted) if name]


def registered():
    """The entry points of the ids, which saved specs name."""
    specs = [spec for name, spec in gym.registry.items() if name.startswith("Secure")]
    return [name for spec in specs for name in (spec.entry_point, spec.vector_entry_point)]


def names():
    found = {}
    for name in {*exported(), *documented(), *registered(), *UNEXPORTED}:
        thing = resolve(name)
        found[name] = arguments(thing)
        ours = [base for base in getattr(thing, "__mro__", ()) if base.__module__.startswith("secure_gym")]
        for member in {member for base in ours for member in vars(base) if not member.startswith("_")}:
            if not (dataclasses.is_dataclass(thing) and member in thing.__dataclass_fields__):
                found[f"{name}.{member}"] = arguments(getattr(thing, member))
    return dict(sorted(found.items()))


def environment_objects():
    """In the order of the record of 0.1.0, which has no labels."""
    env = gym.make("SecureLTI-v0", shield="certified").unwrapped
    vector = gym.make_vec("SecureLTI-v0", 2, shield="switching")
    return {
        "env": env,
        "env.simulator": env.simulator,
        "env.plant": env.plant,
        "env.certificate": env.certificate,
        "env.shield": env.shield,
        "vector": vector,
        "vector.shield": vector.shield,
        "env.certificate.candidate": env.certificate.candidate,
        "env.certificate.region": env.certificate.region,
    }


def certificate_objects():
    objects = {}
    for family, file in CERTIFICATES.items():
        certificate = secure_gym.load_certificate(STORED / file)
        objects |= {family: certificate, f"{family} shield": CertifiedShield(certificate)}
        for part in ("candidate", "region", "evidence", "claim", "proof"):
            objects[f"{family}.{part}"] = getattr(certificate, part)
    return objects


def other_objects():
    lti = secure_gym.load_plant("lti")
    return {f"{name} shield": make_shield(name, lti) for name in SHIELDS if name != "none"} | {
        "plant.safe_set": lti.safe_set,
        "plant.domain": lti.domain,
        "step_test": secure_gym.shields.certificate_for(lti).step_test(None),
        "attacker env": gym.make("SecureLTIAttacker-v0"),
        "attacker vector": gym.make_vec("SecureLTIAttacker-v0", 2),
        "ActuatorAttack": wrappers.ActuatorAttack(gym.make("SecureLTI-v0"), "random"),
        "SafetyShield": wrappers.SafetyShield(gym.make("SecureLTI-v0")),
        "trace": attackers.load_trace(STORED / "trace-2.npz"),
    }


def attributes():
    """The public attributes of the objects that users hold, by label."""
    objects = environment_objects() | certificate_objects() | other_objects()
    return {label: [name for name in dir(thing) if not name.startswith("_")] for label, thing in objects.items()}


def flags():
    """Per command, each flag's choices."""
    (commands,) = build_parser()._subparsers._group_actions
    return {
        name: {flag: list(action.choices or ()) for action in parser._actions for flag in action.option_strings}
        for name, parser in commands.choices.items()
    }


def episode(env_id, steps=STEPS, **options):
    """A few steps under seeded actions, as plain lists."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # Gymnasium's, of an older version
        env = gym.make(env_id, **options)
    record = {"state": [env.reset(seed=3)[1]["state"].tolist()]}
    for action in np.random.default_rng(0).uniform(-1, 1, (steps, *env.action_space.shape)).astype(np.float32):
        observation, reward, terminated, _, info = env.step(action)
        for key, value in (info | {"observation": observation, "reward": reward, "terminated": terminated}).items():
            record.setdefault(key, []).append(str(value) if key == "shield_status" else np.asarray(value).tolist())
        if terminated:
            break
    return record


def info_keys():
    """The keys of `info` after a reset and after a step, with the options that add some."""
    sensed = {"shield": "switching", "attack": "random", "sensor_attack": "bias", "sensor_bound": 0.01}
    envs = {
        "plain": gym.make("SecureLTI-v0"),
        "sensed": gym.make("SecureLTI-v0", **sensed),
        "goal": gym.make("SecureUnicycle-v0"),
        "attacker": gym.make("SecureLTIAttacker-v0", shield="certified", sensor_bound=0.01, spoofs=True),
        "vector": gym.make_vec("SecureLTI-v0", 2, **sensed),
        "vector goal": gym.make_vec("SecureUnicycle-v0", 2),
        "vector attacker": gym.make_vec("SecureLTIAttacker-v0", 2),
        "wrapped": wrappers.ActuatorAttack(wrappers.SafetyShield(gym.make("SecureLTI-v0")), "random"),
        "foreign": wrappers.ActuatorAttack(gym.make("Pendulum-v1"), "random", bound=1),
    }
    keys = {}
    for label, env in envs.items():
        keys[f"{label} reset"] = sorted(env.reset(seed=0)[1])
        keys[f"{label} step"] = sorted(env.step(np.zeros(env.action_space.shape, np.float32))[-1])
    return keys


def compact(data):
    """As JSON, without the digits that no test reads."""
    rounded = json.loads(json.dumps(data), parse_float=lambda text: float(f"{float(text):.{DIGITS}g}"))
    return json.dumps(rounded, separators=(",", ":")) + "\n"


def episodes():
    runs = []
    for env_id in (name for name in gym.registry if name.startswith("Secure")):
        shielded = {"attack": "greedy", "shield": "certified", "start": "edge", "disturbance_mode": "worst"}
        for options in [{}] if "Attacker" in env_id else [{"attack": "random"}, shielded]:
            runs.append({"id": env_id, "options": options, "record": episode(env_id, **options)})
    return runs


if __name__ == "__main__":
    folder, version = Path(sys.argv[1]), secure_gym.__version__
    interface = {"names": names(), "attributes": attributes(), "flags": flags(), "info": info_keys()}
    (folder / f"interface-{version}.json").write_text(compact(interface))
    (folder / f"episodes-{version}.json").write_text(compact(episodes()))
