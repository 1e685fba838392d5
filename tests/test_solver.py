"""The shield's solver against qpsolvers, on degenerate and badly scaled problems too, and the ellipsoid search."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from secure_gym.algebra.rows import minimax
from secure_gym.families.barriers.search.inequalities import Outcome, Score, Stage
from secure_gym.families.barriers.search.lmi import best_rate
from secure_gym.solvers import back_ends as reference
from secure_gym.solvers.projection import _by_tangents, project, workspace
from secure_gym.solvers.semidefinite import Cone, Floor, Program


@numba.njit
def compiled_in(work, rows, lo, hi, target):
    answer = np.empty(len(target))
    return project(rows, 0.0, lo, hi, target, answer, work), answer


def compiled(rows, lo, hi, target):
    return compiled_in(workspace(len(rows), len(target)), rows, lo, hi, target)


def heights(rows, u):
    return rows @ np.r_[1, u, u**2]


@st.composite
def problems(draw):
    """Rows with a known feasible point."""
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    m, count = draw(st.integers(1, 6)), draw(st.integers(1, 8))
    lo, hi = -random.uniform(0.1, 1, m), random.uniform(0.1, 1, m)
    rows = np.c_[np.zeros(count), random.normal(size=(count, m)), random.uniform(size=(count, m))]
    twists = draw(st.sets(st.sampled_from(["linear", "parallel", "sparse", "scaled", "lopsided", "corner", "thin"])))
    if "linear" in twists:
        rows[:, 1 + m :] = 0
    if "parallel" in twists:
        rows[1::2] = rows[0]
    if "sparse" in twists:
        rows *= random.uniform(size=rows.shape) < 0.5
    if "lopsided" in twists:
        rows[:, 1:] *= np.tile(10 ** random.uniform(-4, 0, m), 2)
    inside = np.where(random.uniform(size=m) < 0.5, lo, hi) if "corner" in twists else random.uniform(lo, hi)
    rows[:, 0] = -heights(rows, inside) - (1e-5 if "thin" in twists else random.uniform(1e-3, 0.3, count))
    if "scaled" in twists:
        rows *= 10 ** random.uniform(-8, 8, (count, 1))
    return rows, lo, hi, np.clip(random.normal(size=m), lo, hi), inside


@given(problems())
def test_it_agrees_with_qpsolvers(problem):
    rows, lo, hi, target, inside = problem
    found, ours = compiled(rows, lo, hi, target)
    assert found
    assert ((lo <= ours) & (ours <= hi)).all()
    assert (heights(rows, ours) <= 1e-9 * np.abs(rows).sum(axis=1)).all()
    answers = [reference.project(rows, 0.0, lo, hi, target, solver) for solver in ("daqp", "quadprog")]
    theirs = next(answer for answer in answers if np.isfinite(answer).all())
    assert np.linalg.norm(ours - target) <= np.linalg.norm(inside - target) + 1e-6
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


@numba.njit
def by_tangents(work, rows, size, lo, hi, target):
    answer = np.empty(len(target))
    return _by_tangents(rows, size, 0.0, lo, hi, target, answer, work[:, :, : len(target)]), answer


@given(problems())
def test_the_active_set_method_needs_no_help_from_newtons(problem):
    rows, lo, hi, target, _ = problem
    size = np.abs(rows[:, 1:]).sum(axis=1) + 1e-150
    found, ours = by_tangents(workspace(len(rows), len(target) + 1), rows, size, lo, hi, target)
    assert found
    np.testing.assert_allclose(ours, compiled(rows, lo, hi, target)[1], atol=1e-4)


@given(problems())
def test_it_reports_an_infeasible_problem(problem):
    rows, lo, hi, target, _ = problem
    rows[0, 0] = 1.01 * np.abs(rows[0, 1:]).sum() + 1e-3 * abs(rows[0, 0])
    assert not compiled(rows, lo, hi, target)[0]


@given(st.integers(0, 2**32))
def test_the_fallback_minimises_the_largest_row(seed):
    random, grid = np.random.default_rng(seed), np.mgrid[-1:1:201j, -1:1:201j].reshape(2, -1)
    rows = np.c_[random.normal(size=(4, 3)), random.uniform(size=(4, 2))]
    brute = (rows @ np.r_[np.ones((1, grid.shape[1])), grid, grid**2]).max(axis=0).min()
    assert brute - 0.05 <= minimax(rows[None], -np.ones(2), np.ones(2), 1e-6)[0] <= brute + 1e-5


@pytest.mark.parametrize("n", [3, 13], ids=["expanded", "by terms"])
def test_the_barrier_method_reaches_closed_forms(n):
    """The largest ellipsoid within |T x| <= 1 has V = (TᵀT)⁻¹. Taking z*I from the limit costs n log(1 - z)."""
    T = np.eye(n) + np.random.default_rng(n).normal(size=(n, n)) / n
    program, volume = Program(n, 1), Cone(np.zeros((n, n)), [(1.0, np.eye(n))])
    program.cones = [Cone(np.eye(n), [(-1.0, T)], {0: -np.eye(n)})]
    slack = program.scalar(0)
    x = program.maximise(0.01 * program.pairing(np.eye(n)), slack == 0, volume, 1e-7)
    np.testing.assert_allclose(program.matrix(x), np.linalg.inv(T.T @ T), atol=1e-6)
    floor = Floor(volume, program.log_det(volume, x) + n * np.log(0.75))
    x = program.maximise(0.9 * x, np.ones(program.size, bool), slack, 1e-6, floor=floor)
    assert slack @ x == pytest.approx(0.25, abs=1e-5)


@pytest.mark.parametrize("stride", [1.09, 2.5])
@pytest.mark.parametrize("peak", [1e-4, 0.0102, 0.2])
def test_the_best_rate_is_found_from_a_near_or_a_far_guess(peak, stride):
    def attempt(rate):
        return Outcome(Score(Stage.SOLVED, -abs(np.log(rate / peak))), rate, *[None] * 4)

    assert best_rate(attempt, 0.01, 1.1, stride=stride).rate == pytest.approx(peak, rel=0.1)
