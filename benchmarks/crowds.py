"""What a step of the shield costs as obstacles that are known only at run time are added."""

import time

import numpy as np

from secure_gym import Certificate, Plant, synthesize
from secure_gym.shields import CertifiedShield

from .measure import timed

OBSTACLES = (2, 20)
BOUND = 0.3
STARTS = 300


def hall(people: int) -> Plant:
    """A robot that must have all but stopped whenever a person is near."""
    others = [f"{axis}{k}" for k in range(people) for axis in "xy"]
    near = [f"hypot(x - x{k}, y - y{k}) >= 0.6 or hypot(vx, vy) <= 0.1" for k in range(people)]
    force = {"low": -2, "high": 2}
    return Plant(
        {
            "states": ["x", "y", "vx", "vy", *others],
            "dt": 0.05,
            "safe": ["abs(x) <= 5", "abs(y) <= 5", "abs(vx) <= 1", "abs(vy) <= 1", *near],
            "disturbance": dict.fromkeys(others, 0.5),
            "range": {name: [-5, 5] for name in others},
            "inputs": {"ux": force, "uy": force, "shove": {"low": -1, "high": 1, "vulnerable": True}},
            "dynamics": {"x": "vx", "y": "vy", "vx": "ux + shove", "vy": "uy"} | dict.fromkeys(others, 0),
        }
    )


def step_seconds(certificate: Certificate) -> float:
    """The mean processor time of one call, for random commands at random states of the set."""
    plant = certificate.plant
    random = np.random.default_rng(0)
    states = random.uniform(*plant.box, (STARTS, plant.n))
    states = states[certificate.barrier(states) <= 0]
    commands = random.uniform(*plant.input_box(BOUND), (len(states), plant.m))
    shield = CertifiedShield(certificate)
    shield.filter(states[0], commands[0])
    began = time.process_time()
    for state, command in zip(states, commands):
        shield.reset()
        shield.filter(state, command)
    return (time.process_time() - began) / len(states)


def main() -> None:
    for people in OBSTACLES:
        plant, loading = timed(hall, people)
        certificate, proving = timed(synthesize, plant, BOUND, family="tubes")
        print(
            f"{people} people, {plant.n} states: loads in {loading:.1f} s, keeps {certificate.volume_fraction:.2f} "
            f"after {proving:.0f} s, and a step takes {1e6 * step_seconds(certificate):.0f} µs",
            flush=True,
        )


if __name__ == "__main__":
    main()
