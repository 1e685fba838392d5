"""Quadratic programs whose data are expressions, for the controllers and filters that carry no proof."""

from collections.abc import Sequence

import numpy as np

from .._jit import kernel
from .._support import Array
from ..algebra import expr as e
from ..algebra.expr import Term
from ..algebra.projection import project, workspace
from ..algebra.rows import gather, highest, least
from ..algebra.tape import BLOCK, Tape, load, registers, run


class QuadraticProgram:
    """Minimise |z - target|² over a box, subject to row[0] + row[1:]·z <= 0 for each row."""

    def __init__(
        self, target: Sequence[Term], rows: Sequence[Sequence[Term]], low: Array, high: Array, inputs: int
    ) -> None:
        zeros = [0.0] * len(target)
        parts = [*target, *(part for row in rows for part in (*row, *zeros))]
        self._tape, self._box = (Tape([e.lift(part) for part in parts], inputs), np.array([low, high], dtype=float))

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Solutions, and where they are feasible. Elsewhere they break the rows as little as possible."""
        return _solve(self._tape.code, self._box, np.require(points, np.float64, ["C", "W"]))


@kernel
def _solve(code: Array, box: Array, points: Array) -> tuple[Array, Array]:
    n, m = points.shape[1], box.shape[1]
    count = (int(code[0, 1]) - m) // (1 + 2 * m)
    out, feasible = np.empty((len(points), m)), np.empty(len(points), np.bool_)
    r, rows, work = registers(code, len(points)), np.empty((count, 1 + 2 * m)), workspace(count, m)
    target, z, spare, lo, hi = np.empty(m), np.empty(m), np.empty((m + 3, m)), box[0], box[1]
    for start in range(0, len(points), BLOCK):
        width = min(BLOCK, len(points) - start)
        load(r, 0, points, start, width)
        run(code, r, width)
        for lane in range(width):
            for j in range(m):
                z[j] = target[j] = min(max(r[n + j, lane], lo[j]), hi[j]) if np.isfinite(r[n + j, lane]) else 0.0
            gather(r, n + m, lane, rows)
            solved = highest(rows, z)[0] <= 0 or (m > 0 and project(rows, 0.0, lo, hi, target, z, work))
            if not (solved and np.isfinite(z.sum())):
                for j in range(m):
                    z[j] = target[j]
                solved = least(rows, lo, hi, z, 0.0, 0.05, spare) <= 0
            feasible[start + lane] = solved
            for j in range(m):
                out[start + lane, j] = z[j]
    return out, feasible
