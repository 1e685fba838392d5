"""A goal and the limits as a vehicle sees them: from where it is, and along its heading."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._support import Array, choice
from ..algebra.tape import Tape
from ..errors import InputError
from ..model.geometry import even_points
from ..model.observations import OBSERVATION_LIMIT
from ..model.obstacles import limits_on, passive_states
from ..model.plant import Plant
from .goals import Goal, GoalTask

if TYPE_CHECKING:
    from .lanes import Lanes

VIEWS = ("world", "vehicle")
BEAMS = 12
BEAM_RANGE = 0.3  # as a fraction of the larger scale of the position
_GOAL_ENTRIES = 3  # its direction, and its distance
_BEAM_PROBES = 8  # a limit that is thinner than their spacing may be missed
_ROWS_AT_ONCE = 1024  # each takes a hundred probes
_HEADING_TRIALS = 32


def make_task(goal: Goal | None, plant: Plant, view: str) -> GoalTask | None:
    """The task of reaching this goal, with the observation of this view."""
    if choice(view, VIEWS, "view") == "world":
        return GoalTask(goal, plant) if goal else None
    if goal is None:
        raise InputError('view: "vehicle" needs a goal, whose two states are the position; or give view="world"')
    return VehicleTask(goal, plant)


def find_heading(plant: Plant, position: Array) -> tuple[int, int] | None:
    """An angle that turns the position's velocity with it, if there is one, and its sense: 1 is anticlockwise."""
    low, high = np.r_[plant.box[0], plant.low], np.r_[plant.box[1], plant.high]
    points = low + (high - low) * even_points(len(low), _HEADING_TRIALS)
    rates = Tape([plant.field[j] for j in position], len(low))
    before = rates(points) @ [1, 1j]
    for j in plant.periodic.tolist():
        after = rates(points + np.eye(len(low))[j]) @ [1, 1j]  # turned by one radian
        for sense in (1, -1):
            if before.any() and np.allclose(after, before * np.exp(1j * sense), atol=0, equal_nan=True):
                return j, sense
    return None


class VehicleTask(GoalTask):
    """A goal in two states, which are a vehicle's position.

    The observation is the goal's direction and distance, the vehicle's other states, and a range finder. Obstacles
    that are states appear in the range finder alone, so the width does not depend on their number.
    """

    def __init__(self, goal: Goal, plant: Plant) -> None:
        super().__init__(goal, plant)
        position = self.indices
        if len(position) != 2 or np.isin(position, plant.periodic).any():
            raise InputError(f'view: "vehicle" needs a goal in two states that are no angles, got {goal.states}')
        self._heading = find_heading(plant, position)
        limits = limits_on(plant, position)
        self._limits = Tape(limits, plant.n) if limits else None
        obstacles = [j for j in passive_states(plant) if any(limit.uses >> j & 1 for limit in limits)]
        hidden = {*position.tolist(), *obstacles, *(self._heading or ())[:1]}
        self._angles = [j for j in plant.periodic.tolist() if j not in hidden]
        self._others = [j for j in range(plant.n) if j not in hidden and j not in self._angles]
        self._unit = plant.scale[position].max()
        beams = np.exp(2j * np.pi * np.arange(BEAMS) / BEAMS)
        self._probes = np.outer(beams, np.linspace(0, BEAM_RANGE * self._unit, _BEAM_PROBES + 1))
        self.width = _GOAL_ENTRIES + len(self._others) + 2 * len(self._angles) + BEAMS

    def show(self, lanes: Lanes, readings: Array) -> None:
        """Write the whole observation of these readings."""
        self._write(readings, lanes.goal, lanes.observation)

    def measure(self, lanes: Lanes, due: Array) -> None:
        super().measure(lanes, due)
        self._write(lanes.state, lanes.goal, lanes.true_observation)

    def _write(self, states: Array, goals: Array, observations: Array) -> None:
        for first in range(0, len(states), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            with np.errstate(all="ignore"):  # an unshielded state may have run away
                entries = np.nan_to_num(self._entries(states[rows], goals[rows]))
            observations[rows] = np.clip(entries, -OBSERVATION_LIMIT, OBSERVATION_LIMIT)

    def _entries(self, states: Array, goals: Array) -> Array:
        plant = self.plant
        heading = np.zeros(len(states)) if self._heading is None else self._heading[1] * states[:, self._heading[0]]
        east, north = (goals - states[:, self.indices]).T
        bearing = np.arctan2(north, east) - heading
        goal = [np.cos(bearing), np.sin(bearing), np.hypot(east, north) / self._unit]
        others = ((states - plant.equilibrium) / plant.scale)[:, self._others]
        angles = states[:, self._angles]
        return np.column_stack([*goal, others, np.cos(angles), np.sin(angles), self._blocked(states, heading)])

    def _blocked(self, states: Array, heading: Array) -> Array:
        """For each beam, the fraction of its length that lies beyond the first limit that it meets."""
        if self._limits is None:
            return np.zeros((len(states), BEAMS))
        cosine, sine = np.cos(heading)[:, None, None], np.sin(heading)[:, None, None]
        ahead, left = self._probes.real, self._probes.imag
        points = np.tile(states[:, None, None], (1, *self._probes.shape, 1))
        points[..., self.indices[0]] += ahead * cosine - left * sine
        points[..., self.indices[1]] += ahead * sine + left * cosine
        values = self._limits(self.plant.wrap(points))  # by row, beam, probe and limit
        near, far = values[:, :, :-1], values[:, :, 1:]
        crossing = np.arange(_BEAM_PROBES)[:, None] + np.where(near < 0, np.fmax(near / (near - far), 0), 0)
        return 1 - np.where(far <= 0, _BEAM_PROBES, crossing).min(axis=(2, 3)) / _BEAM_PROBES
