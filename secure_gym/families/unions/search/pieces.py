"""Proposes a union of polytopes for a plant with obstacles: one around each of several equilibria."""

import math
import time
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ...._support import Array
from ....algebra.tape import Jacobian, Tape
from ....checker import check
from ....model.geometry import directions, even_points
from ....model.plant import Plant
from ....proofs.submission import Submission
from ...polytopes import search as polytopes
from ..check.evidence import joined

_STARTS = 512  # from which equilibria are sought
_NEWTON_STEPS = 12
_AT_REST = 1e-9  # share of each state's range that an equilibrium may move in a step
_INPUT_ROOM = 0.02  # share of each secure input's range that an equilibrium must leave on both sides
_RAYS = 64  # along which the room around an equilibrium is measured
_RAY_PROBES = np.geomspace(0.002, 1, 48)  # shares of the ranges
_COVERED = -0.15  # an equilibrium with this level in a piece needs none of its own; below 0, so that pieces overlap
_LEAST_ROOM = 0.25  # share of the largest room, below which a piece is not worth its cost
_MOST_PIECES = 16
_MOST_FAILURES = 4  # in a row


def propose(
    plant: Plant, bound: ArrayLike | None, *, deadline: float = math.inf, tick: Callable[[], None] = lambda: None
) -> Submission | None:
    """Cover the free space with polytopes. Each has passed the checker; the union is not proved until it has too.

    The next piece is built around the equilibrium that has the most room, of those that no piece holds well.

    Args:
        plant: With more than one equilibrium, as a vehicle has.
        bound: On |u - trim| for the vulnerable inputs, in their units. None is their full range.
        deadline: In `time.monotonic()` seconds. When it passes, the pieces so far are joined.
        tick: Called after each piece.

    Returns:
        The claim and its evidence: a polytope if there is one piece, and None if there is none.

    Raises:
        InputError: The bound is malformed.
    """
    radii = plant.bound(bound)
    anchors = _equilibria(plant, radii)
    states = anchors[:, : plant.n]
    room = _room(plant, states)
    waiting = room >= _LEAST_ROOM * room.max(initial=0)
    pieces: list[Submission] = []
    failures = 0
    while waiting.any() and len(pieces) < _MOST_PIECES and failures < _MOST_FAILURES and time.monotonic() < deadline:
        best = np.where(waiting, room, -1).argmax()
        piece = polytopes.propose(plant, radii, anchor=anchors[best], deadline=deadline)
        tick()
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
    rates = Tape(plant.field, len(low))
    slopes = Jacobian(plant.field, len(low))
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
    """About the distance from each state to the edge of the domain, in shares of the ranges."""
    n = plant.n
    rays = np.r_[np.eye(n), -np.eye(n), directions(n, _RAYS)] * (plant.box[1] - plant.box[0])
    room = np.zeros(len(states))
    clear = np.arange(len(states))
    for distance in _RAY_PROBES:
        clear = clear[(plant.domain.level(states[clear, None] + distance * rays) <= 0).all(axis=1)]
        room[clear] = distance
    return room
