"""The linear-quadratic regulator of a plant, with weights that do not depend on its units."""

from dataclasses import dataclass

import numpy as np

from .._support import Array
from .plant import Plant


@dataclass(frozen=True)
class Regulator:
    """With dx = x - equilibrium: (u - trim)/reach = gain @ dx, at a cost to go of dxᵀ value dx."""

    gain: Array
    value: Array
    decay: float  # of the slowest closed-loop mode, per second


def scaled_model(plant: Plant) -> tuple[Array, Array]:
    """The linearisation, with states in units of the safe set and inputs in units of their reach."""
    A, B = plant.jacobians()
    return A * plant.scale / plant.scale[:, None], B * plant.reach / plant.scale[:, None]


def regulator(plant: Plant, inputs: Array, effort: float = 1.0) -> Regulator:
    """Minimise the integral of |x|² + effort*|u|² in scaled units, using only these inputs."""
    from scipy.linalg import solve_continuous_are

    A, B = scaled_model(plant)
    B = np.c_[B[:, inputs], np.zeros(plant.n)]
    speed = max(np.linalg.norm(A, 2), np.linalg.norm(B, 2)) or 1 / plant.dt
    eye, gain, value = np.eye(plant.n), np.zeros(B.T.shape), np.eye(plant.n) / speed
    # A plant that these inputs cannot stabilise gets the regulator of a damped copy.
    for damping in (0.0, 1e-3, 0.1, 2.0):
        try:
            value = solve_continuous_are(A / speed - damping * eye, B / speed, eye, effort * np.eye(len(B.T)))
            np.linalg.cholesky(value)
        except (np.linalg.LinAlgError, ValueError):
            continue
        value = value / speed
        gain = -B.T @ value / effort
        break
    decay = max(-np.linalg.eigvals(A + B @ gain).real.max(), 1e-4 * speed)
    return Regulator(gain[:-1] / plant.scale, value / np.outer(plant.scale, plant.scale), float(decay))
