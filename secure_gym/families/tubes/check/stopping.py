"""How far a plant coasts while its speeds die out: a geometric series (Lemma 36)."""

import numpy as np

from ...._support import Array
from ....algebra import expr as e
from ....algebra.enclosure import Enclosure
from ....algebra.interval import EPS
from ....proofs.balls import UP, Ball, inverse
from ....proofs.claim import Unproved
from .coordinates import Coordinates, Role
from .model import ERROR, UNIT, Model
from .sets import ROUNDING

_UNDERFLOW = 1e-200  # of a state's unit in a step. Intervals cannot show a product to be less than about 1e-290


def travel(coordinates: Coordinates, model: Model, point: Array, inputs: Array, reach: Array, ranges: Array) -> Array:
    """How far each state that coasts can move for ever, in its unit. It is 0 for the others.

    The held states must stay within `reach` of `point`, under the feedback about `point` and `inputs`, and the others
    within `ranges`.
    """
    plant, unit = coordinates.plant, model.states[UNIT]
    speeds = np.flatnonzero(coordinates.roles == Role.SPEED)
    coasting = np.flatnonzero(coordinates.roles == Role.COASTS)
    rows = np.r_[speeds, coasting]
    moved = np.zeros(plant.n)
    if not len(coasting):
        return moved
    if plant.disturbance_box[coordinates.order[rows]].any() or model.states[ERROR, speeds].any() or point[speeds].any():
        raise Unproved("a plant stops for ever only if its speeds rest at 0, and are read and kept without error")

    # The brakes are the inputs that follow the speeds alone, with no offset whose rounding would keep them going.
    on_speeds = model.gain[:, speeds]
    brakes = np.flatnonzero(
        ~np.delete(model.gain, speeds, axis=1).any(axis=1) & ((inputs == 0) | ~on_speeds.any(axis=1))
    )
    swing = np.abs(model.gain) @ (reach + model.states[ERROR])[: coordinates.tracked] * (1 + ROUNDING)
    around = np.r_[(reach + 4 * EPS * np.abs(point)) * unit, swing + ROUNDING * np.abs(inputs) * (swing > 0)] * UP
    box = np.c_[np.r_[point * unit, inputs] + np.outer([-1, 1], around), model.adversary]
    box[:, coordinates.held : plant.n] = ranges[:, coordinates.held :]

    variables = e.variables(box.shape[1])
    fading = [variables[i] for i in np.r_[speeds, plant.n + brakes]]
    rates = [coordinates.rates[i] for i in rows]
    at_rest = e.substitute(rates, dict(zip(fading, np.r_[point[speeds], inputs[brakes]].tolist())))
    if not (np.abs(Enclosure(at_rest, len(variables))(*box)) * plant.dt <= _UNDERFLOW * unit[rows]).all():
        raise Unproved("a state that should stop with the speeds may go on moving")
    if not len(speeds):
        return moved

    low, high = Enclosure([part for rate in rates for part in e.gradient(rate, fading)], len(variables))(*box)
    low, high = low.reshape(len(rows), -1), high.reshape(len(rows), -1)
    slopes = Ball((low + high) / 2, (high - low) / 2 * UP + EPS * np.maximum(-low, high))
    slopes = slopes * (plant.dt / unit[rows, None])
    if not np.isfinite(slopes.size).all():  # Lemma 40
        raise Unproved("the dynamics may jump or be undefined where the plant stops")
    braking = Ball(on_speeds[brakes], ROUNDING * np.abs(on_speeds[brakes]))
    own = slopes[:, : len(speeds)] * unit[speeds]
    closed = own + slopes[:, len(speeds) :] @ braking
    moved[coasting] = _series(own, closed, reach[speeds], plant.discrete)
    return moved


def _series(own: Ball, closed: Ball, start: Array, discrete: bool) -> Array:
    """The rows are the speeds and then the states that coast, per step, without and with the brakes."""
    from scipy.linalg import solve_discrete_lyapunov

    count = len(start)
    step = np.eye(count) + closed.mid[:count]
    if not np.abs(np.linalg.eigvals(step)).max() < 1:
        raise Unproved("the speeds do not die out")
    frame = np.linalg.cholesky(np.linalg.inv(solve_discrete_lyapunov(step.T, np.eye(count))))  # any frame is sound
    unframe = inverse(frame)
    stiffness = (unframe @ own[:count] @ frame).norm()
    change = unframe @ closed[:count] @ frame
    within_a_step = 0.0 if discrete else change.norm() * np.exp(stiffness) * UP
    ratio = ((change + np.eye(count)).norm() + stiffness * within_a_step / 2) * UP
    if not ratio < 1:
        raise Unproved("the speeds could not be shown to die out")
    per_speed = (closed[count:] @ frame).T.column_norms() + (own[count:] @ frame).T.column_norms() * within_a_step
    return per_speed * float(unframe.column_norms() @ start) / (1 - ratio) * (1 + ROUNDING)
