"""Exact steps of a linear plant, however stiff: x(t) = x + G(t) x', where G(t) is the integral of exp(As) up to t.

The step is cut into pieces only to watch the limits. Their lengths are dt over a power of two, so G is tabulated once.
The first piece is short against the fastest mode, and none is longer than the time gone by: a mode that is too fast
for a piece's samples has then died out, or oscillates and is seen.
"""

from typing import NamedTuple

import numpy as np

from ..._compile.jit import helper, kernel
from ..._support import Array
from ...algebra.tape import INPUTS, Tape, run
from ...model.plant import Plant
from .crossings import (
    COMPLETED,
    DEGREE,
    ESCAPED,
    POINTS,
    SHARES,
    TOO_MANY_STEPS,
    UNRESOLVED_LIMIT,
    GuardedTape,
    fit_path,
    highest_level,
    limit_tape,
    sample_registers,
    tail,
)
from .equations import disturbed_field, error_scale, least_sizes, variable_count

SHORTEST_PIECE = 0.25  # times 1/|A|: the interpolant is then exact to rounding
SERIES_TERMS = 14  # 0.25**14 / 15! is far below rounding
MAX_HALVINGS = 60  # positions within a step are counted in 64 bits
PATH_TOLERANCE = 1e-9  # for the tail of a piece's interpolant, whose true error is smaller still
MAX_PIECES = 2_000_000  # a few seconds of work


class Workspace(NamedTuple):
    field: Array  # registers
    limits: Array  # registers
    offsets: Array  # (n, POINTS): from the start of the piece
    column: Array
    path: Array
    least_sizes: Array
    scale: Array


def halvings(plant: Plant) -> int:
    """How often dt must be halved to give the shortest piece."""
    norm = float(np.linalg.norm(_scaled_matrix(plant), 2))
    return int(np.ceil(np.log2(max(norm * plant.dt / SHORTEST_PIECE, 1.0))))


def _scaled_matrix(plant: Plant) -> Array:
    return plant.jacobians()[0] * plant.scale / plant.scale[:, None]


def _integrals(plant: Plant) -> Array:
    """G, transposed, at each node but the first, for pieces from the shortest to dt: (lengths, DEGREE, n, n)."""
    matrix = _scaled_matrix(plant)
    doublings = halvings(plant)
    times = (SHARES[1:] * plant.dt / 2**doublings)[:, None, None]
    integral = term = times * np.eye(plant.n)
    for order in range(2, SERIES_TERMS + 1):
        term = term @ matrix * (times / order)
        integral = integral + term
    growth = integral @ matrix  # exp(At) - I, which keeps the slow modes' digits
    integrals = [integral]
    with np.errstate(all="ignore"):  # an unstable mode may overflow, and the step then says so
        for _ in range(doublings):
            integrals.append(2 * integrals[-1] + growth @ integrals[-1])
            growth = 2 * growth + growth @ growth
        unscaled = np.array(integrals) * plant.scale[:, None] / plant.scale
    return np.ascontiguousarray(unscaled.swapaxes(-1, -2))


class ExactHold:
    """Careful steps for a plant whose field is affine in the state and the input together."""

    def __init__(self, plant: Plant) -> None:
        self._field = Tape(disturbed_field(plant), variable_count(plant)).code
        self._limits = limit_tape(plant)
        self._integrals = _integrals(plant)
        self._least_sizes = least_sizes(plant)
        self._scale = np.array(plant.scale)

    def __call__(self, states: Array, held: Array) -> tuple[Array, Array]:
        n = len(self._scale)
        work = Workspace(
            field=sample_registers(self._field, 1),
            limits=sample_registers(self._limits.code),
            offsets=np.zeros((n, POINTS)),
            column=np.zeros(n),
            path=np.zeros((n, POINTS)),
            least_sizes=self._least_sizes,
            scale=self._scale,
        )
        levels = np.full(len(states), -np.inf)
        outcomes = np.zeros(len(states), np.int64)
        _advance(self._field, self._limits, self._integrals, work, states, held, levels, outcomes)
        return levels, outcomes


@helper
def _try_piece(integrals: Array, work: Workspace, state: Array, rates: int) -> float:
    """Fill in the offsets at the nodes, and return the interpolant's error over its tolerance: inf on overflow."""
    n = len(state)
    column = work.column
    for point in range(1, POINTS):
        for i in range(n):
            column[i] = 0.0
        for j in range(n):
            rate = work.field[rates + j, 0]
            if rate != 0:  # a mode that nothing excites stays at rest, even if its G has overflowed
                for i in range(np.uint64(n)):
                    column[i] += integrals[point - 1, j, i] * rate
        for i in range(n):
            work.offsets[i, point] = column[i]
    worst = 0.0
    for i in range(n):
        error = tail(work.offsets, i) / (PATH_TOLERANCE * error_scale(state[i], work.least_sizes[i], work.scale[i]))
        worst = max(worst, error if np.isfinite(error) else np.inf)
    return worst


@helper
def _step(field: Array, limits: GuardedTape, integrals: Array, work: Workspace, state: Array) -> tuple[float, int]:
    level = -np.inf
    size = 0  # the piece is 2**size shortest pieces long
    position = 0  # in shortest pieces
    for _ in range(MAX_PIECES):
        for j in range(len(state)):
            work.field[j, 0] = state[j]
        run(field, work.field, work.field.shape[1])
        error = _try_piece(integrals[size], work, state, int(field[0, INPUTS]))
        if error > 1 and size > 0:
            size -= 1
            continue
        if error == np.inf:
            return level, ESCAPED
        fit_path(work.offsets, state, work.path)
        reached = highest_level(limits, work.path, work.limits, level)
        if np.isnan(reached):
            return level, UNRESOLVED_LIMIT
        level = reached
        for j in range(len(state)):
            state[j] += work.offsets[j, DEGREE]
        position += 1 << size
        if position == 1 << (len(integrals) - 1):
            return level, COMPLETED
        if position % (2 << size) == 0 and error * 2 ** (DEGREE - 1) < 1:
            size += 1
    return level, TOO_MANY_STEPS


@kernel
def _advance(
    field: Array,
    limits: GuardedTape,
    integrals: Array,
    work: Workspace,
    states: Array,
    held: Array,
    levels: Array,
    outcomes: Array,
) -> None:
    for row in range(len(states)):
        for j in range(held.shape[1]):
            work.field[states.shape[1] + j, 0] = held[row, j]
        levels[row], outcomes[row] = _step(field, limits, integrals, work, states[row])
