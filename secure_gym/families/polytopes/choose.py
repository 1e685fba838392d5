"""The nearest input that keeps a polytope's faces, by an active-set method. No proof relies on it."""

from typing import Any

import numpy as np

from ..._compile.jit import helper, kernel, shared
from ..._support import Array
from ...algebra.interval import EPS
from ...model.polytope import Faces
from ...model.sets import StateSet
from ...solvers.active_set import LAYERS, NORMALS, enforce
from ..choice import Chooser
from .accept import (
    HIGHEST,
    LOWEST,
    RADIUS,
    WEIGHT,
    Near,
    PolytopeFilter,
    Problem,
    add_products,
    new_scratch,
    norm,
    step,
)

_AIM = 1e-9  # the solver aims this far inside each face, so that its own error does not fail the recheck
_BASE_ROUNDS = 30  # of the solver, and this many more per input
_ROUNDS_PER_INPUT = 10
_SCREEN_SLACK = 1e-6  # of a level, so that rounding never rules out a set that holds the state


class PolytopeChooser(Chooser):
    """See `PolytopeFilter`. Distance is measured in shares of each actuator's reach."""

    _test: PolytopeFilter

    def step(self, problem: Problem, states: Array, inputs: Array, memory: Array, verdicts: Array) -> None:
        self._run(_step, problem, self._proposals(self._test.plant, states, inputs), states, inputs, memory, verdicts)

    def half_spaces(self, region: StateSet) -> Array:
        polytope = self._test.polytope
        matrix, middle, radius = Faces.joined([polytope.sides, polytope.flat])
        rows = np.r_[matrix[:, 0] / (middle + radius[:, None]), matrix[:, 0] / (middle - radius[:, None])]
        rows = np.random.default_rng(0).permutation(rows / polytope.scale)  # neighbours seldom fail apart
        return np.c_[rows, -rows @ polytope.centre - 1 - _SCREEN_SLACK]


@helper
def _nearest(broken: Near, n: int, ranges: Array, v: Array, work: Array) -> bool:
    """Move v to the nearest input that keeps the faces. False if none is found."""
    near, faces, chosen, flat, count, values = broken
    m = len(v)
    radius = faces[RADIUS]
    weight = faces[WEIGHT]
    active = 0
    for _ in range(_BASE_ROUNDS + _ROUNDS_PER_INPUT * m):
        worst = -1
        distance = 0.0
        for k in range(count):
            length = abs(values[k]) if k < flat else norm(values, flat + (k - flat) * n, n)
            face = chosen[k]
            if length > radius[face] - 0.5 * _AIM and (length - radius[face] + _AIM) * weight[face] > distance:
                distance = (length - radius[face] + _AIM) * weight[face]
                worst = k
        wall = -1
        for j in range(m):
            beyond = max(v[j] - ranges[HIGHEST, j], ranges[LOWEST, j] - v[j])
            if beyond > max(distance, 4 * EPS):
                distance = beyond
                wall = j
        normal = work[NORMALS, active]
        if wall >= 0:
            for j in range(m):
                normal[j] = 0.0
            normal[wall] = 1.0 if v[wall] > ranges[HIGHEST, wall] else -1.0
        elif worst >= 0:  # the face's tangent here
            first, rows = (worst, 1) if worst < flat else (flat + (worst - flat) * n, n)
            length = norm(values, first, rows)
            for j in range(m):
                normal[j] = 0.0
                for k in range(first, first + rows):
                    normal[j] += near[1 + j, k] * values[k] / length
            slope = norm(normal, 0, m)
            if not slope > 0:
                return False
            for j in range(m):
                normal[j] /= slope
            distance = (length - radius[chosen[worst]] + _AIM) / slope
        else:
            return True
        active = enforce(v, distance, work, active)
        if active < 0:
            return False
        add_products(near, 1, v, near[0], values, flat + (count - flat) * n)
    return True


@shared
def propose(aids: Any, i: int, broken: Near, n: int, ranges: Array, v: Array) -> bool:
    proposals, work = aids
    for j in range(len(v) if len(proposals) else 0):
        v[j] = proposals[i, j]
    return len(proposals) > 0 or _nearest(broken, n, ranges, v, work)


@kernel
def _step(problem: Problem, proposals: Array, states: Array, inputs: Array, memory: Array, verdicts: Array) -> None:
    m = len(problem.secure)
    aids = proposals, np.empty((LAYERS, m + 2, m))
    step(problem, new_scratch(problem), propose, aids, states, inputs, memory, verdicts)
