"""Matrices known to within an entrywise radius, with the rounding of every operation included (Lemma 8)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from types import EllipsisType

import numpy as np
from numpy.typing import ArrayLike

from .._support import Array
from ..algebra.interval import EPS, TINY

UP = 1 + 1e-12  # outweighs the rounding of a sum of a few thousand non-negative terms
_MAX_SKEW = 0.1  # approximate eigenvectors further than this from orthonormal prove nothing
_MAX_RESIDUAL = 0.5  # the same for an approximate inverse
_SQUARINGS = 12  # of a Gram matrix: a spectral norm is then overestimated by at most 0.03%

_Index = int | slice | Array | list[int] | EllipsisType | None


@dataclass(frozen=True)
class Ball:
    """Every matrix within `radius` of `mid`, entry by entry. Leading axes may hold a stack of matrices."""

    mid: Array
    radius: Array
    __array_ufunc__ = None

    @staticmethod
    def of(value: Ball | ArrayLike) -> Ball:
        return value if isinstance(value, Ball) else Ball(np.asarray(value, float), np.zeros(np.shape(value)))

    @staticmethod
    def beside(parts: Sequence[Ball], axis: int = -1) -> Ball:
        mid = np.concatenate([part.mid for part in parts], axis)
        return Ball(mid, np.concatenate([part.radius for part in parts], axis))

    @property
    def size(self) -> Array:
        """An upper bound on each entry's magnitude."""
        return (np.abs(self.mid) + self.radius) * UP

    @property
    def T(self) -> Ball:
        return Ball(self.mid.T, self.radius.T)

    def __getitem__(self, index: _Index | tuple[_Index, ...]) -> Ball:
        return Ball(self.mid[index], self.radius[index])

    def __add__(self, other: Ball | ArrayLike) -> Ball:
        other = Ball.of(other)
        mid = self.mid + other.mid
        return Ball(mid, (self.radius + other.radius + EPS * np.abs(mid)) * UP)

    def __sub__(self, other: Ball | ArrayLike) -> Ball:
        other = Ball.of(other)
        return self + Ball(-other.mid, other.radius)

    def __mul__(self, factor: float | Array) -> Ball:
        """Entrywise, by floats that may themselves be a few roundings away from what is meant."""
        mid = self.mid * factor
        return Ball(mid, (self.radius * np.abs(factor) + 4 * EPS * np.abs(mid)) * UP + TINY)

    def __matmul__(self, other: Ball | ArrayLike) -> Ball:
        other = Ball.of(other)
        rounding = (self.mid.shape[-1] + 2) * EPS * np.abs(other.mid)
        radius = np.abs(self.mid) @ (other.radius + rounding) + self.radius @ other.size
        return Ball(self.mid @ other.mid, radius * UP + TINY)

    def __rmatmul__(self, other: ArrayLike) -> Ball:
        return Ball.of(other) @ self

    def top_eigenvalue(self) -> float:
        """An upper bound for every symmetric member: Gershgorin's discs, in approximate eigenvectors (Lemma 8)."""
        if not np.isfinite(self.size).all():
            return np.inf
        vectors = np.linalg.eigh(self.mid)[1]
        turned = vectors.T @ self @ vectors
        skew = (vectors.T @ Ball.of(vectors) - np.eye(len(vectors))).size.sum(axis=1).max() * UP + EPS
        diagonal = np.diag(turned.mid)
        top = (diagonal + (turned - np.diag(diagonal)).size.sum(axis=1) * UP).max()
        return float(top + abs(top) * (2 * skew + 4 * EPS)) if skew < _MAX_SKEW else np.inf

    def norm(self) -> float:
        """An upper bound on the spectral norm (Lemma 8)."""
        if not self.mid.size:
            return 0.0
        gram = self.T @ self if self.mid.shape[1] <= len(self.mid) else self @ self.T
        return float(np.sqrt(max(gram.top_eigenvalue(), 0.0)) * UP)

    def column_norms(self) -> Array:
        return lengths(self.size.T)


def lengths(vectors: Array, axis: int | tuple[int, int] = -1) -> Array:
    """Upper bounds on Euclidean norms, or over two axes on Frobenius norms (Lemma 8)."""
    return np.sqrt(np.square(vectors).sum(axis=axis) + TINY) * UP


def spectral_norms(matrices: Array, squarings: int = _SQUARINGS) -> Array:
    """Upper bounds for a stack of matrices, from |M|² = |MᵀM| <= |MᵀM|_F, applied again and again (Lemma 8)."""
    rows, columns = matrices.shape[-2:]
    bound = lengths(matrices, (-2, -1))
    if min(rows, columns) <= 1:
        return bound
    rounding = 1 + 4 * (rows + 2) * (columns + 2) * EPS
    power = matrices if rows >= columns else np.swapaxes(matrices, -1, -2)
    size = bound
    for squaring in range(1, squarings + 1):
        power = power / size[..., None, None]
        power = np.swapaxes(power, -1, -2) @ power
        size = lengths(power, (-2, -1))
        bound = bound * (size * rounding) ** 0.5**squaring
    return bound * UP + np.sqrt(TINY)


def is_frame(matrix: Array, n: int) -> bool:
    """Whether it is n by n, finite and lower triangular, with a positive diagonal."""
    if matrix.shape != (n, n) or not np.isfinite(matrix).all():
        return False
    return bool((np.diag(matrix) > 0).all() and not np.triu(matrix, 1).any())


def inverse(matrix: Array) -> Ball:
    """Of a lower-triangular matrix. With G·matrix = I - R, the inverse is (I + R + R² + ...)G (Lemma 8)."""
    from scipy.linalg import solve_triangular

    guess = solve_triangular(matrix, np.eye(len(matrix)), lower=True)
    residual = (guess @ Ball.of(matrix) - np.eye(len(matrix))).size.sum(axis=1).max() * UP
    excess = residual / (1 - residual) * UP if residual < _MAX_RESIDUAL else np.inf
    return Ball(guess, np.ones((len(matrix), 1)) * excess * np.abs(guess).max(axis=0) * UP)
