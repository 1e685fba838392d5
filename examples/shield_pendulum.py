"""Gymnasium's own Pendulum-v1, kept upright by a certified shield while an attacker adds to its torque.

python examples/shield_pendulum.py
"""

from typing import NamedTuple

import gymnasium as gym
import numpy as np

import secure_gym
from secure_gym.wrappers import ActuatorAttack, SafetyShield

# Pendulum-v1 takes semi-implicit Euler steps: first the speed, and then the angle with the new speed. Its clip on the
# speed, at 8, lies far outside the safe set. The two torques add up to its one, whose limit is 2.
PENDULUM = {
    "name": "pendulum",
    "states": ["angle", "speed"],
    "discrete": True,
    "dt": 0.05,
    "safe": ["abs(angle) <= 0.25", "abs(speed) <= 1"],
    "inputs": {"motor": {"low": -1.7, "high": 1.7}, "attack": {"low": -0.3, "high": 0.3, "vulnerable": True}},
    "definitions": {"next_speed": "speed + 0.05*(15*sin(angle) + 3*(motor + attack))"},
    "dynamics": {"angle": "angle + 0.05*next_speed", "speed": "next_speed"},
    "disturbance": 1e-6,  # per step. It covers the torque's rounding to float32
}
NEAR_THE_TOP = {"x_init": 0.1, "y_init": 0.1}  # the options of Pendulum's reset: the largest angle and speed


class Result(NamedTuple):
    falls: int  # episodes that leave the safe set
    certified_starts: int  # the guarantee holds only from these
    model_error: float  # the largest, over what the declared disturbance explains. Above 1, the proof does not apply


def play(shield: str, certificate: secure_gym.Certificate, episodes: int) -> Result:
    """Episodes under random commands and the greedy attack."""
    env = SafetyShield(gym.make("Pendulum-v1"), shield, certificate, state=lambda env: env.unwrapped.state)
    env = ActuatorAttack(env, "greedy")
    env.action_space.seed(0)
    falls = certified_starts = 0
    model_error = 0.0
    for seed in range(episodes):
        _, info = env.reset(seed=seed, options=NEAR_THE_TOP)
        certified_starts += int(certificate.barrier(info["state"]) <= 0)
        truncated = fallen = False
        while not (truncated or fallen):
            observation, _, _, truncated, info = env.step(env.action_space.sample())
            cosine, sine, speed = observation
            fallen = abs(np.arctan2(sine, cosine)) > 0.25 or abs(speed) > 1
            model_error = max(model_error, info["model_error"])
        falls += int(fallen)
    return Result(falls, certified_starts, model_error)


def main(episodes: int = 100) -> dict[str, Result]:
    certificate = secure_gym.synthesize(secure_gym.Plant(PENDULUM), 0.3)
    print(certificate)
    results = {shield: play(shield, certificate, episodes) for shield in ("certified", "clamp")}
    for shield, result in results.items():
        print(
            f"shield={shield}: {result.falls} of {episodes} episodes fall, and {result.certified_starts} start in the "
            f"certified set; the model's error reaches {result.model_error:.0%} of what is declared"
        )
    return results


if __name__ == "__main__":
    main()
