"""A linear model of the plant over part of its safe set, and a law for it, in the plant's units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...._support import Array
from ....algebra.tape import Tape
from ....model.plant import Plant
from ....model.polytope import Polytope
from ....proofs.conserved import conserved, constant_states
from ....proofs.remainder import curved_variables
from ..check.sampled import LinearModel
from .limits import ConvexLimits

_SAMPLES = 1500
_ON_A_FACE = 0.35  # chance that a sample's coordinate is at each end of its range, where remainders peak
_LAWSON_ROUNDS = 25
_RIDGE = 1e-12
_LEAST_ROOM = 1e-3  # fraction of a range that is kept between the set point and each end
_NEGLIGIBLE_SHIFT = 1e-13


class Setting:
    """What all designs for one plant around one `anchor`, a state and then inputs, have in common."""

    def __init__(self, plant: Plant, limits: ConvexLimits, anchor: Array) -> None:
        self.plant = plant
        self.limits = limits
        self.anchor = anchor
        model = plant.uncertain
        self.field = model.transition or model.field
        count = plant.n + plant.m
        self.curved_rows = [i for i, f in enumerate(self.field) if f.degree > 1]
        attacked = set(plant.n + plant.vulnerable)
        self.adjustable = [j for j in curved_variables(self.field, model.count) if j not in attacked and j < count]
        self.tape = Tape([self.field[i] for i in self.curved_rows], model.count) if self.curved_rows else None
        self.parameters = np.where(np.random.default_rng(1).random((_SAMPLES, len(model.names))) < 0.5, *model.box)
        spread = np.random.default_rng(0).uniform(-_ON_A_FACE, 1 - _ON_A_FACE, (_SAMPLES, count))
        self.samples = np.clip(spread / (1 - 2 * _ON_A_FACE), 0, 1)
        self.widest = np.array([np.r_[limits.low, plant.low], np.r_[limits.high, plant.high]])

    def ranges(self, bound: Array, fractions: Array) -> Array:
        """The lowest and highest states and inputs, with the adjustable ones at these fractions of their room."""
        ranges = self.widest.copy()
        ranges[:, self.plant.n :] = self.plant.input_box(bound)
        anchor = self.anchor[self.adjustable]
        narrowed = anchor + fractions * (self.widest[:, self.adjustable] - anchor)
        ranges[:, self.adjustable] = np.clip(narrowed, *self.widest[:, self.adjustable])
        return ranges

    def points(self, ranges: Array) -> Array:
        return ranges[0] + self.samples * (ranges[1] - ranges[0])

    def curved_values(self, points: Array) -> Array:
        """The rows that are not linear, at the result of `points` and at corners of the parameters' box."""
        assert self.tape is not None
        return self.tape(np.c_[points, self.parameters])

    def fit(self, ranges: Array) -> tuple[Array, Array]:
        """The slopes, and the value at the anchor, of about the affine model with the least worst error."""
        n = self.plant.n
        slopes = np.nan_to_num(np.hstack(self.plant.jacobians(self.anchor[:n], self.anchor[n:])))
        model = self.plant.uncertain
        middles = model.by_name(model.box.mean(axis=0))
        value = self.plant.dynamics(self.anchor[:n], self.anchor[n:], middles) + model.middle
        if self.tape is None:
            return slopes, value
        points = self.points(ranges)
        width = np.maximum(ranges[1] - ranges[0], np.finfo(float).tiny)
        errors = (
            np.nan_to_num(self.curved_values(points))
            - value[self.curved_rows]
            - (points - self.anchor) @ slopes[self.curved_rows].T
        )
        for i, error in zip(self.curved_rows, errors.T):
            curved = curved_variables([self.field[i]], model.count)
            used = [j for j in curved if j < len(width) and ranges[1, j] > ranges[0, j]]
            basis = np.c_[np.ones(len(points)), ((points - self.anchor) / width)[:, used]]
            correction = _least_worst(basis, error)
            value[i] += correction[0]
            slopes[i, used] += correction[1:] / width[used]
        return slopes, value


def _least_worst(basis: Array, target: Array) -> Array:
    """Lawson's method: least squares, with ever more weight on the largest errors."""
    weights = np.full(len(target), 1 / len(target))
    for _ in range(_LAWSON_ROUNDS):
        weighted = basis.T * weights
        solution = np.linalg.solve(weighted @ basis + _RIDGE * np.eye(len(weighted)), weighted @ target)
        weights = weights * np.abs(target - basis @ solution)
        if not weights.sum() > 0:
            break
        weights /= weights.sum()
    return solution


@dataclass(frozen=True, eq=False)
class Design:
    """u = set point + gain @ (x - set point), over `fractions` of the room of the variables that enter nonlinearly."""

    setting: Setting
    bound: Array
    fractions: Array
    gain: Array

    @cached_property
    def ranges(self) -> Array:
        return self.setting.ranges(self.bound, self.fractions)

    @cached_property
    def _fit(self) -> tuple[Array, Array]:
        return self.setting.fit(self.ranges)

    @property
    def slopes(self) -> Array:
        return self._fit[0]

    @cached_property
    def set_point(self) -> Array:
        """The state and inputs nearest to the anchor at which the model rests, with the attack in mid-range."""
        plant = self.setting.plant
        n = plant.n
        slopes, value = self._fit
        low, high = self.ranges
        point = self.setting.anchor.copy()
        point[n + plant.vulnerable] = ((low + high) / 2)[n + plant.vulnerable]
        drift = value + slopes @ (point - self.setting.anchor)
        if plant.discrete:
            drift = drift - point[:n]
            slopes = slopes - np.eye(*slopes.shape)
        moving = conserved(plant).moving  # the others rest when these do
        drift, slopes = drift[moving], slopes[moving]
        free = np.r_[np.flatnonzero(~constant_states(plant)), n + plant.secure]
        width = high - low
        sizes = np.abs(slopes) @ width + np.finfo(float).tiny
        shift = np.linalg.lstsq(slopes[:, free] * width[free] / sizes[:, None], -drift / sizes, rcond=None)[0]
        if np.abs(shift).max(initial=0) > _NEGLIGIBLE_SHIFT:
            room = _LEAST_ROOM * width[free]
            point[free] = np.clip(point[free] + shift * width[free], low[free] + room, high[free] - room)
        return point

    @cached_property
    def envelope(self) -> Polytope | None:
        n = self.setting.plant.n
        limits = replace(self.setting.limits, low=self.ranges[0, :n], high=self.ranges[1, :n])
        return limits.around(self.set_point[:n]) if limits.holds(self.set_point[:n]) else None

    def model(self, pieces: list[int], rate_limit: Array) -> LinearModel:
        plant = self.setting.plant
        n = plant.n
        assert self.envelope is not None
        A, B = np.split(self.slopes, [n], axis=1)
        inputs = self.ranges[:, n + plant.secure]
        return LinearModel(self.envelope, inputs, self.set_point[n:], A, B, np.array(pieces), rate_limit)

    @property
    def gain_units(self) -> Array:
        """gain = gain_units * K, with K in the envelope's units."""
        plant = self.setting.plant
        assert self.envelope is not None
        return plant.reach[plant.secure, None] / self.envelope.scale
