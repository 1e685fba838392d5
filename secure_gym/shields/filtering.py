"""A shield that applies a family's online test."""

from __future__ import annotations

import copy
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .._support import Array
from ..families.barriers.accept import AIM
from ..proofs.claim import Claim, Evidence, Filter
from ..proofs.delay import DelayLine
from .base import Shield


class FilterShield(Shield):
    """Clamps the vulnerable inputs to `monitor`, and moves the secure ones as little as it can to pass the test.

    The test allows for attacks within `bound`. `solver` is "compiled" or a qpsolvers back end.
    """

    def __init__(
        self, claim: Claim, evidence: Evidence, bound: Array, monitor: ArrayLike | None, solver: str = "compiled"
    ) -> None:
        super().__init__(claim.plant, monitor)
        self.solver = solver
        self.online = self._build(claim, evidence, bound)
        if solver != "compiled":
            from ..solvers.back_ends import check_solver

            check_solver(solver)
            self.rows(claim.region.centre[None])  # a test that has no rows says so now
        self._delay = DelayLine(claim.plant, bound) if claim.plant.delay else None
        self._memory = np.zeros((0, self.online.memory))
        self._remembers = bool(self.online.memory or claim.plant.delay)
        self.threadsafe = solver == "compiled" and not self._remembers

    def _build(self, claim: Claim, evidence: Evidence, bound: Array) -> Filter:
        return evidence.filter(claim, self._limits, bound)

    def for_lanes(self, count: int) -> Self:
        if not self._remembers:
            return self
        fresh = copy.copy(self)
        fresh._memory = np.zeros((count, self.online.memory))
        fresh._delay = self._delay and self._delay.fresh(count)
        return fresh

    def reset(self, lanes: slice | ArrayLike = slice(None)) -> None:
        if len(self._memory):
            self._memory[lanes] = 0  # type: ignore[index]
        if self._delay:
            self._delay.reset(lanes)

    def rows(self, states: Array) -> Array:
        """The test at each state: (states, rows, 1 + 2m), each row [c, a, q] asking c + a·v + q·v² <= 0.

        v holds the m secure inputs as (u - trim)/reach.
        """
        return self.online.rows(np.array(states, dtype=np.float64))

    def apply(self, states: Array, commands: Array, intended: Array, inputs: Array, status: Array) -> None:
        if self._remembers and len(states) != len(self._memory):
            # Without its memory a filter only promises less, which its status says.
            self._memory = np.zeros((len(states), self.online.memory))
        if self._delay:
            states = self._delay.present(states)
        proposed = self.solver != "compiled"
        if proposed:
            self._propose(states, commands, inputs, status)
        self.online.apply(states, commands, self._memory, inputs, status, proposed)
        if self._delay:
            self._delay.push(inputs)

    def _propose(self, states: Array, commands: Array, inputs: Array, status: Array) -> None:
        from ..solvers.back_ends import project

        secure = self.plant.secure
        lo, hi = self.online.box
        self.clamp(commands, inputs, status)
        trim = self.plant.trim[secure]
        reach = self.plant.reach[secure]
        for state, proposal in zip(states if len(secure) else (), inputs):
            target = np.clip((proposal[secure] - trim) / reach, lo, hi)
            proposal[secure] = trim + reach * project(self.rows(state[None])[0], AIM, lo, hi, target, self.solver)
