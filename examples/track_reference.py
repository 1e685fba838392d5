"""A task of your own: PPO learns to track a reference that lies outside the safe set, under attack.

The reward asks for x1 = 1.5, and the safe set is the unit ball. Behind the shield, the agent learns to come as close
as is safe. It needs the rl extra.

    python examples/track_reference.py
"""

from typing import NamedTuple

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO

from secure_gym import Attack
from secure_gym.attackers import make_sb3_env

REFERENCE = 1.5
ATTACK = Attack("square", bound=3.0)


class Result(NamedTuple):
    violations: int  # in training and afterwards
    mean_x1: float  # of the trained policy


def tracking(state: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    """One reward for each row of states and applied inputs, in physical units."""
    return 1 - np.abs(state[:, 0] - REFERENCE) / REFERENCE


def train(shield: str, steps: int) -> Result:
    task = {"reward": tracking, "attack": ATTACK, "shield": shield}
    training = make_sb3_env("SecureLTI-v0", 32, max_episode_steps=100, **task)
    model = PPO("MlpPolicy", training, n_steps=32, batch_size=256, learning_rate=3e-3, gamma=0.9, seed=0).learn(steps)

    env = gym.make("SecureLTI-v0", **task)
    observation, _ = env.reset(seed=0, options={"state": [0, 0, 0]})
    positions = []
    done = False
    while not done:
        observation, _, terminated, truncated, info = env.step(model.predict(observation, deterministic=True)[0])
        positions.append(info["state"][0])
        done = terminated or truncated
    return Result(training.violations + int(info["cost"]), float(np.mean(positions)))


def main(steps: int = 30_000) -> dict[str, Result]:
    results = {shield: train(shield, steps) for shield in ("certified", "none")}
    for shield, result in results.items():
        print(f"shield={shield}: {result.violations} violations, and x1 averages {result.mean_x1:.2f}")
    return results


if __name__ == "__main__":
    main()
