"""The online filter for a `StepTest`. Its solver is not trusted: every answer is tested again (Lemma 5).

A batch goes through two stages. The first is written out for the plant, and settles each command that passes or whose
correction has a closed form. The second takes what is left, with the general solver and the fallback.
"""

from typing import NamedTuple

import numpy as np

from ..._compile.jit import kernel, shared
from ..._compile.simd import Number, Routine, Row, SingleRow, larger, only_if, select
from ..._support import Array
from ...algebra import expr as e
from ...algebra.rows import gather, height, least
from ...algebra.tape import BLOCK, Tape, registers, run
from ...algebra.unrolled import evaluate
from ...model.plant import Plant
from ...monitor import FAILED, FALLBACK, HIGH, LOW, MODIFIED, OUTSIDE, REACH, TRIM, clamp_row, read_secure, write_secure
from ...proofs.step_test import TOLERANCE, StepTest
from ...solvers.projection import project, workspace

AIM = -2 * TOLERANCE  # solvers aim below the pass mark, so that their own error does not fail the recheck
UNSETTLED = FAILED + 1  # the status between the two stages
_INWARD = 1 - 1e-15  # keeps a narrowed limit inside the proved range after rounding
_FALLBACK_SLACK = 0.01  # share of the best margin that the fallback may give away
_LONGEST_WRITTEN_OUT = 2000  # instructions. A longer tape takes too long to compile, and skips the first stage


class _Problem(NamedTuple):
    """The tape's outputs are the surfaces, a guess of the secure inputs, and then the rows."""

    tape: Tape
    surfaces: int
    limits: Array
    secure: Array
    box: Array


class RowFilter:
    """See `Filter`. Distance is measured in shares of each actuator's reach."""

    memory = 0

    def __init__(self, plant: Plant, test: StepTest, limits: Array) -> None:
        secure = plant.secure.copy()
        self.test = test
        table = test.table()
        tape = Tape([*test.surfaces, *(test.guess or [e.ZERO] * len(secure)), *table], plant.n)
        box = np.array([test.low, test.high]).reshape(2, len(secure))
        limits = limits.copy()
        low, high, trim, reach = limits[[LOW, HIGH, TRIM, REACH]][:, secure]
        if (box != (np.array([low, high]) - trim) / reach).any():  # a narrower range was proved
            limits[LOW, secure], limits[HIGH, secure] = np.clip(trim + reach * box * _INWARD, low, high)
        self.box = box
        self._problem = _Problem(tape, len(test.surfaces), limits, secure, box)
        self._row_shape = (len(table) // (1 + 2 * len(secure)), 1 + 2 * len(secure))
        self._written_out = len(tape.code) <= _LONGEST_WRITTEN_OUT
        self._settle = Routine(_settle, self._problem)
        self._settle_one = SingleRow(_settle, self._problem)

    def rows(self, readings: Array) -> Array:
        tape, surfaces, _, secure, _ = self._problem
        return tape(readings)[:, surfaces + len(secure) :].reshape(len(readings), *self._row_shape)

    def apply(
        self, readings: Array, commands: Array, memory: Array, inputs: Array, status: Array, proposed: bool = False
    ) -> None:
        if proposed or not self._written_out:
            status[:] = UNSETTLED
        elif self._settle(readings, commands, inputs, status) < UNSETTLED:
            return
        self._second_stage(readings, commands, inputs, status, proposed)

    def apply_one(self, reading: Array, command: Array) -> int:
        """`apply` for one command, with less overhead: it overwrites the command and returns the status."""
        outcome = int(self._settle_one(reading, command, command)) if self._written_out else UNSETTLED
        if outcome != UNSETTLED:
            return outcome
        status = np.array([UNSETTLED], np.uint8)
        self._second_stage(reading[None].copy(), command[None].copy(), command[None], status, False)
        return status.item()

    def _second_stage(self, readings: Array, commands: Array, inputs: Array, status: Array, proposed: bool) -> None:
        tape, surfaces, limits, secure, box = self._problem
        work = workspace(self._row_shape[0], len(secure))
        is_safe = self.test.guess_is_safe
        _finish(tape.code, surfaces, is_safe, limits, secure, box, work, proposed, readings, commands, inputs, status)


@shared
def _passes(rows: Array, limits: Array, secure: Array, inputs: Array, i: int, v: Array) -> bool:
    """The test, on the very numbers that will reach the plant. NaN fails (Lemma 5)."""
    read_secure(limits, secure, inputs, i, v)
    passes = True
    for k in range(len(rows)):
        passes &= height(rows, k, v) <= -TOLERANCE
    return passes


def _first_stage(problem: _Problem, reading: Row, command: Row) -> list[Number]:
    """The status, and then the inputs (Lemma 5)."""
    tape, surfaces, limits, secure, box = problem
    m = len(secure)
    outputs = evaluate(tape, list(reading))
    rows = np.array(outputs[surfaces + m :], object).reshape(-1, 1 + 2 * m)
    inputs = np.empty((1, limits.shape[1]), object)
    target = np.empty(m, object)
    outcome = clamp_row(limits, np.array([[command[j] for j in range(inputs.size)]], object), inputs, 0)
    inside: Number = True
    for surface in outputs[:surfaces]:
        inside &= surface <= 0
    status = select(inside & _passes(rows, limits, secure, inputs, 0, target), outcome, UNSETTLED)
    clamped = [status, *inputs[0]]

    def corrected() -> list[Number]:
        v = np.empty(m, object)
        found = project(rows, AIM, box[0], box[1], target, v, None)
        write_secure(limits, secure, inputs, 0, v)
        passes = inside & found & _passes(rows, limits, secure, inputs, 0, v)
        return [select(passes, larger(outcome, MODIFIED), UNSETTLED), *inputs[0]]

    return only_if(status == UNSETTLED, corrected, clamped) if m == 1 else clamped


def _settle(problem: _Problem, reading: Row, command: Row, applied: Row, status: Row | None = None) -> Number:
    """Write the first stage's answer. An unsettled command is copied, so `applied` may be `command` (Lemma 5)."""
    if applied.dtype != np.float64:
        raise TypeError(f"inputs: expected float64, since storing as {applied.dtype} would change what was tested")
    outcome, *inputs = _first_stage(problem, reading, command)
    applied.fill([select(outcome == UNSETTLED, *pair) for pair in zip(command, inputs)])
    if status is not None:
        status[()] = outcome
    return outcome


@kernel
def _finish(
    code: Array,
    surfaces: int,
    guess_is_safe: bool,
    limits: Array,
    secure: Array,
    box: Array,
    work: Array | None,
    proposed: bool,
    readings: Array,
    commands: Array,
    inputs: Array,
    status: Array,
) -> None:
    """The second stage, for the rows that are `UNSETTLED` (Lemma 5)."""
    n = readings.shape[1]
    m = len(secure)
    first_row = n + surfaces + m
    r = registers(code, len(readings))
    taken = np.empty(BLOCK, np.int64)
    rows = np.empty(((int(code[0, 1]) - surfaces - m) // (1 + 2 * m), 1 + 2 * m))
    spare = np.empty((m + 6, m))
    target, v, proposal = spare[m + 3], spare[m + 4], spare[m + 5]
    lo, hi = box[0], box[1]
    following = 0
    while following < len(readings):
        width = 0
        while following < len(readings) and width < BLOCK:
            if status[following] == UNSETTLED:
                taken[width] = following
                for j in range(n):
                    r[j, width] = readings[following, j]
                width += 1
            following += 1
        run(code, r, width)
        for lane in range(width):
            i = taken[lane]
            if proposed:
                read_secure(limits, secure, inputs, i, proposal)
            outcome = clamp_row(limits, commands, inputs, i)
            inside = True
            for k in range(surfaces):
                inside &= r[n + k, lane] <= 0
            gather(r, first_row, lane, rows)
            if inside and _passes(rows, limits, secure, inputs, i, target):
                status[i] = outcome
                continue
            if inside and m > 0 and (proposed or project(rows, AIM, lo, hi, target, proposal, work)):
                write_secure(limits, secure, inputs, i, proposal)
                if np.isfinite(proposal.sum()) and _passes(rows, limits, secure, inputs, i, v):
                    status[i] = max(outcome, MODIFIED)
                    continue
            # The fallback: the proof's own law if there is one, or else the input with the most margin.
            for j in range(m):
                guess = r[n + surfaces + j, lane]
                v[j] = min(max(guess, lo[j]), hi[j]) if np.isfinite(guess) else 0.0
            if not (inside and guess_is_safe):
                least(rows, lo, hi, v, AIM if inside else -np.inf, _FALLBACK_SLACK, spare[: m + 3])
            write_secure(limits, secure, inputs, i, v)
            if not inside:
                status[i] = OUTSIDE
            else:
                status[i] = FALLBACK if guess_is_safe or _passes(rows, limits, secure, inputs, i, v) else FAILED
