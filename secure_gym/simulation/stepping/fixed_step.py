"""Runs a substep's tape a fixed number of times on many copies, and refuses those that it cannot vouch for.

The tape's inputs are the state, the input and the disturbance, and in a checked tape some sums over the substeps. Its
outputs are the next state, those sums, and then the cubics of `runge_kutta`, with four numbers each.
"""

from functools import reduce

import numpy as np

from ..._compile.simd import Number, Routine, Row, larger, only_if, repeat, select
from ...algebra.tape import Tape
from ...algebra.unrolled import evaluate
from .equations import VIOLATION

LEVEL_TOLERANCE = 1e-3  # far from zero, a level only shapes rewards and plots
OVERSHOOT = 0.15  # a cubic exceeds its ends by at most 4/27 of each end's slope

ERROR, UNRESOLVED, LIMIT_ERRORS = range(3)  # the sums: these, and then each limit's error
CHECKED_GROUPS = 3  # of cubics: the limits' own, and in a checked tape also cubics above them and below them
_PER_CUBIC = 4


def _peak(start: Number, rise: Number, end: Number, final_rise: Number) -> Number:
    """The maximum on [0, 1] of the cubic with these end values and slopes; or its higher end, if it is far from 0."""
    top = larger(start, end)

    def interior() -> list[Number]:
        quadratic = 3 * (end - start) - 2 * rise - final_rise
        cubic = 2 * (start - end) + rise + final_rise
        root = np.sqrt(quadratic * quadratic - 3 * cubic * rise)
        t = select(quadratic < 0, rise, -(quadratic + root)) / select(quadratic < 0, root - quadratic, 3 * cubic)
        inner = start + t * (rise + t * (quadratic + t * cubic))
        return [select((t > 0) & (t < 1) & (inner > top), inner, top)]

    surely_peaks = (rise > 0) & (final_rise < 0)
    may_reach_zero = top + OVERSHOOT * (abs(rise) + abs(final_rise)) > 0
    return only_if(surely_peaks | may_reach_zero, interior, [top])[0]


def _is_accurate(level: Number, highest: Number, lowest: Number, sums: list[Number], tolerance: float) -> Number:
    decided = (highest <= 0) | (lowest > VIOLATION)
    sharp = highest - lowest <= 2 * LEVEL_TOLERANCE * (1 + abs(level))
    return decided & sharp & (sums[ERROR] <= tolerance) & (sums[UNRESOLVED] == 0)


def advance(
    tape: Tape, substeps: int, tolerance: float, state: Row, applied: Row, noise: Row, active: Row, level: Row
) -> Number:
    """Step a copy that is active. If it is refused, it keeps its state, its level is NaN, and the result is true."""
    n = len(state)
    start = list(state)
    held = [*applied, *noise]
    moving = tape.inputs - len(held)  # the state and the sums go round again
    groups = CHECKED_GROUPS if moving > n else 1

    def substep(carried: list[Number]) -> list[Number]:
        doubt, first_level, *peaks = carried[moving:]
        outputs = evaluate(tape, [*carried[:n], *held, *carried[n:moving]])
        cubics = [outputs[k : k + _PER_CUBIC] for k in range(moving, len(outputs), _PER_CUBIC)]
        for place, cubic in enumerate(cubics):
            group = place * groups // len(cubics)
            peaks[group] = larger(peaks[group], _peak(*cubic))
        starts = reduce(larger, (cubic[0] for cubic in cubics), -np.inf)
        first_level = select(first_level == -np.inf, starts, first_level)
        doubt += 0.0 * sum(outputs)  # NaN unless all are finite
        return [*outputs[:moving], doubt, first_level, *peaks]

    def attempt() -> list[Number]:
        zeros = [0.0] * (moving - n + 1)
        ended = repeat(state.listing, substeps, substep, [*start, *zeros, -np.inf, *[-np.inf] * groups])
        doubt, first_level, reached, *bounds = ended[moving:]
        if bounds:
            highest, lowest = bounds
            trusted = _is_accurate(reached, highest, lowest, ended[n:moving], tolerance)
        else:
            trusted = (reached < -tolerance) | ((reached > tolerance) & (first_level <= 0))
        trusted &= doubt == 0
        return [~trusted, select(trusted, reached, np.nan), *(select(trusted, *pair) for pair in zip(ended, start))]

    refused, level[()], *moved = only_if(active[()], attempt, [False, level[()], *start])
    state.fill(moved)
    return refused


def program(tape: Tape, substeps: int, tolerance: float) -> Routine:
    """`advance` for rows of copies, which returns whether any was refused.

    `tolerance` bounds the relative error of a checked step, and is the screening margin of any other.
    """
    return Routine(advance, tape, substeps, tolerance)
