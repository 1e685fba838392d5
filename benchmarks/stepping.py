"""Attacked, shielded steps against Gymnasium's unshielded ones; memory; and growth with the number of copies."""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from .measure import peak_megabytes, race, versus

OURS = "secure_gym:SecureLTI-v0"
OPTIONS: dict[str, Any] = {"attack": "square", "shield": "certified"}


def prepared(env: Any, count: int) -> tuple[Any, list[Any]]:
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(count)]
    # Commands that all push one way keep the state at the edge, where the shield has to work.
    return env, [np.abs(action) for action in actions]


def single(env: Any, actions: list[Any]) -> None:
    for action in actions:
        _, _, terminated, truncated, _ = env.step(action)
        if terminated or truncated:
            env.reset()


def batch(envs: Any, actions: list[Any]) -> None:
    for action in actions:
        envs.step(action)


def active_share() -> float:
    """Steps on which the QP changes the secure input. The monitor's clamp is not counted."""
    envs, actions = prepared(gym.make_vec(OURS, 256, **OPTIONS), 500)
    return float(np.mean([np.abs(envs.step(a)[-1]["input"][:, 0] - 20.0 * a[:, 0]) > 1e-4 for a in actions]))


def main() -> None:
    envs, actions = prepared(gym.make_vec(OURS, 1024, **OPTIONS), 50)
    peaks = []
    for _ in range(10):
        batch(envs, actions * 20)
        peaks.append(peak_megabytes())
    print(f"peak memory after 1 and after 10 million steps: {peaks[0]:.1f} and {peaks[-1]:.1f} MB")
    print(f"the QP is active on {active_share():.0%} of the steps")

    pair = gym.make(OURS, **OPTIONS), gym.make("Pendulum-v1")
    ours, peer = race(*(partial(single, *prepared(env, 20_000)) for env in pair))
    versus("one step", f"{20 / ours:.0f} k/s", f"Pendulum-v1 at {20 / peer:.0f} k/s", peer / ours, 1)

    pair = gym.make_vec(OURS, 1024, **OPTIONS), gym.make_vec("CartPole-v1", 1024, "vector_entry_point")
    ours, peer = race(*(partial(batch, *prepared(env, 1002)) for env in pair))
    versus("1,024 copies", f"{1.026 / ours:.2f} M/s", f"CartPole-v1 at {1.026 / peer:.2f} M/s", peer / ours, 0.3)

    sizes = [(1024, 1), (2560, 1), (5120, 1), (10240, 1), (10240, None)]
    works = [partial(batch, *prepared(gym.make_vec(OURS, n, threads=t, **OPTIONS), 501)) for n, t in sizes]
    for (copies, threads), seconds in zip(sizes, race(*works, rounds=5)):
        print(f"{copies} copies, threads={threads}: {seconds / 501 / copies * 1e9:.0f} ns per copy and step")


if __name__ == "__main__":
    main()
