"""Quadratic programs whose data are expressions, for the controllers and filters that carry no proof."""

from collections.abc import Sequence

import numpy as np

from .._compile.jit import kernel
from .._support import Array
from ..algebra import expr as e
from ..algebra.expr import Term
from ..algebra.rows import gather, highest, least
from ..algebra.tape import BLOCK, Tape, load, registers, run
from ..solvers.projection import project, workspace

_INFEASIBLE_ACCURACY = 0.05  # where no point meets the rows, one within this share of the least excess will do


class QuadraticProgram:
    """Minimise |z - target|² over a box, subject to row[0] + row[1:]·z <= 0 for each row.

    The target and the rows are expressions in the first `inputs` variables.
    """

    def __init__(
        self, target: Sequence[Term], rows: Sequence[Sequence[Term]], low: Array, high: Array, inputs: int
    ) -> None:
        quadratic_part = [0.0] * len(target)  # `algebra.rows` lays out a row as constant, linear and quadratic parts
        parts = [*target, *(part for row in rows for part in (*row, *quadratic_part))]
        self._tape = Tape([e.lift(part) for part in parts], inputs)
        self._row_count = len(rows)
        self._low = np.array(low, dtype=float)
        self._high = np.array(high, dtype=float)

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Solutions, and where they are feasible. Elsewhere they break the rows as little as possible."""
        points = np.require(points, np.float64, ["C", "W"])
        work = workspace(self._row_count, len(self._low))
        return _solve(self._tape.code, self._row_count, self._low, self._high, points, work)


@kernel
def _solve(
    code: Array, row_count: int, low: Array, high: Array, points: Array, work: Array | None
) -> tuple[Array, Array]:
    unknowns = len(low)
    first_target = points.shape[1]  # the registers hold the inputs, the target and then the rows
    first_row = first_target + unknowns
    solutions = np.empty((len(points), unknowns))
    feasible = np.empty(len(points), np.bool_)
    values = registers(code, len(points))
    rows = np.empty((row_count, 1 + 2 * unknowns))
    target = np.empty(unknowns)
    z = np.empty(unknowns)
    minimax_work = np.empty((unknowns + 3, unknowns))
    for start in range(0, len(points), BLOCK):
        width = min(BLOCK, len(points) - start)
        load(values, 0, points, start, width)
        run(code, values, width)
        for lane in range(width):
            for j in range(unknowns):
                wanted = values[first_target + j, lane]
                target[j] = min(max(wanted, low[j]), high[j]) if np.isfinite(wanted) else 0.0
                z[j] = target[j]
            gather(values, first_row, lane, rows)
            solved = highest(rows, z)[0] <= 0
            if not solved and unknowns > 0:
                solved = project(rows, 0.0, low, high, target, z, work)
            if not (solved and np.isfinite(z.sum())):
                for j in range(unknowns):
                    z[j] = target[j]
                solved = least(rows, low, high, z, 0.0, _INFEASIBLE_ACCURACY, minimax_work) <= 0
            feasible[start + lane] = solved
            for j in range(unknowns):
                solutions[start + lane, j] = z[j]
    return solutions, feasible
