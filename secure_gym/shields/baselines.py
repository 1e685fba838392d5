"""Filters from the literature, for comparison. They carry no guarantee."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._support import Array, positive
from ..algebra import expr as e
from ..algebra.expr import Expr, Term
from ..certificate import Certificate
from ..model.plant import Plant
from ..model.regulator import regulator
from ..proofs.conditions import Game, scaled_box
from .base import FAILED, MODIFIED, Shield
from .program import QuadraticProgram

SLACK_LIMIT = 1e4


def natural_rate(plant: Plant) -> float:
    """A rate between the regulated plant's slowest mode and the sampling rate: their geometric mean."""
    return float(min(np.sqrt(regulator(plant, np.arange(plant.m)).decay / plant.dt), 0.5 / plant.dt))


class _ProgramShield(Shield):
    """The monitor, then a QP over the scaled secure inputs and any slack variables."""

    def _pose(self, rows: Sequence[Sequence[Term]], slacks: int) -> None:
        plant = self.plant
        u = e.variables(plant.m, plant.n)
        target: list[Term] = [(u[j] - plant.trim[j]) / plant.reach[j] for j in plant.secure]
        low, high = scaled_box(plant, plant.low, plant.high)
        wide = np.full(slacks, SLACK_LIMIT)
        box = np.r_[low, -wide], np.r_[high, wide]
        self._program = QuadraticProgram(target + [0.0] * slacks, rows, *box, plant.n + plant.m)

    def apply(self, states: Array, commands: Array, intended: Array, inputs: Array, status: Array) -> None:
        plant, secure = self.plant, self.plant.secure
        self.clamp(commands, inputs, status)
        if not len(secure):
            return
        z, feasible = self._program(np.concatenate([states, inputs], axis=1))
        wanted = np.clip(
            plant.trim[secure] + plant.reach[secure] * z[:, : len(secure)], self.low[secure], self.high[secure]
        )
        changed = (np.abs(wanted - inputs[:, secure]) > 1e-12 * plant.reach[secure]).any(axis=1)
        inputs[:, secure] = np.where(changed[:, None], wanted, inputs[:, secure])
        status[:] = np.where(feasible, np.maximum(status, changed * MODIFIED), FAILED)


class CbfShield(_ProgramShield):
    """The textbook barrier filter on each limit of the safe set, of higher order where an input acts indirectly.

    It knows nothing of attacks or disturbances: it takes the vulnerable command that it is shown as true.
    `margin` tightens each limit by a share of its distance from the equilibrium.
    """

    def __init__(
        self,
        plant: Plant,
        attack_bound: Any = None,
        certificate: Certificate | None = None,
        gain: float | None = None,
        margin: float = 0.02,
    ) -> None:
        super().__init__(plant, attack_bound, certificate)
        gain = natural_rate(plant) if gain is None else positive(gain, "gain")
        game, u = Game.at(plant, 0), e.variables(plant.m, plant.n)
        shown = e.substitute(plant.field, {u[j]: plant.trim[j] for j in plant.secure})
        rows = []
        for limit in plant.safe_set.scaled:
            barrier = limit + positive(margin, "margin", or_zero=True)
            for order in range(1, min(plant.n, 6) + 1):
                levers = [e.lie(barrier, column) for column in game.secure]
                barrier = e.lie(barrier, shown) + gain / order * barrier
                if any(lever is not e.ZERO for lever in levers):
                    rows.append([part * gain**-order for part in (barrier, *levers)])
                    break
        self._pose(rows, 0)


def paper_rows(plant: Plant, surfaces: Sequence[Expr], bound: Any, rate: float) -> list[list[Expr]]:
    """The paper's barrier constraint, phi <= -eta*B, as rows in the scaled secure inputs and eta/rate."""
    game = Game.at(plant, bound)
    rates = [game.rate(surface) for surface in surfaces]
    return [[constant / rate, *(a / rate for a in linear), s] for s, (constant, linear) in zip(surfaces, rates)]


class PaperShield(_ProgramShield):
    """The paper's monitor and barrier constraint, with its free eta, on the safe set or on a given set.

    It argues in continuous time, so it proves nothing about held inputs.
    """

    def __init__(
        self, plant: Plant, attack_bound: Any, certificate: Certificate | None = None, region: Any = None
    ) -> None:
        super().__init__(plant, attack_bound, certificate)
        self.region = region or plant.safe_set
        self._pose(paper_rows(plant, self.region.scaled, self.attack_bound, natural_rate(plant)), 1)
