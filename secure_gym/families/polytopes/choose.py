"""The compiled choice of an input, from the faces that `online` prepares (Lemma 23)."""

import numpy as np

from ..._compile.jit import helper, inlined, kernel
from ..._support import Array
from ...algebra.interval import EPS
from ...monitor import FAILED, FALLBACK, MODIFIED, OUTSIDE, clamp_row, read_secure, write_secure
from ...solvers.active_set import LAYERS, NORMALS, enforce

_AIM = 1e-9  # the solver aims this far inside each face, so that its own error does not fail the recheck
_BASE_ROUNDS = 30  # of the solver, and this many more per input
_ROUNDS_PER_INPUT = 10

_CENTRE, _SCALE, _SURPRISING = range(3)  # rows of the table with a column per state
_LOWEST, _HIGHEST, AT_REST = range(3)  # rows of the table with a column per secure input, in v
_RADIUS, _WEIGHT, _CLEAR = range(3)  # rows of the table with a column per face
_COVERED, PREDICTION = 0, 1  # the memory: a flag, then the ξ that is expected next


@inlined
def _add_products(matrix: Array, first: int, factors: Array, start: Array, values: Array, count: int) -> None:
    """values = start + factors @ matrix[first:] in `count` columns, in an order that suits vector instructions."""
    for k in range(count):
        values[k] = start[k]
    j = 0
    while j + 3 <= len(factors):  # three rows to a pass, since the time goes into loads and stores
        a, b, c = factors[j], factors[j + 1], factors[j + 2]
        row = first + j
        for k in range(count):
            values[k] = ((values[k] + matrix[row, k] * a) + matrix[row + 1, k] * b) + matrix[row + 2, k] * c
        j += 3
    for rest in range(j, len(factors)):
        factor = factors[rest]
        for k in range(count):
            values[k] += matrix[first + rest, k] * factor


@inlined
def _length(values: Array, first: int, count: int) -> float:
    total = 0.0
    for k in range(first, first + count):
        total += values[k] ** 2
    return np.sqrt(total)


@helper
def _keeps(values: Array, radius: Array, flat: int, count: int, n: int) -> bool:
    """Whether the first `count` faces hold. NaN fails (Lemma 23)."""
    kept = True
    for k in range(flat):
        kept &= abs(values[k]) <= radius[k]
    for k in range(flat, count):
        kept &= _length(values, flat + (k - flat) * n, n) <= radius[k]
    return kept


@helper
def _gather_near(
    matrix: Array, faces: Array, flat: int, n: int, base: Array, chosen: Array, near: Array, near_faces: Array
) -> tuple[int, int]:
    """Copy the faces that some input could break, from their values `base` at v = 0. NaN is near (Lemma 23).

    `near` gets their base and then their effects. Returns how many are flat, and how many there are.
    """
    count = 0
    for k in range(flat):
        if not abs(base[k]) <= faces[_CLEAR, k]:
            chosen[count] = k
            count += 1
    near_flat = count
    for k in range(flat, faces.shape[1]):
        if not _length(base, flat + (k - flat) * n, n) <= faces[_CLEAR, k]:
            chosen[count] = k
            count += 1
    column = 0
    for place in range(count):
        k = chosen[place]
        near_faces[_RADIUS, place] = faces[_RADIUS, k]
        near_faces[_WEIGHT, place] = faces[_WEIGHT, k]
        first, rows = (k, 1) if k < flat else (flat + (k - flat) * n, n)
        for source in range(first, first + rows):
            near[0, column] = base[source]
            for j in range(1, len(near)):
                near[j, column] = matrix[n + j, source]
            column += 1
    return near_flat, count


@helper
def _nearest(
    near: Array, faces: Array, flat: int, count: int, n: int, ranges: Array, values: Array, v: Array, work: Array
) -> bool:
    """Move v, at which the faces have these `values`, to the nearest input that keeps them. False if none is found."""
    m = len(v)
    radius = faces[_RADIUS]
    weight = faces[_WEIGHT]
    active = 0
    for _ in range(_BASE_ROUNDS + _ROUNDS_PER_INPUT * m):
        worst = -1
        distance = 0.0
        for k in range(count):
            length = abs(values[k]) if k < flat else _length(values, flat + (k - flat) * n, n)
            if length > radius[k] - 0.5 * _AIM and (length - radius[k] + _AIM) * weight[k] > distance:
                distance = (length - radius[k] + _AIM) * weight[k]
                worst = k
        wall = -1
        for j in range(m):
            beyond = max(v[j] - ranges[_HIGHEST, j], ranges[_LOWEST, j] - v[j])
            if beyond > max(distance, 4 * EPS):
                distance = beyond
                wall = j
        normal = work[NORMALS, active]
        if wall >= 0:
            for j in range(m):
                normal[j] = 0.0
            normal[wall] = 1.0 if v[wall] > ranges[_HIGHEST, wall] else -1.0
        elif worst >= 0:  # the face's tangent here
            first, rows = (worst, 1) if worst < flat else (flat + (worst - flat) * n, n)
            length = _length(values, first, rows)
            for j in range(m):
                normal[j] = 0.0
                for k in range(first, first + rows):
                    normal[j] += near[1 + j, k] * values[k] / length
            slope = _length(normal, 0, m)
            if not slope > 0:
                return False
            for j in range(m):
                normal[j] /= slope
            distance = (length - radius[worst] + _AIM) / slope
        else:
            return True
        active = enforce(v, distance, work, active)
        if active < 0:
            return False
        _add_products(near, 1, v, near[0], values, flat + (count - flat) * n)
    return True


@kernel
def choose(
    limits: Array,
    secure: Array,
    states: Array,
    ranges: Array,
    gain: Array,
    backed: bool,
    step: Array,
    matrix: Array,
    faces: Array,
    flat: int,
    set_matrix: Array,
    set_radius: Array,
    set_flat: int,
    proposed: bool,
    readings: Array,
    commands: Array,
    memory: Array,
    inputs: Array,
    status: Array,
) -> None:
    """Lemma 23."""
    n = readings.shape[1]
    m = len(secure)
    point = np.empty(n)
    v = np.empty(m)
    proposal = np.empty(m)
    base = np.empty(max(matrix.shape[1], set_matrix.shape[1], n))
    values = np.empty(len(base))
    chosen = np.empty(faces.shape[1], np.uint32)
    near = np.empty((1 + m, matrix.shape[1]))
    near_faces = np.empty(faces.shape)
    work = np.empty((LAYERS, m + 2, m))
    for i in range(len(readings)):
        covered = memory[i, _COVERED] != 0
        for j in range(n):
            point[j] = (readings[i, j] - states[_CENTRE, j]) / states[_SCALE, j]
            covered &= abs(point[j] - memory[i, PREDICTION + j]) <= states[_SURPRISING, j]
        if not (covered and backed):
            _add_products(set_matrix, 1, point, set_matrix[0], values, set_matrix.shape[1])
            covered = _keeps(values, set_radius, set_flat, len(set_radius), n)
        if proposed:
            read_secure(limits, secure, inputs, i, proposal)
        outcome = clamp_row(limits, commands, inputs, i)
        if m > 0 or not backed:
            _add_products(matrix, 1, point, matrix[0], base, matrix.shape[1])
            near_flat, count = _gather_near(matrix, faces, flat, n, base, chosen, near, near_faces)
            passed = False
            for attempt in range(2):  # the command, then the solver's answer
                read_secure(limits, secure, inputs, i, v)
                _add_products(near, 1, v, near[0], values, near_flat + (count - near_flat) * n)
                passed = _keeps(values, near_faces[_RADIUS], near_flat, count, n)
                if passed or attempt or m == 0:
                    break
                if not (proposed or _nearest(near, near_faces, near_flat, count, n, ranges, values, v, work)):
                    break
                write_secure(limits, secure, inputs, i, proposal if proposed else v)
                outcome = max(outcome, MODIFIED)
            if not passed:
                for j in range(m):
                    v[j] = ranges[AT_REST, j]
                    for k in range(n):
                        v[j] += gain[j, k] * point[k]
                    v[j] = v[j] if np.isfinite(v[j]) else ranges[AT_REST, j]
                write_secure(limits, secure, inputs, i, v)
                read_secure(limits, secure, inputs, i, v)
                outcome = FALLBACK if backed else FAILED
        status[i] = outcome if covered else OUTSIDE
        memory[i, _COVERED] = status[i] < OUTSIDE
        _add_products(step, 1, point, step[0], base, n)
        _add_products(step, 1 + n, v, base, memory[i, PREDICTION:], n)
