"""One suite for every family of sets. A new family adds an entry to `EXAMPLES`."""

import copy
import dataclasses
import functools
import json
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from examples_cells import car_rates, example_cells, example_union, in_room, limits, plant_of, point_rates, run, starts

from secure_gym import Certificate, CertificateError, load_certificate, synthesize, verify
from secure_gym.families.polytopes import accept
from secure_gym.families.registry import FAMILIES
from secure_gym.shields import CertifiedShield, Shield, SwitchingShield

BOUND = 0.8


def pendulum(**changes):
    inputs = {"torque": limits(-5, 5), "attack": limits(-4, 4, True)}
    dynamics = {"angle": "rate", "rate": "sin(angle) + torque + attack"}
    return plant_of(dynamics, inputs, ["abs(angle) <= 1", "abs(rate) <= 1"], 0.02, disturbance=0.05).replace(**changes)


def pendulum_rates(x, u):
    return np.c_[x[:, 1], np.sin(x[:, 0]) + u.sum(axis=1)]


def in_square(x):
    return (np.abs(x) <= 1).all(axis=1)


class Example(NamedTuple):
    build: Callable
    rates: Callable = pendulum_rates
    is_safe: Callable = in_square
    error: float = 0.005
    effort: float = 1.0  # the share of the episodes and states that it gets, if each costs a proof


EXAMPLES = {
    "barrier": Example(
        lambda **keys: verify(pendulum(**keys), "1.3*angle^2 + 1.4*angle*rate + 1.3*rate^2 - 0.9", BOUND).certificate
    ),
    "ellipsoid": Example(lambda **keys: synthesize(pendulum(**keys), BOUND, prover="matrix")),
    "braking": Example(lambda **keys: synthesize(pendulum(**keys), BOUND, family="braking")),
    "polytope": Example(lambda **keys: synthesize(pendulum(**keys), BOUND, family="polytope")),
    "tubes": Example(lambda **keys: synthesize(pendulum(**keys), BOUND, family="tubes"), effort=0.1),
    "cells": Example(example_cells, car_rates, in_room, 0.03),
    "union": Example(example_union, point_rates, in_room, 0.03),
}
every_family = pytest.mark.parametrize("name", EXAMPLES)


@functools.cache
def certificate_of(name, **changes):
    return EXAMPLES[name].build(**changes)


def hostile(name, shield, certificate, plant=None, **options):
    example = EXAMPLES[name]
    edge = starts(certificate, int(240 * example.effort))
    return run(shield, plant or certificate.plant, example.rates, example.is_safe, edge, **options)


def test_every_family_has_an_example():
    assert {certificate_of(name).prover for name in EXAMPLES} == set(FAMILIES)


def test_the_import_contracts_see_every_family():
    """`lint-imports` passes over a folder that has no `__init__.py`, and says nothing."""
    root = Path(__file__).parents[1]
    families = root / "secure_gym" / "families"
    contracts = (root / ".importlinter").read_text(encoding="utf-8").splitlines()
    for folder in {source.parent for source in families.rglob("*.py")}:
        assert (folder / "__init__.py").exists(), folder
        if folder.parent == families and folder.name != "unions":
            assert contracts.count(f"    secure_gym.families.{folder.name}") == 2, folder


@every_family
def test_the_shield_holds_from_the_edge_and_the_monitor_alone_does_not(name):
    certificate = certificate_of(name)
    shielded = hostile(name, CertifiedShield(certificate), certificate)
    assert shielded.guaranteed
    assert not shielded.unsafe.any()
    assert certificate.between_steps == "safe" or certificate.barrier(shielded.path).max() <= 0
    assert hostile(name, Shield(certificate.plant, certificate.attack_bound), certificate).unsafe.any()


@every_family
@pytest.mark.parametrize("imperfection", ["error", "delay", "both"])
def test_a_declared_sensor_is_covered(name, imperfection):
    keys = {
        "measurement_error": EXAMPLES[name].error * (imperfection != "delay"),
        "delay": int(imperfection != "error"),
    }
    certificate = certificate_of(name, **keys)
    shielded = hostile(name, CertifiedShield(certificate), certificate)
    assert shielded.guaranteed
    assert not shielded.unsafe.any()
    assert certificate.between_steps == "safe" or certificate.barrier(shielded.path).max() <= 0


@every_family
@pytest.mark.parametrize("keys", [{"measurement_error": 0.15}, {"delay": 6}], ids=["error", "delay"])
def test_an_undeclared_sensor_breaks_the_shield_and_is_refused(name, keys):
    certificate = certificate_of(name)
    plant = certificate.plant.replace(**keys)
    assert hostile(name, CertifiedShield(certificate), certificate, plant).unsafe.any()
    with pytest.raises(CertificateError, match="the certificate covers a"):
        gym.make("SecurePlant-v0", plant=plant, shield="certified", certificate=certificate)


def promises_while_creeping_out(name):
    """How many clearly unsafe readings get a guarantee, when a drift that each step could explain adds up."""
    example = EXAMPLES[name]
    certificate = certificate_of(name, measurement_error=example.error, delay=0)
    plant = certificate.plant
    shield = CertifiedShield(certificate)
    drift = example.error * np.eye(plant.n)[:2].sum(axis=0)
    state = starts(certificate, 1)[0]
    promises = []
    for _ in range(1000):
        result = shield.filter(state, plant.high)
        if not example.is_safe(state + 2 * np.outer([-1, 0, 1], drift)).any():
            promises.append(result.status.guaranteed)
        if len(promises) == 20:
            return sum(promises)
        step = plant.dt * example.rates(state[None], result.input[None])[0]
        state = state + drift + np.r_[max(step[0], -example.error / 2), step[1:]]
    raise AssertionError("the state never left the safe set")


@every_family
def test_no_guarantee_is_given_for_a_reading_that_is_unsafe(name):
    assert promises_while_creeping_out(name) == 0


def test_a_polytope_needs_its_test_of_the_reading_for_that(monkeypatch):
    widened = accept._widened
    monkeypatch.setattr(accept, "_widened", lambda faces, error: widened(faces, error + 100))
    assert promises_while_creeping_out("polytope") > 0


@every_family
def test_the_switching_shield_holds_against_a_full_range_attack(name):
    certificate = certificate_of(name)
    example = EXAMPLES[name]
    plant = certificate.plant
    count = int(100 * example.effort)
    shield = SwitchingShield(certificate).for_lanes(count)
    x = np.r_[starts(certificate, count)[: count // 2], starts(certificate, 2 * count, on_edge=False)][:count]
    random = np.random.default_rng(0)
    opened = False
    for step in range(60):
        command = np.where(random.random((count, plant.m)) < 0.5, plant.low, plant.high) if step % 20 == 0 else command  # noqa: F821
        u = shield.filter(x, command).input
        opened |= (np.abs(u - plant.trim)[:, plant.vulnerable] > 1.01 * certificate.attack_bound).any()
        for _ in range(8):
            x = x + plant.dt / 8 * example.rates(x + plant.dt / 16 * example.rates(x, u), u)
            assert example.is_safe(x).all()
    assert opened


@every_family
def test_commands_and_states_that_a_shield_may_meet(name):
    certificate = certificate_of(name)
    plant = certificate.plant
    shield = CertifiedShield(certificate)
    inside = starts(certificate, 200, on_edge=False)
    deepest = inside[certificate.barrier(inside).argmin()]
    mild = plant.trim + 0.01 * plant.reach
    passed = shield.filter(deepest, mild)
    assert (passed.status, passed.input.tolist()) == ("passed", mild.tolist())
    assert shield.filter(deepest, np.full(plant.m, np.nan)).status == "replaced"
    for state in (plant.box[1] + plant.scale, np.full(plant.n, np.nan)):
        applied, status = shield.filter(state, mild)
        assert status == "outside"
        assert ((plant.low <= applied) & (applied <= plant.high)).all()


@every_family
def test_starts_lie_in_the_set_and_the_volume_matches_a_count(name):
    certificate = certificate_of(name)
    plant = certificate.plant
    envs = gym.make_vec("SecurePlant-v0", 500, plant=plant, shield="certified", certificate=certificate)
    assert certificate.barrier(envs.reset(seed=0)[1]["state"]).max() <= 0
    points = np.random.default_rng(0).uniform(*plant.box, (int(40_000 * EXAMPLES[name].effort), plant.n))
    inside = certificate.barrier(points) <= 0
    safe = EXAMPLES[name].is_safe(points)
    assert not (inside & ~safe).any()
    assert certificate.volume_fraction == pytest.approx(inside.sum() / safe.sum(), abs=0.015)


@every_family
def test_files_and_pickles_keep_the_claim(name, tmp_path):
    certificate = certificate_of(name)
    points = np.random.default_rng(0).uniform(*certificate.plant.box, (2, 50, certificate.plant.n))
    sorted_keys = tmp_path / "sorted.json"
    sorted_keys.write_text(json.dumps(certificate.to_dict(), sort_keys=True))
    for other in (load_certificate(sorted_keys), pickle.loads(pickle.dumps(certificate))):
        assert (other.digest, other.proof.method) == (certificate.digest, "on record")
        np.testing.assert_array_equal(other.barrier(points), certificate.barrier(points))
    assert copy.deepcopy(certificate) is certificate


def arrays_in(thing):
    if isinstance(thing, np.ndarray):
        yield thing
    elif isinstance(thing, tuple):
        for part in thing:
            yield from arrays_in(part)
    elif dataclasses.is_dataclass(thing):
        for field in dataclasses.fields(thing):
            with pytest.raises(AttributeError, match="replace"):
                setattr(thing, field.name, None)
            yield from arrays_in(getattr(thing, field.name))


@every_family
def test_nothing_can_be_changed_or_overstated(name):
    certificate = certificate_of(name)
    with pytest.raises(AttributeError, match="replace"):
        certificate.attack_bound = 9
    arrays = list(arrays_in((certificate.claim, certificate.evidence)))
    assert arrays
    assert not any(array.flags.writeable for array in arrays)
    table = certificate.to_dict()
    table["evidence"].clear()
    assert certificate.to_dict()["evidence"]
    for evidence in (certificate.evidence, certificate.to_dict()["evidence"]):
        assert Certificate(certificate.plant, certificate.candidate, certificate.attack_bound, False, evidence)
        with pytest.raises(CertificateError):
            Certificate(certificate.plant, certificate.candidate, certificate.plant.bound(None), False, evidence)


def places(table, path=()):
    """The path of every value in nested tables and lists."""
    yield path
    if isinstance(table, dict | list):
        for key in table if isinstance(table, dict) else range(len(table)):
            yield from places(table[key], (*path, key))


def mutate(table, random):
    """Change one value. Each top key is as likely as another, so that long lists do not take all the draws."""
    groups = {}
    for path in list(places(table))[1:]:
        groups.setdefault(tuple(key for key in path if isinstance(key, str)), []).append(path)
    group = list(groups.values())[random.integers(len(groups))]
    *path, key = group[random.integers(len(group))]
    holder = functools.reduce(lambda part, step: part[step], path, table)
    value = holder[key]
    if isinstance(value, bool):
        holder[key] = not value
    elif isinstance(value, int | float) and random.random() < 0.85:
        holder[key] = type(value)(value * random.choice([0, -1, 0.5, 0.97, 1.03, 2, 1e6]) + random.choice([0, 0, 1]))
    elif isinstance(value, str) and value:
        at = random.integers(len(value))
        holder[key] = value[:at] + random.choice(list("0479-A")) + value[at + 1 :]
    else:
        holder[key] = [None, [], {}, "x", float("nan"), value[:-1] if isinstance(value, list) else 7][
            random.integers(6)
        ]


@every_family
def test_a_mutated_file_is_refused_or_still_true(name, tmp_path):
    original = certificate_of(name)
    random = np.random.default_rng(0)
    refused = 0
    for _ in range(30):
        table = json.loads(json.dumps(original.to_dict()))
        mutate(table, random)
        (tmp_path / "c.json").write_text(json.dumps(table))
        try:
            shield = CertifiedShield(load_certificate(tmp_path / "c.json"))
        except CertificateError:
            refused += 1
            continue
        plant = shield.plant

        def is_safe(x, plant=plant):
            return plant.safe_set.level(x) <= 0

        edge = starts(shield.certificate, int(60 * EXAMPLES[name].effort))
        assert not run(shield, plant, plant.dynamics, is_safe, edge, steps=25).unsafe.any()
    assert 5 < refused < 30
