"""The nearest point of a box at which every row (see `rows`) is at most `level`.

One input has a closed form. Otherwise Newton's method on the dual usually ends in a few steps, since it meets the
inputs' limits by clipping. On degenerate problems `active_set` takes over. Callers recheck the answer.
"""

import numpy as np

from .._compile.jit import helper, shared
from .._compile.simd import clip, larger, select, smaller
from .._support import Array
from ..algebra.rows import height, slope
from .active_set import LAYERS, NORMALS, enforce

# Rows are scaled by the sum of their coefficients' magnitudes before any tolerance applies.
_SMALLEST_SIZE = 1e-150  # of a row that no input enters; its square does not underflow
_OPTIMAL = 1e-11
_NEWTON_ITERATIONS = 30
_DUAL_RIDGE = 1e-13  # keeps dependent rows solvable
_TANGENTS_PER_INPUT = 100  # a few are usual, but a thin set between curved rows takes many
_VECTORS = 5  # of Newton's method


def workspace(count: int, m: int) -> Array | None:
    """Scratch memory for `project`, with this many rows and inputs.

    One input needs none. Numba then compiles only the closed form, which saves several seconds.
    """
    return np.empty((LAYERS + 1, max(m + 2, _VECTORS), max(count, m + 1))) if m > 1 else None


@shared
def project(rows: Array, level: float, lo: Array, hi: Array, target: Array, u: Array, work: Array | None) -> bool:
    """Write the answer to `u`; False if none was found. `target` lies in the box."""
    if work is None:
        return _on_a_line(rows, level, lo[0], hi[0], target[0], u)
    size = work[LAYERS, 0]
    for k in range(len(rows)):
        size[k] = _SMALLEST_SIZE
        for j in range(1, rows.shape[1]):
            size[k] += abs(rows[k, j])
    problem = rows, size, level, lo, hi, target
    return _dual_newton(*problem, u, work) or _by_tangents(*problem, u, work[:, :, : len(u)])


@shared
def _on_a_line(rows: Array, level: float, lo: float, hi: float, target: float, u: Array) -> bool:
    solvable = True
    for k in range(len(rows)):
        c = rows[k, 0] - level
        a = rows[k, 1]
        q = rows[k, 2]
        square = a * a - 4 * q * c
        solvable &= (square >= 0) & ((a != 0) | (c <= 0))
        half = -0.5 * (a + np.copysign(np.sqrt(square), a))  # this form of the roots never cancels
        near = c / half
        far = select(q > 0, half / q, np.copysign(np.inf, half))
        flat_reach = select(q > 0, 0.0, np.inf)  # with no slope, the row allows the origin alone, or everything
        lo = larger(lo, select(half != 0, smaller(near, far), -flat_reach))
        hi = smaller(hi, select(half != 0, larger(near, far), flat_reach))
    u[0] = clip(target, lo, hi)
    return solvable & (lo <= hi)


@helper
def _solve(matrix: Array, size: int, right: Array) -> None:
    """Solve a small positive definite system in place."""
    for k in range(size):
        for i in range(k + 1, size):
            factor = matrix[i, k] / matrix[k, k]
            right[i] -= factor * right[k]
            for j in range(k + 1, size):
                matrix[i, j] -= factor * matrix[k, j]
    for k in range(size - 1, -1, -1):
        for j in range(k + 1, size):
            right[k] -= matrix[k, j] * right[j]
        right[k] /= matrix[k, k]


@helper
def _dual_newton(
    rows: Array, size: Array, level: float, lo: Array, hi: Array, target: Array, u: Array, work: Array
) -> bool:
    """Returns True only at a point that meets the optimality conditions."""
    m, count = len(u), len(rows)
    multiplier = work[0, 0]
    excess = work[0, 1]
    compliance = work[0, 2]  # how far each input moves per unit of its multipliers' pull; 0 at a limit
    step = work[0, 3]
    active = work[0, 4]
    gram = work[1]
    for k in range(count):
        multiplier[k] = 0.0
    for _ in range(_NEWTON_ITERATIONS):
        for j in range(m):
            pull = target[j]
            stiffness = 1.0
            for k in range(count):
                pull -= multiplier[k] * rows[k, 1 + j]
                stiffness += 2 * multiplier[k] * rows[k, 1 + m + j]
            u[j] = min(max(pull / stiffness, lo[j]), hi[j])
            compliance[j] = 1 / stiffness if u[j] == pull / stiffness else 0.0
        active_count = 0
        error = 0.0  # of the active rows
        worst = 0.0  # the largest violation among the others
        entering = 0
        for k in range(count):
            excess[k] = height(rows, k, u) - level
            if np.isnan(excess[k]):
                return False
            if multiplier[k] > 0:
                active[active_count] = k
                active_count += 1
                error = max(error, abs(excess[k]) / size[k])
            elif excess[k] / size[k] > worst:
                worst = excess[k] / size[k]
                entering = k
        if max(error, worst) < _OPTIMAL:
            return True
        if worst > 2 * error and active_count <= m:
            active[active_count] = entering
            active_count += 1
        for a in range(active_count):
            first = int(active[a])
            step[a] = excess[first]
            for b in range(active_count):
                gram[a, b] = _DUAL_RIDGE * size[first] ** 2 if a == b else 0.0
                for j in range(m):
                    gram[a, b] += slope(rows, first, j, u) * compliance[j] * slope(rows, int(active[b]), j, u)
        _solve(gram, active_count, step)
        length = 1.0
        leaving = -1
        for a in range(active_count):
            if multiplier[int(active[a])] + length * step[a] < 0:
                length = -multiplier[int(active[a])] / step[a]
                leaving = a
        if length == 0:
            return False
        for a in range(active_count):
            multiplier[int(active[a])] = 0.0 if a == leaving else multiplier[int(active[a])] + length * step[a]
    return False


@helper
def _by_tangents(
    rows: Array, size: Array, level: float, lo: Array, hi: Array, target: Array, u: Array, work: Array
) -> bool:
    """Enforce the tangent of whichever row or limit is broken most, until none is."""
    m, count = len(u), len(rows)
    for j in range(m):
        u[j] = target[j]
    active = 0
    for _ in range(_TANGENTS_PER_INPUT * m):
        worst, excess = -1, _OPTIMAL
        for k in range(count + m):
            i = k - count
            value = (height(rows, k, u) - level) / size[k] if i < 0 else max(u[i] - hi[i], lo[i] - u[i])
            if np.isnan(value):
                return False
            if value > excess:
                worst, excess = k, value
        if worst < 0:
            for j in range(m):
                u[j] = clip(u[j], lo[j], hi[j])
            return True
        normal = work[NORMALS, active]
        square = 0.0
        for j in range(m):
            if worst < count:
                normal[j] = slope(rows, worst, j, u) / size[worst]
            else:
                normal[j] = np.sign(u[j] - hi[j]) if j == worst - count else 0.0
            square += normal[j] ** 2
        for j in range(m):
            normal[j] /= np.sqrt(square)
        active = enforce(u, excess / np.sqrt(square), work, active)
        if active < 0:  # the rows lie above their tangents, so they cannot hold either
            break
    return False
