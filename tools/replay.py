"""Episodes that break every assumption, as the Python shield answers them, and their replay by an export."""

import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np

from secure_gym import Certificate
from secure_gym._support import Array
from secure_gym.proofs.estimation import output_map
from secure_gym.shields import CertifiedShield
from secure_gym.shields.base import STATUSES

from .builds import run


class Episodes(NamedTuple):
    """Apart from the first states, each array is by step and then by episode."""

    starts: Array
    readings: Array
    commands: Array
    inputs: Array
    statuses: Array


def hostile_episodes(certificate: Certificate, count: int = 48, steps: int = 60) -> Episodes:
    """Commands are wild. The first third get sound readings, and the others now and then a wrong one."""
    plant, region, random = certificate.plant, certificate.region, np.random.default_rng(0)
    edge = region.edge(random.normal(size=(count, plant.n)))
    starts = region.centre + (edge - region.centre) * random.choice([0.3, 0.9, 1.0], (count, 1))
    wild = np.array([np.nan, np.inf, -np.inf, 1e308, -1e9, 5e-324, -0.0, 40.0])
    pushes = random.choice([-1.0, 1.0], (count, plant.m)) * plant.reach
    shield = CertifiedShield(certificate)
    shield.reset(estimate=starts if plant.outputs else None)
    path, record = [starts] * (plant.delay + 1), []
    for step in range(steps):
        readings = path[step] + plant.measurement_error * random.choice([-1.0, 1.0], starts.shape)
        readings[:, plant.periodic] += 2 * np.pi * random.integers(-3, 4, (count, len(plant.periodic)))
        if plant.outputs:
            readings = output_map(plant)(readings)
        wrong = (random.random(readings.shape) < 0.04 / plant.n) & (np.arange(count) >= count // 3)[:, None]
        readings[wrong] = np.where(step % 2, random.choice(wild, wrong.sum()), 1.5 * readings[wrong])
        commands = plant.trim + pushes * random.uniform(-0.2, 1.3, pushes.shape) * (np.arange(count) % 4 > 0)[:, None]
        commands = np.where(random.random(pushes.shape) < 0.02, random.choice(wild, pushes.shape), commands)
        inputs, statuses = shield.filter(readings, commands)
        record.append((readings, commands, inputs, [STATUSES.index(status) for status in statuses]))
        states = plant.dynamics(path[-1], inputs) if plant.discrete else path[-1]
        for _ in range(0 if plant.discrete else 4):
            halfway = states + plant.dt / 8 * plant.dynamics(states, inputs)
            states = states + plant.dt / 4 * plant.dynamics(halfway, inputs)
        path.append(states)
    return Episodes(starts, *map(np.array, zip(*record)))


def driver(folder: Path) -> Path:
    """The source of the program that `replay` runs, put beside an export."""
    return Path(shutil.copy(Path(__file__).with_suffix(".c"), folder))


def replay(episodes: Episodes, program: Path, *emulator: str, rounds: int = 1) -> tuple[Array, Array, Array]:
    """The program's inputs and statuses, and the least seconds that each step took in so many rounds."""
    starts, readings, commands, _, _ = episodes
    steps, count, m = commands.shape
    questions, answers = program.with_name("questions"), program.with_name("answers")
    np.c_[starts, np.concatenate([readings, commands], axis=2).swapaxes(0, 1).reshape(count, -1)].tofile(questions)
    run(*emulator, program, questions, answers, steps, rounds)
    found = np.fromfile(answers).reshape(rounds, count, steps, m + 2).swapaxes(1, 2)
    return found[0, ..., :m], found[0, ..., m].astype(int), found[..., m + 1].min(axis=0)
