"""Built-in controllers. Each maps rows of states to rows of commands, in physical units."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._support import Array, floats, positive
from ..algebra import expr as e
from ..algebra.expr import Term
from ..algebra.tape import Tape
from ..model.plant import Plant
from ..model.region import Region
from ..model.regulator import Regulator, regulator
from .baselines import SLACK_LIMIT, natural_rate, paper_rows
from .program import QuadraticProgram

Controller = Callable[[Array], Array]


def _sampled_regulator(plant: Plant) -> tuple[Regulator, float]:
    """The regulator, and its effort weight, softened until holding its output for dt does no harm."""
    B, effort = plant.jacobians()[1] * plant.reach, 1.0
    while True:
        lqr = regulator(plant, np.arange(plant.m), effort)
        if plant.dt * np.abs(np.linalg.eigvals(lqr.gain @ B)).max() <= 0.5 or effort > 1e8:
            return lqr, effort
        effort *= 4


class LqrController:
    """A plain linear-quadratic regulator, which knows nothing of limits or attacks."""

    def __init__(self, plant: Plant) -> None:
        self.plant, self._gain = plant, _sampled_regulator(plant)[0].gain.T * plant.reach

    def __call__(self, states: Array) -> Array:
        plant = self.plant
        # einsum gives the same bits for every batch size, which a BLAS product does not.
        return np.clip(
            plant.trim + np.einsum("...i,ij->...j", states - plant.equilibrium, self._gain), plant.low, plant.high
        )


class HostileController:
    """The worst command for a shield: every input at the limit that raises the nearest surface of `region`."""

    def __init__(self, plant: Plant, region: Region) -> None:
        self.plant = plant
        roots = [part for s in region.scaled for part in (s, *(e.lever(s, plant.drift, g) for g in plant.columns))]
        self._tape = Tape(roots, plant.n)

    def __call__(self, states: Array) -> Array:
        values = self._tape(states).reshape(len(states), -1, 1 + self.plant.m)
        levers = values[np.arange(len(states)), values[:, :, 0].argmax(axis=1), 1:]
        return np.where(levers < 0, self.plant.low, self.plant.high)


class ClfCbfController:
    """The paper's QP: minimise |v|² + eta² + (zeta - q)² subject to the input limits and

        phi(x, v_s) <= -eta*B(x)            for each surface B of `region`,
        L_F V(x, v) <= -zeta*W(x).

    The printed QP adds l_V*delta to the last row, which no input can meet at the origin, and its +q*zeta
    rewards slow convergence. V and W are the regulator's cost to go and its rate of decrease, and v is scaled
    by each actuator's reach. With `printed`, V = W = |x|²/2 and the units are physical, as in the paper.
    """

    def __init__(
        self, plant: Plant, attack_bound: Any = 0, region: Region | None = None, q: float = 1.0, printed: bool = False
    ) -> None:
        self.plant, self._box = plant, plant.input_box(attack_bound)
        dx = [x - c for x, c in zip(e.variables(plant.n), plant.equilibrium)]
        if printed:
            self._unit, rate, slope = np.ones(plant.m), 1.0, dx
            decrease = 0.5 * e.total(part**2 for part in dx)
        else:
            (lqr, effort), self._unit, rate = _sampled_regulator(plant), plant.reach, natural_rate(plant)
            slope = [e.dot(2 * row, dx) for row in lqr.value]
            decrease = e.total((part / size) ** 2 for part, size in zip(dx, plant.scale))
            decrease += effort * e.total(e.dot(row, dx) ** 2 for row in lqr.gain)
        levers = [e.dot(slope, column) * unit for column, unit in zip(plant.columns, self._unit)]
        rows: list[list[Term]] = [[e.dot(slope, plant.drift), *levers, 0.0, decrease]]
        for constant, *secure, surface in paper_rows(plant, (region or plant.safe_set).scaled, attack_bound, rate):
            row: list[Term] = [constant, *[0.0] * plant.m, surface, 0.0]
            for j, lever in zip(plant.secure, secure):
                row[1 + j] = lever * (self._unit[j] / plant.reach[j])
            rows.append(row)
        low, high = ((side - plant.trim) / self._unit for side in self._box)
        box = np.r_[low, -SLACK_LIMIT, -SLACK_LIMIT], np.r_[high, SLACK_LIMIT, SLACK_LIMIT]
        target = [0.0] * (plant.m + 1) + [positive(q, "q", or_zero=True)]
        self._program = QuadraticProgram(target, rows, *box, plant.n)

    def __call__(self, states: Array) -> Array:
        states = floats(states, "state")
        z = self._program(states.reshape(-1, self.plant.n))[0]
        commands = np.minimum(np.maximum(self.plant.trim + self._unit * z[:, :-2], self._box[0]), self._box[1])
        return commands.reshape(*states.shape[:-1], -1)
