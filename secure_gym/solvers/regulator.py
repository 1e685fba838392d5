"""The linear-quadratic regulator of a plant, with weights that do not depend on its units."""

from dataclasses import dataclass

import numpy as np

from .._support import Array
from ..model.plant import Plant

# In shares of the plant's speed, the larger of |A| and |B|.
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

    A plant that these inputs cannot stabilise gets the regulator of a damped copy.

    Args:
        plant: It is linearised at its operating point.
        inputs: The positions of the inputs to use.
        effort: The weight on the inputs.

    Returns:
        The gain, the cost to go and the rate of decay.
    """
    A, B = scaled_model(plant)
    B = np.c_[B[:, inputs], np.zeros(plant.n)]  # the solvers need at least one input
    speed = float(max(np.linalg.norm(A, 2), np.linalg.norm(B, 2))) or 1 / plant.dt
    gain = np.zeros(B.T.shape)
    value = np.eye(plant.n) / speed
    for damping in _DAMPINGS:
        try:
            if plant.discrete:
                gain, value = _discrete_lqr(A, B, effort, plant.dt, damping * speed)
            else:
                gain, value = _continuous_lqr(A, B, effort, speed, damping)
            break
        except (np.linalg.LinAlgError, ValueError):
            continue
    poles = np.linalg.eigvals(A + B @ gain)
    if plant.discrete:
        growth = np.log(max(np.abs(1 + plant.dt * poles).max(), _DEADBEAT)) / plant.dt
    else:
        growth = poles.real.max()
    decay = max(-growth, _SLOWEST_DECAY * speed)
    return Regulator(gain[:-1] / plant.scale, value / np.outer(plant.scale, plant.scale), float(decay))


def _continuous_lqr(A: Array, B: Array, effort: float, speed: float, damping: float) -> tuple[Array, Array]:
    """The gain and the cost to go. Time is scaled by `speed`, for the solver's sake."""
    from scipy.linalg import solve_continuous_are

    identity = np.eye(len(A))
    value = solve_continuous_are(A / speed - damping * identity, B / speed, identity, effort * np.eye(len(B.T)))
    np.linalg.cholesky(value)  # raises unless it is positive definite
    value = value / speed
    return -B.T @ value / effort, value


def _discrete_lqr(A: Array, B: Array, effort: float, dt: float, damping: float) -> tuple[Array, Array]:
    """The gain and the cost to go for x+ = x + dt*(Ax + Bu), with the damping in 1/s."""
    from scipy.linalg import solve_discrete_are

    identity = np.eye(len(A))
    transition = (identity + dt * A) / (1 + dt * damping)
    B = dt * B
    weight = effort * np.eye(len(B.T))
    value = solve_discrete_are(transition, B, identity, weight)
    np.linalg.cholesky(value)  # raises unless it is positive definite
    return -np.linalg.solve(weight + B.T @ value @ B, B.T @ value @ transition), dt * value
