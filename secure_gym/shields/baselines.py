"""Barrier filters from the literature, for comparison. They carry no guarantee."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._support import Array, positive
from ..algebra import expr as e
from ..algebra.expr import Expr, Term
from ..certificate import Certificate
from ..errors import InputError
from ..families.barriers.check.rates import WorstCaseRates, scaled_box
from ..model.plant import Plant
from ..model.region import Region
from ..solvers.regulator import regulator
from .base import FAILED, MODIFIED, Shield
from .program import QuadraticProgram

SLACK_LIMIT = 1e4  # the solver needs a box, and this one is never reached
_MAX_RATE_PER_STEP = 0.5  # a faster approach to a limit would overshoot it while the input is held
_MAX_RELATIVE_DEGREE = 6  # beyond it the derivatives of a limit grow too large to be of use
_GAIN_DIVISORS = (1, 4, 16, 64, 256)  # of the highest gain
_ROUNDING = 1e-12  # a smaller change, in shares of an input's reach, is none


def natural_rate(plant: Plant) -> float:
    """A rate between the regulated plant's slowest mode and the sampling rate: their geometric mean."""
    slowest = regulator(plant, np.arange(plant.m)).decay
    return float(min(np.sqrt(slowest / plant.dt), _MAX_RATE_PER_STEP / plant.dt))


def _check_affine(plant: Plant, user: str) -> None:
    if plant.beyond_control_affine:
        raise InputError(f"{user} needs one control-affine model, and {plant.name} {plant.beyond_control_affine}")


def _check_model(plant: Plant, shield: str) -> None:
    _check_affine(plant, f"the {shield} shield")
    if plant.discrete:
        raise InputError(f"the {shield} shield needs a plant's derivatives, and {plant.name} is a discrete-time model")


def barrier_gains(plant: Plant, shield: str) -> list[float]:
    """The gains worth trying for a barrier filter, the default first. That is too low if no regulator works."""
    _check_model(plant, shield)
    rates = (_MAX_RATE_PER_STEP / plant.dt / divisor for divisor in _GAIN_DIVISORS)
    return list(dict.fromkeys([natural_rate(plant), *rates]))


class _ProgramShield(Shield):
    """The monitor, then a QP over the scaled secure inputs and any slack variables."""

    def _pose(self, rows: Sequence[Sequence[Term]], slacks: int) -> None:
        plant = self.plant
        u = e.variables(plant.m, plant.n)
        target: list[Term] = [(u[j] - plant.trim[j]) / plant.reach[j] for j in plant.secure]
        low, high = scaled_box(plant, plant.low, plant.high)
        slack_limits = np.full(slacks, SLACK_LIMIT)
        self._program = QuadraticProgram(
            target + [0.0] * slacks, rows, np.r_[low, -slack_limits], np.r_[high, slack_limits], plant.n + plant.m
        )

    def apply(self, states: Array, commands: Array, intended: Array, inputs: Array, status: Array) -> None:
        self.clamp(commands, inputs, status)
        secure = self.plant.secure
        if not len(secure):
            return
        reach = self.plant.reach[secure]
        solutions, feasible = self._program(np.concatenate([states, inputs], axis=1))
        wanted = self.plant.trim[secure] + reach * solutions[:, : len(secure)]
        wanted = np.clip(wanted, self.low[secure], self.high[secure])
        changed = (np.abs(wanted - inputs[:, secure]) > _ROUNDING * reach).any(axis=1)
        inputs[:, secure] = np.where(changed[:, None], wanted, inputs[:, secure])
        status[:] = np.where(feasible, np.maximum(status, changed * MODIFIED), FAILED)


class CbfShield(_ProgramShield):
    """The textbook barrier filter on each limit of the safe set, of higher order where an input acts indirectly.

    It knows nothing of attacks or disturbances: it takes the vulnerable command that it is shown as true. A limit
    that no secure input reaches within six derivatives is left unguarded.

    Args:
        plant: A plant in continuous time.
        attack_bound: What the monitor lets through; by default the actuators' full range.
        certificate: Where episodes start. The filter does not use it.
        gain: The rate, per second, at which a limit may be approached. By default it follows from the plant.
        margin: By how much each limit is tightened, as a share of its distance from the operating point.

    Raises:
        InputError: For a bad argument, or a plant that is in discrete time, not affine or not exactly known.
    """

    def __init__(
        self,
        plant: Plant,
        attack_bound: ArrayLike | None = None,
        certificate: Certificate | None = None,
        gain: float | None = None,
        margin: float = 0.02,
    ) -> None:
        _check_model(plant, "cbf")
        super().__init__(plant, attack_bound, certificate)
        gain = natural_rate(plant) if gain is None else positive(gain, "gain")
        margin = positive(margin, "margin", or_zero=True)
        secure_columns = WorstCaseRates.at(plant, 0).secure
        u = e.variables(plant.m, plant.n)
        drift_as_shown = e.substitute(plant.field, {u[j]: plant.trim[j] for j in plant.secure}, drop_zeros=True)
        rows = []
        for limit in plant.safe_set.scaled if len(plant.secure) else ():
            barrier = limit + margin
            for order in range(1, min(plant.n, _MAX_RELATIVE_DEGREE) + 1):
                input_gains = [e.lie(barrier, column) for column in secure_columns]
                barrier = e.lie(barrier, drift_as_shown) + gain / order * barrier
                if any(input_gain is not e.ZERO for input_gain in input_gains):
                    rows.append([part * gain**-order for part in (barrier, *input_gains)])
                    break
        self._pose(rows, slacks=0)


def paper_rows(plant: Plant, surfaces: Sequence[Expr], bound: ArrayLike | None, rate: float) -> list[list[Expr]]:
    """The paper's barrier constraint, phi <= -eta*B, as rows in the scaled secure inputs and eta/rate."""
    _check_affine(plant, "the paper's barrier constraint")
    game = WorstCaseRates.at(plant, bound)
    rows = []
    for surface in surfaces:
        constant, input_gains = game.rate(surface)
        rows.append([constant / rate, *(input_gain / rate for input_gain in input_gains), surface])
    return rows


class PaperShield(_ProgramShield):
    """The paper's monitor and barrier constraint, with its free eta.

    It argues in continuous time, so it proves nothing about held inputs.

    Args:
        plant: A plant in continuous time.
        attack_bound: What the monitor lets through, and what the constraint allows for.
        certificate: Where episodes start. The filter does not use it.
        region: The set to defend; by default the safe set.
        gain: The unit of eta, per second: a smaller one makes a fast approach to a limit dearer. By default it follows
            from the plant.
        margin: By how much each limit is tightened, as a fraction of its distance from the operating point.

    Raises:
        InputError: For a bad argument, or a plant that is in discrete time, not affine or not exactly known.
    """

    def __init__(
        self,
        plant: Plant,
        attack_bound: ArrayLike | None,
        certificate: Certificate | None = None,
        region: Region | None = None,
        gain: float | None = None,
        margin: float = 0.0,
    ) -> None:
        _check_model(plant, "paper")
        super().__init__(plant, attack_bound, certificate)
        self.region = region or plant.safe_set
        gain = natural_rate(plant) if gain is None else positive(gain, "gain")
        margin = positive(margin, "margin", or_zero=True)
        surfaces = [surface + margin for surface in self.region.scaled]
        self._pose(paper_rows(plant, surfaces, self.attack_bound, gain), slacks=1)
