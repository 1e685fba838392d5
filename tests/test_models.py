"""Models as people write them: definitions, angles, ranges, operating points and discrete time."""

import pickle

import control
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import sympy

from secure_gym import Plant, PlantError
from secure_gym.solvers.regulator import regulator

WITHIN_ONE = {"low": -1, "high": 1}
ATTACKED = WITHIN_ONE | {"vulnerable": True}


def model(dynamics, safe, inputs=None, **keys):
    table = {"states": list(dynamics), "dt": 0.05, "safe": safe, "dynamics": dynamics} | keys
    plant = Plant(table | ({"inputs": inputs} if inputs else {}))
    for copy in (Plant(plant.to_dict()), pickle.loads(pickle.dumps(plant))):
        assert (copy, copy.fingerprint, copy.at_rest) == (plant, plant.fingerprint, plant.at_rest)
        assert np.array_equal(copy.box, plant.box)
    assert copy.assumed == Plant(plant.to_dict(assumed=True)).assumed == plant.assumed
    assert (plant.domain.depths > 0).all()
    return plant


def said(plant):
    return "\n".join(plant.assumed)


def room(*safe, **keys):
    return model({"x": "u + w", "y": "v"}, list(safe), {"u": WITHIN_ONE, "v": WITHIN_ONE, "w": ATTACKED}, **keys)


def pendulum(*safe, **keys):
    dynamics = {"th": "om", "om": "-sin(th) + u"}
    return model(dynamics, ["abs(om) <= 2", *safe], {"u": WITHIN_ONE}, periodic=["th"], **keys)


def test_definitions_are_written_out():
    inputs = {"u": WITHIN_ONE}
    short = model({"x": "force/2"}, ["size <= 1"], inputs, definitions={"size": "x^2", "force": "u - size*x"})
    assert short.fingerprint == model({"x": "(u - x^2*x)/2"}, ["x^2 <= 1"], inputs).fingerprint


def test_a_plant_without_inputs():
    plant = model({"x": "1 - x"}, ["abs(x) <= 3"])
    assert (plant.m, plant.equilibrium.tolist(), plant.dynamics([3], []).tolist()) == (0, [pytest.approx(1)], [-2])
    assert regulator(plant, plant.secure).decay == pytest.approx(1)


@pytest.mark.parametrize(
    ("safe", "box", "area"),
    [
        (["abs(x) <= 5", "abs(y) <= 5", "x^2 + y^2 >= 1"], [[-5, -5], [5, 5]], 100 - np.pi),
        (["-1.5 <= x <= 9", "abs(y) <= 1", "(x - 2)^2 >= 1"], [[-1.5, -1], [9, 1]], 17),
        (["-1 <= x <= 9", "abs(y) <= 1", "hypot(x - 3, y) >= 2"], [[-1, -1], [9, 1]], 20 - 12**0.5 - 4 * np.pi / 3),
        (["1 <= hypot(x - 50, y) <= 3"], [[47, -3], [53, 3]], 8 * np.pi),
        (["abs(x) + abs(y) <= 4", "max(abs(x), abs(y)) >= 1"], [[-4, -4], [4, 4]], 28),
    ],
    ids=["disc", "wall", "plug", "ring", "square"],
)
def test_rooms_are_measured_with_what_lies_behind_their_obstacles(safe, box, area):
    plant = room(*safe)
    assert plant.domain is plant.safe_set
    assert plant.at_rest
    assert not plant.domain.is_box
    np.testing.assert_allclose(plant.box, box, atol=0.02)
    assert np.exp(plant.domain.log_volume) == pytest.approx(area, rel=2e-3)


def test_angles_wrap():
    plant = pendulum("th >= -2")
    np.testing.assert_allclose(plant.wrap([[np.pi, 7], [-7, 7]]), [[-np.pi, 7], [2 * np.pi - 7, 7]])
    assert np.exp(plant.domain.log_volume) == pytest.approx(4 * (np.pi + 2), rel=1e-3)
    states = np.c_[np.linspace(-10, 10, 201), np.zeros(201)]
    safe = np.angle(np.exp(1j * states[:, 0])) >= -2
    assert np.array_equal(plant.safe_set.level(states) <= 0, safe)
    assert np.array_equal((plant.safe_set.tape(states) <= 0).all(axis=1), safe)


def test_an_operating_point_at_half_a_turn():
    plant = pendulum("cos(th) <= -0.5", equilibrium={"th": "pi"})
    assert plant.at_rest
    assert abs(plant.equilibrium[0]) == pytest.approx(np.pi)
    with pytest.raises(PlantError, match=r"write cos\(th - 3\.14159\) >= cos\(0\.5\)"):
        pendulum("abs(th - pi) <= 0.5")


@pytest.mark.parametrize(
    ("text", "periodic"),
    [
        ("sin(2*a - x)", True),
        ("tanh(cos(a))*cos(-a + sin(a))", True),
        ("sin(a/2)", False),
        ("a", False),
        ("cos(a*x)", False),
    ],
)
def test_dynamics_must_repeat_with_an_angle(text, periodic):
    def build():
        return model({"a": "1", "x": text}, ["abs(x) <= 1"], periodic=["a"])

    if periodic:
        assert not build().at_rest
    else:
        with pytest.raises(PlantError, match=r"dynamics\.x: cannot be shown to repeat"):
            build()


def test_a_speed_gets_the_range_from_which_it_can_just_stop():
    plant = model({"x": "v", "v": "9*u"}, ["abs(x) <= 2"], {"u": WITHIN_ONE})
    assert plant.to_dict()["range"]["v"] == pytest.approx([-(72**0.5), 72**0.5], rel=0.1)
    assert "range of v" in said(plant)
    assert plant.safe_set.level([0, 99]) < 0 < plant.domain.level([0, 99])
    assert plant.replace(safe=["abs(x) <= 8"]).scale[1] == pytest.approx(2 * plant.scale[1], rel=0.1)
    given = plant.replace(range={"v": [-1, 3]})
    np.testing.assert_allclose(given.box, [[-2, -1], [2, 3]])
    assert "range" not in said(given)
    assert given.fingerprint != plant.fingerprint


@pytest.mark.parametrize(
    ("dynamics", "safe"),
    [
        ({"x": "u - sqrt(x) + 1", "y": "sqrt(x) - y"}, ["y <= 3"]),
        ({"x": "u", "y": "5 - x"}, ["y >= 2*x"]),
        ({"x": "u", "y": "-y"}, ["y >= x^2 - 1"]),
        ({"x": "tan(y)", "y": "50*u"}, ["abs(x) <= 9"]),
        ({"x": "u", "y": "0"}, ["x^2 + y^2 >= 1"]),
    ],
)
def test_open_safe_sets_get_a_domain_on_which_the_dynamics_are_defined(dynamics, safe):
    plant = model(dynamics, safe, {"u": WITHIN_ONE})
    states = np.random.default_rng(0).uniform(*plant.box, (500, 2))
    assert plant.at_rest
    assert np.isfinite(plant.dynamics(states, [1.0])).all()
    assert (plant.scale > 0.5).all()
    assert (plant.scale < 100).all()


def test_an_open_plane_leaves_room_around_its_obstacle():
    for centre in (0, 30):
        low, high = room(f"hypot(x - {centre}, y + {centre}) >= 2").box
        assert (low < np.array([centre, -centre]) - 3).all()
        assert (high > np.array([centre, -centre]) + 3).all()


def test_missing_trims_are_solved_for():
    rotor = {"low": 0, "high": 4}
    dynamics = {"z": "v", "v": "a + b - 3", "q": "a - b"}
    plant = model(dynamics, ["z^2 + v^2 + q^2 <= 1"], {"a": rotor, "b": rotor | {"vulnerable": True}})
    np.testing.assert_allclose([*plant.equilibrium, *plant.trim], [0, 0, 0, 1.5, 1.5], atol=1e-12)
    assert "trim: a = 1.5, b = 1.5 (not given)" in plant.assumed
    np.testing.assert_allclose(plant.replace(dynamics=dynamics | {"v": "a + b - 5"}).trim, 2.5)
    assert plant.replace(dt=0.01).assumed == plant.assumed


def test_a_rough_operating_point_is_corrected_and_a_stored_one_is_not():
    def tank(level):
        inputs = {"u": {"low": 0, "high": 3, "trim": 1, "vulnerable": True}}
        return model({"h": "u - 0.3*h*exp(h/9)"}, ["1 <= h <= 4"], inputs, equilibrium={"h": level})

    exact = scipy.optimize.brentq(lambda h: 1 - 0.3 * h * np.exp(h / 9), 1, 4)
    for rough in (2, 7):
        assert tank(rough).equilibrium[0] == pytest.approx(exact, rel=1e-9)
        assert f"moved from h = {rough}" in said(tank(rough))
    assert tank(round(exact, 3)).equilibrium[0] == round(exact, 3)
    stored = Plant(tank(2).to_dict() | {"equilibrium": {"h": 2.0}})
    assert (stored.equilibrium[0], stored.at_rest) == (2, False)


def test_an_additive_attack_keeps_its_zero_trim():
    plant = model({"x": "0.5 + w"}, ["1 <= x <= 3"], {"w": ATTACKED})
    assert (plant.at_rest, plant.trim[0]) == (False, 0)
    assert plant.equilibrium[0] == pytest.approx(2, abs=0.1)
    assert "no equilibrium was found" in said(plant)


def test_defaults_are_reported_until_they_are_replaced():
    plant = Plant.linear([[1]], [[1, 1]], [1], input_limit=2)
    assert [sentence.split()[0] for sentence in plant.assumed] == ["dt", "the", "disturbance"]
    assert plant.replace(dt=0.01, disturbance=0).assumed == plant.assumed[1:2]
    assert Plant.linear([[1]], [[1, 1]], [1], 2, 1, 0.1, 0.01).assumed == ()
    assert "assumed" not in plant.to_dict()


def test_limits_that_leave_out_the_origin():
    plant = Plant.linear([[-1]], [[1]], input_limit=[[4, 9]], state_limit=[[3, 7]])
    assert 4 < plant.equilibrium[0] == pytest.approx(plant.trim[0])


def test_discrete_time():
    A = np.array([[1.1, 0.1], [0, 0.5]])
    B = np.array([[0.0], [0.2]])
    plant = Plant.from_statespace(control.ss(A, B, np.eye(2), 0, dt=0.1), input_limit=1, state_limit=1)
    assert (plant.discrete, plant.dt) == (True, 0.1)
    assert plant.fingerprint != Plant.linear(A, B, input_limit=1, state_limit=1, dt=0.1).fingerprint
    np.testing.assert_allclose(plant.dynamics([1, 2], [3]), A @ [1, 2] + B @ [3])
    np.testing.assert_array_equal(np.hstack(plant.jacobians()), np.c_[A, B])
    gain, _, poles = control.dlqr(A, B, np.eye(2), 1)
    found = regulator(plant, plant.secure)
    np.testing.assert_allclose(found.gain, -gain, rtol=1e-8)
    assert found.decay == pytest.approx(-np.log(np.abs(poles).max()) / 0.1)

    written = model({"x": "x + dt*(2 - x)"}, ["abs(x) <= 5"], discrete=True)
    assert written.equilibrium[0] == pytest.approx(2)
    assert written.replace(dt=0.5).dynamics([0], [])[0] == pytest.approx(1)


def test_the_largest_plant():
    A = scipy.linalg.toeplitz(np.r_[-2, 1, np.zeros(126)])
    plant = Plant.linear(A, np.eye(128, 2), [1], state_limit=1)
    assert np.array_equal(plant.jacobians()[0], A)
    assert plant.domain.log_volume == pytest.approx(128 * np.log(2))


def test_new_functions_from_sympy():
    x, y = sympy.symbols("x y")
    rate = sympy.Max(x, y, 0.1) * sympy.atan2(y, x + 2) - sympy.sign(x) * sympy.cosh(y) + sympy.asin(x)
    plant = Plant.from_sympy({x: rate, y: sympy.Min(x, -y)}, {}, [abs(x) <= 1, abs(y) <= 1], dt=0.1)
    assert plant.dynamics([-0.5, 0.3], []).tolist() == pytest.approx([float(rate.subs({x: -0.5, y: 0.3})), -0.5])


@pytest.mark.parametrize(("text", "message"), [("sqrt(u)", "square root"), ("acos(2*x)", "acos of a number beyond ±1")])
def test_functions_that_cannot_be_used_so(text, message):
    with pytest.raises(PlantError, match=message):
        model({"x": text}, ["abs(x) <= 1"], {"u": WITHIN_ONE})


def test_a_pole_inside_an_obstacle_is_no_fault():
    assert model({"x": "1/x - x/4"}, ["abs(x) <= 5", "x^2 >= 1"]).equilibrium[0] ** 2 == pytest.approx(4)
    with pytest.raises(PlantError, match="division by zero"):
        model({"x": "1/(x + 2)"}, ["abs(x) <= 5", "x^2 >= 1"])
