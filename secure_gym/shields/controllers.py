"""Built-in controllers. Each maps rows of states to rows of commands, in physical units."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from .._support import Array, floats, positive
from ..algebra import expr as e
from ..algebra.expr import Term
from ..algebra.tape import Tape
from ..model.plant import Plant
from ..model.region import Region
from ..solvers.regulator import Regulator, regulator
from .baselines import SLACK_LIMIT, natural_rate, paper_rows
from .program import QuadraticProgram

Controller = Callable[[Array], Array]

_MAX_GAIN_PER_STEP = 0.5  # a held feedback turns unstable at 2, and rings from 1 on
_EFFORT_FACTOR = 4  # halves the gain
_MAX_EFFORT = 1e8  # a gain that is still too high is needed to stabilise the plant, and no weight lowers it
_SLACKS = 2  # eta and zeta


def _sampled_regulator(plant: Plant) -> tuple[Regulator, float]:
    """The regulator, and its effort weight, softened until holding its output for dt does no harm."""
    B = plant.jacobians()[1] * plant.reach
    effort = 1.0
    while True:
        lqr = regulator(plant, np.arange(plant.m), effort)
        gain_per_step = plant.dt * np.abs(np.linalg.eigvals(lqr.gain @ B)).max(initial=0.0)
        if gain_per_step <= _MAX_GAIN_PER_STEP or effort > _MAX_EFFORT:
            return lqr, effort
        effort *= _EFFORT_FACTOR


class IdleController:
    """Leaves every input at its trim."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant

    def __call__(self, states: Array) -> Array:
        return np.tile(self.plant.trim, (len(states), 1))


class LqrController:
    """A plain linear-quadratic regulator, which knows nothing of limits or attacks.

    Args:
        plant: The plant, which is linearised at its operating point.
    """

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self._gain = _sampled_regulator(plant)[0].gain.T * plant.reach

    def __call__(self, states: ArrayLike) -> Array:
        """Compute the commands.

        Args:
            states: (..., n), in physical units. An angle is brought back the shorter way round.

        Returns:
            (..., m), cut to the actuators' limits.
        """
        plant = self.plant
        offsets = np.asarray(states) - plant.equilibrium
        if len(plant.periodic):
            offsets = plant.wrap(offsets)
        # einsum gives the same bits for every batch size, which a BLAS product does not.
        return np.clip(plant.trim + np.einsum("...i,ij->...j", offsets, self._gain), plant.low, plant.high)


class HostileController:
    """The worst command for a shield: every input at the limit that raises the nearest surface of `region`."""

    def __init__(self, plant: Plant, region: Region) -> None:
        self.plant = plant
        roots = []
        for surface in region.scaled:
            roots += [surface, *(e.input_effect(surface, plant.drift, column) for column in plant.columns)]
        self._tape = Tape(roots, plant.n)

    def __call__(self, states: Array) -> Array:
        values = self._tape(states).reshape(len(states), -1, 1 + self.plant.m)
        nearest = values[:, :, 0].argmax(axis=1)
        slopes = values[np.arange(len(states)), nearest, 1:]
        return np.where(slopes < 0, self.plant.low, self.plant.high)


class ClfCbfController:
    """The paper's QP: minimise |v|² + eta² + (zeta - q)² subject to the input limits and

        phi(x, v_s) <= -eta*B(x)            for each surface B of `region`,
        L_F V(x, v) <= -zeta*W(x).

    The printed QP adds l_V*delta to the last row, which no input can meet at the origin, and its +q*zeta
    rewards slow convergence. V and W are the regulator's cost to go and its rate of decrease, and v is scaled
    by each actuator's reach.

    Args:
        plant: The plant.
        attack_bound: The bound on the vulnerable inputs, in their units. None is their full range.
        region: The set to stay in; by default the safe set.
        q: The rate of convergence that is asked for, as a multiple of the regulator's.
        printed: Take V = W = |x|²/2 and physical units, as in the paper.

    Raises:
        InputError: If the bound or q is negative.
    """

    def __init__(
        self,
        plant: Plant,
        attack_bound: ArrayLike | None = 0,
        region: Region | None = None,
        q: float = 1.0,
        printed: bool = False,
    ) -> None:
        self.plant = plant
        self._low, self._high = plant.input_box(attack_bound)
        self._unit = np.ones(plant.m) if printed else plant.reach
        rate = 1.0 if printed else natural_rate(plant)
        rows = [self._convergence_row(printed)]
        for constant, *secure, surface in paper_rows(plant, (region or plant.safe_set).scaled, attack_bound, rate):
            slopes: list[Term] = [0.0] * plant.m
            for j, slope in zip(plant.secure, secure):
                slopes[j] = slope * (self._unit[j] / plant.reach[j])
            rows.append([constant, *slopes, surface, 0.0])
        slack = np.full(_SLACKS, SLACK_LIMIT)
        low = np.r_[(self._low - plant.trim) / self._unit, -slack]
        high = np.r_[(self._high - plant.trim) / self._unit, slack]
        target = [0.0] * (plant.m + 1) + [positive(q, "q", or_zero=True)]
        self._program = QuadraticProgram(target, rows, low, high, plant.n)

    def _convergence_row(self, printed: bool) -> list[Term]:
        """L_F V + zeta*W, as its constant and its coefficients of v, eta and zeta."""
        plant = self.plant
        offsets = [x - centre for x, centre in zip(e.variables(plant.n), plant.equilibrium)]
        if printed:
            gradient = offsets
            decrease = 0.5 * e.total(offset**2 for offset in offsets)
        else:
            lqr, effort = _sampled_regulator(plant)
            gradient = [e.dot(2 * row, offsets) for row in lqr.value]
            decrease = e.total((offset / size) ** 2 for offset, size in zip(offsets, plant.scale))
            decrease += effort * e.total(e.dot(row, offsets) ** 2 for row in lqr.gain)
        slopes = [e.dot(gradient, column) * unit for column, unit in zip(plant.columns, self._unit)]
        return [e.dot(gradient, plant.drift), *slopes, 0.0, decrease]

    def __call__(self, states: ArrayLike) -> Array:
        """Compute the commands.

        Args:
            states: (..., n), in physical units. An angle is brought back the shorter way round.

        Returns:
            (..., m), within the actuators' limits and the attack bound.
        """
        plant = self.plant
        points = floats(states, "state")
        if len(plant.periodic):
            points = plant.equilibrium + plant.wrap(points - plant.equilibrium)
        solution = self._program(points.reshape(-1, plant.n))[0]
        commands = np.minimum(np.maximum(plant.trim + self._unit * solution[:, :-_SLACKS], self._low), self._high)
        return commands if points.ndim == 2 else commands.reshape(*points.shape[:-1], plant.m)
