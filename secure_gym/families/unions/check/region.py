"""The geometry of a union: the states whose every reading shows a member that can take charge (Lemma 29)."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ...._frozen import Immutable, frozen
from ...._support import Array
from ....model.draws import PIECE, edge_states, uniform, walk_to_edge
from ....model.geometry import directions, even_points
from ....model.plant import Plant
from ....proofs.claim import Shape

_BOX_SAMPLES = 2**15
_ENOUGH_HITS = 400  # for a volume within about 5%
_MEMBER_SAMPLES = 2**11
_FEWER_IF_COSTLY = 16  # divides those three


class UnionRegion(Immutable):
    """See `StateSet`. `level` is the least of the members' levels, each raised to allow for the sensor's error."""

    volume_is_exact = False

    def __init__(self, shapes: Sequence[Shape], plant: Plant) -> None:
        self.members = tuple(shape.region(plant) for shape in shapes)
        self._plant = plant
        self._margins = [
            2 * shape.level_change(own, plant.measurement_error) for shape, own in zip(shapes, self.members)
        ]
        self.n = plant.n
        self.is_costly = any(member.is_costly for member in self.members)
        self.frame = frozen(np.diag(plant.box[1] - plant.box[0]) / 2)
        self._seal()

    @cached_property
    def _log_volumes(self) -> Array:
        """Of the members, less their margins."""
        with np.errstate(divide="ignore"):
            shrinking = self.n * np.log(np.maximum(1 - np.array(self._margins), 0))
        return np.array([member.log_volume for member in self.members]) + shrinking

    @cached_property
    def centre(self) -> Array:
        """That of the largest member."""
        return self.members[self._log_volumes.argmax()].centre

    def _levels(self, states: ArrayLike) -> Array:
        points = self._plant.wrap(states)
        return np.array([member.level(points) + margin for member, margin in zip(self.members, self._margins)])

    def level(self, states: ArrayLike) -> Array:
        return self._levels(states).min(axis=0)

    def _inside(self, k: int, normal: Array, depths: Array, reach: float) -> Array:
        member = self.members[k]
        return member.sample(normal @ member.frame.T, depths, reach * max(1 - self._margins[k], 0.0))

    @cached_property
    def log_volume(self) -> float:
        """From points spread over the plant's box. If few of them hit, each member adds what no earlier one holds."""
        low, high = self._plant.box
        fewer = _FEWER_IF_COSTLY if self.is_costly else 1
        hits = self.level(low + (high - low) * even_points(self.n, _BOX_SAMPLES // fewer)) <= 0
        if hits.sum() >= _ENOUGH_HITS // fewer:
            return max(float(np.log(high - low).sum() + np.log(hits.mean())), self._log_volumes.max())
        normal = directions(self.n, _MEMBER_SAMPLES // fewer)
        depths = np.random.default_rng(0).uniform(size=len(normal)) ** (1 / self.n)
        order = np.argsort(-self._log_volumes)
        parts = []
        for place, k in enumerate(order):
            new = (self._levels(self._inside(k, normal, depths, 1.0))[order[:place]] > 0).all(axis=0)
            parts.append(self._log_volumes[k] + np.log(new.mean()) if new.any() else -np.inf)
        return float(np.logaddexp.reduce(parts))

    def edge(self, rays: Array) -> Array:
        return edge_states(self, self._plant, rays)

    def sample(self, rays: Array, depths: Array, reach: float) -> Array:
        normal = rays / np.diag(self.frame)
        ends = np.cumsum(np.exp(self._log_volumes - self._log_volumes.max()))
        chosen = np.searchsorted(ends, uniform(normal[:, 0], PIECE) * ends[-1])
        on_edge = depths >= 1
        depths = np.where(on_edge, uniform(normal[:, -1], PIECE), depths)
        states = np.empty(rays.shape)
        for k in np.unique(chosen):
            states[chosen == k] = self._inside(k, normal[chosen == k], depths[chosen == k], reach)
        if on_edge.any():
            states[on_edge] = walk_to_edge(self, self._plant, states[on_edge], normal[on_edge])
        return states
