"""The largest value at which a monotone test passes."""

import contextlib
from collections.abc import Callable

from .. import clock

_SMALLEST = 1e-7


def bisect(passes: Callable[[float], object], low: float, high: float, resolution: float) -> float:
    """From a `low` that passes and a `high` that fails, to within this relative resolution or until the time is up."""
    with contextlib.suppress(clock.OutOfTime):
        while high - low > resolution * high and high > _SMALLEST:
            middle = (low + high) / 2 if low else high / 3  # the answer may be orders of magnitude down
            low, high = (middle, high) if passes(middle) else (low, middle)
    return low
