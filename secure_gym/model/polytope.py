"""Convex sets with flat and round faces, and their floating-point geometry. Nothing here is a proof."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._frozen import FrozenData, frozen
from .._support import Array
from .region import INSIDE, directions, even_points, log_ball, triangular

_CHUNK = 2**16  # numbers in one block of face values, which keeps it in the cache
_LEAST_CHUNK = 64  # points
_FRAME_WORK = 4e8  # multiplications
_FRAME_ROUNDS = (4, 30)
_VOLUME_WORK = 4e9  # multiplications
_VOLUME_RAYS = (2**8, 2**15)


class Faces(NamedTuple):
    """|matrix[k] @ ξ - middle[k]| <= radius[k] in the Euclidean norm. A flat face has one row, and two sides."""

    matrix: Array  # (faces, rows, n)
    middle: Array  # (faces, rows)
    radius: Array  # (faces,)

    @staticmethod
    def none(rows: int, n: int) -> Faces:
        return Faces(np.zeros((0, rows, n)), np.zeros((0, rows)), np.zeros(0))

    @staticmethod
    def between(rows: Array, low: Array, high: Array) -> Faces:
        """low <= rows @ ξ <= high, to within rounding."""
        return Faces(rows[:, None], ((low + high) / 2)[:, None], (high - low) / 2)

    @staticmethod
    def joined(parts: Sequence[Faces]) -> Faces:
        return Faces(*(np.concatenate(arrays) for arrays in zip(*parts)))

    def only(self, chosen: Array | slice) -> Faces:
        return Faces(*(array[chosen] for array in self))


@dataclass(eq=False)
class Polytope(FrozenData):
    """The states x = centre + scale·ξ whose ξ keeps the faces of a `box`, and other `flat` and `round` ones.

    `box` has the lowest and the highest ξ. Round faces, which have n rows each, serve limits that are ellipsoids.
    The centre is inside.
    """

    centre: Array
    scale: Array
    box: Array
    flat: Faces
    round: Faces

    def __post_init__(self) -> None:
        self.flat = Faces(*(frozen(array, np.float64) for array in self.flat))
        self.round = Faces(*(frozen(array, np.float64) for array in self.round))
        super().__post_init__()

    @property
    def n(self) -> int:
        return len(self.centre)

    @cached_property
    def sides(self) -> Faces:
        """The box's faces."""
        return Faces.between(np.eye(self.n), *self.box)

    @cached_property
    def half_spaces(self) -> Array:
        """Rows h with h·ξ <= 1, for both sides of each flat face."""
        rows = self.flat.matrix[:, 0]
        middle = self.flat.middle
        radius = self.flat.radius[:, None]
        return np.r_[rows / (middle + radius), rows / (middle - radius)]

    @cached_property
    def unit_round(self) -> Faces:
        """The round faces, scaled exactly to radii near 1. The gauge has fourth powers, which would underflow."""
        matrix, middle, _ = self.round
        radius, exponent = np.frexp(self.round.radius)
        return Faces(np.ldexp(matrix, -exponent[:, None, None]), np.ldexp(middle, -exponent[:, None]), radius)

    def _box_gauge(self, points: Array) -> Array:
        return np.maximum(points / self.box[0], points / self.box[1]).max(axis=1)

    def _round_gauge(self, points: Array) -> Array:
        matrix, middle, radius = self.unit_round
        values = (matrix.reshape(-1, self.n) @ points.T).reshape(len(radius), self.n, -1)
        along = (middle[:, None] @ matrix)[:, 0] @ points.T
        room = (radius**2 - (middle**2).sum(axis=1))[:, None]
        return ((np.sqrt(along**2 + room * np.einsum("krp,krp->kp", values, values)) - along) / room).max(axis=0)

    def gauge(self, points: Array) -> Array:
        """For rows of ξ: 0 at the centre, 1 on the edge, and proportional along rays."""
        gauge = self._box_gauge(points)
        size = max(_CHUNK // (len(self.half_spaces) + self.round.middle.size + 1), _LEAST_CHUNK)
        for start in range(0, len(points), size):
            block = slice(start, start + size)
            if len(self.flat.radius):
                gauge[block] = np.maximum(gauge[block], (self.half_spaces @ points[block].T).max(axis=0))
            if len(self.round.radius):
                gauge[block] = np.maximum(gauge[block], self._round_gauge(points[block]))
        return gauge

    def level(self, states: ArrayLike) -> Array:
        with np.errstate(all="ignore"):
            points = (np.asarray(states, np.float64) - self.centre) / self.scale
            gauge = self.gauge(points.reshape(-1, self.n)).reshape(points.shape[:-1])
        return np.fmin(gauge - 1, np.inf)  # an undefined state is outside

    def _to_edge(self, offsets: Array) -> Array:
        """Each row's result is the same to the bit in any batch, which a matrix product does not promise."""
        points = offsets / self.scale
        gauge = self._box_gauge(points)
        for start in range(0, len(points) if len(self.flat.radius) else 0, _LEAST_CHUNK):
            block = slice(start, start + _LEAST_CHUNK)
            nearest = self.half_spaces[(points[block] @ self.half_spaces.T).argmax(axis=1)]
            gauge[block] = np.maximum(gauge[block], (nearest * points[block]).sum(axis=1))
        if len(self.round.radius):
            gauge = np.maximum(gauge, [self._round_gauge(point[None])[0] for point in points])
        return offsets * (INSIDE / gauge)[:, None]

    def edge(self, rays: Array) -> Array:
        return self.centre + self._to_edge(rays @ self.frame.T)

    def sample(self, rays: Array, depths: Array, reach: float) -> Array:
        return self.centre + (depths * reach)[:, None] * self._to_edge(rays)

    @cached_property
    def frame(self) -> Array:
        """Of about the largest ellipsoid around the centre in the set, by the multiplicative method for its dual."""
        groups = [self.sides, self.flat, self.round]
        depths = [faces.radius - np.linalg.norm(faces.middle, axis=1) for faces in groups]
        rows = np.concatenate([(f.matrix / d[:, None, None]).reshape(-1, self.n) for f, d in zip(groups, depths)])
        weights = np.ones(len(rows))
        for _ in range(int(np.clip(_FRAME_WORK / (rows.size * self.n), *_FRAME_ROUNDS))):
            frame = np.linalg.inv(np.linalg.qr(rows * np.sqrt(weights)[:, None], mode="r"))
            reach = ((rows @ frame) ** 2).sum(axis=1)
            weights *= reach
        return frozen(triangular(self.scale[:, None] * frame / np.sqrt(reach.max())))

    volume_is_exact = False
    is_costly = False

    @cached_property
    def log_volume(self) -> float:
        return self.estimated_log_volume(1.0)

    def estimated_log_volume(self, effort: float) -> float:
        """From the distances to the edge along rays, spread as in the box or as in the inner ellipsoid.

        Either mean is unbiased. With dozens of states a few rays carry it, and it comes out low.
        """
        n = self.n
        work = n * (len(self.half_spaces) + self.round.middle.size + n)
        count = int(np.clip(effort * _VOLUME_WORK / work, _VOLUME_RAYS[0], effort * _VOLUME_RAYS[1]))
        in_box = self.box[0] + (self.box[1] - self.box[0]) * even_points(n, count)
        by_box = np.log(self.box[1] - self.box[0]).sum() + n * np.log(self._box_gauge(in_box) / self.gauge(in_box))
        frame = self.frame / self.scale[:, None]
        by_ball = log_ball(n) + np.log(np.diag(frame)).sum() - n * np.log(self.gauge(directions(n, count) @ frame.T))
        steadier = min(by_box, by_ball, key=lambda logs: _log_mean(2 * logs) - 2 * _log_mean(logs))
        return _log_mean(steadier) + float(np.log(self.scale).sum())


def _log_mean(logs: Array) -> float:
    return float(logs.max() + np.log(np.exp(logs - logs.max()).mean()))
