"""Tubes: the shield's step beside the predictive baseline, growth with states and copies, and the volumes kept."""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from secure_gym import Certificate, Plant, SynthesisError, load_plant, synthesize
from secure_gym.shields import certificate_for, make_shield
from secure_gym.simulation import Simulator

from .measure import peak_megabytes, timed, versus

TARGETS = {"median": (50, 2.0), "99th percentile": (99, 10.0)}  # the percentile, and the most milliseconds
EPISODE_STEPS = 200
CHAIN_BOUND = 0.5
# The bound for each model, and the share to reach if there is one. A name with no file is that of a built-in plant.
VOLUMES: list[tuple[str, float, dict[str, Any], float | None]] = [
    ("quadrotor3d", 0.0077, {}, 0.50),
    ("quadrotor3d", 0.0077 / 2, {"delay": 1}, 0.30),
    ("quadrotor12", 0.3, {}, 0.45),
    ("drone-pillars", 0.3, {}, 0.45),
    ("single_track", 0.4, {}, 0.50),
    ("segway", 1, {}, 0.22),
    ("tank6", 0.002, {}, 0.80),
    ("tank6", 0.005, {}, None),
    ("cartpole", 1, {}, 0.32),
    ("f1tenth", 0.5, {}, 0.70),
    ("docking", 0.3, {}, None),
]


def chain(states: int) -> Plant:
    """Upright pendulums in a row, joined by springs. Each has a motor, and the attacker pushes the first."""
    links = range(states // 2)
    dynamics = {}
    for i in links:
        springs = "".join(f" + 2*(a{j} - a{i})" for j in (i - 1, i + 1) if j in links)
        dynamics |= {f"a{i}": f"w{i}", f"w{i}": f"9.8*sin(a{i}){springs} + u{i}" + " + push" * (i == 0)}
    motors: dict[str, Any] = {f"u{i}": {"low": -15, "high": 15} for i in links}
    return Plant(
        {
            "states": list(dynamics),
            "dynamics": dynamics,
            "inputs": motors | {"push": {"low": -2, "high": 2, "vulnerable": True}},
            "safe": [limit for i in links for limit in (f"abs(a{i}) <= 0.8", f"abs(w{i}) <= 1.5")],
            "dt": 0.02,
        }
    )


def step_times(certificate: Certificate, shields: list[str], steps: int, copies: int = 1) -> np.ndarray:
    """Milliseconds of each `filter`, (steps, shields), under a random attack and random commands.

    The first shield drives the plant. The others take turns with it, and are shown the same states and commands.
    """
    plant = certificate.plant
    guards = [make_shield(name, plant, certificate) for name in shields]
    simulator = Simulator(plant, copies, None, None, certificate, start="interior", threads=1)
    simulator.seed(range(copies))
    random = np.random.default_rng(0)
    low, high = plant.input_box(certificate.attack_bound)
    times = np.empty((steps + 1, len(guards)))
    for step in range(steps + 1):
        if step % EPISODE_STEPS == 1 or not step:
            simulator.reset()
            for guard in filter(None, guards):
                guard.reset()
        commands = random.uniform(low, high, (copies, plant.m))
        answers = [timed(guard.filter, simulator.lanes.state, commands) for guard in filter(None, guards)]
        times[step] = [seconds for _, seconds in answers]
        simulator.lanes.action[:] = simulator.to_actions(answers[0][0].input)
        simulator.step()
    return 1e3 * times[1:]  # the first step compiles


def at_scale(certificate: Certificate, steps: int, copies: int) -> str:
    times = step_times(certificate, ["certified"], steps, copies) / copies
    return f"{np.median(times):.2g} ms | {np.percentile(times, 99):.2g} ms | {peak_megabytes():.0f} MB"


def search(plant: Plant, bound: float) -> tuple[Certificate | None, str]:
    """The certificate if there is one, and the cells for its volume, the search's CPU time and its memory."""
    began = time.process_time()
    try:
        certificate = synthesize(plant, bound, family="tubes", progress=False)
    except SynthesisError:
        certificate = None
    cost = f"{time.process_time() - began:.0f} s | {peak_megabytes():.0f} MB"
    return certificate, f"{certificate.volume_fraction:.2f} | {cost}" if certificate else f"none | {cost}"


def heading(*columns: str) -> None:
    print(f"\n| {' | '.join(columns)} |\n" + "| --- " * len(columns) + "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.tubes", description=__doc__)
    parser.add_argument("models", nargs="?", type=Path, help="a folder of plant files, for the table of volumes")
    parser.add_argument("--only", nargs="+", choices=sorted({row[0] for row in VOLUMES}), help="rows of that table")
    parser.add_argument("--steps", type=int, default=2000, help="of one copy; default %(default)s")
    parser.add_argument("--states", type=int, nargs="*", default=[6, 12, 24], help="even; default %(default)s")
    parser.add_argument("--copies", type=int, nargs="*", default=[64, 640], help="default %(default)s")
    options = parser.parse_args()
    if options.models and not options.models.is_dir():
        parser.error(f"{options.models} is no folder")
    if options.only and not options.models:
        parser.error("--only needs the folder of models")
    if any(states < 2 or states % 2 for states in options.states):
        parser.error("--states: a chain has two states for each pendulum")

    quadrotor = certificate_for(load_plant("quadrotor3d"), "v1")
    times = step_times(quadrotor, ["certified", "predictive"], options.steps)
    for name, (percentile, most) in TARGETS.items():
        ours, peer = np.percentile(times, percentile, axis=0)
        verdict = f"{ours:.2g} ms (target {most:g} ms, {'met' if ours <= most else 'MISSED'})"
        versus(f"a step on quadrotor3d, {name}", verdict, f"predictive at {peer:.2g} ms", peer / ours, 1)

    # A process for each, so that its peak memory is its own.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        heading("copies of quadrotor3d", "step per copy, median", "99th percentile", "memory")
        for copies in options.copies:
            steps = max(options.steps // 20, 1)
            print(f"| {copies} | {pool.submit(at_scale, quadrotor, steps, copies).result()} |", flush=True)

        heading("states of a chain", "volume", "search", "its memory", "step, median", "99th percentile", "memory")
        for states in options.states:
            found, cells = pool.submit(search, chain(states), CHAIN_BOUND).result()
            stepping = pool.submit(at_scale, found, options.steps, 1).result() if found else "| |"
            print(f"| {states} | {cells} | {stepping} |", flush=True)

        if options.models:
            heading("plant", "bound", "target", "volume", "search", "memory")
        for name, bound, changes, target in VOLUMES if options.models else ():
            if name in (options.only or [name]):
                path = options.models / f"{name}.toml"
                plant = load_plant(path if path.exists() else name, **changes)
                label = name + "".join(f", {key} {value}" for key, value in changes.items())
                print(
                    f"| {label} | {bound:g} | {target or ''} | {pool.submit(search, plant, bound).result()[1]} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
