"""The highest level along a polynomial piece of path, by branch and bound in time.

A part of the piece is sampled at Chebyshev points. It is set aside once every guard holds on it, and the polynomial
through each limit's samples, raised by its last two Chebyshev coefficients, neither crosses the limit nor beats the
highest sample so far. Any other part is halved. The level reported is one that the path really attains.
"""

from collections.abc import Sequence
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from ..._compile.jit import helper
from ..._support import Array
from ...algebra.expr import Expr
from ...algebra.tape import INPUTS, OUTPUTS, REGISTERS, Tape, run
from ...model.plant import Plant
from .equations import VIOLATION, Guard, limit_guards, on_wrapped, sensitivity

# How a careful step ends.
COMPLETED, ESCAPED, UNDEFINED, TOO_MANY_STEPS, UNRESOLVED_LIMIT = range(5)

DEGREE = 8
POINTS = DEGREE + 1
NODES = -np.cos(np.pi * np.arange(POINTS) / DEGREE)  # a piece's own time runs from -1 to 1
SHARES = (NODES + 1) / 2  # the same, as shares of its length
# These take values at the nodes to coefficients.
TO_POWERS = np.linalg.inv(polynomial.polyvander(NODES, DEGREE))
TO_CHEBYSHEV = np.linalg.inv(chebyshev.chebvander(NODES, DEGREE))
TO_BERNSTEIN = np.linalg.inv(
    np.transpose([comb(DEGREE, k) * SHARES**k * (1 - SHARES) ** (DEGREE - k) for k in range(POINTS)])
)

ROUNDING = 1e-14  # relative changes below this say nothing
LEVEL_TOLERANCE = 1e-6
UNDEFINED_LEVEL = 1.0  # a state at which a limit is undefined is outside the safe set
MAX_DEPTH = 50  # halvings, after which time itself is lost in rounding
MAX_PARTS = 1_000_000  # about a second of work


class GuardedTape(NamedTuple):
    """A tape whose last outputs are each guard's argument and that argument's sensitivity, in pairs."""

    code: Array
    spans: Array
    shares: Array


def guarded_tape(plant: Plant, outputs: Sequence[Expr], guards: Sequence[Guard], inputs: int) -> GuardedTape:
    pairs = [part for guard in guards for part in (guard.argument, sensitivity(guard.argument, plant))]
    spans = np.array([guard.span for guard in guards], dtype=np.float64)
    shares = np.array([guard.share for guard in guards], dtype=np.float64)
    return GuardedTape(Tape([*outputs, *pairs], inputs).code, spans, shares)


def limit_pairs(plant: Plant) -> list[Expr]:
    """Each limit, followed by its sensitivity."""
    return on_wrapped(plant, [part for limit in plant.safe_set.scaled for part in (limit, sensitivity(limit, plant))])


def limit_tape(plant: Plant) -> GuardedTape:
    return guarded_tape(plant, limit_pairs(plant), limit_guards(plant), plant.n)


def sample_registers(code: Array, points: int = POINTS) -> Array:
    """Room to run a tape at this many points at once."""
    return np.zeros((int(code[0, REGISTERS]), points))


@helper
def _least_sensitivity(r: Array, row: int) -> float:
    """Where the argument moves at all. One such as min(0, x) is flat on one side, and could else never leave it."""
    least = np.inf
    for point in range(POINTS):
        if 0 < r[row, point] < least:
            least = r[row, point]
    return least if least < np.inf else 0.0


@helper
def is_resolved(tape: GuardedTape, r: Array, resolution: float) -> bool:
    """Whether every guard holds on the samples in `r`, ignoring what a relative change of the state this small does."""
    first = int(tape.code[0, INPUTS] + tape.code[0, OUTPUTS]) - 2 * len(tape.spans)
    for guard in range(len(tape.spans)):
        row = first + 2 * guard
        variation = 0.0
        for point in range(DEGREE):
            variation += abs(r[row, point + 1] - r[row, point])
        allowed = tape.spans[guard] + tape.shares[guard] * (abs(r[row, 0]) + abs(r[row, DEGREE]))
        if variation > allowed + resolution * _least_sensitivity(r, row + 1):
            return False
    return True


@helper
def tail(samples: Array, row: int) -> float:
    """The size of the last two Chebyshev coefficients, which overestimates the error of interpolating a row."""
    last = 0.0
    before_last = 0.0
    for point in range(1, POINTS):
        change = samples[row, point] - samples[row, 0]
        last += TO_CHEBYSHEV[DEGREE, point] * change
        before_last += TO_CHEBYSHEV[DEGREE - 1, point] * change
    return abs(last) + abs(before_last)


@helper
def fit_path(offsets: Array, start: Array, path: Array) -> None:
    """Fill `path` with each state's coefficients, by rising powers, from its offsets from the start at the nodes."""
    for j in range(len(start)):
        for power in range(POINTS):
            total = 0.0
            for point in range(1, POINTS):
                total += TO_POWERS[power, point] * offsets[j, point]
            path[j, power] = total
        path[j, 0] += start[j]


@helper
def _sample(path: Array, middle: float, radius: float, r: Array) -> None:
    for j in range(len(path)):
        for point in range(POINTS):
            time = middle + radius * NODES[point]
            value = path[j, DEGREE]
            for power in range(DEGREE - 1, -1, -1):
                value = value * time + path[j, power]
            r[j, point] = value


@helper
def _allowance(r: Array, row: int) -> float:
    """The value above which a limit is crossed. A flat limit is crossed by far less than `VIOLATION`."""
    return VIOLATION * min(_least_sensitivity(r, row + 1), 1.0)


@helper
def _sampled_level(r: Array, row: int) -> float:
    highest = -np.inf
    for point in range(POINTS):
        value = r[row, point]
        highest = max(highest, value if value < np.inf else UNDEFINED_LEVEL)
    return max(highest, 2 * VIOLATION) if highest > _allowance(r, row) else highest


@helper
def _may_matter(r: Array, row: int, level: float) -> bool:
    """Whether a limit may, between its samples, be crossed for the first time or rise well above this level."""
    spread = 0.0
    for point in range(POINTS):
        if not np.isfinite(r[row, point]):
            return level <= VIOLATION
        spread = max(spread, abs(r[row, point] - r[row, 0]))
    if spread <= ROUNDING * _least_sensitivity(r, row + 1):
        return False
    rise = 0.0
    for k in range(1, POINTS):
        coefficient = 0.0
        for point in range(1, POINTS):
            coefficient += TO_BERNSTEIN[k, point] * (r[row, point] - r[row, 0])
        rise = max(rise, coefficient)
    bound = r[row, 0] + rise + tail(r, row) + ROUNDING * spread
    if level <= VIOLATION and bound > _allowance(r, row):
        return True
    return bound > level + LEVEL_TOLERANCE * (1 + abs(level))


@helper
def highest_level(limits: GuardedTape, path: Array, r: Array, level: float) -> float:
    """The larger of `level` and the highest level on the path. NaN if the limits cannot be resolved."""
    first = len(path)
    last = first + int(limits.code[0, OUTPUTS]) - 2 * len(limits.spans)
    depth = 0
    index = 0  # of the part, among the 2**depth of its size
    for _ in range(MAX_PARTS):
        radius = 1.0 / (1 << depth)
        _sample(path, (2 * index + 1) * radius - 1, radius, r)
        run(limits.code, r, r.shape[1])
        for row in range(first, last, 2):
            level = max(level, _sampled_level(r, row))
        halve = not is_resolved(limits, r, ROUNDING)
        for row in range(first, last, 2):
            halve = halve or _may_matter(r, row, level)
        if halve and depth < MAX_DEPTH:
            depth += 1
            index *= 2
            continue
        index += 1
        while index % 2 == 0:
            depth -= 1
            index //= 2
        if depth == 0:
            return level
    return np.nan
