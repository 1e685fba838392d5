"""The integrator against closed forms and SciPy's stiff solvers. A twin takes plain Runge-Kutta steps instead."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import secure_gym
from secure_gym import Plant, load_plant
from secure_gym.errors import InputError, IntegrationWarning
from secure_gym.simulation.integrator import VIOLATION, Integrator, integrator
from secure_gym.simulation.stepping import fixed_step, runge_kutta

INPUTS = {"u": {"low": -1, "high": 1}, "w": {"low": -1, "high": 1, "vulnerable": True}}


def plant_of(dynamics, safe, dt, **keys):
    return Plant({"states": list(dynamics), "dt": dt, "safe": safe, "inputs": INPUTS, "dynamics": dynamics, **keys})


def step(plant, state, command=0.0):
    states, levels = integrator(plant)([state], [[command, 0.0]], [np.zeros(plant.n)])
    return states[0], levels[0]


def unchecked_step(plant, state, command=0.0):
    """The twin: the first Runge-Kutta attempt, trusted whatever its level."""
    substeps = min(integrator(plant).substeps, 1000)
    program = fixed_step.program(runge_kutta.Substep(plant, substeps).tape(), substeps, -np.inf)
    states, levels = np.array([state], float), np.zeros(1)
    arguments = np.array([[command, 0.0]]), np.zeros_like(states), np.ones(1, bool)
    program(states, *arguments, levels)
    return states[0], levels[0]


def scipy_path(plant, state, command, **options):
    def field(_, x):
        return plant.dynamics(x, [command, 0.0])

    return solve_ivp(field, (0, plant.dt), state, "LSODA", rtol=1e-11, atol=1e-12, dense_output=True, **options).sol


def test_a_plant_that_is_stiff_only_inside_settles():
    plant = plant_of({"x": "-100*tanh(10*x) + u + w"}, ["abs(x) <= 1"], 0.05)
    assert abs(step(plant, [0.01])[0][0]) < 1e-9
    assert abs(unchecked_step(plant, [0.01])[0][0]) > 0.1


HARD = {
    "van der Pol": ({"x": "y", "y": "1e4*((1 - x^2)*y - x) + u"}, [2, -0.6], 1.0),
    "Robertson": ({"x": "-0.04*x + 1e4*y*(1 - x - y)", "y": "0.04*x - 1e4*y*(1 - x - y) - 3e7*y^2"}, [1, 0], 10.0),
    "narrow bump": ({"x": "u", "y": "100*exp(-((x - 0.537)/0.001)^2)"}, [0.5, 0], 0.1),
    "narrow tent": ({"x": "u", "y": "50*(1 - 1e3*abs(x - 0.537) + abs(1 - 1e3*abs(x - 0.537)))"}, [0.5, 0], 0.1),
    "ripple": ({"x": "u", "y": "0.001*cos(251.3*(x - 0.5))"}, [0.5, 0], 0.1),
    "fast pendulum": ({"x": "y", "y": "-1e4*sin(x)"}, [3, 0], 1.0),
}


@pytest.mark.parametrize("name", HARD)
def test_a_hard_step_agrees_with_scipy(name):
    dynamics, state, dt = HARD[name]
    plant = plant_of(dynamics, ["abs(x) <= 4", "abs(y) <= 1"], dt)
    path = scipy_path(plant, state, 1.0, max_step=dt / 500)
    after, level = step(plant, state, 1.0)
    np.testing.assert_allclose(after, path(dt), rtol=1e-6, atol=1e-6)
    assert level == pytest.approx(
        plant.safe_set.level(path(np.sort(np.r_[path.ts, np.linspace(0, dt, 10**5)])).T).max(), rel=1e-3
    )
    if name != "fast pendulum":
        assert not np.allclose(unchecked_step(plant, state, 1.0)[0], path(dt), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    "obstacle",
    [
        "abs(x - 0.537) >= 1e-3",
        "abs(x - 0.537) >= 1e-11",
        "1e-9*abs(x - 0.537) >= 1e-12",
        "1e9*abs(x - 0.537) >= 1e3",
        "(x - 0.537)^2 >= 1e-14",
        "(x - 0.537)^8 >= 1e-24",
        "sqrt(abs(x - 0.537)) >= 1e-4",
        "exp(-((x - 0.537)/1e-5)^2) <= 0.5",
        "tanh(1e6*(x - 0.537)) - tanh(1e6*(x - 0.53701)) <= 1",
        "1/(1e-18 + (x - 0.537)^2) <= 1e16",
        "cos(2e4*(x - 0.537)) - 1e3*(x - 0.537)^2 <= 0.99999",
    ],
)
def test_a_thin_obstacle_is_seen_however_it_is_written(obstacle):
    plant = plant_of({"x": "u + w"}, ["abs(x) <= 1", obstacle], 0.1)
    after, level = step(plant, [0.5], 1.0)
    assert after[0] == pytest.approx(0.6)
    assert level > VIOLATION
    assert step(plant, [0.435], 1.0)[1] <= 0, "this step stops short of it"
    if "2e4" not in obstacle and "^8" not in obstacle:  # there the plain cubic overshoots by luck
        assert unchecked_step(plant, [0.5], 1.0)[1] <= VIOLATION


@pytest.mark.parametrize("damping", ["0", "1e-12*x^3"], ids=["linear", "nonlinear"])
@pytest.mark.parametrize("turns", [0.02, 1, 64])
def test_an_orbit_is_judged_to_a_billionth(turns, damping):
    """The orbit passes x = 1 in mid-step, and whole turns end where they began."""
    speed = 2 * np.pi * turns
    dynamics = {"x": f"{speed}*y - {damping}", "y": f"-{speed}*x"}
    start = np.array([np.cos(0.05), np.sin(0.05)])
    for safe in (["abs(x) <= 1", "abs(y) <= 2"], ["x^2 + y^2 <= 1"], ["sqrt(x^2 + y^2) <= 1"]):
        plant = plant_of(dynamics, safe, 1.0)
        assert step(plant, (1 - 1e-9) * start)[1] <= 0
        assert step(plant, (1 + 1e-9) * start)[1] > VIOLATION


def test_riding_along_a_limit_needs_no_careful_step():
    plant = plant_of({"x": "u*(1 - x)", "y": "-sin(y) + u"}, ["abs(x) <= 1", "abs(y) <= 2"], 0.05)
    stepper = Integrator(plant)
    states = np.array([[1 - 1e-9, -1.0], [1.0, 0.0]])
    for _ in range(50):
        states, levels = stepper(states, [[0.5, 0.0]] * 2, np.zeros((2, 2)))
        assert (levels > -1e-9).all() and (levels <= 0).all()
    assert "_careful" not in vars(stepper)


@pytest.mark.parametrize("name", secure_gym.BUILT_IN)
def test_a_built_in_plant_needs_no_careful_step(name):
    plant = load_plant(name)
    if any(" or " in limit for limit in plant.to_dict()["safe"]):  # its kink is what the careful step is for
        plant = plant.replace(safe=[limit.partition(" or ")[0] for limit in plant.to_dict()["safe"]])
    random = np.random.default_rng(0)
    states = plant.equilibrium + 0.999 * (plant.domain.edge(random.normal(size=(300, plant.n))) - plant.equilibrium)
    stepper = Integrator(plant)
    stepper(states, np.where(random.random((300, plant.m)) < 0.5, plant.low, plant.high), 0 * states)
    assert "_careful" not in vars(stepper)


@pytest.mark.parametrize(("n", "stiffness"), [(3, 1e3), (6, 1e5), (40, 1e5), (40, 1.0)])
def test_a_stiff_linear_plant_is_held_exactly(n, stiffness):
    random = np.random.default_rng(n)
    basis = np.eye(n) + random.normal(size=(n, n)) / (2 * n**0.5)
    A = basis @ np.diag(-np.geomspace(0.1, stiffness, n)) @ np.linalg.inv(basis)
    B = random.normal(size=(n, 2))
    plant = Plant.linear(A, B, [1], input_limit=1, state_limit=1, dt=1.0)
    state, noise = random.uniform(-0.9, 0.9, n), random.uniform(-0.1, 0.1, n)
    generator = np.block([[A, (B @ [1, -0.5] + noise)[:, None]], [np.zeros(n + 1)]])
    path = np.array([expm(generator * t)[:n] @ np.r_[state, 1] for t in np.r_[0, np.geomspace(1e-7, 1, 400)]])
    after, level = integrator(plant)([state], [[1, -0.5]], [noise])
    np.testing.assert_allclose(after[0], path[-1], atol=1e-9)
    assert level[0] == pytest.approx(np.abs(path).max() - 1, abs=1e-3)


@pytest.mark.parametrize("extra", ["0", "1e-12*y^3"], ids=["linear", "nonlinear"])
def test_a_spike_at_the_very_start_of_a_step_is_seen(extra):
    """y = 1e5*t*exp(-1e5*t) times 3x peaks at 3x/e, and is gone long before the first sample of the step."""
    plant = plant_of({"x": "-1e5*x", "y": f"3e5*x - 1e5*y + {extra}"}, ["abs(x) <= 1", "abs(y) <= 1"], 1.0)
    assert step(plant, [0.95, 0])[1] == pytest.approx(2.85 / np.e - 1, abs=1e-5)
    assert step(plant, [0.9, 0])[1] == pytest.approx(2.7 / np.e - 1, abs=1e-5)


def test_a_step_that_cannot_be_finished_says_why():
    escaping = plant_of({"x": "x^2"}, ["abs(x) <= 1"], 3.0)
    assert step(escaping, [0.25])[0][0] == pytest.approx(1, abs=1e-6)
    with pytest.warns(IntegrationWarning, match="finite escape"):
        assert step(escaping, [0.5])[1] > 1
    with pytest.warns(IntegrationWarning, match="overflows"):
        after, level = step(plant_of({"x": "1e4*x"}, ["abs(x) <= 1"], 1.0), [0.5])
    assert np.isfinite(after).all() and level > 1
    with pytest.warns(IntegrationWarning, match="undefined"):
        after, level = step(plant_of({"x": "u - sqrt(x + 2)"}, ["abs(x) <= 1"], 5.0), [0.0], -1.0)
    assert after[0] == pytest.approx(-2) and level >= 1


def test_bad_arguments_are_refused():
    stepper = integrator(load_plant("lti"))
    with pytest.raises(InputError, match="rows of 3 states"):
        stepper(np.zeros((2, 3)), np.zeros((1, 2)), np.zeros((2, 3)))
    with pytest.raises(InputError, match="finite"):
        stepper([[np.nan, 0, 0]], [[0, 0]], [[0, 0, 0]])


@pytest.mark.parametrize("rate", ["-100*tanh(10*x) + u", "-1e4*x + u", "u"])
def test_a_row_of_a_batch_follows_a_single_copy_to_the_bit(rate):
    plant = plant_of({"x": rate, "y": "x + w"}, ["abs(x) <= 1", "abs(y) <= 1", "abs(y - 0.5) >= 0.001"], 0.05)
    random = np.random.default_rng(0)
    before, inputs = random.uniform(-1, 1, (2, 150, 2))
    active = random.random(150) < 0.8
    states, levels = before.copy(), np.full(150, np.nan)
    integrator(plant).advance(states, inputs, 0 * states, active, levels)
    assert (states[~active] == before[~active]).all() and np.isnan(levels[~active]).all()
    for row in np.flatnonzero(active):
        alone, level = integrator(plant)(before[[row]], inputs[[row]], np.zeros((1, 2)))
        assert (alone[0] == states[row]).all() and level[0] == levels[row]


def test_friction_stops_a_mass_and_holds_it():
    """Against a push of 0.5, friction of 2 takes 1/1.5 s to stop a speed of 1. A push of 3 would break it loose."""
    plant = plant_of({"x": "v", "v": "3*u - 2*sign(v)"}, ["abs(x) <= 5", "abs(v) <= 5"], 1.0)
    stopped, _ = step(plant, [0, 1], 1 / 6)
    np.testing.assert_allclose(stopped, [1 / 3, 0], atol=1e-8)
    np.testing.assert_allclose(step(plant, stopped, -0.5)[0], [1 / 3, 0], atol=1e-8)
    np.testing.assert_allclose(step(plant, stopped, -1.0)[0], [1 / 3 - 0.5, -1], atol=1e-7)
    assert abs(unchecked_step(plant, [0, 1], 1 / 6)[0][1]) > 1e-3


def test_a_growing_force_breaks_friction_loose_within_a_step():
    plant = plant_of({"t": "u", "v": "t - 0.37*sign(v)"}, ["abs(t) <= 2", "abs(v) <= 1"], 1.0)
    assert step(plant, [0, 0], 1.0)[0][1] == pytest.approx(0.63**2 / 2, abs=1e-7)


def test_a_state_slides_along_a_switching_surface():
    line = plant_of({"x": "y", "y": "-3*sign(x + y)"}, ["abs(x) <= 2", "abs(y) <= 2"], 1.0)
    np.testing.assert_allclose(step(line, [1, -1])[0], np.array([1, -1]) / np.e, atol=1e-7)
    pull = "sign(x^2 + y^2 - 1)"
    circle = plant_of({"x": f"-y - x*{pull}", "y": f"x - y*{pull}"}, ["abs(x) <= 2", "abs(y) <= 2"], 0.3)
    np.testing.assert_allclose(step(circle, [1.1, 0])[0], [np.cos(0.3), np.sin(0.3)], atol=1e-7)


def test_chatter_that_cannot_be_followed_ends_with_a_warning():
    """Both sides of the cut of atan2 push y towards it."""
    plant = plant_of({"x": "u", "y": "-atan2(y, x - 3)"}, ["abs(x) <= 1", "abs(y) <= 1"], 1.0)
    with pytest.warns(IntegrationWarning, match="could not be finished"):
        assert step(plant, [0, 0.5])[1] >= 1


NEEDLES = {
    "max": "2*max(0, 0.5 - 1e4*max(z, -z))",
    "clip": "1 - clip(1e4*z, -1, 1)^2",
    "sign": "sign(z + 1e-4) - sign(z - 1e-4)",
    "atan": "atan(1e5*z + 10) - atan(1e5*z - 10)",
    "atan2": "atan2(1e-4, z - 1e-4) - atan2(1e-4, z + 1e-4)",
    "hypot": "1e-4/hypot(z, 1e-4)",
    "cosh": "1/cosh(300*z)^2",
    "acos": "exp(-1e4*acos(0.999999999*cos(z)))",
}


@pytest.mark.parametrize("name", NEEDLES)
def test_every_function_is_resolved_in_limits_and_in_dynamics(name):
    needle = NEEDLES[name].replace("z", "(x - 0.537)")
    blocked = plant_of({"x": "u"}, ["abs(x) <= 1", f"{needle} <= 0.5"], 0.1)
    assert step(blocked, [0.5], 1.0)[1] > VIOLATION >= unchecked_step(blocked, [0.5], 1.0)[1]
    driven = plant_of({"x": "u", "y": needle}, ["abs(x) <= 1", "abs(y) <= 1"], 0.1)
    x = 0.5 + (np.arange(10**6) + 0.5) * 1e-7
    integral = 0.1 * driven.dynamics(np.c_[x, 0 * x], [1, 0])[:, 1].mean()
    assert step(driven, [0.5, 0], 1.0)[0][1] == pytest.approx(integral, abs=3e-7)


def test_angles_wrap_and_limits_read_the_wrapped_angle():
    def turn(limit, start):
        return step(plant_of({"th": "10*u"}, [limit], 0.1, periodic=["th"]), [start], 1.0)

    after, level = turn("abs(th + 2) >= 0.01", 3.0)
    assert after[0] == pytest.approx(4 - 2 * np.pi) and level < 0
    assert turn("abs(th + 3) >= 0.01", 3.0)[1] > VIOLATION
    assert turn("th <= 3.14", 3.0)[1] > VIOLATION
    assert turn("th <= 3.15", 3.0)[1] < 0
    assert turn("cos(th) >= -0.9999", 2.7)[1] > VIOLATION


def test_a_state_is_followed_beyond_its_range():
    plant = plant_of({"x": "u", "y": "-y*x^2"}, ["abs(y) <= 1"], 0.1, range={"x": [-1, 1]})
    after, level = step(plant, [10, 0.5])
    assert after[1] == pytest.approx(0.5 * np.exp(-10), abs=1e-6)
    assert level == pytest.approx(-0.5)


def test_a_plant_without_inputs():
    plant = Plant({"states": ["x"], "dt": 1.0, "safe": ["abs(x) <= 1"], "dynamics": {"x": "-1e4*x^3"}})
    after, _ = integrator(plant)([[1.0]], np.zeros((1, 0)), [[0.0]])
    assert after[0, 0] == pytest.approx(20001**-0.5, abs=1e-8)


def test_a_discrete_plant_is_judged_at_its_samples():
    plant = plant_of({"x": "x + u/(x + 2)"}, ["abs(x) <= 1", "(x - 0.5)^8 >= 1e-16"], 0.1, discrete=True)
    after, levels = integrator(plant)([[0.4], [0.0], [0.0]], [[1, 0], [1, 0], [0, 0]], [[0.01], [0], [1.5]])
    np.testing.assert_allclose(after[:, 0], [0.41 + 1 / 2.4, 0.5, 1.5])
    assert list(levels > VIOLATION) == [False, True, True]
    with pytest.warns(IntegrationWarning, match="overflows"):
        assert step(plant, [-2.0], 1.0)[0][0] == -2


def test_a_generous_limit_does_not_excuse_errors():
    plant = plant_of({"x": "v", "v": "3*u - 2*sign(v)"}, ["abs(x) <= 1e4", "abs(v) <= 1e4"], 1.0)
    np.testing.assert_allclose(step(plant, [0, 1], 1 / 6)[0], [1 / 3, 0], atol=1e-7)
    plant = plant_of({"x": "-x*y^2", "y": "u"}, ["abs(x) <= 1e4", "abs(y) <= 1"], 1.0)
    assert step(plant, [1, 0], 1.0)[0][0] == pytest.approx(np.exp(-1 / 3), abs=1e-5)


def test_sliding_goes_on_far_beyond_the_range():
    dynamics = {"x": "u", "y": "2*sign(x - y)"}
    plant = plant_of(dynamics, ["x >= -1"], 1.0, range={"x": [-1, 1], "y": [-1, 1]})
    np.testing.assert_allclose(step(plant, [1e4, 1e4 - 0.5], 1.0)[0], 1e4 + 1, rtol=1e-8)


def test_a_kink_whose_argument_is_flat_on_one_side_is_crossed():
    inputs = {"u": {"low": -2, "high": 2}}
    plant = Plant(
        {"states": ["x"], "dynamics": {"x": "u - abs(min(0, x))"}, "inputs": inputs, "safe": ["abs(x) <= 9"], "dt": 2}
    )
    states, levels = integrator(plant)(np.array([[1.0]]), np.array([[-1.0]]), np.zeros((1, 1)))
    assert levels[0] < 0
    assert states[0, 0] == pytest.approx(1 - np.e, abs=1e-5)  # it reaches 0 after a second, and then x' = x - 1
