"""NumPy's functions in C. Those that math.h lacks, or defines otherwise at NaN, are translated from here."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._compile.jit import shared
from ..algebra import expr as e
from .syntax import binary, library, negative, scalar


@shared
def squared(x: float) -> float:
    return x * x


@shared
def sign(x: float) -> float:
    return 1.0 if x > 0 else -1.0 if x < 0 else x


@shared
def maximum(x: float, y: float) -> float:
    """NaN if either is."""
    return x if x >= y or np.isnan(x) else y


@shared
def where(condition: float, below: float, above: float) -> float:
    return below if condition <= 0 else above if condition > 0 else math.nan


@shared
def angle_of(y: float, x: float) -> float:
    """Adding zero turns -0.0 into 0.0, so that the angle on the cut is pi."""
    return np.arctan2(y + 0.0, x + 0.0)


def _calling(name: str) -> Callable[..., Any]:
    return lambda *operands: library(name, *operands)


def _asking(name: str) -> Callable[..., Any]:
    """C's macro may give any number for true."""
    return lambda x: binary("!=", library(name, x), 0)


def _absolute(x: Any) -> Any:
    assert scalar(x).kind is float
    return library("fabs", x)


# The functions that the proofs take to be right to a few units in the last place.
INEXACT: dict[str, Any] = {entry.symbol: entry.evaluate for entry in e.OPERATIONS.values() if entry.symbol}
INEXACT["atan2"] = np.arctan2

TRANSLATED: dict[object, Callable[..., Any]] = {
    np.square: squared,
    np.sign: sign,
    np.maximum: maximum,
    e.OPERATIONS[e.WHERE].evaluate: where,
    e.OPERATIONS[e.ATAN2].evaluate: angle_of,
}
SPELLED: dict[object, Callable[..., Any]] = {
    **{function: _calling(name) for name, function in INEXACT.items()},
    **{function: _calling(function.__name__) for function in (np.sqrt, np.floor, np.copysign)},
    **{function: _asking(function.__name__) for function in (np.isfinite, np.isnan)},
    abs: _absolute,
    np.abs: _absolute,
    np.add: lambda a, b: binary("+", a, b),
    np.subtract: lambda a, b: binary("-", a, b),
    np.multiply: lambda a, b: binary("*", a, b),
    np.negative: negative,
    np.reciprocal: lambda x: binary("/", 1.0, x),
    e.OPERATIONS[e.KINK].evaluate: lambda _: scalar(0.0),
}
