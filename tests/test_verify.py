"""The provers, against closed forms and dense sampling."""

import numpy as np
import pytest
import truth
from scipy.linalg import expm

from secure_gym import InputError, Plant, verify


def scalar(inputs, dynamics, **keys):
    table = {"states": ["x"], "dt": 0.01, "safe": ["-1 <= x <= 1"], "inputs": inputs, "dynamics": {"x": dynamics}}
    return Plant(table | keys)


def span(low, high, vulnerable=False, trim=0):
    return {"low": low, "high": high, "vulnerable": vulnerable, "trim": trim}


@pytest.mark.parametrize("continuous", [True, False])
@pytest.mark.parametrize("bound", [0, 7.5])
def test_the_papers_sphere_is_refuted(lti, bound, continuous):
    verdict = verify(lti, truth.SPHERE, bound, continuous=continuous)
    x = verdict.counterexample
    assert verdict.status == "refuted"
    assert x @ x == pytest.approx(1)
    assert truth.least_rate(x, 2 * x, bound) > 0


def test_the_reference_ellipsoid_is_decided_on_both_sides_of_its_exact_bound(lti):
    for bound in (7.4, 7.45):
        assert verify(lti, truth.ELLIPSOID, bound, continuous=True).status == "proved"
    for bound in (7.46, 7.5):
        verdict = verify(lti, truth.ELLIPSOID, bound, continuous=True)
        x = verdict.counterexample
        assert verdict.status == "refuted"
        assert x @ truth.P @ x == pytest.approx(1)
        assert truth.least_rate(x, 2 * truth.P @ x, bound) > 0


def test_holding_inputs_costs_margin(lti):
    assert verify(lti, truth.ELLIPSOID, 5)
    assert not verify(lti.replace(dt=0.5), truth.ELLIPSOID, 5)
    assert verify(lti.replace(dt=0.5), truth.ELLIPSOID, 5, continuous=True)


def test_a_spent_budget_is_undecided(lti):
    verdict = verify(lti, truth.ELLIPSOID, 7.45, continuous=True, budget=1)
    assert (verdict.status, verdict.counterexample, verdict.certificate) == ("undecided", None, None)


CLOSED_FORMS = {
    "matched": (scalar({"u": span(-2, 2), "w": span(-2, 2, True)}, "x + u + w", disturbance=0.1), 0.9),
    "no secure input": (scalar({"w": span(-5, 5, True)}, "-2*x + w", disturbance=0.5), 1.5),
    "asymmetric": (scalar({"u": span(-1.5, 4), "w": span(-2, 2, True)}, "x + u + w"), 0.5),
    "one-sided attack": (scalar({"u": span(-3, 1.5), "w": span(0, 9, True)}, "x + u + w"), 2.0),
    "trims": (scalar({"u": span(0, 6, trim=3), "w": span(0, 8, True, 4)}, "x + u + w - 7"), 2.0),
    "several of each": (
        scalar({"a": span(-1, 1), "b": span(-1, 1), "v": span(-2, 2, True), "w": span(-2, 2, True)}, "x+a+2*b+v-3*w"),
        0.5,
    ),
    "nonlinear": (scalar({"u": span(-3, 3), "w": span(-3, 3, True)}, "tanh(x) + u + cos(x)*w/0.25"), 1.0357),
}


@pytest.mark.parametrize("case", CLOSED_FORMS)
def test_scalar_plants_with_a_known_largest_bound(case):
    plant, exact = CLOSED_FORMS[case]
    assert verify(plant, "x**2 - 1", 0.999 * exact, continuous=True).status == "proved"
    assert verify(plant, "x**2 - 1", 0.9 * exact).status == "proved"
    assert verify(plant, None, 0).status == "proved"
    for continuous in (True, False):
        verdict = verify(plant, "x**2 - 1", 1.001 * exact, continuous=continuous)
        assert verdict.status == "refuted"
        assert abs(verdict.counterexample[0]) == pytest.approx(1)


@pytest.mark.parametrize(
    "barrier",
    ["x**2 - 1.0001", "x - 0.5", "(x**2 - 0.25)*((x - 3)**2 - 1e-4)", "(x**2 - 0.25)*(1 - x**2/1e6)"],
    ids=["too wide", "unbounded", "an island", "far away"],
)
def test_a_set_that_leaves_the_safe_set_is_never_proved(barrier):
    plant = scalar({"u": span(-9e9, 9e9), "w": span(-1, 1, True)}, "-x + u + w")
    assert verify(plant, "x**2 - 0.25", 0, continuous=True)
    verdict = verify(plant, barrier, 0, continuous=True)
    assert verdict.status != "proved"
    assert verdict.counterexample is None or abs(verdict.counterexample[0]) > 1


def test_a_narrow_spike_that_sampling_misses_is_not_proved():
    def plant(height):
        spike = f"{height}*exp(-1e12*((x - 0.6)**2 + (y - 0.8)**2))"
        table = {"states": ["x", "y"], "dt": 0.01, "safe": "x**2 + y**2 <= 1", "inputs": {"w": span(-1, 1, True)}}
        return Plant(table | {"dynamics": {"x": f"-x + w + {spike}", "y": "-y"}})

    assert verify(plant(0.1), None, 0.5).status == "proved"
    assert verify(plant(5), None, 0.5).status != "proved"


def test_corners_need_one_input_for_both_surfaces():
    """Each side of the square can be defended, but at (1, 1) one needs u < 0 and the other u > 0."""
    square = {"state_limit": 1, "disturbance": 0}
    verdict = verify(Plant.linear(np.eye(2) / 10, [[1], [-1]], **square), continuous=True)
    assert verdict.status == "refuted"
    assert abs(verdict.counterexample.sum()) == pytest.approx(2)
    assert verify(Plant.linear(np.eye(2) / 10, np.eye(2), **square), continuous=True)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_a_claim_that_fails_only_at_a_corner_is_refuted(n):
    """x1' = -x1 + x2 + ... + xn + w is pushed out of the cube only where the other states are all near 1."""
    A = -np.eye(n)
    A[0, 1:] = 0.5 / (n - 1)
    plant = Plant.linear(A, np.eye(n, 1), [0], state_limit=1, disturbance=0)
    assert verify(plant, None, 0.499).status == "proved"
    verdict = verify(plant, None, 0.501)
    assert verdict.status == "refuted"
    assert abs(verdict.counterexample @ A[0] * np.sign(verdict.counterexample[0]) + 0.501) <= 0.00101


@pytest.mark.parametrize("n", [2, 6, 12])
def test_the_matrix_prover_on_a_ball_with_a_known_bound(n):
    """x' = (S - I)x + e1*w + d with S skew: the unit ball holds just while |w| + delta <= 1."""
    skew = np.triu(np.random.default_rng(n).normal(size=(n, n)), 1)
    plant = Plant.linear(skew - skew.T - np.eye(n), np.eye(n, 1), [0], disturbance=0.1)
    assert verify(plant, None, 0.85, prover="matrix").status == "proved"
    assert verify(plant, None, 0.91, prover="matrix").status == "refuted"


def test_the_matrix_step_holds_the_exact_discretisation():
    from secure_gym.families.barriers.check.matrix import EnclosedStep

    plant, frame = Plant.linear(truth.A, truth.B, [1], dt=0.1), np.linalg.cholesky(truth.P)
    step = EnclosedStep(plant, np.zeros(3), frame, 0, np.zeros(3), 0.1)
    held = expm(0.1 * np.block([[truth.A, 20 * truth.B[:, :1]], [np.zeros((1, 4))]]))[:3]
    np.testing.assert_allclose(step.ends[1].mid, np.linalg.solve(frame, np.c_[held[:, :3] @ frame, held[:, 3]]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"barrier": "x1 + u1"}, "barrier: unknown name 'u1'"),
        ({"barrier": "x1**2 + 1"}, "negative nowhere"),
        ({"attack_bound": -1}, "zero or more"),
        ({"attack_bound": np.nan}, "zero or more"),
        ({"attack_bound": [1, 2]}, "one per vulnerable input"),
        ({"prover": "sos"}, "unknown prover"),
    ],
)
def test_bad_requests(lti, options, message):
    with pytest.raises(InputError, match=message):
        verify(lti, **options)
