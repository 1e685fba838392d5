"""Where tubes meet other features, and certificates that were edited to cheat."""

import functools
import json
from dataclasses import replace

import numpy as np
import pytest
from examples_cells import limits, plant_of, runge_kutta

from secure_gym import Certificate, CertificateError, load_certificate, synthesize
from secure_gym.algebra import expr as e
from secure_gym.algebra.parser import parse
from secure_gym.families.tubes.check import linearisation, prover, sets
from secure_gym.families.tubes.check.coordinates import Role
from secure_gym.families.tubes.check.design import Design, block_width
from secure_gym.families.tubes.check.plans import workspace
from secure_gym.families.tubes.check.step import advance
from secure_gym.proofs.chart import Chart
from secure_gym.proofs.delay import DelayLine
from secure_gym.shields import CertifiedShield, SwitchingShield

PUSHED = {"u": limits(-8, 8), "a": limits(-2, 2, True)}


@functools.cache
def cart_and_door():
    """The door is passive. Under the proved bound of 0 it stands, and a full attack moves it by 1 in a step."""
    plant = plant_of(
        {"x": "v", "v": "u", "door": "a"},
        PUSHED | {"a": limits(-20, 20, True)},
        ["abs(x) <= 2", "abs(v) <= 2", "x <= door"],
        range={"door": [-3, 3]},
        equilibrium={"door": 1},
    )
    return synthesize(plant, 0.0, family="tubes", time_limit=np.inf)


def test_an_open_step_allows_for_the_full_attack_on_a_passive_state(monkeypatch):
    def door_after_a_slam(door):
        applied, status = SwitchingShield(cart_and_door()).filter([0, 0, door], [0, -20])
        assert status in ("passed", "modified")
        return door + 0.05 * applied[1]

    assert door_after_a_slam(0.5) == 0.5
    assert door_after_a_slam(2.5) == 1.5
    monkeypatch.setattr(prover.Prover, "radius_under", lambda self, attack: self.error)
    assert door_after_a_slam(0.5) < 0


def test_a_huge_unit_cannot_make_a_moving_state_count_as_stopped(monkeypatch):
    honest = cart_and_door()
    design = honest.candidate.design
    forged = replace(honest.candidate, design=replace(design, bound=[1.0], unit=design.unit * [1, 1, 2.0**700]))
    with pytest.raises(CertificateError, match="about as large as the states"):
        Certificate(honest.plant, forged, 1.0, False, honest.evidence)
    monkeypatch.setattr("secure_gym.families.tubes.check.coordinates._MOST_RATIO", 2.0**800)
    monkeypatch.setattr("secure_gym.proofs.record.add", lambda digest: None)
    assert Certificate(honest.plant, forged, 1.0, False, honest.evidence).barrier([0, 0, 1]) <= 0


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"horizon": 0}, "horizon"),
        ({"horizon": 10**9}, "up to 4000 steps"),
        ({"roles": [1, 0, 5]}, "known roles"),
        ({"roles": [1, 0, 0]}, "can keep no others"),
        ({"roles": [1, 3, 3]}, "does not regulate"),
        ({"shared": 200}, "reshape"),
        ({"directions": -1}, "directions"),
        ({"reach": []}, "resting sets"),
        ({"gain": [[1.0]]}, "gain"),
        ({"inputs": [9.0]}, "outgrows"),
        ({"bounded": [[True] * 3] * 2, "within": [[1] * 3, [-1] * 3]}, "holds no safe state"),
    ],
)
def test_an_edited_file_is_refused_with_a_reason(tmp_path, change, reason):
    path = cart_and_door().save(tmp_path / "edited.json")
    table = json.loads(path.read_text())
    table["tubes"] |= change
    path.write_text(json.dumps(table))
    with pytest.raises(CertificateError, match=reason):
        load_certificate(path)


def test_a_backup_that_raises_or_turns_to_nan_leaves_the_stored_plan_standing():
    failure = []

    def backup(states):
        if failure == ["raise"]:
            raise RuntimeError("no licence")
        return np.where(failure == ["nan"], np.nan, -4 * states[:, 0] - 4 * states[:, 1])

    plant = plant_of({"x": "v", "v": "u + a"}, PUSHED, ["abs(x) <= 1", "abs(v) <= 2"], 0.1)
    shield = CertifiedShield(synthesize(plant, 0.5, backup=backup, time_limit=np.inf))
    x = np.array([[0.5, 0.5]])
    applied = shield.filter(x, [[0.0, 2.0]]).input
    for step in range(30):
        x = runge_kutta(lambda x, u: np.c_[x[:, 1], u.sum(axis=1)], x, applied, 0, plant.dt)
        assert (np.abs(x) <= [1, 2]).all()
        if step == 0:
            failure[:] = ["raise"]
            with pytest.raises(RuntimeError, match="no licence"):
                shield.filter(x, [[8.0, 2.0]])
        failure[:] = ["nan"]
        applied, status = shield.filter(x, [[8.0, 2.0]])
        assert status[0] in ("modified", "fallback")
    shield.reset()
    assert shield.filter([0.5, 0.5], [8.0, 2.0]).status == "outside"


def test_nothing_is_lost_to_underflow():
    scratch, ellipsoid = sets.fold_scratch(1, 1), np.zeros((1, 1))
    scratch.columns[:] = 1e-170
    with pytest.MonkeyPatch.context() as patch:
        for name in ("multiply", "inner", "absolute_sum", "trace"):
            patch.setattr(sets, name, getattr(sets, name).py_func)
        sets.fold.py_func(ellipsoid, np.eye(1), scratch, 0.0)
    assert np.sqrt(ellipsoid[0, 0]) >= 1e-170
    assert sets.finish_support.py_func(1e-170**2, 0.0, 1e-170) >= 1e-170

    program = linearisation.program([parse("x/(1 + x)", {"x": e.variables(1)[0]})], 0)
    box, nodes, slopes = np.zeros((4, 1)), np.zeros((len(program.code), 3)), np.zeros((len(program.code), 1))
    linearisation.set_side.py_func(box, 0, 0.99e170, 1.01e170)
    linearisation.linearise(program, box, nodes, slopes, linearisation.piece_scratch(program.pieces), np.zeros(0))
    (root,) = program.roots
    value, _, remainder = nodes[root]
    assert abs(value + slopes[root, 0] * 1e168 - 1) <= remainder


def tube_of(plant, gain, start, steps, bound, directions=0):
    """For two states and the nominal input 0, in units of 1: the model, and each step's box and last cross-section."""
    design = Design(
        bound=[bound],
        within=plant.box,
        roles=[Role.AT_SET_POINT] * 2,
        unit=np.ones(2),
        point=np.zeros(2),
        inputs=np.zeros(1),
        gain=gain,
        metric=np.eye(2),
        generators=np.zeros((1, 2, 4, block_width(plant, 2, directions))),
        ellipsoids=[np.eye(2)],
        reach=np.zeros((1, 2)),
        shared=0,
        directions=directions,
        horizon=steps,
    )
    _, problem = design.problem(plant)
    model, work = problem.model, workspace(problem)
    now = work.sections[0]
    now.centre[:] = start
    found = []
    for step in range(steps):
        after = workspace(problem).sections[1]
        assert advance(model, now, after, step, np.zeros(1), step > 0, model.adversary, work.step)
        found.append((work.step.box[[linearisation.LOW, linearisation.HIGH], :2], after))
        now = after
    return model, found


def true_paths(plant, rates, gain, start, tube, bound, parts=16):
    """Under extreme attacks and sensor errors. For each step: the states all through it, and the estimate after it."""
    random = np.random.default_rng(0)
    count = 300
    restlessness = np.linspace(0, 0.5, count)[:, None] ** 3
    line = DelayLine(plant, plant.bound(bound), Chart(plant.periodic, np.zeros(0)))
    past = np.zeros((count, plant.delay, 2))
    samples = [np.tile(start, (count, 1))]
    attack = random.choice([-bound, bound], (count, 1))
    secure = np.zeros((count, 1))
    for step, (_, section) in enumerate(tube, 1):
        path = [samples[-1]]
        for _ in range(parts):
            attack *= np.where(random.random(attack.shape) < restlessness, -1, 1)
            path.append(runge_kutta(rates, path[-1], np.c_[secure, attack], 0, plant.dt / parts))
        samples.append(path[-1])
        estimate = samples[max(step - plant.delay, 0)] + plant.measurement_error * random.choice([-1, 1], (count, 2))
        if plant.delay:
            past = line.pushed(past, np.c_[secure, attack])
            estimate = line.estimates(estimate, past, np.full(count, step))[-1]
        secure = (estimate - section.centre) @ np.transpose(gain)
        yield np.array(path), estimate


def swing(x, u):
    return np.c_[x[:, 1], -9 * np.sin(x[:, 0]) + u[:, 0] + u[:, 1] * np.cos(x[:, 0])]


def pendulum(dt, **sensor):
    dynamics = {"x": "v", "v": "-9*sin(x) + u + a*cos(x)"}
    return plant_of(dynamics, PUSHED, ["abs(x) <= 1", "abs(v) <= 3"], dt, **sensor)


def test_paths_between_steps_stay_in_the_swept_box_and_not_between_its_ends():
    plant, gain, start, bound = pendulum(0.1), [[-1.0, -3.0]], np.array([0.3, 0.135]), 0.01
    _, tube = tube_of(plant, gain, start, 25, bound)
    ends = [(start, start)] + [(after.centre - after.radius, after.centre + after.radius) for _, after in tube]
    beyond_the_ends = -np.inf
    for step, (path, _) in enumerate(true_paths(plant, swing, gain, start, tube, bound)):
        low, high = tube[step][0]
        assert ((low <= path) & (path <= high)).all()
        both = np.concatenate(ends[step : step + 2])
        beyond_the_ends = max(beyond_the_ends, (path - both.max(axis=0)).max(), (both.min(axis=0) - path).max())
    assert beyond_the_ends > 1e-3


@pytest.mark.parametrize("delay", [1, 3])
def test_estimates_stay_within_the_local_bound_of_a_late_reading_and_fill_it(delay):
    plant = pendulum(0.03, delay=delay, measurement_error=1e-4)
    gain, start, bound = [[-1.0, -3.0]], np.array([0.6, 0.0]), 0.3
    model, tube = tube_of(plant, gain, start, 20, bound, directions=delay)
    angles = np.linspace(0, np.pi, 24, endpoint=False)
    normals = np.c_[np.cos(angles), np.sin(angles)]

    def filled(attack):
        """The largest share of the bound that an error takes, along any normal."""
        shares = []
        for step, (path, estimate) in enumerate(true_paths(plant, swing, gain, start, tube, attack), 1):
            allowed = np.abs(normals) @ tube[step - 1][1].error
            allowed += np.abs(normals @ model.late.directions.T).sum(axis=1) * (step >= delay)
            shares.append((np.abs((estimate - path[-1]) @ normals.T) / allowed).max())
        return max(shares)

    assert model.late.steps == delay
    assert 0.5 < filled(bound) <= 1 < filled(2 * bound)
