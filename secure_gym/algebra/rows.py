"""Separable convex quadratics c + sum_j (a_j u_j + q_j u_j²), one per row [c, a..., q...], over a box."""

import numpy as np

from .._compile.jit import helper, inlined, kernel, shared
from .._support import Array

_NO_CURVATURE = 1e-300  # sends the minimiser of a linear term to a limit, without a division by zero
_ABSOLUTE_GAP = 1e-14
_ITERATIONS = 60  # times m(m + 1): the ellipsoid shrinks by e in each dimension every 2m(m + 1) steps


@inlined
def gather(registers: Array, first: int, lane: int, rows: Array) -> None:
    """Fill `rows` from one lane of a tape's registers, from `first` on."""
    for k in range(len(rows)):
        for j in range(rows.shape[1]):
            rows[k, j] = registers[first + k * rows.shape[1] + j, lane]


@inlined
def slope(rows: Array, k: int, j: int, u: Array) -> float:
    """The derivative of row k by u[j]."""
    return rows[k, 1 + j] + 2 * rows[k, 1 + len(u) + j] * u[j]


@shared
def height(rows: Array, k: int, u: Array) -> float:
    """The value of row k."""
    m = len(u)
    value = rows[k, 0]
    for j in range(m):
        value += (rows[k, 1 + j] + rows[k, 1 + m + j] * u[j]) * u[j]
    return value


@inlined
def highest(rows: Array, u: Array) -> tuple[float, int]:
    """The largest row at u, and which it is. NaN counts as infinity."""
    top = -np.inf
    which = 0
    for k in range(len(rows)):
        value = height(rows, k, u)
        if not value <= top:
            top = np.inf if np.isnan(value) else value
            which = k
    return top, which


@helper
def _lowest(rows: Array, k: int, lo: Array, hi: Array, start: Array, u: Array) -> float:
    """Minimise one row in closed form; inputs that it ignores stay at `start`."""
    m = len(u)
    for j in range(m):
        a, q = rows[k, 1 + j], rows[k, 1 + m + j]
        u[j] = start[j] if a == 0 and q == 0 else min(max(-a / (2 * q + _NO_CURVATURE), lo[j]), hi[j])
    return height(rows, k, u)


@helper
def least(rows: Array, lo: Array, hi: Array, best: Array, enough: float, slack: float, work: Array) -> float:
    """Minimise the largest row, from the guess in `best`, and leave the minimiser there.

    Stops at a value <= `enough`, or within the share `slack` of the minimum. The ellipsoid method is slow,
    but converges on every convex problem, degenerate or not. `work` is (m + 3, m).
    """
    m = len(best)
    u = work[0]
    g = work[1]  # the normal of the next cut
    step = work[2]
    shape = work[3:]
    value = highest(rows, best)[0]
    floor = -np.inf  # a lower bound on the minimum
    leader = 0
    if value <= enough or m == 0 or value == np.inf:
        return value
    for k in range(len(rows)):
        bottom = _lowest(rows, k, lo, hi, best, u)
        if bottom > floor:
            floor = bottom
            leader = k
    _lowest(rows, leader, lo, hi, best, u)
    for iteration in range(_ITERATIONS * m * (m + 1)):
        if iteration == 1:  # the closed form was not the answer
            for j in range(m):
                u[j] = 0.5 * (lo[j] + hi[j])
                for i in range(m):
                    shape[j, i] = 0.5 * np.sqrt(m) * (hi[j] - lo[j]) if i == j else 0.0
        wall = -1  # an input whose limit the centre breaks
        for j in range(m):
            wall = wall if lo[j] <= u[j] <= hi[j] else j
        top, k = highest(rows, u)
        for j in range(m):
            if wall >= 0:
                g[j] = 0.0 if j != wall else 1.0 if u[j] > hi[j] else -1.0
            else:
                g[j] = slope(rows, k, j, u)
                best[j] = u[j] if top < value else best[j]
        if wall < 0:
            value = min(value, top)
        if iteration:
            width = _cut(u, g, step, shape)
            floor = max(floor, top - width) if wall < 0 else floor
            if not width > 0:
                break
        if value <= enough or value - floor <= slack * abs(value) + _ABSOLUTE_GAP:
            break
    return value


@helper
def _cut(u: Array, g: Array, normal: Array, shape: Array) -> float:
    """Shrink the ellipsoid u + shape*ball to hold its half where g·(v - u) <= 0; return its width along g."""
    m = len(u)
    width = 0.0
    for i in range(m):
        normal[i] = 0.0
        for j in range(m):
            normal[i] += shape[j, i] * g[j]
        width += normal[i] ** 2
    width = np.sqrt(width)
    grow = m / np.sqrt(m * m - 1.0) if m > 1 else 1.0
    for j in range(m):
        along = 0.0
        for i in range(m):
            along += shape[j, i] * normal[i] / width
        u[j] -= along / (m + 1)
        for i in range(m):
            shape[j, i] = grow * shape[j, i] + (m / (m + 1) - grow) * along * normal[i] / width
    return width


@kernel
def minimax(batch: Array, lo: Array, hi: Array, slack: float) -> Array:
    """`least` for each of many sets of rows."""
    out = np.empty(len(batch))
    u = np.empty(len(lo))
    work = np.empty((len(lo) + 3, len(lo)))
    for i in range(len(batch)):
        for j in range(len(u)):
            u[j] = 0.0
        out[i] = least(batch[i], lo, hi, u, -np.inf, slack, work)
    return out
