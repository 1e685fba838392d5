"""Tuning a law, and the ranges over which a nonlinear plant is taken for linear."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .... import clock
from ...._support import Array
from ....model.region import even_points
from ....proofs.claim import Unproved
from ....solvers.regulator import discrete_lqr
from .design import Design
from .estimate import Estimator, Gradient, Trace

_EFFORTS = 10.0 ** np.arange(-6, 9, 2)  # weights on the inputs that the first regulators try
_MANY_STATES = 60  # above this, every other effort is tried
_REWEIGHTINGS = 3
_LEAST_WEIGHT = 1e-4
_SHARPNESS = 30.0
_CAUTION = 0.02  # weight of the barrier that keeps the adversary away from the limits
_HIGHEST_LOAD = 0.995
_LARGEST_POWER = 8.0  # of the distances whose mean is maximised; a higher one would rest on few rays
_RAY_WORK = 4e7  # multiplications in one look along the rays
_VOLUME_EFFORT = 0.07
_RAYS = (200, 2000)
_LARGEST_FRACTION = 0.999
_DIFFERENCE = 1e-3  # in the logit of a fraction
_MEMORY = 12
_FIRST_STEP = 0.1
_LONGEST_STEP = 1.0
_BACKTRACKS = 8
_SUFFICIENT = 1e-4
_STALL = (5, 1e-3)  # this many steps that gain less than this end a descent

Objective = Callable[[Array], tuple[float, Array]]


class Rated(NamedTuple):
    """A design with estimates of its `load`, and of its set's log volume if the load is below 1."""

    design: Design
    load: float
    log_volume: float


def minimise(objective: Objective, start: Array, steps: int) -> Array:
    """Limited-memory BFGS that backs away from points at which the objective is infinite."""
    point = start
    value, slope = objective(point)
    history: list[tuple[Array, Array]] = []
    values = [value]
    for _ in range(steps):
        if clock.should_finish() or not (np.isfinite(value) and slope.any()):
            break
        direction = -_newton_step(slope, history) if history else -_FIRST_STEP * slope / np.linalg.norm(slope)
        direction *= min(_LONGEST_STEP / np.abs(direction).max(), 1.0)
        for _ in range(_BACKTRACKS):
            new_value, new_slope = objective(point + direction)
            if new_value <= value + _SUFFICIENT * slope @ direction:
                break
            direction /= 3
        else:
            if not history:
                break
            history = []
            continue
        if direction @ (new_slope - slope) > 0:
            history = [*history[-_MEMORY:], (direction, new_slope - slope)]
        point, value, slope = point + direction, new_value, new_slope
        values.append(value)
        if len(values) > _STALL[0] and values[-1 - _STALL[0]] - value < _STALL[1]:
            break
    return point


def _newton_step(slope: Array, history: list[tuple[Array, Array]]) -> Array:
    step = slope.copy()
    weights = []
    for move, change in reversed(history):
        weights.append(move @ step / (move @ change))
        step -= weights[-1] * change
    step *= history[-1][0] @ history[-1][1] / (history[-1][1] @ history[-1][1])
    for (move, change), weight in zip(history, reversed(weights)):
        step += move * (weight - change @ step / (move @ change))
    return step


def estimator_for(design: Design) -> Estimator | None:
    try:
        with np.errstate(all="ignore"):
            return None if design.envelope is None else Estimator(design)
    except Unproved:
        return None


def _trace(estimator: Estimator, gain: Array) -> Trace | None:
    return estimator.trace(gain, estimator.remainder) if estimator.plan(gain) else None


def _start(design: Design) -> tuple[Estimator, Trace] | None:
    estimator = estimator_for(design)
    if estimator is None:
        return None
    trace = _trace(estimator, design.gain / design.gain_units)
    return None if trace is None else (estimator, trace)


def rate(design: Design, *, volume: bool = True) -> Rated:
    if not (start := _start(design)):
        return Rated(design, np.inf, -np.inf)
    estimator, trace = start
    load = estimator.load(trace, estimator.room)
    if not (volume and load < _HIGHEST_LOAD):
        return Rated(design, load, -np.inf)
    return Rated(design, load, estimator.polytope(trace, estimator.room).estimated_log_volume(_VOLUME_EFFORT))


def _regulator(estimator: Estimator, weights: Array, efforts: Array) -> Array | None:
    moving = estimator.moving
    flow = estimator.flow[moving] @ estimator.along
    steer = estimator.steer[moving] / np.sqrt(efforts)
    rows = np.r_[estimator.state_rows, estimator.round_rows] @ estimator.along
    gain = np.zeros(estimator.steer.T.shape)
    try:
        with warnings.catch_warnings(action="ignore"):  # a poor solution only gives a poor law
            gain[:, moving] = discrete_lqr(flow, steer, (rows.T * weights) @ rows)[0] / np.sqrt(efforts)[:, None]
    except (np.linalg.LinAlgError, ValueError):
        return None
    return gain if np.isfinite(gain).all() else None


def regulators(design: Design) -> Iterator[Rated]:
    """No law at all, and linear-quadratic regulators: then the best again, with more weight on the limits that bind."""
    estimator = estimator_for(design)
    if estimator is None:
        return
    inputs = len(design.gain)
    weights = np.ones(len(estimator.state_rows) + len(estimator.round_rows))
    best: tuple[float, Array, Trace] | None = None

    def attempt(gain: Array | None, efforts: Array) -> Iterator[Rated]:
        nonlocal best
        if gain is not None and (trace := _trace(estimator, gain)):
            load = estimator.load(trace, estimator.room)
            best = (load, efforts, trace) if best is None or load < best[0] else best
            yield Rated(replace(design, gain=gain * design.gain_units), load, -np.inf)

    yield from attempt(0 * design.gain, np.full(inputs, _EFFORTS[-1]))
    sparse = slice(1, None, 2) if len(estimator.flow) > _MANY_STATES else slice(None)
    for effort in sorted(_EFFORTS[sparse], key=lambda effort: abs(np.log(effort))) if inputs else ():
        if not clock.should_finish():
            yield from attempt(_regulator(estimator, weights, np.full(inputs, effort)), np.full(inputs, effort))
    for _ in range(_REWEIGHTINGS if inputs else 0):
        if best is None or clock.should_finish() or not best[0] > 0:
            break
        load, efforts, trace = best
        loads = np.maximum((trace.lost[-1, : estimator.flat] / estimator.room.min(axis=0) / load) ** 2, _LEAST_WEIGHT)
        weights[: len(estimator.state_rows)] *= loads[: len(estimator.state_rows)]
        efforts = efforts * loads[estimator.input_rows]
        yield from attempt(_regulator(estimator, weights, efforts), efforts)


class _Parameters:
    """A design as a vector of about unit scale: changes of its gain, then the logits of its fractions."""

    def __init__(self, estimator: Estimator, trace: Trace, frame: Array) -> None:
        self.estimator = estimator
        self.design = design = estimator.design
        self.gain = trace.gain
        self.unframe = np.linalg.inv(frame)
        # A change of one unit is as large as the law itself, but never enough to overshoot within a step.
        used = np.linalg.norm(trace.gain @ frame, axis=1)
        strongest = 1 / (np.linalg.norm(self.unframe @ estimator.steer, axis=0) + np.finfo(float).tiny)
        self.units = np.minimum(np.maximum(used, _FIRST_STEP * np.minimum(strongest, 1)), strongest)[:, None]
        fractions = np.minimum(design.fractions, _LARGEST_FRACTION)
        self.start = np.r_[np.zeros(self.gain.size), np.log(fractions / (1 - fractions)).ravel()]
        self.calibration = 1.0
        self.calibration = estimator.remainder / np.maximum(self._remainder(design.ranges), np.finfo(float).tiny)
        plant = design.setting.plant
        self.variables = np.r_[np.arange(plant.n), plant.n + plant.secure]
        self.limits = np.r_[np.arange(plant.n), np.arange(estimator.flat)[estimator.input_rows]]
        self.variable_units = np.r_[estimator.sampled.model.envelope.scale, plant.reach[plant.secure]]

    def _remainder(self, ranges: Array) -> Array:
        design = self.design
        setting = design.setting
        if setting.tape is None:
            return np.zeros(0)
        rows = setting.curved_rows
        points = setting.points(ranges)
        errors = setting.curved_values(points) - (points - design.set_point) @ design.slopes[rows].T
        return self.calibration * np.abs(errors - setting.plant.discrete * design.set_point[rows]).max(axis=0)

    def _fractions(self, logits: Array) -> Array:
        return 1 / (1 + np.exp(-logits.reshape(2, -1)))

    def _model(self, logits: Array) -> Array:
        """The remainders, then the room down and up, as one vector."""
        design = self.design
        ranges = design.setting.ranges(design.bound, self._fractions(logits))
        room = self.estimator.room.copy()
        room[:, self.limits] = (ranges - design.set_point)[:, self.variables] * [[-1], [1]] / self.variable_units
        return np.r_[self._remainder(ranges), room.ravel()]

    def _gain(self, point: Array) -> Array:
        return self.gain + self.units * point[: self.gain.size].reshape(self.gain.shape) @ self.unframe

    def design_at(self, point: Array) -> Design:
        fractions = self._fractions(point[self.gain.size :])
        return replace(self.design, gain=self._gain(point) * self.design.gain_units, fractions=fractions)

    def objective(self, function: Callable[[Trace, Array], tuple[float, Gradient] | None], sign: float) -> Objective:
        def at(point: Array) -> tuple[float, Array]:
            logits = point[self.gain.size :]
            model = self._model(logits)
            remainder, room = np.split(model, [len(self.estimator.remainder)])
            room = room.reshape(2, -1)
            trace = self.estimator.trace(self._gain(point), remainder) if (room > 0).all() else None
            found = trace and np.isfinite(trace.lost).all() and function(trace, room)
            if not found:
                return np.inf, 0 * point
            value, gradient = found
            by_model = np.r_[gradient.remainder, gradient.room.ravel()]
            by_logits = [by_model @ (self._model(logits + step) - model) for step in _DIFFERENCE * np.eye(len(logits))]
            by_gain = self.units * gradient.gain @ self.unframe.T
            return sign * value, sign * np.nan_to_num(np.r_[by_gain.ravel(), np.array(by_logits) / _DIFFERENCE])

        return at


def lighten(design: Design, steps: int) -> Design:
    """A design near this one under which the adversary uses up less of the limits."""
    if not (start := _start(design)):
        return design
    estimator, trace = start
    calm = estimator.polytope(trace._replace(lost=0 * trace.lost), estimator.room)
    parameters = _Parameters(estimator, trace, calm.frame / calm.scale[:, None])
    objective = parameters.objective(lambda trace, room: estimator.soft_load(trace, room, _SHARPNESS), 1.0)
    with np.errstate(all="ignore"):
        return parameters.design_at(minimise(objective, parameters.start, steps))


def enlarge(design: Design, steps: int) -> Design:
    """A design near this one with a larger set. This one must have a set."""
    if not (start := _start(design)) or not start[0].load(start[1], start[0].room) < _HIGHEST_LOAD:
        return design
    estimator, trace = start
    polytope = estimator.polytope(trace, estimator.room)
    n = polytope.n
    frame = polytope.frame / polytope.scale[:, None]
    count = int(np.clip(_RAY_WORK / (n * (2 * polytope.flat.middle.size + polytope.round.middle.size + n)), *_RAYS))
    cube = 2 * even_points(n, count) - 1
    axes, widths, _ = np.linalg.svd(frame)
    rays = cube / np.abs(cube).max(axis=1, keepdims=True) @ (axes * widths @ axes.T)

    def log_volume(trace: Trace, room: Array) -> tuple[float, Gradient] | None:
        if not estimator.load(trace, room) < _HIGHEST_LOAD:
            return None
        return estimator.log_volume(trace, room, rays, min(n, _LARGEST_POWER), _CAUTION)

    parameters = _Parameters(estimator, trace, frame)
    with np.errstate(all="ignore"):
        return parameters.design_at(minimise(parameters.objective(log_volume, -1.0), parameters.start, steps))
