"""Proposes a union of polytopes for a plant with obstacles: one around each of several equilibria."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .... import clock
from ...._support import Array
from ....algebra.tape import Jacobian, Tape
from ....certificate import Certificate
from ....checker import check
from ....model.geometry import directions, even_points
from ....model.plant import Plant
from ....proofs.submission import Submission
from ...cells.check.lookup import MOST_STATES
from ...polytopes.search.strategy import Polytopes
from ...strategy import Strategy, log_volume
from ..check.evidence import joined

_STARTS = 512  # from which equilibria are sought
_NEWTON_STEPS = 12
_AT_REST = 1e-9  # fraction of each state's range that an equilibrium may move in a step
_INPUT_ROOM = 0.02  # fraction of each secure input's range that an equilibrium must leave on both sides
_RAYS = 64  # along which the room around an equilibrium is measured
_RAY_PROBES = np.geomspace(0.002, 1, 48)  # fractions of the ranges
_COVERED = -0.15  # an equilibrium with this level in a piece needs none of its own; below 0, so that pieces overlap
_LEAST_ROOM = 0.25  # fraction of the largest room, below which a piece is not worth its cost
_MOST_PIECES = 16
_MOST_FAILURES = 4  # in a row
_LEFT_TO_CELLS = 1.0  # in log volume: with few states, a union is tried only if more than this is missing
_LEAST_FRACTION = 0.01


class Unions(Strategy):
    """Building the pieces is its estimate."""

    name = "union"
    built_from = Polytopes.name
    estimates_quickly = False

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._proposed = functools.cache(lambda fraction: propose(self.plant, self.bound(fraction)))

    def unsuited(self) -> str | None:
        return "the safe set is convex" if self.plant.domain.is_convex else super().unsuited()

    def _estimate(self, fraction: float, to_beat: float) -> float:
        if not self.alone and to_beat > self.plant.domain.log_volume - _LEFT_TO_CELLS and self.plant.n <= MOST_STATES:
            return -math.inf
        self.failure = "no convex piece has a polytope"
        return log_volume(self._proposed(fraction))

    def _prove(self, fraction: float) -> Certificate | None:
        found = self._proposed(fraction)
        return found and self._accepted(check(*found))

    def largest_bound(self, floor: float, low: float, high: float = 1.0) -> Certificate | None:
        """Each estimate takes long, so halve the fraction until one keeps the floor."""
        while high > max(low, _LEAST_FRACTION):
            if self.estimate(high, floor) >= floor:
                return self.prove(high)
            high /= 2
        return None


def propose(plant: Plant, bound: ArrayLike | None) -> Submission | None:
    """Cover the free space with proved polytopes until the clock's soft limit. A single one is not made a union.

    The next piece is built around the equilibrium that has the most room, of those that no piece holds well.
    """
    radii = plant.bound(bound)
    anchors = _equilibria(plant, radii)
    states = anchors[:, : plant.n]
    room = _room(plant, states)
    waiting = room >= _LEAST_ROOM * room.max(initial=0)
    pieces: list[Submission] = []
    failures = 0
    while waiting.any() and len(pieces) < _MOST_PIECES and failures < _MOST_FAILURES and not clock.should_finish():
        best = np.where(waiting, room, -1).argmax()
        search = Polytopes(plant, radii)
        search.anchor = anchors[best]
        piece = search.propose()
        waiting &= np.linalg.norm((states - states[best]) / (plant.box[1] - plant.box[0]), axis=1) > room[best] / 2
        failures += 1
        if piece is not None and check(*piece):
            pieces.append(piece)
            waiting &= piece.claim.region.level(states) > _COVERED
            failures = 0
    if len(pieces) <= 1:
        return pieces[0] if pieces else None
    return Submission(*joined(pieces))


def _equilibria(plant: Plant, bound: Array) -> Array:
    """Rows of states and inputs at which the plant rests, with the attack in mid-range, spread over the domain."""
    n = plant.n
    low, high = np.c_[plant.box, plant.input_box(bound)]
    width = high - low
    points = np.tile((low + high) / 2, (_STARTS + 1, 1))
    points[:, :n] = np.r_[[plant.equilibrium], low[:n] + width[:n] * even_points(n, _STARTS)]
    points[:, n + plant.secure] = plant.trim[plant.secure]
    free = np.r_[np.arange(n), n + plant.secure]
    field = plant.uncertain.in_mid_range(plant.uncertain.field)
    rates = Tape(field, len(low))
    slopes = Jacobian(field, len(low))
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            drift = np.nan_to_num(rates(points) / width[:n], posinf=0.0, neginf=0.0)
            if np.abs(drift).max() * plant.dt < _AT_REST:
                break
            matrices = np.nan_to_num(slopes(points)[..., free] * width[free] / width[:n, None], posinf=0.0, neginf=0.0)
            points[:, free] -= (np.linalg.pinv(matrices) @ drift[..., None])[..., 0] * width[free]
            points = np.clip(points, low, high)
        resting = (np.abs(rates(points)) * plant.dt < _AT_REST * width[:n]).all(axis=1)
    spare = np.minimum(points - low, high - points)[:, n + plant.secure] / width[n + plant.secure]
    return points[resting & (spare >= _INPUT_ROOM).all(axis=1) & (plant.domain.level(points[:, :n]) < 0)]


def _room(plant: Plant, states: Array) -> Array:
    """About the distance from each state to the edge of the domain, in fractions of the ranges."""
    n = plant.n
    rays = np.r_[np.eye(n), -np.eye(n), directions(n, _RAYS)] * (plant.box[1] - plant.box[0])
    room = np.zeros(len(states))
    clear = np.arange(len(states))
    for distance in _RAY_PROBES:
        clear = clear[(plant.domain.level(states[clear, None] + distance * rays) <= 0).all(axis=1)]
        room[clear] = distance
    return room
