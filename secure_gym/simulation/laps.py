"""The task of making laps round a point."""

from collections.abc import Mapping

import numpy as np

from .._support import Array, brief, choice, floats
from ..errors import InputError
from ..model.plant import Plant
from .lanes import Lanes

_TURN = 2 * np.pi


class LapTask:
    """Progress is the angle swept round `centre`, from the first state's axis towards the second's.

    Attributes:
        indices: Of those two states.
        done: For each episode, the laps since its start. Going backwards counts against them.
    """

    def __init__(self, centre: Mapping[str, float], plant: Plant, count: int) -> None:
        expected = f"lap_centre: expected finite values of two states, such as {{'x': 0, 'y': 0}}, got {brief(centre)}"
        if not isinstance(centre, Mapping):
            raise InputError(expected)
        self._centre = floats(list(centre.values()), "lap_centre")
        if self._centre.shape != (2,) or not np.isfinite(self._centre).all():
            raise InputError(expected)
        self.indices = [plant.states.index(choice(name, plant.states, "state in lap_centre")) for name in centre]
        if np.isin(self.indices, plant.periodic).any():
            raise InputError("lap_centre: a periodic state cannot be an axis of the track")
        self.done = np.zeros(count)
        self._bearing = np.zeros(count)

    def measure(self, lanes: Lanes, due: Array) -> None:
        """Update the progress and the laps in the lanes that are `due`. A step is taken to sweep under half a turn."""
        across, up = (lanes.state[:, self.indices] - self._centre).T
        bearing = np.arctan2(up, across)
        swept = bearing - self._bearing
        swept -= _TURN * np.rint(swept / _TURN)
        under_way = lanes.clock > 0
        lanes.progress[due] = np.where(under_way, swept, 0.0)[due]
        self.done[due] = np.where(under_way, self.done + swept / _TURN, 0.0)[due]
        self._bearing[due] = bearing[due]
