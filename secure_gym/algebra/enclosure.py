"""Rigorous evaluation of expressions over boxes, in centred form.

Each node gets one row of numbers. With the box written as mid + radius*e for e in [-1, 1]^n, the node's
real value lies in [LO, HI] and within REST of MID + sum_i SLOPES[i]*e_i. The centred form keeps the
correlations that plain intervals lose, so its excess shrinks with the square of the box's width.
DRIFT bounds how far `Tape` can be from the real value at any floating-point point of the box.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._compile.jit import helper, kernel
from .._support import Array
from . import interval
from .expr import ABS, ACOS, ADD, ASIN, ATAN2, CONST, MAX, MUL, SIGN, SQR, SQRT, SUB, VAR, WHERE, Expr, walk
from .interval import EPS, LIBRARY_ULPS, PI_ABOVE, TINY

LO, HI, MID, REST, DRIFT, SLOPES = range(6)
_OP, _FIRST, _SECOND = range(3)  # the columns of `Enclosure.code`
_ASIN_HOLDER = 2.23  # |asin a - asin b| <= pi/sqrt(2) * sqrt|a - b|


class Enclosure:
    """Expressions in the first `inputs` variables, ready to enclose."""

    def __init__(self, roots: Sequence[Expr], inputs: int) -> None:
        if any(root.uses >> inputs for root in roots):
            raise ValueError("an expression uses a variable that is not an input")
        nodes = sorted(walk(roots), key=lambda node: node.uses != 0)
        place = {node: index for index, node in enumerate(nodes)}
        self.inputs = inputs
        self.constants = sum(not node.uses for node in nodes)  # they come first and are enclosed once
        self.code = np.array(
            [(n.op, place[n.args[0]], place[n.args[-1]]) if n.args else (n.op, 0, 0) for n in nodes], np.int64
        ).reshape(-1, 3)
        # A switch has a third argument. Its value says how many rows back its first branch is.
        self.values = np.array([place[n] - place[n.args[1]] if n.op == WHERE else n.value for n in nodes], np.float64)
        self.roots = np.array([place[root] for root in roots], dtype=np.int64)
        self._angles = any(node.op == ATAN2 for node in nodes) or None

    def forms(self, lo: ArrayLike, hi: ArrayLike) -> Array:
        """Boxes (..., inputs) -> rows (..., outputs, SLOPES + inputs)."""
        lo, hi = (np.array(side, dtype=np.float64, order="C") for side in (lo, hi))
        if lo.shape != hi.shape or lo.shape[-1] != self.inputs or not (lo <= hi).all():
            raise ValueError(f"a box needs {self.inputs} pairs of bounds with low <= high")
        box = lo.reshape(-1, self.inputs), hi.reshape(-1, self.inputs)
        out = _forms(self.code, self.values, self.constants, self.roots, *box, self._angles)
        return out.reshape(*lo.shape[:-1], *out.shape[1:])

    def __call__(self, lo: ArrayLike, hi: ArrayLike) -> tuple[Array, Array]:
        """Lower and upper bounds; NaN where an expression may be undefined."""
        forms = self.forms(lo, hi)
        return forms[..., LO], forms[..., HI]


@helper
def _spread(w: Array, a: int) -> float:
    """How far the centred form can be from its middle."""
    total = w[a, REST]
    for i in range(SLOPES, w.shape[1]):
        total += abs(w[a, i])
    return total


@helper
def _flatten(w: Array, d: int, lo: float, hi: float) -> None:
    """Store a plain interval."""
    mid = 0.5 * lo + 0.5 * hi if np.isfinite(hi - lo) else 0.0
    w[d, LO], w[d, HI], w[d, MID] = lo, hi, mid
    w[d, REST] = max(hi - mid, mid - lo) * (1 + 4 * EPS)
    for i in range(SLOPES, w.shape[1]):
        w[d, i] = 0.0


@helper
def _combine(
    w: Array, d: int, p: float, a: int, q: float, b: int, shift: float, rest: float, lo: float, hi: float
) -> None:
    """Store p*a + q*b + shift ± rest, and intersect its range with [lo, hi]."""
    size = abs(p * w[a, MID]) + abs(q * w[b, MID]) + abs(shift)
    spread = 0.0
    for i in range(SLOPES, w.shape[1]):
        left, right = p * w[a, i], q * w[b, i]
        w[d, i] = left + right
        size += abs(left) + abs(right)
        spread += abs(left + right)
    mid = p * w[a, MID] + q * w[b, MID] + shift
    inflate = 1 + 4 * w.shape[1] * EPS  # covers the rounding of every sum of magnitudes
    rest = (rest + abs(p) * w[a, REST] + abs(q) * w[b, REST] + 4 * EPS * size) * inflate + TINY
    reach = (spread + rest) * inflate
    if np.isfinite(reach + mid):
        below, above = interval.add(mid, mid, -reach, reach)
        lo, hi = max(lo, below), min(hi, above)
        if rest <= 0.5 * (hi - lo):
            w[d, LO], w[d, HI], w[d, MID], w[d, REST] = lo, hi, mid, rest
            return
    _flatten(w, d, lo, hi)


@helper
def _magnitude(w: Array, a: int) -> float:
    return max(-w[a, LO], w[a, HI])


@helper
def _middle(lo: float, hi: float) -> float:
    return min(max(0.5 * lo + 0.5 * hi, lo), hi)


@helper
def _unary(w: Array, d: int, op: int, a: int) -> float:
    """Enclose op(a) and return how much of a's drift reaches it."""
    alo, ahi = w[a, LO], w[a, HI]
    drift = w[a, DRIFT]
    lo, hi = interval.image(op, alo, ahi)
    if np.isnan(lo):
        _flatten(w, d, lo, hi)
        return np.nan
    wide_lo, wide_hi = interval.add(alo, ahi, -drift, drift)
    least, most = interval.slope(op, wide_lo, wide_hi) if np.isfinite(drift) else (np.nan, np.nan)
    if op == SQR:  # (c + t)² = 2c*a - c² + t², with t² in [0, spread²]
        c = w[a, MID]
        half = 0.5 * _spread(w, a) ** 2
        _combine(w, d, 2 * c, a, 0.0, a, half - c * c, half + 4 * EPS * (c * c + half), lo, hi)
    elif op == ABS and alo < 0 < ahi:  # |a| - k*a lies between 0 and its value at an end
        k = min(max((ahi + alo) / (ahi - alo), -1.0), 1.0)
        half = 0.5 * max(ahi * (1 - k), -alo * (1 + k)) * (1 + 4 * EPS)
        _combine(w, d, k, a, 0.0, a, half, half, lo, hi)
    elif np.isfinite(most - least) and np.isfinite(ahi - alo):  # mean value theorem about the middle
        c = _middle(alo, ahi)
        k = 0.5 * least + 0.5 * most
        below, above = interval.image(op, c, c)
        rest = max(most - k, k - least) * max(ahi - c, c - alo) + (above - below)
        _combine(w, d, k, a, 0.0, a, below - k * c, rest + 2 * EPS * (abs(below) + abs(k * c)), lo, hi)
    else:
        _flatten(w, d, lo, hi)
    carried = max(-least, most) * drift
    # Where the slope is unbounded, the modulus of continuity or the height of the jump still holds.
    if op == SQRT:
        bound = np.sqrt(drift)
    elif op in (ASIN, ACOS):
        bound = _ASIN_HOLDER * np.sqrt(drift)
    elif op == SIGN and np.isfinite(drift):
        bound = 2.0
    else:
        return carried
    return carried if carried < bound else bound


@helper
def _maximum(w: Array, d: int, a: int, b: int) -> float:
    """Enclose max(a, b) = b + max(t, 0), with t = a - b, and return the drift that reaches it."""
    lo = max(w[a, LO], w[b, LO])
    hi = max(w[a, HI], w[b, HI])
    least, most = interval.add(w[a, LO], w[a, HI], -w[b, HI], -w[b, LO])
    _combine(w, d, 1.0, a, -1.0, b, 0.0, 0.0, least, most)
    least, most = w[d, LO], w[d, HI]
    if least >= 0:
        _combine(w, d, 1.0, a, 0.0, a, 0.0, 0.0, lo, hi)
    elif most <= 0:
        _combine(w, d, 1.0, b, 0.0, b, 0.0, 0.0, lo, hi)
    elif np.isfinite(most - least):  # max(t, 0) - p*t lies between 0 and its value at an end
        q = 1.0 - min(most / (most - least), 1.0)
        p = 1.0 - q  # p + q is now exactly 1
        half = 0.5 * max(most * q, -least * p) * (1 + 4 * EPS)
        _combine(w, d, p, a, q, b, half, half, lo, hi)
    else:
        _flatten(w, d, lo, hi)
    return w[a, DRIFT] + w[b, DRIFT]


@helper
def _where(w: Array, d: int, c: int, a: int, b: int) -> float:
    """Enclose a where c <= 0 and b elsewhere, and return the drift that reaches it (Lemma 40)."""
    clearance = max(w[c, LO], -w[c, HI])
    if clearance > 0:
        taken = a if w[c, HI] < 0 else b
        for i in range(w.shape[1]):
            w[d, i] = w[taken, i]
        if w[c, DRIFT] < clearance:
            return w[taken, DRIFT]
    elif np.isnan(w[c, LO]) or np.isnan(w[a, LO]) or np.isnan(w[b, LO]):
        _flatten(w, d, np.nan, np.nan)
    else:  # each branch, and every blend of them, is within |a - b|/2 of their mean
        least, most = interval.add(w[a, LO], w[a, HI], -w[b, HI], -w[b, LO])
        _combine(w, d, 1.0, a, -1.0, b, 0.0, 0.0, least, most)
        _combine(w, d, 0.5, a, 0.5, b, 0.0, 0.5 * _magnitude(w, d), min(w[a, LO], w[b, LO]), max(w[a, HI], w[b, HI]))
    return _magnitude(w, a) + _magnitude(w, b) + w[a, DRIFT] + w[b, DRIFT] + 0.0 * w[c, DRIFT]


@helper
def _atan2(w: Array, d: int, y: int, x: int) -> float:
    """Enclose atan2(y, x), by the mean value theorem off its cut, and return the drift that reaches it."""
    lo, hi = interval.atan2(w[y, LO], w[y, HI], w[x, LO], w[x, HI])
    _flatten(w, d, lo, hi)
    if not np.isfinite(w[y, DRIFT] + w[x, DRIFT]):
        return np.nan
    ylo, yhi = interval.add(w[y, LO], w[y, HI], -w[y, DRIFT], w[y, DRIFT])
    xlo, xhi = interval.add(w[x, LO], w[x, HI], -w[x, DRIFT], w[x, DRIFT])
    plo, phi = interval.over_squared_length(xlo, xhi, ylo, yhi)  # the slope along y
    qlo, qhi = interval.over_squared_length(-yhi, -ylo, xlo, xhi)  # and along x
    if interval.meets_cut(ylo, yhi, xlo) or not np.isfinite((phi - plo) + (qhi - qlo) + (yhi - ylo) + (xhi - xlo)):
        return 2 * PI_ABOVE * (1 + LIBRARY_ULPS * EPS)
    y0 = _middle(ylo, yhi)
    x0 = _middle(xlo, xhi)
    p = _middle(plo, phi)
    q = _middle(qlo, qhi)
    below, above = interval.atan2(y0, y0, x0, x0)
    rest = max(phi - p, p - plo) * max(yhi - y0, y0 - ylo) + max(qhi - q, q - qlo) * max(xhi - x0, x0 - xlo)
    rest += (above - below) + 4 * EPS * (abs(below) + abs(p * y0) + abs(q * x0))
    _combine(w, d, p, y, q, x, below - p * y0 - q * x0, rest, lo, hi)
    return max(-plo, phi) * w[y, DRIFT] + max(-qlo, qhi) * w[x, DRIFT]


@helper
def enclose(
    code: Array, values: Array, first: int, last: int, lo: Array, hi: Array, w: Array, angles: bool | None = True
) -> None:
    """Fill the rows of nodes first..last-1 for the box [lo, hi].

    With `angles` None, atan2 counts as undefined, and Numba spares the time that it takes to compile.
    """
    for d in range(first, last):
        op, a, b = code[d, _OP], code[d, _FIRST], code[d, _SECOND]
        if op in (CONST, VAR):
            if op == CONST:
                _flatten(w, d, values[d], values[d])
            else:
                i = int(values[d])
                _flatten(w, d, lo[i], hi[i])
                if np.isfinite(w[d, REST]):
                    w[d, SLOPES + i], w[d, REST] = w[d, REST], 0.0
            w[d, DRIFT] = 0.0
            continue
        if op == WHERE:
            carried = _where(w, d, a, d - int(values[d]), b)
        elif np.isnan(w[a, LO]) or np.isnan(w[b, LO]):
            _flatten(w, d, np.nan, np.nan)
            carried = np.nan
        elif op in (ADD, SUB):
            blo, bhi = (w[b, LO], w[b, HI]) if op == ADD else (-w[b, HI], -w[b, LO])
            below, above = interval.add(w[a, LO], w[a, HI], blo, bhi)
            _combine(w, d, 1.0, a, 1.0 if op == ADD else -1.0, b, 0.0, 0.0, below, above)
            carried = w[a, DRIFT] + w[b, DRIFT]
        elif op == MUL:  # (p + s)(q + t) = q*a + p*b - pq + st
            below, above = interval.multiply(w[a, LO], w[a, HI], w[b, LO], w[b, HI])
            p, q = w[a, MID], w[b, MID]
            _combine(w, d, q, a, p, b, -p * q, _spread(w, a) * _spread(w, b), below, above)
            carried = (_magnitude(w, a) + w[a, DRIFT]) * w[b, DRIFT] + _magnitude(w, b) * w[a, DRIFT]
        elif op == MAX:
            carried = _maximum(w, d, a, b)
        elif op == ATAN2:
            _flatten(w, d, np.nan, np.nan)
            carried = np.nan if angles is None else _atan2(w, d, a, b)
        else:
            carried = _unary(w, d, op, a)
        ulps = 1.0 if op <= SQRT else LIBRARY_ULPS  # up to SQRT, operations are rounded correctly
        w[d, DRIFT] = carried * (1 + 32 * EPS) + ulps * EPS * _magnitude(w, d) + TINY


@kernel
def _forms(
    code: Array, values: Array, constants: int, roots: Array, lo: Array, hi: Array, angles: bool | None
) -> Array:
    w = np.empty((len(code), SLOPES + lo.shape[1]))
    out = np.empty((len(lo), len(roots), w.shape[1]))
    for box in range(len(lo)):
        enclose(code, values, constants if box else 0, len(code), lo[box], hi[box], w, angles)
        for k in range(len(roots)):
            for i in range(w.shape[1]):
                out[box, k, i] = w[roots[k], i]
    return out
