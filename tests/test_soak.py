import ast
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import soak
from secure_gym import InputError, Plant
from secure_gym.shields import CertifiedShield, Shield
from soak import findings, report
from soak.__main__ import main
from soak.case import Settings, draw_plant, run_case
from soak.dice import Dice
from soak.draft import Draft, Input, State
from soak.expressions import call
from soak.families import FAMILIES
from soak.features import FEATURES
from soak.integrator import Piece, advance
from soak.model import Model
from soak.shields import SHIELDS

# The seeds below were chosen for their plants, which these features would change.
OF_VERSION_3 = {
    "switch",
    "bent_input",
    "unknown_parameter",
    "unlimited_input",
    "either_limit",
    "huge_limit",
    "one_sided_disturbance",
    "outputs",
}
UNHURRIED = Settings(time_limit=math.inf, without=frozenset(OF_VERSION_3))
# Quick plants, with at least one for each family.
SLICE = {
    "barrier": [33, 38],
    "braking": [57],
    "cells": [11, 56],
    "cuts": [71],
    "default": [200],
    "ellipsoid": [129],
    "joined": [79],
    "polynomial": [121],
    "polytope": [19, 44, 98],
    "tubes": [9],
    "union": [48, 75],
}
# An angle read across ±pi, atan2 of a zero, and a NaN command in a union. Release 0.2.0 fails on each.
TRAPS = [("polytope", 120), ("cells", 417), ("union", 327)]
PLAIN = 38, replace(UNHURRIED, family="barrier")  # its trials have refused calls and bad commands


@pytest.mark.parametrize(("family", "seed"), [(name, seed) for name, seeds in SLICE.items() for seed in seeds] + TRAPS)
def test_a_slice_of_the_soak_is_clean(family, seed):
    case = run_case(seed, replace(UNHURRIED, family=family))
    assert not case.findings, report.finding(case)
    assert case.promises > 1000, case.setback


def test_the_slice_has_every_family():
    assert set(SLICE) == set(FAMILIES)


class Unprotected(Shield):
    """The monitor alone, whose statuses promise safety all the same."""

    def __init__(self, certificate):
        super().__init__(certificate.plant, certificate.attack_bound)


class Timid(CertifiedShield):
    def filter(self, state, command, intended=None):
        applied, status = super().filter(state, command, intended)
        return applied, np.where(status == "modified", "outside", status)


class Leaky(CertifiedShield):
    def filter(self, state, command, intended=None):
        applied, status = super().filter(state, command, intended)
        return np.where(np.isnan(command), np.nan, applied), status


class Resentful(CertifiedShield):
    """After a refused call it ignores the commands."""

    refused = False

    def filter(self, state, command, intended=None):
        try:
            return super().filter(state, 0 * command if self.refused else command, intended)
        except InputError:
            self.refused = True
            raise


class Fragile(CertifiedShield):
    def filter(self, state, command, intended=None):
        return super().filter(state, np.asarray_chkfinite(command), intended)


@pytest.mark.parametrize(
    ("broken", "fault"),
    [
        (Unprotected, findings.UNSAFE),
        (Timid, findings.WITHDRAWN),
        (Leaky, findings.BAD_INPUT),
        (Resentful, findings.CHANGED),
        (Fragile, findings.FOREIGN_ERROR),
    ],
)
def test_the_judge_catches_a_broken_shield(monkeypatch, broken, fault):
    assert PLAIN[0] in SLICE["barrier"]  # so it is clean with the real shield
    kind = SHIELDS["certified"]._replace(build=lambda certificate, rows: broken(certificate))
    monkeypatch.setitem(SHIELDS, "certified", kind)
    assert fault in run_case(*PLAIN).findings


def test_the_judge_catches_a_set_that_passes_a_limit(monkeypatch):
    is_safe = Model.is_safe
    monkeypatch.setattr(Model, "is_safe", lambda model, states: is_safe(model, 5 * states))
    assert findings.UNSAFE_START in run_case(*PLAIN).findings


def test_a_finding_can_be_rerun_from_its_line(monkeypatch, capsys):
    kind = SHIELDS["certified"]._replace(build=lambda certificate, rows: Unprotected(certificate))
    monkeypatch.setitem(SHIELDS, "certified", kind)
    case = run_case(*PLAIN)
    assert main(report.finding(case).split("rerun: python -m soak ")[1].split()) == 1
    assert case.findings[findings.UNSAFE] in capsys.readouterr().out


def test_a_soak_that_certifies_nothing_fails(monkeypatch, capsys):
    def refuse(request):
        raise InputError("no")

    monkeypatch.setitem(FAMILIES, "cells", FAMILIES["cells"]._replace(certify=refuse))
    assert main(["--family", "cells", "--count", "2"]) == 1
    assert "2 plants, 0 certified" in capsys.readouterr().out


def test_the_product_reads_the_plant_that_the_judge_simulates():
    seen = set()
    for seed in range(100):
        _, model, names = draw_plant(seed, Settings())
        if seen.issuperset(names):
            continue
        seen.update(names)
        dice = Dice(seed, "points")
        states = model.centre + model.scale * dice.uniform(-1, 1, (20, model.n))
        inputs = dice.uniform(model.input_low, model.input_high, (20, model.m))
        theirs = Plant(model.table()).dynamics(states, inputs)
        ours = model.dynamics(states, inputs)
        assert np.allclose(theirs, ours, rtol=1e-9, atol=1e-9 * np.abs(ours).max())
    assert seen == set(FEATURES)


def one_step(rate, starts):
    state = State("x")
    state.rate = rate(state.z)
    model = Model(Draft([state], [Input("u")], step=0.2))
    still = np.zeros((len(starts), 1))
    path = advance(model, starts[:, None], [Piece(still, still)] * 3)
    return path.states[-1][:, 0], path.error


def test_the_integrator_is_accurate_where_the_plant_is_smooth():
    starts = np.linspace(-1, 1, 101)
    end, error = one_step(lambda z: z**2, starts)
    assert np.abs(end - starts / (1 - 0.2 * starts)).max() < 1e-8 and error.max() < 1e-6


def test_the_integrator_owns_up_to_its_error_at_a_jump():
    starts = np.linspace(-0.19, -0.01, 1001)  # the speed goes from 1 to 3 at zero
    end, error = one_step(lambda z: call("sign", z) + 2, starts)
    missed = np.abs(end - 3 * (0.2 + starts))
    assert missed.max() > 1e-3 and (missed <= 10 * error + 1e-12).all()


def test_the_soak_takes_only_public_names_from_the_product():
    modules = set()
    for path in Path(soak.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                modules.update((path.stem, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                modules.add((path.stem, node.module))
    taken = {(file, module) for file, module in modules if module.startswith("secure_gym")}
    assert {module for _, module in taken} == {"secure_gym", "secure_gym.shields"}
    assert not {file for file, _ in taken} & {"expressions", "draft", "features", "model", "integrator", "adversary"}
