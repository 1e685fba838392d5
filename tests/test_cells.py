"""Sets of cells, against brute force, closed forms and an integrator of the tests' own."""

import itertools
import json
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest
from examples_cells import (
    CAR_BOUND,
    COARSE,
    ROOM,
    car,
    car_rates,
    cells_for,
    example_cells,
    follow,
    in_room,
    limits,
    plant_of,
    point,
    point_rates,
    run,
    runge_kutta,
    starts,
)

import secure_gym
from secure_gym import clock
from secure_gym._compile.jit import kernel
from secure_gym.checker import check
from secure_gym.families.cells.check import flow as tubes
from secure_gym.families.cells.check import lookup
from secure_gym.families.cells.check.plans import FOR_EVER
from secure_gym.families.cells.check.shape import Cells, grid_axes
from secure_gym.families.cells.search import refinement as cells
from secure_gym.proofs import record
from secure_gym.shields import CertifiedShield, Shield, SwitchingShield


class Case(NamedTuple):
    plant: object  # a function that builds it
    bound: float
    rates: object
    is_safe: object
    least_share: float


def mass(discrete=False, **keys):
    """On a line, with a stretch that it may not cross quickly, and dry friction."""
    force = "push + attack - 0.2*sign(v)"
    dynamics = {"x": "x + dt*v", "v": f"v + dt*({force})"} if discrete else {"x": "v", "v": force}
    inputs = {"push": limits(-2, 2), "attack": limits(-1, 1, True)}
    safe = ["abs(x) <= 3", "abs(v) <= 2", "max(abs(x), abs(v - 1.5)) >= 0.6"]
    return plant_of(dynamics, inputs, safe, discrete=discrete, disturbance={"x": 0, "v": 0.005}, **keys)


def mass_rates(x, u):
    return np.c_[x[:, 1], u[:, 0] + u[:, 1] - 0.2 * np.sign(x[:, 1])]


def mass_is_safe(x):
    return (np.abs(x) <= [3, 2]).all(axis=1) & (np.abs(x - [0, 1.5]).max(axis=1) >= 0.6)


def hijacked(**keys):
    """The attacker has all of the steering, so the only defence is to stop."""
    dynamics = {"x": "speed*cos(heading)", "y": "speed*sin(heading)", "heading": "turn"}
    return plant_of(dynamics, {"speed": limits(0, 1), "turn": limits(-1, 1, True)}, **keys)


def hijacked_rates(x, u):
    return np.c_[u[:, 0] * np.cos(x[:, 2]), u[:, 0] * np.sin(x[:, 2]), u[:, 1]]


def pendulum():
    """Its rates use every state, and the angle wraps."""
    dynamics = {"heading": "w", "w": "-4*sin(heading) - 0.1*w*abs(w) + torque + attack"}
    inputs = {"torque": limits(-2, 2), "attack": limits(-1, 1, True)}
    return plant_of(dynamics, inputs, ["abs(w) <= 4", "cos(heading) + w^2 >= -0.5"], dt=0.1)


def pendulum_rates(x, u):
    return np.c_[x[:, 1], -4 * np.sin(x[:, 0]) - 0.1 * x[:, 1] * np.abs(x[:, 1]) + u.sum(axis=1)]


def pendulum_is_safe(x):
    return (np.abs(x[:, 1]) <= 4) & (np.cos(x[:, 0]) + x[:, 1] ** 2 >= -0.5)


def puck():
    dynamics = {"x": "vx", "y": "vy", "vx": "ax + attack", "vy": "ay"}
    inputs = {"ax": limits(-2, 2), "ay": limits(-2, 2), "attack": limits(-1, 1, True)}
    return plant_of(dynamics, inputs, [*ROOM, "abs(vx) <= 1.5", "abs(vy) <= 1.5"])


def puck_rates(x, u):
    return np.c_[x[:, 2:], u[:, 0] + u[:, 2], u[:, 1]]


def puck_is_safe(x):
    return in_room(x) & (np.abs(x[:, 2:]) <= 1.5).all(axis=1)


CASES = {
    "car": Case(car, CAR_BOUND, car_rates, in_room, 0.75),
    "noisy car": Case(lambda: car().replace(measurement_error=0.02, delay=2), CAR_BOUND, car_rates, in_room, 0.5),
    "friction": Case(mass, 1, mass_rates, mass_is_safe, 0.6),
    "noisy friction": Case(lambda: mass(measurement_error=0.03), 1, mass_rates, mass_is_safe, 0.4),
    "discrete": Case(lambda: mass(True), 1, lambda x, u: x + 0.05 * mass_rates(x, u), mass_is_safe, 0.55),
    "hijacked": Case(hijacked, 1, hijacked_rates, in_room, 0.98),
    "noisy hijacked": Case(lambda: hijacked(measurement_error=0.05, delay=1), 1, hijacked_rates, in_room, 0.85),
    "pendulum": Case(pendulum, 0.5, pendulum_rates, pendulum_is_safe, 0.5),
    "puck": Case(puck, 1, puck_rates, puck_is_safe, 0.7),
    "noisy puck": Case(lambda: puck().replace(measurement_error=0.02, delay=1), 1, puck_rates, puck_is_safe, 0.5),
}


@pytest.mark.parametrize("name", CASES)
def test_the_shield_keeps_every_start_safe_and_the_monitor_alone_does_not(name):
    case = CASES[name]
    plant = case.plant()
    certificate = cells_for(plant, case.bound)
    assert certificate.volume_fraction >= case.least_share
    x = starts(certificate, 200)
    shielded = run(CertifiedShield(certificate), plant, case.rates, case.is_safe, x)
    assert not shielded.unsafe.any()
    assert shielded.guaranteed
    assert run(Shield(plant, case.bound), plant, case.rates, case.is_safe, x, steps=40).unsafe.any()


@pytest.mark.parametrize("unknown", [{"measurement_error": 0.15}, {"delay": 6}, {"disturbance": 0.7}])
def test_what_is_left_undeclared_defeats_the_shield(unknown):
    certificate = example_cells()
    truth = certificate.plant.replace(**unknown)
    assert run(CertifiedShield(certificate), truth, car_rates, in_room, starts(certificate, 200)).unsafe.any()
    assert not check(replace(certificate.claim, plant=truth), certificate.evidence)


def test_a_larger_attack_defeats_the_shield_and_the_proof():
    certificate = example_cells()
    x = starts(certificate, 200)
    assert run(CertifiedShield(certificate), certificate.plant, car_rates, in_room, x, bound=1).unsafe.any()
    verdict = check(replace(certificate.claim, bound=np.array([0.3])), certificate.evidence)
    assert not verdict
    assert certificate.barrier(verdict.suspect) <= 0


@pytest.mark.parametrize("name", ["car", "friction", "discrete", "pendulum", "puck"])
@pytest.mark.parametrize("substeps", [1, 4])
def test_a_tube_holds_the_trajectories_and_little_else(name, substeps):
    case = CASES[name]
    plant = case.plant()
    flow = tubes.flow_of(plant, plant.bound(case.bound), 1 if plant.discrete else substeps)
    work = tubes.new_workspace(flow)
    rng = np.random.default_rng(0)
    low, high = plant.input_box(case.bound)
    count = 256
    excess = []
    for _ in range(20):
        box = rng.uniform(*plant.box) * 0.3 + np.outer([-1, 1], rng.uniform(0, 0.05, plant.n))
        x = np.where(rng.uniform(size=(count, plant.n)) < 0.5, *box)
        held = rng.uniform(low, high)[plant.secure]
        for _ in range(3):
            assert advance(flow, work, held, box)
            for part in range(1 if plant.discrete else 8):
                if part % 4 == 0:
                    u = np.where(rng.uniform(size=(count, plant.m)) < 0.5, low, high)
                    u[:, plant.secure] = held
                    d = plant.disturbance_box * rng.choice([-1, 1], x.shape)
                assert ((work.swept[0] <= x) & (x <= work.swept[1])).all()
                x = case.rates(x, u) + d if plant.discrete else runge_kutta(case.rates, x, u, d, plant.dt / 8)
            assert ((box[0] <= x) & (x <= box[1])).all()
        excess.append((box[1] - box[0]) / np.ptp(x, axis=0))
    assert np.median(excess) < 1.4


@kernel
def advance(flow, work, held, box):
    return tubes.advance(flow, work, held, box)


def test_lookups_agree_with_brute_force():
    rng = np.random.default_rng(0)
    axes = grid_axes(car(), np.array([0, 0, -np.pi]), np.array([1, 1, np.pi]), (4, 5, 6), np.zeros(3))
    marked = rng.uniform(size=(4, 5, 6)) < 0.03
    table = lookup.summed_area(marked)
    answers = []
    for _ in range(1500):
        first = rng.integers([-1, -1, -14], [4, 5, 14])
        span = np.array([first, first + rng.integers(0, [2, 3, 8])])
        met = list(itertools.product(*(range(a, b + 1) for a, b in span.T)))
        clear = all(0 <= i < 4 and 0 <= j < 5 and not marked[i, j, k % 6] for i, j, k in met)
        shift = rng.integers(-3, 3, 3)
        assert lookup.is_clear.py_func(axes, table, span - shift, shift, lookup.new_terms()) == clear
        answers.append(clear)
    assert 0.2 < np.mean(answers) < 0.8


def test_an_unstable_plant_keeps_nearly_its_viability_kernel():
    """x' = x + u + w can be held just where |x| <= 1 - bound."""
    plant = plant_of({"x": "x + u + w"}, {"u": limits(-1, 1), "w": limits(-1, 1, True)}, ["abs(x) <= 2"])
    x = np.linspace(-2, 2, 4001)
    for bound in (0.0, 0.3, 0.6):
        kept = x[cells_for(plant, bound, effort=0.5).barrier(x[:, None]) <= 0]
        assert 0.97 * (1 - bound) < kept.max() <= 1 - bound
        assert 0.97 * (1 - bound) < -kept.min() <= 1 - bound


def test_a_plant_without_inputs_gets_the_states_that_stay_safe():
    safe = ["abs(x) <= 3", "abs(y) <= 3", "x^2 + y^2 >= 0.25"]
    plant = plant_of({"x": "y", "y": "(1 - x^2)*y - x"}, {}, safe)
    certificate = cells_for(plant, None)

    def rates(x, u):
        return np.c_[x[:, 1], (1 - x[:, 0] ** 2) * x[:, 1] - x[:, 0]]

    def is_safe(x):
        return (np.abs(x) <= 3).all(axis=1) & (np.hypot(*x.T) >= 0.5)

    x = np.r_[starts(certificate, 100), np.random.default_rng(0).uniform(-3, 3, (400, 2))]
    inside = certificate.barrier(x) <= 0
    free = run(CertifiedShield(certificate), plant, rates, is_safe, x)
    assert not free.unsafe[inside].any()
    assert (free.statuses[:, inside] == "passed").all()
    assert (free.statuses[0, free.unsafe] == "outside").all()
    assert inside[100:].sum() > 0.8 * (~free.unsafe[100:]).sum()


def test_a_smaller_bound_keeps_every_cell_of_a_larger_one():
    sets = [cells.propose(car(), bound, effort=COARSE).claim.shape.live for bound in (0.5, 0.25, 0.0)]
    assert (sets[0] <= sets[1]).all()
    assert (sets[1] <= sets[2]).all()
    assert sets[0].sum() < sets[2].sum()


def test_the_search_gives_up_where_cells_cannot_work():
    inputs = {"u": limits(-1, 1), "w": limits(-2, 2, True)}
    assert cells.propose(plant_of({"x": "u + w"}, inputs, ["abs(x) <= 1"]), 2) is None
    assert cells.propose(plant_of({"x": "-1e4*x + u + w"}, inputs, ["abs(x) <= 1"]), 1) is None
    assert cells.propose(secure_gym.Plant.linear(-np.eye(5), np.eye(5), [0]), 0) is None
    assert cells.propose(point().replace(measurement_error=5), 0) is None


def test_at_the_soft_limit_the_coarse_set_is_returned(monkeypatch):
    coarse, looks = example_cells(), []
    monkeypatch.setattr(clock, "now", lambda: len(looks))
    with clock.reporting(lambda: looks.append(None)):
        cells.propose(car(), CAR_BOUND, effort=COARSE)
        with clock.soft_limit(len(looks) + 1):
            assert cells.propose(car(), CAR_BOUND).digest() == coarse.digest
        with clock.soft_limit(0):
            assert cells.propose(car(), CAR_BOUND) is None


@pytest.mark.parametrize("error", [0, 0.1])
def test_volume_and_samples_agree_with_membership(error):
    certificate = cells_for(point().replace(measurement_error=error), 0.4)
    points = np.random.default_rng(0).uniform(-4, 4, (200_000, 2))
    inside = points[certificate.barrier(points) <= 0]
    assert in_room(inside).all()
    assert np.exp(certificate.region.log_volume) == pytest.approx(64 * len(inside) / len(points), rel=0.004)

    shape = certificate.candidate
    for corner in itertools.product([-error, error], repeat=2):  # every reading has a plan
        cell = (inside + corner - shape.low) / (shape.high - shape.low) * shape.live.shape
        assert shape.live[tuple(np.floor(cell).astype(int).T)].all()

    def spread(states):
        return np.histogram2d(*states.T, 4, [[-4, 4]] * 2)[0] / len(states)

    assert spread(starts(certificate, 20_000, on_edge=False)) == pytest.approx(spread(inside), abs=0.006)
    edge = starts(certificate, 500)
    assert np.quantile(certificate.barrier(edge), 0.1) > -1e-6
    around_the_hole = edge[np.abs(edge).max(axis=1) < 3] - [1, 0]
    assert len(np.unique(np.sign(around_the_hole), axis=0)) == 4
    assert certificate.barrier(certificate.region.centre) < -0.9
    assert (certificate.barrier(certificate.region.edge(np.r_[np.eye(2), -np.eye(2)])) <= 0).all()
    assert (certificate.barrier([[1, 0], [9, 0], [np.nan, 0], [0, -np.inf], [1e300, 0]]) > 0).all()


def test_angles_wrap():
    certificate = example_cells()
    x = starts(certificate, 200, on_edge=False)
    turned = x + np.array([0, 0, 6 * np.pi])
    assert certificate.barrier(turned) == pytest.approx(certificate.barrier(x))
    u = np.tile([1.0, 0.1], (len(x), 1))
    first, second = (CertifiedShield(certificate).filter(states, u) for states in (x, turned))
    assert (first.input == second.input).all()
    assert (first.status == second.status).all()


def test_a_safe_command_passes_unchanged_and_another_moves_little():
    certificate = cells_for(point(), 0.4)
    shield = CertifiedShield(certificate)
    assert shield.filter([-2, 0], [0.123, -0.7, 0.3])[0].tolist() == [0.123, -0.7, 0.3]
    assert shield.filter([-2, 0], [0.123, -0.7, 0.3]).status == "passed"
    assert shield.filter([-2, 0], [np.nan, -0.7, 0.3]).status == "replaced"
    # 0.03 from the wall, a step of 0.05 s leaves 0.6 for the input, the attack and the disturbance.
    u, status = shield.filter([3.97, 2], [0.9, 0.37, 0])
    assert status == "modified"
    assert 0.16 < u[0] <= 0.18
    assert u[1] == 0.37


def test_a_controller_with_a_waypoint_gets_past_the_obstacle():
    certificate = example_cells()

    def steer(x, offset):
        error = np.angle(np.exp(1j * (np.arctan2(offset[:, 1], offset[:, 0]) - x[:, 2])))
        return np.c_[np.clip(3 * error, -1.5, 1.5), np.zeros(len(x))]

    plant = certificate.plant
    x = np.random.default_rng(0).uniform([-3, -0.5, -0.5], [-2, 0.5, 0.5], (50, 3))
    route = [[1, 1.0], [2.6, 0]]
    trip = run(CertifiedShield(certificate), plant, car_rates, in_room, x, 200, follow(route, steer))
    assert not trip.unsafe.any()
    assert (np.linalg.norm(trip.path[..., :2] - route[-1], axis=2).min(axis=0) < 0.7).all()
    assert (trip.statuses[:10] == "passed").all()
    assert run(Shield(plant, CAR_BOUND), plant, car_rates, in_room, x, 200, follow(route, steer)).unsafe.any()


def test_a_point_slides_around_an_obstacle_that_is_in_its_way():
    certificate = cells_for(point(), 0.4, effort=0.5)
    x = np.random.default_rng(0).uniform([-1, 0.8], [0, 1.0], (30, 2))
    goal = np.array([3.0, 0.6])

    def steer(x):
        return np.c_[(goal - x) / np.maximum(np.linalg.norm(goal - x, axis=1, keepdims=True), 0.3), np.zeros(len(x))]

    trip = run(CertifiedShield(certificate), certificate.plant, point_rates, in_room, x, 300, steer, parts=1)
    assert not trip.unsafe.any()
    assert (trip.statuses == "modified").any(axis=0).mean() > 0.5
    assert (np.linalg.norm(trip.path[-1] - goal, axis=1) < 0.3).all()


def test_a_robot_that_must_stop_may_still_turn():
    dynamics = {"x": "speed*cos(heading)", "y": "speed*sin(heading)", "heading": "turn + attack"}
    plant = plant_of(dynamics, {"speed": limits(0, 1), "turn": limits(-1, 1), "attack": limits(-1, 1, True)})
    shield = CertifiedShield(cells_for(plant, 1))
    x = np.array([[3.8, 2, 0.2], [-0.2, 0.3, -0.3]])
    for _ in range(30):
        u = shield.filter(x, [[1, 0.4, -0.4]] * 2).input
        x = x + plant.dt * hijacked_rates(x, u * [1, 0, 0])
        assert (u[:, 1] == 0.4).all()
    assert (u[:, 0] < 0.05).all()


def test_a_plan_is_remembered_only_for_the_states_on_its_way():
    certificate = example_cells()
    shield = CertifiedShield(certificate)
    trip = run(shield, certificate.plant, car_rates, in_room, starts(certificate, 200), steps=3)
    x = trip.path[-1]
    u = np.zeros((len(x), 2))
    forgetful = CertifiedShield(certificate).filter(x, u).status == "outside"
    assert forgetful.any()
    assert (shield.filter(x, u).status[forgetful] == "fallback").all()
    doomed = np.tile([3.9, 0, 0], (len(x), 1))
    assert (shield.filter(doomed, u).status == "outside").all()


def test_outside_it_says_so_and_steers_back():
    shield = CertifiedShield(cells_for(point(), 0.4))
    x = np.array([[1.5, 0.0], [4.5, 2.0], [0.0, -5.0]])
    assert (shield.filter(x, np.zeros((3, 3))).status == "outside").all()
    for _ in range(60):
        x = x + 0.05 * shield.filter(x, np.zeros((3, 3))).input[:, :2]
    assert in_room(x).all()
    for reading in ([np.nan, 0], [np.inf, 0], [0, -1e300]):
        shield.reset()
        u, status = shield.filter(reading, [0, 0, 0])
        assert status == "outside"
        assert np.isfinite(u).all()


def test_beyond_the_proved_bound_only_tested_steps_count():
    certificate = example_cells()
    plant = certificate.plant
    wide = SwitchingShield(certificate)._wide
    x = starts(certificate, 300)
    u, codes = np.zeros((len(x), 2)), np.zeros(len(x), np.uint8)
    wide.step(wide.start(len(x)), x, u.copy(), u, codes)
    status = np.array(list(secure_gym.shields.Status))[codes]
    tested = np.isin(status.astype(str), ["passed", "modified"])
    assert set(status[~tested]) == {"failed"}
    assert tested.any()
    for attack in (-1, 1):
        u[:, 1] = attack
        assert (certificate.barrier(runge_kutta(car_rates, x, u, 0, plant.dt))[tested] <= 0).all()
    assert SwitchingShield(certificate).filter([-2, 0, 0], [0, 0.9]).input[1] == 0.9


def test_a_quadratic_program_is_refused():
    with pytest.raises(secure_gym.InputError, match="not a quadratic program"):
        CertifiedShield(example_cells(), solver="daqp")


def test_a_file_is_proved_again(tmp_path):
    for certificate in (example_cells(), cells_for(hijacked(), 1)):
        with record.ignored():
            loaded = secure_gym.load_certificate(certificate.save(tmp_path / "cells.json"))
        assert loaded.digest == certificate.digest
        assert loaded.proof.method != "on record"
        assert (loaded.family, loaded.between_steps) == ("cells", "safe")


def with_plan(certificate, cell, choice, hold):
    """The claim and evidence with one more live cell, or another plan for one."""
    claim = certificate.claim
    live = claim.shape.live.copy()
    choices = np.zeros(live.shape, int)
    holds = np.zeros(live.shape, int)
    choices[live] = certificate.evidence.choice
    holds[live] = certificate.evidence.hold
    live[cell] = True
    choices[cell] = choice
    holds[cell] = hold
    shape = replace(claim.shape, live=live)
    return replace(claim, shape=shape), replace(certificate.evidence, choice=choices[live], hold=holds[live])


def test_a_changed_plan_is_refused_or_still_true():
    plant = mass()
    certificate = cells_for(plant, 1, effort=0.01)
    shape = certificate.candidate
    width = (shape.high - shape.low) / shape.live.shape
    rng = np.random.default_rng(0)
    accepted = 0
    for _ in range(150):
        cell = tuple(rng.integers(shape.live.shape))
        choice = rng.integers(len(certificate.evidence.inputs))
        hold = rng.integers(1, 25)
        verdict = check(*with_plan(certificate, cell, choice, hold))
        if verdict:
            accepted += 1
            x = np.tile(shape.low + width * (cell + np.array(list(itertools.product([0, 1], repeat=2)))), (2, 1))
            u = np.c_[np.full(8, certificate.evidence.inputs[choice, 0]), np.repeat([-1, 1], 4)]
            for _ in range(2 * hold):
                assert mass_is_safe(x).all()
                x = runge_kutta(mass_rates, x, u, np.outer(u[:, 1], [0, 0.005]), plant.dt / 2)
            assert (verdict.certificate.barrier(x) <= 0).all()
    assert 15 < accepted < 135


def test_only_a_plant_that_stops_in_a_safe_cell_may_be_held_for_ever():
    stopping = cells_for(hijacked(), 1)
    still = int(np.flatnonzero(stopping.evidence.inputs[:, 0] == 0)[0])
    in_the_obstacle = tuple(np.argwhere(~stopping.candidate.live)[0])
    assert check(*with_plan(stopping, (9, 9, 9), still, FOR_EVER))
    assert "stop the plant" in check(*with_plan(stopping, (9, 9, 9), still - 1, FOR_EVER)).reason
    assert "not shown to be safe" in check(*with_plan(stopping, in_the_obstacle, still, FOR_EVER)).reason
    assert not check(replace(stopping.claim, plant=hijacked(disturbance=1e-9)), stopping.evidence)
    # With a nose, a cell by the wall is safe for some headings only, and the attacker can turn it.
    nosed = cells_for(hijacked(safe=[*ROOM, "x + cos(heading) <= 4.5"]), 1)
    facing_away = tuple(np.argwhere(nosed.candidate.live)[-1])
    assert "not shown to be safe" in check(*with_plan(nosed, facing_away, still, FOR_EVER)).reason


@pytest.mark.parametrize(
    "changes",
    [
        lambda e: {"inputs": e.inputs * 1.01},
        lambda e: {"inputs": e.inputs * np.nan},
        lambda e: {"inputs": e.inputs[:1]},
        lambda e: {"inputs": e.inputs[:, 0]},
        lambda e: {"inputs": np.c_[e.inputs, e.inputs]},
        lambda e: {"choice": e.choice[1:], "hold": e.hold[1:]},
        lambda e: {"choice": e.choice * 0},
        lambda e: {"hold": e.hold * 0},
        lambda e: {"hold": e.hold * 0 + 1},
        lambda e: {"hold": e.hold * 0 + 5000},
        lambda e: {"hold": e.hold * 0 + FOR_EVER},
        lambda e: {"substeps": 3},
        lambda e: {"substeps": 2**40},
        lambda e: {"error": e.error - 1},
        lambda e: {"error": e.error + 1e300},
        lambda e: {"error": e.error + np.nan},
        lambda e: {"error": e.error[1:]},
    ],
)
def test_malformed_evidence_is_refused(changes):
    certificate = example_cells()
    assert not check(certificate.claim, replace(certificate.evidence, **changes(certificate.evidence)))


def test_other_claims_are_refused():
    certificate = example_cells()
    claim = certificate.claim
    shape = claim.shape
    assert "budget" in check(replace(claim, bound=claim.bound / 2), certificate.evidence, budget=10).reason
    assert not check(replace(claim, continuous=True), certificate.evidence)
    assert not check(
        replace(claim, plant=claim.plant.replace(safe=[*ROOM, "x^2 + (y - 2)^2 >= 0.001"])), certificate.evidence
    )
    for low, high in [(shape.high, shape.low), (shape.low * 1.01, shape.high), (shape.low + 1e12, shape.high + 1e12)]:
        assert not check(replace(claim, shape=Cells(low, high, shape.live)), certificate.evidence)


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [
        ("cells", "counts", [1, 1, 1]),
        ("cells", "counts", [-1, 55, 32]),
        ("cells", "low", [0, 0]),
        ("cells", "low", [9, 9, 9]),
        ("cells", "live", []),
        ("evidence", "hold", [1.5]),
        ("evidence", "choice", "left"),
        ("evidence", "choice", None),
        ("evidence", "substeps", True),
        ("evidence", "inputs", []),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, section, key, value):
    table = example_cells().to_dict()
    table[section][key] = value
    path = tmp_path / "damaged.json"
    path.write_text(json.dumps(table))
    with pytest.raises(secure_gym.CertificateError):
        secure_gym.load_certificate(path)
