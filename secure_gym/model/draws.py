"""Starts spread over a set that has holes or several pieces, as a function of Gaussian draws alone."""

import numpy as np

from .._support import Array
from .plant import Plant
from .sets import StateSet

# Multiplying a uniform number by these, modulo 1, brings up digits that are all but independent of each other.
PLACE, DIRECTION, PIECE = 257.0, 65_537.0, 16_777_259.0
_PROBES = 32  # along a ray, in each round
_ROUNDS = 6  # which find the edge to a billionth of the ray's length
_HALVINGS = 11  # of the way to the edge, in place of those rounds if the set is costly


def uniform(normal: Array, purpose: float) -> Array:
    """Numbers in [0, 1), one for each standard normal one. `purpose` is `PLACE`, `DIRECTION` or `PIECE`."""
    from scipy.special import ndtr

    return ndtr(normal) * purpose % 1


def last_inside(region: StateSet, inside: Array, outside: Array) -> Array:
    """By bisection between each pair, a state of the set that is near its edge."""
    for _ in range(_HALVINGS if len(inside) else 0):
        middle = (inside + outside) / 2
        passes = (region.level(middle) <= 0)[:, None]
        inside = np.where(passes, middle, inside)
        outside = np.where(passes, outside, middle)
    return inside


def walk_to_edge(region: StateSet, plant: Plant, starts: Array, normal: Array) -> Array:
    """From each start in the set, a state just inside its edge. The set's frame is half of a box that holds it."""
    directions = uniform(normal, DIRECTION) - 0.5
    directions[directions == 0] = 0.5
    bounded = np.delete(directions, plant.periodic, axis=1) if len(plant.periodic) < plant.n else directions
    stride = directions / np.abs(bounded).max(axis=1, keepdims=True) * 2 * np.diag(region.frame)
    if region.is_costly:
        return plant.wrap(last_inside(region, starts, starts + stride))
    rows = np.arange(len(starts))
    for _ in range(_ROUNDS):
        stride = stride / _PROBES
        probes = starts[:, None] + np.arange(_PROBES + 1)[:, None] * stride[:, None]
        first_outside = (region.level(probes) > 0).argmax(axis=1)
        starts = probes[rows, np.maximum(first_outside - 1, 0)]
    return plant.wrap(starts)


def edge_states(region: StateSet, plant: Plant, rays: Array) -> Array:
    """`StateSet.edge` for a set that has no one edge in a direction: each ray is used as a draw."""
    states = region.sample(rays @ region.frame, np.ones(len(rays)), 1.0)
    missed = region.level(states) > 0
    if missed.any():
        states[missed] = walk_to_edge(region, plant, np.tile(region.centre, (missed.sum(), 1)), rays[missed])
    return states
