"""Counter-based random numbers: a draw depends only on its episode's key, the step and a slot.

So an episode is the same alone or in a batch, on any number of threads, and after pickling.
"""

import numpy as np

from .._compile.simd import Number, Routine, Row, Value
from .._support import Array

# Each use has 256 slots in a step, which is more than a plant has states or inputs.
START_SLOT = 0
ATTACK_SLOT = 256
NOISE_SLOT = 512
WAYPOINT_SLOT = NOISE_SLOT + 128  # a plant has no more states than that
SENSOR_SLOT = 768
_SLOTS_PER_STEP = 1024
_NEXT_KEY = 2**60  # a position that no step reaches
# A start is drawn from START_SLOT onwards in these steps. Step 0 there gives the attack's onset.
_RADIUS_STEP = 1
_ANGLE_STEP = 2
_DEPTH_STEP = 3
_PARAMETER_STEP = 4


def _mix(key: Value, counter: Number) -> Value:
    """The SplitMix64 generator's output at this position."""
    z = key + (counter + 1) * 0x9E3779B97F4A7C15
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9
    z = (z ^ (z >> 27)) * 0x94D049BB133111EB
    return z ^ (z >> 31)


def uniform(key: Value, step: Number, slot: int) -> Value:
    """In (0, 1)."""
    return ((_mix(key, step * _SLOTS_PER_STEP + slot) >> 12) + 0.5) * 2.0**-52


def _next_ray(keys: Row, normals: Row, chance: Row, depth: Row) -> None:
    key = keys[()] = _mix(keys[()], _NEXT_KEY)
    for j in range(len(normals)):
        radius = np.sqrt(-2 * np.log(uniform(key, _RADIUS_STEP, j)))  # Box and Muller's method
        normals[j] = radius * np.cos(2 * np.pi * uniform(key, _ANGLE_STEP, j))
    chance[()] = uniform(key, _DEPTH_STEP, 0)
    depth[()] = uniform(key, _DEPTH_STEP, 1) ** (1 / len(normals))


def _next_point(keys: Row, point: Row) -> None:
    key = keys[()] = _mix(keys[()], _NEXT_KEY)
    point.fill([uniform(key, _RADIUS_STEP, j) for j in range(len(point))])


def _episode_point(keys: Row, point: Row) -> None:
    point.fill([uniform(keys[()], _PARAMETER_STEP, j) for j in range(len(point))])


_episode_points = Routine(_episode_point)
_next_rays = Routine(_next_ray)
_next_points = Routine(_next_point)


def next_rays(keys: Array, lanes: Array, frame: Array) -> tuple[Array, Array, Array]:
    """Advance these lanes' keys. For each: `frame` times a normal vector, a uniform number, and one's n-th root."""
    own = keys[lanes]
    normals = np.empty((len(own), len(frame)))
    chances = np.empty(len(own))
    depths = np.empty(len(own))
    _next_rays(own, normals, chances, depths)
    keys[lanes] = own
    # Not a matrix product, whose rounding may depend on the number of rows.
    rays = normals[:, :1] * frame[:, 0]
    for j in range(1, len(frame)):
        rays += normals[:, j : j + 1] * frame[:, j]
    return rays, chances, depths


def next_points(keys: Array, lanes: Array, n: int) -> Array:
    """Advance these lanes' keys. For each: a point of the open unit cube in n dimensions."""
    own = keys[lanes]
    points = np.empty((len(own), n))
    _next_points(own, points)
    keys[lanes] = own
    return points


def episode_points(keys: Array, n: int) -> Array:
    """For each key, which stays as it is: a point of the open unit n-cube, for an episode's parameters."""
    points = np.empty((len(keys), n))
    _episode_points(keys, points)
    return points
