"""A plant as its tubes see it: its rates, its sensor, and what the adversary can do (Lemma 33)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...._support import Array
from ....algebra import expr as e
from ....algebra.enclosure import Enclosure
from ....algebra.interval import EPS
from ....model.plant import Plant
from ....proofs.balls import UP
from ....proofs.claim import Box, Unproved
from ....proofs.remainder import curved_variables
from ....proofs.sensor import lift_rounding, reading_error
from .coordinates import Coordinates
from .delay import LateReading, late_reading
from .linearisation import Program, input_mixes, program

MOST_RADIANS = 1000.0  # of an angle that is not wrapped along a tube
_WRAP_ROUNDING = 1e-11  # radians, of a difference of such angles once it is wrapped
_WIDEST_ANGLE = 3.0  # radians from the centre, of an angle that is fed back, so that no difference wraps
MOST_REACH = 1000.0  # units by which a state may leave its resting point
_RESTING_ROUNDING = 1e-10  # of the feedback on such an offset, as an error of the reading
_LEAST_LEEWAY = 1e-9
_LINEAR_LEEWAY = 0.5  # a state that enters linearly adds nothing to the remainder, however wide its box

# The rows of `Model.states`, all but the first in that UNIT. A step adds DRIFT ± NOISE, a reading is within ERROR,
# TURN is 2*pi for an angle, radius and error together must be within WIDEST, and a guessed box is LEEWAY wider.
UNIT, NOISE, DRIFT, ERROR, TURN, WIDEST, LEEWAY = range(7)


class Model(NamedTuple):
    """The rates of the tracked states. Their variables are all states, the secure inputs, and the adversary's.

    The first `sources` of the adversary's variables get generators of their own, as do the remainders of up to
    `shared` terms. `metric` weighs sums of ellipsoids. `mixes` has the coefficients of each mix of inputs, by variable.
    `watched` is the gain, and then that of each mix.
    """

    rates: Program
    states: Array
    late: LateReading
    mixes: Array
    watched: Array
    gain: Array
    metric: Array
    input_range: Array
    adversary: Array
    sources: int
    shared: int
    dt: float
    discrete: bool


def adversary_box(plant: Plant, bound: Array) -> Array:
    """The low and the high of each variable that the adversary sets: attacked inputs, then parameters (Lemma 38)."""
    return np.ascontiguousarray(np.c_[np.array(plant.input_box(bound))[:, plant.vulnerable], plant.uncertain.box])


def passive_moves(coordinates: Coordinates, adversary: Array) -> Array:
    """The least and the most that each passive state's rate adds in a step, scaled. It is 0 for the others."""
    plant, tracked = coordinates.plant, coordinates.tracked
    moves = np.zeros((2, plant.n))
    if tracked < plant.n:
        box = np.c_[np.zeros((2, plant.n + len(plant.secure))), adversary]
        moves[:, tracked:] = Enclosure(coordinates.rates[tracked:], box.shape[1])(*box)
    return moves * plant.dt / coordinates.unit


def hull_of(plant: Plant, within: Array) -> Box:
    """The box of Lemma 14, for tubes that stay `within` a box. An angle that may leave one turn has any value."""
    is_free = np.isin(np.arange(plant.n), plant.periodic) & ~(np.abs(within) < np.pi).all(axis=0)
    hull = np.where(is_free, -np.pi, within[0]), np.where(is_free, np.pi, within[1])
    if plant.delay and not np.isfinite(hull).all():
        raise Unproved("a late reading can be rolled forward only within a bounded box")
    return hull


def build_model(
    coordinates: Coordinates, bound: Array, within: Array, gain: Array, metric: Array, shared: int, directions: int
) -> Model:
    """`gain` and `metric` are scaled. The tubes have generators for so many `shared` terms and `directions`."""
    plant, unit, tracked = coordinates.plant, coordinates.unit, coordinates.tracked
    adversary = adversary_box(plant, bound)
    rates = coordinates.rates
    count = plant.n + len(plant.secure) + adversary.shape[1]

    states = np.zeros((LEEWAY + 1, plant.n))
    states[UNIT] = unit
    states[NOISE] = coordinates.scaled(plant.uncertain.radius) * (1.0 if plant.discrete else plant.dt) * UP
    low, high = passive_moves(coordinates, adversary)
    states[DRIFT] = (low + high) / 2
    states[NOISE] += (high - low) / 2 * UP + 4 * EPS * np.maximum(-low, high)
    hull = hull_of(plant, within)
    wrapping = coordinates.is_angle * _WRAP_ROUNDING / unit
    states[ERROR] = coordinates.scaled(reading_error(plant, bound, hull) + lift_rounding(plant)) + wrapping
    late = late_reading(coordinates, bound, hull, directions)
    late.least[:] += wrapping[:tracked]
    states[TURN] = coordinates.is_angle * 2 * np.pi / unit
    fed_back = np.r_[gain.any(axis=0), np.zeros(plant.n - tracked, bool)]
    states[WIDEST] = np.where(coordinates.is_angle & fed_back, _WIDEST_ANGLE / unit, np.inf)
    states[LEEWAY] = _LINEAR_LEEWAY
    states[LEEWAY, curved_variables(rates[:tracked], plant.n)] = _LEAST_LEEWAY
    mixes = input_mixes(rates, plant.n, len(gain))
    by_variable = np.array([[part.number for part in e.gradient(mix, e.variables(count))] for mix in mixes])
    by_variable = by_variable.reshape(len(mixes), count)
    return Model(
        rates=program(rates[:tracked], shared, mixes),
        states=states,
        late=late,
        mixes=by_variable,
        watched=np.r_[gain, by_variable[:, plant.n : plant.n + len(gain)] @ gain],
        gain=gain.copy(),
        metric=metric.copy(),
        input_range=np.array([plant.low, plant.high])[:, plant.secure].copy(),
        adversary=adversary,
        sources=adversary.shape[1],
        shared=shared,
        dt=plant.dt,
        discrete=plant.discrete,
    )


def resting_model(model: Model, coordinates: Coordinates, ranges: Array) -> Model:
    """The held states alone move. If their rates use another, the adversary sets it within `ranges` (Lemma 35)."""
    plant, held = coordinates.plant, coordinates.held
    rates = coordinates.rates[:held]
    mixes = input_mixes(coordinates.rates, plant.n, len(model.gain))
    used = [i for i in range(held, plant.n) if any(rate.uses >> i & 1 for rate in rates)]
    first = plant.n + len(plant.secure) + model.adversary.shape[1]
    rates = e.substitute(rates, {e.variables(1, i)[0]: new for i, new in zip(used, e.variables(len(used), first))})
    states = model.states.copy()
    states[[NOISE, DRIFT], held:] = 0.0
    states[ERROR] += _RESTING_ROUNDING
    return model._replace(
        rates=program([*rates, *[e.ZERO] * (coordinates.tracked - held)], model.shared, mixes),
        states=states,
        late=model.late._replace(least=model.late.least + _RESTING_ROUNDING),
        adversary=np.ascontiguousarray(np.c_[model.adversary, ranges[:, used]]),
    )
