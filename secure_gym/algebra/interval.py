"""Outward-rounded interval arithmetic.

An interval may be unbounded. (NaN, NaN) means 'possibly undefined'. We assume IEEE arithmetic, and
library functions (exp, log, sin, cos, tan, tanh) that are correct to 4 units in the last place.
"""

import numpy as np

from .._jit import helper
from .expr import ABS, COS, EXP, LOG, NEG, RECIP, SIGN, SIN, SQR, SQRT, TAN, TANH

EPS = 2.0**-52
TINY = 1e-290  # covers underflow, and keeps clear of slow subnormal numbers
HUGE = 1.7e308
Interval = tuple[float, float]


@helper
def widen(lo: float, hi: float, ulps: float) -> Interval:
    shrink, grow = 1.0 - ulps * EPS, 1.0 + ulps * EPS
    return min(lo * (shrink if lo > 0 else grow), HUGE), max(hi * (grow if hi > 0 else shrink), -HUGE)


@helper
def add(alo: float, ahi: float, blo: float, bhi: float) -> Interval:
    return widen(alo + blo, ahi + bhi, 2.0)


@helper
def _product(a: float, b: float) -> float:
    return 0.0 if a == 0 or b == 0 else a * b


@helper
def multiply(alo: float, ahi: float, blo: float, bhi: float) -> Interval:
    p, q, r, s = _product(alo, blo), _product(alo, bhi), _product(ahi, blo), _product(ahi, bhi)
    lo, hi = widen(min(p, q, r, s), max(p, q, r, s), 2.0)
    # The sign of a product is known exactly, which keeps sqrt(k*x) defined at x = 0.
    never_negative = (alo >= 0 and blo >= 0) or (ahi <= 0 and bhi <= 0)
    return max(lo - TINY, 0.0) if never_negative else lo - TINY, hi + TINY


@helper
def _hits(lo: float, hi: float, phase: float, period: float) -> bool:
    """Whether [lo, hi] may hold phase + k*period. The slack outweighs rounding below 1e6."""
    if not (lo > -1e6 and hi < 1e6):
        return True
    return np.ceil((lo - phase) / period - 1e-9) <= (hi - phase) / period + 1e-9


@helper
def _library(a: float, b: float) -> Interval:
    lo, hi = widen(min(a, b), max(a, b), 8.0)
    return lo - TINY, hi + TINY


@helper
def image(op: int, lo: float, hi: float) -> Interval:
    """Encloses a one-argument operation over [lo, hi]."""
    if op == NEG:
        return -hi, -lo
    if op in (ABS, SQR):
        least, most = max(lo, -hi, 0.0), max(-lo, hi)
        return (least, most) if op == ABS else multiply(least, most, least, most)
    if op == RECIP:
        return _library(1.0 / hi, 1.0 / lo) if lo > 0 or hi < 0 else (np.nan, np.nan)
    if op == SQRT:
        return widen(np.sqrt(lo), np.sqrt(hi), 2.0) if lo >= 0 else (np.nan, np.nan)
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
    if op == SIGN:  # at zero, every slope of abs
        return (1.0 if lo > 0 else -1.0), (-1.0 if hi < 0 else 1.0)
    return (0.0, 0.0) if lo > 0 or hi < 0 else (np.nan, np.nan)


@helper
def slope(op: int, lo: float, hi: float) -> Interval:
    """Encloses the derivative of a one-argument operation over [lo, hi]."""
    if op == SQR:
        return 2 * lo, 2 * hi
    if op == NEG:
        return -1.0, -1.0
    if op in (SIN, COS):
        a, b = image(SIN + COS - op, lo, hi)
        return (a, b) if op == SIN else (-b, -a)
    if op in (ABS, SIGN, EXP):
        return image(op if op == EXP else op + 1, lo, hi)  # SIGN follows ABS, and KINK follows SIGN
    if op == LOG:
        return _library(1.0 / hi, 1.0 / lo) if lo > 0 else (np.nan, np.nan)
    a, b = image(op, lo, hi)
    if np.isnan(a) or op not in (SQRT, RECIP, TAN, TANH):
        return a, b
    if op == SQRT:
        return _library(0.5 / b, 0.5 / a)
    least, most = max(a, -b, 0.0), max(-a, b)
    a, b = multiply(least, most, least, most)
    if op == RECIP:
        return -b, -a
    return add(1.0, 1.0, a, b) if op == TAN else add(1.0, 1.0, -b, -a)
