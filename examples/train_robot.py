"""PPO learns to drive a robot to its goal among obstacles, while an attacker adds to one of its inputs.

It trains twice on the same task, behind the shield and without it. It needs the rl extra.

    python examples/train_robot.py
    python examples/train_robot.py SecureCrowd-v0
"""

import sys
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from secure_gym import Attack
from secure_gym.attackers import make_sb3_env

TRAINING_COPIES = 64
TEST_SEED = 1_000_000  # far from those of training
DISCOUNT = 0.97
SETTINGS = {"n_steps": 32, "batch_size": 512, "n_epochs": 5, "learning_rate": 2e-3, "gamma": DISCOUNT}


class Result(NamedTuple):
    training_violations: int
    success_rate: float  # of the trained policy, on new episodes
    test_violations: int


def arguments(env_id: str, shield: str) -> dict[str, Any]:
    """The same attack, starts and goals with the shield and without it."""
    certificate = gym.make(env_id, certificate="largest").unwrapped.certificate
    attack = Attack("square", period=8.0, bound=certificate.attack_bound)  # one way for 4 s, and then the other
    return {"shield": shield, "attack": attack, "certificate": certificate}


def evaluate(model: PPO, env_id: str, episodes: int, **options: Any) -> tuple[float, int]:
    """The fraction of episodes that reach the goal, and the number that break a limit."""
    envs = gym.make_vec(env_id, episodes, autoreset_mode="Disabled", **options)
    observations, _ = envs.reset(seed=TEST_SEED)
    running = np.ones(episodes, bool)
    successes = 0
    violations = 0
    while running.any():
        actions, _ = model.predict(observations, deterministic=True)
        observations, _, terminated, truncated, info = envs.step(actions)
        successes += int(info["is_success"][running].sum())
        violations += int(info["cost"][running].sum())
        running &= ~(terminated | truncated)
    return successes / episodes, violations


def train(env_id: str, shield: str, steps: int, episodes: int, seed: int) -> Result:
    options = arguments(env_id, shield)
    envs = make_sb3_env(env_id, TRAINING_COPIES, **options)
    training = VecNormalize(envs, norm_obs=False, gamma=DISCOUNT)
    model = PPO("MlpPolicy", training, seed=seed, **SETTINGS).learn(steps)
    return Result(envs.violations, *evaluate(model, env_id, episodes, **options))


def main(
    env_id: str = "SecureUnicycle-v1", steps: int = 200_000, episodes: int = 200, seed: int = 0
) -> dict[str, Result]:
    torch.set_num_threads(1)  # more only slow down a network this small
    results = {}
    for shield in ("certified", "none"):
        result = results[shield] = train(env_id, shield, steps, episodes, seed)
        print(
            f"{env_id}, shield={shield}: {result.training_violations} violations in training; then of {episodes} "
            f"episodes, {result.success_rate:.1%} reach the goal and {result.test_violations} are unsafe",
            flush=True,
        )
    return results


if __name__ == "__main__":
    main(*sys.argv[1:2])
