"""Finding the worst points on the edge of a set.

They lie on thin ridges (where the secure inputs have no effect) and in corners, which plain samples miss,
so the best samples are improved by a local search and moved onto nearby corners.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...._support import Array
from ....algebra import expr as e
from ....algebra.expr import Expr
from ....algebra.rows import minimax
from ....algebra.tape import Tape
from ....model.region import directions, ray_exits, unit
from ....proofs.step_test import StepTest

Score = Callable[[Array], Array]

ROUGH = 1e-2  # the relative accuracy of the best input's value, which is enough to rank states
_UNDEFINED_SHORTFALL = 1e6  # finite, so that differences of it are defined

_RAYS = {2: 400, 3: 3000}  # by the number of states
_MOST_RAYS = 8000
_MOST_SPACING = 0.5  # radians
_LEAST_SPACING = 1e-3
_FAR = 100.0  # stands for the radius of a ray that never leaves the set
_TINY = 1e-300
_RIDGE = 1e-12  # keeps Gram matrices invertible where a surface is inactive
_RELATIVE_RIDGE = 1e-10  # and where two are parallel
_CORNER_REACH = 4  # in spacings of the rays: a surface this near is taken to meet the highest one
_CORNER_STEPS = 3  # of Newton's method
_LONGEST_CORNER_STEP = 0.3  # in y
_POOL = 12  # rays looked at for each one that is kept
_TRIES = 4  # per ray, round and direction along the edge
_NARROWING_ON_SUCCESS = 0.9
_NARROWING_ON_FAILURE = 0.4


class Shortfall:
    """By how much the best input fails a test, at many states. `extra` values follow the state."""

    def __init__(self, test: StepTest, inputs: int) -> None:
        self.tape = Tape(test.table(), inputs)
        self.low = test.low
        self.high = test.high

    def rows(self, states: Array, extra: Array) -> Array:
        """The test's rows at each state, as `algebra.rows` lays them out."""
        return self.tape(states, extra).reshape(len(states), -1, 1 + 2 * len(self.low))

    def __call__(self, states: Array, extra: Array, blur: float = 0.0, accuracy: float = ROUGH) -> Array:
        """`blur` adds that multiple of |v|², which rounds the ridges of a continuous-time test."""
        rows = self.rows(states, extra)
        rows[:, :, 1 + len(self.low) :] += blur
        return np.minimum(minimax(rows, self.low, self.high, accuracy), _UNDEFINED_SHORTFALL)


class ActiveSet(NamedTuple):
    """For each state, its n highest surfaces, the highest first, and which of them count as active."""

    surfaces: Array
    active: Array


class Edge:
    """The edge of {surfaces <= 0}, by directions in the frame x = centre + frame @ y.

    The surfaces may have further variables, whose values are in `extra`.
    """

    def __init__(self, surfaces: Sequence[Expr], centre: Array, frame: Array, inputs: int) -> None:
        n = len(centre)
        self.centre = centre
        self.frame = frame
        self.unframe = np.linalg.inv(frame)
        self.values = Tape(surfaces, inputs)
        self._gradients = Tape([part for surface in surfaces for part in e.gradient(surface, e.variables(n))], inputs)
        self.extra = np.zeros(0)
        self.rays = directions(n, _RAYS.get(n, _MOST_RAYS))
        self.spacing = _spacing(n, len(self.rays))
        self.random = np.random.default_rng(0)

    def radii(self, rays: Array) -> Array:
        """Distances to the edge, in y."""
        return np.minimum(ray_exits(self.values, self.centre, rays @ self.frame.T, self.extra), _FAR)

    def points(self, rays: Array) -> Array:
        """States on the edge."""
        return self.centre + self.radii(rays)[:, None] * (rays @ self.frame.T)

    def rays_to(self, states: Array) -> Array:
        return unit((states - self.centre) @ self.unframe.T + _TINY)

    def gradients(self, states: Array) -> Array:
        """Of the surfaces, in y: (points, surfaces, n)."""
        in_x = np.nan_to_num(self._gradients(states, self.extra))
        return in_x.reshape(len(states), -1, len(self.centre)) @ self.frame

    def active_set(self, states: Array, within: float | Array) -> ActiveSet:
        """A surface is active if it is the highest, or above -within."""
        values = self.values(states, self.extra)
        surfaces = np.argsort(-values, axis=1)[:, : len(self.centre)]
        active = np.take_along_axis(values, surfaces, axis=1) > -np.reshape(within, (-1, 1))
        active[:, 0] = True
        return ActiveSet(surfaces, active)

    def corrector(self, states: Array, active_set: ActiveSet) -> Callable[[Array], Array]:
        """A map from changes in all surfaces to the least moves in x that undo them on the active ones."""
        surfaces, active = active_set
        gradients = np.take_along_axis(self.gradients(states), surfaces[:, :, None], axis=1) * active[:, :, None]
        identity = np.eye(surfaces.shape[1])
        gram = (gradients @ gradients.transpose(0, 2, 1) + _RIDGE * identity) * (1 + _RELATIVE_RIDGE * identity)
        inverse = np.linalg.solve(gram, gradients) @ self.frame.T
        return lambda changes: -np.einsum("pk,pkn->pn", np.take_along_axis(changes, surfaces, axis=1), inverse)

    def corners(self, states: Array, within: float) -> tuple[Array, Array]:
        """Which states are near a corner, and the directions of those corners."""
        # A random reach finds the corners of two surfaces as well as those of more.
        surfaces, active = self.active_set(states, within * self.random.uniform(0.1, 1, len(states)))
        near = np.flatnonzero(active.sum(axis=1) > 1)
        states = states[near]
        meeting = ActiveSet(surfaces[near], active[near])
        for _ in range(_CORNER_STEPS if len(near) else 0):
            move = self.corrector(states, meeting)(np.nan_to_num(self.values(states, self.extra)))
            length = np.linalg.norm(move @ self.unframe.T, axis=1, keepdims=True)
            states = states + move / np.maximum(length / _LONGEST_CORNER_STEP, 1)
        return near, self.rays_to(states)

    def best_apart(self, rays: Array, scores: Array, count: int) -> Array:
        """The positions of the highest-scoring rays, no two of them neighbours."""
        order = np.argsort(-scores)[: _POOL * count]
        rays = rays[order]
        eligible = np.ones(len(order), bool)
        closest = np.cos(max(self.spacing, _LEAST_SPACING))
        chosen: list[int] = []
        while len(chosen) < count and eligible.any():
            chosen.append(int(eligible.argmax()))
            eligible &= rays @ rays[chosen[-1]] < closest
        return order[chosen]

    def _neighbours(self, rays: Array, radii: Array) -> tuple[Array, Array]:
        """Random rays around each ray, with their edge points. Every other one goes to a corner, if one is near."""
        count, n = rays.shape
        shape = count, _TRIES * (n - 1)
        steps = self.random.normal(size=(*shape, n)) * self.random.uniform(size=(*shape, 1))
        tries = unit(rays[:, None] + radii[:, None, None] * steps).reshape(-1, n)
        states = self.points(tries)
        if self.values.outputs > 1:
            near, corners = self.corners(states[::2], _CORNER_REACH * self.spacing)
            tries[2 * near] = corners
            states[2 * near] = self.points(corners)
        return tries.reshape(*shape, n), states

    def climb(self, score: Score, rays: Array, rounds: int, reach: float | None = None) -> tuple[Array, Array]:
        """Move each ray uphill by random search, with first steps of about `reach`. Returns rays and scores."""
        count, n = rays.shape
        scores = score(self.points(rays))
        radii = np.full(count, reach or self.spacing / 2)
        for _ in range(rounds if n > 1 else 0):
            tries, states = self._neighbours(rays, radii)
            values = score(states).reshape(count, -1)
            best = np.arange(count), values.argmax(axis=1)
            better = values[best] > scores
            rays = np.where(better[:, None], tries[best], rays)
            scores = np.where(better, values[best], scores)
            radii *= np.where(better, _NARROWING_ON_SUCCESS, _NARROWING_ON_FAILURE)
        return rays, scores

    def samples(self) -> tuple[Array, Array]:
        """The even `rays` and then the corners near them, with their edge points."""
        states = self.points(self.rays)
        if self.values.outputs == 1:
            return self.rays, states
        _, corners = self.corners(states, _CORNER_REACH * self.spacing)
        return np.r_[self.rays, corners], np.r_[states, self.points(corners)]

    def worst(self, score: Score, hints: Array, count: int = 30, rounds: int = 25) -> Array:
        """Rays to local maxima of the score, the highest first, climbed from the hints and `count` samples."""
        rays, states = self.samples()
        starts = np.r_[hints, rays[self.best_apart(rays, score(states), count)]]
        rays, scores = self.climb(score, starts, rounds)
        return rays[np.argsort(-scores)]


def _spacing(n: int, count: int) -> float:
    """About the angle between neighbours, among this many even rays."""
    if n == 1:
        return 0.0
    area_per_ray = 3.5**n / count  # 3.5**n overstates the sphere's area, as uneven rays need
    return min(0.6 * area_per_ray ** (1 / (n - 1)), _MOST_SPACING)
