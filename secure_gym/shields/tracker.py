"""The observer and the alarm at work, on a row for each episode. It is trusted (Lemmas 44 and 45).

What it does to one row is written in functions of numbers, which run on symbols too.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._compile.jit import shared
from .._compile.simd import Number, Routine, Row, clip, larger, select, smaller
from .._support import Array
from ..algebra.angles import FARTHEST_ANGLE, lift
from ..algebra.tape import Tape
from ..algebra.unrolled import evaluate
from ..errors import InputError
from ..model.plant import Plant
from ..monitor import ALARM, OUTSIDE, PASSED
from ..proofs.estimation import first_threshold, largest_innovation, output_map
from ..proofs.observer import Observer
from ..proofs.prediction import Flow, farthest

# A *track* is a row of: the estimate, the prediction of the state that the next reading is of, and these two.
AGE = -2  # steps taken, counted up to the delay plus 1; or `_NOT_BEGUN`
LAPSE = -1  # the least status that a step may have: `PASSED` while the error's bound holds, else `OUTSIDE` or `ALARM`
_NOT_BEGUN = -1.0


class Constants(NamedTuple):
    """All that the work on a row reads. See `Observer` and `OutputMap`."""

    observer: Observer
    C: Array
    offset: Array
    radian: Array
    largest: Array  # for each output, the largest innovation that is used
    first_threshold: Array  # the alarm's, for a reading of the first state
    farthest: Array  # for each state, the largest estimate that the proof covers
    angles: list[int]
    rates: Tape  # P, of the states and the inputs
    integral: Array  # Ψ
    delay: int

    @staticmethod
    def of(plant: Plant, observer: Observer) -> Constants:
        outputs = output_map(plant)
        return Constants(
            observer=observer,
            C=outputs.C,
            offset=outputs.offset,
            radian=outputs.radian,
            largest=np.where(outputs.radian > 0, FARTHEST_ANGLE * outputs.radian, largest_innovation(plant)),
            first_threshold=first_threshold(plant),
            farthest=farthest(plant),
            angles=plant.periodic.tolist(),
            rates=Tape(observer.rates(plant), plant.n + plant.m),
            integral=Flow(plant, observer.A).integral.mid * ~observer.constants(plant)[:, None],
            delay=plant.delay,
        )


@shared
def innovation(gap: Number, radian: float, largest: float) -> Number:
    """An output less its prediction, the shorter way round if it is an angle. It is 0 if it cannot be used."""
    usable = select(abs(gap) <= largest, gap, 0.0)
    return lift(usable / radian, 0.0) * radian if radian else usable


@shared
def alarm(gap: Number, used: Number, largest: float, threshold: float) -> Number:
    """The status that one output allows: `ALARM` if the model cannot explain it, `OUTSIDE` if it is not finite."""
    explained = (abs(gap) <= largest) & (abs(used) <= threshold)
    return select(explained, PASSED, select(np.isfinite(gap), ALARM, OUTSIDE))


@shared
def next_lapse(lapse: Number, status: Number) -> Number:
    """The first cause stands for the rest of the episode, since the alarm's threshold is void after it (Lemma 45)."""
    return select(lapse > PASSED, lapse, select(status == ALARM, ALARM, select(status >= OUTSIDE, OUTSIDE, PASSED)))


def plus(start: Number, weights: Iterable[float], values: Iterable[Number]) -> Number:
    return sum((weight * value for weight, value in zip(weights, values, strict=True) if weight), start)


def corrected(
    constants: Constants, prediction: Sequence[Number], outputs: Sequence[Number], is_first: Number
) -> tuple[list[Number], Number]:
    """The estimate, and the least status that these outputs allow. `is_first`: they are of the first state."""
    observer = constants.observer
    status: Number = PASSED
    innovations = []
    for j, output in enumerate(outputs):
        gap = output - plus(constants.offset[j], constants.C[j], prediction)
        innovations.append(innovation(gap, constants.radian[j], constants.largest[j]))
        threshold = select(is_first, constants.first_threshold[j], observer.threshold[j])
        status = larger(status, alarm(gap, innovations[j], constants.largest[j], threshold))
    estimate = []
    for i, predicted in enumerate(prediction):
        value = select(
            is_first, *(plus(predicted, gain[i], innovations) for gain in (observer.first_gain, observer.gain))
        )
        covered = (abs(predicted) <= constants.farthest[i]) & (abs(value) <= constants.farthest[i])
        status = larger(status, select(covered, PASSED, OUTSIDE))
        estimate.append(lift(value, 0.0) if i in constants.angles else value)
    return estimate, status


def predicted(constants: Constants, estimate: Sequence[Number], inputs: Sequence[Number]) -> list[Number]:
    """The state one step later. Of the inputs, only the secure ones are read (Lemma 43)."""
    observer = constants.observer
    nearest = [clip(value, low, high) for value, low, high in zip(estimate, *observer.within)]
    beyond = [value - inside for value, inside in zip(estimate, nearest)]
    rates = [plus(rate, row, beyond) for rate, row in zip(evaluate(constants.rates, [*nearest, *inputs]), observer.A)]
    later = [plus(value, row, rates) for value, row in zip(estimate, constants.integral)]
    return [clip(value, -2 * most, 2 * most) for value, most in zip(later, constants.farthest)]  # it never overflows


def read_row(constants: Constants, outputs: Row, track: Row, after: Row) -> Number:
    """Correct the prediction by the outputs. Returns whether the episode lacks its first estimate."""
    *states, age, lapse = track
    prediction = states[len(states) // 2 :]
    if len(outputs) != len(constants.C):
        raise ValueError(f"expected rows of {len(constants.C)} outputs, got {outputs.shape}")
    estimate, status = corrected(constants, prediction, list(outputs), age <= constants.delay)
    after.fill([*estimate, *prediction, age, next_lapse(lapse, status)])
    return age == _NOT_BEGUN


def advance_row(constants: Constants, inputs: Row, track: Row, status: Row) -> None:
    """Predict the state that the next reading is of, and take a void guarantee out of the status."""
    *states, age, lapse = track
    estimate, prediction = states[: len(states) // 2], states[len(states) // 2 :]
    later = predicted(constants, estimate, list(inputs))
    prediction = [select(age >= constants.delay, *pair) for pair in zip(later, prediction)]
    outcome = status[()]
    track.fill([*estimate, *prediction, smaller(age + 1, constants.delay + 1), next_lapse(lapse, outcome)])
    status[()] = larger(outcome, lapse)


class Tracker:
    """Works on tracks, and has no state of its own. Each step calls `read`, and then `advance`."""

    def __init__(self, plant: Plant, observer: Observer) -> None:
        self.plant = plant
        self.constants = Constants.of(plant, observer)
        self._read = Routine(read_row, self.constants)
        self._advance = Routine(advance_row, self.constants)

    def __reduce__(self) -> tuple[object, ...]:
        return tracker, (self.plant, self.constants.observer)

    def __deepcopy__(self, memo: object) -> Tracker:
        return self

    def start(self, count: int) -> Array:
        """Tracks that await their first estimates."""
        tracks = np.full((count, 2 * self.plant.n + 2), np.nan)
        tracks[:, AGE], tracks[:, LAPSE] = _NOT_BEGUN, PASSED
        return tracks

    def begun(self, tracks: Array, rows: Array, estimates: Array) -> Array:
        """A copy, with new episodes in these rows."""
        tracks = tracks.copy()
        tracks[rows, :AGE] = np.tile(self.plant.wrap(estimates), 2)
        tracks[rows, AGE:] = 0, PASSED
        return tracks

    def resized(self, tracks: Array, count: int) -> Array:
        """One first estimate serves any number of episodes."""
        if not len(tracks) or (tracks[:, AGE] == _NOT_BEGUN).any():
            raise self._not_begun()
        if tracks[:, AGE].any() or (tracks != tracks[0]).any():
            facts = f"the shield follows {len(tracks)} episodes, and was given {count}"
            raise InputError(f"{facts}; call reset(estimate=...) before starting others")
        return np.tile(tracks[0], (count, 1))

    def read(self, tracks: Array, outputs: Array) -> Array:
        """New tracks, whose estimates are of the states that these outputs are of."""
        after = np.empty(tracks.shape)
        if self._read(outputs, tracks, after):
            raise self._not_begun()
        return after

    def advance(self, tracks: Array, inputs: Array, status: Array) -> None:
        """In place: predict under the inputs that followed those states, and take a void guarantee out of `status`."""
        self._advance(inputs, tracks, status)

    def _not_begun(self) -> InputError:
        return InputError(f"{self.plant.name} has outputs, so each episode begins with reset(estimate=...)")


@functools.lru_cache(maxsize=16)
def tracker(plant: Plant, observer: Observer) -> Tracker:
    """Shared, so that its code is written once."""
    return Tracker(plant, observer)
