"""The online filter of a union: at each step one member is in charge, and its filter is applied (Lemma 29)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._compile.jit import kernel
from ..._support import Array
from ...errors import InputError
from ...model.plant import Plant
from ...model.polytope import Faces, Polytope
from ...model.sets import StateSet
from ...monitor import HIGH, LOW, OUTSIDE, REACH, TRIM
from ...proofs.claim import Filter

# A row of memory: 1 once a step has been taken, 1 + the number of the member in charge, and then that member's memory.
_STARTED, _IN_CHARGE, _OWN = range(3)
_SCREEN_SLACK = 1e-6  # of a level, so that rounding never rules out a member that holds the reading


class Entry(NamedTuple):
    """A member may take charge at a reading that is in this box, and at which its level is at most `level`."""

    low: Array
    high: Array
    level: float


class Member(NamedTuple):
    """`first` applies at the start of an episode, and `later` at every other step."""

    filter: Filter
    region: StateSet
    first: Entry
    later: Entry


class _Screen(NamedTuple):
    """The members' entries, first and later. The `_half_spaces` of member k begin at `starts[k]`."""

    lows: Array
    highs: Array
    levels: Array
    half_spaces: Array
    starts: Array


class _Step(NamedTuple):
    """The arguments of `apply`, and for each row how far the best input so far is from the command."""

    readings: Array
    commands: Array
    memory: Array
    inputs: Array
    status: Array
    distance: Array


class UnionFilter:
    """See `Filter`. Of the members that may take charge, the one that changes the command least does."""

    def __init__(self, plant: Plant, members: Sequence[Member], limits: Array) -> None:
        self.memory = _OWN + max(member.filter.memory for member in members)
        self.box = ((limits[[LOW, HIGH]] - limits[TRIM]) / limits[REACH])[:, plant.secure]
        self._plant = plant
        self._members = members
        self._limits = limits.copy()
        half_spaces = [_half_spaces(member.region) for member in members]
        self._screen = _Screen(
            lows=np.array([[member.first.low, member.later.low] for member in members]),
            highs=np.array([[member.first.high, member.later.high] for member in members]),
            levels=np.array([[member.first.level, member.later.level] for member in members]),
            half_spaces=np.ascontiguousarray(np.concatenate(half_spaces)),
            starts=np.cumsum([0, *map(len, half_spaces)]),
        )

    def rows(self, readings: Array) -> Array:
        raise InputError('the test of a union is not convex, so it is no quadratic program: use solver="compiled"')

    def apply(
        self, readings: Array, commands: Array, memory: Array, inputs: Array, status: Array, proposed: bool = False
    ) -> None:
        """Lemma 29."""
        if proposed:
            self.rows(readings)
        if len(self._plant.periodic):
            readings = self._plant.wrap(readings)
        distance = np.empty(len(readings))
        distance.fill(np.inf)
        step = _Step(readings, commands.copy(), memory, inputs, status, distance)
        in_charge = (memory[:, _IN_CHARGE] - 1).astype(np.int64)
        for k in set(in_charge.tolist()) - {-1}:
            rows = (in_charge == k).nonzero()[0]
            self._offer(k, rows, memory.take(rows, 0)[:, _OWN : _OWN + self._members[k].filter.memory], step, None)
        if np.count_nonzero(distance):  # NumPy's reductions would take as long as a member's whole filter
            phase = memory[:, _STARTED].astype(np.int64)
            near = _candidates(self._screen, phase, in_charge, step)
            for k in dict.fromkeys(near.nonzero()[0].tolist()):
                rows = np.logical_and(near[k], distance).nonzero()[0]
                if len(rows):
                    self._offer(k, rows, np.zeros((len(rows), self._members[k].filter.memory)), step, phase)
            if len(uncovered := np.isinf(distance).nonzero()[0]):
                self._recover(uncovered, step)
        memory[:, _STARTED] = 1

    def _answer(self, k: int, rows: Array, own: Array, step: _Step) -> tuple[Array, Array]:
        """Member k's inputs and statuses."""
        inputs = np.empty((len(rows), self._plant.m))
        status = np.empty(len(rows), np.uint8)
        self._members[k].filter.apply(step.readings.take(rows, 0), step.commands.take(rows, 0), own, inputs, status)
        return inputs, status

    def _offer(self, k: int, rows: Array, own: Array, step: _Step, phase: Array | None) -> None:
        """Put member k in charge where it does best so far. `phase` is None if it is in charge already (Lemma 29)."""
        own = np.ascontiguousarray(own)
        inputs, status = self._answer(k, rows, own, step)
        distance = _improvements(self._limits, rows, inputs, status, step)
        if phase is not None and self._screen.levels[k, 0] < np.inf:
            better = np.isfinite(distance).nonzero()[0]
            if not len(better):
                return
            levels = self._members[k].region.level(step.readings[rows[better]])
            distance[better[~(levels <= self._screen.levels[k, phase[rows[better]]])]] = np.inf
        _accept(k, rows, own, inputs, status, distance, step)

    def _recover(self, rows: Array, step: _Step) -> None:
        """No member covers these rows. The nearest steers back as well as it can."""
        nearest = np.argmin([member.region.level(step.readings[rows]) for member in self._members], axis=0)
        for k in np.unique(nearest):
            chosen = rows[nearest == k]
            own = np.zeros((len(chosen), self._members[k].filter.memory))
            step.inputs[chosen], status = self._answer(k, chosen, own, step)
            step.status[chosen] = np.maximum(status, OUTSIDE)
        step.memory[rows] = 0


def _half_spaces(region: StateSet) -> Array:
    """Rows (h, c) such that h·x + c is at most the level of x. They only rule members out, which saves time."""
    if not isinstance(region, Polytope):
        return np.zeros((0, region.n + 1))
    matrix, middle, radius = Faces.joined([region.sides, region.flat])
    rows = np.r_[matrix[:, 0] / (middle + radius[:, None]), matrix[:, 0] / (middle - radius[:, None])] / region.scale
    rows = rows[np.random.default_rng(0).permutation(len(rows))]  # neighbours are alike, and seldom fail apart
    return np.c_[rows, -rows @ region.centre - 1 - _SCREEN_SLACK]


@kernel
def _candidates(screen: _Screen, phase: Array, in_charge: Array, step: _Step) -> Array:
    """For each member and row, whether the member may do better: it is not in charge, and the reading may enter it."""
    readings = step.readings
    n = readings.shape[1]
    near = np.empty((len(screen.lows), len(readings)), np.bool_)
    for k in range(len(near)):
        for row in range(len(readings)):
            inside = in_charge[row] != k and step.distance[row] > 0
            for i in range(n):
                inside &= screen.lows[k, phase[row], i] <= readings[row, i] <= screen.highs[k, phase[row], i]
            face = screen.starts[k]
            while inside and face < screen.starts[k + 1]:
                level = screen.half_spaces[face, n]
                for i in range(n):
                    level += screen.half_spaces[face, i] * readings[row, i]
                inside = level <= screen.levels[k, phase[row]]
                face += 1
            near[k, row] = inside
    return near


@kernel
def _improvements(limits: Array, rows: Array, inputs: Array, status: Array, step: _Step) -> Array:
    """Each input's squared distance from the clamped command; infinite unless it is covered and the best so far."""
    distance = np.empty(len(rows))
    for k in range(len(rows)):
        total = 0.0
        for j in range(inputs.shape[1]):
            command = step.commands[rows[k], j]
            wanted = min(max(command, limits[LOW, j]), limits[HIGH, j]) if np.isfinite(command) else limits[TRIM, j]
            if inputs[k, j] != wanted:
                total += ((inputs[k, j] - wanted) / limits[REACH, j]) ** 2
        distance[k] = total if status[k] < OUTSIDE and total < step.distance[rows[k]] else np.inf
    return distance


@kernel
def _accept(member: int, rows: Array, own: Array, inputs: Array, status: Array, distance: Array, step: _Step) -> None:
    """Where the distance is finite, take the member's input, status and memory together (Lemma 29)."""
    for k in range(len(rows)):
        if distance[k] < np.inf:
            row = rows[k]
            step.distance[row] = distance[k]
            step.status[row] = status[k]
            step.memory[row, _IN_CHARGE] = 1 + member
            for j in range(inputs.shape[1]):
                step.inputs[row, j] = inputs[k, j]
            for j in range(own.shape[1]):
                step.memory[row, _OWN + j] = own[k, j]
