"""The reference monitor, which clamps a command, and the statuses that say what became of it."""

from enum import StrEnum

import numpy as np

from ._compile.jit import shared
from ._compile.simd import Number, clip, select
from ._support import Array


class Status(StrEnum):
    """What a shield did. For a certified shield, the guarantee holds under the first four."""

    PASSED = "passed"  # the command is applied as it is
    MODIFIED = "modified"  # it was clamped, or changed as little as possible
    REPLACED = "replaced"  # NaN or infinite entries were replaced by the trim, and the rest as above
    FALLBACK = "fallback"  # the solver's answer failed the recheck, so the certified fallback is applied
    OUTSIDE = "outside"  # no guarantee: the state is outside the certified set, or not yet known to be back in it
    UNMONITORED = "unmonitored"  # no guarantee: a loosened monitor let through more than the proved bound
    FAILED = "failed"  # no guarantee: no input meets the shield's constraints
    ALARM = "alarm"  # no guarantee: the outputs have contradicted the model by more than the declared bounds explain

    @property
    def guaranteed(self) -> bool:
        """Whether a certified shield's guarantee still stands under this status."""
        return self in (Status.PASSED, Status.MODIFIED, Status.REPLACED, Status.FALLBACK)


PASSED, MODIFIED, REPLACED, FALLBACK, OUTSIDE, UNMONITORED, FAILED, ALARM = range(8)
UNSETTLED = ALARM + 1  # within a step: a filter's shortcut has no answer

# The rows of a table of limits, which has a column per input. Compiled code takes one array faster than four.
LOW, HIGH, TRIM, REACH = range(4)


@shared
def clamp(limits: Array, j: int, command: Number) -> Number:
    """Input j within its limits. The trim replaces what is not finite, and is clamped too."""
    return clip(select(np.isfinite(command), command, limits[TRIM, j]), limits[LOW, j], limits[HIGH, j])


@shared
def fate(command: Number, applied: Number) -> Number:
    """The status of one input: `PASSED`, `MODIFIED` or `REPLACED`."""
    return select(np.isfinite(command), select(applied != command, MODIFIED, PASSED), REPLACED)


@shared
def read_secure(limits: Array, secure: Array, inputs: Array, i: int, v: Array) -> None:
    """The secure inputs of row i as v = (u - trim)/reach."""
    for j in range(len(secure)):
        k = secure[j]
        v[j] = (inputs[i, k] - limits[TRIM, k]) / limits[REACH, k]


@shared
def write_secure(limits: Array, secure: Array, inputs: Array, i: int, v: Array) -> None:
    """Set the secure inputs of row i from v, within their limits."""
    for j in range(len(secure)):
        k = secure[j]
        inputs[i, k] = clip(limits[TRIM, k] + limits[REACH, k] * v[j], limits[LOW, k], limits[HIGH, k])
