"""The sets in which a tube may end, and the test that it has entered one (Lemma 35)."""

from typing import NamedTuple

import numpy as np

from ...._compile.jit import helper, inlined, lean_kernel
from ...._support import Array
from ....algebra.interval import EPS
from .limits import Limits, LimitScratch, box_level
from .linearisation import set_side
from .model import TURN, UNIT, Model
from .sets import ROUNDING, FoldScratch, Section, fold, fold_scratch, inner, is_positive_definite, trace

_FARTHEST = 0.92  # of an ellipsoid's radius. A centre further out leaves no room, and is not worth a test
_LEAST_WEIGHT = 1e-3  # in a sum of ellipsoids
NOT_NEAR, NOT_INSIDE = 1.0, 2.0  # levels that say why a tube has not ended


class RestingSets(NamedTuple):
    """Set s is a resting point, plus `generators[s]`, plus `ellipsoids[s]`, in the `held` states. The largest is first.

    A resting point is `point`, but for the states that may rest `anywhere`. From the set, the feedback about that point
    keeps each held state within `reach[s]` of it for ever, and moves each other by no more than that, as long as all
    stay in `ranges`. Nothing is assumed of `metrics`, or of the `leads` that choose the resting point.
    """

    held: int
    point: Array
    inputs: Array
    anywhere: Array
    ranges: Array
    generators: Array
    ellipsoids: Array
    reach: Array
    metrics: Array
    leads: Array


class RestScratch(NamedTuple):
    """After `enter` has passed, `resting_point` and `reach` say where the plant stays."""

    offset: Array
    resting_point: Array
    reach: Array
    box: Array
    room: Array
    differences: FoldScratch


def rest_scratch(n: int, tracked: int, generators: int) -> RestScratch:
    room = np.zeros((tracked, tracked))
    return RestScratch(
        np.zeros(tracked), np.zeros(n), np.zeros(n), np.zeros((4, n)), room, fold_scratch(tracked, generators)
    )


@inlined
def difference(state: float, reference: float, turn: float) -> float:
    """The shorter way round, for an angle. `turn` is 0 for any other state."""
    apart = state - reference
    return apart - turn * np.rint(apart / turn) if turn else apart


@inlined
def _distance(metric: Array, offset: Array) -> float:
    square = 0.0
    for i in range(len(offset)):
        square += offset[i] * inner(metric[i], offset)
    return np.sqrt(abs(square))


@lean_kernel
def lies_in(rest: RestingSets, s: int, section: Section, steps: int, turn: Array, scratch: RestScratch) -> bool:
    """Whether the cross-section after this many steps lies in set s, given its centre's `scratch.offset`.

    Each generator is a share of the set's own of the same age, plus a difference. The differences, the ellipsoid and
    the offset must then fit in the set's ellipsoid together.
    """
    held, own, offset, room = rest.held, rest.generators[s], scratch.offset, scratch.room
    differences = scratch.differences.columns
    blocks, width = own.shape[1:]
    differences[:] = 0.0
    for k in range(blocks * width):
        age, place = (k // width - steps) % blocks, k % width
        along = size = 0.0
        for i in range(held):
            along += section.generators[i, k] * own[i, age, place]
            size += own[i, age, place] ** 2
        share = min(max(along / size, -1.0), 1.0) if size > 0 else 0.0
        for i in range(held):
            differences[i, k] = section.generators[i, k] - share * own[i, age, place]
    blur = 0.0  # the radius of a ball that holds the rounding of the differences and of the offset
    room[:] = 0.0
    for i in range(held):
        blur += ROUNDING * (section.radius[i] + rest.reach[s, i]) + 16 * EPS * (abs(section.centre[i]) + turn[i])
        for j in range(held):
            room[i, j] = section.ellipsoid[i, j]
    fold(room, rest.metrics[s], scratch.differences, 0.0)

    weight = min(max(_distance(rest.metrics[s], offset), _LEAST_WEIGHT), _FARTHEST)
    own_weight = 1 - weight - 2 * _LEAST_WEIGHT  # the offset has `weight`, and the blur the least
    size = trace(rest.ellipsoids[s]) + trace(room) / own_weight + inner(offset, offset) / weight
    for i in range(held):
        for j in range(i + 1):
            room[i, j] = rest.ellipsoids[s, i, j] - room[i, j] / own_weight - offset[i] * offset[j] / weight
        room[i, i] -= blur**2 / _LEAST_WEIGHT + ROUNDING * size
    return is_positive_definite(room, held)


@inlined
def _choose_point(rest: RestingSets, s: int, section: Section, turn: Array, scratch: RestScratch) -> None:
    """The resting point that is nearest in set s, and the centre's offset from it."""
    offset, point = scratch.offset, scratch.resting_point
    offset[:] = 0.0
    for i in range(len(point)):
        point[i] = section.centre[i]
        if i < rest.held and not rest.anywhere[i]:
            point[i] = rest.point[i]
            offset[i] = difference(section.centre[i], point[i], turn[i])
    for i in range(rest.held):
        if rest.anywhere[i]:
            point[i] -= inner(rest.leads[s, i], offset)
    for i in range(rest.held):
        if rest.anywhere[i]:
            offset[i] = section.centre[i] - point[i]


@inlined
def _set_box(rest: RestingSets, s: int, section: Section, unit: Array, scratch: RestScratch) -> bool:
    """The box in which the plant would stay, in its own units. False if that leaves the ranges."""
    in_range = True
    for i, middle in enumerate(scratch.resting_point):
        reach = rest.reach[s, i] + (0.0 if i < rest.held else section.radius[i])
        scratch.reach[i] = reach = reach + 4 * EPS * (reach + abs(middle))
        low, high = (middle - reach) * unit[i], (middle + reach) * unit[i]
        in_range &= rest.ranges[0, i] <= low and high <= rest.ranges[1, i]
        set_side(scratch.box, i, low, high)
    return in_range


@helper
def enter(
    model: Model,
    limits: Limits,
    rest: RestingSets,
    section: Section,
    steps: int,
    scratch: RestScratch,
    limit_scratch: LimitScratch,
) -> float:
    """A level of at most 0 if the cross-section lies in a resting set that keeps the limits for ever."""
    for s in range(len(rest.ellipsoids)):
        _choose_point(rest, s, section, model.states[TURN], scratch)
        if not _distance(rest.metrics[s], scratch.offset) < _FARTHEST:
            break
        if not _set_box(rest, s, section, model.states[UNIT], scratch):
            continue
        level = box_level(limits, scratch.box, limit_scratch)
        if level <= 0:
            return level if lies_in(rest, s, section, steps, model.states[TURN], scratch) else NOT_INSIDE
    return NOT_NEAR
