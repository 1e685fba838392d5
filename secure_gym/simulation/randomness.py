"""Counter-based random numbers: a draw depends only on its episode's key, the step and a slot.

So an episode is the same alone or in a batch, on any number of threads, and after pickling.
"""

import numpy as np

from .._jit import inlined, kernel
from .._support import Array

START_SLOT, ATTACK_SLOT, NOISE_SLOT = 0, 256, 512


@inlined
def _mix(key: np.uint64, counter: int) -> np.uint64:
    """The SplitMix64 generator's output at this position."""
    z = key + np.uint64(counter + 1) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@inlined
def uniform(key: np.uint64, step: int, slot: int) -> float:
    """In (0, 1)."""
    return (np.int64(_mix(key, step * 1024 + slot) >> np.uint64(12)) + 0.5) * 2.0**-52


@kernel
def next_episode(keys: Array, lanes: Array, frame: Array) -> tuple[Array, Array]:
    """Advance these lanes' keys; return for each a random direction in the frame and two uniform numbers."""
    n = len(frame)
    rays, draws = np.zeros((len(lanes), n)), np.empty((len(lanes), 2))
    for i, lane in enumerate(lanes):
        key = keys[lane] = _mix(keys[lane], 2**60)
        for j in range(n):
            normal = np.sqrt(-2 * np.log(uniform(key, 1, j))) * np.cos(2 * np.pi * uniform(key, 2, j))
            for k in range(n):
                rays[i, k] += frame[k, j] * normal
        draws[i, 0], draws[i, 1] = uniform(key, 3, 0), uniform(key, 3, 1) ** (1 / n)
    return rays, draws
