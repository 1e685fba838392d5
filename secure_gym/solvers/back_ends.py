"""The shield's problem through qpsolvers, as a short sequence of QPs. It is the reference for our own solver."""

import warnings
from typing import Any

import numpy as np
import qpsolvers

from .._support import Array, choice

_TIGHT: dict[str, dict[str, Any]] = {"daqp": {"primal_tol": 1e-12}, "osqp": {"eps_abs": 1e-10, "eps_rel": 1e-10}}


def check_solver(solver: str) -> None:
    choice(solver, ["compiled", *qpsolvers.available_solvers], "solver")


def project(rows: Array, level: float, lo: Array, hi: Array, target: Array, solver: str = "daqp") -> Array:
    """The point nearest to `target` with every row <= level, or NaN if the solver fails.

    Each QP has the rows' tangents at the last answer, and their curvature weighted by the last multipliers.
    """
    m, failure = len(target), np.full(len(target), np.nan)
    if not np.isfinite(rows).all():
        return failure
    size = np.abs(rows[:, 1:]).sum(axis=1, keepdims=True) + 1e-150
    c, a, q = (rows[:, 0] - level) / size[:, 0], rows[:, 1 : 1 + m] / size, rows[:, 1 + m :] / size
    if (c + a @ target + q @ target**2 <= 0).all():
        return target
    c, a, q = c[c > -1], a[c > -1], q[c > -1]  # the others hold all over the box
    u, prices = target, np.zeros(len(c))
    for _ in range(50):
        bend = 2 * prices @ q
        problem = qpsolvers.Problem(np.diag(1 + bend), -target - bend * u, a + 2 * q * u, q @ u**2 - c, lb=lo, ub=hi)
        try:
            with warnings.catch_warnings(action="ignore"):  # sparse back ends warn about dense matrices
                solution = qpsolvers.solve_problem(problem, solver, **_TIGHT.get(solver, {}))
        except Exception:  # whatever a back end does, the fallback must still be applied
            return failure
        if not solution.found or solution.x is None:
            return failure
        moved, u = np.abs(solution.x - u).max(), solution.x
        prices = prices if solution.z is None else np.maximum(solution.z, 0)
        if moved < 1e-8:
            break
    return u
