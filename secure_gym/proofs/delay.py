"""Rolling a late reading forward with the inputs that the shield has applied since (Lemma 14)."""

import numpy as np

from .._support import Array
from ..model.plant import Plant
from .chart import Chart
from .sensor import nominal_attack, predictor


class DelayLine:
    """Works on `past`, which holds the last `delay` inputs of each episode, oldest first."""

    def __init__(self, plant: Plant, bound: Array, chart: Chart) -> None:
        self._plant = plant
        self._predictor = predictor(plant)
        self._attack = nominal_attack(plant, bound)
        self._chart = chart

    def estimates(self, readings: Array, past: Array, age: Array) -> list[Array]:
        """Of the state at each step from the reading's until now; NaN if the reading is not finite (Lemma 14).

        Until `delay` steps have passed, which `age` counts, the reading is of the first state.
        """
        delay = self._plant.delay
        path = [self._chart.lift(readings)]
        with np.errstate(all="ignore"):
            for step in range(delay):
                later = self._chart.lift(self._predictor.step(path[-1], past[:, step]))
                path.append(np.where((age >= delay - step)[:, None], later, path[-1]))
        path[-1][~np.isfinite(path[0])] = np.nan  # a discrete-time model may lose it on the way
        return path

    def pushed(self, past: Array, inputs: Array) -> Array:
        """The next `past`. The attack may change within a step, so its value at the sample tells nothing (Lemma 14)."""
        past = np.concatenate([past[:, 1:], inputs[:, None]], axis=1)
        past[:, -1, self._plant.vulnerable] = self._attack
        return past
