"""About the most that any set of a linear plant can keep. It spares slow searches that could not win."""

import math

import numpy as np
import scipy

from .._support import Array
from ..model.geometry import even_points
from ..model.plant import Plant

_SAMPLES = 4096
_FEWEST_HITS = 200  # in the safe set
_STEPS = 1024
_LOOKS = frozenset(np.geomspace(1, _STEPS, 64).round().astype(int).tolist())
_OVERFLOWING = 1e12  # growth of a mode, after which rounding would decide


def log_ceiling(plant: Plant, bound: Array) -> float:
    """The log volume of the safe states from which no state is sure to be driven out of the safe set's box.

    For each side and time, the attack does its worst and the secure inputs their best for that side alone.
    """
    whole = plant.domain.log_volume
    if any(f.degree > 1 for f in plant.field) or plant.domain is not plant.safe_set:
        return whole
    n = plant.n
    low, high = plant.box
    starts = low + (high - low) * even_points(n, _SAMPLES)
    starts = starts[plant.domain.level(starts) <= 0] - plant.equilibrium
    if len(starts) < _FEWEST_HITS:
        return whole
    least, most = plant.input_box(bound)
    A, B = plant.jacobians()
    drift = plant.dynamics(plant.equilibrium, (least + most) / 2) - plant.discrete * plant.equilibrium
    step = np.c_[A, B * (most - least) / 2, drift + plant.uncertain.middle]
    if not plant.discrete:
        step = scipy.linalg.expm(plant.dt * np.r_[step, np.zeros((plant.m + 1, step.shape[1]))])[:n]
    harm = np.where(np.isin(np.arange(plant.m), plant.vulnerable), 1.0, -1.0)

    flow, middle, lost = np.eye(n), plant.equilibrium, np.zeros(n)
    lasts = np.ones(len(starts), bool)
    for steps in range(1, _STEPS + 1):
        moves = flow @ step
        flow, middle, lost = moves[:, :n], middle + moves[:, -1], lost + np.abs(moves[:, n:-1]) @ harm
        if not np.abs(flow * plant.scale / plant.scale[:, None]).max() < _OVERFLOWING:
            break
        if steps in _LOOKS:
            states = starts @ flow.T + middle
            lasts &= ((low + lost <= states) & (states <= high - lost)).all(axis=1)
    sampling_error = 2 * math.sqrt(lasts.sum() * (1 - lasts.mean())) + 1
    return whole + math.log(min((lasts.sum() + sampling_error) / len(starts), 1.0))
