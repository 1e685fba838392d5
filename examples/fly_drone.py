"""A waypoint controller flies a drone past a pillar while an attacker adds thrust to one rotor.

python examples/fly_drone.py docs/figures/tubes.png
"""

import sys
from collections.abc import Callable

import numpy as np

from secure_gym import Attack, load_plant, plots
from secure_gym.attackers import Rollout, Scenario, rollout
from secure_gym.shields import certificate_for

# As in the plant's file.
PILLAR, PILLAR_RADIUS = np.array([2.0, 1.0, 0.0]), 0.8
MASS, GRAVITY, ARM, DRAG = 0.5, 9.81, 0.175, 0.0245
INERTIA = np.array([0.0023, 0.0023, 0.004])
# From the rotors' thrusts to their sum and the three torques.
MIXER = np.array([[1, 1, 1, 1], [0, ARM, 0, -ARM], [-ARM, 0, ARM, 0], [DRAG, -DRAG, DRAG, -DRAG]])

GOAL = np.array([4.0, 1.5, 0.0])
CLEARANCES = (0.3, 0.05)  # m, from the pillar to the waypoint beside it
TURN_AT = 0.3  # m before the waypoint
ARRIVED = 0.25  # m from the goal
CRUISE = 1.2  # m/s
MOST_TILT = 0.25  # rad
POSITION_GAIN, SPEED_GAIN = 2.0, 3.0  # 1/s
ANGLE_GAINS, RATE_GAINS = np.array([300.0, 300.0, 25.0]), np.array([35.0, 35.0, 10.0])
ATTACK_PERIOD = 2.0  # s
STEPS = 600
STEPS_DRAWN = 500


def pilot(clearance: float) -> Callable[[np.ndarray], np.ndarray]:
    """Cascaded proportional loops, which know nothing of the pillar, the attack or the shield."""
    waypoint = PILLAR + np.array([0, PILLAR_RADIUS + clearance, 0])

    def commands(states: np.ndarray) -> np.ndarray:
        position, velocity, angles, rates = np.split(states, 4, axis=1)
        target = np.where(position[:, :1] < waypoint[0] - TURN_AT, waypoint, GOAL)
        wanted = POSITION_GAIN * (target - position)
        wanted /= np.maximum(np.linalg.norm(wanted, axis=1, keepdims=True) / CRUISE, 1)
        forward, left, up = SPEED_GAIN * (wanted - velocity).T
        tilt = np.clip(np.column_stack([-left, forward, 0 * up]) / GRAVITY, -MOST_TILT, MOST_TILT)
        torques = INERTIA * (ANGLE_GAINS * (tilt - angles) - RATE_GAINS * rates)
        thrusts = np.linalg.solve(MIXER, np.column_stack([MASS * (GRAVITY + up), torques]).T).T
        return np.column_stack([thrusts, np.zeros(len(states))])

    return commands


def fly(clearance: float, shield: str, trips: int, steps: int = STEPS) -> Rollout:
    """From rest, 3 m before the pillar, under a square wave at the proved bound that starts at a random time."""
    plant = load_plant("drone")
    certificate = certificate_for(plant)
    attack = Attack("square", start=(0, ATTACK_PERIOD), period=ATTACK_PERIOD, bound=certificate.attack_bound)
    starts = np.zeros((trips, plant.n))
    starts[:, 0] = -1.0
    starts[:, 1] = np.linspace(0.5, 1.5, trips)
    return rollout(Scenario(plant, shield, certificate, pilot(clearance), steps=steps), attack, trips, states=starts)


def arrived(run: Rollout) -> np.ndarray:
    """For each trip, whether it reached the goal unharmed."""
    return (np.linalg.norm(run.states[..., :3] - GOAL, axis=2) < ARRIVED).any(axis=0) & ~run.violated


def changed(run: Rollout) -> np.ndarray:
    """For each step and trip, whether the shield changed a rotor's command."""
    return run.live & (run.inputs != run.commands)[..., run.scenario.plant.secure].any(axis=2)


def main(path: str = "tubes.png", trips: int = 10) -> None:
    for clearance in CLEARANCES:
        for shield in ("none", "certified"):
            run = fly(clearance, shield, trips)
            print(
                f"waypoint {clearance} m from the pillar, shield {shield}: {arrived(run).sum()} of {trips} arrive, "
                f"{run.violated.sum()} crash, {changed(run)[run.live].mean():.1%} of the commands changed"
            )
    trace = fly(CLEARANCES[0], "certified", 1, STEPS_DRAWN).trace(0)
    plots.save(plots.tubes_figure(trace, certificate_for(trace.plant), ["x", "y"]), path)


if __name__ == "__main__":
    main(*sys.argv[1:2])
