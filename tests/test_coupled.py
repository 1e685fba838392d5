"""The coupled bound for held inputs, against simulated steps in which the adversary changes its mind."""

import json

import numpy as np
import pytest

from secure_gym import CertificateError, Plant, load_certificate, verify
from secure_gym.algebra.tape import Tape
from secure_gym.families.barriers.check import conditions, coupled
from secure_gym.families.barriers.check.rates import WorstCaseRates
from secure_gym.families.barriers.search.shapes import read_barrier
from secure_gym.shields import CertifiedShield

COUNT = 4000
PARTS = 8  # of a step, in each of which the adversary chooses anew
INPUTS = {name: {"low": -1, "high": 1, "vulnerable": name.startswith("w")} for name in ("u1", "u2", "w1", "w2")}
DYNAMICS = {"x": "y + 3*(u1 - u2) + (1 + 0.3*y)*w1", "y": "0.5*sin(x) + u1 + (1 + 0.2*x)*u2 - w1 + 0.5*w2"}


def curved_rates(state, u):
    x, y = state.T
    u1, u2, w1, w2 = u.T
    return np.c_[y + 3 * (u1 - u2) + (1 + 0.3 * y) * w1, 0.5 * np.sin(x) + u1 + (1 + 0.2 * x) * u2 - w1 + 0.5 * w2]


def moved(rates, state, u, push, time):
    a = rates(state, u) + push
    b = rates(state + time / 2 * a, u) + push
    c = rates(state + time / 2 * b, u) + push
    return state + time / 6 * (a + 2 * b + 2 * c + rates(state + time * c, u) + push)


def largest_excess():
    """By how much the barrier at the end of a simulated step exceeds the largest row."""
    plant = Plant(
        {"states": ["x", "y"], "inputs": INPUTS, "dynamics": DYNAMICS, "safe": ["x^2 + y^2 <= 1"], "dt": 0.01}
        | {"disturbance": {"x": 0.2, "y": 0.1}}
    )
    region = read_barrier(plant, None).region(plant)
    bound = plant.bound(None)
    constants = conditions.step_constants(plant, bound, region, region.extent)
    test = conditions.held_test(WorstCaseRates.at(plant, bound), region.scaled, constants, coupled=True)
    random = np.random.default_rng(0)
    start = random.uniform(-0.6, 0.6, (COUNT, 2))
    v = random.uniform(-2, 2, (COUNT, 2)).clip(-1, 1)
    rows = Tape(test.table(), 2)(start).reshape(COUNT, -1, 5)[:, 1:]
    promised = np.einsum("pkc,pc->pk", rows, np.c_[np.ones(COUNT), v, v**2]).max(axis=1)
    highest = np.full(COUNT, -np.inf)
    for _ in range(40):
        state = start
        signs = random.choice([-1, 1], (COUNT, 4))
        for _ in range(PARTS):
            state = moved(curved_rates, state, np.c_[v, signs[:, :2]], signs[:, 2:] * [0.2, 0.1], plant.dt / PARTS)
            signs = signs * random.choice([-1, 1], signs.shape, p=[0.05, 0.95])
        highest = np.maximum(highest, (state**2).sum(axis=1) - 1)
    return (highest - promised).max()


def test_the_rows_bound_every_step_closely():
    assert -2e-4 < largest_excess() <= 0


def test_without_the_products_of_the_inputs_they_do_not(monkeypatch):
    separated = coupled._separated

    def diagonal(products, guess):
        return separated([[p * (j == k) for k, p in enumerate(row)] for j, row in enumerate(products)], guess)

    monkeypatch.setattr(coupled, "_separated", diagonal)
    assert largest_excess() > 0


@pytest.fixture(scope="module")
def elevons():
    """Two surfaces must pull together against the attack, while their large effects on x1 cancel."""
    plant = Plant.linear([[-1, 0], [0, -0.5]], [[2, -2, 0], [0.5, 0.5, 1.45]], [2], input_limit=1, disturbance=0)
    return verify(plant, None, 1).certificate


def test_inputs_that_cancel_need_the_coupled_bound_and_its_file_says_so(elevons, tmp_path):
    path = elevons.save(tmp_path / "c.json")
    table = json.loads(path.read_text())
    assert (table["version"], table["evidence"].pop("coupled")) == (2, True)
    assert load_certificate(path).digest == elevons.digest
    path.write_text(json.dumps(table))
    assert load_certificate(path).evidence.coupled  # proved anew, and the plain bound does not do
    table["plant"]["dt"] = 0.5
    path.write_text(json.dumps(table))
    with pytest.raises(CertificateError):
        load_certificate(path)


@pytest.mark.parametrize("shielded", [True, False])
def test_the_whole_ball_is_kept(elevons, shielded):
    def rates(x, u):
        return np.c_[-x[:, 0] + 2 * (u[:, 0] - u[:, 1]), -0.5 * x[:, 1] + 0.5 * (u[:, 0] + u[:, 1]) + 1.45 * u[:, 2]]

    random = np.random.default_rng(0)
    angles = np.linspace(0, 2 * np.pi, 200)
    x = np.c_[np.cos(angles), np.sin(angles)] * (1 - 1e-9)
    commands = random.choice([-1.0, 1.0], (200, 3))
    shield = CertifiedShield(elevons)
    furthest = 0.0
    for _ in range(200):
        u = shield.filter(x, commands).input if shielded else commands.copy()
        for _ in range(PARTS):
            u[:, 2] = np.sign(x[:, 1]) * random.choice([-1, 1], 200, p=[0.02, 0.98])
            x = moved(rates, x, u, 0, elevons.plant.dt / PARTS)
            furthest = max(furthest, np.linalg.norm(x, axis=1).max())
    assert (furthest <= 1) == shielded
