"""Unknown parameters, inputs that are not affine, switches, logic in limits, and limits that are none."""

import itertools
import json

import gymnasium as gym
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from secure_gym import InputError, Plant, PlantError, synthesize, verify
from secure_gym.algebra import expr as e
from secure_gym.algebra.enclosure import Enclosure
from secure_gym.algebra.parser import parse, parse_inequality
from secure_gym.algebra.tape import Jacobian, Tape
from secure_gym.attackers import Scenario, load_trace, search_attack
from secure_gym.proofs.conserved import constant_states
from secure_gym.proofs.sensor import predictor, reading_error
from secure_gym.shields import CbfShield, CertifiedShield
from secure_gym.simulation.integrator import integrator

NAMES = dict(zip("xy", e.variables(2)))
BOUND = 0.2
UNKNOWN = {"k": {"low": 0, "high": 1, "value": 0}}


def scalar(rate, **keys):
    inputs = {"u": {"low": -1, "high": 1}, "a": {"low": -1, "high": 1, "vulnerable": True}}
    table = {"states": ["x"], "dt": 0.05, "safe": ["abs(x) <= 2"], "inputs": inputs, "dynamics": {"x": rate}}
    return Plant(table | keys)


def farthest(certificate, rate):
    """From the set's upper end, with every signal pushing up, on an integrator of our own."""
    grid = np.linspace(0, 2, 201)[:, None]
    x = highest = grid[certificate.barrier(grid) <= 0].max()
    shield = CertifiedShield(certificate)
    for _ in range(80):
        u, a = shield.filter([x], [1.0, BOUND]).input
        for _ in range(20):
            x += 0.0025 * rate(x + 0.00125 * rate(x, u, a), u, a)
            highest = max(highest, x)
    return highest


# The plant, its twin without the feature, and the truth.
FEATURES = {
    "parameter": (
        {"rate": "k*x + u + a", "parameters": UNKNOWN},
        {"rate": "k*x + u + a", "parameters": {"k": 0}},
        lambda x, u, a: x + u + a,
    ),
    "not affine": ({"rate": "x + u + 0.4*u^2 + a"}, {"rate": "x + u + a"}, lambda x, u, a: x + u + 0.4 * u**2 + a),
    "switch": (
        {"rate": "where(x <= 1, 0, 1/x + 0.5) + u + a"},
        {"rate": "u + a"},
        lambda x, u, a: (0 if x <= 1 else 1 / x + 0.5) + u + a,
    ),
    "one-sided": (
        {"rate": "x + u + a", "disturbance": {"x": [0, 0.4]}},
        {"rate": "x + u + a", "disturbance": {"x": 0.2}},
        lambda x, u, a: x + u + a + 0.4,
    ),
}


@pytest.mark.parametrize("family", ["cells", "polytope", "tubes"])
@pytest.mark.parametrize("feature", FEATURES)
def test_a_feature_is_allowed_for(feature, family):
    keys, _, truth = FEATURES[feature]
    certificate = synthesize(scalar(**keys), BOUND, family=family)
    assert certificate.volume_fraction > 0.05
    assert farthest(certificate, truth) <= 2


@pytest.mark.parametrize("feature", FEATURES)
def test_the_twin_without_the_feature_fails(feature):
    _, keys, truth = FEATURES[feature]
    assert farthest(synthesize(scalar(**keys), BOUND, family="polytope"), truth) > 2


@pytest.mark.parametrize("feature", ["parameter", "not affine"])
def test_what_needs_one_affine_model_steps_aside(feature):
    plant = scalar(**FEATURES[feature][0])
    reason = "unknown parameters" if feature == "parameter" else "not affine"
    verdict = verify(plant, "x^2 - 0.01", BOUND)
    assert verdict.status == "undecided" and reason in verdict.reason
    with pytest.raises(InputError, match=reason):
        synthesize(plant, BOUND, family="ellipsoid")
    with pytest.raises(InputError, match=reason):
        CbfShield(plant)


def test_a_barrier_is_proved_and_refuted_on_the_side_that_is_disturbed():
    plant = scalar("x + u + a", disturbance={"x": [0, 0.4]})  # it can be held from -0.8 to 0.4
    assert verify(plant, "(x + 0.7)*(x - 0.3)", BOUND)
    assert verify(plant, "(x + 0.3)*(x - 0.5)", BOUND).status == "refuted"


def test_a_nominal_zero_hides_no_motion():
    assert not constant_states(scalar("k", parameters=UNKNOWN)).any()


@pytest.mark.parametrize(("rate", "keys"), [("u + k*(1 + a)", {"parameters": UNKNOWN}), ("u + a^2 + u*a", {})])
def test_a_late_reading_is_as_wrong_as_is_proved(rate, keys):
    plant = scalar(rate, delay=1, **keys)
    error = reading_error(plant, plant.bound(0.5), plant.box)[0]
    gaps = []
    for u, a, k in itertools.product([-1, 1], [-0.5, 0.5], [0, 1]):
        moved = 0.05 * (u + k * (1 + a) if keys else u + a**2 + u * a)
        gaps.append(abs(moved - predictor(plant).step(np.zeros(1), np.array([u, 0.0]))[0]))
    assert max(gaps) <= error < 2 * max(gaps)


def test_derived_parameters_follow_the_unknown_ones_and_limits_do_not():
    parameters = {"m": {"low": 1, "high": 3}, "J": "m^2"}
    plant = scalar("u/J + a", parameters=parameters, safe=["abs(x) <= m"])
    assert plant.dynamics([0], [1, 0]) == 0.25 and plant.dynamics([0], [1, 0], {"m": 1}) == 1
    assert plant.box[1] == pytest.approx(2) and "nominal m = 2" in " ".join(plant.assumed)
    wider = plant.replace(parameters=parameters | {"m": {"low": 0.5, "high": 3.5}})
    assert wider.fingerprint != plant.fingerprint


def test_environments_draw_parameters_and_simulate_them():
    plant = scalar("-k*sin(x) + tanh(u + a)", parameters=UNKNOWN)
    env = gym.make("SecurePlant-v0", plant=plant)
    drawn = [env.reset(seed=seed)[1]["parameters"]["k"] for seed in range(40)]
    assert min(drawn) == 0 and max(drawn) == 1 and len(set(drawn)) > 20
    envs = gym.make_vec("SecurePlant-v0", 40, plant=plant)
    assert envs.reset(seed=0)[1]["parameters"]["k"].tolist() == drawn
    assert envs.reset(options={"parameters": {"k": drawn[::-1]}})[1]["parameters"]["k"].tolist() == drawn[::-1]
    assert envs.unwrapped.call("reset", options={"parameters": {"k": 0.5}})[3][1]["parameters"] == {"k": 0.5}

    env.reset(options={"state": [1.0], "parameters": {"k": 0.7}})
    info = env.step(np.array([0.5, 0], np.float32))[-1]
    truth = solve_ivp(lambda t, x: -0.7 * np.sin(x) + np.tanh(0.5), (0, 0.05), [1.0], rtol=1e-11, atol=1e-12)
    assert info["state"] == pytest.approx(truth.y[:, -1], abs=1e-7) and info["parameters"] == {"k": 0.7}
    for bad, cause in [({"k": 2}, "outside its range"), ({"c": 1}, "unknown parameter"), (1, "by name")]:
        with pytest.raises(InputError, match=cause):
            env.reset(options={"parameters": bad})


def test_the_search_finds_the_parameter_that_breaks_and_its_trace_replays(tmp_path):
    plant = scalar("k^8*x + 0*u + 0.01*a", parameters=UNKNOWN)  # from |x| = 1, only k > 0.95 gets out in time
    run = search_attack(Scenario(plant, "none", controller="idle", steps=20), 4, population=16, rounds=3)
    trace = load_trace(run.worst().save(tmp_path / "trace.npz"))
    assert trace.parameters[0] > 0.9 and trace.replay().violated
    np.testing.assert_allclose(trace.replay().states, trace.states, atol=1e-12)


@pytest.mark.parametrize("mode", ["none", "random", "worst"])
def test_a_one_sided_disturbance_keeps_to_its_range(mode):
    plant = scalar("u + a", disturbance={"x": [0.1, 0.3]})
    envs = gym.make_vec("SecurePlant-v0", 200, plant=plant, disturbance_mode=mode)
    before = envs.reset(seed=0)[1]["state"]
    pushes = (envs.step(np.zeros((200, 2), np.float32))[-1]["state"] - before) / 0.05
    assert [pushes.min(), pushes.max()] == pytest.approx([0.1, 0.1 if mode == "none" else 0.3], abs=0.01)


SWITCHES = {
    "where(x < 0, 1, y)": lambda x, y: 1 if x < 0 else y,
    "where(x > 0.5, sqrt(x)/x, y^2)": lambda x, y: x**-0.5 if x > 0.5 else y**2,
    "where(0 <= x < 1 or (y > 0 and x <= -1), x*y, 2)": lambda x, y: x * y if 0 <= x < 1 or (y > 0 and x <= -1) else 2,
    "where((x + 1) >= (y), where(y >= 0, x, 3), -1)": lambda x, y: (x if y >= 0 else 3) if x + 1 >= y else -1,
}


@pytest.mark.parametrize("text", SWITCHES)
def test_switches_are_evaluated_and_enclosed(text):
    root = parse(text, NAMES)
    points = np.array(list(itertools.product(np.arange(-2, 2, 0.25), repeat=2)))
    np.testing.assert_allclose(Tape([root], 2)(points)[:, 0], [SWITCHES[text](*point) for point in points])
    for width in (0, 0.1, 0.125):
        low, high = Enclosure([root], 2)(points - width, points + width)
        for corner in itertools.product([-width, 0, width], repeat=2):
            values = np.array([[SWITCHES[text](*point)] for point in points + corner])
            assert ((low <= values + 1e-15) & (values - 1e-15 <= high)).all()


def test_a_switch_has_the_slopes_of_its_branch_and_none_at_its_jump():
    root = parse("3*where(x > 1, sqrt(x), x*y)", NAMES)
    assert Jacobian([root], 2)([[4, 5], [-1, 5]])[:, 0].tolist() == [[0.75, 0], [15, -3]]
    by_x, by_y = Enclosure(e.gradient(root, e.variables(2)), 2)([0.9, 0], [1.1, 1])[0]
    assert np.isnan(by_x) and np.isfinite(by_y)


@pytest.mark.parametrize(
    ("rate", "start", "end"),
    [
        ("where(x <= 0, 1, 3)", -0.02, 0.09),
        ("where(x <= 0, 1, -3)", -0.02, 0),  # it slides
        ("where(x >= 0, -10*sqrt(x), 0)", 0.01, 0),
        ("where(u > 0, 5, 1) + sign(u*a)", 0, 0.05),
    ],
)
def test_the_simulator_crosses_a_switch_or_slides_on_it(rate, start, end):
    assert integrator(scalar(rate))([[start]], [[0, 0]], [[0]])[0].item() == pytest.approx(end, abs=1e-7)


def test_logic_in_limits():
    limits = parse_inequality("abs(x) <= 1 and (x <= 0 or y >= 1 and (y) <= 1.5 or hypot(x, y) <= 0.5)", NAMES)
    x, y = points = np.random.default_rng(0).uniform(-2, 2, (2, 2000))
    truth = (abs(x) <= 1) & ((x <= 0) | ((y >= 1) & (y <= 1.5)) | (np.hypot(x, y) <= 0.5))
    assert ((Tape(limits, 2)(points.T) <= 0).all(axis=1) == truth).all()


@pytest.mark.parametrize("guarded", [True, False], ids=["kept", "twin"])
def test_a_robot_has_stopped_when_a_person_walks_into_it(guarded):
    table = {
        "states": ["x", "v", "p"],
        "dt": 0.05,
        "safe": ["abs(x) <= 5", "abs(v) <= 1", *["abs(x - p) >= 0.6 or abs(v) <= 0.1"] * guarded],
        "disturbance": {"p": 0.5},
        "range": {"p": [-5, 5]},
        "inputs": {"u": {"low": -2, "high": 2}, "a": {"low": -1, "high": 1, "vulnerable": True}},
        "dynamics": {"x": "v", "v": "u + a", "p": 0},
    }
    shield = CertifiedShield(synthesize(Plant(table), BOUND, family="tubes"))
    x, v, p = -2.0, 0.0, 1.0
    near, fastest = [], 0
    for _ in range(80):
        push = shield.filter([x, v, p], [2.0, BOUND]).input.sum()
        for _ in range(5):
            x, v, p = x + 0.01 * v + 0.00005 * push, v + 0.01 * push, p + 0.005 * np.sign(x - p)
            near += [abs(v)] * int(abs(x - p) < 0.6)
            fastest = max(fastest, v)
    assert fastest > 0.9 and (max(near) <= 0.1) == guarded


@pytest.mark.parametrize("size", [1e20, np.inf])
def test_no_limit_makes_no_false_equilibrium(size):
    inputs = {"volts": {"low": 0, "high": size}, "offset": {"low": -10, "high": 10, "vulnerable": True}}
    dynamics = {"w": "i - 10*w", "i": "2*(volts + offset - i - 0.01*w)"}
    safe = ["4 <= w <= 5.07", f"{-size} <= i <= {size}"]
    motor = Plant({"states": ["w", "i"], "dt": 0.02, "safe": safe, "inputs": inputs, "dynamics": dynamics})
    assert np.abs(motor.dynamics(motor.equilibrium, motor.trim)).max() < 1e-6
    assert 51 < motor.high[0] < 1e4 and motor.scale[1] < 1e4 and "working range of volts" in " ".join(motor.assumed)
    assert Plant(json.loads(json.dumps(motor.to_dict(), allow_nan=False))).assumed == motor.assumed
    if size == np.inf:  # the working range is chosen again, around an equilibrium that is far from every guess
        assert 4004 < motor.replace(safe=["400 <= w <= 507"]).trim[0] < 5076


def test_a_stored_table_of_an_older_version_keeps_its_huge_limit():
    table = scalar("u + a").to_dict() | {"safe": ["abs(x) <= 1e20"]}
    assert Plant(table).box[1] == pytest.approx(1e20)


@pytest.mark.parametrize(
    "keys",
    [
        {"safe": ["(abs(x) <= 2)"]},
        {"safe": ["x <= 2 and x >= -2"]},
        {"safe": ["abs(x) <= 2", "x <= top"], "parameters": {"top": np.inf}},
        *(keys for keys, _, _ in FEATURES.values()),
    ],
)
def test_each_spelling_is_stored_as_version_3(keys):
    plant = scalar(**{"rate": "u + a"} | keys)
    assert plant.to_dict()["version"] == 3 and Plant(plant.to_dict()) == plant


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"rate": "sin(t)"}, 'add a state t with t = "1"'),
        ({"rate": "1 if x > 0 else 2"}, r"where\(condition, a, b\)"),
        ({"rate": "if(x > 0, 1, 2)"}, r"where\(condition, a, b\)"),
        ({"rate": "(x > 0)*u"}, r"where\(condition, a, b\)"),
        ({"rate": "x(t)"}, r"leave out \(t\)"),
        ({"rate": "|x|"}, "write abs"),
        ({"rate": "x[0]"}, "no vectors"),
        ({"rate": "3 volts"}, "found 'volts'$"),
        ({"rate": "where(x, 1, 2)"}, "expected an inequality"),
        ({"rate": "where(x <= 0, 1)"}, "2 values"),
        ({"rate": "where(x <= 1, 1/x, 0)"}, "division by zero"),
        ({"rate": "inf*u"}, "infinity"),
        ({"rate": "u/k", "parameters": {"k": {"low": -1, "high": 3}}}, "division by zero near .*k = "),
        ({"parameters": {"k": {"low": 1, "high": 0}}}, "must be below"),
        ({"parameters": {"k": {"low": 0, "high": 1, "value": 2}}}, "outside its range"),
        ({"parameters": {"k": [0, 1]}}, "low = ..., high"),
        ({"parameters": UNKNOWN | {"c": {"low": "k", "high": 2}}}, "uses an unknown parameter"),
        ({"safe": ["x <= 1 || x >= 2"]}, "write or"),
        ({"safe": ["x <= 1 & x >= 0"]}, "write and"),
        ({"safe": ["abs(x) <= inf"]}, "limits no state"),
        ({"disturbance": {"x": [1, 0]}}, "must be below"),
        ({"inputs": {"a": {"low": 0, "high": np.inf, "vulnerable": True}}}, "attacked input needs finite limits"),
    ],
)
def test_a_mistake_gets_the_spelling_that_works(keys, cause):
    with pytest.raises(PlantError, match=cause):
        scalar(**{"rate": "-x"} | keys)
