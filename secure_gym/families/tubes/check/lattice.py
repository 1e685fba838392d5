"""Under a measurement error, starts that a state and all of its readings have in common (Lemma 37).

A plan from one reading says nothing of the plan from another. So plans start from the middle of a cell of some grid.
The states are split into groups of g, and each group has g + 1 grids that are shifted against each other. Every state
is well inside a cell of one of them, and its readings then fall in that very cell.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ...._support import Array
from ....algebra.interval import EPS

MOST_STARTS = 1024  # that the shield may have to try, at the first step alone
_PITCH = 2.001  # errors. The second nearest side of any cell is then beyond an error's reach
_FEWEST_BITS = 2.0**-36  # of a state's size: a smaller pitch would drown in its rounding


class Lattice:
    """For scaled states. `turn` is 0 but for the angles, and `size` bounds each state of the set.

    Attributes:
        radius: Of a cell. It is 0 for a state that is read exactly.
    """

    def __init__(self, error: Array, turn: Array, size: Array) -> None:
        self._noisy = np.flatnonzero(error)
        count = len(self._noisy)
        group = next(g for g in itertools.count(1) if (g + 1) ** math.ceil(count / g) <= MOST_STARTS)
        self._grids = group + 1
        self._groups = np.arange(count) // group
        width = self._grids * np.maximum(_PITCH * error, _FEWEST_BITS * size)[self._noisy]
        turn = turn[self._noisy]
        self._cells = np.where(turn > 0, np.maximum(turn // width, 1), 0)  # in a turn, so that the grids close up
        self._pitch = np.where(turn > 0, np.maximum(turn / np.maximum(self._cells, 1), width), width) / self._grids
        self.radius = np.zeros(len(error))
        self.radius[self._noisy] = self._pitch * self._grids / 2 + 64 * EPS * size[self._noisy]

    def _middles(self, states: Array, shifts: Array) -> Array:
        """Of the cells whose sides are at shift + grids * k pitches, with a shift for each group."""
        shift = shifts[..., self._groups]
        cell = np.floor((states[..., self._noisy] / self._pitch - shift) / self._grids)
        cell -= self._cells * np.floor(cell / np.maximum(self._cells, 1) + 0.5)
        middles = states.copy()
        middles[..., self._noisy] = ((cell + 0.5) * self._grids + shift) * self._pitch
        return middles

    def start_of(self, states: Array) -> Array:
        """For each true state, a start that is among the `starts_for` each of its readings."""
        if not len(self._noisy):
            return states
        too_near = np.rint(states[:, self._noisy] / self._pitch).astype(np.int64) % self._grids
        ruled_out = np.zeros((len(states), self._groups[-1] + 1, self._grids), bool)
        ruled_out[np.arange(len(states))[:, None], self._groups, too_near] = True
        return self._middles(states, ruled_out.argmin(axis=2))

    def starts_for(self, readings: Array) -> Iterator[Array]:
        """The middles of the cells that hold each reading, one grid at a time. There are none for an exact sensor."""
        if len(self._noisy):
            for shifts in itertools.product(range(self._grids), repeat=self._groups[-1] + 1):
                yield self._middles(readings, np.array(shifts))
