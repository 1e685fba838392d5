"""The linear-quadratic regulator of a plant, with weights that do not depend on its units."""

import contextlib
from dataclasses import dataclass

import numpy as np
import scipy

from .._support import Array
from ..model.plant import Plant

# In fractions of the plant's speed, the larger of |A| and |B|.
_DAMPINGS = (0.0, 1e-3, 0.1, 2.0)  # the last makes any plant stable
_SLOWEST_DECAY = 1e-4
_DEADBEAT = 1e-3  # a mode that shrinks more than this in a step has no meaningful rate


@dataclass(frozen=True)
class Regulator:
    """With dx = x - equilibrium: (u - trim)/reach = gain @ dx, at a cost to go of dxᵀ value dx."""

    gain: Array
    value: Array
    decay: float  # of the slowest closed-loop mode, per second


def scaled_model(plant: Plant) -> tuple[Array, Array]:
    """The linearised `plant.field`, with states in units of their scale and inputs in units of their reach."""
    A, B = plant.jacobians()
    if plant.discrete:
        A = (A - np.eye(plant.n)) / plant.dt
        B = B / plant.dt
    return A * plant.scale / plant.scale[:, None], B * plant.reach / plant.scale[:, None]


def regulator(plant: Plant, inputs: Array, effort: float = 1.0) -> Regulator:
    """Minimise the integral of |x|² + effort*|u|² in scaled units; for a discrete-time plant, dt times their sum.

    `inputs` has the positions of those to use. A plant that they cannot stabilise gets the regulator of a damped copy.
    """
    A, B = scaled_model(plant)
    B = np.c_[B[:, inputs], np.zeros(plant.n)]  # the solvers need at least one input
    speed = float(max(np.linalg.norm(A, 2), np.linalg.norm(B, 2))) or 1 / plant.dt
    identity = np.eye(plant.n)
    for damping in _DAMPINGS:
        with contextlib.suppress(np.linalg.LinAlgError, ValueError):
            if plant.discrete:
                transition = (identity + plant.dt * A) / (1 + plant.dt * (damping * speed))
                gain, value = discrete_lqr(transition, plant.dt * B, identity, effort)
                value = plant.dt * value
            else:  # time is scaled by the speed, for the solver's sake
                R = effort * np.eye(len(B.T))
                value = (
                    scipy.linalg.solve_continuous_are(A / speed - damping * identity, B / speed, identity, R) / speed
                )
                gain = -B.T @ value / effort
            np.linalg.cholesky(value)  # raises unless it is positive definite
            break
    else:
        gain, value = np.zeros(B.T.shape), identity / speed
    poles = np.linalg.eigvals(A + B @ gain)
    if plant.discrete:
        growth = np.log(max(np.abs(1 + plant.dt * poles).max(), _DEADBEAT)) / plant.dt
    else:
        growth = poles.real.max()
    decay = max(-growth, _SLOWEST_DECAY * speed)
    return Regulator(gain[:-1] / plant.scale, value / np.outer(plant.scale, plant.scale), float(decay))


def discrete_lqr(A: Array, B: Array, Q: Array, effort: float = 1.0) -> tuple[Array, Array]:
    """The gain and the cost to go for x+ = Ax + Bu, at a cost of xᵀQx + effort*|u|² per step."""
    R = effort * np.eye(len(B.T))
    value = scipy.linalg.solve_discrete_are(A, B, Q, R)
    return -np.linalg.solve(R + B.T @ value @ B, B.T @ value @ A), value
