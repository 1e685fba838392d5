"""Branch and bound: every point of a set has an input that passes a test (Lemma 6)."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from .. import clock
from .._compile.jit import helper, kernel
from .._support import Array, cores
from ..algebra.enclosure import DRIFT, HI, LO, MID, REST, SLOPES, Enclosure, enclose
from ..algebra.rows import least
from .step_test import TOLERANCE, StepTest

_SMALLEST = 1e-7  # the side, in y, of a box that is not worth halving
_PAD = 1e-13  # relative; far more than the rounding of the few hundred operations in one bound
_CHUNK = 4000  # boxes between two looks at the budget
_DEPTH_PER_AXIS = 100  # room on the stack, far more than the halvings down to _SMALLEST
_IGNORED = -1e30  # the height of a row that a box does not need
_INPUT_SLACK = 0.05  # share of the best margin that the choice of an input may give away


@dataclass(frozen=True)
class Cover:
    """The outcome. Unless `proved`, `stuck` is a point where no box was small enough, or None."""

    proved: bool
    boxes: int
    stuck: Array | None = None


def cover(test: StepTest, lo: Array, hi: Array, budget: int, *, edge_only: bool = False, online: bool = False) -> Cover:
    """Prove that wherever all surfaces are <= 0 in [lo, hi], one input makes every row negative (Lemma 6).

    With `edge_only`, a row is needed only where its own surface is zero. With `online`, the rows must also
    leave the room that a shield's floating-point evaluation of them needs (Lemma 5).
    """
    parts = [part for row in test.rows for part in (row.constant, *row.linear, *row.square)]
    program = Enclosure([*test.surfaces, *parts], len(lo))
    owners = np.array([row.owner for row in test.rows], dtype=np.int64)
    fixed = (program.code, program.values, program.constants, program.roots, owners, test.low, test.high)
    capacity = _DEPTH_PER_AXIS * len(lo)

    def work(boxes: Array) -> tuple[int, bool, Array]:
        stack = np.empty((capacity + len(boxes), 2, len(lo)))
        stack[: len(boxes)] = boxes
        size, spent, stuck = _descend(*fixed, edge_only, online, stack, len(boxes), _CHUNK)
        return spent, stuck, stack[:size]

    # Two fixed lanes of work, so that the verdict does not depend on the number of cores.
    pending = np.array([[lo, hi]], dtype=np.float64)
    total = 0
    with ThreadPoolExecutor(min(cores(), 2)) as pool:
        while len(pending):
            clock.check()
            if total >= budget:
                return Cover(False, total)
            results = list(pool.map(work, [pending[0::2], pending[1::2]]))
            total += sum(spent for spent, _, _ in results)
            for _, stuck, rest in results:
                if stuck:
                    return Cover(False, total, rest[-1].mean(axis=0))
            pending = np.concatenate([rest for _, _, rest in results])
    return Cover(True, total)


@helper
def _excess(w: Array, surfaces: Array, weights: Array, form: Array) -> float:
    """An upper bound on form + sum_k weights_k * surface_k over the box (Lemma 6)."""
    value = form[MID] + form[REST]
    size = abs(form[MID]) + form[REST]
    for k in range(len(surfaces)):
        if weights[k] != 0:
            value += weights[k] * w[surfaces[k], MID] + abs(weights[k]) * w[surfaces[k], REST]
            size += abs(weights[k]) * (abs(w[surfaces[k], MID]) + w[surfaces[k], REST])
    for i in range(SLOPES, len(form)):
        slope = form[i]
        size += abs(slope)
        for k in range(len(surfaces)):
            slope += weights[k] * w[surfaces[k], i]
            size += abs(weights[k] * w[surfaces[k], i])
        value += abs(slope)
    return value + _PAD * size


@helper
def _below(w: Array, surfaces: Array, owner: int, edge_only: bool, form: Array, goal: float, weights: Array) -> bool:
    """Whether owner + form < goal on the part of the box that matters (Lemma 6).

    Surfaces are <= 0 there, so subtracting any positive multiple of one can only raise the bound. Any such
    weights are sound; we try those that cancel one slope.
    """
    for k in range(len(surfaces)):
        weights[k] = 1.0 if k == owner and w[surfaces[k], MID] < 0 and not edge_only else 0.0
    best = _excess(w, surfaces, weights, form)
    for _ in range(2):
        for k in range(len(surfaces)):
            if best < goal:
                return True
            if not w[surfaces[k], HI] >= 0:
                continue
            cap = 0.0 if k != owner else np.inf if edge_only else 1.0
            for i in range(SLOPES, len(form)):
                slope = form[i]
                kept = weights[k]
                for other in range(len(surfaces)):
                    slope += weights[other] * w[surfaces[other], i]
                weights[k] = min(kept - slope / w[surfaces[k], i], cap)
                value = _excess(w, surfaces, weights, form) if np.isfinite(weights[k]) else np.inf
                if value < best:
                    best = value
                else:
                    weights[k] = kept
    return best < goal


@helper
def _fix_input(w: Array, parts: Array, u: Array, form: Array) -> float:
    """Put a row's centred form at the input u in `form`, and return its drift at any input (Lemmas 5, 6)."""
    m = len(u)
    drift = 0.0
    for i in range(len(form)):
        form[i] = 0.0
    for index in range(len(parts)):
        node = parts[index]
        weight = 1.0 if index == 0 else u[index - 1] if index <= m else u[index - 1 - m] ** 2
        size = abs(w[node, MID]) + w[node, REST]
        for i in range(SLOPES, len(form)):
            form[i] += weight * w[node, i]
            size += abs(w[node, i])
        form[MID] += weight * w[node, MID]
        form[REST] += abs(weight) * (w[node, REST] + _PAD * size)
        drift += w[node, DRIFT] + _PAD * size
    return drift


@kernel
def _descend(
    code: Array,
    values: Array,
    constants: int,
    roots: Array,
    owners: Array,
    low: Array,
    high: Array,
    edge_only: bool,
    online: bool,
    stack: Array,
    size: int,
    budget: int,
) -> tuple[int, int, bool]:
    """Work on the stack of boxes; return its new size, the boxes examined, and whether its top is stuck (Lemma 6)."""
    n = stack.shape[2]
    m = len(low)
    count = len(roots) - len(owners) * (1 + 2 * m)
    surfaces = roots[:count]
    parts = roots[count:].reshape((len(owners), 1 + 2 * m))
    w = np.empty((len(code), SLOPES + n))
    form = np.empty(SLOPES + n)
    weights = np.empty(count)
    rows = np.empty(parts.shape)
    u = np.zeros(m)
    work = np.empty((m + 3, m))
    needed = np.empty(len(owners), np.bool_)
    goal = -4 * TOLERANCE if online else 0.0
    early = constants  # the nodes that the surfaces need come before this one
    for node in surfaces:
        early = max(early, node + 1)
    for spent in range(budget):
        if size == 0:
            return size, spent, False
        lo, hi = stack[size - 1, 0], stack[size - 1, 1]
        enclose(code, values, constants if spent else 0, early, lo, hi, w)
        outside = False
        matters = False
        for node in surfaces:
            outside |= w[node, LO] > 0
        for r in range(len(owners)):
            needed[r] = not (edge_only and w[surfaces[owners[r]], HI] < 0)
            matters |= needed[r]
        if outside or not matters:
            size -= 1
            continue
        enclose(code, values, early, len(code), lo, hi, w)

        # Any input is sound here; the one that is best at the box's centre is likely to do.
        for r in range(len(owners)):
            for index in range(1 + 2 * m):
                value = w[parts[r, index], MID]
                rows[r, index] = max(value, 0.0) if index > m else value
            own = min(w[surfaces[owners[r]], HI], 0.0) if owners[r] >= 0 else 0.0
            rows[r, 0] += own if needed[r] else _IGNORED
        for j in range(m):
            u[j] = 0.0
        least(rows, low, high, u, -np.inf, _INPUT_SLACK, work)

        passed = True
        for r in range(len(owners)):
            if passed and needed[r]:
                drift = _fix_input(w, parts[r], u, form)
                owner = owners[r]
                if owner >= 0:
                    drift += w[surfaces[owner], DRIFT] - _PAD * w[surfaces[owner], LO]
                passed = np.isfinite(drift) and (drift <= TOLERANCE or not online)
                passed = passed and _below(w, surfaces, owner, edge_only, form, goal, weights)
        if passed:
            size -= 1
            continue
        axis = 0
        for i in range(n):
            axis = i if hi[i] - lo[i] > hi[axis] - lo[axis] else axis
        if hi[axis] - lo[axis] < _SMALLEST or size == len(stack):
            return size, spent + 1, True
        for i in range(n):
            stack[size, 0, i], stack[size, 1, i] = lo[i], hi[i]
        stack[size, 0, axis] = hi[axis] = 0.5 * (lo[axis] + hi[axis])
        size += 1
    return size, budget, False
