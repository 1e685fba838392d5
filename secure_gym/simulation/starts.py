"""Where episodes begin."""

import functools
from collections.abc import Callable

import numpy as np

from .._support import Array
from ..errors import InputError
from ..model.plant import Plant
from ..model.region import even_points
from ..model.sets import StateSet
from .randomness import episode_points, next_points, next_rays

SHARE_ON_EDGE = {"mixed": 0.25, "edge": 1.0, "interior": 0.0}
STARTS = tuple(SHARE_ON_EDGE)
MAX_DRAWS = 1000
CLEARANCE = 0.05  # from the limits of the free space, along each state and as a fraction of its scale
_LANES_AT_ONCE = 2**14
_PROBES = 2048
_PROBES_PER_RAY = 16
_LEAST_YIELD = 0.02  # of uniform draws from the box. At this, MAX_DRAWS all miss once in 10^8 resets
_MAX_STATES_PROBED = 16  # beyond this, a curved set fills too little of its box


def _not_found() -> InputError:
    return InputError(f'start: {MAX_DRAWS} draws found no state in the starting set; give options={{"state": x}}')


def in_parts(lanes: Array, draw: Callable[[Array], Array]) -> Array:
    """`draw(lanes)`, a part at a time: testing a state can take far more memory than its episode does."""
    if len(lanes) <= _LANES_AT_ONCE:
        return draw(lanes)
    return np.concatenate([draw(lanes[i : i + _LANES_AT_ONCE]) for i in range(0, len(lanes), _LANES_AT_ONCE)])


def draw_starts(keys: Array, lanes: Array, region: StateSet, reach: float, start: str) -> Array:
    """Advance these lanes' keys, and return a state for each that is checked to lie in the set."""
    states = np.empty((len(lanes), region.n))
    waiting = np.arange(len(lanes))
    for _ in range(MAX_DRAWS):
        rays, chances, depths = next_rays(keys, lanes[waiting], region.frame)
        on_edge = chances < SHARE_ON_EDGE[start]
        drawn = states[waiting] = region.sample(rays, np.where(on_edge, 1.0, depths), reach)
        waiting = waiting[region.level(drawn) > 0]
        if not len(waiting):
            return states
    raise _not_found()


def draw_parameters(plant: Plant, keys: Array, start: str) -> Array:
    """For each key, values of the unknown parameters. They are at a corner as often as a start is on the edge."""
    low, high = plant.uncertain.box
    points = episode_points(keys, 1 + len(low))
    at_a_corner, shares = points[:, :1] < SHARE_ON_EDGE[start], points[:, 1:]
    return np.where(at_a_corner, np.where(shares < 0.5, low, high), np.clip(low + shares * (high - low), low, high))


class FreeSpace:
    """The states of a plant's domain that keep `CLEARANCE` from its limits. Its edge is a band of that width again.

    Attributes:
        usable: Uniform draws from the box hit it often enough.
        has_obstacles: Some of the domain is hidden from its centre.
    """

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        steps = np.diag(CLEARANCE * plant.scale)
        self._steps = np.r_[steps, -steps]
        self.usable = self.has_obstacles = False
        if plant.n > _MAX_STATES_PROBED:
            return
        domain = plant.domain
        points = self._in_box(even_points(plant.n, _PROBES))
        points = points[domain.level(points) <= 0]
        clear = self._clear(points, 1)
        on_edge = clear & ~self._clear(points, 2)
        self.usable = bool(on_edge.sum() >= _LEAST_YIELD * _PROBES)
        shares = np.arange(_PROBES_PER_RAY)[:, None, None] / _PROBES_PER_RAY
        self.has_obstacles = bool((domain.level(domain.centre + shares * (points - domain.centre)) > 0).any())

    def _in_box(self, points: Array) -> Array:
        low, high = self.plant.box
        return low + (high - low) * points

    def _clear(self, states: Array, clearances: int) -> Array:
        """Whether each state stays in the domain when moved by this many clearances along any axis."""
        moved = self.plant.wrap(states[:, None] + clearances * self._steps)
        return self.plant.domain.level(moved).max(axis=1, initial=0.0) <= 0

    def draw(self, keys: Array, lanes: Array, start: str) -> Array:
        """Advance these lanes' keys, and return a state for each."""
        states = np.empty((len(lanes), self.plant.n))
        on_edge = next_points(keys, lanes, 1)[:, 0] < SHARE_ON_EDGE[start]
        waiting = np.arange(len(lanes))
        for _ in range(MAX_DRAWS):
            drawn = states[waiting] = self._in_box(next_points(keys, lanes[waiting], self.plant.n))
            found = (self.plant.domain.level(drawn) <= 0) & self._clear(drawn, 1)
            waiting = waiting[~found | (on_edge[waiting] & self._clear(drawn, 2))]
            if not len(waiting):
                return states
        raise _not_found()


@functools.lru_cache(maxsize=32)
def free_space(plant: Plant) -> FreeSpace:
    return FreeSpace(plant)
