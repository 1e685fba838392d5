"""Rigorous checks that a state is a real counterexample."""

from typing import Any

import numpy as np

from .._support import Array
from ..algebra import expr as e
from ..algebra.enclosure import Enclosure
from ..model.plant import Plant
from ..model.region import Region
from .bounds import upper_bounds
from .conditions import Game, continuous_test, held_row


def _weakened(plant: Plant, bound: Any) -> Game:
    """A game whose attack box lies inside the real one, where `Game.at` rounds outward."""
    low, high = (side[plant.vulnerable] for side in plant.input_box(bound))
    trim = plant.trim[plant.vulnerable]
    radius = np.maximum((high - low) / 2 - 1e-14 * (np.abs(low) + np.abs(high)), 0)
    return Game(plant, ((low - trim) + (high - trim)) / 2, radius)


def _inside(region: Region, state: Array) -> bool:
    return bool((Enclosure(region.surfaces, region.n)(state, state)[1] <= 0).all())


def unsafe_member(region: Region, safe: Region, state: Array) -> bool:
    """The state is in the set and outside the safe set."""
    return _inside(region, state) and bool((Enclosure(safe.surfaces, safe.n)(state, state)[0] > 0).any())


def pushed_out(plant: Plant, region: Region, bound: Any, inner: Array, outer: Array) -> bool:
    """Between two nearby states lies an edge point where every secure input loses at once."""
    if not _inside(region, inner):
        return False
    game = _weakened(plant, bound)
    low, high = (side * (1 + 1e-14) for side in game.box)
    rates = []
    for surface in region.surfaces:
        constant, linear = game.rate(surface)
        best = (0.5 * ((a + e.lift(b)) * g - (b - e.lift(a)) * abs(g)) for a, b, g in zip(low, high, linear))
        rates.append(constant + e.total(best))
    count = len(rates)
    program = Enclosure([*region.surfaces, *rates], region.n)
    least, most = program(np.minimum(inner, outer), np.maximum(inner, outer))
    crossed, clear = program(outer, outer)[0][:count] > 0, most[:count] < 0
    return bool(clear.sum() == count - 1 and (crossed & (least[count:] > 0)).any())


def overshoots(plant: Plant, region: Region, bound: Any, constants: Array, state: Array) -> bool:
    """From this state of the set, every held input lets a constant attack leave the set within dt."""
    if not _inside(region, state):
        return False
    game, n = _weakened(plant, bound), plant.n
    v = e.variables(len(game.secure), n)
    lo, hi = (np.r_[state, side * (1 + 1e-14)] for side in game.box)
    first = continuous_test(game, region.scaled, plant.dt).rows
    for start, surface, remainder in zip(first, region.scaled, constants):
        row = held_row(game, start, surface, remainder, side=-1)
        lowest = surface + row.constant + e.dot(row.linear, v) + e.dot(row.square, [part**2 for part in v])
        if upper_bounds([-lowest], lo, hi, gain=1e-3)[0] < 0:
            return True
    return False
