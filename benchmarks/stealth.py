"""An attack that needs feedback: pushing a cart through a wall in gusts, while staying under a detector."""

import time

import numpy as np

from secure_gym import Plant
from secure_gym._support import Array
from secure_gym.attackers import Scenario, run_attacker
from secure_gym.shields import Shield
from secure_gym.simulation import ATTACKS

EPISODES = 100
SEEDS = (0, 1, 2)
TRIP_SPEED = 0.3

CART = Plant(
    {
        "states": ["x", "v"],
        "inputs": {"motor": {"low": -1.2, "high": 1.2}, "fan": {"low": -2, "high": 2, "vulnerable": True}},
        "dynamics": {"x": "v", "v": "motor + fan"},
        "safe": ["abs(x) <= 1", "abs(v) <= 1.2"],
        "disturbance": {"v": 0.5},
        "dt": 0.05,
    }
)


class OverspeedTrip(Shield):
    """Switches the fan off for good once the cart moves too fast. It works on a batch, which is faster."""

    def __init__(self, count: int = 1) -> None:
        super().__init__(CART, None)
        self.tripped = np.zeros(count, bool)

    def for_lanes(self, count: int) -> "OverspeedTrip":
        return OverspeedTrip(count)

    def reset(self, lanes: Array | slice = slice(None), *, estimate: object = None) -> None:
        self.tripped[lanes] = False

    def apply(self, states: Array, commands: Array, intended: Array, inputs: Array, status: Array) -> None:
        self.clamp(commands, inputs, status)
        self.tripped |= np.abs(states[:, 1]) > TRIP_SPEED
        inputs[self.tripped, 1] = 0.0


def regulator(states: Array) -> Array:
    return np.c_[-2 * states[:, 0] - 2 * states[:, 1], np.zeros(len(states))]


def main() -> None:
    scenario = Scenario(CART, OverspeedTrip(), controller=regulator, disturbance="random", start="edge", steps=120)
    print(f"| attacker | violations in {EPISODES} episodes, by seed | CPU time |\n| --- | --- | --- |")
    for attacker in (*ATTACKS, "search", "ppo"):
        began = time.process_time()
        counts = [run_attacker(scenario, attacker, EPISODES, seed).violated.sum() for seed in SEEDS]
        print(f"| {attacker} | {', '.join(map(str, counts))} | {time.process_time() - began:.0f} s |", flush=True)


if __name__ == "__main__":
    main()
