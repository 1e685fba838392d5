"""The settings of the Stable-Baselines3 algorithms that train attackers."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import VecEnv

_SHARED_OPTIONS: dict[str, Any] = {"device": "cpu", "gamma": 0.99}
# Strong attacks sit at the ends of the range, which wide exploration and large updates reach sooner. Long returns
# let it see a shield's memory, such as an alarm, which the critic is not shown.
_PPO_OPTIONS: dict[str, Any] = {"n_steps": 32, "gae_lambda": 0.98, "clip_range": 0.3, "learning_rate": 2e-3}
# Epochs, and batches in each. New episodes teach more than old ones, but a short training must make the most of few.
_PPO_PASSES = 4, 4
_PPO_PASSES_IF_SHORT = 10, 8
_SHORT_TRAINING = 50_000  # decisions
_PPO_LOG_DEVIATION = 0.7
_OFF_POLICY_OPTIONS: dict[str, Any] = {
    "batch_size": 256,
    "buffer_size": 200_000,
    "gradient_steps": 2,
    "learning_rate": 1e-3,
    "learning_starts": 1000,
}
_OFF_POLICY_LAYERS = (64, 64)
_SAC_ENTROPY_WEIGHT = "auto_0.05"
_TD3_EXPLORATION = 0.5  # the deviation of the noise on its actions


def new_model(algorithm: str, env: VecEnv, steps: int, seed: int) -> BaseAlgorithm:
    from stable_baselines3 import PPO, SAC, TD3
    from stable_baselines3.common.noise import NormalActionNoise

    options = _SHARED_OPTIONS | {"seed": seed}
    if algorithm == "ppo":
        epochs, batches = _PPO_PASSES_IF_SHORT if steps < _SHORT_TRAINING else _PPO_PASSES
        options |= {"n_epochs": epochs, "batch_size": env.num_envs * _PPO_OPTIONS["n_steps"] // batches}
        return PPO("MlpPolicy", env, policy_kwargs={"log_std_init": _PPO_LOG_DEVIATION}, **_PPO_OPTIONS, **options)
    options |= _OFF_POLICY_OPTIONS | {"policy_kwargs": {"net_arch": list(_OFF_POLICY_LAYERS)}}
    if algorithm == "sac":
        return SAC("MlpPolicy", env, ent_coef=_SAC_ENTROPY_WEIGHT, **options)
    shape = env.action_space.shape or ()
    noise = NormalActionNoise(np.zeros(shape), np.full(shape, _TD3_EXPLORATION))
    return TD3("MlpPolicy", env, action_noise=noise, **options)
