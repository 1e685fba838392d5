"""Tasks that lead near the limits, and their controllers. A regulator at its operating point never meets a filter."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import scipy

from .._support import Array
from ..model.obstacles import passive_states
from ..model.plant import Plant
from ..model.region import even_points
from ..shields import LqrController
from ..shields.controllers import Controller
from ..simulation.integrator import VIOLATION, integrator
from ..solvers.regulator import regulator, scaled_model

_NEAR_THE_LIMIT = 0.9  # a set point lies this far along its ray, from the operating point to the first limit
_POINTS_PER_RAY = 200
_NEGLIGIBLE = 1e-6  # of a singular value, or of a pole against the largest
_CANDIDATES = 48  # inputs that the planner compares
_REPLAN_STEPS = 10  # for which the chosen one is applied
_HORIZON_STEPS = 50
_CRASH_COST = 10.0  # in a plan, for each step from the first unsafe one on


class Destination:
    """Going to a state, which is another for each episode. Only the states in `indices` count.

    Attributes:
        most: The highest cost that any state in the plant's box has, for each episode.
    """

    def __init__(self, name: str, plant: Plant, starts: Array, targets: Array, inputs: Array, indices: Array) -> None:
        self.name = name
        self.plant = plant
        self.targets = targets
        self.inputs = inputs  # that keep the plant there
        self._indices = indices
        self._unit = float(self._length(plant.wrap(starts - targets)).mean()) or 1.0
        self.most = self._length(np.abs(np.array(plant.box)[:, None] - targets).max(axis=0)) / self._unit

    def _length(self, offsets: Array) -> Array:
        return np.linalg.norm((offsets / self.plant.scale)[..., self._indices], axis=-1)

    def to_go(self, paths: Array) -> Array:
        """The distance left, over the mean distance at the start. `paths` is (steps, ..., episodes, n)."""
        return self._length(self.plant.wrap(paths - self.targets)) / self._unit


class Laps:
    """Going round a point, as in the environments."""

    name = "laps"
    most = 2.0  # a whole lap backwards

    def __init__(self, plant: Plant, centre: Mapping[str, float]) -> None:
        self.plant = plant
        self._indices = [plant.states.index(name) for name in centre]
        self._centre = np.array(list(centre.values()))

    def to_go(self, paths: Array) -> Array:
        """The fraction of the first lap that is left. It is negative on later laps."""
        offsets = paths[..., self._indices] - self._centre
        bearings = np.unwrap(np.arctan2(offsets[..., 1], offsets[..., 0]), axis=0)
        return np.minimum(1 - (bearings - bearings[0]) / (2 * np.pi), self.most)


Task = Destination | Laps


def _steered_states(plant: Plant) -> Array:
    return np.setdiff1d(np.arange(plant.n), passive_states(plant))


def set_points(plant: Plant, starts: Array, random: np.random.Generator) -> Destination:
    """Equilibria of the linearised plant in random directions, near the first limit on a state or an input."""
    steered = _steered_states(plant)
    A, B = scaled_model(plant)
    equilibria = scipy.linalg.null_space(np.c_[A[np.ix_(steered, steered)], B[steered]])
    _, sizes, mixtures = np.linalg.svd(equilibria[: len(steered)], full_matrices=False)
    moving = sizes > _NEGLIGIBLE  # the others only play inputs against each other
    weights = random.normal(size=(len(starts), int(moving.sum())))
    weights /= np.linalg.norm(weights, axis=1, keepdims=True) * sizes[moving]
    rays = weights @ mixtures[moving] @ equilibria.T  # of unit length in the scaled states
    moves = np.zeros(starts.shape)
    moves[:, steered] = rays[:, : len(steered)] * plant.scale[steered]
    pushes = rays[:, len(steered) :] * plant.reach

    room = np.where(pushes > 0, plant.high - plant.trim, plant.trim - plant.low)
    longest = np.divide(room, np.abs(pushes), out=np.full(pushes.shape, np.inf), where=np.abs(pushes) > 0)
    across_the_box = 2 * np.sqrt(plant.n)
    lengths = np.linspace(0, longest.min(axis=1, initial=across_the_box), _POINTS_PER_RAY)[..., None]
    inside = np.logical_and.accumulate(plant.domain.level(plant.wrap(plant.equilibrium + lengths * moves)) <= 0)
    length = _NEAR_THE_LIMIT * (lengths * inside[..., None]).max(axis=0)
    targets, inputs = plant.equilibrium + length * moves, plant.trim + length * pushes
    return Destination("set point", plant, starts, targets, inputs, steered)


class _Tracker:
    """The regulator, about each episode's target. It knows nothing of the limits."""

    def __init__(self, task: Destination) -> None:
        self.task = task
        self._regulator = LqrController(task.plant)

    def __call__(self, states: Array) -> Array:
        plant = self.task.plant
        feedback = self._regulator(states - self.task.targets + plant.equilibrium) - plant.trim
        return np.clip(self.task.inputs + feedback, plant.low, plant.high)


class _Planner:
    """Tries a fixed set of inputs on the nominal model, each held for a while and then released, and takes the best."""

    def __init__(self, task: Task) -> None:
        self.task = task
        plant = task.plant
        fractions = (2 * even_points(plant.m, _CANDIDATES) - 1) ** 3  # small corrections are needed most
        room = np.where(fractions > 0, plant.high - plant.trim, plant.trim - plant.low)
        self._candidates = np.r_[[plant.trim], plant.trim + fractions * room]
        self._steps = 0

    def __call__(self, states: Array) -> Array:
        if self._steps % _REPLAN_STEPS == 0:
            self._chosen = self._candidates[self._costs(states).argmin(axis=0)]
        self._steps += 1
        return self._chosen

    def _costs(self, states: Array) -> Array:
        """For each candidate and episode."""
        plant = self.task.plant
        shape = len(self._candidates), len(states)
        present = np.tile(states, (shape[0], 1))
        inputs = np.repeat(self._candidates, shape[1], axis=0)
        calm = np.zeros_like(present)
        safe = np.ones(len(present), bool)
        levels = np.zeros(len(present))
        path = [present.copy()]
        crashes = np.zeros(len(present))
        for step in range(_HORIZON_STEPS):
            if step == _REPLAN_STEPS:
                inputs[:] = plant.trim
            integrator(plant).advance(present, inputs, calm, safe, levels)
            safe &= levels <= VIOLATION
            crashes += ~safe
            path.append(present.copy())
        to_go = self.task.to_go(np.reshape(path, (-1, *shape, plant.n)))
        return to_go.sum(axis=0) + _CRASH_COST * crashes.reshape(shape)


def _can_regulate(plant: Plant) -> bool:
    """A wheeled robot at rest cannot be regulated: its linearisation does not move sideways."""
    steered = _steered_states(plant)
    A, B = scaled_model(plant)
    closed = A + B @ (regulator(plant, np.arange(plant.m)).gain * plant.scale)
    poles = np.linalg.eigvals(closed[np.ix_(steered, steered)])
    return bool((np.abs(poles) > _NEGLIGIBLE * np.abs(poles).max(initial=0)).all())


def controller_for(task: Task) -> Controller:
    """For one batch of episodes: a regulator if that can do the task, and else a planner."""
    return _Tracker(task) if isinstance(task, Destination) and _can_regulate(task.plant) else _Planner(task)
