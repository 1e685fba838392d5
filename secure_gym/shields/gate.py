"""The gate that every certified step passes, whatever the family. It is trusted (Lemma 30).

On the way in, it rolls a late reading forward, lifts angles to the proof's chart, and clamps the command. The family's
filter then sees only finite states and inputs that its proof covers. On the way out, the gate checks the input against
the proved range, and lets the status promise safety only if every assumption held. What it does to one row is written
in `shared` functions of numbers, which run on symbols too.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._compile.jit import shared
from .._compile.simd import Number, Routine, Row, SingleRow, larger, select, smaller
from .._support import Array
from ..algebra.angles import FARTHEST_ANGLE, lift
from ..errors import InputError
from ..monitor import FAILED, HIGH, LOW, OUTSIDE, TRIM, UNMONITORED, UNSETTLED, clamp, fate
from ..proofs.chart import chart_of
from ..proofs.claim import Claim, Evidence, Filter, Shortcut
from ..proofs.delay import DelayLine
from ..proofs.sensor import inner_box, longest_step, reading_error


class Memory(NamedTuple):
    """A row for each episode, all zero when it begins. It is never changed in place, so copies may share it.

    Attributes:
        own: The filter's memory.
        doubt: 0 while the guarantee holds. Otherwise it may return in this many steps, at the earliest.
        age: With a delay, the steps that have been taken.
        past: With a delay, the last inputs.
    """

    own: Array
    doubt: Array
    age: Array
    past: Array

    def reset(self, rows: Array) -> Memory:
        """With new episodes in these rows."""
        parts = [part.copy() for part in self]
        for part in parts:
            part[rows] = 0
        return Memory(*parts)


class _Contract(NamedTuple):
    limits: Array  # see `monitor`: the monitor's range for a vulnerable input, and the proved one for a secure input
    proved: dict[int, tuple[float, float]]  # for each vulnerable input, the range that the test allows for
    centres: dict[int, float]  # for each angle, that of its chart
    stand_in: Array  # the state that the filter is shown in place of one that cannot be read


class Gate:
    """Takes steps with a filter whose test allows for attacks within `bound`. It has no state of its own.

    Attributes:
        remembers: Whether a step depends on `Memory`.
        line: With a delay, what rolls a reading forward.
        exact: Whether the reading is the state. If not, `hull`, `well_inside` and `entry_level` judge a return.
    """

    def __init__(self, claim: Claim, evidence: Evidence, bound: Array, test: Filter, chooser: object) -> None:
        assert claim.observer is None, "outputs pass through an `OutputGate`"
        plant = self._plant = claim.plant
        self._test = test
        self._chooser = chooser
        self._region = claim.region
        self.chart = chart_of(claim, evidence)
        self.exact = plant.perfect_sensor is plant
        self.remembers = bool(test.memory) or not self.exact

        low, high = plant.input_box(bound)
        proved = {j: (low[j], high[j]) for j in plant.vulnerable.tolist()}
        contract = self.contract = _Contract(test.limits, proved, dict(zip(*self.chart)), plant.equilibrium)
        shortcut = test.shortcut(chooser)
        self._at_once = None if shortcut is None else Routine(_at_once, contract, shortcut)
        self._one_at_once = None if shortcut is None else SingleRow(_at_once, contract, shortcut)
        self._way_in = Routine(way_in, contract)
        self._way_out = Routine(way_out, contract)
        self.line = DelayLine(plant, bound, self.chart) if plant.delay else None
        if not self.exact:
            hull = self.hull = evidence.hull(claim)
            error = reading_error(plant, bound, hull)
            travel = longest_step(plant, bound, hull) if plant.delay and not plant.discrete else 0.0
            self.well_inside = inner_box(plant, hull, error + travel)
            self.entry_level = evidence.entry_level(claim, error)
            self._judge = Routine(judge, plant.delay)

    def start(self, count: int) -> Memory:
        """For episodes that begin in the certified set."""
        plant = self._plant
        doubt, age = np.zeros((2, count), np.int64)
        return Memory(np.zeros((count, self._test.memory)), doubt, age, np.zeros((count, plant.delay, plant.m)))

    def lost(self, count: int) -> Memory:
        """For episodes that are under way, and of whose past nothing is known (Lemma 30)."""
        plant = self._plant
        memory = self.start(count)
        self._test.forget(memory.own, np.arange(count))
        memory.doubt[:] = 0 if self.exact else plant.delay + 1
        memory.age[:] = plant.delay
        memory.past[:] = plant.trim
        return memory

    def step(self, memory: Memory, readings: Array, commands: Array, inputs: Array, status: Array) -> Memory:
        """Fill `inputs` and `status`, and return the memory for the next step (Lemma 30)."""
        if not self.remembers:
            self._decide(readings, commands, None, inputs, status)
            return memory
        own, doubt, age, past = memory if len(memory.own) == len(readings) else self._resized(memory, len(readings))
        own = own.copy()
        path = self.line.estimates(readings, past, age) if self.line else [readings]
        lapsed = self._decide(path[-1], commands, own, inputs, status) >= OUTSIDE
        if not self.exact and (lapsed or np.count_nonzero(doubt)):
            doubt = doubt.copy()
            lapsed = self._judge(self._surely_covered(path, doubt == 1), doubt, status) >= OUTSIDE
        if lapsed:
            self._test.forget(own, (status >= OUTSIDE).nonzero()[0])
        if self.line:
            age, past = age + 1, self.line.pushed(past, inputs)
        return tuple.__new__(Memory, (own, doubt, age, past))  # its own constructor takes twice as long

    def step_one(self, reading: Array, command: Array) -> int:
        """Unless it `remembers`: a step with less overhead, which overwrites the command and returns the status."""
        outcome = int(self._one_at_once(reading, command, command)) if self._one_at_once else UNSETTLED
        if outcome != UNSETTLED:
            return outcome
        inputs = command[None]
        return int(self._in_stages(reading[None], inputs, None, inputs, np.empty(1, np.uint8)))

    def retake(
        self, memory: Memory, rows: Array, readings: Array, commands: Array, inputs: Array, status: Array
    ) -> tuple[Memory, Array]:
        """Replace the step that a gate for a smaller bound has just given, in the rows where both carry the guarantee.

        Returns that gate's `memory` after the new step, and the rows. The plant must have no delay (Lemma 30).
        """
        rows = rows[status[rows] < OUTSIDE]
        applied = inputs[rows]
        outcome = status[rows]
        after = self.step(self.start(len(rows)), readings[rows], commands[rows], applied, outcome)
        afforded = outcome < OUTSIDE
        rows = rows[afforded]
        inputs[rows] = applied[afforded]
        status[rows] = outcome[afforded]
        if self._test.memory:  # the step that is taken decides what is known of the next
            memory = memory._replace(own=memory.own.copy())
            memory.own[rows] = after.own[afforded]
        return memory, rows

    def _resized(self, memory: Memory, count: int) -> Memory:
        if not any(part.any() for part in memory):
            return self.start(count)
        facts = f"the shield remembers {len(memory.own)} episodes, and was given {count}"
        if self.line:
            raise InputError(f"with a delay, {facts}; call reset() before starting others")
        warnings.warn(f"{facts}, so it forgets them; call reset() before starting others", stacklevel=6)
        return self.lost(count)

    def _decide(self, states: Array, commands: Array, own: Array | None, inputs: Array, status: Array) -> float:
        """One step from the present states, without regard to doubt. Returns a bound on the statuses."""
        if self._at_once is None:
            return self._in_stages(states, commands, own, inputs, status)
        highest = self._at_once(states, commands, inputs, status)
        if highest < UNSETTLED:
            return highest
        if len(status) == 1:
            return self._in_stages(states, commands, None, inputs, status)
        rows = (status == UNSETTLED).nonzero()[0]
        applied = inputs.take(rows, 0)
        outcome = np.empty(len(rows), np.uint8)
        self._in_stages(states.take(rows, 0), applied, None, applied, outcome)
        inputs[rows] = applied
        status[rows] = outcome
        return highest

    def _in_stages(self, states: Array, commands: Array, own: Array | None, inputs: Array, status: Array) -> float:
        lifted = np.empty(states.shape)
        chosen = np.empty(inputs.shape)
        verdicts = np.empty(len(lifted), np.uint8)
        self._way_in(states, commands, lifted, chosen, verdicts)
        self._test.apply(lifted, chosen, np.empty((len(lifted), 0)) if own is None else own, verdicts, self._chooser)
        return self._way_out(states, commands, chosen, verdicts, inputs, status)

    def _surely_covered(self, path: Sequence[Array], asked: Array) -> Array:
        """In the rows that are asked, whether the readings alone show what the proof assumes of a start (Lemma 30)."""
        low, high = self.well_inside
        sure = asked.copy()
        for states in path[:-1]:
            sure &= ((low <= states) & (states <= high)).all(axis=1)
        if self.entry_level < np.inf and sure.any():
            states = self.chart.lift(path[-1][sure])
            in_hull = ((self.hull[0] <= states) & (states <= self.hull[1])).all(axis=1)  # where rounding is bounded
            sure[sure] = in_hull & (self._region.level(states) <= self.entry_level)
        return sure


@shared
def next_doubt(doubt: Number, status: Number, surely_covered: Number, delay: int) -> Number:
    """A step without the guarantee voids the next `delay` estimates, which are rolled over it (Lemma 30)."""
    waiting = select((doubt == 1) & surely_covered, 0, larger(doubt - 1, smaller(doubt, 1)))
    return select(status >= OUTSIDE, delay + 1, waiting)


@shared
def final_status(status: Number, readable: Number, monitored: Number, in_range: Number) -> Number:
    """The status of the filter and the monitor, unless an assumption of this step failed (Lemma 30)."""
    status = select(monitored | (status >= OUTSIDE), status, UNMONITORED)
    return select(readable, select(in_range, status, FAILED), OUTSIDE)


def _readable(contract: _Contract, reading: Iterable[Number]) -> Number:
    readable: Number = True
    for i, value in enumerate(reading):
        readable &= abs(value) <= FARTHEST_ANGLE if i in contract.centres else np.isfinite(value)
    return readable


def _admit(contract: _Contract, reading: list[Number], command: list[Number]) -> tuple[list[Number], list[Number]]:
    """The state and the inputs that the filter is shown."""
    limits, _, centres, stand_in = contract
    readable = _readable(contract, reading)
    state = [select(readable, value, other) for value, other in zip(reading, stand_in, strict=True)]
    state = [lift(value, centres[i]) if i in centres else value for i, value in enumerate(state)]
    return state, [clamp(limits, j, value) for j, value in enumerate(command)]


def _release(
    contract: _Contract, reading: list[Number], command: list[Number], chosen: list[Number], verdict: Number
) -> tuple[Number, list[Number]]:
    """The status and the inputs to apply, from the filter's answer (Lemma 30)."""
    limits = contract.limits
    readable = _readable(contract, reading)
    monitored: Number = True
    in_range: Number = True
    status = verdict
    applied = []
    for j, (wanted, value) in enumerate(zip(command, chosen, strict=True)):
        if j in contract.proved:  # vulnerable, so the filter has no say
            low, high = contract.proved[j]
            value = clamp(limits, j, wanted)
            if limits[LOW, j] < low or high < limits[HIGH, j]:
                monitored &= (low <= value) & (value <= high)
        else:
            in_range &= (limits[LOW, j] <= value) & (value <= limits[HIGH, j])
            value = select(in_range & readable, value, clamp(limits, j, limits[TRIM, j]))
        applied.append(value)
        status = larger(status, fate(wanted, value))
    return final_status(status, readable, monitored, in_range), applied


def _entries(contract: _Contract, command: Row, inputs: Row) -> list[Number]:
    """The command's, once the rows are known to suit the plant."""
    if inputs.dtype != np.float64:
        raise TypeError(f"inputs: expected float64, since storing as {inputs.dtype} would change what was tested")
    if not command.shape == inputs.shape == contract.limits.shape[1:]:
        raise ValueError(f"expected rows of {contract.limits.shape[1]} inputs, got {command.shape} and {inputs.shape}")
    return list(command)


def way_in(contract: _Contract, reading: Row, command: Row, state: Row, inputs: Row, verdict: Row) -> None:
    """What the filter is shown: a finite state in the chart, and the clamped command."""
    lifted, clamped = _admit(contract, list(reading), _entries(contract, command, inputs))
    state.fill(lifted)
    inputs.fill(clamped)
    verdict[()] = FAILED  # until the filter says otherwise


def way_out(
    contract: _Contract, reading: Row, command: Row, chosen: Row, verdict: Row, inputs: Row, status: Row
) -> Number:
    """The inputs to apply and the status, once the filter's answer is checked against the proved range."""
    outcome, applied = _release(contract, list(reading), _entries(contract, command, inputs), list(chosen), verdict[()])
    inputs.fill(applied)
    status[()] = outcome
    return outcome


def _at_once(
    contract: _Contract, shortcut: Shortcut, reading: Row, command: Row, inputs: Row, status: Row | None = None
) -> Number:
    """The way in, the filter's shortcut and the way out. A command that this leaves `UNSETTLED` is copied as it is."""
    read = list(reading)
    wanted = _entries(contract, command, inputs)
    verdict, *chosen = shortcut(*_admit(contract, read, wanted))
    outcome, applied = _release(contract, read, wanted, chosen, verdict)
    unsettled = verdict == UNSETTLED
    inputs.fill([select(unsettled, *pair) for pair in zip(wanted, applied)])
    outcome = select(unsettled, UNSETTLED, outcome)
    if status is not None:
        status[()] = outcome
    return outcome


def judge(delay: int, surely_covered: Row, doubt: Row, status: Row) -> Number:
    """Update the doubt, and withhold the guarantee while there is any."""
    after = doubt[()] = next_doubt(doubt[()], status[()], surely_covered[()], delay)
    outcome = status[()] = select(after > 0, larger(status[()], OUTSIDE), status[()])
    return outcome
