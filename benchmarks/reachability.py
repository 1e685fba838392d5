"""The viability kernel of the paper's plant in continuous time, estimated on a grid by hj_reachability."""

from collections.abc import Callable
from typing import Any

import hj_reachability as hj
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import RegularGridInterpolator

from secure_gym import load_plant

A, B = load_plant("lti").jacobians()
DELTA, LIMIT, REACH = 0.1, 20.0, 1.1


class Game(hj.Dynamics):
    """The defender lowers the value. The adversary, with the attacked input and the disturbance, raises it."""

    def __init__(self, bound: float) -> None:
        self.bound = bound

    def __call__(self, x: Any, u1: Any, adversary: Any, time: Any) -> Any:
        drift = A @ x + 0.01 * (x**3 + jnp.roll(x, -1) ** 2 * jnp.roll(x, -2))
        return drift + B[:, 0] * u1 + B[:, 1] * adversary[0] + adversary[1:]

    def optimal_control_and_disturbance(self, x: Any, time: Any, slope: Any) -> Any:
        push = DELTA * slope / (jnp.linalg.norm(slope) + 1e-12)
        return -LIMIT * jnp.sign(slope @ B[:, 0]), jnp.append(self.bound * jnp.sign(slope @ B[:, 1]), push)

    def partial_max_magnitudes(self, x: Any, time: Any, value: Any, slopes: Any) -> Any:
        return jnp.abs(self(x, 0.0, jnp.zeros(4), time)) + np.abs(B) @ np.array([LIMIT, self.bound]) + DELTA


class Kernel:
    """`solve` gives a function of the state that is <= 0 where the ball can be kept for the horizon."""

    def __init__(self, bound: float, size: int) -> None:
        box = hj.sets.Box(np.full(3, -REACH), np.full(3, REACH))
        self.game, self.grid = Game(bound), hj.Grid.from_lattice_parameters_and_boundary_conditions(box, (size,) * 3)
        self.start = jnp.sum(self.grid.states**2, axis=-1) - 1
        self.settings = hj.SolverSettings.with_accuracy(
            "very_high", value_postprocessor=hj.solver.static_obstacle(self.start)
        )

    def solve(self, horizon: float) -> Callable[[np.ndarray], np.ndarray]:
        values = hj.step(self.settings, self.game, self.grid, 0.0, self.start, -horizon, progress_bar=False)
        axes = [np.asarray(axis) for axis in self.grid.coordinate_vectors]
        # Linear interpolation of |x|² would shrink the ball, so only what the dynamics add is interpolated.
        excess = RegularGridInterpolator(axes, np.asarray(values - self.start), bounds_error=False, fill_value=0.0)
        return lambda x: (x**2).sum(axis=-1) - 1 + excess(x)
