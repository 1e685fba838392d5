"""Few faces that imply the many that a law requires, with the multipliers that show it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .... import clock
from ...._support import Array
from ....model.polytope import Faces
from ....proofs.balls import Ball, lengths
from ..check.evidence import Implications, PolytopeShape
from ..check.sampled import Sampled
from ..check.support import Support, round_excess

_ROOM = 1e-7  # fraction of a face's depth that is left for the checker's rounding
_FRACTION_OF_DEPTH = 0.2  # the most that pruning may take from a face that has little depth left


def _single(matrix: Array) -> Array:
    """Rounded to single precision, which halves a file."""
    return matrix.astype(np.float32).astype(np.float64)


def _curves(sampled: Sampled, outputs: int, times: Array) -> Iterator[tuple[Array, Array]]:
    """For each limit, which required flat faces are its own, and their times in order."""
    limits = len(sampled.limits()[0].radius)
    instants = np.zeros(1) if sampled.plant.discrete else np.array(sampled.instants[:-1], float)
    at_knots = outputs * np.arange(len(times))
    for limit in range(limits):
        own = at_knots[:, None] + limit + limits * np.arange(len(instants))
        yield own.ravel(), (times[:, None] + instants).ravel()
    for output in range(limits * len(instants), outputs):
        yield at_knots + output, times
    for output in range(outputs):  # those for all later time
        yield np.array([outputs * len(times) + output]), np.zeros(1)


class _Chords:
    """Douglas and Peucker's method: a face is dropped if it is near the chord between two that are kept."""

    def __init__(self, support: Support, required: Faces, tolerance: float) -> None:
        self.support = support
        self.rows = required.matrix[:, 0]
        self.rounded = _single(self.rows)
        self.room = np.array([required.radius - required.middle[:, 0], required.radius + required.middle[:, 0]])
        self.room *= 1 - _ROOM
        self.tolerance = tolerance
        self.kept = np.zeros(len(self.rows), bool)
        self.tightening = np.zeros(self.room.shape)
        self.ends = np.zeros((len(self.rows), 2), np.int64)
        self.weights = np.zeros((len(self.rows), 2))

    def _excess(self, residual: Array, left: Array, room: Array) -> Array:
        return np.array([self.support.upper(-residual), self.support.upper(residual)]) + left - room

    def thin(self, own: Array, times: Array) -> None:
        implied = self._excess(self.rows[own], np.zeros((2, 1)), self.room[:, own]).max(axis=0) <= 0
        if implied.all():
            return
        last = min(len(own) - int(np.argmin(implied[::-1])), len(own) - 1)
        waiting = [(0, last)]
        while waiting:
            first, last = waiting.pop()
            span = np.arange(first, last + 1)
            span = span[~implied[span]]
            if not len(span):
                continue
            ends = own[[first, last]]
            later = _single((times[span] - times[first]) / max(times[last] - times[first], np.finfo(float).tiny))
            weights = np.c_[_single(1 - later), later]
            room = self.room[:, own[span]]
            excess = self._excess(
                self.rows[own[span]] - weights @ self.rounded[ends], self.room[:, ends] @ weights.T, room
            )
            allowed = np.minimum(self.tolerance * self.room[:, own[:1]], _FRACTION_OF_DEPTH * self.room[:, ends].min())
            # The limit itself, at time 0, bounds most of the set: the far end pays for the chord from it.
            fraction = np.where(later > 0, later, 1.0) if first == 0 else np.ones(len(span))
            badness = (excess / fraction / allowed).max(axis=0) * ((span > first) & (span < last))
            if badness.max() > 1:
                middle = int(np.clip(span[(badness * fraction).argmax()], first + 1, last - 1))
                waiting += [(first, middle), (middle, last)]
                continue
            at_start = excess[:, later == 0].max(axis=1, initial=0)
            needed = np.maximum((excess / fraction).max(axis=1), 0) / (1 - _ROOM)
            for end, amount in zip(ends, (at_start if first == 0 else needed, needed)):
                self.tightening[:, end] = np.maximum(self.tightening[:, end], amount)
            self.kept[ends] = True
            self.ends[own[span]] = ends
            self.weights[own[span]] = weights


def _hull(sampled: Sampled, flat: Faces, round_: Faces) -> PolytopeShape:
    """The envelope's box and ellipsoids, as far as the faces for time 0 leave them."""
    envelope = sampled.model.envelope
    n = envelope.n
    support = sampled.support
    box = envelope.box.copy()
    for row, limit, middle, radius in zip(
        flat.matrix[:, 0], sampled.limits()[0].matrix[:, 0], flat.middle[:, 0], flat.radius
    ):
        if np.count_nonzero(limit) == 1 and limit.max() == 1:
            axis = limit.argmax()
            stray = np.abs(row - limit) @ support.extent
            sides = (middle + np.array([-1, 1]) * (radius - stray)) * (1 - 4 * _ROOM)
            box[:, axis] = np.clip(box[:, axis], *sides)
    own = envelope.round
    first = round_.only(slice(len(own.radius)))
    depth = first.radius - lengths(first.middle)
    radius = first.radius - support.largest(Ball.of(first.matrix - own.matrix)) - 4 * _ROOM * depth
    return PolytopeShape(envelope.centre, envelope.scale, box, Faces.none(1, n), own._replace(radius=radius))


def _round_faces(hull: PolytopeShape, required: Faces, tolerance: float) -> tuple[Faces, Array]:
    """Keep a round face unless the hull implies it, or one that is kept nearly does."""
    support = Support(hull)
    room = required.radius - _ROOM * (required.radius - lengths(required.middle))
    required = required._replace(radius=room)
    nearest = np.full(len(room), -1)
    kept = [hull.round.only(slice(k, k + 1)) for k in range(len(hull.round.radius))]
    radii = list(hull.round.radius)
    latest = {face.middle.tobytes(): k for k, face in enumerate(kept)}  # the faces of one limit share their middle
    for k in np.flatnonzero(~(round_excess(hull, required, nearest) <= 0)):
        face = required.only(slice(k, k + 1))
        like = k if k < len(hull.round.radius) else latest.get(face.middle.tobytes(), -1)
        left = room[k] - support.largest(Ball.of(face.matrix - kept[like].matrix))[0] if like >= 0 else -np.inf
        allowed = tolerance * (room[k] - lengths(face.middle)[0]) * (like >= len(hull.round.radius))
        if like < 0 or left < kept[like].radius[0] - allowed:
            like = latest[face.middle.tobytes()] = len(kept)
            rounded = _single(face.matrix)
            left = room[k] - support.largest(Ball.of(face.matrix - rounded))[0]
            kept.append(Faces(rounded, face.middle, np.array([left])))
            radii.append(left)
        radii[like] = min(radii[like], left)
        nearest[k] = like
    return Faces.joined([Faces.none(hull.n, hull.n), *kept])._replace(radius=np.array(radii)), nearest


def pruned(
    sampled: Sampled, flat: Faces, round_: Faces, times: Array, tolerance: float
) -> tuple[PolytopeShape, Implications]:
    """A set within the required faces, which are laid out as `Response.faces` gives them for knots at these times."""
    hull = _hull(sampled, flat, round_)
    support = Support(hull)
    chords = _Chords(support, flat, tolerance)
    for own, own_times in _curves(sampled, len(flat.radius) // (len(times) + 1), times):
        clock.check()
        chords.thin(own, own_times)
    kept = np.flatnonzero(chords.kept)
    down, up = (chords.room - chords.tightening)[:, kept]
    rows = chords.rounded[kept]
    cutting = (support.upper(rows) > up) | (support.upper(-rows) > down)
    position = np.full(len(flat.radius), -1)
    position[kept[cutting]] = np.arange(cutting.sum())
    faces = position[chords.ends]
    used = (faces >= 0) & (chords.weights != 0)
    weights = chords.weights[used]
    round_faces, nearest = _round_faces(hull, round_, tolerance)
    shape = replace(hull, flat=Faces.between(rows, -down, up).only(cutting), round=round_faces)
    return shape, Implications(np.tile(used.sum(axis=1), 2), np.tile(faces[used], 2), np.r_[weights, -weights], nearest)
