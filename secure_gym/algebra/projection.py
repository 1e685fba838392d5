"""The nearest point of a box at which every row (see `rows`) is at most `level`.

One input has a closed form. Otherwise Newton's method on the dual usually ends in a few steps, and an
interior-point method takes over on degenerate problems. Callers recheck the answer.
"""

import numpy as np

from .._jit import helper, inlined, kernel
from .._support import Array
from .rows import height, slope


@kernel
def workspace(count: int, m: int) -> Array:
    return np.empty((m + 9, count + 2 * m + 2))


@inlined
def project(rows: Array, level: float, lo: Array, hi: Array, target: Array, u: Array, work: Array) -> bool:
    """Write the answer to `u`; False if none was found. `target` lies in the box."""
    if len(u) == 1:
        return _on_a_line(rows, level, lo[0], hi[0], target[0], u)
    return _dual_newton(rows, level, lo, hi, target, u, work) or _interior(rows, level, lo, hi, target, u, work)


@inlined
def _on_a_line(rows: Array, level: float, lo: float, hi: float, target: float, u: Array) -> bool:
    for k in range(len(rows)):
        c, a, q = rows[k, 0] - level, rows[k, 1], rows[k, 2]
        square = a * a - 4 * q * c
        if not square >= 0 or (a == 0 and c > 0):
            return False
        half = -0.5 * (a + np.copysign(np.sqrt(square), a))  # this form of the roots never cancels
        if half != 0:
            near, far = c / half, half / q if q > 0 else np.copysign(np.inf, half)
            lo, hi = max(lo, min(near, far)), min(hi, max(near, far))
        elif q > 0:
            lo, hi = max(lo, 0.0), min(hi, 0.0)
    u[0] = min(max(target, lo), hi)
    return lo <= hi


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
        out[k] = 1e-150
        for j in range(1, rows.shape[1]):
            out[k] += abs(rows[k, j])


@helper
def _dual_newton(rows: Array, level: float, lo: Array, hi: Array, target: Array, u: Array, work: Array) -> bool:
    """Returns True only at a point that meets the optimality conditions."""
    m, count = len(u), len(rows)
    price, size, excess, give, step, active, gram = (work[0], work[1], work[2], work[3], work[4], work[5], work[8:])
    _sizes(rows, size)
    for k in range(count):
        price[k] = 0.0
    for _ in range(30):
        for j in range(m):
            pull, stiffness = target[j], 1.0
            for k in range(count):
                pull -= price[k] * rows[k, 1 + j]
                stiffness += 2 * price[k] * rows[k, 1 + m + j]
            u[j] = min(max(pull / stiffness, lo[j]), hi[j])
            give[j] = 1 / stiffness if u[j] == pull / stiffness else 0.0
        held, error, worst, newcomer = 0, 0.0, 0.0, 0
        for k in range(count):
            excess[k] = height(rows, k, u) - level
            if np.isnan(excess[k]):
                return False
            if price[k] > 0:
                active[held], held, error = k, held + 1, max(error, abs(excess[k]) / size[k])
            elif excess[k] / size[k] > worst:
                worst, newcomer = excess[k] / size[k], k
        if max(error, worst) < 1e-11:
            return True
        if worst > 2 * error and held <= m:
            active[held], held = newcomer, held + 1
        for a in range(held):
            first = int(active[a])
            step[a] = excess[first]
            for b in range(held):
                gram[a, b] = 1e-13 * size[first] ** 2 if a == b else 0.0
                for j in range(m):
                    gram[a, b] += slope(rows, first, j, u) * give[j] * slope(rows, int(active[b]), j, u)
        _solve(gram, held, step)
        length, leaver = 1.0, -1
        for a in range(held):
            if price[int(active[a])] + length * step[a] < 0:
                length, leaver = -price[int(active[a])] / step[a], a
        if length == 0:
            return False
        for a in range(held):
            price[int(active[a])] = 0.0 if a == leaver else price[int(active[a])] + length * step[a]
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
    price, size, slack, residual, step = work[0], work[1], work[2], work[3], work[4]
    slack_step, price_step, hessian = work[5], work[6], work[8:]
    _sizes(rows, size)
    for j in range(m):
        u[j] = target[j]
    length = 0.0
    for iteration in range(120):
        gap, error = 0.0, 0.0
        for i in range(total):
            if i < count:
                value = max((height(rows, i, u) - level) / size[i], -1e9)
            else:
                value = u[i - count] - hi[i - count] if i < count + m else lo[i - count - m] - u[i - count - m]
            if iteration == 0:
                slack[i] = max(-value, 1.0)
                price[i] = 1 / slack[i]
            residual[i] = value + slack[i]
            gap, error = gap + price[i] * slack[i] / total, max(error, value)
        if not gap < 1e14:
            return False
        if gap < 1e-13 and error < 1e-11:
            break
        aim = max(gap * max((1 - length) ** 2, 0.1) * 0.5, 2e-14)
        for j in range(m):
            step[j] = target[j] - u[j]
            for b in range(m):
                hessian[j, b] = 1.0 if j == b else 0.0
            for i in range(total):
                along = _normal(rows, size, i, j, u)
                if i < count:
                    hessian[j, j] += 2 * price[i] * rows[i, 1 + m + j] / size[i]
                if along != 0:
                    step[j] -= along * (aim + price[i] * residual[i]) / slack[i]
                    for b in range(m):
                        hessian[j, b] += price[i] / slack[i] * along * _normal(rows, size, i, b, u)
            hessian[j, j] *= 1 + 1e-14
        _solve(hessian, m, step)
        length = 1.0
        for i in range(total):
            slack_step[i] = -residual[i]
            for j in range(m):
                slack_step[i] -= _normal(rows, size, i, j, u) * step[j]
            price_step[i] = (aim - price[i] * (slack[i] + slack_step[i])) / slack[i]
            if slack_step[i] < 0:
                length = min(length, -0.98 * slack[i] / slack_step[i])
            if price_step[i] < 0:
                length = min(length, -0.98 * price[i] / price_step[i])
        for i in range(total):
            slack[i] += length * slack_step[i]
            price[i] += length * price_step[i]
        for j in range(m):
            u[j] += length * step[j]
    for j in range(m):
        u[j] = min(max(u[j], lo[j]), hi[j])
    return error < 1e-9
