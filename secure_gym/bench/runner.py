"""Laying out the cells, running those not yet done, and keeping each as it finishes."""

import contextlib
import itertools
import platform
from collections.abc import Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

from .._support import choice, cores, require, whole
from .._version import __version__
from ..attackers import ATTACKERS, Scenario
from ..attackers.training import ALGORITHMS
from ..envs.roles import Defender
from ..errors import InputError
from ..files import PathLike, header, read_json, write_atomic, write_json
from ..model.loading import load_plant
from ..progress import bar
from ..shields import SHIELDS, certificate_for
from ..shields.registry import check_name
from ..simulation.signals import DISTURBANCES
from .cell import Cell, Row
from .executors import run_locally, run_on_cluster

VERSION = 1
DEFAULT_ATTACKERS = ("none", "high", "square", "random", "greedy", "stealthy", "search", "ppo")


def versions() -> dict[str, str]:
    found = {"secure-gym": __version__, "python": platform.python_version()}
    for name in ("gymnasium", "numpy", "scipy", "numba", "stable-baselines3", "torch"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def _named(shields: Sequence[Any] | Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(shields, Mapping):
        return dict(shields)
    named: dict[str, Any] = {}
    for shield in shields:
        name = shield if isinstance(shield, str) else getattr(shield, "__name__", type(shield).__name__)
        if named.setdefault(name, shield) != shield:
            raise InputError(f"shields: two are called {name!r}; pass a mapping from names to shields")
    return named


def _stored(out: Path | None, key: str) -> Row | None:
    with contextlib.suppress(InputError, KeyError):  # missing or damaged: run it again
        if out is not None:
            return read_json(out / "cells" / f"{key}.json", "benchmark cell", VERSION)["row"]
    return None


def run_benchmark(
    plants: Sequence[Any] = ("lti",),
    shields: Sequence[Any] | Mapping[str, Any] = SHIELDS,
    attackers: Sequence[str] = DEFAULT_ATTACKERS,
    episodes: int = 100,
    seeds: Sequence[int] = (0,),
    *,
    controller: Any = None,
    disturbance: str = "worst",
    disturbs: bool = False,
    training_steps: int | None = None,
    out: PathLike | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool | None = None,
) -> dict[str, Any]:
    """A row per cell. With `out`, finished cells and the traces of violations are kept there and reused.

    By default safety is scored with an idle controller, so that a good controller cannot cover for a weak
    shield, and cost with a regulator. A given `controller` serves for both.
    """
    named, folder = _named(shields), None if out is None else Path(out).resolve()
    for key, values in {"plants": plants, "shields": named, "attackers": attackers, "seeds": seeds}.items():
        if isinstance(values, str) or not len(values):
            raise InputError(f"{key}: expected a list with at least one entry")
    for shield in named.values():
        if isinstance(shield, str):
            check_name(shield)
    if {choice(name, ATTACKERS, "attacker") for name in attackers} & set(ALGORITHMS) and scheduler is None:
        require("stable_baselines3", "rl")
    controller, regulator = ("idle", "lqr") if controller is None else (controller, controller)
    Defender(controller)
    choice(disturbance, DISTURBANCES, "disturbance")
    episodes, seeds = whole(episodes, "episodes"), [whole(seed, "seeds", 0) for seed in seeds]
    training_steps = None if training_steps is None else whole(training_steps, "steps")
    workers = cores() if workers is None else whole(workers, "workers")
    certificates = [certificate_for(load_plant(plant)) for plant in plants]
    checkpoints = None if folder is None else str(folder / "attackers")
    cells = [
        Cell(Scenario(proof.plant, named[name], proof, controller, disturbance), regulator, name, attacker, episodes,
             seed, training_steps if attacker in ALGORITHMS else None, disturbs, checkpoints)
        for proof, name, attacker, seed in itertools.product(certificates, named, dict.fromkeys(attackers), seeds)
    ]  # fmt: skip

    keys = [cell.key for cell in cells]  # before running, which may change a shield that keeps state
    rows = [_stored(folder, key) for key in keys]
    waiting = [index for index, row in enumerate(rows) if row is None]
    todo = [cells[index] for index in waiting]
    with bar("benchmark", progress, len(todo), "cell") as meter:
        for position, row, traces in run_on_cluster(todo, scheduler) if scheduler else run_locally(todo, workers):
            index = waiting[position]
            row["traces"] = f"traces/{keys[index]}" if folder and traces else None
            if folder and not row["error"]:
                for episode, content in traces.items():
                    write_atomic(folder / row["traces"] / f"episode-{episode}.npz", content)
                write_json(folder / "cells" / f"{keys[index]}.json", header("benchmark cell", VERSION) | {"row": row})
            rows[index] = row
            meter.update()
    settings = {
        "episodes": episodes,
        "seeds": seeds,
        "disturbance": disturbance,
        "attackers_disturb": disturbs,
        "controller": controller if isinstance(controller, str) else "custom",
        "cost_controller": regulator if isinstance(regulator, str) else "custom",
        "training_steps": training_steps,
    }
    bounds = [{"plant": proof.plant.name, "attack_bound": proof.attack_bound.tolist()} for proof in certificates]
    return header("benchmark", VERSION) | {"rows": rows, "settings": settings, "bounds": bounds, "versions": versions()}
