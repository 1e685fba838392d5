"""Rigorous checks that a state is a real counterexample (Lemma 11)."""

import numpy as np

from ...._support import Array
from ....algebra import expr as e
from ....algebra.enclosure import Enclosure
from ....algebra.expr import Expr
from ....model.plant import Plant
from ....model.region import Region
from ....proofs.bounds import upper_bounds
from .conditions import DerivativeBounds, continuous_test, held_row
from .rates import WorstCaseRates, attack_range

_ROUNDING = 1e-14  # relative: the attack's range is narrowed by it, and the defender's widened
_SHARP = 1e-3  # branch and bound goes on while it gains this share


def _weakened(plant: Plant, bound: Array) -> WorstCaseRates:
    """For an attack box inside the real one (Lemma 11)."""
    return WorstCaseRates(plant, *attack_range(plant, bound, -_ROUNDING))


def _inside(region: Region, state: Array) -> bool:
    return bool((Enclosure(region.surfaces, region.n)(state, state)[1] <= 0).all())


def unsafe_member(region: Region, plant: Plant, state: Array) -> bool:
    """The state is in the set and outside the safe set (Lemma 11)."""
    if (plant.wrap(state) != state).any():  # the limits speak of the wrapped angle
        return False
    return _inside(region, state) and bool((Enclosure(plant.safe_set.surfaces, plant.n)(state, state)[0] > 0).any())


def least_rate(rates: WorstCaseRates, surface: Expr) -> Expr:
    """The rate of change that the adversary can force, whatever the secure inputs are (Lemma 11)."""
    low, high = (side * (1 + _ROUNDING) for side in rates.box)
    constant, linear = rates.rate(surface)
    best = (0.5 * ((a + e.lift(b)) * g - (b - e.lift(a)) * abs(g)) for a, b, g in zip(low, high, linear))
    return constant + e.total(best)


def pushed_out(plant: Plant, region: Region, bound: Array, inner: Array, outer: Array) -> bool:
    """Between two nearby states lies an edge point where every secure input loses at once (Lemma 11)."""
    if not _inside(region, inner):
        return False
    rates = _weakened(plant, bound)
    count = len(region.surfaces)
    program = Enclosure([*region.surfaces, *(least_rate(rates, surface) for surface in region.surfaces)], region.n)
    least, most = program(np.minimum(inner, outer), np.maximum(inner, outer))
    crossed = program(outer, outer)[0][:count] > 0
    touched = ~(most[:count] < 0)
    return bool(crossed.any() and (least[count:][touched] > 0).all())


def cornered(
    plant: Plant, region: Region, bound: Array, state: Array, weights: Array, reach: Array, time: float
) -> bool:
    """From this state of the set, the adversary makes a blend of surfaces positive within `time` (Lemma 11).

    It serves at corners, where each surface may be defended alone and no input defends them all. The state must not be
    able to get further than `reach` in that time.
    """
    if not (_inside(region, state) and (weights >= 0).all() and time > 0):
        return False
    blend = e.dot(weights, region.scaled)
    low, high = plant.input_box(bound)
    lo = np.nextafter(state - reach, -np.inf)
    hi = np.nextafter(state + reach, np.inf)
    speed = np.abs(Enclosure(plant.field, plant.n + plant.m)(np.r_[lo, low], np.r_[hi, high])).max(axis=0)
    if not ((speed + plant.disturbance_box) * time * (1 + _ROUNDING) <= reach).all():
        return False
    rate = Enclosure([least_rate(_weakened(plant, bound), blend)], plant.n)(lo, hi)[0][0]
    start = Enclosure([blend], plant.n)(state, state)[0][0]
    return bool(rate > 0 and rate * time * (1 - _ROUNDING) > -start)


def overshoots(plant: Plant, region: Region, bound: Array, table: Array, state: Array) -> bool:
    """From this state of the set, every held input lets a constant attack leave the set within dt (Lemma 11)."""
    if not _inside(region, state):
        return False
    rates = _weakened(plant, bound)
    v = e.variables(len(rates.secure), plant.n)
    lo, hi = (np.r_[state, side * (1 + _ROUNDING)] for side in rates.box)
    first = continuous_test(rates, region.scaled, plant.dt).rows
    for start, surface, constants in zip(first, region.scaled, table):
        row = held_row(rates, start, surface, DerivativeBounds(*constants[:2]), side=-1)
        lowest = surface + row.constant + e.dot(row.linear, v) + e.dot(row.square, [part**2 for part in v])
        if upper_bounds([-lowest], lo, hi, gain=_SHARP)[0] < 0:
            return True
    return False
