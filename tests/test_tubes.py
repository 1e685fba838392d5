"""Tubes, against Runge-Kutta on models that are written out again here."""

import functools
import pickle
from dataclasses import replace

import numpy as np
import pytest
import truth
from examples_cells import limits, plant_of, run, runge_kutta, starts

from secure_gym import (
    Certificate,
    CertificateError,
    InputError,
    SynthesisError,
    load_certificate,
    load_plant,
    synthesize,
)
from secure_gym.algebra import expr as e
from secure_gym.algebra.parser import parse
from secure_gym.algebra.tape import Tape
from secure_gym.families.tubes.check import linearisation
from secure_gym.families.tubes.check.coordinates import Role
from secure_gym.families.tubes.check.lattice import MOST_STARTS, Lattice
from secure_gym.shields import CertifiedShield, Shield, certificate_for

PUSHED = {"u": limits(-8, 8), "a": limits(-2, 2, True)}


def tanks(h, u):
    flow = 0.3 * np.sqrt(np.abs(h))
    return np.c_[0.4 + u[:, 0] - flow[:, 0], flow[:, 0] - flow[:, 1]]


# For each: the plant, the bound, its rates and its safe set.
CASES = {
    "arm across the cut": (
        lambda: plant_of(
            {"heading": "w", "w": "-4*sin(heading) + u + a"},
            PUSHED,
            ["cos(heading - 3) >= cos(1)", "abs(w) <= 2"],
            equilibrium={"heading": 3},
            measurement_error=0.01,
            delay=1,
        ),
        0.5,
        lambda x, u: np.c_[x[:, 1], -4 * np.sin(x[:, 0]) + u.sum(axis=1)],
        lambda x: (np.cos(x[:, 0] - 3) >= np.cos(1)) & (np.abs(x[:, 1]) <= 2),
    ),
    "drag round a post": (
        lambda: plant_of(
            {"x": "vx", "y": "vy", "vx": "u + a - vx*hypot(vx, vy)", "vy": "w - vy*hypot(vx, vy)"},
            PUSHED | {"w": limits(-8, 8)},
            ["abs(x) <= 2", "abs(y) <= 2", "hypot(x - 1, y) >= 0.5", "vx^2 + vy^2 <= 4"],
            disturbance={"vy": 0.3},
        ),
        1.0,
        lambda x, u: np.c_[x[:, 2:], np.c_[u[:, 0] + u[:, 1], u[:, 2]] - x[:, 2:] * np.hypot(*x[:, 2:].T)[:, None]],
        lambda x: (
            (np.abs(x[:, :2]) <= 2).all(axis=1) & (np.hypot(x[:, 0] - 1, x[:, 1]) >= 0.5) & (np.hypot(*x[:, 2:].T) <= 2)
        ),
    ),
    "car that stops": (
        lambda: plant_of(
            {"x": "v*cos(heading)", "y": "v*sin(heading)", "heading": "2*v*tan(steer)", "steer": "w + a", "v": "u"},
            PUSHED | {"w": limits(-3, 3)},
            ["2 <= hypot(x, y) <= 4", "abs(steer) <= 0.4", "-1 <= v <= 3"],
        ),
        0.5,
        lambda x, u: np.c_[
            x[:, 4] * np.cos(x[:, 2]),
            x[:, 4] * np.sin(x[:, 2]),
            2 * x[:, 4] * np.tan(x[:, 3]),
            u[:, 1] + u[:, 2],
            u[:, 0],
        ],
        lambda x: (np.abs(np.hypot(x[:, 0], x[:, 1]) - 3) <= 1) & (np.abs(x[:, 3]) <= 0.4) & (np.abs(x[:, 4] - 1) <= 2),
    ),
    "map": (
        lambda: plant_of(
            {"x": "x + 0.1*v", "v": "v + 0.1*(3*sin(x) + u + a*cos(x))"},
            PUSHED,
            ["abs(x) <= 1", "abs(v) <= 2"],
            0.1,
            discrete=True,
            disturbance={"v": 0.01},
        ),
        1.0,
        lambda x, u: x + 0.1 * np.c_[x[:, 1], 3 * np.sin(x[:, 0]) + u[:, 0] + u[:, 1] * np.cos(x[:, 0])],
        lambda x: (np.abs(x) <= [1, 2]).all(axis=1),
    ),
    "tanks with no secure input": (
        lambda: plant_of(
            {"h1": "0.4 + a - 0.3*sqrt(h1)", "h2": "0.3*sqrt(h1) - 0.3*sqrt(h2)"},
            {"a": limits(-0.3, 0.3, True)},
            ["0.1 <= h1 <= 6", "0.1 <= h2 <= 3"],
            0.5,
        ),
        0.03,
        tanks,
        lambda h: ((h >= 0.1) & (h <= [6, 3])).all(axis=1),
    ),
}
every_case = pytest.mark.parametrize("name", CASES)


@functools.cache
def certificate_of(name):
    build, bound, *_ = CASES[name]
    return synthesize(build(), bound, family="tubes", time_limit=np.inf)


def hostile(name, shield, x, **options):
    return run(shield, certificate_of(name).plant, *CASES[name][2:], x, steps=80, **options)


@every_case
def test_the_shield_holds_from_the_edge_and_the_monitor_alone_does_not(name):
    certificate = certificate_of(name)
    plant = certificate.plant
    assert certificate.volume_fraction > 0.5
    edge = starts(certificate, 30)
    shielded = hostile(name, CertifiedShield(certificate), edge)
    assert shielded.guaranteed
    assert not shielded.unsafe.any()
    assert hostile(name, Shield(plant, certificate.attack_bound if len(plant.secure) else None), edge).unsafe.any()


def escapes(certificate, rates, x, bound, parts=4):
    """How far true paths get outside the boxes of their plans, under the stored plan and an extreme adversary."""
    plant = certificate.plant
    prover = certificate.region.prover
    own = prover.coordinates
    random = np.random.default_rng(0)
    low, high = plant.input_box(bound)
    plans = []
    nothing = np.full((len(x), len(plant.secure)), np.nan)
    exact = np.zeros(plant.n)
    prover.attempt(
        own.scaled(x), exact, nothing, prover.problem.model.adversary, lambda *found: plans.append(found[2].copy())
    )
    worst = -np.inf
    for plan in plans:
        centres, radii, inputs = np.split(plan, [plant.n, 2 * plant.n], axis=1)
        paths = np.tile(own.physical(centres[0]), (40, 1))
        signs = random.choice([-1.0, 1.0], (len(paths), plant.m + plant.n))
        for step in range(1, len(plan) + 30):
            before, k = min(step - 1, len(plan) - 1), min(step, len(plan) - 1)
            feedback = (own.scaled(paths) - centres[before])[:, : own.tracked] @ prover.problem.model.gain.T
            for _ in range(1 if plant.discrete else parts):
                signs *= np.where(random.random(signs.shape) < np.linspace(0, 0.3, len(paths))[:, None] ** 2, -1, 1)
                u = np.where(signs[:, : plant.m] > 0, high, low)
                u[:, plant.secure] = inputs[before] + feedback
                d = plant.disturbance_box * signs[:, plant.m :]
                paths = rates(paths, u) + d if plant.discrete else runge_kutta(rates, paths, u, d, plant.dt / parts)
            worst = max(worst, (np.abs(own.scaled(paths) - centres[k]) / radii[k]).max())
    return worst


@pytest.mark.parametrize("name", [*list(CASES)[1:], "quadrotor3d"])
def test_true_paths_lie_in_the_tube_and_fill_it(name):
    if name in CASES:
        certificate, rates = certificate_of(name), CASES[name][2]
    else:
        certificate, rates = certificate_for(load_plant(name), "largest"), truth.quadrotor3d
    x = starts(certificate, 4)
    assert 0.7 < escapes(certificate, rates, x, certificate.attack_bound) <= 1
    assert escapes(certificate, rates, x, 1.5 * certificate.attack_bound) > 1


def test_a_car_stops_and_one_whose_speed_is_attacked_gets_no_tubes():
    certificate = certificate_of("car that stops")
    assert certificate.candidate.design.roles.tolist() == [*[Role.COASTS] * 3, Role.AT_SET_POINT, Role.SPEED]
    noisy = certificate.plant.replace(disturbance={"v": 1e-6})
    with pytest.raises(CertificateError, match="stops for ever only"):
        Certificate(noisy, certificate.candidate, 0.5, False, certificate.evidence)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda design: {"reach": 0.9 * design.reach}, "further than is stated"),
        (lambda design: {"within": np.inf * np.array([[-1, -1], [1, 1]])}, "bounded box"),
        (lambda design: {"gain": -design.gain}, "outgrows"),
        (lambda design: {"ellipsoids": -design.ellipsoids}, "positive definite"),
        (lambda design: {"roles": np.full(2, Role.ANYWHERE)}, "rest anywhere"),
        (lambda design: {"unit": 3 * design.unit}, "powers of two"),
        (lambda design: {"bound": design.bound / 2}, "smaller attack"),
    ],
)
def test_a_false_design_is_refused(change, reason):
    certificate = certificate_of("arm across the cut")
    shape = certificate.candidate
    forged = replace(shape, design=replace(shape.design, **change(shape.design)))
    with pytest.raises(CertificateError, match=reason):
        Certificate(certificate.plant, forged, certificate.attack_bound, False, certificate.evidence)


def test_a_step_has_a_cap_and_a_plant_with_no_secure_input_is_proved_once(monkeypatch):
    for name, most in (("map", 5), ("tanks with no secure input", 0)):
        certificate = certificate_of(name)
        shield = CertifiedShield(certificate)
        state = certificate.plant.equilibrium
        shield.filter(state, certificate.plant.trim)
        prover, calls = certificate.region.prover, []
        monkeypatch.setattr(
            prover, "_prove", lambda *given, own=prover._prove, calls=calls: calls.append(1) or own(*given)
        )
        assert shield.filter(state, certificate.plant.high).status in ("passed", "modified")
        assert min(most, 1) <= len(calls) <= most
    assert "step cost" in certificate.describe()


def upright(states):
    return -3 * np.sin(states[:, 0]) - 9 * states[:, 0] - 6 * states[:, 1]


def test_a_users_backup_defines_the_set_and_travels_in_a_pickle_but_not_in_a_file(tmp_path):
    build, bound, rates, is_safe = CASES["map"]
    certificate = synthesize(build(), bound, backup=upright, time_limit=np.inf)
    assert certificate.family == "tubes"
    assert certificate.volume_fraction > 0.5
    edge = starts(certificate, 10)
    shielded = run(
        CertifiedShield(pickle.loads(pickle.dumps(certificate))), certificate.plant, rates, is_safe, edge, 40
    )
    assert shielded.guaranteed
    assert not shielded.unsafe.any()

    path = certificate.save(tmp_path / "own.json")
    with pytest.raises(InputError, match="backup: this certificate needs"):
        load_certificate(path)
    assert (load_certificate(path, backup=upright).barrier(edge) <= 0).all()
    useless = load_certificate(path, backup=lambda states: np.full(len(states), 8.0))
    assert (useless.barrier(edge) > 0).all()
    assert useless.digest != certificate.digest
    with pytest.raises(InputError, match="not made with one"):
        load_certificate(certificate_of("map").save(path), backup=upright)


def test_a_backup_that_is_of_no_use_says_so():
    build, bound, *_ = CASES["map"]
    with pytest.raises(InputError, match="a row of secure inputs for each state"):
        synthesize(build(), bound, backup=lambda states: states)
    with pytest.raises(SynthesisError, match="no plan is proved"):
        synthesize(build(), bound, backup=lambda states: np.full(len(states), np.nan))


@pytest.mark.parametrize(
    "text",
    [
        "x*y - y^2",
        "sin(3*x)*cos(x - y)",
        "tan(x)/(2 + y)",
        "1/(x*y - 3)",
        "sqrt(2*x + y + 5)",
        "abs(x)*exp(y) + hypot(x, y)",
    ],
)
def test_the_linear_model_holds_all_over_its_box(text):
    term = parse(text, dict(zip("xy", e.variables(2))))
    roots = [term, e.variables(1)[0] - 2 * term]
    program = linearisation.program(roots, 1)
    random = np.random.default_rng(0)
    for width in (1e-6, 0.05, 0.4):
        box, nodes, slopes = np.zeros((4, 2)), np.zeros((len(program.code), 3)), np.zeros((len(program.code), 3))
        for i, middle in enumerate(random.uniform(-1, 1, 2)):
            linearisation.set_side.py_func(box, i, middle - width, middle + width)
        linearisation.linearise(program, box, nodes, slopes, linearisation.piece_scratch(program.pieces), np.zeros(0))
        offsets = width * np.clip(random.uniform(-1.5, 1.5, (500, 2)), -1, 1)
        own = slopes[program.roots]
        errors = Tape(roots, 2)(box[linearisation.MIDDLE] + offsets) - nodes[program.roots, 0] - offsets @ own[:, :2].T
        allowed = nodes[program.roots, linearisation.REMAINDER] + np.abs(own[:, 2])
        assert (np.abs(errors) <= allowed + 1e-15).all()
        assert (allowed <= 100 * width**2 + 2 * width * ("abs" in text)).all()


@pytest.mark.parametrize("count", [1, 3, 12, 24])
def test_a_state_and_each_of_its_readings_share_a_start(count):
    random = np.random.default_rng(count)
    error = np.r_[random.uniform(0.001, 0.05, count), 0]
    turn = np.r_[2 * np.pi, np.zeros(count)]
    lattice = Lattice(error, turn, np.full(count + 1, 10.0))
    states = random.uniform(-1, 1, (200, count + 1))
    states[:, 0] = random.uniform(np.pi - 0.1, np.pi, 200) * random.choice([-1, 1], 200)
    readings = states + error * random.choice([-1, 1], states.shape)
    readings[:, 0] = (readings[:, 0] + np.pi) % (2 * np.pi) - np.pi
    tried = np.array(list(lattice.starts_for(readings)))
    assert len(tried) <= MOST_STARTS
    assert (tried == lattice.start_of(states)).all(axis=2).any(axis=0).all()
    assert (np.abs((tried - readings + np.pi) % (2 * np.pi) - np.pi) <= lattice.radius + 1e-15).all()
    assert not (tried[0] == next(lattice.starts_for(states))).all()  # one grid alone would not do
