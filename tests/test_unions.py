"""Unions of proved sets, against an integrator of the tests' own."""

import json
from dataclasses import replace

import numpy as np
import pytest
from examples_cells import (
    POINT_BOUND,
    ROOM,
    cells_for,
    example_cells,
    example_union,
    follow,
    in_room,
    limits,
    plant_of,
    point,
    point_rates,
    polytope_at,
    proved,
    run,
    starts,
)

import secure_gym
from secure_gym import clock
from secure_gym.checker import check
from secure_gym.families.unions.check.evidence import UnionEvidence
from secure_gym.families.unions.search import pieces as unions
from secure_gym.proofs import record
from secure_gym.shields import CertifiedShield, Shield, SwitchingShield

SENSORS = [{}, {"measurement_error": 0.05}, {"measurement_error": 0.03, "delay": 2}]


def disc(plant, bound=POINT_BOUND):
    """A set of the family of barriers, left of the obstacle."""
    return secure_gym.verify(plant, "(x + 2)^2 + y^2 - 3", bound).certificate


def steer(x, offset):
    return np.c_[np.clip(3 * offset, -1, 1), np.zeros(len(x))]


@pytest.mark.parametrize("sensor", SENSORS)
def test_the_shield_keeps_every_start_safe_and_the_monitor_alone_does_not(sensor):
    certificate = example_union(**sensor)
    plant = certificate.plant
    x = np.r_[starts(certificate, 150), starts(certificate, 50, on_edge=False)]
    shielded = run(CertifiedShield(certificate), plant, point_rates, in_room, x)
    assert not shielded.unsafe.any()
    assert shielded.guaranteed
    assert run(Shield(plant, POINT_BOUND), plant, point_rates, in_room, x, steps=10).unsafe.any()


@pytest.mark.parametrize("sensor", SENSORS[1:])
def test_an_undeclared_sensor_defeats_the_shield_and_the_proof(sensor):
    certificate = example_union()
    truth = certificate.plant.replace(**sensor)
    assert run(CertifiedShield(certificate), truth, point_rates, in_room, starts(certificate, 100)).unsafe.any()
    assert not check(replace(certificate.claim, plant=truth), certificate.evidence)


@pytest.mark.parametrize("sensor", SENSORS)
def test_the_state_passes_from_member_to_member_where_one_alone_holds_it_back(sensor):
    certificate = example_union(**sensor)
    plant = certificate.plant
    x = np.random.default_rng(0).uniform([-3, -0.5], [-2, 0.5], (20, 2))
    route = [[-0.8, 2], [2.8, 2], [3, -1]]

    def arrivals(used):
        trip = run(CertifiedShield(used), plant, point_rates, in_room, x, 400, follow(route, steer), parts=1)
        assert trip.guaranteed
        assert not trip.unsafe.any()
        return np.linalg.norm(trip.path[-1] - route[-1], axis=1) < 0.3, trip.statuses

    arrived, statuses = arrivals(certificate)
    assert arrived.all()
    assert (statuses == "passed").mean() > 0.95
    assert not arrivals(polytope_at(plant, [-2, 0]))[0].any()


def test_a_member_takes_charge_only_of_a_state_that_is_sure_to_be_in_it():
    certificate = example_union(measurement_error=0.05)
    points = np.random.default_rng(0).uniform(-4.1, 4.1, (20_000, 2))
    covered = CertifiedShield(certificate).filter(points, np.zeros((len(points), 3))).status != "outside"
    corners = points[covered, None] + 0.05 * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])
    assert np.any([(member.level(corners) <= 0).all(axis=1) for member in certificate.region.members], axis=0).all()
    assert covered[certificate.barrier(points) <= 0].all()


def test_families_mix_at_the_least_bound_and_nested_unions_are_flattened(tmp_path):
    plant = point()
    corner = cells_for(plant, 0.5, effort=0.001)
    parts = [example_union(), disc(plant, 0.3), corner.save(tmp_path / "cells.json")]
    certificate = secure_gym.union(parts)
    assert [member.prover for member in certificate.evidence.members] == [*["polytope"] * 3, "boxes", "cells"]
    assert certificate.attack_bound.tolist() == [0.3]
    points = np.random.default_rng(0).uniform(-4, 4, (20_000, 2))
    in_any = np.any([part.barrier(points) <= 0 for part in (*parts[:2], corner)], axis=0)
    assert ((certificate.barrier(points) <= 0) == in_any).all()

    with record.ignored():
        loaded = secure_gym.load_certificate(certificate.save(tmp_path / "union.json"))
    assert loaded.digest == certificate.digest
    shielded = run(CertifiedShield(loaded), plant, point_rates, in_room, starts(loaded, 100), steps=60)
    assert not shielded.unsafe.any()
    assert shielded.guaranteed


def test_volume_and_samples_agree_with_membership():
    certificate = example_union()
    points = np.random.default_rng(0).uniform(-4, 4, (100_000, 2))
    share = (certificate.barrier(points) <= 0).mean()
    assert np.exp(certificate.region.log_volume) == pytest.approx(64 * share, rel=0.02)
    assert certificate.volume_is_estimate
    edge = starts(certificate, 300)
    assert len(edge) > 290
    assert certificate.barrier(edge).min() > -1e-6
    assert all((member.level(edge) <= 0).any() for member in certificate.region.members)


def test_outside_it_says_so_and_steers_back():
    shield = CertifiedShield(example_union())
    x = np.array([[1.0, 0.3], [4.5, 2.0]])
    assert (shield.filter(x, np.zeros((2, 3))).status == "outside").all()
    for _ in range(60):
        u, status = shield.filter(x, np.zeros((2, 3)))
        x = x + 0.05 * u[:, :2]
    assert (status == "passed").all()
    shield.reset()
    assert shield.filter([np.nan, 0], [0, 0, 0]).status == "outside"


def test_the_switching_shield_opens_and_a_quadratic_program_is_refused():
    assert SwitchingShield(example_union()).filter([-2, 0], [0, 0, 0.9]).input[2] == 0.9
    with pytest.raises(secure_gym.InputError, match="not a quadratic program"):
        CertifiedShield(example_union(), solver="daqp")


def test_what_cannot_be_joined_is_refused():
    for certificates, cause in [([], "at least one"), ([example_union(), example_cells()], "another plant")]:
        with pytest.raises(secure_gym.InputError, match=cause):
            secure_gym.union(certificates)
    with pytest.raises(secure_gym.InputError, match="a list"):
        secure_gym.union(example_union())
    with pytest.raises(secure_gym.CertificateError, match='"ellipsoid" cannot be joined'):
        secure_gym.union([disc(point().replace(measurement_error=0.01))])


def test_every_member_is_checked():
    certificate = example_union()
    claim = certificate.claim
    members = certificate.evidence.members
    bounds = certificate.evidence.bounds
    assert "union's bound" in check(replace(claim, bound=claim.bound * 1.1), certificate.evidence).reason
    assert "member 1" in check(claim, UnionEvidence(members, bounds * 2.5)).reason
    assert "member 2" in check(claim, UnionEvidence((members[0], members[2], members[1]), bounds)).reason
    assert not check(claim, UnionEvidence(members[:2], bounds[:2]))
    assert not check(claim, UnionEvidence((*members[:2], example_cells().evidence), bounds))
    assert not check(replace(claim, continuous=True), certificate.evidence)

    class Lenient(type(members[0])):
        pass

    for stranger in (
        Lenient(**{key: vars(members[0])[key] for key in members[0].__match_args__}),
        certificate.evidence,
    ):
        with pytest.raises(secure_gym.InputError, match="other families"):
            UnionEvidence((stranger,), bounds[:1])


@pytest.mark.parametrize(
    "damage",
    [
        lambda table: table["members"].pop(),
        lambda table: table.update(members=[1, 2, 3]),
        lambda table: table["evidence"].update(members="abc"),
        lambda table: table["evidence"]["members"][0].update(prover="union"),
        lambda table: table["evidence"].update(bounds=[[0.4], [0.4], [0.1]]),
        lambda table: table["members"][1].update(centre=[1, 0]),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, damage):
    table = example_union().to_dict()
    damage(table)
    path = tmp_path / "damaged.json"
    path.write_text(json.dumps(table))
    with pytest.raises(secure_gym.CertificateError):
        secure_gym.load_certificate(path)


def test_the_search_surrounds_an_obstacle_with_five_states():
    dynamics = {"x": "vx", "y": "vy", "vx": "ax + attack", "vy": "ay", "z": "climb"}
    inputs = {"ax": limits(-2, 2), "ay": limits(-2, 2), "climb": limits(-1, 1), "attack": limits(-1, 1, True)}
    plant = plant_of(dynamics, inputs, [*ROOM, "abs(vx) <= 1", "abs(vy) <= 1", "abs(z) <= 1"], dt=0.1)
    certificate = proved(unions.propose(plant, 0.5))
    assert certificate.family == "union"
    assert certificate.volume_fraction > 0.7
    angles = np.linspace(0, 2 * np.pi, 50)
    assert (certificate.barrier(np.c_[1 + 2 * np.cos(angles), 2 * np.sin(angles), np.zeros((50, 3))]) <= 0).all()

    def rates(x, u):
        return np.c_[x[:, 2:4], u[:, 0] + u[:, 3], u[:, 1], u[:, 2]]

    def is_safe(x):
        return in_room(x) & (np.abs(x[:, 2:]) <= 1).all(axis=1)

    shielded = run(CertifiedShield(certificate), plant, rates, is_safe, starts(certificate, 100), steps=80)
    assert not shielded.unsafe.any()
    assert shielded.guaranteed
    with clock.soft_limit(0):
        assert unions.propose(plant, 0.5) is None
    assert unions.propose(example_cells().plant, 0.1) is None  # it has no equilibrium


@pytest.mark.parametrize("names", ["xy", "yx", "pq"])
def test_a_barrier_keeps_the_meaning_of_its_names(names):
    def oval(first, second, text):
        dynamics = {name: f"a - {name}" for name in (first, second)}
        plant = plant_of(dynamics, {"a": limits(-1, 1, True)}, [f"{first}^2 <= 4", f"{second}^2 <= 4"], 0.01)
        return secure_gym.verify(plant, text, 0.1).certificate

    members = [oval("x", "y", "x^2 + y^2/1.2 - 1"), oval(*names, "{}^2/1.2 + {}^2 - 1".format(*names))]
    if names == "xy":
        assert (secure_gym.union(members).barrier([[1.05, 0], [0, 1.05]]) < 0).all()
    else:
        with pytest.raises(secure_gym.InputError, match="names that differ"):
            secure_gym.union(members)
