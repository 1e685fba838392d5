"""Plant files, other sources of plants, and the integrator."""

import pickle
from pathlib import Path

import control
import numpy as np
import pytest
import scipy.io
import sympy
import truth

import secure_gym
from secure_gym import Plant, PlantError, load_plant
from secure_gym.simulation.integrator import integrator

CLEAN = """name = "pendulum"
states = ["theta", "omega"]
dt = 0.02
safe = ["abs(theta) <= 0.5", "-2 <= omega <= 2"]
disturbance = { omega = 0.1 }
[parameters]
k = 9.8
[inputs]
motor = { low = -9, high = 8 }
fan = { low = -6, high = 6, vulnerable = true }
[dynamics]
theta = "omega"
omega = "k*sin(theta) - 0.1*omega**3 + motor + fan"
"""


@pytest.fixture
def load(tmp_path):
    def run(content):
        path = tmp_path / "plant.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_plant(path)

    return run


def samples(plant, count=50):
    random = np.random.default_rng(0)
    return random.uniform(*plant.box, (count, plant.n)), random.uniform(plant.low, plant.high, (count, plant.m))


@pytest.mark.parametrize("name", secure_gym.BUILT_IN)
def test_built_in_plants_match_their_published_equations(name):
    plant = load_plant(name)
    x, u = samples(plant)
    rates = truth.DYNAMICS[name](x, u)
    np.testing.assert_allclose(plant.dynamics(x, u), rates, rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(plant.dynamics(plant.equilibrium, plant.trim), 0, atol=1e-11)
    low, high = plant.enclose(*plant.box, plant.low, plant.high)
    assert ((low <= rates) & (rates <= high)).all()
    assert pickle.loads(pickle.dumps(plant)) == plant


@pytest.mark.parametrize("name", secure_gym.BUILT_IN)
def test_a_step_agrees_with_scipy(name):
    plant = load_plant(name)
    x, u = samples(plant)
    x = (x + plant.equilibrium) / 2
    noise = np.tile(plant.disturbance_box / 2, (len(x), 1))
    path = truth.flow(truth.DYNAMICS[name], x, u, noise, plant.dt, 101)
    after, levels = integrator(plant)(x, u, noise)
    assert np.abs((after - path[-1]) / plant.scale).max() < 2e-6
    np.testing.assert_allclose(levels, plant.safe_set.level(path).max(axis=0), atol=1e-4)


def test_a_violation_between_steps_is_seen():
    """Thrown upwards, x peaks at 1.005 in mid-step and ends where it began."""
    plant = Plant.linear([[0, 1], [0, 0]], [[0], [1]], state_limit=[1, 5], dt=0.1)
    after, level = integrator(plant)([[0.98, 1.0]], [[-20.0]], [[0.0, 0.0]])
    assert after[0, 0] == pytest.approx(0.98)
    assert level[0] == pytest.approx(0.005)


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("**", "^"),
        CLEAN.replace("theta", "θ").replace("omega", "ω"),
        CLEAN.replace("theta", "lambda").replace("omega", "gamma").replace("k", "E").replace("motor", "I"),
    ],
    ids=["bom", "utf16", "utf16-unmarked", "crlf", "caret", "greek", "reserved"],
)
def test_files_as_people_save_them(load, saved):
    assert load(saved).fingerprint == load(CLEAN).fingerprint != load(CLEAN.replace("9.8", "9.9")).fingerprint


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("disturbance", "disturbence", "disturbence.*did you mean 'disturbance'"),
        ("vulnerable", "vunerable", r"inputs\.fan\.vunerable"),
        ("k*sin", "g*sin", r"dynamics\.omega: unknown name 'g'"),
        ('theta = "omega"\n', "", r"dynamics\.theta: missing"),
        ("dt = 0.02", "dt = nan", "dt: must be finite"),
        ("dt = 0.02", "dt = 0", "dt: must be above zero"),
        ("abs(theta) <= 0.5", "0.5 <= theta <= 0.1", "safe: found no state"),
        ("abs(theta) <= 0.5", "theta + fan <= 1", r"safe\[0\].*involves an input"),
        ("dt =", 'periodic = ["omega"]\ndt =', r"dynamics\.theta: .*omega turns by 2\*pi"),
        ("dt =", 'periodic = ["thetta"]\ndt =', "periodic: .*did you mean 'theta'"),
        ("dt =", "range = { omega = [1, -1] }\ndt =", r"range\.omega: low"),
        ("dt =", "range = { omega = 1 }\ndt =", r"range\.omega: expected \[low, high\]"),
        ("dt =", 'definitions = { a = "b", b = "theta" }\ndt =', r"definitions\.a: unknown name 'b'"),
        ("k = 9.8", 'k = 9.8\nperiodic = ["theta"]', r"parameters\.periodic.*above the first"),
        ("abs(theta) <= 0.5", "abs(theta) < 0.5", r"safe\[0\].*<= or >="),
        ("sin(theta)", "sqrt(theta + 0.2)", r"dynamics\.omega.*square root"),
        ("sin(theta)", "1/(theta - 0.123)**2", r"dynamics\.omega.*division by zero"),
        ("+ fan", "+ fan/motor", r"dynamics\.omega: .*division by zero.*range of an input"),
        ("low = -9", "low = 9", r"inputs\.motor: low"),
        ("omega = 0.1", "omega = -0.1", r"disturbance\.omega.*negative"),
        ("k = 9.8", "theta = 9.8", "used twice"),
        ("k = 9.8", "k = 9,8", "not valid TOML.*line 7.*with a point"),
        ("k = 9.8", "k = 2*pi", "in quotes"),
        ("= true", "= True", "write true"),
        ("dt =", "version = 4\ndt =", "version"),
        ("dt =", "#" * 2**20 + "\ndt =", "larger than the limit"),
        ("dt = 0.02", "dt = " + "[" * 5000 + "]" * 5000, "nested"),
        ('["theta", "omega"]', str([f"s{i}" for i in range(129)]), "states.*limit of 128"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_name_their_key_and_cause(load, old, new, message):
    assert old in CLEAN
    with pytest.raises(PlantError, match=message):
        load(CLEAN.replace(old, new, 1))


def test_a_code_page_is_refused_not_guessed(load):
    with pytest.raises(PlantError, match=r"line 1.*UTF-8"):
        load(CLEAN.replace("pendulum", "pendulé").encode("cp1252"))


def test_text_is_never_executed(load, tmp_path):
    with pytest.raises(PlantError, match="unknown function"):
        load(CLEAN.replace('"omega"\nomega', f""""open('{tmp_path}/ran', 'w')"\nomega"""))
    assert not (tmp_path / "ran").exists()


def test_every_source_of_matrices_gives_the_same_plant(tmp_path):
    expected = Plant.linear(truth.A, truth.B, vulnerable=[1], dt=0.02)
    np.savez(tmp_path / "p.npz", A=truth.A, B=truth.B, vulnerable=[1], dt=0.02)
    scipy.io.savemat(tmp_path / "p.mat", {"A": truth.A, "B": truth.B, "vulnerable": [False, True], "dt": 0.02})
    scipy.io.savemat(tmp_path / "bare.mat", {"A": truth.A, "B": truth.B, "C": np.eye(3)})
    plants = [
        load_plant(tmp_path / "p.npz"),
        load_plant(tmp_path / "p.mat"),
        load_plant(tmp_path / "bare.mat", vulnerable=["u2"], dt=0.02),
        Plant.from_statespace(control.ss(truth.A, truth.B, np.eye(3), 0), [1], dt=0.02),
    ]
    assert {plant.fingerprint for plant in plants} == {expected.fingerprint}
    np.testing.assert_array_equal(np.hstack(expected.jacobians()), np.c_[truth.A, truth.B])


def test_sympy(load):
    theta, omega, motor, fan = sympy.symbols("theta omega motor fan")
    plant = Plant.from_sympy(
        {theta: omega, omega: 9.8 * sympy.sin(theta) - omega**3 / 10 + motor + fan},
        {motor: {"low": -9, "high": 8}, fan: {"low": -6, "high": 6, "vulnerable": True}},
        [abs(theta) <= 0.5, omega >= -2, omega <= 2],
        dt=0.02,
    )
    x, u = samples(plant)
    np.testing.assert_allclose(plant.dynamics(x, u), load(CLEAN).dynamics(x, u), atol=1e-12)
    np.testing.assert_allclose(plant.box, [[-0.5, -2], [0.5, 2]])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Plant.linear([[1, 2]], [[1]]), "A: expected a square"),
        (lambda: Plant.linear(truth.A, truth.B.T), "B: expected 3 rows"),
        (lambda: Plant.linear([[np.nan]], [[1]]), "A: .*NaN"),
        (lambda: Plant.linear(truth.A, truth.B, [2]), "vulnerable: 2"),
        (lambda: Plant.from_statespace(control.ss([[1]], [[1]], [[1]], 0, dt=True)), "give dt"),
        (lambda: Plant.from_statespace(control.ss([[1]], [[1]], [[1]], 0, dt=0.1), dt=0.2), "dt = 0.1 only"),
        (lambda: Plant.linear([[1]], [[1]], dt=0.1, discrete=True).replace(dt=0.2), "dt = 0.1 only"),
        (lambda: load_plant("quadtnak"), "did you mean 'quadtank'"),
    ],
)
def test_bad_matrices(make, message):
    with pytest.raises(PlantError, match=message):
        make()


def test_bad_matrix_files(tmp_path):
    scipy.io.savemat(tmp_path / "p.mat", {"A": truth.A, "B": truth.B, "vulnerable": 2})
    np.savez(tmp_path / "p.npz", A=np.array([Path()], dtype=object), B=truth.B)
    (tmp_path / "cut.mat").write_bytes((tmp_path / "p.mat").read_bytes()[:150])
    for name, message in {"p.mat": "counts from 1", "p.npz": "numeric arrays", "cut.mat": "not a readable"}.items():
        with pytest.raises(PlantError, match=message):
            load_plant(tmp_path / name)


def test_a_plant_cannot_be_changed():
    plant = load_plant("quadtank")
    for name in ("disturbance", "dt", "fingerprint", "new"):
        with pytest.raises(AttributeError, match="replace"):
            setattr(plant, name, 0.0)
        with pytest.raises(AttributeError, match="replace"):
            delattr(plant, name)
    region = pickle.loads(pickle.dumps(plant.safe_set))
    arrays = [value for value in vars(plant).values() if isinstance(value, np.ndarray)]
    for array in [*arrays, *plant.box, region.centre, region.frame, region.depths, *region.extent]:
        with pytest.raises(ValueError, match="read-only"):
            array[...] = 0
        with pytest.raises(ValueError, match="WRITEABLE"):
            array.setflags(write=True)
    assert not [name for name, value in vars(plant).items() if isinstance(value, list | dict) and name[0] != "_"]


def test_sensor_error_and_delay():
    plant = Plant.linear(truth.A, truth.B, [1])
    forms = (0.01, [0.01] * 3, np.full(3, 0.01), {"x1": 0.01, "x2": 0.01, "x3": "1/100"})
    (noisy,) = {plant.replace(measurement_error=form) for form in forms}
    late = Plant.linear(truth.A, truth.B, [1], delay=2)
    assert (noisy.measurement_error.tolist(), noisy.delay, late.delay) == ([0.01] * 3, 0, 2)
    assert len({plant.fingerprint, noisy.fingerprint, late.fingerprint}) == 3
    assert noisy.perfect_sensor == late.perfect_sensor == plant
    assert plant.perfect_sensor is plant
    assert (plant.to_dict()["version"], Plant(late.to_dict()).to_dict()["version"]) == (1, 2)
    for key, bad in [("delay", 0.5), ("delay", -1), ("measurement_error", -1), ("measurement_error", [1, 2])]:
        with pytest.raises(PlantError, match=key):
            plant.replace(**{key: bad})
