"""Disturbances that make obstacles walk. `stroll` and `chase` are for a `Routine`.

A walker is a state that only the disturbance moves. Each function gives, by walker, a point of [-1, 1], which spans
that state's disturbance. Neither leads a walker out of its range, unless the disturbance is one-sided and must.
"""

import functools
from functools import reduce

import numpy as np

from .._compile.simd import Number, Row, Value, clip, larger, select
from ..algebra import expr as e
from ..algebra.tape import Tape
from ..algebra.unrolled import evaluate
from ..errors import InputError
from ..model.obstacles import limits_on, passive_states
from ..model.plant import Plant
from .randomness import WAYPOINT_SLOT, uniform

WALKS = ("walk", "chase")
_LONGEST_LEG = 2**30  # steps


def check_walk(plant: Plant, mode: str) -> None:
    """Refuse a mode that has nothing to move."""
    if mode in WALKS and not passive_states(plant):
        raise InputError(
            f"disturbance: {mode!r} is for states that only the disturbance moves, and {plant.name} has none"
        )


def _walkers(plant: Plant) -> list[int]:
    return [j for j in passive_states(plant) if plant.uncertain.radius[j] > 0]


def _step_length(plant: Plant) -> float:
    """How far a disturbance of 1 moves a state in one step."""
    return 1.0 if plant.discrete else plant.dt


def _share(plant: Plant, j: int, move: Number) -> Number:
    """The point that moves a walker as nearly this far in one step as its disturbance allows."""
    return clip((move / _step_length(plant) - plant.uncertain.middle[j]) / plant.uncertain.radius[j], -1.0, 1.0)


def stroll(plant: Plant, state: Row, key: Value, clock: Number) -> dict[int, Number]:
    """Steadily towards a random point of the range, and then another. A leg is the time to cross half of the range."""
    shares = {}
    for j in _walkers(plant):
        low, high = (side[j] for side in plant.box)
        stride = plant.uncertain.radius[j] * _step_length(plant)
        leg = int(np.clip((high - low) / 2 / stride, 1, _LONGEST_LEG))
        taken = np.fmod(clock, leg)
        waypoint = low + (high - low) * uniform(key, clock - taken, WAYPOINT_SLOT + j)
        shares[j] = _share(plant, j, (waypoint - state[j]) / (leg - taken))
    return shares


@functools.lru_cache(maxsize=32)
def _pursuers(plant: Plant) -> list[tuple[list[int], Tape]]:
    """Groups of walkers that share their limits with the rest of the plant, and the gradient of the highest limit."""
    rest = sum(1 << j for j in set(range(plant.n)) - set(passive_states(plant)))
    groups: dict[e.Expr, list[int]] = {}
    for j in _walkers(plant):
        if limits := [limit for limit in limits_on(plant, [j]) if limit.uses & rest]:
            groups.setdefault(e.maximum(*limits), []).append(j)
    x = e.variables(plant.n)
    return [(group, Tape(e.gradient(limit, [x[j] for j in group]), plant.n)) for limit, group in groups.items()]


def chase(plant: Plant, state: Row) -> dict[int, Number]:
    """At full speed up the gradient of each walker's limit, which for a distance is straight at the vehicle."""
    shares = {}
    for group, gradient in _pursuers(plant):
        slopes = evaluate(gradient, list(state))
        strides = plant.uncertain.radius[group] * _step_length(plant)
        steepest = reduce(larger, (abs(slope) / stride for slope, stride in zip(slopes, strides)))
        for j, slope in zip(group, slopes):
            move = select((steepest > 0) & (steepest < np.inf), slope / steepest, 0.0)
            low, high = (side[j] - state[j] for side in plant.box)
            shares[j] = _share(plant, j, clip(move, low, high))
    return shares
