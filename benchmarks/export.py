"""The exported C: its size on a Cortex-M7, and its steps here beside the Python shield's and DAQP's."""

import tempfile
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import daqp
import numpy as np

from secure_gym import Certificate, export_c
from secure_gym._support import Array
from secure_gym.families.choice import AIM
from secure_gym.monitor import HIGH, LOW, MODIFIED, REACH, TRIM
from secure_gym.shields import CertifiedShield
from tools.builds import footprint, shipped, zig
from tools.replay import Episodes, driver, hostile_episodes, replay

from .measure import versus

ROUNDS = 5
MOST_PROGRAMS = 200
SAME_ANSWER = 1e-2  # of an input's reach. DAQP meets a row to 1e-6, and an input barely moves some rows


def least_seconds(calls: Callable[[], Iterable[tuple[Any, ...]]]) -> Array:
    """For each (function, *arguments), its shortest time in the rounds, which leaves out interruptions."""

    def seconds(function: Callable[..., object], *arguments: object) -> float:
        began = time.perf_counter()
        function(*arguments)
        return time.perf_counter() - began

    return np.min([[seconds(*call) for call in calls()] for _ in range(ROUNDS)], axis=0)


def python_steps(shield: CertifiedShield, episodes: Episodes) -> Iterable[tuple[Any, ...]]:
    for readings, commands in zip(episodes.readings.swapaxes(0, 1), episodes.commands.swapaxes(0, 1)):
        shield.reset()
        yield from ((shield.filter, *pair) for pair in zip(readings, commands))


def quadratic_programs(shield: CertifiedShield, episodes: Episodes) -> tuple[Array, list[tuple[Array, ...]]]:
    """Steps at which the solver moved the input, and DAQP's arguments for each.

    A curved row is replaced by its tangent at our answer, which has the same solution and favours DAQP.
    """
    secure = shield.plant.secure
    low, high, trim, reach = shield.online.limits[[LOW, HIGH, TRIM, REACH]][:, secure]
    wanted = np.clip(episodes.commands[..., secure], low, high)
    moved = (episodes.statuses == MODIFIED) & (episodes.inputs[..., secure] != wanted).any(axis=-1)
    moved[moved] = np.arange(moved.sum()) < MOST_PROGRAMS
    programs = []
    for state, target, answer in zip(episodes.readings[moved], wanted[moved], episodes.inputs[moved][:, secure]):
        v = (answer - trim) / reach
        constant, linear, square = np.split(shield.rows(state[None])[0], [1, 1 + len(secure)], axis=1)
        upper = np.r_[(high - trim) / reach, AIM - constant[:, 0] + square @ v**2]
        lower = np.r_[(low - trim) / reach, np.full(len(constant), -1e30)]
        programs.append((np.eye(len(v)), (trim - target) / reach, linear + 2 * square * v, upper, lower))
        assert np.abs(daqp.solve(*programs[-1])[0] - v).max() < SAME_ANSWER
    return moved, programs


def measure(name: str, certificate: Certificate, folder: Path) -> float:
    """Print a row, and return how many times faster than Python's the median step is."""
    _, source, self_test, _ = export_c(certificate, folder)
    flash, ram = footprint(folder)
    zig("cc", "-O2", "-g0", source, self_test, driver(folder), "-o", folder / "replay")
    episodes = hostile_episodes(certificate)
    shield = CertifiedShield(certificate)
    in_c = replay(episodes, folder / "replay", rounds=ROUNDS)[2] * 1e6
    in_python = least_seconds(lambda: python_steps(shield, episodes)) * 1e6
    cells = [f"`{name}`", certificate.family, f"{flash / 1e3:.1f}", f"{ram / 1e3:.1f}"]
    cells += [f"{np.median(times):.2g}, {times.max():.3g}" for times in (in_c, in_python)]
    moved, programs = quadratic_programs(shield, episodes)
    if programs:
        calls = least_seconds(lambda: ((daqp.solve, *program) for program in programs)) * 1e6
        reports = [daqp.solve(*program)[3] for program in programs]
        inside = np.median([report["setup_time"] + report["solve_time"] for report in reports]) * 1e6
        cells += [f"{np.median(in_c[moved]):.2g}", f"{np.median(calls):.3g} ({inside:.3g})"]
    print("| " + " | ".join(cells) + " |" + " |" * 2 * (not programs), flush=True)
    return float(np.median(in_python) / np.median(in_c))


def main() -> None:
    print("| certificate | family | flash, kB | RAM, kB | C, µs | Python, µs | C with a QP, µs | DAQP, µs |")
    with tempfile.TemporaryDirectory() as scratch:
        gains = [measure(name, certificate, Path(scratch) / name) for name, certificate in shipped().items()]
    versus("the median step, on the plant where it gains least", "the C", "the Python shield", min(gains), 1)


if __name__ == "__main__":
    main()
