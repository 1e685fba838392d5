"""Array types, argument checks and optional imports."""

import difflib
import importlib
import math
import numbers
import os
from collections.abc import Iterable
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .errors import InputError, MissingExtraError

Array = NDArray[Any]
_DOUBLE = np.dtype(np.float64)


def floats(values: Any, name: str) -> Array:
    """A fresh, contiguous float64 array, which is the one layout the kernels are compiled for."""
    if type(values) is np.ndarray and values.dtype is _DOUBLE:
        return values.copy()
    try:
        if np.iscomplexobj(values):
            raise TypeError
        return np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name}: expected real numbers, got {brief(values)}") from None


def vector(values: Any, size: int, name: str) -> Array:
    """Exactly `size` finite numbers."""
    array = floats(values, name)
    if array.shape != (size,):
        raise InputError(f"{name}: expected {size} numbers, got shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name}: must be finite, got {array}")
    return array


def whole(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name}: expected a whole number of at least {least}, got {brief(value)}")
    return int(value)


def positive(value: Any, name: str, *, or_zero: bool = False) -> float:
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if not (math.isfinite(number) and (number > 0 or (or_zero and number == 0))):
        raise InputError(f"{name}: expected a number {'>=' if or_zero else '>'} 0, got {brief(value)}")
    return number


def brief(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def suggest(word: Any, known: Iterable[str]) -> str:
    """The tail of an 'unknown name' message."""
    known = list(known)
    close = difflib.get_close_matches(str(word)[:100], known, 1)
    return f"did you mean {close[0]!r}?" if close else f"expected one of {', '.join(known[:20])}"


def choice(value: Any, known: Iterable[str], name: str) -> str:
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise InputError(f"unknown {name} {brief(value)}; {suggest(value, known)}")
    return value


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"this needs {module.replace('_', '-')}, which comes with the '{extra}' extra: "
            f'run pip install ".[{extra}]" in the secure-gym checkout'
        ) from error


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
