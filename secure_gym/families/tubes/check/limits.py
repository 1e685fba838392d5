"""Whether a step of a tube keeps the plant's limits at every instant (Lemma 34)."""

from typing import NamedTuple

import numpy as np

from ...._compile.jit import helper
from ...._support import Array
from ....algebra.enclosure import Enclosure
from ....algebra.interval import EPS
from ....model.defaults.extent import linear_walls
from ....proofs.claim import Unproved
from .coordinates import Coordinates
from .linearisation import HIGH, LOW, MIDDLE, Pieces, PieceScratch, enclose_piece, piece_model, piece_scratch, pieces
from .model import MOST_RADIANS
from .sets import ROUNDING, Section, absolute_inner, support

_INWARD = 1e-12  # relative. Walls move in by this much, so that intervals can show the limits to hold between them


class Limits(NamedTuple):
    """A state keeps every limit if it is between the `walls` and every one of the `others` is at most 0."""

    walls: Array
    unit: Array
    others: Pieces


class LimitScratch(NamedTuple):
    pieces: PieceScratch
    direction: Array
    generators: Array


def build_limits(coordinates: Coordinates, within: Array) -> Limits:
    """The plant's limits, and the box `within`. Whatever finds the walls, intervals show which limits they imply."""
    plant = coordinates.plant
    walls = np.array(linear_walls(plant.safe_set.surfaces, plant.n))[:, coordinates.order]
    walls = np.array(
        [np.maximum(walls[0], within[0, coordinates.order]), np.minimum(walls[1], within[1, coordinates.order])]
    )
    walls = np.where(coordinates.is_angle, np.clip(walls, -MOST_RADIANS, MOST_RADIANS), walls)
    walls += [[1], [-1]] * np.where(np.isfinite(walls), _INWARD * np.maximum(np.abs(walls), coordinates.unit), 0)
    if not (walls[0] <= walls[1]).all():
        raise Unproved("the box that the tubes are to stay in holds no safe state")
    limits = coordinates.renumbered(plant.safe_set.scaled)
    implied = Enclosure(limits, plant.n)(*walls)[1] <= 0 if limits else np.zeros(0, bool)
    others = pieces([limit for limit, is_implied in zip(limits, implied) if not is_implied])
    return Limits(np.ascontiguousarray(walls), coordinates.unit.copy(), others)


def limit_scratch(limits: Limits, generators: int) -> LimitScratch:
    return LimitScratch(piece_scratch(limits.others), np.zeros(len(limits.unit)), np.zeros(generators))


@helper
def worse(level: float, other: float) -> float:
    """The higher of two levels, where NaN is beyond every limit."""
    return max(level, other) if other == other else np.inf


@helper
def wall_level(limits: Limits, box: Array) -> float:
    """At most 0 just if the box is between the walls."""
    level = -np.inf
    for i, unit in enumerate(limits.unit):
        if limits.walls[0, i] > -np.inf:
            level = worse(level, (limits.walls[0, i] - box[LOW, i]) / unit)
        if limits.walls[1, i] < np.inf:
            level = worse(level, (box[HIGH, i] - limits.walls[1, i]) / unit)
    return level


@helper
def box_level(limits: Limits, box: Array, scratch: LimitScratch) -> float:
    """At most 0 only if the whole box keeps the limits. Its sides may be infinite."""
    level = wall_level(limits, box)
    for k in range(len(limits.others.variables)):
        if level <= 0:
            level = worse(level, enclose_piece(limits.others, k, box, scratch.pieces))
    return level


@helper
def _highest(limits: Limits, section: Section, box: Array, scratch: LimitScratch) -> float:
    """The largest direction·(state - middle of the box) over a cross-section."""
    direction = scratch.direction
    total = support(section, direction, scratch.generators)
    for i, slope in enumerate(direction):
        if slope != 0:
            offset = section.centre[i] - box[MIDDLE, i] / limits.unit[i]
            total += slope * offset + ROUNDING * abs(slope * offset)
            if i >= len(section.ellipsoid):
                total += abs(slope) * section.radius[i] * (1 + ROUNDING)
    return total


@helper
def step_level(limits: Limits, now: Section, after: Section, box: Array, bulge: Array, scratch: LimitScratch) -> float:
    """At most 0 only if the limits hold in the box wherever a state is within `bulge` of a chord between the two."""
    level = wall_level(limits, box)
    direction = scratch.direction
    for k in range(len(limits.others.variables)):
        highest = enclose_piece(limits.others, k, box, scratch.pieces)
        if highest > 0:  # a corner of the box may break the limit where the tube does not
            direction[:] = 0.0
            value, spread, remainder = piece_model(limits.others, k, box, scratch.pieces, direction)
            for i, unit in enumerate(limits.unit):
                direction[i] *= unit
            ends = worse(worse(-np.inf, _highest(limits, now, box, scratch)), _highest(limits, after, box, scratch))
            highest = value + ends + absolute_inner(direction, bulge) + remainder
            highest += 4 * EPS * (abs(value) + remainder) + ROUNDING * spread
        level = worse(level, highest)
    return level
