"""Detecting an attack from the gap between the readings and the model."""

import numpy as np

from .._support import Array, positive
from ..model.plant import Plant
from ..model.region import directions

_EDGE_POINTS = 100  # at which the attack's effect is sampled
_LARGEST_EXPONENT = 50.0
_LEAST_SHARE_OF_ATTACK = 0.02
_LEAST_THRESHOLD = 1e-9  # above the simulator's own error
_UNDER_THE_THRESHOLD = 0.95


def _mismatch(plant: Plant, states: Array) -> float:
    """About the most that the unknown parameters change the dynamics at these states, in units of the safe set."""
    inputs = np.array([plant.low, plant.high])[:, None]
    change = np.zeros(plant.n)
    for values in plant.uncertain.extremes():
        gaps = plant.dynamics(states, inputs, plant.uncertain.by_name(values)) - plant.dynamics(states, inputs)
        change += np.abs(np.nan_to_num(gaps)).max(axis=(0, 1))
    return float(np.linalg.norm(change / plant.scale))


class ResidualDetector:
    """Alarms when a reading is further from its one-step prediction than disturbance and sensor can explain.

    Distances are in units of the safe set. No guarantee rests on it.

    Args:
        plant: The model.
        factor: The threshold is this times an estimate of the most that the disturbance and unknown parameters
            can do in a step, plus what the measurement error can; and at least 2% of what a full attack can do.
    """

    def __init__(self, plant: Plant, factor: float = 2.0) -> None:
        self.plant = plant
        scale = plant.scale
        states = np.r_[[plant.equilibrium], plant.domain.edge(directions(plant.n, _EDGE_POINTS))]
        A, B = plant.jacobians(states)
        speed = float(np.linalg.norm(np.nan_to_num(A[0] * scale / scale[:, None]), 2))
        spread = 1.0 if plant.discrete else plant.dt * np.exp(min(speed * plant.dt, _LARGEST_EXPONENT) / 2)
        disturbance = plant.disturbance_box / scale
        self.noise = spread * float(
            disturbance.max() if np.ndim(plant.disturbance) == 0 else np.linalg.norm(disturbance)
        )
        self.noise += spread * _mismatch(plant, states)
        self.levers = spread * np.linalg.norm(B / scale[:, None], axis=1).max(axis=0)[plant.vulnerable]
        self.misreading = self._misreading(np.nan_to_num(A))
        attack = _LEAST_SHARE_OF_ATTACK * self.levers @ plant.bound(None)
        self.threshold = max(positive(factor, "factor") * self.noise, attack, _LEAST_THRESHOLD) + self.misreading

    def _misreading(self, jacobians: Array) -> float:
        """Both readings may be wrong, and the first one's error is carried through the step."""
        plant = self.plant
        error = plant.measurement_error
        if not error.any():
            return 0.0
        from scipy.linalg import expm

        flows = jacobians if plant.discrete else expm(jacobians * plant.dt)
        return float(np.linalg.norm((error + np.abs(flows).max(axis=0) @ error) / plant.scale))

    @property
    def blind_spot(self) -> Array:
        """Per vulnerable input, an offset that stays under the threshold whatever disturbance and sensor do."""
        reach = self.plant.bound(None)
        room = max(self.threshold - self.noise - self.misreading, 0.0)
        return _UNDER_THE_THRESHOLD * room * reach / max(self.levers @ reach, np.finfo(float).tiny)

    def predict(self, states: Array, inputs: Array) -> Array:
        """The states one step later, with no disturbance.

        Args:
            states: Rows of states, in the plant's units.
            inputs: A row of all inputs for each.
        """
        from ..simulation.integrator import integrator  # the simulator imports the shields

        return integrator(self.plant)(states, inputs, np.zeros_like(states))[0]

    def residual(self, states: Array, predicted: Array) -> Array:
        """The distance of each state from its prediction, in units of the safe set.

        Args:
            states: Rows of readings, in the plant's units.
            predicted: What `predict` gave for them.
        """
        gap = states - predicted
        return np.linalg.norm((self.plant.wrap(gap) if len(self.plant.periodic) else gap) / self.plant.scale, axis=-1)
