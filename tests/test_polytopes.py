"""Polytopes, against SciPy's matrix exponential, closed forms and the worst attack computed by brute force."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest
import qpsolvers
import truth
from examples_cells import run, starts
from scipy.linalg import expm

from secure_gym import Plant, SynthesisError, load_plant, synthesize
from secure_gym.families.polytopes.check.sampled import LinearModel, Sampled
from secure_gym.families.polytopes.search.strategy import Polytopes
from secure_gym.families.polytopes.search.tuning import estimator_for
from secure_gym.model.polytope import Faces, Polytope
from secure_gym.proofs.balls import Ball, spectral_norms
from secure_gym.proofs.hold import ZeroOrderHold
from secure_gym.shields import CertifiedShield, Shield, certificate_for
from secure_gym.solvers import active_set

UNIT_BOX = {"input_limit": 1, "state_limit": 1, "disturbance": 0}
TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
PLANTS = {
    "stiff, with a fast actuator": ([[0.2, 1, 0], [0, -0.5, 1], [0, 0, -1e5]], [[0, 0], [0, 0], [1e5, 5e4]], 0.3),
    "stiff in every coordinate": (
        TURN @ np.diag([0.3, -40, -2e4]) @ TURN.T,
        TURN @ [[1, 0.4], [20, 20], [0, 5e3]],
        0.5,
    ),
    "ringing within a step": ([[-3, 90, 0], [-90, -3, 0], [1, 0, 0.1]], [[0, 0], [0, 2], [1, 0]], 0.5),
    "slow": ([[-1e-3, 1e-3, 0], [0, -2, 0], [0, 1, 0]], [[0, 0], [0, 2], [1, 0]], 0.4),
    "a constant that drives the rest": ([[0.5, 1, 0.3], [0, -1, 0], [0, 0, 0]], [[1, 0], [0, 1], [0, 0]], 0.2),
}


def fine_steps(A, B, dt, parts):
    """The exact hold over each of the parts of a step, geometric at first so that fast modes are seen."""
    ends = np.unique(np.r_[dt * np.geomspace(1e-6, 1 / parts, 8), np.linspace(0, dt, parts + 1)])
    n, m = B.shape
    return [expm(np.block([[A, B], [np.zeros((m, n + m))]]) * h)[:n] for h in np.diff(ends)]


def worst_excursion(shield, A, B, x, bound, steps=150):
    """Each episode's attack follows the adjoint of one limit, part by part, to peak at a time of its own."""
    plant = shield.plant
    holds = fine_steps(A, B, plant.dt, 24)
    random = np.random.default_rng(0)
    command = random.choice([-1.0, 1.0], (len(x), plant.m))
    target = np.eye(plant.n)[random.integers(plant.n, size=len(x))] * random.choice([-1, 1], (len(x), 1))
    peak = random.integers(steps * len(holds) // 2, steps * len(holds), len(x))
    adjoint = np.zeros(x.shape)
    signs = []
    for k in range(steps * len(holds) - 1, -1, -1):
        hold = holds[k % len(holds)]
        adjoint = np.where((peak == k)[:, None], target, adjoint)
        signs.append(np.where(adjoint @ hold[:, -1] < 0, -1.0, 1.0))
        adjoint = adjoint @ hold[:, : plant.n]
        adjoint /= np.abs(adjoint).max(axis=1, keepdims=True) + 1e-300
    top = 0.0
    for _ in range(steps):
        u = shield.filter(x, command).input
        for hold in holds:
            u[:, -1] = bound * signs.pop()
            x = np.c_[x, u] @ hold.T
            top = max(top, np.abs(x).max())
    return top


@pytest.mark.parametrize("case", PLANTS)
def test_hard_linear_plants_are_held_at_every_instant(case):
    A, B, bound = (np.array(part, float) for part in PLANTS[case])
    certificate = synthesize(Plant.linear(A, B, [1], dt=0.1, **UNIT_BOX), bound, family="polytope")
    x = starts(certificate, 150)
    assert certificate.volume_fraction > 0.02
    assert 0.9 < worst_excursion(CertifiedShield(certificate), A, B, x, bound) <= 1
    assert worst_excursion(CertifiedShield(certificate), A, B, x, 2.5 * bound) > 1


@pytest.mark.parametrize("stiffness", [1.0, 1e3, 1e7])
def test_the_hold_encloses_a_precise_exponential(stiffness):
    A = TURN @ np.array([[0.5, 3, 0], [-3, 0.5, 1], [0, 0, -stiffness]]) @ TURN.T
    hold = ZeroOrderHold(A, 0.25)
    for share in (Fraction(1), Fraction(5, 8), Fraction(3, 1024)):
        with mpmath.workdps(60):
            exact = mpmath.expm(mpmath.matrix(np.c_[np.r_[A, 0 * A], np.eye(6, 3)].tolist()) * 0.25 * float(share))
            exact = np.array((exact - mpmath.eye(6)).tolist(), float)[:3]
        found = Ball.beside(hold.at(share))
        assert (np.abs(found.mid - exact) <= found.radius).all()
        assert found.radius.max() < 1e-6


@pytest.mark.parametrize("stiffness", [1.0, 300.0])
def test_the_push_and_the_bending_of_a_piece_are_bounded(stiffness):
    A = TURN @ np.array([[-1, 9, 0], [-9, -1, 1], [0, 0, -stiffness]]) @ TURN.T
    source, rows = np.random.default_rng(1).normal(size=(2, 3, 3))
    hold = ZeroOrderHold(A, 0.2)
    times = np.linspace(0, 0.1, 2001)
    flows = expm(A * times[:, None, None])
    reach = hold.reach(source[:, :1])[1]
    bound = np.linalg.norm(rows @ reach.factor, axis=1) + np.abs(rows) @ reach.box
    push = np.trapezoid(np.abs(rows @ flows @ source[:, 0]), times, axis=0)
    assert (push <= bound).all()
    assert (bound < 2 * push).all()
    integrals = np.linalg.solve(A, flows - np.eye(3))
    gaps = np.abs(rows @ (integrals - times[:, None, None] / 0.1 * integrals[-1])).max(axis=0)
    assert (gaps <= hold.chord_gap(Ball.of(rows), 1)).all()


def test_spectral_norms_are_upper_bounds_and_sharp():
    stack = np.random.default_rng(0).normal(size=(20, 7, 4)) * 10.0 ** np.arange(-10, 10)[:, None, None]
    stack[0] = np.eye(7, 4)
    ratios = spectral_norms(stack) / np.linalg.norm(stack, 2, axis=(1, 2))
    assert ((ratios >= 1) & (ratios < 1.0003)).all()


def test_the_platoon_is_proved_up_to_its_impulse_response_bound_and_no_further():
    plant = load_plant("platoon")
    responses = expm(truth.PLATOON * np.arange(0.005, 150, 0.01)[:, None, None])[:, :, 2:]
    exact = plant.bound(None) / (0.01 * np.abs(responses).sum(axis=0) @ plant.bound(None) / [1, 1, 3, 3, 3]).max()
    assert synthesize(plant, 0.97 * exact, family="polytope").volume_fraction > 0.1
    with pytest.raises(SynthesisError, match="attack bound is too large"):
        synthesize(plant, 1.002 * exact, family="polytope")


@pytest.mark.parametrize(("name", "share"), [("platoon", 0.5), ("loadfrequency", 0.28), ("admire", 0.55)])
def test_the_larger_built_in_plants_keep_most_of_what_can_be_kept(name, share):
    plant = load_plant(name)
    certificate = synthesize(plant, certificate_for(plant).attack_bound)
    assert (certificate.barrier(np.random.default_rng(0).uniform(*plant.box, (50_000, plant.n))) <= 0).mean() > share


def test_a_stable_stiff_plant_keeps_its_ball_and_a_constant_state_is_no_danger():
    stiff = Plant.linear([[-1, 0], [0, -1000]], [[1, 0.5], [1, 0]], [1], input_limit=1, disturbance=0, dt=0.1)
    certificate = synthesize(stiff)
    assert certificate.attack_bound == 1
    assert certificate.volume_fraction > 0.97
    constant = Plant.linear([[-1, 0], [0, 0]], [[1, 1], [0, 0]], [1], input_limit=[2, 1], disturbance=0)
    assert synthesize(constant, family="polytope").volume_fraction > 0.7


@pytest.mark.parametrize("limit", [{"state_limit": 1}, {"radius": 1}], ids=["box", "ball"])
def test_a_discrete_model_is_safe_at_its_samples(limit):
    A, B = np.array([[1.1, 0.3], [-0.2, 0.7]]), np.array([[0.0, 0.05], [0.4, 0.2]])
    plant = Plant.linear(A, B, [1], input_limit=1, disturbance=0.005, discrete=True, dt=0.5, **limit)
    certificate = synthesize(plant, 0.2, family="polytope")
    assert "nothing is claimed between its samples" in certificate.describe()
    arguments = plant, lambda x, u: x @ A.T + u @ B.T, lambda x: plant.safe_set.level(x) <= 0, starts(certificate, 200)
    shielded = run(CertifiedShield(certificate), *arguments)
    assert shielded.guaranteed
    assert not shielded.unsafe.any()
    assert run(Shield(plant, 0.2), *arguments).unsafe.any()


def test_limits_that_are_curved_or_leave_a_hole_are_kept():
    table = {
        "states": ["x", "y"],
        "dt": 0.05,
        "safe": ["x^4 + y^4 <= 16", "x + y <= 2", "(x + 1.2)^2 + y^2 >= 0.25", "exp(-y) <= 4"],
        "inputs": {
            "a": {"low": -1, "high": 1},
            "b": {"low": -1, "high": 1},
            "w": {"low": 0, "high": 1, "vulnerable": True},
        },
        "dynamics": {"x": "a + w", "y": "b"},
    }
    certificate = synthesize(Plant(table), 0.6, family="polytope")
    x, y = points = np.random.default_rng(0).uniform(-2, 2, (2, 200_000))
    safe = (x**4 + y**4 <= 16) & (x + y <= 2) & ((x + 1.2) ** 2 + y**2 >= 0.25) & (y >= -np.log(4))
    inside = certificate.barrier(points.T) <= 0
    assert not (inside & ~safe).any()
    assert inside.sum() > 0.5 * safe.sum()


@pytest.mark.parametrize("name", ["admire", "lti"])
def test_the_compiled_solver_agrees_with_qpsolvers(name):
    plant = load_plant(name)
    certificate = certificate_for(plant, "v1") if name == "admire" else synthesize(plant, 7.5, family="polytope")
    x = starts(certificate, 60)
    commands = np.where(np.random.default_rng(0).random((len(x), plant.m)) < 0.5, plant.low, plant.high)
    ours, theirs = (CertifiedShield(certificate, solver).filter(x, commands) for solver in ("compiled", "daqp"))
    solved = (ours.status == "modified") & (theirs.status == "modified")
    assert solved.mean() > 0.8
    assert (ours.input != np.clip(commands, *plant.input_box(certificate.attack_bound))).any()
    np.testing.assert_allclose(ours.input[solved] / plant.reach, theirs.input[solved] / plant.reach, atol=5e-3)


@pytest.mark.parametrize("seed", range(20))
def test_the_active_set_method_finds_the_nearest_point_or_none(seed):
    random = np.random.default_rng(seed)
    m = int(random.integers(1, 7))
    normals = random.normal(size=(25, m))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    offsets = random.uniform(-0.1, 1, 25)
    target = 3 * random.normal(size=m)
    u, work, active = target.copy(), np.empty((active_set.LAYERS, m + 2, m)), 0
    with pytest.MonkeyPatch.context() as patch:  # these have no entry point from Python once compiled
        for name in ("_orthogonalise", "_normalise", "_drop"):
            patch.setattr(active_set, name, getattr(active_set, name).py_func)
        while active >= 0 and (excess := normals @ u - offsets).max() > 1e-12:
            work[active_set.NORMALS, active] = normals[excess.argmax()]
            active = active_set.enforce.py_func(u, excess.max(), work, active)
    expected = qpsolvers.solve_qp(np.eye(m), -target, normals, offsets, solver="daqp")
    assert (active < 0) == (expected is None)
    assert expected is None or np.abs(u - expected).max() < 1e-5


@pytest.mark.parametrize("limit", [{"state_limit": 1}, {"radius": 1}], ids=["box", "ball"])
def test_the_estimates_gradient_matches_differences(limit):
    plant = Plant.linear(truth.A, truth.B, [1], measurement_error=0.003, **limit)
    design = Polytopes(plant, plant.bound(3)).rated(1.0)[-1].design
    estimator = estimator_for(design)
    gain = design.gain / design.gain_units
    assert estimator.plan(gain)
    rays = np.random.default_rng(0).normal(size=(200, 3))

    def volume(gain):
        return estimator.log_volume(estimator.trace(gain, estimator.remainder), estimator.room, rays, 3, 0.02)

    differences = [(volume(gain + step)[0] - volume(gain - step)[0]) / 2e-7 for step in 1e-7 * np.eye(3)]
    np.testing.assert_allclose(volume(gain)[1].gain[0], differences, rtol=1e-3, atol=1e-4)


def test_the_margin_within_a_step_covers_a_leftover_that_a_fast_mode_delivers_at_once():
    rate, leftover = 1e4, 9e-7  # too small to be a source of its own
    plant = Plant({"states": ["x"], "dt": 0.1, "safe": "abs(x) <= 1", "dynamics": {"x": f"{leftover} - {rate}*x"}})
    envelope = Polytope([0], [1], [[-1], [1]], Faces.none(1, 1), Faces.none(1, 1))
    model = LinearModel(envelope, np.zeros((2, 0)), [], [[-rate]], np.zeros((1, 0)), [0], [0])
    sampled = Sampled(plant, np.zeros(0), model)
    shares = np.linspace(0, 1, 2001)
    pushed = -np.expm1(-rate * plant.dt * shares) * leftover / rate
    lead = (pushed - shares * pushed[-1]).max()
    assert lead <= 1 - sampled.within_a_step(envelope.sides)[0].radius[0] < 2 * lead
    sampled._leftover_push *= 0
    assert lead > 1 - sampled.within_a_step(envelope.sides)[0].radius[0]
