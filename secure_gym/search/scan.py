"""Finding the worst points on the edge of a set.

They lie on thin ridges (where the secure inputs lose their grip) and in corners, which plain samples miss,
so the best samples are improved by a local search and moved onto nearby corners.
"""

from collections.abc import Callable, Sequence

import numpy as np

from .._support import Array
from ..algebra import expr as e
from ..algebra.expr import Expr
from ..algebra.rows import minimax
from ..algebra.tape import Tape
from ..model.region import directions, ray_exits, unit
from ..proofs.conditions import StepTest

Score = Callable[[Array], Array]


class Shortfall:
    """By how much the best input fails a test, at many states. `extra` values follow the state."""

    def __init__(self, test: StepTest, inputs: int) -> None:
        self.tape, self.low, self.high = Tape(test.table(), inputs), test.low, test.high

    def rows(self, states: Array, extra: Array) -> Array:
        return self.tape(states, extra).reshape(len(states), -1, 1 + 2 * len(self.low))

    def __call__(self, states: Array, extra: Array, blur: float = 0.0, slack: float = 1e-2) -> Array:
        """`blur` charges for large inputs, which rounds the ridges of a continuous-time test."""
        rows = self.rows(states, extra)
        rows[:, :, 1 + len(self.low) :] += blur
        return np.minimum(minimax(rows, self.low, self.high, slack), 1e6)


class Edge:
    """The edge of {surfaces <= 0}, by directions in the frame x = centre + frame @ y."""

    def __init__(self, surfaces: Sequence[Expr], centre: Array, frame: Array, inputs: int) -> None:
        n = len(centre)
        self.centre, self.frame, self.unframe = centre, frame, np.linalg.inv(frame)
        self.values = Tape(surfaces, inputs)
        self._slopes = Tape([part for s in surfaces for part in e.gradient(s, e.variables(n))], inputs)
        self.extra = np.zeros(0)
        self.rays = directions(n, {2: 400, 3: 3000}.get(n, 8000))
        self.spacing = 0.0 if n == 1 else min((3.5**n / len(self.rays)) ** (1 / (n - 1)) * 0.6, 0.5)
        self.random = np.random.default_rng(0)

    def radii(self, rays: Array) -> Array:
        return np.minimum(ray_exits(self.values, self.centre, rays @ self.frame.T, self.extra), 100.0)

    def points(self, rays: Array) -> Array:
        return self.centre + self.radii(rays)[:, None] * (rays @ self.frame.T)

    def rays_to(self, states: Array) -> Array:
        return unit((states - self.centre) @ self.unframe.T + 1e-300)

    def slopes(self, states: Array) -> Array:
        """Gradients in y: (points, surfaces, n)."""
        return np.nan_to_num(self._slopes(states, self.extra)).reshape(len(states), -1, len(self.centre)) @ self.frame

    def mover(self, states: Array, which: Array, active: Array) -> Callable[[Array], Array]:
        """Given changes in all surfaces, the least move in x that undoes them on the active ones."""
        slopes = np.take_along_axis(self.slopes(states), which[:, :, None], axis=1) * active[:, :, None]
        gram = slopes @ slopes.transpose(0, 2, 1) + 1e-12 * np.eye(which.shape[1])
        inverse = np.linalg.solve(gram * (1 + 1e-10 * np.eye(which.shape[1])), slopes) @ self.frame.T
        return lambda change: -np.einsum("pk,pkn->pn", np.take_along_axis(change, which, axis=1), inverse)

    def nearest(self, states: Array, within: float | Array) -> tuple[Array, Array]:
        """The n highest surfaces at each state, and which of them are within reach."""
        values = self.values(states, self.extra)
        which = np.argsort(-values, axis=1)[:, : len(self.centre)]
        active = np.take_along_axis(values, which, axis=1) > -np.reshape(within, (-1, 1))
        active[:, 0] = True
        return which, active

    def corners(self, states: Array, within: float) -> tuple[Array, Array]:
        """Which states are near a corner, and the directions of those corners."""
        which, active = self.nearest(states, within * self.random.uniform(0.1, 1, len(states)))
        near = np.flatnonzero(active.sum(axis=1) > 1)
        states, which, active = states[near], which[near], active[near]
        for _ in range(3 if len(near) else 0):
            move = self.mover(states, which, active)(np.nan_to_num(self.values(states, self.extra)))
            length = np.linalg.norm(move @ self.unframe.T, axis=1, keepdims=True)
            states = states + move / np.maximum(length / 0.3, 1)
        return near, self.rays_to(states)

    def spread(self, rays: Array, scores: Array, count: int) -> Array:
        """The highest-scoring rays, no two of them neighbours."""
        order = np.argsort(-scores)[: 12 * count]
        rays, alive = rays[order], np.ones(len(order), bool)
        chosen: list[int] = []
        closest = np.cos(max(self.spacing, 1e-3))
        while len(chosen) < count and alive.any():
            chosen.append(int(alive.argmax()))
            alive &= rays @ rays[chosen[-1]] < closest
        return order[chosen]

    def climb(self, score: Score, rays: Array, rounds: int, reach: float | None = None) -> tuple[Array, Array]:
        """Move each ray uphill by random search."""
        count, n = rays.shape
        rays, scores, each = rays.copy(), score(self.points(rays)), np.arange(count)
        radius = np.full(count, reach or self.spacing / 2)
        for _ in range(rounds if n > 1 else 0):
            steps = self.random.normal(size=(count, 4 * n - 4, n)) * self.random.uniform(size=(count, 4 * n - 4, 1))
            tries = unit(rays[:, None] + radius[:, None, None] * steps).reshape(-1, n)
            states = self.points(tries)
            if self.values.outputs > 1:
                near, corners = self.corners(states[::2], 4 * self.spacing)
                tries[2 * near], states[2 * near] = corners, self.points(corners)
            values = score(states).reshape(count, -1)
            best = values.argmax(axis=1)
            better = values[each, best] > scores
            rays[better], scores[better] = (tries.reshape(count, -1, n)[each, best][better], values[each, best][better])
            radius *= np.where(better, 0.9, 0.4)
        return rays, scores

    def survey(self) -> tuple[Array, Array]:
        """Even rays and the corners near them, with their edge points."""
        rays, states = self.rays, self.points(self.rays)
        if self.values.outputs > 1:
            corners = self.corners(states, 4 * self.spacing)[1]
            rays, states = np.r_[rays, corners], np.r_[states, self.points(corners)]
        return rays, states

    def worst(self, score: Score, hints: Array, count: int = 30, rounds: int = 25) -> Array:
        """Rays to local maxima of the score, the highest first."""
        rays, states = self.survey()
        rays, scores = self.climb(score, np.r_[hints, rays[self.spread(rays, score(states), count)]], rounds)
        return rays[np.argsort(-scores)]
