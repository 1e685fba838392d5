"""Matrices known to within an entrywise radius, with the rounding of every operation included."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support import Array
from ..algebra.interval import EPS, TINY

UP = 1 + 1e-12  # outweighs the rounding of a sum of a few thousand non-negative terms


@dataclass(frozen=True)
class Ball:
    """Every matrix within `radius` of `mid`, entry by entry."""

    mid: Array
    radius: Array
    __array_ufunc__ = None

    @staticmethod
    def of(value: Any) -> Ball:
        return value if isinstance(value, Ball) else Ball(np.asarray(value, float), np.zeros(np.shape(value)))

    @staticmethod
    def beside(parts: list[Ball]) -> Ball:
        return Ball(np.hstack([p.mid for p in parts]), np.hstack([p.radius for p in parts]))

    @property
    def size(self) -> Array:
        return (np.abs(self.mid) + self.radius) * UP

    @property
    def T(self) -> Ball:
        return Ball(self.mid.T, self.radius.T)

    def __getitem__(self, index: Any) -> Ball:
        return Ball(self.mid[index], self.radius[index])

    def __add__(self, other: Any) -> Ball:
        other = Ball.of(other)
        mid = self.mid + other.mid
        return Ball(mid, (self.radius + other.radius + EPS * np.abs(mid)) * UP)

    def __sub__(self, other: Any) -> Ball:
        return self + Ball(-Ball.of(other).mid, Ball.of(other).radius)

    def __mul__(self, factor: Any) -> Ball:
        """Entrywise, by floats that may themselves be a few roundings away from what is meant."""
        mid = self.mid * factor
        return Ball(mid, (self.radius * np.abs(factor) + 4 * EPS * np.abs(mid)) * UP + TINY)

    def __matmul__(self, other: Any) -> Ball:
        other = Ball.of(other)
        rounding = (self.mid.shape[-1] + 2) * EPS * np.abs(other.mid)
        radius = np.abs(self.mid) @ (other.radius + rounding) + self.radius @ other.size
        return Ball(self.mid @ other.mid, radius * UP + TINY)

    def __rmatmul__(self, other: Any) -> Ball:
        return Ball.of(other) @ self

    def top_eigenvalue(self) -> float:
        """An upper bound for every symmetric member: Gershgorin's discs, in approximate eigenvectors."""
        if not np.isfinite(self.size).all():
            return np.inf
        vectors = np.linalg.eigh(self.mid)[1]
        turned = vectors.T @ self @ vectors
        skew = (vectors.T @ Ball.of(vectors) - np.eye(len(vectors))).size.sum(axis=1).max() * UP + EPS
        diagonal = np.diag(turned.mid)
        top = (diagonal + (turned - np.diag(diagonal)).size.sum(axis=1) * UP).max()
        return float(top + abs(top) * (2 * skew + 4 * EPS)) if skew < 0.1 else np.inf

    def norm(self) -> float:
        """An upper bound on the spectral norm."""
        if not self.mid.size:
            return 0.0
        gram = self.T @ self if self.mid.shape[1] <= len(self.mid) else self @ self.T
        return float(np.sqrt(max(gram.top_eigenvalue(), 0.0)) * UP)

    def column_norms(self) -> Array:
        return np.sqrt((self.size**2).sum(axis=0) + TINY) * UP


def inverse(matrix: Array) -> Ball:
    """With G a guess and G·matrix = I - R, the inverse is (I + R + R² + ...)G."""
    from scipy.linalg import solve_triangular

    guess = solve_triangular(matrix, np.eye(len(matrix)), lower=True)
    residual = (guess @ Ball.of(matrix) - np.eye(len(matrix))).size.sum(axis=1).max() * UP
    excess = residual / (1 - residual) * UP if residual < 0.5 else np.inf
    return Ball(guess, np.ones((len(matrix), 1)) * excess * np.abs(guess).max(axis=0) * UP)
