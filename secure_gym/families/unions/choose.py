"""Which members of a union are worth asking. It only saves time, and no proof relies on it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._compile.jit import kernel
from ..._support import Array
from ...monitor import HIGH, LOW
from ..choice import Chooser
from .accept import STARTED, Step, UnionFilter


class _Screen(NamedTuple):
    """The members' entries. The half-spaces of member k begin at `starts[k]`."""

    boxes: Array
    levels: Array
    half_spaces: Array
    starts: Array


class UnionChooser(Chooser):
    """See `UnionFilter`."""

    def __init__(self, test: UnionFilter, members: Sequence[Chooser]) -> None:
        super().__init__(test)
        self.members = members
        half_spaces = [chooser.half_spaces(member.region) for chooser, member in zip(members, test.members)]
        self._screen = _Screen(
            boxes=np.array([member.entry.boxes for member in test.members]),
            levels=np.array([member.entry.levels for member in test.members]),
            half_spaces=np.ascontiguousarray(np.concatenate(half_spaces)),
            starts=np.cumsum([0, *map(len, half_spaces)]),
        )

    def nominate(self, in_charge: Array, step: Step) -> Array:
        """For each member and row, whether it may do better: it is not in charge, and the state may enter it."""
        return _candidates(self._screen, in_charge, step)


@kernel
def _candidates(screen: _Screen, in_charge: Array, step: Step) -> Array:
    states = step.states
    n = states.shape[1]
    near = np.empty((len(screen.boxes), len(states)), np.bool_)
    for k in range(len(near)):
        for row in range(len(states)):
            phase = int(step.memory[row, STARTED])
            inside = in_charge[row] != k and step.distance[row] > 0
            for i in range(n):
                inside &= screen.boxes[k, phase, LOW, i] <= states[row, i] <= screen.boxes[k, phase, HIGH, i]
            face = screen.starts[k]
            while inside and face < screen.starts[k + 1]:
                level = screen.half_spaces[face, n]
                for i in range(n):
                    level += screen.half_spaces[face, i] * states[row, i]
                inside = level <= screen.levels[k, phase]
                face += 1
            near[k, row] = inside
    return near
