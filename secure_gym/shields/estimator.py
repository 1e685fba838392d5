"""Estimates for whatever has no proof: baselines, controllers and observations."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np

from .._compile.simd import Routine, Row
from .._support import Array
from ..certificate import Certificate
from ..families.observers import plain_observer
from ..model.plant import Plant
from ..proofs.chart import Chart
from ..proofs.delay import DelayLine
from ..proofs.observer import Observer
from .tracker import AGE, Constants, Tracker, corrected, predicted, tracker


def observer_for(plant: Plant, certificate: Certificate | None) -> Observer:
    """The certificate's, so that all are compared on equal terms; or else a Kalman filter with no proved bound."""
    return (certificate and certificate.claim.observer) or plain_observer(plant)


def _follow(constants: Constants, due: Row, inputs: Row, outputs: Row, track: Row, estimate: Row) -> None:
    """With no delay, `Tracker.advance` and the next `read` in one pass. No status is kept."""
    n = len(estimate)
    prediction = predicted(constants, [track[i] for i in range(n)], list(inputs))
    present, _ = corrected(constants, prediction, list(outputs), False)
    for i, value in enumerate([*present, *prediction, 1.0]):
        track.put(i, value, where=due[()])
    for i, value in enumerate(present):
        estimate.put(i, value, where=due[()])


@functools.lru_cache(maxsize=16)
def follower(own: Tracker) -> Routine | None:
    """For a caller that owns its tracks, a quicker `advanced` and `read`: see `_follow`. None if there is a delay."""
    return None if own.plant.delay else Routine(_follow, own.constants)


class Estimator(NamedTuple):
    """An observer that follows some episodes. Each step calls `read`, and then `advanced` on its result.

    Attributes:
        estimates: Of the present states. A late one is rolled forward, as in the gate.
    """

    tracker: Tracker
    line: DelayLine | None
    tracks: Array
    past: Array
    estimates: Array

    @staticmethod
    def of(plant: Plant, certificate: Certificate | None, count: int) -> Estimator:
        """For episodes that await their first estimates."""
        own = tracker(plant, observer_for(plant, certificate))
        bound = certificate.attack_bound if certificate else np.zeros(len(plant.vulnerable))
        line = DelayLine(plant, bound, Chart(plant.periodic, np.zeros(len(plant.periodic)))) if plant.delay else None
        tracks = own.start(count)
        return Estimator(own, line, tracks, np.zeros((count, plant.delay, plant.m)), tracks[:, : plant.n])

    def begun(self, rows: Array, first: Array) -> Estimator:
        """With new episodes in these rows."""
        estimates = self.estimates.copy()
        estimates[rows] = first
        return self._replace(tracks=self.tracker.begun(self.tracks, rows, first), estimates=estimates)

    def read(self, outputs: Array) -> Estimator:
        own, line, tracks, past, _ = self
        if len(tracks) != len(outputs):
            tracks, past = own.resized(tracks, len(outputs)), np.zeros((len(outputs), *past.shape[1:]))
        tracks = own.read(tracks, outputs)
        late = tracks[:, : own.plant.n]
        present = line.estimates(late, past, tracks[:, AGE])[-1] if line else late
        return tuple.__new__(Estimator, (own, line, tracks, past, present))

    def advanced(self, inputs: Array) -> Estimator:
        """Under the inputs that were applied. It changes the tracks that `read` made."""
        own, line, tracks, past, _ = self
        own.advance(tracks, past[:, 0] if line else inputs, np.zeros(len(tracks), np.uint8))
        return self._replace(past=line.pushed(past, inputs)) if line else self
