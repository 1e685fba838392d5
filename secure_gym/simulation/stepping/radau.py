"""Adaptive steps of any plant by Radau IIA collocation, which is stable however stiff the plant is.

Five stages give order 9 at the end of a piece, and a polynomial of degree 5 along it. The stage equations are solved
by simplified Newton iterations in the eigenvectors of the method's matrix (Hairer and Wanner, Solving Ordinary
Differential Equations II, section IV.8). A piece is accepted if the field's guards hold on it, and if its defect
f(p) - p' is small at every node, once divided by (mu/h - J) to allow for the damping of stiff modes.

sign(s) is replaced by a ramp across a very thin layer. A state that would chatter about s = 0 then slides along it,
as in Filippov's solution, and the layer is only one more stiff mode. The branches of a switch are blended likewise.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial

from ..._compile.jit import helper, kernel
from ..._support import Array
from ...algebra import expr as e
from ...algebra.expr import Expr
from ...algebra.tape import INPUTS, Tape, run
from ...model.plant import Plant
from .crossings import (
    COMPLETED,
    ESCAPED,
    POINTS,
    SHARES,
    TOO_MANY_STEPS,
    UNDEFINED,
    UNRESOLVED_LIMIT,
    GuardedTape,
    fit_path,
    guarded_tape,
    highest_level,
    is_resolved,
    limit_tape,
    sample_registers,
)
from .equations import disturbed_field, error_scale, guards, least_sizes, variable_box, variable_count

STAGES = 5
STAGE_TIMES = (legendre.legroots([0] * (STAGES - 1) + [-1, 1]) + 1) / 2
_BASIS = np.linalg.inv(polynomial.polyvander(np.r_[0.0, STAGE_TIMES], STAGES))[:, 1:]
# These take the stages' offsets from the start to the polynomial's values or slopes: a row per time.
STAGE_SLOPES = np.ascontiguousarray(polynomial.polyval(STAGE_TIMES, polynomial.polyder(_BASIS)).T)
NODE_SLOPES = np.ascontiguousarray(polynomial.polyval(SHARES, polynomial.polyder(_BASIS)).T)
NODE_VALUES = np.ascontiguousarray(polynomial.polyval(SHARES, _BASIS).T)


def _modes() -> tuple[Array, Array, Array]:
    """The real eigenvalue of `STAGE_SLOPES` and one of each conjugate pair, with the maps to those modes and back."""
    values, vectors = np.linalg.eig(STAGE_SLOPES)
    kept = np.argsort(values.imag)[STAGES // 2 :]
    multiplicity = np.where(values[kept].imag > 0, 2, 1)
    return values[kept], np.linalg.inv(vectors)[kept], np.ascontiguousarray(vectors[:, kept] * multiplicity)


EIGENVALUES, TO_MODES, FROM_MODES = _modes()
MODES = len(EIGENVALUES)

TOLERANCE = 1e-9  # along a piece; its end is far more accurate
NEWTON_TOLERANCE = 1e-3  # as a share of that
MAX_NEWTON_ITERATIONS = 12
LAYER_WIDTH = 1e-9  # of the ramp that stands for sign(s), relative to the sensitivity of s
LAYER_SAMPLES = 64
RESOLUTION = 0.01 * LAYER_WIDTH  # a kink is crossed by a piece this short, which cannot jump over a layer
STEP_SAFETY = 0.8
MAX_GROWTH = 8.0
RETREAT = 0.25  # the factor on a piece that failed without an error estimate
SHORTEST_PIECE = 1e-15  # relative to the time gone by, which a shorter piece would not change
FIRST_TIME = 1e-6  # times dt: stands for the time gone by at the start, so that an escaped state fails at once
OVERFLOWING = 1e100  # a state this large has escaped, whatever fails next
MAX_PIECES = 500_000  # a few seconds of work


class Equations(NamedTuple):
    field: GuardedTape
    jacobian: Array  # a tape's code, with outputs row by row
    limits: GuardedTape
    least_sizes: Array
    scale: Array
    dt: float


class Workspace(NamedTuple):
    field: Array  # registers
    jacobian: Array  # registers
    limits: Array  # registers
    factors: Array  # (MODES, n, n): the LU factors of eigenvalue/h - J
    pivots: Array
    modal: Array  # (MODES, n): right-hand sides, and then solutions
    stages: Array  # (n, STAGES): offsets from the start of the piece
    offsets: Array  # (n, POINTS): the same at the nodes
    path: Array
    tolerances: Array


def _layer_width(plant: Plant, argument: Expr) -> Expr:
    """Like the argument's sensitivity, but smooth and never zero: its slopes are those near the operating point."""
    states = e.variables(plant.n)
    sizes = least_sizes(plant)
    samples = plant.equilibrium + sizes * np.random.default_rng(0).uniform(-1, 1, (LAYER_SAMPLES, plant.n))
    held = variable_box(plant)[:, plant.n :].mean(axis=0)
    slopes = Tape(e.gradient(argument, states), variable_count(plant))(samples, held)
    slopes = np.abs(np.nan_to_num(slopes, posinf=0, neginf=0))
    typical = [np.median(column[column > 0]) if column.any() else 0.0 for column in slopes.T]
    if not any(typical):
        return e.lift(LAYER_WIDTH)
    return LAYER_WIDTH * e.dot(typical, [e.apply(e.SQRT, x**2 + size**2) for x, size in zip(states, sizes)])


def _mirrored(branch: Expr) -> Expr:
    """A branch with a root or a logarithm that ends at its switch, continued to the far side of the layer."""
    new: dict[Expr, Expr] = {}
    for node in e.walk([branch]):
        args = [new[arg] for arg in node.args]
        if node.op in (e.SQRT, e.LOG) and e.may_fail(node):
            args = [abs(args[0])]
        new[node] = e.apply(node.op, *args) if node.uses and args else node
    return new[branch]


def _with_layers(plant: Plant, field: list[Expr]) -> list[Expr]:
    """The field with each sign(s) replaced by s/width, clipped to [-1, 1], and each switch by a like ramp."""
    ramps: dict[Expr, Expr] = {}
    for node in e.walk(field):
        if not (node.args and node.args[0].uses % (1 << plant.n)):  # a jump in what is held is never crossed
            continue
        if node.op == e.WHERE:
            width = _layer_width(plant, node.args[0])
            condition, first, second = e.substitute(node.args, ramps)
            share = 0.5 + 0.5 * condition / width
            blend = (1 - share) * _mirrored(first) + share * _mirrored(second)
            ramps[node] = e.where(condition + width, first, e.where(condition - width, blend, second))
        elif node.op == e.SIGN:
            width = _layer_width(plant, node.args[0])
            (argument,) = e.substitute(node.args, ramps)
            above = e.apply(e.SIGN, argument - width)
            below = e.apply(e.SIGN, argument + width)
            ramps[node] = 0.5 * (below + above) + 0.5 * (below - above) * argument / width
    return e.substitute(field, ramps)


class Radau:
    """Careful steps for any plant in continuous time."""

    def __init__(self, plant: Plant) -> None:
        field = _with_layers(plant, disturbed_field(plant))
        inputs = variable_count(plant)
        slopes = [slope for row in field for slope in e.gradient(row, e.variables(plant.n))]
        self._equations = Equations(
            field=guarded_tape(plant, field, guards(field), inputs),
            jacobian=Tape(slopes, inputs).code,
            limits=limit_tape(plant),
            least_sizes=least_sizes(plant),
            scale=np.array(plant.scale),
            dt=float(plant.dt),
        )

    def __call__(self, states: Array, held: Array) -> tuple[Array, Array]:
        equations = self._equations
        n = len(equations.scale)
        work = Workspace(
            field=sample_registers(equations.field.code),
            jacobian=sample_registers(equations.jacobian, 1),
            limits=sample_registers(equations.limits.code),
            factors=np.zeros((MODES, n, n), np.complex128),
            pivots=np.zeros((MODES, n), np.int64),
            modal=np.zeros((MODES, n), np.complex128),
            stages=np.zeros((n, STAGES)),
            offsets=np.zeros((n, POINTS)),
            path=np.zeros((n, POINTS)),
            tolerances=np.zeros(n),
        )
        levels = np.full(len(states), -np.inf)
        outcomes = np.zeros(len(states), np.int64)
        _advance(equations, work, states, held, levels, outcomes)
        return levels, outcomes


@helper
def _factorise(matrix: Array, pivots: Array) -> None:
    """LU with partial pivoting, in place. The diagonal holds the pivots' reciprocals."""
    n = len(matrix)
    for k in range(n):
        pivots[k] = k
        for i in range(k + 1, n):
            if abs(matrix[i, k]) > abs(matrix[pivots[k], k]):
                pivots[k] = i
        for j in range(n):
            matrix[k, j], matrix[pivots[k], j] = matrix[pivots[k], j], matrix[k, j]
        pivot = matrix[k, k]
        matrix[k, k] = pivot.conjugate() * (1.0 / (pivot.real * pivot.real + pivot.imag * pivot.imag))
        for i in range(k + 1, n):
            factor = matrix[i, k] * matrix[k, k]
            matrix[i, k] = factor
            if factor != 0:
                for j in range(k + 1, n):
                    matrix[i, j] -= factor * matrix[k, j]


@helper
def _solve(factors: Array, pivots: Array, vector: Array) -> None:
    n = len(vector)
    for i in range(n):
        vector[i], vector[pivots[i]] = vector[pivots[i]], vector[i]
        for j in range(i):
            vector[i] -= factors[i, j] * vector[j]
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            vector[i] -= factors[i, j] * vector[j]
        vector[i] *= factors[i, i]


@helper
def _linearise(equations: Equations, work: Workspace, state: Array, h: float) -> None:
    """Factorise eigenvalue/h - J for each mode, and set the tolerances, at the start of a piece."""
    n = len(state)
    first = int(equations.jacobian[0, INPUTS])
    for j in range(n):
        work.jacobian[j, 0] = state[j]
        work.tolerances[j] = TOLERANCE * error_scale(state[j], equations.least_sizes[j], equations.scale[j])
    run(equations.jacobian, work.jacobian, work.jacobian.shape[1])
    for mode in range(MODES):
        for i in range(n):
            for j in range(n):
                slope = work.jacobian[first + i * n + j, 0]
                work.factors[mode, i, j] = -slope if np.isfinite(slope) else 0.0  # as for sqrt(x) at 0
            work.factors[mode, i, i] += EIGENVALUES[mode] * (1.0 / h)
        _factorise(work.factors[mode], work.pivots[mode])


@helper
def _combine(weights: Array, row: int, stages: Array, j: int) -> float:
    total = 0.0
    for stage in range(STAGES):
        total += weights[row, stage] * stages[j, stage]
    return total


@helper
def _newton_step(field: Array, work: Workspace, state: Array, h: float) -> float:
    """Improve the stages, and return the largest change over its tolerance: NaN if the field is undefined."""
    n = len(state)
    rates = int(field[0, INPUTS])
    for j in range(n):
        for stage in range(STAGES):
            work.field[j, stage] = state[j] + work.stages[j, stage]
    run(field, work.field, work.stages.shape[1])
    for j in range(n):
        for mode in range(MODES):
            work.modal[mode, j] = 0.0
        for stage in range(STAGES):
            residual = work.field[rates + j, stage] - _combine(STAGE_SLOPES, stage, work.stages, j) / h
            if np.isnan(residual):
                return np.nan
            for mode in range(MODES):
                work.modal[mode, j] += TO_MODES[mode, stage] * residual
    for mode in range(MODES):
        _solve(work.factors[mode], work.pivots[mode], work.modal[mode])
    largest = 0.0
    for j in range(n):
        for stage in range(STAGES):
            change = 0.0
            for mode in range(MODES):
                change += (FROM_MODES[stage, mode] * work.modal[mode, j]).real
            work.stages[j, stage] += change
            largest = max(largest, abs(change) / work.tolerances[j] if np.isfinite(change) else np.inf)
    return largest


@helper
def _defect(field: GuardedTape, work: Workspace, state: Array, h: float) -> float:
    """The error that the defect causes, over its tolerance: inf if a guard fails, NaN if the field is undefined."""
    n = len(state)
    rates = int(field.code[0, INPUTS])
    for j in range(n):
        for point in range(POINTS):
            work.offsets[j, point] = _combine(NODE_VALUES, point, work.stages, j)
            work.field[j, point] = state[j] + work.offsets[j, point]
    run(field.code, work.field, work.field.shape[1])
    if not is_resolved(field, work.field, RESOLUTION):
        return np.inf
    largest = 0.0
    for point in range(POINTS):
        for j in range(n):
            work.modal[0, j] = work.field[rates + j, point] - _combine(NODE_SLOPES, point, work.stages, j) / h
        _solve(work.factors[0], work.pivots[0], work.modal[0])
        for j in range(n):
            error = abs(work.modal[0, j].real) / work.tolerances[j]
            if np.isnan(error):
                return np.nan
            largest = max(largest, error)
    return largest


@helper
def _try_piece(equations: Equations, work: Workspace, state: Array, h: float) -> float:
    """Solve for one piece, and return its error as `_defect` does: inf also if Newton's method fails."""
    _linearise(equations, work, state, h)
    for j in range(len(state)):
        for stage in range(STAGES):
            work.stages[j, stage] = 0.0
    previous = np.inf
    for iteration in range(MAX_NEWTON_ITERATIONS):
        change = _newton_step(equations.field.code, work, state, h)
        if np.isnan(change):
            return np.nan
        if iteration > 0 and change <= NEWTON_TOLERANCE:
            return _defect(equations.field, work, state, h)
        if iteration > 1 and change >= previous:
            break
        previous = change
    return np.inf


@helper
def _step(equations: Equations, work: Workspace, state: Array) -> tuple[float, int]:
    level = -np.inf
    time = 0.0
    h = equations.dt
    growth = MAX_GROWTH
    for _ in range(MAX_PIECES):
        h = min(h, equations.dt - time)
        error = _try_piece(equations, work, state, h)
        factor = STEP_SAFETY * error ** (-1 / (STAGES + 1)) if np.isfinite(error) else RETREAT
        if not error <= 1:
            h *= max(factor, RETREAT)
            growth = 1.0
            if h > SHORTEST_PIECE * max(time, FIRST_TIME * equations.dt):
                continue
            for j in range(len(state)):
                if abs(state[j]) > OVERFLOWING:
                    return level, ESCAPED
            return level, UNDEFINED if np.isnan(error) else ESCAPED
        fit_path(work.offsets, state, work.path)
        reached = highest_level(equations.limits, work.path, work.limits, level)
        if np.isnan(reached):
            return level, UNRESOLVED_LIMIT
        level = reached
        for j in range(len(state)):
            state[j] += work.stages[j, STAGES - 1]
        time += h
        if time >= equations.dt * (1 - SHORTEST_PIECE):
            return level, COMPLETED
        h *= min(factor, growth)
        growth = min(2 * growth, MAX_GROWTH)
    return level, TOO_MANY_STEPS


@kernel
def _advance(equations: Equations, work: Workspace, states: Array, held: Array, levels: Array, outcomes: Array) -> None:
    n = states.shape[1]
    for row in range(len(states)):
        for j in range(held.shape[1]):
            work.jacobian[n + j, 0] = held[row, j]
            for point in range(POINTS):
                work.field[n + j, point] = held[row, j]
        levels[row], outcomes[row] = _step(equations, work, states[row])
