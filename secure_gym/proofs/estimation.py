"""The bound on an observer's error for all time, and on its innovations (Lemma 44)."""

from typing import NamedTuple

import numpy as np

from .._support import Array
from ..algebra.angles import FARTHEST_ANGLE, LIFT_ROUNDING
from ..algebra.interval import EPS
from ..model.outputs import OutputMap
from ..model.plant import Plant
from .balls import UP, Ball
from .claim import Unproved
from .observer import Observer
from .prediction import ROUNDING, Mismatch, farthest, free_angles
from .sensor import lift_rounding

# What a simulator's own error may add in a step, as a share of each state's scale. The alarm allows for it.
INTEGRATION_ERROR = 4e-5
_CLEARANCE = 1e-6  # radians between an angle that is wrong and the ends of its turn
_FORGOTTEN = 1e-6  # the size of a power of the error's dynamics, in scaled states, at which the sums stop
_MOST_NUMBERS = 2**21  # in the sums that are taken step by step
_MOST_STEPS = 2048
_MOST_DOUBLINGS = 40


def output_map(plant: Plant) -> OutputMap:
    if plant.output_map is None:
        raise Unproved("an observer needs a plant with outputs")
    return plant.output_map


def largest_innovation(plant: Plant) -> Array:
    """For each output, the size of an innovation up to which its rounding is bounded (Lemma 44)."""
    outputs = output_map(plant)
    return np.abs(outputs.C) @ farthest(plant) + np.abs(outputs.offset)


def misreading(plant: Plant) -> Array:
    """The sensors' error, with the rounding of the innovations (Lemma 44)."""
    outputs = output_map(plant)
    rounding = 3 * ROUNDING * largest_innovation(plant) + outputs.rounding @ np.r_[2 * farthest(plant), 1.0]
    turning = 8 * EPS * FARTHEST_ANGLE * outputs.radian + LIFT_ROUNDING * outputs.radian
    return (plant.output_error + rounding + turning) * UP


def first_threshold(plant: Plant) -> Array:
    """A bound on the innovation of a reading of the first state (Lemma 44)."""
    given = plant.start_error + lift_rounding(plant) + INTEGRATION_ERROR * plant.scale
    return (np.abs(output_map(plant).C) @ given + misreading(plant)) * UP


class Bounds(NamedTuple):
    """On the error of every estimate, on that of the first, and on every later innovation."""

    error: Array
    first_error: Array
    threshold: Array


class ErrorSums:
    """What each source adds, over all earlier steps, to the estimate's error and to the next innovation."""

    def __init__(self, plant: Plant, mismatch: Mismatch, observer: Observer) -> None:
        self._plant = plant
        self._mismatch = mismatch
        n, flow = plant.n, mismatch.flow
        C = Ball.of(output_map(plant).C)
        self._misreading = misreading(plant)
        self._moving = ~observer.constants(plant)
        kept, first_kept = (Ball.of(np.eye(n)) - gain @ C for gain in (observer.gain, observer.first_gain))
        rows, self._powers = self._responses(Ball.beside([Ball.of(np.eye(n)), C @ flow.transition], 0), kept)

        def rounding(gain: Array) -> Array:
            return ROUNDING * (farthest(plant) + np.abs(gain) @ largest_innovation(plant)) + lift_rounding(plant)

        def of_a_reading(rows: Ball, gain: Array) -> Array:
            return (rows @ gain).size @ self._misreading + rows.size @ rounding(gain)

        corrected = rows @ kept
        each = [flow.spread(corrected, mismatch.columns), corrected.size, of_a_reading(rows, observer.gain)[..., None]]
        terms = np.concatenate(each, axis=-1)
        self._sums = np.cumsum(np.concatenate([0 * terms[:1], terms]), axis=0) * UP
        given = plant.start_error + lift_rounding(plant)
        self._start = (rows @ first_kept).size @ given + of_a_reading(rows, observer.first_gain)
        self._first_error = np.where(observer.first_gain.any(axis=1), self._start[0, :n] * UP, plant.start_error)
        self._last_step = np.c_[flow.spread(C, mismatch.columns), C.size]

    def _responses(self, watched: Ball, kept: Ball) -> tuple[Ball, list[Array]]:
        """`watched` times F^k for each k below some N, and the sizes of it times F^N, F^2N, F^4N and so on."""
        scale = self._plant.scale
        power = kept @ self._mismatch.flow.transition
        rows = watched[None]
        most_steps = min(
            _MOST_NUMBERS / (len(watched.mid) * (self._mismatch.columns.shape[1] + len(scale))), _MOST_STEPS
        )
        later: list[Array] = []
        for _ in range(_MOST_DOUBLINGS):
            if not np.isfinite(power.size).all():
                break
            if (power.size @ (scale * self._moving) / scale).max() < _FORGOTTEN:
                return rows, [*later, (watched @ power).size]
            if 2 * len(rows.mid) <= most_steps:
                rows = Ball.beside([rows, rows @ power], 0)
            else:
                later.append((watched @ power).size)
            power = power @ power
        raise Unproved("the observer's error does not die out")

    def _over_all_steps(self, sources: Array, earlier: Array) -> Array:
        """For the estimate's error and then CΦ times it, given that the error has been within `earlier` so far."""
        n = self._plant.n
        sums = self._sums @ sources * UP
        early, total = (sums[:-1] + self._start).max(axis=0) * UP, sums[-1]
        for power in self._powers[:-1]:
            early = np.maximum(early, power @ early[:n] + total) * UP
            total = (total + power @ total[:n]) * UP
        return np.maximum(early, self._powers[-1] @ earlier + total) * UP

    def next_error(self, error: Array) -> Array:
        """A bound on an estimate's error, given that all before it were within `error` (Lemma 44)."""
        found = self._over_all_steps(np.r_[*self._mismatch.pushes(error), 1.0], error)
        return np.where(self._moving, found[: self._plant.n], self._start[0, : self._plant.n] * UP)

    def bounds(self, error: Array) -> Bounds:
        """`next_error`, with the other bounds (Lemma 44)."""
        plant = self._plant
        rates, jumps = self._mismatch.pushes(error)
        sources = np.r_[rates, jumps + INTEGRATION_ERROR * plant.scale]
        carried = self._over_all_steps(np.r_[sources, 1.0], error)[plant.n :]
        innovation = carried + self._last_step @ sources
        return Bounds(self.next_error(error), self._first_error, (innovation + self._misreading) * UP)


def check_observer(plant: Plant, bound: Array, observer: Observer) -> None:
    """Prove the observer's claims for as long as the state stays `within` its box, or raise `Unproved` (Lemma 44)."""
    with np.errstate(all="ignore"):  # an overflow gives inf or NaN, which fails a check
        found = ErrorSums(plant, Mismatch(plant, bound, observer), observer).bounds(observer.error)
    for key, proved, names in zip(Bounds._fields, found, (plant.states, plant.states, plant.outputs)):
        for name, most, claimed in zip(names, proved, getattr(observer, key)):
            if not most <= claimed:
                raise Unproved(f"the observer states {claimed:.4g} as its {key} on {name}, and {most:.4g} is shown")
    radian = output_map(plant).radian
    most = np.where(radian > 0, (np.pi - _CLEARANCE) * radian, largest_innovation(plant))
    for j in np.flatnonzero(~(np.maximum(observer.threshold, first_threshold(plant)) <= most)):
        raise Unproved(f"the output {plant.outputs[j]} may be further than {most[j]:.4g} from its prediction")
    for i in np.setdiff1d(plant.periodic, np.flatnonzero(free_angles(plant, observer.within))):
        if not np.abs(observer.within[:, i]).max() + observer.error[i] + _CLEARANCE <= np.pi:
            raise Unproved(f"the estimate of the angle {plant.states[i]} may pass ±pi, where its limits end")
