"""A controller and an attacker train in turns in the PettingZoo environment, each against the other's latest policy.

It needs the rl and pettingzoo extras.

    python examples/train_in_turns.py
"""

from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3 import PPO

import secure_gym

OPPONENT = {"controller": "attacker", "attacker": "controller"}
STEPS_PER_UPDATE = 256


class OneAgent(gym.Env):
    """The game as one agent sees it, while the other's policy in `models` plays and does not learn."""

    def __init__(self, agent: str, models: dict[str, PPO], shield: str) -> None:
        self.game = secure_gym.parallel_env("lti", shield=shield, max_cycles=128)
        self.agent = agent
        self.models = models
        self.observation_space = self.game.observation_space(agent)
        self.action_space = self.game.action_space(agent)
        self.violations = 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict]:
        self.observations, infos = self.game.reset(seed=seed, options=options)
        return self.observations[self.agent], infos[self.agent]

    def step(self, action: np.ndarray) -> tuple:
        other = OPPONENT[self.agent]
        reply = self.models[other].predict(self.observations[other], deterministic=True)[0]
        results = self.game.step({self.agent: action, other: reply})
        self.observations = results[0]
        observation, reward, terminated, truncated, info = (result[self.agent] for result in results)
        self.violations += int(info["cost"])
        return observation, reward, terminated, truncated, info


def train(shield: str, rounds: int, steps: int) -> int:
    """Train both agents for `steps` in each round, and return the number of violations."""
    models: dict[str, PPO] = {}
    envs = {agent: OneAgent(agent, models, shield) for agent in OPPONENT}
    for agent, env in envs.items():
        models[agent] = PPO("MlpPolicy", env, n_steps=STEPS_PER_UPDATE, learning_rate=1e-3, gamma=0.95, seed=0)
    for turn in range(1, rounds + 1):
        for agent, model in models.items():
            model.learn(steps, reset_num_timesteps=False)
            mean = np.mean([episode["r"] for episode in model.ep_info_buffer])
            print(f"shield={shield}, round {turn}: the {agent}'s mean return is {mean:.1f}")
    return sum(env.violations for env in envs.values())


def main(rounds: int = 4, steps: int = 4096) -> dict[str, int]:
    violations = {shield: train(shield, rounds, steps) for shield in ("certified", "none")}
    print("violations during training:", violations)
    return violations


if __name__ == "__main__":
    main()
