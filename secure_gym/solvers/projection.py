"""The nearest point of a box at which every row (see `rows`) is at most `level`.

One input has a closed form. Otherwise Newton's method on the dual usually ends in a few steps, and an
interior-point method takes over on degenerate problems. Callers recheck the answer.
"""

import numpy as np

from .._compile.jit import helper, shared
from .._compile.simd import clip, larger, select, smaller
from .._support import Array
from ..algebra.rows import height, slope

# Rows are scaled by the sum of their coefficients' magnitudes before any tolerance applies.
_SMALLEST_SIZE = 1e-150  # of a row that no input enters; its square does not underflow
_OPTIMAL = 1e-11
_FEASIBLE = 1e-9
_NEWTON_ITERATIONS = 30
_DUAL_RIDGE = 1e-13  # keeps dependent rows solvable
_INTERIOR_ITERATIONS = 120
_PRIMAL_RIDGE = 1e-14
_SMALL_GAP = 1e-13
_SMALLEST_AIM = 2e-14
_DIVERGED_GAP = 1e14  # the multipliers grow without end when no point is feasible
_FAR_INSIDE = 1e9
_TO_THE_BOUNDARY = 0.98  # the share of the way to zero that a slack or a multiplier may go in a step
_MATRIX = 8  # the rows of the workspace before this one hold vectors


def workspace(count: int, m: int) -> Array | None:
    """Scratch memory for `project`, with this many rows and inputs.

    One input needs none. Numba then compiles only the closed form, which saves several seconds.
    """
    return np.empty((_MATRIX + m + 1, count + 2 * m + 2)) if m > 1 else None


@shared
def project(rows: Array, level: float, lo: Array, hi: Array, target: Array, u: Array, work: Array | None) -> bool:
    """Write the answer to `u`; False if none was found. `target` lies in the box."""
    if work is None:
        return _on_a_line(rows, level, lo[0], hi[0], target[0], u)
    return _dual_newton(rows, level, lo, hi, target, u, work) or _interior(rows, level, lo, hi, target, u, work)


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
def _sizes(rows: Array, out: Array) -> None:
    for k in range(len(rows)):
        out[k] = _SMALLEST_SIZE
        for j in range(1, rows.shape[1]):
            out[k] += abs(rows[k, j])


@helper
def _dual_newton(rows: Array, level: float, lo: Array, hi: Array, target: Array, u: Array, work: Array) -> bool:
    """Returns True only at a point that meets the optimality conditions."""
    m, count = len(u), len(rows)
    multiplier = work[0]
    size = work[1]
    excess = work[2]
    compliance = work[3]  # how far each input moves per unit of its multipliers' pull; 0 at a limit
    step = work[4]
    active = work[5]
    gram = work[_MATRIX:]
    _sizes(rows, size)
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
def _normal(rows: Array, size: Array, i: int, j: int, u: Array) -> float:
    """Gradient of constraint i: the scaled rows, then the upper and lower limits."""
    if i < len(rows):
        return slope(rows, i, j, u) / size[i]
    return 1.0 if i - len(rows) == j else -1.0 if i - len(rows) - len(u) == j else 0.0


@helper
def _interior(rows: Array, level: float, lo: Array, hi: Array, target: Array, u: Array, work: Array) -> bool:
    """A primal-dual method that needs no feasible start."""
    m, count = len(u), len(rows)
    total = count + 2 * m
    multiplier = work[0]
    size = work[1]
    slack = work[2]
    residual = work[3]
    step = work[4]
    slack_step = work[5]
    multiplier_step = work[6]
    hessian = work[_MATRIX:]
    _sizes(rows, size)
    for j in range(m):
        u[j] = target[j]
    length = 0.0
    for iteration in range(_INTERIOR_ITERATIONS):
        gap = 0.0
        error = 0.0
        for i in range(total):
            if i < count:
                value = max((height(rows, i, u) - level) / size[i], -_FAR_INSIDE)
            else:
                value = u[i - count] - hi[i - count] if i < count + m else lo[i - count - m] - u[i - count - m]
            if iteration == 0:
                slack[i] = max(-value, 1.0)
                multiplier[i] = 1 / slack[i]
            residual[i] = value + slack[i]
            gap += multiplier[i] * slack[i] / total
            error = max(error, value)
        if not gap < _DIVERGED_GAP:
            return False
        if gap < _SMALL_GAP and error < _OPTIMAL:
            break
        aim = max(gap * max((1 - length) ** 2, 0.1) * 0.5, _SMALLEST_AIM)  # a short step asks for more centring
        for j in range(m):
            step[j] = target[j] - u[j]
            for b in range(m):
                hessian[j, b] = 1.0 if j == b else 0.0
            for i in range(total):
                along = _normal(rows, size, i, j, u)
                if i < count:
                    hessian[j, j] += 2 * multiplier[i] * rows[i, 1 + m + j] / size[i]
                if along != 0:
                    step[j] -= along * (aim + multiplier[i] * residual[i]) / slack[i]
                    for b in range(m):
                        hessian[j, b] += multiplier[i] / slack[i] * along * _normal(rows, size, i, b, u)
            hessian[j, j] *= 1 + _PRIMAL_RIDGE
        _solve(hessian, m, step)
        length = 1.0
        for i in range(total):
            slack_step[i] = -residual[i]
            for j in range(m):
                slack_step[i] -= _normal(rows, size, i, j, u) * step[j]
            multiplier_step[i] = (aim - multiplier[i] * (slack[i] + slack_step[i])) / slack[i]
            if slack_step[i] < 0:
                length = min(length, -_TO_THE_BOUNDARY * slack[i] / slack_step[i])
            if multiplier_step[i] < 0:
                length = min(length, -_TO_THE_BOUNDARY * multiplier[i] / multiplier_step[i])
        for i in range(total):
            slack[i] += length * slack_step[i]
            multiplier[i] += length * multiplier_step[i]
        for j in range(m):
            u[j] += length * step[j]
    for j in range(m):
        u[j] = min(max(u[j], lo[j]), hi[j])
    return error < _FEASIBLE
