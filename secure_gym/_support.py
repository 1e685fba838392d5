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
DOUBLE = np.dtype(np.float64)
_BRIEF = 60  # characters of a value in a message
_LISTED = 20  # names in a message


def floats(values: object, name: str) -> Array:
    """A fresh, contiguous float64 array, which is the one layout that compiled functions take."""
    if type(values) is np.ndarray and values.dtype is DOUBLE:
        return values.copy()
    try:
        if np.iscomplexobj(values):  # type: ignore[arg-type]
            raise TypeError
        return np.array(values, dtype=np.float64, order="C")
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name}: expected real numbers, got {brief(values)}") from None


def vector(values: object, size: int, name: str) -> Array:
    """Exactly `size` finite numbers."""
    array = floats(values, name)
    if array.shape != (size,):
        raise InputError(f"{name}: expected {size} numbers, got shape {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name}: must be finite, got {array}")
    return array


def whole(value: object, name: str, least: int = 1) -> int:
    """An integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name}: expected a whole number of at least {least}, got {brief(value)}")
    return int(value)


def positive(value: object, name: str, *, or_zero: bool = False) -> float:
    """A finite number above zero."""
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if not (math.isfinite(number) and (number > 0 or (or_zero and number == 0))):
        raise InputError(f"{name}: expected a number {'>=' if or_zero else '>'} 0, got {brief(value)}")
    return number


def brief(value: object) -> str:
    """A repr that is short enough for a message."""
    text = repr(value)
    return text if len(text) <= _BRIEF else text[: _BRIEF - 3] + "..."


def suggest(word: object, known: Iterable[str]) -> str:
    """The tail of an 'unknown name' message."""
    known = list(known)
    close = difflib.get_close_matches(str(word)[:100], known, 1)
    return f"did you mean {close[0]!r}?" if close else f"expected one of {', '.join(known[:_LISTED])}"


def choice(value: object, known: Iterable[str], name: str) -> str:
    """One of the known words."""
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
    """How many processors this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
