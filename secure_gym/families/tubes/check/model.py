"""A plant as its tubes see it: which states are tracked, in what units, and what the adversary can do (Lemma 33)."""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from ...._support import Array
from ....algebra import expr as e
from ....algebra.enclosure import Enclosure
from ....algebra.expr import Expr
from ....algebra.interval import EPS
from ....model.plant import Plant
from ....proofs.balls import UP
from ....proofs.claim import Unproved
from ....proofs.remainder import curved_variables
from .linearisation import Program, program

MOST_RADIANS = 1000.0  # of an angle that is not wrapped along a tube
_WRAP_ROUNDING = 1e-11  # radians, of a difference of such angles once it is wrapped
MOST_REACH = 1000.0  # units by which a state may leave its resting point
_RESTING_ROUNDING = 1e-10  # of the feedback on such an offset, as an error of the reading
_LEAST_LEEWAY = 1e-9
_LINEAR_LEEWAY = 0.5  # a state that enters linearly adds nothing to the remainder, however wide its box

# The rows of `Model.states`. All but UNIT are in that unit, and NOISE and DRIFT are per step.
UNIT, NOISE, DRIFT, ERROR, TURN, WIDEST, LEEWAY = range(7)


class Role(IntEnum):
    """What a state does once the plant has come to rest. The first three are held there by the feedback."""

    AT_SET_POINT = 0
    ANYWHERE = 1  # the dynamics do not use it, so the plant can rest at any value: a position
    SPEED = 2  # it dies out geometrically
    COASTS = 3  # it moves only in proportion to the speeds, if at all
    WANDERS = 4  # it may take any value


class Model(NamedTuple):
    """The rates of the tracked states. Their variables are all states, the secure inputs, and the adversary's.

    The first `sources` of the adversary's variables get generators of their own, as do the remainders of up to
    `shared` terms. `metric` weighs sums of ellipsoids.
    """

    rates: Program
    states: Array
    gain: Array
    metric: Array
    input_range: Array
    adversary: Array
    sources: int
    shared: int
    dt: float
    discrete: bool


def passive_states(plant: Plant) -> Array:
    """A mask of the states that neither feel nor affect any other, such as an obstacle's. They need no matrices."""
    used = 0
    for rate in plant.uncertain.field:
        used |= rate.uses
    steered = sum(1 << int(i) for i in np.r_[: plant.n, plant.n + plant.secure])
    return np.array([not (used >> i & 1 or rate.uses & steered) for i, rate in enumerate(plant.uncertain.field)])


def adversary_box(plant: Plant, bound: Array) -> Array:
    """The low and the high of each variable that the adversary sets: attacked inputs, then parameters (Lemma 38)."""
    return np.ascontiguousarray(np.c_[np.array(plant.input_box(bound))[:, plant.vulnerable], plant.uncertain.box])


class Coordinates:
    """The states in a tube's order, each over a power of two: first the `held`, then the rest of the `tracked`."""

    def __init__(self, plant: Plant, roles: Array, unit: Array) -> None:
        passive = passive_states(plant)
        held = roles < Role.COASTS
        if not (np.frexp(unit)[0] == 0.5).all() or (held & passive).any() or passive.all():
            raise Unproved("a tube needs units that are powers of two, and feedback only on states that it can move")
        self.plant = plant
        self.order = np.argsort(np.where(held, 0, 1 + passive), kind="stable")
        self.held = int(held.sum())
        self.tracked = int((~passive).sum())
        self.unit = unit[self.order]
        self.roles = roles[self.order]
        self.is_angle = np.isin(self.order, plant.periodic)

    def scaled(self, states: Array) -> Array:
        return np.ascontiguousarray(states[..., self.order] / self.unit)

    def physical(self, states: Array) -> Array:
        return (states * self.unit)[..., np.argsort(self.order)]

    def renumbered(self, roots: Sequence[Expr]) -> list[Expr]:
        """The plant's expressions in the variables of a `Model`, which keep the plant's units."""
        plant = self.plant
        variables = e.variables(plant.n + plant.m)
        old = np.r_[self.order, plant.n + plant.secure, plant.n + plant.vulnerable]
        return e.substitute(roots, {variables[i]: new for i, new in zip(old, variables)})


def build_model(coordinates: Coordinates, bound: Array, error: Array, gain: Array, metric: Array, shared: int) -> Model:
    """For readings within `error` of the truth. That is in the plant's units, and `gain` and `metric` are scaled."""
    plant, unit, tracked = coordinates.plant, coordinates.unit, coordinates.tracked
    adversary = adversary_box(plant, bound)
    rates = coordinates.renumbered([plant.uncertain.field[i] for i in coordinates.order])
    count = plant.n + len(plant.secure) + adversary.shape[1]

    states = np.zeros((LEEWAY + 1, plant.n))
    states[UNIT] = unit
    states[NOISE] = coordinates.scaled(plant.uncertain.radius) * (1.0 if plant.discrete else plant.dt) * UP
    if tracked < plant.n:
        box = np.c_[np.zeros((2, count - adversary.shape[1])), adversary]
        low, high = np.array(Enclosure(rates[tracked:], count)(*box)) * plant.dt / unit[tracked:]
        states[DRIFT, tracked:] = (low + high) / 2
        states[NOISE, tracked:] += (high - low) / 2 * UP + 4 * EPS * np.maximum(-low, high)
    states[ERROR] = coordinates.scaled(error) + coordinates.is_angle * _WRAP_ROUNDING / unit
    states[TURN] = coordinates.is_angle * 2 * np.pi / unit
    fed_back = np.r_[gain.any(axis=0), np.zeros(plant.n - tracked, bool)]
    states[WIDEST] = np.where(coordinates.is_angle & fed_back, 3 / unit, np.inf)  # so that no difference wraps
    states[LEEWAY] = _LINEAR_LEEWAY
    states[LEEWAY, curved_variables(rates[:tracked], plant.n)] = _LEAST_LEEWAY
    input_range = np.array([plant.low, plant.high])[:, plant.secure].copy()
    own = program(rates[:tracked], shared)
    return Model(
        own,
        states,
        gain.copy(),
        metric.copy(),
        input_range,
        adversary,
        adversary.shape[1],
        shared,
        plant.dt,
        plant.discrete,
    )


def resting_model(model: Model, coordinates: Coordinates, ranges: Array) -> Model:
    """The held states alone move. If their rates use another, the adversary sets it within `ranges` (Lemma 35)."""
    plant, held = coordinates.plant, coordinates.held
    rates = coordinates.renumbered([plant.uncertain.field[i] for i in coordinates.order[:held]])
    used = [i for i in range(held, plant.n) if any(rate.uses >> i & 1 for rate in rates)]
    first = plant.n + len(plant.secure) + model.adversary.shape[1]
    rates = e.substitute(rates, {e.variables(1, i)[0]: new for i, new in zip(used, e.variables(len(used), first))})
    states = model.states.copy()
    states[[NOISE, DRIFT], held:] = 0.0
    states[ERROR] += _RESTING_ROUNDING
    return model._replace(
        rates=program([*rates, *[e.ZERO] * (coordinates.tracked - held)], model.shared),
        states=states,
        adversary=np.ascontiguousarray(np.c_[model.adversary, ranges[:, used]]),
    )
