"""The filter of a polytope in C: `accept.step` with its chooser, over the same tables."""

import numpy as np

from ..._compile.jit import shared
from ..._support import Array
from ...model.polytope import Polytope
from ...solvers.active_set import LAYERS
from ..choice import NO_PROPOSALS
from ..porting import Code, Target
from . import accept
from .choose import propose

_SCRATCH = ("point", "v", "values", "chosen", "near")


def step(target: Target, test: accept.PolytopeFilter, *batch: Code) -> Code:
    """See `Port`."""
    problem = test.problem
    m = len(problem.secure)
    scratch = tuple(target.working_like(*pair) for pair in zip(_SCRATCH, accept.new_scratch(problem), strict=True))
    aids = NO_PROPOSALS, target.working("work", LAYERS, m + 2, m)
    return target.call(accept.step, problem, scratch, propose, aids, *batch)


def level(target: Target, region: Polytope, state: Code, result: Code) -> Code:
    """See `Port`."""
    matrix, middle, radius = region.unit_round
    round_faces = matrix, (middle[:, None] @ matrix)[:, 0], radius**2 - (middle**2).sum(axis=1)
    shape = region.centre, region.scale, region.box, region.half_spaces, round_faces
    return target.call(_level_of, shape, state, target.working("scaled", region.n), result)


@shared
def _dot(row: Array, point: Array) -> float:
    total = 0.0
    for j in range(len(point)):
        total += row[j] * point[j]
    return total


@shared
def _level_of(shape: tuple[Array, ...], state: Array, point: Array, result: Array) -> None:
    """The polytope's gauge, less 1: -1 at the centre, and 0 on the edge (Lemma 29)."""
    centre, scale, box, half_spaces, (round_faces, round_middles, room) = shape
    gauge = 0.0
    for j in range(len(point)):
        point[j] = (state[j] - centre[j]) / scale[j]
        gauge = np.maximum(gauge, np.maximum(point[j] / box[0, j], point[j] / box[1, j]))
    for k in range(len(half_spaces)):
        gauge = np.maximum(gauge, _dot(half_spaces[k], point))
    for k in range(len(room)):
        square = 0.0
        for j in range(len(point)):
            square += _dot(round_faces[k, j], point) ** 2
        along = _dot(round_middles[k], point)
        gauge = np.maximum(gauge, (np.sqrt(along**2 + room[k] * square) - along) / room[k])
    result[0] = gauge - 1
