"""The error of a late reading that is rolled forward over steps of the tube itself (Lemma 33).

Lemma 14 bounds it over the whole domain and every input, which is many times what it is along a plan.
"""

from typing import NamedTuple

import numpy as np

from ...._support import Array
from ....proofs.balls import UP, Ball
from ....proofs.claim import Box
from ....proofs.sensor import lift_rounding, prediction_error, predictor, reading_error
from .coordinates import Coordinates
from .sets import ROUNDING


class LateReading(NamedTuple):
    """For the tracked states, scaled and per step. With 0 `steps`, the error is that of Lemma 14 at every step.

    The predictor takes the rates' slopes to be `A`, and those by the attack's variables to be `G`. Let its `surprise`
    bound what it misses in each of the last `steps` steps. Then the reading is wrong by each row of `directions` times
    up to 1, which is what the attack did meanwhile, and by `least + carried @ surprise`.
    """

    steps: int
    directions: Array
    least: Array
    carried: Array
    A: Array
    G: Array


def direction_count(coordinates: Coordinates) -> int:
    """How many `directions` serve the plant's sensor best."""
    plant = coordinates.plant
    noisy = np.count_nonzero(plant.measurement_error[coordinates.order[: coordinates.held]])
    return _attack_directions(coordinates) or (coordinates.held if plant.delay else int(noisy))


def _by_state(error: Array, columns: int) -> LateReading:
    """The largest errors are directions too, since a feedback moves several states at once by each."""
    count = len(error)
    largest = np.argsort(-error, kind="stable")[:columns]
    directions = np.zeros((columns, count))
    directions[np.arange(len(largest)), largest] = error[largest]
    least = np.where(directions.any(axis=0), 0.0, error)
    return LateReading(0, directions, least, np.zeros((count, count)), np.zeros((0, count)), np.zeros((0, count)))


def _attack_directions(coordinates: Coordinates) -> int:
    """Of a late reading, or 0 if Lemma 14 must serve alone."""
    plant = coordinates.plant
    count = plant.delay * len(plant.vulnerable)
    suits = coordinates.held == coordinates.tracked and not plant.beyond_control_affine
    return count if suits and count <= 2 * coordinates.tracked else 0


def late_reading(coordinates: Coordinates, bound: Array, hull: Box, columns: int) -> LateReading:
    """With this many `directions`, of which some may be zero."""
    plant, count = coordinates.plant, coordinates.tracked
    if not 0 < _attack_directions(coordinates) <= columns:
        error = reading_error(plant, bound, hull) + lift_rounding(plant)
        return _by_state(coordinates.scaled(error)[:count], columns)
    directions = np.zeros((columns, count))
    model = predictor(plant)
    time = 1.0 if plant.discrete else plant.dt
    swing = np.diff(plant.input_box(bound), axis=0)[0, plant.vulnerable] / 2
    attack = np.nan_to_num(plant.jacobians()[1][:, plant.vulnerable], nan=0.0, posinf=0.0, neginf=0.0) * swing * time
    before_the_last = reading_error(plant.replace(delay=plant.delay - 1), bound, hull) + lift_rounding(plant)
    push = prediction_error(plant, bound, hull, before_the_last, of_the_error_alone=True)
    push += lift_rounding(plant)
    if not plant.discrete:  # the flow turns what the attack does early in the step further than what it does late
        push += model.gain @ (model.A @ Ball.of(attack)).size.sum(axis=1) * UP / 2
    latest = model.integral @ attack * (1 / time)

    power = Ball.of(np.eye(plant.n))
    powers = np.zeros((plant.n, plant.n))
    moved = []
    for _ in range(plant.delay):
        moved.append(power @ latest)
        powers += power.size
        power = power @ model.flow
    both = Ball.beside(moved)
    least = power.size @ (plant.measurement_error + lift_rounding(plant)) + powers @ push + both.radius.sum(axis=1)

    own, unit = coordinates.order[:count], coordinates.unit[:count]
    between = np.ix_(own, own)
    directions[: both.mid.shape[1]] = both.mid.T[:, own] / unit
    return LateReading(
        steps=plant.delay,
        directions=directions,
        least=(least + lift_rounding(plant))[own] / unit * (1 + ROUNDING),
        carried=(powers @ model.gain)[between] * unit / unit[:, None] / time * (1 + ROUNDING),
        A=model.A[between] * unit / unit[:, None] * time,
        G=np.ascontiguousarray(attack.T[:, own] / unit),
    )
