"""The online test of a union: at each step one member is in charge, and its filter is applied (Lemma 29)."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._compile.jit import kernel
from ..._support import Array
from ...algebra.angles import lift
from ...model.sets import StateSet
from ...monitor import HIGH, LOW, OUTSIDE, REACH, clamp
from ...proofs.chart import Chart
from ...proofs.claim import Box, Filter

# A row of memory: 1 once a step has been taken, 1 + the number of the member in charge, and then that member's memory.
STARTED, _IN_CHARGE, _OWN = range(3)


class Entry(NamedTuple):
    """A member may take charge at a state that is in a box, and at which its level is at most a threshold.

    `boxes` and `levels` have one of each for the first step of an episode, and one for all later steps.
    """

    boxes: Array
    levels: Array


class Member(NamedTuple):
    filter: Filter
    region: StateSet
    chart: Chart
    entry: Entry


class Step(NamedTuple):
    """The arguments of `apply`, and for each row how far the best input so far is from the command."""

    states: Array
    commands: Array
    memory: Array
    inputs: Array
    verdicts: Array
    distance: Array


class UnionFilter(Filter):
    """See `Filter`. Of the members that may take charge, the one that changes the command least does.

    The chooser has one of its own kind for each of the `members`, and `nominate`, which says which are worth asking.
    """

    def __init__(self, members: Sequence[Member], limits: Array) -> None:
        self.memory = _OWN + max(member.filter.memory for member in members)
        self.members = tuple(members)
        self.limits = limits.copy()

    def apply(self, states: Array, inputs: Array, memory: Array, verdicts: Array, chooser: Any) -> None:
        """Lemma 29."""
        distance = np.empty(len(states))
        distance.fill(np.inf)
        step = Step(states, inputs.copy(), memory, inputs, verdicts, distance)
        in_charge = (memory[:, _IN_CHARGE] - 1).astype(np.int64)
        for k in set(in_charge.tolist()) - {-1}:
            self._offer(k, (in_charge == k).nonzero()[0], step, chooser, stays=True)
        if np.count_nonzero(distance):  # NumPy's reductions would take as long as a member's whole filter
            near = chooser.nominate(in_charge, step)
            for k in dict.fromkeys(near.nonzero()[0].tolist()):
                if len(rows := np.logical_and(near[k], distance).nonzero()[0]):
                    self._offer(k, rows, step, chooser, stays=False)
            if len(uncovered := np.isinf(distance).nonzero()[0]):
                self._last_resort(uncovered, step, chooser)
        memory[:, STARTED] = 1

    def forget(self, memory: Array, rows: Array) -> None:
        """The first step's reading is not late, so its entries must not apply again."""
        memory[rows] = 0
        memory[rows, STARTED] = 1

    def tube(self, memory: Array) -> Box | None:
        in_charge = int(memory[_IN_CHARGE]) - 1
        return None if in_charge < 0 else self.members[in_charge].filter.tube(memory[_OWN:])

    def _answer(self, k: int, rows: Array, step: Step, chooser: Any, stays: bool) -> tuple[Array, Array, Array]:
        """Member k's inputs, memory and verdicts. Its memory starts empty unless it `stays` in charge."""
        test, _, chart, _ = self.members[k]
        states, inputs, own, verdicts = _hand_over(test.limits, *chart, test.memory, stays, rows, *step[:3])
        test.apply(states, inputs, own, verdicts, chooser.members[k])
        return inputs, own, verdicts

    def _offer(self, k: int, rows: Array, step: Step, chooser: Any, stays: bool) -> None:
        """Put member k in charge where it may be, and does best so far (Lemma 29)."""
        test, region, _, entry = self.members[k]
        inputs, own, verdicts = self._answer(k, rows, step, chooser, stays)
        if stays or entry.levels[0] == np.inf:
            return _accept_if_better(k, test.limits, entry.boxes, stays, rows, own, inputs, verdicts, step)
        distance = _improvements(test.limits, entry.boxes, stays, rows, inputs, verdicts, step)
        if len(better := np.isfinite(distance).nonzero()[0]):
            allowed = entry.levels[step.memory[rows[better], STARTED].astype(np.int64)]
            distance[better[~(region.level(step.states[rows[better]]) <= allowed)]] = np.inf
            _accept(k, rows, own, inputs, verdicts, distance, step)

    def _last_resort(self, rows: Array, step: Step, chooser: Any) -> None:
        """Ask every member that the chooser may have missed. If none covers a row, the nearest steers back."""
        levels = np.array([member.region.level(step.states[rows]) for member in self.members])
        for k, member in enumerate(self.members):
            if len(held := rows[levels[k] <= member.entry.levels[0]]):
                self._offer(k, held, step, chooser, stays=False)
        nearest = np.where(np.isinf(step.distance[rows]), levels.argmin(axis=0), -1)
        for k in set(nearest.tolist()) - {-1}:
            chosen = rows[nearest == k]
            step.inputs[chosen], _, verdicts = self._answer(k, chosen, step, chooser, stays=False)
            step.verdicts[chosen] = np.maximum(verdicts, OUTSIDE)


@kernel
def _hand_over(
    limits: Array,
    angles: Array,
    centres: Array,
    width: int,
    stays: bool,
    rows: Array,
    states: Array,
    commands: Array,
    memory: Array,
) -> tuple[Array, Array, Array, Array]:
    """The arguments of a member's `apply`, in its own chart and input range, as its own gate would give them."""
    lifted = np.empty((len(rows), states.shape[1]))
    inputs = np.empty((len(rows), commands.shape[1]))
    own = np.empty((len(rows), width))
    for k, row in enumerate(rows):
        for i in range(states.shape[1]):
            lifted[k, i] = states[row, i]
        for place, i in enumerate(angles):
            lifted[k, i] = lift(states[row, i], centres[place])
        for j in range(commands.shape[1]):
            inputs[k, j] = clamp(limits, j, commands[row, j])
        for j in range(width):
            own[k, j] = memory[row, _OWN + j] if stays else 0.0
    return lifted, inputs, own, np.empty(len(rows), np.uint8)


@kernel
def _improvements(
    limits: Array, boxes: Array, stays: bool, rows: Array, inputs: Array, verdicts: Array, step: Step
) -> Array:
    """Each input's squared distance from the command; infinite unless it is proved and the best so far (Lemma 29)."""
    distance = np.empty(len(rows))
    for k, row in enumerate(rows):
        proved = verdicts[k] < OUTSIDE
        phase = int(step.memory[row, STARTED])
        for i in range(0 if stays else step.states.shape[1]):
            proved &= boxes[phase, LOW, i] <= step.states[row, i] <= boxes[phase, HIGH, i]
        total = 0.0
        for j in range(inputs.shape[1]):
            proved &= limits[LOW, j] <= inputs[k, j] <= limits[HIGH, j]
            if inputs[k, j] != step.commands[row, j]:
                total += ((inputs[k, j] - step.commands[row, j]) / limits[REACH, j]) ** 2
        distance[k] = total if proved and total < step.distance[row] else np.inf
    return distance


@kernel
def _accept(member: int, rows: Array, own: Array, inputs: Array, verdicts: Array, distance: Array, step: Step) -> None:
    """Where the distance is finite, take the member's input, verdict and memory together (Lemma 29)."""
    for k, row in enumerate(rows):
        if distance[k] < np.inf:
            step.distance[row] = distance[k]
            step.verdicts[row] = verdicts[k]
            step.memory[row, _IN_CHARGE] = 1 + member
            for j in range(inputs.shape[1]):
                step.inputs[row, j] = inputs[k, j]
            for j in range(own.shape[1]):
                step.memory[row, _OWN + j] = own[k, j]


@kernel
def _accept_if_better(
    member: int,
    limits: Array,
    boxes: Array,
    stays: bool,
    rows: Array,
    own: Array,
    inputs: Array,
    verdicts: Array,
    step: Step,
) -> None:
    """Both in one call, where no level need be tested between them."""
    _accept(
        member, rows, own, inputs, verdicts, _improvements(limits, boxes, stays, rows, inputs, verdicts, step), step
    )
