"""Outward-rounded interval arithmetic.

An interval may be unbounded. (NaN, NaN) means 'possibly undefined'. We assume IEEE arithmetic, and
library functions (exp, log, and the circular and hyperbolic ones) that are correct to 4 units in the last place.
"""

import numpy as np

from .._compile.jit import helper
from .expr import ABS, ACOS, ASIN, ATAN, COS, COSH, EXP, KINK, LOG, NEG, RECIP, SIGN, SIN, SINH, SQR, SQRT, TAN, TANH

EPS = 2.0**-52
TINY = 1e-290  # covers underflow, and keeps clear of slow subnormal numbers
HUGE = 1.7e308
PI_ABOVE = 3.1415926535897936  # the first double above pi
Interval = tuple[float, float]

_ARITHMETIC_ULPS = 2.0  # one rounding, and that of the widening itself
LIBRARY_ULPS = 8.0  # twice what is assumed of the library
_LARGEST_PHASE = 1e6  # below this, `_PHASE_SLACK` outweighs the rounding of a count of periods
_PHASE_SLACK = 1e-9


@helper
def widen(lo: float, hi: float, ulps: float) -> Interval:
    """Move both ends outwards by this many units in the last place."""
    shrink = 1.0 - ulps * EPS
    grow = 1.0 + ulps * EPS
    return min(lo * (shrink if lo > 0 else grow), HUGE), max(hi * (grow if hi > 0 else shrink), -HUGE)


@helper
def add(alo: float, ahi: float, blo: float, bhi: float) -> Interval:
    """Encloses the sum."""
    return widen(alo + blo, ahi + bhi, _ARITHMETIC_ULPS)


@helper
def _product(a: float, b: float) -> float:
    return 0.0 if a == 0 or b == 0 else a * b


@helper
def multiply(alo: float, ahi: float, blo: float, bhi: float) -> Interval:
    """Encloses the product."""
    p, q, r, s = _product(alo, blo), _product(alo, bhi), _product(ahi, blo), _product(ahi, bhi)
    lo, hi = widen(min(p, q, r, s), max(p, q, r, s), _ARITHMETIC_ULPS)
    # The sign of a product is known exactly, which keeps sqrt(k*x) defined at x = 0.
    never_negative = (alo >= 0 and blo >= 0) or (ahi <= 0 and bhi <= 0)
    return max(lo - TINY, 0.0) if never_negative else lo - TINY, hi + TINY


@helper
def _hits(lo: float, hi: float, phase: float, period: float) -> bool:
    """Whether [lo, hi] may hold phase + k*period."""
    if not (lo > -_LARGEST_PHASE and hi < _LARGEST_PHASE):
        return True
    return np.ceil((lo - phase) / period - _PHASE_SLACK) <= (hi - phase) / period + _PHASE_SLACK


@helper
def _library(a: float, b: float) -> Interval:
    """Encloses what lies between two results of a library function."""
    lo, hi = widen(min(a, b), max(a, b), LIBRARY_ULPS)
    return lo - TINY, hi + TINY


@helper
def _magnitudes(lo: float, hi: float) -> Interval:
    return max(lo, -hi, 0.0), max(-lo, hi)


@helper
def _square(lo: float, hi: float) -> Interval:
    least, most = _magnitudes(lo, hi)
    return multiply(least, most, least, most)


@helper
def image(op: int, lo: float, hi: float) -> Interval:
    """Encloses a one-argument operation over [lo, hi]."""
    if op == NEG:
        return -hi, -lo
    if op == ABS:
        return _magnitudes(lo, hi)
    if op == SQR:
        return _square(lo, hi)
    if op == RECIP:
        return _library(1.0 / hi, 1.0 / lo) if lo > 0 or hi < 0 else (np.nan, np.nan)
    if op == SQRT:
        return widen(np.sqrt(lo), np.sqrt(hi), _ARITHMETIC_ULPS) if lo >= 0 else (np.nan, np.nan)
    if op == EXP:
        a, b = _library(np.exp(lo), np.exp(hi))
        return max(a, 0.0), b
    if op == LOG:
        return _library(np.log(lo), np.log(hi)) if lo > 0 else (np.nan, np.nan)
    if op in (SIN, COS):
        a, b = _library(np.sin(lo), np.sin(hi)) if op == SIN else _library(np.cos(lo), np.cos(hi))
        peak = np.pi / 2 if op == SIN else 0.0
        return (
            -1.0 if _hits(lo, hi, peak + np.pi, 2 * np.pi) else max(a, -1.0),
            1.0 if _hits(lo, hi, peak, 2 * np.pi) else min(b, 1.0),
        )
    if op == TAN:
        return (np.nan, np.nan) if _hits(lo, hi, np.pi / 2, np.pi) else _library(np.tan(lo), np.tan(hi))
    if op == TANH:
        return _library(np.tanh(lo), np.tanh(hi))
    if op == ATAN:
        return _library(np.arctan(lo), np.arctan(hi))
    if op in (ASIN, ACOS):
        if lo < -1 or hi > 1:
            return np.nan, np.nan
        if op == ASIN:
            return _library(np.arcsin(lo), np.arcsin(hi))
        a, b = _library(np.arccos(lo), np.arccos(hi))
        return max(a, 0.0), b
    if op == SINH:
        return _library(np.sinh(lo), np.sinh(hi))
    if op == COSH:
        least, most = _magnitudes(lo, hi)
        a, b = _library(np.cosh(least), np.cosh(most))
        return max(a, 1.0), b
    if op == SIGN:  # at zero, every slope of abs
        return (1.0 if lo > 0 else -1.0), (-1.0 if hi < 0 else 1.0)
    return (0.0, 0.0) if op == KINK and (lo > 0 or hi < 0) else (np.nan, np.nan)


@helper
def slope(op: int, lo: float, hi: float) -> Interval:
    """Encloses the derivative of a one-argument operation over [lo, hi]."""
    if op == SQR:
        return 2 * lo, 2 * hi
    if op == NEG:
        return -1.0, -1.0
    if op in (SIN, COS):
        a, b = image(COS if op == SIN else SIN, lo, hi)
        return (a, b) if op == SIN else (-b, -a)
    if op in (ABS, SIGN, KINK, EXP):
        return image(SIGN if op == ABS else KINK if op == SIGN else op, lo, hi)
    if op in (SINH, COSH):
        return image(COSH if op == SINH else SINH, lo, hi)
    if op == ATAN:
        a, b = _square(lo, hi)
        a, b = add(1.0, 1.0, a, b)
        return image(RECIP, a, b)
    if op in (ASIN, ACOS):
        a, b = _square(lo, hi)
        a, b = add(1.0, 1.0, -b, -a)
        a, b = image(SQRT, a, b)
        a, b = image(RECIP, a, b)
        return (a, b) if op == ASIN else (-b, -a)
    if op == LOG:
        return _library(1.0 / hi, 1.0 / lo) if lo > 0 else (np.nan, np.nan)
    a, b = image(op, lo, hi)
    if np.isnan(a) or op not in (SQRT, RECIP, TAN, TANH):
        return np.nan, np.nan
    if op == SQRT:
        return _library(0.5 / b, 0.5 / a)
    a, b = _square(a, b)
    if op == RECIP:
        return -b, -a
    return add(1.0, 1.0, a, b) if op == TAN else add(1.0, 1.0, -b, -a)


@helper
def meets_cut(ylo: float, yhi: float, xlo: float) -> bool:
    """Whether a box may hold a point with y = 0 and x <= 0, where atan2(y, x) jumps."""
    return not (ylo > 0 or yhi < 0 or xlo > 0)


@helper
def atan2(ylo: float, yhi: float, xlo: float, xhi: float) -> Interval:
    """Encloses atan2(y, x). Off the cut, its extremes over a box are at corners."""
    if meets_cut(ylo, yhi, xlo):
        return -PI_ABOVE, PI_ABOVE
    p, q, r, s = np.arctan2(ylo, xlo), np.arctan2(ylo, xhi), np.arctan2(yhi, xlo), np.arctan2(yhi, xhi)
    return _library(min(p, q, r, s), max(p, q, r, s))


@helper
def over_squared_length(lo: float, hi: float, other_lo: float, other_hi: float) -> Interval:
    """Encloses a/(a² + b²), which with either sign is a slope of atan2."""
    a, b = _square(lo, hi)
    c, d = _square(other_lo, other_hi)
    a, b = add(a, b, c, d)
    a, b = image(RECIP, a, b)
    return (a, b) if np.isnan(a) else multiply(lo, hi, a, b)
