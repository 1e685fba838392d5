"""Where a law should hold the plant: the equilibrium that has the most room."""

import numpy as np
import scipy

from ...._support import Array
from ....algebra.tape import Jacobian, Tape
from ....model.plant import Plant
from .limits import ConvexLimits

_NEWTON_STEPS = 80
_CONVERGED = 1e-6  # a step's length in the barrier's norm, and a rate against its slopes
_INPUT_ROOM = 1e-3  # fraction of an input's range by which a trim on its limit is moved inward
_DEPENDENT = 1e-10  # a smaller singular value shows rates that cancel


def central_equilibrium(plant: Plant, limits: ConvexLimits) -> Array | None:
    """The state and inputs at rest with the largest product of distances to all limits: their analytic centre.

    Damped Newton steps lead there from the operating point, and never leave the limits. None if they do not settle.
    """
    n = plant.n
    free = np.r_[np.arange(n), n + plant.secure]
    low, high = np.r_[limits.low, plant.low][free], np.r_[limits.high, plant.high][free]
    width = high - low
    point = np.r_[plant.equilibrium, plant.trim]
    point[free[n:]] = np.clip(point[free], low + _INPUT_ROOM * width, high - _INPUT_ROOM * width)[n:]
    field = plant.uncertain.in_mid_range(plant.uncertain.field)
    rates = Tape(field, len(point))
    slopes = Jacobian(field, len(point))
    for _ in range(_NEWTON_STEPS):
        table = np.c_[slopes(point)[:, free] * width, rates(point)]
        table /= np.abs(table).max(axis=1, keepdims=True) + np.finfo(float).tiny
        rows, targets = _barrier(limits, low, high, point[free])
        rows = rows * width
        if not np.isfinite(table.sum() + rows.sum()):
            return None
        step = np.linalg.lstsq(table[:, :-1], -table[:, -1], rcond=_DEPENDENT)[0]
        at_rest = scipy.linalg.null_space(table[:, :-1], _DEPENDENT)
        step += at_rest @ np.linalg.lstsq(rows @ at_rest, targets - rows @ step, rcond=None)[0]
        length = np.linalg.norm(rows @ step)
        point[free] += width * step / (1 + length)
        if length < _CONVERGED:
            return point if np.abs(table[:, -1]).max() < _CONVERGED else None
    return None


def _barrier(limits: ConvexLimits, low: Array, high: Array, point: Array) -> tuple[Array, Array]:
    """R and t such that a step d changes -Σ log(room) by about |Rd - t|²/2, less a constant."""
    n = len(limits.low)
    eye = np.eye(len(point))
    state = point[:n]
    radial = np.einsum("kij,kj->ki", limits.shapes, state - limits.middles)
    round_room = 1 - (radial**2).sum(axis=1)
    slanted = np.r_[limits.normals, 2 * np.einsum("ki,kij->kj", radial, limits.shapes)]
    room = np.r_[high - point, point - low, limits.offsets - limits.normals @ state, round_room]
    normals = np.r_[eye, -eye, slanted @ eye[:n]] / room[:, None]
    curvature = (limits.shapes * np.sqrt(2 / round_room)[:, None, None]).reshape(-1, n) @ eye[:n]
    return np.r_[normals, curvature], np.r_[-np.ones(len(normals)), np.zeros(len(curvature))]
