"""A tube's cross-section: a centre, plus a zonotope, plus an ellipsoid (Lemma 32).

What went wrong in the last few steps is kept exactly, as the zonotope's generators. They form a ring with a block for
each step, and the oldest block is folded into the ellipsoid. All states here are scaled.
"""

from typing import NamedTuple

import numpy as np

from ...._compile.jit import calling_blas, helper, inlined, lean_kernel, summing
from ...._support import Array

ROUNDING = 1e-11  # relative. It outweighs that of any chain of products and sums here, at the sizes below
MOST_TRACKED = 24
MOST_GENERATORS = 1024
_LEAST_SIZE = 1e-100  # of a weight or an axis. Its square is far above all that underflow can lose


class Section(NamedTuple):
    """The tracked states are in centre + generators @ [-1, 1]ᵏ + {e : (c·e)² <= cᵀ ellipsoid c for all c}.

    They come first. The others have only a `radius`, which bounds every state's distance from the centre. `feedback`
    bounds gain @ (reading - centre), for each secure input and each mix of them. A reading is wrong by up to `error`,
    and by the directions of a late one if the tube is old enough to know them.
    """

    centre: Array
    radius: Array
    feedback: Array
    error: Array
    generators: Array
    ellipsoid: Array


class FoldScratch(NamedTuple):
    """`columns` holds the generators that are to be folded. The others are working memory."""

    columns: Array
    weighted: Array
    sizes: Array
    square: Array


def empty_section(n: int, m: int, tracked: int, generators: int) -> Section:
    return Section(
        np.zeros(n),
        np.zeros(n),
        np.zeros(m),
        np.zeros(tracked),
        np.zeros((tracked, generators)),
        np.zeros((tracked, tracked)),
    )


def fold_scratch(tracked: int, columns: int) -> FoldScratch:
    shape = tracked, columns
    return FoldScratch(np.zeros(shape), np.zeros(shape), np.zeros(columns), np.zeros((tracked, tracked)))


@calling_blas
def multiply(left: Array, right: Array, product: Array) -> None:
    np.dot(left, right, product)


@summing
def absolute_sum(values: Array) -> float:
    total = 0.0
    for k in range(len(values)):
        total += abs(values[k])
    return total


@summing
def inner(left: Array, right: Array) -> float:
    total = 0.0
    for k in range(len(left)):
        total += left[k] * right[k]
    return total


@summing
def absolute_inner(left: Array, sizes: Array) -> float:
    total = 0.0
    for k in range(len(left)):
        total += abs(left[k]) * sizes[k]
    return total


@inlined
def trace(matrix: Array) -> float:
    total = 0.0
    for i in range(len(matrix)):
        total += matrix[i, i]
    return total


@helper
def fold(ellipsoid: Array, metric: Array, scratch: FoldScratch, carried_rounding: float) -> None:
    """Enlarge the ellipsoid to hold its sum with the generators in `scratch.columns`.

    Any positive weights are sound. These make the trace least in the metric. The ellipsoid that is given may be off by
    `carried_rounding` in norm.
    """
    columns, weighted, sizes, square = scratch
    count = len(ellipsoid)
    multiply(metric, columns, weighted)
    sizes[:] = 0.0
    own = 0.0
    for i in range(count):
        own += inner(metric[i], ellipsoid[i])
        for k in range(len(sizes)):
            sizes[k] += weighted[i, k] * columns[i, k]
    own = np.sqrt(abs(own)) + _LEAST_SIZE
    for k in range(len(sizes)):
        sizes[k] = np.sqrt(abs(sizes[k])) + _LEAST_SIZE
    total = (own + absolute_sum(sizes)) * (1 + ROUNDING)
    for k in range(len(sizes)):
        sizes[k] = total / sizes[k]  # from here on, 1/p of Lemma 32
    for i in range(count):
        for k in range(len(sizes)):
            weighted[i, k] = columns[i, k] * sizes[k]
    multiply(weighted, columns.T, square)
    growth = total / own
    for i in range(count):
        for j in range(i + 1):
            ellipsoid[i, j] = ellipsoid[j, i] = growth * ellipsoid[i, j] + square[i, j]
    rounding = growth * carried_rounding + ROUNDING * abs(trace(ellipsoid)) + _LEAST_SIZE**2
    for i in range(count):
        ellipsoid[i, i] += rounding


@lean_kernel
def set_radius(section: Section) -> None:
    for i in range(len(section.ellipsoid)):
        section.radius[i] = (absolute_sum(section.generators[i]) + np.sqrt(section.ellipsoid[i, i])) * (1 + ROUNDING)


@helper
def support(section: Section, direction: Array, scratch: Array) -> float:
    """The largest direction·(state - centre) over the tracked states. `scratch` has a place for each generator."""
    square = 0.0
    scratch[:] = 0.0
    for i in range(len(section.ellipsoid)):
        if direction[i] != 0:
            square += direction[i] * inner(section.ellipsoid[i], direction)
            for k in range(len(scratch)):
                scratch[k] += direction[i] * section.generators[i, k]
    return finish_support(square, absolute_sum(scratch), absolute_inner(direction, section.radius))


@inlined
def finish_support(square: float, zonotope: float, size: float) -> float:
    """`size` bounds the same support by the radii, and so the terms that were rounded."""
    return zonotope + np.sqrt(abs(square) + ROUNDING * size**2) + ROUNDING * size + min(size, _LEAST_SIZE)


@helper
def is_positive_definite(matrix: Array, count: int) -> bool:
    """Whether Cholesky's method gets through the leading block, which it overwrites. The caller allows for rounding."""
    for i in range(count):
        for j in range(i + 1):
            left = matrix[i, j] - inner(matrix[i, :j], matrix[j, :j])
            if j < i:
                matrix[i, j] = left / matrix[j, j]
            elif left > 0:
                matrix[i, i] = np.sqrt(left)
            else:
                return False
    return True
