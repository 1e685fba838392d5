"""Seeded draws."""

import zlib
from collections.abc import Sequence
from typing import TypeVar

import numpy as np

T = TypeVar("T")


class Dice(np.random.Generator):
    """The stream of one seed for one purpose, so that a new feature leaves the draws of the others as they were."""

    def __init__(self, seed: int, purpose: str) -> None:
        super().__init__(np.random.PCG64([seed, zlib.crc32(purpose.encode())]))

    def chance(self, probability: float) -> bool:
        return bool(self.random() < probability)

    def pick(self, items: Sequence[T], weights: Sequence[float] | None = None) -> T:
        return items[self.choice(len(items), p=None if weights is None else np.divide(weights, sum(weights)))]

    def shuffled(self, items: Sequence[T]) -> list[T]:
        return [items[k] for k in self.permutation(len(items))]

    def between(self, low: float, high: float) -> float:
        """With three digits, so that a printed plant is easy to read."""
        return float(f"{self.uniform(low, high):.3g}")

    def signed(self, low: float, high: float) -> float:
        return self.pick([-1, 1]) * self.between(low, high)

    def signs(self, shape: int | tuple[int, ...]) -> np.ndarray:
        return np.where(self.random(shape) < 0.5, -1.0, 1.0)
