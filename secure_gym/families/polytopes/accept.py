"""The polytope family's online filter. Its solver is not trusted: every answer is tested again (Lemma 23).

An input passes if the state stays in the envelope during the step and ends in the set. Otherwise the backup law is
applied. So the input never depends on the memory, which only tells whether the guarantee still covers the state.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._support import Array
from ...algebra.interval import EPS
from ...model.polytope import Faces, Polytope
from ...monitor import HIGH, LOW, REACH, TRIM
from ...proofs.balls import UP, lengths
from .check.sampled import Outputs, Sampled
from .check.support import outward
from .choose import AT_REST, PREDICTION, choose

_SURPRISE = 1.5  # a step this many times further from its prediction than the model allows ends the guarantee
_INTEGRATION_ERROR = 1e-4  # share of the envelope, which a simulator's own error may add to that


class Test(NamedTuple):
    """|matrix.T @ (1, ξ, v)| <= radius for each face: first the flat ones, one column each, then n columns each."""

    matrix: Array
    radius: Array

    @staticmethod
    def of(groups: list[Faces], width: int) -> Test:
        """From faces in (ξ, v)."""
        parts = [np.c_[-faces.middle.ravel(), faces.matrix.reshape(-1, width)] for faces in groups]
        return Test(np.ascontiguousarray(np.concatenate(parts).T), np.concatenate([faces.radius for faces in groups]))


def _during_a_step(sampled: Sampled, limits: Faces, backed: bool) -> list[Outputs]:
    """Under the proved bound, the two ends of a step have their margins because they are covered (Lemma 23)."""
    start, *later = sampled.within_a_step(limits)
    return later if backed else [start, *later, sampled.after_a_step(limits._replace(radius=start.radius))]


class PolytopeFilter:
    """See `Filter`. Unless `backed`, the law is not known to be safe, and a step that needs it is flagged."""

    def __init__(self, sampled: Sampled, polytope: Polytope, limits: Array, gain: Array, backed: bool) -> None:
        """Lemma 23."""
        plant = sampled.plant
        secure = plant.secure.copy()
        n = plant.n
        self.memory = PREDICTION + n
        self._sampled = sampled
        limits = limits.copy()
        limits[LOW, secure], limits[HIGH, secure] = sampled.model.input_range
        physical = np.r_[sampled.model.input_range, [sampled.model.offset[secure]]]
        ranges = (physical - limits[TRIM, secure]) / limits[REACH, secure]
        self.box = ranges[:AT_REST]
        self._at_rest = ranges[AT_REST]
        self._gain = gain.copy()

        flat_limits, round_limits = sampled.limits()
        flat_set = Faces.joined([polytope.sides._replace(radius=polytope.sides.radius * (1 - 8 * EPS)), polytope.flat])
        flat = [*_during_a_step(sampled, flat_limits, backed), *sampled.rates(), sampled.after_a_step(flat_set)]
        round_ = [*_during_a_step(sampled, round_limits, backed), sampled.after_a_step(polytope.round)]
        groups = [self._for_readings(Outputs.joined(outputs)) for outputs in (flat, round_)]
        self._flat = len(groups[0].radius)
        self._test = Test.of(groups, n + len(secure))
        effects = np.concatenate([lengths(faces.matrix[:, :, n:], (1, 2)) for faces in groups])
        swing = np.abs(self.box).max(axis=0)
        most = np.concatenate([lengths(np.abs(faces.matrix[:, :, n:]) @ swing) for faces in groups])
        radius = self._test.radius
        clear = radius - (most + (UP - 1) * np.abs(radius)) * UP  # no input takes a face from there to its radius

        error = sampled.sensor_error
        possible = [
            f._replace(radius=f.radius * UP + lengths(np.abs(f.matrix) @ error)) for f in (flat_set, polytope.round)
        ]
        step = np.c_[-sampled.steer.mid @ self._at_rest, np.eye(n) + sampled.change.mid, sampled.steer.mid]
        unknown = sampled.pushes.largest(np.eye(n)[:, None]) + np.abs(step[:, 1 : 1 + n]) @ error + error
        states = np.array(
            [polytope.centre, polytope.scale, _SURPRISE * unknown + _INTEGRATION_ERROR * sampled.support.extent]
        )
        self._problem = (
            *(limits, secure, states, ranges, self._gain, backed, np.ascontiguousarray(step.T)),
            *(self._test.matrix, np.array([radius, 1 / effects, clear]), self._flat),
            *(*Test.of(possible, n), len(flat_set.radius)),
        )

    def _for_readings(self, outputs: Outputs) -> Faces:
        """Those that can fail, as faces in the reading and v that allow for its error and rounding (Lemma 23)."""
        sampled = self._sampled
        extent = sampled.support.extent + sampled.sensor_error
        swing = sampled.input_extent + np.abs(self._at_rest)
        steered = lengths(outputs.input.size @ sampled.input_extent)
        needed = ~(sampled.support.largest(outputs.state) + steered + lengths(outputs.middle) <= outputs.radius / UP)
        lost = np.abs(outputs.state.mid) @ sampled.sensor_error + outputs.state.radius @ extent
        lost += outputs.input.radius @ swing + outputs.input.size @ sampled.input_rounding
        size = outputs.state.size @ extent + 2 * outputs.input.size @ swing + np.abs(outputs.middle)
        lost = lengths(outward(lost, size, len(extent) + 2 * len(swing) + 4))
        matrix = np.concatenate([outputs.state.mid, outputs.input.mid], axis=2)
        radius = outputs.radius - (lost + (UP - 1) * np.abs(outputs.radius)) * UP
        return Faces(matrix, outputs.middle + outputs.input.mid @ self._at_rest, radius).only(needed)

    def rows(self, readings: Array) -> Array:
        """A round face becomes one row, which is exact at the law and a little stricter away from it."""
        n = readings.shape[1]
        m = len(self._at_rest)
        matrix, radius = self._test
        envelope = self._sampled.model.envelope
        points = (readings - envelope.centre) / envelope.scale
        values = matrix[0] + points @ matrix[1 : 1 + n]
        effects = matrix[1 + n :].T
        flat = np.zeros((len(points), self._flat, 1 + 2 * m))
        flat[:, :, 0] = values[:, : self._flat]
        flat[:, :, 1 : 1 + m] = effects[: self._flat]
        reach = np.outer(radius[: self._flat], np.eye(1 + 2 * m)[0])

        count = len(radius) - self._flat
        effects = effects[self._flat :].reshape(count, n, m)
        law = self._at_rest + points @ self._gain.T
        ends = values[:, self._flat :].reshape(len(points), count, n) + np.einsum("kdm,pm->pkd", effects, law)
        square = np.broadcast_to(np.abs(effects.transpose(0, 2, 1) @ effects).sum(axis=2), (len(points), count, m))
        slope = 2 * np.einsum("kdm,pkd->pkm", effects, ends) - square * law[:, None]
        room = radius[self._flat :] * np.abs(radius[self._flat :])
        constant = (ends**2).sum(axis=2) - (slope * law[:, None]).sum(axis=2) - room
        round_ = np.concatenate([constant[..., None], slope - square * law[:, None], square], axis=2)
        return np.concatenate([flat - reach, -flat - reach, round_], axis=1)

    def apply(
        self, readings: Array, commands: Array, memory: Array, inputs: Array, status: Array, proposed: bool = False
    ) -> None:
        choose(*self._problem, proposed, readings, commands, memory, inputs, status)
