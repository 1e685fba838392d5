"""The online test of tubes (Lemma 37).

An input passes if its step, followed by a new plan, has a proved tube. That plan is then stored. If none passes, the
stored plan is followed, since its proof still stands.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._support import Array
from ...monitor import FAILED, FALLBACK, HIGH, LOW, OUTSIDE, PASSED
from ...proofs.claim import Box, Filter
from .check.backups import differences
from .check.model import adversary_box
from .check.prover import Prover

# A row of memory: 1 once a step has been taken, the plan's next row and its last (0 for no plan), and then the plan.
_STARTED, _NEXT, _LAST, _PLAN = range(4)
_INTEGRATION_ERROR = 1e-4  # of a state's unit, by which a simulator's own error may take it out of the tube


class _Step(NamedTuple):
    """The arguments of `apply` that a proved plan changes."""

    inputs: Array
    memory: Array
    verdicts: Array


class TubeFilter(Filter):
    """See `Filter`.

    The chooser has `proposals`, which yields inputs to try and how many backups to try them with,
    and `recovery`, for a state with no plan.
    """

    def __init__(self, prover: Prover, limits: Array, bound: Array) -> None:
        self.prover = prover
        self.limits = limits.copy()
        self._plant = plant = prover.coordinates.plant
        self._range = limits[[LOW, HIGH]][:, plant.secure]
        self._width = 2 * plant.n + len(plant.secure)
        self.memory = _PLAN + self._width * (prover.problem.horizon + 1)
        self._attack = adversary_box(plant, bound)
        self._radius = prover.radius_under(self._attack)
        self._is_backed = bool((self._attack == prover.problem.model.adversary).all())  # else a stored plan is void

    def apply(self, states: Array, inputs: Array, memory: Array, verdicts: Array, chooser: Any) -> None:
        secure = self._plant.secure
        readings = self.prover.coordinates.scaled(states)
        commands = inputs[:, secure]
        planned, has_plan = self._follow(readings, memory)
        inputs[:, secure] = np.where(has_plan[:, None], planned, commands)
        verdicts[:] = np.where(has_plan, FALLBACK, OUTSIDE if self._is_backed else FAILED)
        memory[:, _NEXT] = np.minimum(memory[:, _NEXT] + 1, memory[:, _LAST]) * has_plan
        memory[:, _LAST] *= has_plan
        verdicts[has_plan & (commands == planned).all(axis=1)] = PASSED  # the stored proof covers this step
        if (verdicts == PASSED).all():
            return

        step = _Step(inputs, memory, verdicts)
        for proposals, backups in chooser.proposals(readings, commands, planned, has_plan):
            (rows,) = (verdicts != PASSED).nonzero()
            self._try(rows, readings.take(rows, 0), self._radius, proposals.take(rows, 0), step, backups)
            if not np.count_nonzero(verdicts != PASSED):
                break
        if (verdicts >= OUTSIDE).any():
            self._begin(readings, step)
        if len(lost := np.flatnonzero(verdicts >= OUTSIDE)):
            inputs[np.ix_(lost, secure)] = self._within_limits(chooser.recovery(readings[lost]), commands[lost])
        memory[:, _STARTED] = 1

    def forget(self, memory: Array, rows: Array) -> None:
        memory[rows, _STARTED] = 1
        memory[rows, _NEXT] = memory[rows, _LAST] = 0

    def tube(self, memory: Array) -> Box | None:
        if not memory[_LAST]:
            return None
        n = self._plant.n
        plan = memory[_PLAN : self.memory].reshape(-1, self._width)[int(memory[_NEXT]) : int(memory[_LAST]) + 1]
        centres, radii = map(self.prover.coordinates.physical, (plan[:, :n], plan[:, n : 2 * n]))
        return centres - radii, centres + radii

    def _within_limits(self, inputs: Array, otherwise: Array) -> Array:
        return np.minimum(np.maximum(np.where(np.isfinite(inputs), inputs, otherwise), self._range[0]), self._range[1])

    def _follow(self, readings: Array, memory: Array) -> tuple[Array, Array]:
        """The stored plan's input, and whether there is a plan whose tube this reading can be of."""
        n = self._plant.n
        gain = self.prover.problem.model.gain
        columns = _PLAN + self._width * memory[:, [_NEXT]].astype(np.int64) + np.arange(self._width)
        row = memory[np.arange(len(memory))[:, None], columns]
        offsets = differences(readings, row[:, :n], self.prover.turn)
        is_expected = (np.abs(offsets) <= row[:, n : 2 * n] + self.prover.error + _INTEGRATION_ERROR).all(axis=1)
        planned = row[:, 2 * n :] + (offsets[:, None, : gain.shape[1]] * gain).sum(axis=2)
        return self._within_limits(planned, row[:, 2 * n :]), is_expected & (memory[:, _LAST] > 0) & self._is_backed

    def _begin(self, readings: Array, step: _Step) -> None:
        """For rows with no plan, the backups' own. At a first step, also those by which the set is defined."""
        prover = self.prover
        _, memory, verdicts = step
        its_own = np.full((len(readings), len(self._plant.secure)), np.nan)
        rows = np.flatnonzero(verdicts >= OUTSIDE)
        self._try(rows, readings[rows], self._radius, its_own[rows], step)
        for starts in prover.lattice.starts_for(readings):
            rows = np.flatnonzero((verdicts >= OUTSIDE) & (memory[:, _STARTED] == 0) & self._is_backed)
            if not len(rows):
                break
            apart = np.abs(differences(readings[rows], starts[rows], prover.turn))
            rows = rows[(apart <= prover.lattice.radius).all(axis=1)]
            self._try(rows, starts[rows], prover.start_radius, its_own[rows], step)

    def _try(
        self, rows: Array, starts: Array, radius: Array, firsts: Array, step: _Step, backups: int | None = None
    ) -> None:
        """Where a plan with this first input is proved, take that input and store the plan."""
        inputs, memory, verdicts = step

        def keep(place: int, _: int, plan: Array) -> None:
            row = rows[place]
            inputs[row, self._plant.secure] = plan[0, 2 * self._plant.n :]
            verdicts[row] = PASSED
            memory[row, _NEXT], memory[row, _LAST] = 1, len(plan) - 1
            memory[row, _PLAN : _PLAN + plan.size] = plan.ravel()

        self.prover.attempt(starts, radius, firsts, self._attack, keep, backups)
