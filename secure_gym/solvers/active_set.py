"""Goldfarb and Idnani's dual method for the nearest point that keeps linear constraints, one constraint at a time.

The caller starts at the target, and adds a violated constraint until there is none. So constraints that never
bind cost nothing, and a round one can be added as its tangents. Callers recheck the answer.
"""

import numpy as np

from .._compile.jit import helper
from .._support import Array

# The layers of the workspace, (LAYERS, m + 1, m): the active normals, their QR factors, and two vectors.
NORMALS, BASIS, TRIANGLE, VECTORS, LAYERS = range(5)
_MULTIPLIERS, _DIRECTION = range(2)  # rows of the layer VECTORS
_DEPENDENT = 1e-20  # squared share of a normal that is left by the active ones, below which it is in their span


@helper
def _orthogonalise(work: Array, k: int) -> float:
    """Put what the first k normals leave of normal k in its row of BASIS, and return its squared length."""
    m = work.shape[2]
    for j in range(m):
        work[BASIS, k, j] = work[NORMALS, k, j]
    for i in range(k):
        along = 0.0
        for j in range(m):
            along += work[BASIS, i, j] * work[BASIS, k, j]
        work[TRIANGLE, k, i] = along
        for j in range(m):
            work[BASIS, k, j] -= along * work[BASIS, i, j]
    left = 0.0
    for j in range(m):
        left += work[BASIS, k, j] ** 2
    return left


@helper
def _normalise(work: Array, k: int, left: float) -> None:
    work[TRIANGLE, k, k] = np.sqrt(left)
    for j in range(work.shape[2]):
        work[BASIS, k, j] /= work[TRIANGLE, k, k]


@helper
def _drop(work: Array, active: int, dropped: int) -> None:
    """Remove an active constraint. The one being added, which comes after them, moves down too."""
    for k in range(dropped, active):
        for j in range(work.shape[2]):
            work[NORMALS, k, j] = work[NORMALS, k + 1, j]
    for k in range(dropped, active - 1):
        work[VECTORS, _MULTIPLIERS, k] = work[VECTORS, _MULTIPLIERS, k + 1]
        _normalise(work, k, _orthogonalise(work, k))


@helper
def enforce(u: Array, excess: float, work: Array, active: int) -> int:
    """Move u so that normal·u falls by `excess`, where the unit normal is in work[NORMALS, active].

    Returns the new number of active constraints, or -1 if they cannot all hold.
    """
    m = len(u)
    multipliers = work[VECTORS, _MULTIPLIERS]
    direction = work[VECTORS, _DIRECTION]
    own = 0.0
    for _ in range(m + 1):  # a pass that does not return drops one of at most m constraints
        left = _orthogonalise(work, active)
        full = excess / left if left > _DEPENDENT and active < m else np.inf
        partial = np.inf
        blocking = -1
        for i in range(active - 1, -1, -1):
            direction[i] = work[TRIANGLE, active, i]
            for k in range(i + 1, active):
                direction[i] -= work[TRIANGLE, k, i] * direction[k]
            direction[i] /= work[TRIANGLE, i, i]
            if direction[i] > 0 and multipliers[i] / direction[i] < partial:
                partial = multipliers[i] / direction[i]
                blocking = i
        step = min(full, partial)
        if not step < np.inf:
            return -1
        own += step
        for i in range(active):
            multipliers[i] -= step * direction[i]
        if full < np.inf:
            excess -= step * left
            for j in range(m):
                u[j] -= step * work[BASIS, active, j]
        if full <= partial:
            multipliers[active] = own
            _normalise(work, active, left)
            return active + 1
        _drop(work, active, blocking)
        active -= 1
    return -1
