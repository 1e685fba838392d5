"""Synthesis: its targets, exact optima, other solvers, and its explanations."""

import re

import cvxpy
import numpy as np
import pytest
import released
import truth
from scipy.linalg import expm

import secure_gym
from secure_gym import InputError, Plant, SynthesisError, clock, load_plant, synthesize
from secure_gym.families.strategy import Strategy
from secure_gym.shields import CertifiedShield, certificate_for
from secure_gym.solvers.semidefinite import Cone, Program
from secure_gym.synthesis.ceiling import log_ceiling
from secure_gym.synthesis.diagnosis import range_in_the_way
from secure_gym.synthesis.obstructions import obstruction
from secure_gym.synthesis.registry import STRATEGIES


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


def test_the_default_on_the_papers_plant_is_the_best_of_the_families(lti):
    certificate = synthesize(lti, time_limit=600)
    assert (certificate.family, certificate.attack_bound.tolist()) == ("cuts", [20])
    assert ball_share(certificate) >= 0.905
    assert_holds(certificate, truth.lti)


def test_the_ellipsoid_on_the_papers_plant(lti):
    certificate = synthesize(lti, degree=2)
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


@pytest.mark.parametrize(("bound", "degree", "family", "share"), [(7.5, 4, "cuts", 0.94), (7.5, 4, "polynomial", 0.8)])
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
    certificate = synthesize(Plant.linear(A, B, [1], input_limit=2, disturbance=0, state_limit=1), degree=2)
    assert 0 < certificate.attack_bound[0] < 2
    assert_holds(certificate, lambda x, u: x @ A.T + u @ B.T)


def test_twenty_states():
    random = np.random.default_rng(0)
    A, B = random.normal(size=(20, 20)) / 20**0.5 - 0.5 * np.eye(20), random.normal(size=(20, 6)) / 20**0.5
    assert np.linalg.eigvals(A).real.max() > 0
    certificate = synthesize(Plant.linear(A, B, [5], disturbance=0.01), degree=2)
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


def scalar(dynamics, **keys):
    inputs = {"u": {"low": -1, "high": 1}, "w": {"low": -5, "high": 5, "vulnerable": True}}
    return Plant(
        {"states": ["x"], "dt": 0.01, "safe": "abs(x) <= 1", "inputs": inputs, "dynamics": {"x": dynamics}} | keys
    )


QUICKLY = {"attack_bound": 0, "family": "polytope"}
FAILURES = {
    "unstable": (Plant.linear(np.eye(2), np.eye(2), [1]), {}, r"impossible: there is an unstable mode.*mostly in x2"),
    "integrator": (
        Plant.linear(np.diag([-1, 0]), np.eye(2), [1]),
        {},
        r"impossible: .*attack drives an integrator.*x2",
    ),
    "twin integrators": (
        Plant.linear(np.zeros((2, 2)), [[1, 1], [1, 0]], [1], disturbance=0),
        {},
        r"impossible: .*attack drives an integrator.*x1, x2",
    ),
    "disturbance": (scalar("x + u + w", disturbance=2), {}, "impossible: the disturbance is too large"),
    "dt": (scalar("x + u + w", dt=3, disturbance=0.1), {}, "impossible: dt = 3 is too long"),
    "delay": (scalar("x + u + w", delay=300), {"attack_bound": 0.1}, "impossible: .*the delay of 300"),
    "bound": (scalar("x + u + w"), {"attack_bound": 4}, "impossible: the attack bound is too large.*0.25 of it"),
    "stable": (scalar("-x + u + w"), {"attack_bound": 3}, "impossible: the attack bound is too large.*equilibrium"),
    "no rest": (scalar("5 - x + u + w"), {"attack_bound": 0}, "impossible: no safe state is an equilibrium"),
    "nonlinear bound": (
        scalar("x^3 + u + w"),
        {"attack_bound": 1.5},
        "not found: the attack bound.*proved with 0.[15] times",
    ),
    "nonlinear dt": (scalar("sin(x) + u + w", dt=4), {"attack_bound": 0.3}, "not found: dt = 4 is too long.*dt = 0.4"),
    "family": (
        Plant.linear(np.diag([1, -1e4]), [[1, 0.1], [1, 0]], [1]),
        {"attack_bound": 1, "degree": 2},
        "not found: another family serves",
    ),
    "weak inputs": (
        scalar("x + (2 + sin(x)/9 + u + w)/8", discrete=True),
        QUICKLY,
        "not found: the secure inputs are too weak",
    ),
    "no cause": (
        scalar("x + (20 + sin(x)/9 + u + w)/8", discrete=True),
        QUICKLY,
        r"^(?!.*input limits).*not found: the operating",
    ),
    "volume": (scalar("2*x + u + w"), {"min_volume": 0.8}, r"keeps 0.8 .*even with no attack.*keeps 0.(49|5)"),
    "volume at a bound": (scalar("2*x + u + w"), {"attack_bound": 0.5, "min_volume": 0.4}, r"keeps 0.4 .*keeps 0.2"),
}


@pytest.mark.parametrize("case", FAILURES)
def test_a_failure_says_why(case):
    plant, options, cause = FAILURES[case]
    with pytest.raises(SynthesisError, match=cause):
        synthesize(plant, **options)


@pytest.mark.parametrize(
    ("plant", "bound"),
    [
        (scalar("x + u + w", dt=0.3, delay=1), 0.2),
        (scalar("-x + u + w"), 1.9),
        (scalar("u + w", disturbance=0.4), 0.55),
    ],
)
def test_what_is_just_possible_is_not_called_impossible(plant, bound):
    assert synthesize(plant, bound).volume_fraction > 0


def in_units(A, B, seed, *, noise=0.0, dt=0.01, discrete=False):
    """The plant in a unit box, with its last input attacked, in random units of states, inputs and time.

    Also the size of one old unit of the attack.
    """
    A, B, random = np.array(A, float), np.array(B, float), np.random.default_rng(seed)
    x, u, t = (10 ** random.uniform(-5, 5, size) if seed else np.ones(size) for size in (*B.shape, ()))
    per_time = 1 if discrete else 1 / t
    limits = np.r_[np.ones(len(u) - 1), 5] * u
    keys = {"input_limit": limits, "state_limit": x, "disturbance": noise * x * per_time, "dt": float(dt * t)}
    A, B = (x[:, None] * matrix / unit * per_time for matrix, unit in ((A, x), (B, u)))
    return Plant.linear(A, B, [len(u) - 1], discrete=discrete, **keys), u[-1]


def turned(A, B):
    """With no zero left to show the structure."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=np.shape(A)))[0]
    return turn @ A @ turn.T, turn @ B


def fast_actuator(gain):
    return [[0.1, 1, 0], [0, 0, 1], [0, -gain, -2 * gain**0.5]], [[0, 0.1], [0, 0], [gain, 0]]


TWO_MODES = np.diag([2.0, -1]), np.array([[1, 1], [0.3, 0]])  # z' = 2z + u + w + d is held up to |w| + |d| = 1
SPRING = np.array([[0, 1, 0], [-4, 0, 0], [0, 0, -1]]), np.array([[0, 0], [0, 1], [1, 0]])
QUARTER_TURN = np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0.5]]), SPRING[1]
# The matrices, the other keys, the bound, and the obstruction that the closed form gives, if any.
IN_ANY_UNITS = {
    "unstable": (turned(np.diag([1, -1, -2]), [[0, 1], [1, 0], [1, 1]]), {}, 0, "an unstable mode, with"),
    "slow and unstable": ((np.diag([1e-6, -1e6]), [[0, 1], [1, 0]]), {}, 0, "an unstable mode, with"),
    "twins": ((np.eye(2), [[1, 0], [1, 1]]), {}, 0, "an unstable mode, with"),
    "integrator": (turned(np.diag([0, -1, 2]), [[0, 1], [1, 0], [1, 1]]), {}, 1e-9, "attack drives an integrator"),
    "integrator at peace": (turned(np.diag([0, -1, 2]), [[0, 1], [1, 0], [1, 1]]), {}, 0, None),
    "spring": (turned(*SPRING), {}, 1e-3, "attack drives an undamped"),
    "sampled spring": (turned(*QUARTER_TURN), {"discrete": True}, 1e-3, "attack drives an undamped"),
    "damped spring": (turned(SPRING[0] - 1e-7 * np.eye(3), SPRING[1]), {}, 1e-9, None),
    "slow and stable": ((np.diag([-1e-6, -1e6]), [[0, 1e-6], [1, 0]]), {}, 0.9, None),
    "fast actuator": (fast_actuator(1e9), {}, 1e-6, None),
    "faster actuator": (fast_actuator(1e14), {}, 1e-6, None),
    "weak link": (([[1, 1e-13], [0, -1]], [[0, 1e-15], [1, 0]]), {}, 1, None),
    "near twins": ((np.diag([1, 1 + 1e-7]), [[1, 1], [1, 1]]), {}, 0.5, None),
    "under the bound": (TWO_MODES, {"noise": 0.2, "dt": 1e-4}, 0.79, None),
    "over the bound": (TWO_MODES, {"noise": 0.2, "dt": 1e-4}, 0.81, "attack bound is too large"),
    "short step": (TWO_MODES, {"dt": 0.34}, 0.5, None),  # exp(2 dt) - 1 <= 1
    "long step": (TWO_MODES, {"dt": 0.35}, 0.5, "is too long"),
    "safe rest": (([[-1]], [[1, 1]]), {}, 1.99, None),
    "unsafe rest": (([[-1]], [[1, 1]]), {}, 2.1, "no equilibrium is safe"),
}


@pytest.mark.parametrize("case", IN_ANY_UNITS)
def test_impossible_does_not_depend_on_units(case):
    matrices, keys, bound, cause = IN_ANY_UNITS[case]
    for seed in range(6):
        plant, unit = in_units(*matrices, seed, **keys)
        reason = obstruction(plant, plant.bound(bound * unit))
        assert reason is None if cause is None else cause in (reason or ""), (seed, reason)


@pytest.mark.parametrize("seed", range(1, 13))
def test_a_controllable_plant_with_no_adversary_is_never_impossible(seed):
    """A chain with links over twelve orders of magnitude, driven from its end."""
    random, n = np.random.default_rng(seed), 2 + seed % 4
    A = np.tril(random.normal(size=(n, n)), 1) * 10 ** random.uniform(-6, 6, (n, 1))
    plant, _ = in_units(A, np.c_[np.eye(n)[-1], np.ones(n)], seed)
    assert obstruction(plant, plant.bound(0)) is None


def test_a_wide_range_of_attack_does_not_make_every_bound_impossible():
    plant = Plant.linear([[1]], [[1, 1]], [1], input_limit=[1, 1e9], disturbance=0)
    assert obstruction(plant, None) is None


def test_min_volume_trades_against_the_bound():
    """x' = 2x + u + w can hold |x| <= (1 - bound)/2, and no more."""
    for share in (0.1, 0.4):
        certificate = synthesize(scalar("2*x + u + w"), min_volume=share)
        assert certificate.volume_fraction >= share
        assert 0.9 * (1 - 2 * share) < certificate.attack_bound[0] <= 1 - 2 * share


def test_a_smaller_bound_gets_no_smaller_set():
    plant = Plant.linear([[0, 1], [1, -0.2]], [[0, 0], [1, 1]], [1], input_limit=[1.5, 1], state_limit=1, dt=0.05)
    volumes = [synthesize(plant, bound, family="polytope").volume_fraction for bound in (0, 0.3, 0.31, 0.6, 0.9)]
    assert volumes == sorted(volumes, reverse=True)


def test_the_time_limit_returns_what_is_proved_by_then(lti, monkeypatch, caplog):
    """The clock is made to jump as soon as the search for cuts begins."""
    real = STRATEGIES["cuts"]._estimate

    def late(self, *arguments):
        monkeypatch.setattr(clock, "now", lambda: np.inf)
        return real(self, *arguments)

    monkeypatch.setattr(STRATEGIES["cuts"], "_estimate", late)
    assert synthesize(lti, 7.5, time_limit=1e6).family == "polytope"
    assert "the time limit cut the search short (cuts" in caplog.text


def test_a_time_limit_that_allows_nothing_says_so(lti):
    with pytest.raises(
        SynthesisError, match=r"(?s)not found: the time ran out.*longer `time_limit`.*polytope: the time ran out"
    ):
        synthesize(lti, 7.5, time_limit=1e-6)


@pytest.mark.parametrize("family", ["safe set", "polytope", "cells", "ellipsoid", "barrier"])
def test_a_family_that_is_asked_for_is_the_one_reported(family):
    plant = scalar("-x + u + w" if family == "safe set" else "2*x + u + w")
    barrier = "cosh(x) - 1.01" if family == "barrier" else None
    assert synthesize(plant, 0.2, barrier, family=family).family == family


def test_every_family_that_a_release_stored_can_be_asked_for():
    for family, file in released.CERTIFICATES.items():
        reported = secure_gym.load_certificate(released.STORED / file).family
        assert reported in STRATEGIES
        assert reported == family or family == "barrier"


@pytest.mark.parametrize(
    ("dynamics", "options", "words"),
    [
        ("-x + u + w", {"family": "cuts"}, "'cuts' was asked for, but the set proved is 'safe set'"),
        ("2*x + u + w", {"family": "cuts", "degree": 2}, "'cuts' was asked for, but the set proved is 'ellipsoid'"),
        ("2*x + u + w", {"family": "polynomial", "prover": "matrix"}, "'polynomial' was asked for"),
        ("2*x + u + w", {"barrier": "x^2 - 0.01", "degree": 2}, "degree has no effect"),
    ],
)
def test_what_was_not_done_as_asked_is_said(dynamics, options, words):
    with pytest.warns(UserWarning, match=words):
        synthesize(scalar(dynamics), 0.2, **options)


def interval_family(name, half_width, **attributes):
    """A family whose one set is |x| <= half_width."""

    def prove(self, fraction):
        return secure_gym.verify(self.plant, f"x^2 - {half_width**2}", self.bound(fraction)).certificate

    methods = {"_estimate": lambda self, *_: np.log(2 * half_width), "_prove": prove}
    return type(name, (Strategy,), {"name": name} | methods | attributes)


@pytest.mark.parametrize(
    ("half_width", "attributes", "kept"),
    [
        (0.7, {}, 0.7),
        (0.7, {"required_ratio": 1.5}, 0.5),
        (0.7, {"required_ratio": 1.5, "proves_quickly": True}, 0.5),
        (0.8, {"required_ratio": 1.5}, 0.8),
        (0.8, {"by_default": False}, 0.5),
    ],
)
def test_a_new_family_is_preferred_on_its_own_terms(half_width, attributes, kept, monkeypatch):
    for name in set(STRATEGIES):
        monkeypatch.setattr(STRATEGIES[name], "by_default", False)
    monkeypatch.setitem(STRATEGIES, "old", interval_family("old", 0.5))
    monkeypatch.setitem(STRATEGIES, "new", interval_family("new", half_width, **attributes))
    plant = scalar("-20*x + u + w")
    assert synthesize(plant, 1).volume_fraction == pytest.approx(kept)
    with pytest.warns(UserWarning, match="'new' was asked for"):  # its sets call themselves ellipsoids
        assert synthesize(plant, 1, family="new").volume_fraction == pytest.approx(half_width)


def shrinking_family(name, calm, loss, **attributes):
    """A family whose set is |x| <= calm - loss*fraction."""

    def estimate(self, fraction, _):
        return np.log(2 * max(calm - loss * fraction, 1e-9))

    def prove(self, fraction):
        barrier = f"x^2 - {(calm - loss * fraction) ** 2}"
        return secure_gym.verify(self.plant, barrier, self.bound(fraction)).certificate

    return type(name, (Strategy,), {"name": name, "_estimate": estimate, "_prove": prove} | attributes)


@pytest.mark.parametrize(
    ("calm", "loss", "fraction", "kept"),
    [
        (0.5, 0.42, 0.5, 0.25),  # 0.25 at 0.6 of the range is not 1.5 times the other's 0.2
        (0.5, 0.3, 0.83, 0.25),  # but at 0.83 it is 3 times
        (0.9, 1.8, 0.09, 0.74),  # it sets the floor of 0.45, and has its ratio only where the other keeps that too
        (0.9, 0.6, 0.74, 0.45),
    ],
)
def test_the_ratio_also_decides_the_largest_bound(calm, loss, fraction, kept, monkeypatch):
    for name in set(STRATEGIES):
        monkeypatch.setattr(STRATEGIES[name], "by_default", False)
    monkeypatch.setitem(STRATEGIES, "old", shrinking_family("old", 0.5, 0.5))
    slow = shrinking_family("new", calm, loss, required_ratio=1.5, estimates_quickly=False)
    monkeypatch.setitem(STRATEGIES, "new", slow)
    certificate = synthesize(scalar("-100*x + u + w", dt=0.001))
    assert certificate.attack_bound[0] / 5 == pytest.approx(fraction, rel=0.05)
    assert certificate.volume_fraction == pytest.approx(kept, rel=0.05)


@pytest.mark.parametrize(
    ("A", "B", "discrete", "kernel"),
    [
        ([[2]], [[1, 1]], False, 0.3),
        ([[3]], [[1, 1]], True, 0.3),
        ([[0, 1], [0, 0]], [[0, 0], [1, 1]], False, 1 - 2 / 3.6 / 4),
    ],
)
def test_the_ceiling_is_just_above_the_kernel(A, B, discrete, kernel):
    plant = Plant.linear(A, B, [1], input_limit=1, state_limit=1, disturbance=0, discrete=discrete, dt=0.01)
    assert kernel <= np.exp(log_ceiling(plant, plant.bound(0.4)) - plant.domain.log_volume) < kernel + 0.02


def test_slow_families_that_cannot_win_are_not_searched(monkeypatch):
    for name in ("tubes", "union"):
        monkeypatch.setattr(STRATEGIES[name], "_estimate", lambda self, *_: pytest.fail(f"{self.name} was searched"))
    assert synthesize(scalar("2*x + u + w"), 0.4).volume_fraction > 0.28
    assert synthesize(scalar("2*x + u + w")).attack_bound[0] > 0.45


def pair(x, y, safe, /, **ranges):
    inputs = {"u": {"low": -1, "high": 1}, "w": {"low": -1, "high": 1, "vulnerable": True}}
    table = {"states": ["x", "y"], "dt": 0.05, "inputs": inputs, "dynamics": {"x": x, "y": y}}
    return Plant(table | {"safe": safe, "range": ranges})


# The plant, and what is said of its range under a bound of 0.5.
RANGES = {
    "another party": (pair("u", "w", ["abs(x) <= 1", "y - x >= 1"], y=[0, 9]), "y can be driven out of range"),
    "a clock": (pair("u + w", "1", "abs(x) <= 1", y=[0, 9]), "y can be driven out of range"),
    # x settles above 0.7, and from then on y can only grow.
    "a flight that takes time": (
        pair("0.8 - x + 0.1*u", "x + w", ["abs(x) <= 1", "y >= 0"], y=[-1, 4]),
        r"keeps no state under it, but about [6-9]\d% .* range of y",
    ),
    "a speed that leads to a crash": (pair("y", "0.1*u + w - 0.5*sin(y)", "abs(x) <= 1", y=[-1, 1]), None),
    "a limit, and not the range": (pair("u", "w", ["abs(x) <= 1", "abs(y) <= 1"], y=[-2, 2]), None),
    "a range that can be kept": (pair("u", "w - y + 2", ["abs(x) <= 1", "y >= 0"], y=[-1, 4]), None),
}


@pytest.mark.parametrize("case", RANGES)
def test_the_range_is_blamed_only_where_it_is_in_the_way(case):
    plant, words = RANGES[case]
    finding = range_in_the_way(plant, plant.bound(0.5))
    assert finding is None if words is None else re.search(words, finding)


def test_a_failure_names_the_range():
    with pytest.raises(SynthesisError, match=r"not found: the rule that states stay within `\[range\]`.*y can be"):
        synthesize(RANGES["another party"][0], family="polytope")
    with pytest.raises(SynthesisError, match=r"`\[range\]`, which is too narrow: one was proved with 4 times"):
        synthesize(pair("u + y", "w - y", "abs(x) <= 1", y=[-0.3, 0.3]), 0.5, family="polytope")


def test_the_frontier_follows_the_closed_form():
    points = secure_gym.frontier(Plant.linear([[1]], [[1, 1]], [1], input_limit=2), 5)
    volumes = [certificate.volume_fraction if certificate else 0 for _, certificate in points]
    assert volumes == pytest.approx([np.clip(1.9 - bound[0], 0, 1) for bound, _ in points], abs=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {"degree": 3},
        {"degree": 99},
        {"degree": 4, "barrier": "x1"},
        {"family": "x"},
        {"family": "polytope", "degree": 2},
        {"family": "cells", "prover": "matrix"},
        {"family": "barrier"},
        {"prover": "x"},
        {"min_volume": 1.5},
        {"time_limit": 0},
    ],
)
def test_bad_requests(lti, options):
    with pytest.raises(InputError, match=next(iter(options))):
        synthesize(lti, **options)
