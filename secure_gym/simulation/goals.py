"""The task of reaching a goal."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._compile.simd import Number, Routine, Row, select
from .._support import Array, brief, choice, floats, positive
from ..errors import InputError
from ..model.observations import limited, wrapped
from ..model.obstacles import passive_states
from ..model.plant import Plant
from .starts import MAX_DRAWS

if TYPE_CHECKING:
    from .lanes import Lanes

DEFAULT_TOLERANCE = 0.05
# The offset and its direction. The offset alone fades near the goal, and policies then learn much more slowly.
ENTRIES_PER_STATE = 2
_LEAST_DISTANCE = 2.0  # from the start to a drawn goal, in tolerances, so that no episode is won by standing still
_GOAL_STREAM = np.uint64(0x5851F42D4C957F2D)  # any constant: it parts the goals' random numbers from the starts'


@dataclass(frozen=True)
class Goal:
    """A point to reach, in some of the states.

    Args:
        states: The names of those states.
        point: Their values, in physical units. None draws them for each episode.
        tolerance: The distance at which it is reached, with each state in fractions of its `plant.scale`.

    Raises:
        InputError: If an argument is malformed.
    """

    states: tuple[str, ...]
    point: tuple[float, ...] | None = None
    tolerance: float = DEFAULT_TOLERANCE

    def __post_init__(self) -> None:
        names = self.states
        if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise InputError(f"goal: expected the names of one or more states, each once, got {brief(names)}")
        if self.point is not None:
            point = floats(self.point, "goal")
            if point.shape != (len(names),) or not np.isfinite(point).all():
                raise InputError(f"goal: expected one finite number for each of {names}, got {brief(self.point)}")
        positive(self.tolerance, "goal_tolerance")


GoalLike = Goal | Mapping[str, float] | Sequence[str]


def make_goal(spec: GoalLike | None, tolerance: float | None = None) -> Goal | None:
    """A goal from a table of values by state, which is fixed, or from the names of states, which is drawn."""
    if spec is None:
        if tolerance is not None:
            raise InputError("goal_tolerance: there is no goal")
        return None
    if isinstance(spec, Mapping) and isinstance(spec.get("states"), list | tuple):  # the fields of a `Goal`
        fields: Any = spec
        spec = Goal(**fields)
    if isinstance(spec, Goal):
        return Goal(tuple(spec.states), spec.point, spec.tolerance if tolerance is None else tolerance)
    if not isinstance(spec, Mapping | Sequence):
        raise InputError(f"goal: expected a table such as {{'x': 1.0}}, or the names of states, got {brief(spec)}")
    names = (spec,) if isinstance(spec, str) else tuple(spec)
    point = tuple(spec.values()) if isinstance(spec, Mapping) else None
    return Goal(names, point, DEFAULT_TOLERANCE if tolerance is None else tolerance)


class GoalTask:
    """A goal worked out for one plant. `indices` are those of its states, and `width` is the observation's."""

    def __init__(self, goal: Goal, plant: Plant) -> None:
        self.goal = goal
        self.plant = plant
        self.indices = np.array(
            [plant.states.index(choice(name, plant.states, "state in goal")) for name in goal.states]
        )
        self.width = plant.n + len(plant.periodic) + ENTRIES_PER_STATE * len(self.indices)
        self._show = Routine(_show, plant, self.indices.tolist())
        self._measure = Routine(_measure, plant, self.indices.tolist())

    def points(self, given: ArrayLike | Mapping[str, float], count: int) -> Array:
        """The goals that a user gives at a reset: one, or a row for each of `count` episodes."""
        names = self.goal.states
        if isinstance(given, Mapping):
            if set(given) != set(names):
                raise InputError(f"goal: expected values for {', '.join(names)}, got {brief(given)}")
            given = [given[name] for name in names]
        points = floats(given, "goal")
        if points.shape not in ((len(names),), (count, len(names))) or not np.isfinite(points).all():
            raise InputError(f"goal: expected {len(names)} finite numbers, got shape {points.shape}")
        return points

    def draw(self, keys: Array, starts: Array, draw_states: Callable[[Array, Array], Array]) -> Array:
        """A goal for each of these episodes. `draw_states(keys, rows)` gives random states, and advances the keys."""
        if self.goal.point is not None:
            return np.array(self.goal.point, float)
        keys = keys ^ _GOAL_STREAM
        goals = np.empty((len(keys), len(self.indices)))
        waiting = np.arange(len(keys))
        layout = [j for j in passive_states(self.plant) if not self.plant.disturbance_box[j] and j not in self.indices]
        for _ in range(MAX_DRAWS):
            states = self.plant.wrap(draw_states(keys, waiting))
            goals[waiting] = states[:, self.indices]
            offsets = (self.plant.wrap(states - starts[waiting]) / self.plant.scale)[:, self.indices]
            refused = np.linalg.norm(offsets, axis=1) < _LEAST_DISTANCE * self.goal.tolerance
            if layout:  # the state was drawn among other obstacles than this episode's
                states[:, layout] = starts[waiting][:, layout]
                refused |= self.plant.safe_set.level(states) > 0
            waiting = waiting[refused]
            if not len(waiting):
                return goals
        raise InputError(
            f"goal: {MAX_DRAWS} draws found none that is safe and twice goal_tolerance away from the start"
        )

    def show(self, lanes: Lanes, readings: Array) -> None:
        """End each observation with the goal's scaled offset from these readings, and its direction."""
        self._show(lanes.goal, readings, lanes.observation)

    def measure(self, lanes: Lanes, due: Array) -> None:
        """As `show` for the true states, and update the distance and the progress in the lanes that are `due`."""
        self._measure(lanes.goal, lanes.state, lanes.true_observation, due, lanes.distance, lanes.progress)


def _show(plant: Plant, indices: list[int], goal: Row, state: Row, observation: Row) -> Number:
    """Also returns the distance."""
    offsets = []
    for k, j in enumerate(indices):
        offset = goal[k] - state[j]
        offsets.append((wrapped(offset) if j in plant.periodic else offset) * (1 / plant.scale[j]))
    distance = np.sqrt(sum(offset * offset for offset in offsets))
    first = len(observation) - ENTRIES_PER_STATE * len(indices)
    for k, offset in enumerate(offsets):
        observation[first + k] = limited(offset)
        observation[first + len(indices) + k] = select(distance > 0, offset / distance, 0.0)
    return distance


def _measure(
    plant: Plant, indices: list[int], goal: Row, state: Row, observation: Row, due: Row, distance: Row, progress: Row
) -> None:
    present = _show(plant, indices, goal, state, observation)
    progress.put((), distance[()] - present, where=due[()])
    distance.put((), present, where=due[()])
