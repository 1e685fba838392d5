"""The test that a secure input must pass to keep a set of barrier functions, as expressions.

The prover and the shield evaluate the same ones. For as long as the state stays in the set, each surface B obeys

    B(x(t)) <= B + t*φ(x, v) + t²/2 * (Q(x, v) + dt/3 * N(v)),        0 <= t <= dt.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._support import Array
from ....algebra import expr as e
from ....algebra.expr import Expr, Term
from ....algebra.interval import EPS
from ....model.plant import Plant
from ....model.region import Region
from ....proofs.balls import UP, Ball, inverse
from ....proofs.bounds import upper_bounds
from ....proofs.claim import Box
from ....proofs.sensor import reading_error
from ....proofs.step_test import TOLERANCE, Row, StepTest
from .coupled import second_derivative_bounds
from .rates import TANGENT, Quadratic, WorstCaseRates

_FEW_STATES = 3
_BOXES_FOR_FEW_STATES = 8000  # to bound a derivative; more would sharpen it by under a percent
_BOXES_FOR_MORE_STATES = 30_000
_BOXES_FOR_ALL_SURFACES = 160_000


class DerivativeBounds(NamedTuple):
    """Bounds for one surface over the whole set. Each `_gain` is the coefficient of |v|².

    The first two bound the last derivative in the expansion (Lemma 3). The others, which only an imperfect sensor
    needs, bound how far B and its first two derivatives can be from their values at the reading (Lemma 12).
    """

    remainder: Term
    remainder_gain: Term
    level_error: Term = 0.0
    rate_error: Term = 0.0
    rate_error_gain: Term = 0.0
    curvature_error: Term = 0.0
    curvature_error_gain: Term = 0.0


def constant_count(plant: Plant) -> int:
    """How many of the `DerivativeBounds` this plant needs."""
    return 2 if plant.perfect_sensor is plant else len(DerivativeBounds._fields)


def smoothness(plant: Plant) -> int:
    """The order of the last term in the expansion. A kink in the dynamics leaves no third derivative (Lemma 3)."""
    return 3 if e.smoothness(plant.field) == e.Smoothness.SMOOTH else 2


def _bound_in_input(sizes: Sequence[Expr], count: int, region: Region, within: Sequence[Expr], box: Box) -> Array:
    """(a, b) with sum_k sizes_k s^k <= a + b s² for 0 <= s <= 1, wherever `within` is <= 0 in the box (Lemma 3)."""
    pair = [sizes[0] + TANGENT / 2 * sizes[1], 0.5 / TANGENT * sizes[1] + e.total(sizes[2:])]
    whitened = region.whiten([*pair, *within])
    ones = np.ones(count - region.n) * (1 + 8 * EPS)
    budget = _BOXES_FOR_FEW_STATES if region.n <= _FEW_STATES else _BOXES_FOR_MORE_STATES
    budget = min(budget, _BOXES_FOR_ALL_SURFACES // len(region.surfaces))
    lo = np.r_[box[0], -ones]
    hi = np.r_[box[1], ones]
    return upper_bounds(whitened[:2], lo, hi, within=whitened[2:], split=range(region.n), budget=budget)


def remainders(rates: WorstCaseRates, region: Region, box: Box) -> Array:
    """The first two `DerivativeBounds` of each surface, where `box` holds the set in y (Lemma 3)."""
    out = []
    known: dict[tuple[Expr, ...], Array] = {}  # by the gradient: opposite faces have the same bounds
    for surface in region.scaled:
        slope = tuple(e.gradient(surface, rates.x))
        if slope not in known:
            powers, count = rates.derivative(surface, smoothness(rates.plant))
            known[slope] = _bound_in_input([abs(power) for power in powers], count, region, region.scaled, box)
            known[tuple(-part for part in slope)] = known[slope]
        out.append(known[slope])
    return np.maximum(out, 0.0)


def physical_box(region: Region, box: Box) -> Box:
    """A box in x that holds this box in y (Lemma 8)."""
    middle = Ball(((box[0] + box[1]) / 2)[:, None], ((box[1] - box[0]) / 2 * UP)[:, None])
    states = (region.frame @ middle + region.centre[:, None])[:, 0]
    return np.nextafter(states.mid - states.radius, -np.inf), np.nextafter(states.mid + states.radius, np.inf)


def sensor_error(plant: Plant, bound: Array, region: Region, box: Box) -> tuple[Array, Box]:
    """The error of the state that the test is given, and a box in y that holds all such states (Lemmas 12, 14)."""
    error = reading_error(plant, bound, physical_box(region, box))
    wider = inverse(region.frame).size @ error * UP
    return error, ((box[0] - wider) * UP, (box[1] + wider) * UP)


def step_constants(plant: Plant, bound: Array, region: Region, box: Box) -> Array:
    """A row of `DerivativeBounds` for each surface, as many as the plant needs (Lemmas 3, 12)."""
    numbers = (tuple(np.ravel(array).tolist()) for array in (bound, region.centre, region.frame, box))
    return _step_constants(plant, region.surfaces, *numbers).copy()


@functools.lru_cache(maxsize=4)  # a search asks for them just before the checker does
def _step_constants(plant: Plant, surfaces: tuple[Expr, ...], *numbers: tuple[float, ...]) -> Array:
    bound, centre, frame, sides = map(np.array, numbers)
    region = Region(surfaces, centre, frame.reshape(plant.n, plant.n))
    box = sides[: plant.n], sides[plant.n :]
    rates = WorstCaseRates.at(plant, bound)
    if plant.perfect_sensor is plant:
        return remainders(rates, region, box)
    error, wide = sensor_error(plant, bound, region, box)

    def variation(function: Expr) -> Expr:
        return e.dot(error, map(abs, e.gradient(function, rates.x)))

    table = np.zeros((len(region.surfaces), len(DerivativeBounds._fields)))
    slopes = [variation(surface) for surface in region.scaled]
    within: list[Expr] = []
    for _ in range(2):  # the first bounds, over the whole box, say where readings can lie
        table[:, 2] = [_bound_in_input([slope, e.ZERO], region.n, region, within, wide)[0] for slope in slopes]
        table[:, 2] += TOLERANCE  # for a flat surface the bound is attained, and the shield's rounding needs room
        if not np.isfinite(table).all():
            return table
        within = [surface - float(level) for surface, level in zip(region.scaled, table[:, 2])]
    if len(plant.secure):
        table[:, :2] = remainders(rates, region, box)
        for surface, row in zip(region.scaled, table):
            for order in range(1, smoothness(plant)):
                powers, count = rates.derivative(surface, order)
                sizes = [variation(power) for power in powers]
                row[2 * order + 1 : 2 * order + 3] = _bound_in_input(sizes, count, region, within, wide)
    return np.maximum(table, 0.0)


def continuous_test(rates: WorstCaseRates, surfaces: Sequence[Expr], dt: float) -> StepTest:
    """B + dt*φ <= 0. Where B = 0 this is the paper's condition, whatever dt is (Lemma 4)."""
    rows = []
    for owner, surface in enumerate(surfaces):
        constant, linear = rates.rate(surface)
        rows.append(Row(owner, dt * constant, [dt * a for a in linear], [e.ZERO] * len(linear)))
    return StepTest(surfaces, rows, *rates.box)


def held_row(
    rates: WorstCaseRates,
    first: Row,
    surface: Expr,
    constants: DerivativeBounds,
    side: int = 1,
    second: Quadratic | None = None,
) -> Row:
    """An upper (side 1) or lower (side -1) bound on B(x(dt)), given the first-order row and maybe Q (Lemma 1)."""
    dt = e.lift(rates.plant.dt)
    half = 0.5 * dt**2
    if smoothness(rates.plant) == 3:
        second = second or rates.second_derivative_bound(surface, side)
        last = side * (dt / 3)
    else:
        second = Quadratic(e.ZERO, [e.ZERO] * len(first.linear), [e.ZERO] * len(first.linear))
        last = e.lift(side)
    square = [q + last * constants.remainder_gain + constants.curvature_error_gain for q in second.square]
    return Row(
        first.owner,
        first.constant + half * (second.constant + last * constants.remainder + constants.curvature_error),
        [a + half * b for a, b in zip(first.linear, second.linear)],
        [p + half * (e.positive_part(q) if side > 0 else q) for p, q in zip(first.square, square)],
    )


def readings(surfaces: Sequence[Expr], table: Array) -> list[Expr]:
    """Surfaces that are <= 0 at every reading of a state of the set (Lemma 12)."""
    return [surface - DerivativeBounds(*row).level_error for surface, row in zip(surfaces, table, strict=True)]


def held_test(rates: WorstCaseRates, surfaces: Sequence[Expr], table: Array, coupled: bool = False) -> StepTest:
    """The test for inputs held over dt, with the table from `step_constants` (Lemmas 1, 2, 12)."""
    dt = rates.plant.dt
    constants = [DerivativeBounds(*row) for row in table]
    first = list(continuous_test(rates, surfaces, dt).rows)
    if len(table[0]) > 2:
        for k, (row, surface, bounds) in enumerate(zip(first, surfaces, constants, strict=True)):
            level = -e.positive_part(-surface - bounds.level_error)  # the true state is known to be in the set
            constant = level + row.constant + dt * e.lift(bounds.rate_error)
            first[k] = Row(-1, constant, row.linear, [dt * e.lift(bounds.rate_error_gain)] * len(row.linear))
    second = [
        held_row(rates, row, surface, bounds, second=bound)
        for row, surface, bounds in zip(first, surfaces, constants, strict=True)
        for bound in (second_derivative_bounds(rates, surface) if coupled else [None])
    ]
    return StepTest(readings(surfaces, table), [*first, *second], *rates.box)
