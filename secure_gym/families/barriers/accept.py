"""The online test of a `StepTest`. Whatever the chooser proposes is tested like the command (Lemma 5).

The shortcut is written out for the plant, and settles each command that passes or whose correction has a closed form.
`step` takes what is left, with the general solver and the fallback.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._compile.jit import inlined, kernel, shared
from ..._compile.simd import Number, only_if, select
from ..._support import Array
from ...algebra import expr as e
from ...algebra.rows import gather, height, least
from ...algebra.tape import BLOCK, Tape, load, registers, run
from ...algebra.unrolled import evaluate
from ...model.plant import Plant
from ...monitor import FAILED, FALLBACK, HIGH, LOW, OUTSIDE, PASSED, REACH, TRIM, UNSETTLED, read_secure, write_secure
from ...proofs.claim import Filter, Shortcut
from ...proofs.step_test import TOLERANCE, StepTest

_INWARD = 1 - 1e-15  # keeps a narrowed limit inside the proved range after rounding
_ENOUGH_MARGIN = -2 * TOLERANCE  # of the fallback's rows, which then pass
_FALLBACK_SLACK = 0.01  # share of the best margin that the fallback may give away
_LONGEST_WRITTEN_OUT = 2000  # instructions. A longer tape takes too long to compile, and has no shortcut


class Problem(NamedTuple):
    """The outputs of the tape's `code` are the surfaces, a guess of the secure inputs, and then the rows."""

    code: Array
    surfaces: int
    guess_is_safe: bool
    limits: Array
    secure: Array
    box: Array


class RowFilter(Filter):
    """See `Filter`. The chooser has `closed_form` or None, and `step`, which calls ours with its solver.

    If the computed surfaces cannot tell whether a state is in the set, `barrier` has the last word (Lemma 7).
    """

    def __init__(
        self, plant: Plant, test: StepTest, limits: Array, barrier: Callable[[Array], Array] | None = None
    ) -> None:
        secure = plant.secure.copy()
        self.plant = plant
        self.test = test
        self.barrier = barrier
        table = test.table()
        self.outputs = [*test.surfaces, *(test.guess or [e.ZERO] * len(secure)), *table]
        self._tape = Tape(self.outputs, plant.n)
        self.row_shape = (len(table) // (1 + 2 * len(secure)), 1 + 2 * len(secure))
        self.box = box = np.array([test.low, test.high]).reshape(2, len(secure))
        self.limits = limits = limits.copy()
        low, high, trim, reach = limits[[LOW, HIGH, TRIM, REACH]][:, secure]
        if (box != (np.array([low, high]) - trim) / reach).any():  # a narrower range was proved
            limits[LOW, secure], limits[HIGH, secure] = np.clip(trim + reach * box * _INWARD, low, high)
        self.problem = Problem(self._tape.code, len(test.surfaces), test.guess_is_safe, limits, secure, box)

    def rows(self, states: Array) -> Array:
        first_row = self.problem.surfaces + len(self.problem.secure)
        return self._tape(states)[:, first_row:].reshape(len(states), *self.row_shape)

    def apply(self, states: Array, inputs: Array, memory: Array, verdicts: Array, chooser: Any) -> None:
        chooser.step(self.problem, states, inputs, verdicts)
        if self.barrier is not None:
            verdicts[self.barrier(states) > 0] = OUTSIDE

    def shortcut(self, chooser: Any) -> Shortcut | None:
        is_short = len(self._tape.code) <= _LONGEST_WRITTEN_OUT
        return functools.partial(self._written_out, chooser.closed_form) if is_short and not self.barrier else None

    def _written_out(self, choose: Callable[..., Number] | None, state: list[Number], command: list[Number]) -> Any:
        """Lemma 5."""
        _, surfaces, _, limits, secure, box = self.problem
        m = len(secure)
        outputs = evaluate(self._tape, state)
        rows = np.array(outputs[surfaces + m :], object).reshape(self.row_shape)
        inputs = np.array([command], object)
        v = np.empty(m, object)
        inside: Number = True
        for surface in outputs[:surfaces]:
            inside &= surface <= 0
        verdict = select(inside & _passes(rows, limits, secure, inputs, 0, v), PASSED, UNSETTLED)
        if choose is None:
            return [verdict, *command]

        def corrected() -> list[Number]:
            found = choose(rows, box, v)
            write_secure(limits, secure, inputs, 0, v)
            passes = inside & found & _passes(rows, limits, secure, inputs, 0, v)
            return [select(passes, PASSED, UNSETTLED), *inputs[0]]

        return only_if(verdict == UNSETTLED, corrected, [verdict, *command])


@shared
def _passes(rows: Array, limits: Array, secure: Array, inputs: Array, i: int, v: Array) -> bool:
    """The test, on the very numbers that will reach the plant, which it leaves in v. NaN fails (Lemma 5)."""
    read_secure(limits, secure, inputs, i, v)
    passes = True
    for k in range(len(rows)):
        passes &= height(rows, k, v) <= -TOLERANCE
    return passes


@kernel
def new_scratch(problem: Problem, count: int) -> tuple[Array, Array, Array]:
    """The tape's registers, the rows, and vectors of secure inputs."""
    m = len(problem.secure)
    rows = (int(problem.code[0, 1]) - problem.surfaces - m) // (1 + 2 * m)
    return registers(problem.code, count), np.empty((rows, 1 + 2 * m)), np.empty((m + 4, m))


@inlined
def step(problem: Problem, scratch: Any, choose: Any, aids: Any, states: Array, inputs: Array, verdicts: Array) -> None:
    """`choose(aids, i, rows, box, v)` moves v, the command of row i, to a proposal, or returns False (Lemma 5)."""
    code, surfaces, guess_is_safe, limits, secure, box = problem
    r, rows, spare = scratch
    n = states.shape[1]
    m = len(secure)
    v = spare[m + 3]
    lo, hi = box[0], box[1]
    for first in range(0, len(states), BLOCK):
        width = min(BLOCK, len(states) - first)
        load(r, 0, states, first, width)
        run(code, r, width)
        for lane in range(width):
            i = first + lane
            inside = True
            for k in range(surfaces):
                inside &= r[n + k, lane] <= 0
            gather(r, n + surfaces + m, lane, rows)
            passed = inside and _passes(rows, limits, secure, inputs, i, v)
            if inside and not passed and m > 0 and choose(aids, i, rows, box, v):
                write_secure(limits, secure, inputs, i, v)
                passed = _passes(rows, limits, secure, inputs, i, v)
            if passed:
                verdicts[i] = PASSED
                continue
            # The fallback: the proof's own law if there is one, or else the input with the most margin.
            for j in range(m):
                guess = r[n + surfaces + j, lane]
                v[j] = min(max(guess, lo[j]), hi[j]) if np.isfinite(guess) else 0.0
            if not (inside and guess_is_safe):
                least(rows, lo, hi, v, _ENOUGH_MARGIN if inside else -np.inf, _FALLBACK_SLACK, spare[: m + 3])
            write_secure(limits, secure, inputs, i, v)
            if not inside:
                verdicts[i] = OUTSIDE
            else:
                verdicts[i] = FALLBACK if guess_is_safe or _passes(rows, limits, secure, inputs, i, v) else FAILED
