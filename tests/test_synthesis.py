"""Synthesis: its targets, exact optima, other solvers, and its explanations."""

import cvxpy
import numpy as np
import pytest
import truth
from scipy.linalg import expm

import secure_gym
from secure_gym import InputError, Plant, SynthesisError, load_plant, synthesize
from secure_gym.search.interior import Cone, Program
from secure_gym.shields import CertifiedShield, certificate_for


def assert_holds(certificate, field):
    """Hostile commands near the edge are filtered, and SciPy finds that no attack then leaves the set."""
    plant, states = certificate.plant, truth.near_edge(certificate.region, 1500)
    commands = np.where(np.random.default_rng(1).uniform(size=(len(states), plant.m)) < 0.5, plant.low, plant.high)
    inputs, status = CertifiedShield(certificate).filter(states, commands)
    assert set(status) <= {"passed", "modified"}
    assert truth.worst_level(certificate, field, states, inputs) <= 0


def ball_share(certificate):
    points = np.random.default_rng(0).uniform(-1, 1, (400_000, 3))
    inside, ball = certificate.barrier(points) <= 0, (points**2).sum(axis=1) <= 1
    assert not (inside & ~ball).any()
    return inside.sum() / ball.sum()


def test_the_default_on_the_papers_plant(lti):
    certificate = synthesize(lti)
    assert certificate.attack_bound[0] >= 9
    assert certificate.volume_fraction >= 0.6
    assert ball_share(certificate) == pytest.approx(certificate.volume_fraction, abs=0.005)
    assert_holds(certificate, truth.lti)


@pytest.mark.parametrize("prover", ["boxes", "matrix"])
def test_the_largest_set_for_the_papers_bound(lti, prover):
    certificate = synthesize(lti, attack_bound=7.5, prover=prover)
    assert (certificate.prover, certificate.attack_bound.tolist()) == (prover, [7.5])
    assert ball_share(certificate) >= 0.64
    assert_holds(certificate, truth.lti)


def test_the_largest_bound_for_a_set(lti):
    assert 7.4 < synthesize(lti, barrier=truth.ELLIPSOID, continuous=True).attack_bound[0] < 7.452
    with pytest.raises(SynthesisError, match="even with no attack the set is refuted"):
        synthesize(lti, barrier=truth.SPHERE)


@pytest.mark.parametrize(
    ("bound", "degree", "family", "share"), [(7.5, 4, "cuts", 0.94), (20, 8, "cuts", 0.87), (7.5, 4, "polynomial", 0.8)]
)
def test_richer_shapes(lti, bound, degree, family, share, tmp_path):
    import gymnasium as gym

    certificate = synthesize(lti, attack_bound=bound, degree=degree, family=family)
    assert ball_share(certificate) >= share
    assert_holds(certificate, truth.lti)
    envs = gym.make_vec("SecureLTI-v0", 256, shield="certified", certificate=certificate.save(tmp_path / "c.json"),
                        attack="greedy", disturbance_mode="worst", start="edge")  # fmt: skip
    envs.reset(seed=0)
    for _ in range(200):
        info = envs.step(np.ones((256, 2), np.float32))[-1]
        assert not info["cost"].any()
        assert certificate.barrier(info["state"]).max() <= 0


def test_richer_shapes_fill_a_box():
    ellipsoid, cut = (synthesize("spacecraft", 3e-4, degree=degree) for degree in (2, 4))
    assert ellipsoid.volume_fraction <= np.pi / 6 < 0.95 < cut.volume_fraction
    assert_holds(cut, truth.spacecraft)


def test_a_scalar_plant_reaches_its_exact_optimum():
    """x' = x + u + w + d with |u| <= 2 can hold |x| <= 1.9 - bound, and no more."""
    plant = Plant.linear([[1]], [[1, 1]], [1], input_limit=2)
    assert 1.37 < synthesize(plant).attack_bound[0] <= 1.4
    assert 0.38 < synthesize(plant, 1.5).volume_fraction <= 0.4


def test_a_double_integrator_with_no_disturbance():
    A, B = np.array([[0, 1], [0, 0]]), np.array([[0, 0], [1, 1]])
    certificate = synthesize(Plant.linear(A, B, [1], input_limit=2, disturbance=0, state_limit=1))
    assert 0 < certificate.attack_bound[0] < 2
    assert_holds(certificate, lambda x, u: x @ A.T + u @ B.T)


def test_twenty_states():
    random = np.random.default_rng(0)
    A, B = random.normal(size=(20, 20)) / 20**0.5 - 0.5 * np.eye(20), random.normal(size=(20, 6)) / 20**0.5
    assert np.linalg.eigvals(A).real.max() > 0
    certificate = synthesize(Plant.linear(A, B, [5], disturbance=0.01))
    assert certificate.prover == "matrix"
    assert certificate.attack_bound[0] > 0
    assert_holds(certificate, lambda x, u: x @ A.T + u @ B.T)


def test_the_nonlinear_quadrotor_by_matrices():
    certificate = synthesize("quadrotor", 0.005, prover="matrix")
    assert_holds(certificate, truth.quadrotor)


def test_the_platoon_stays_below_its_impulse_response_bound():
    """From rest, the worst attack moves each state by the integral of its absolute impulse response."""
    bound, step = certificate_for(load_plant("platoon")).attack_bound, expm(0.01 * truth.PLATOON)
    response, total = np.eye(5)[:, 2:], np.zeros((5, 3))
    for _ in range(20_000):
        total, response = total + 0.01 * np.abs(response), step @ response
    assert 0.3 < (total @ bound / [1, 1, 3, 3, 3]).max() < 1


@pytest.mark.parametrize("prover", ["boxes", "matrix"])
def test_units_and_origin_do_not_matter(prover):
    def plant(a, b, c, origin):
        x, v = f"(x - {origin * a})/{a}", f"v/{b}"
        return Plant({
            "states": ["x", "v"], "dt": 0.02, "equilibrium": {"x": origin * a}, "disturbance": {"v": 0.1 * b},
            "safe": [f"{(origin - 0.5) * a} <= x <= {(origin + 0.5) * a}", f"abs(v) <= {2 * b}"],
            "inputs": {"u": {"low": -9 * c, "high": 9 * c}, "w": {"low": -9, "high": 9, "vulnerable": True}},
            "dynamics": {"x": f"{a}*{v}", "v": f"{b}*(9.8*sin({x}) + u/{c} + w)"},
        })  # fmt: skip

    plain, odd = (synthesize(plant(*units), prover=prover) for units in ((1, 1, 1, 0), (1e-3, 1e3, 1e4, 7)))
    assert odd.attack_bound == pytest.approx(plain.attack_bound, rel=0.02)
    assert odd.volume_fraction == pytest.approx(plain.volume_fraction, rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_the_semidefinite_solver_agrees_with_clarabel(seed):
    """The largest ellipsoid between random walls that a random map contracts."""
    random, n = np.random.default_rng(seed), 4
    M, walls = random.normal(size=(n, n)), random.normal(size=(6, 1, n))
    M *= 0.8 / np.linalg.norm(M, 2)
    V = cvxpy.Variable((n, n), symmetric=True)
    limits = [V - M @ V @ M.T >> 0, *(wall @ V @ wall.T <= 1 for wall in walls)]
    best = cvxpy.Problem(cvxpy.Maximize(cvxpy.log_det(V)), limits).solve(cvxpy.CLARABEL)

    program, volume = Program(n, 0), Cone(np.zeros((n, n)), [(1, np.eye(n))])
    program.cones = [Cone(np.zeros((n, n)), [(1, np.eye(n)), (-1, M)]), *(Cone(np.eye(1), [(-1, w)]) for w in walls)]
    x = program.maximise(0.01 * np.eye(n)[program.i, program.j], np.ones(program.size, bool), volume, 1e-6)
    assert program.log_det(volume, x) == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize(
    ("plant", "bound", "cause"),
    [
        (Plant.linear(np.eye(2), np.eye(2), [1]), None, r"unstable mode that no secure input reaches.*x2"),
        (Plant.linear([[1]], [[1, 1]], [1], input_limit=1, disturbance=2), None, "disturbance is too large"),
        (Plant.linear(truth.A, truth.B, [1], dt=3), None, "dt = 3 is too long"),
        (Plant.linear([[1]], [[1, 1]], [1], input_limit=[1, 5]), 3, "attack bound is too large"),
        (Plant.linear(truth.A, truth.B, [1], min_volume=0.99), None, "Lower min_volume"),
        (Plant.linear([[-1]], [[1]], [0]).replace(dynamics={"x1": "5 - x1 + u1"}), None, "not an equilibrium"),
    ],
    ids=["mode", "disturbance", "dt", "bound", "volume", "equilibrium"],
)
def test_a_failure_says_why(plant, bound, cause):
    with pytest.raises(SynthesisError, match=cause):
        synthesize(plant, bound)


def test_the_frontier_follows_the_closed_form():
    points = secure_gym.frontier(Plant.linear([[1]], [[1, 1]], [1], input_limit=2), 5)
    volumes = [certificate.volume_fraction if certificate else 0 for _, certificate in points]
    assert volumes == pytest.approx([np.clip(1.9 - bound[0], 0, 1) for bound, _ in points], abs=0.03)


@pytest.mark.parametrize("options", [{"degree": 3}, {"degree": 99}, {"degree": 4, "barrier": "x1"}, {"family": "x"}])
def test_bad_requests(lti, options):
    with pytest.raises(InputError, match=next(iter(options))):
        synthesize(lti, **options)
