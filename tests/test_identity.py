"""Only what is identified by construction is reused. Everything else is doubted."""

import functools
import pickle
from dataclasses import replace

import numpy as np
import pytest

from secure_gym import Attack, SensorAttack, load_policy
from secure_gym.attackers import Scenario
from secure_gym.attackers.identity import identify
from secure_gym.attackers.training import checkpoint_file
from secure_gym.bench import run_benchmark
from secure_gym.shields import CertifiedShield, LqrController
from secure_gym.simulation import Goal


def push(observation, gain=1.0):
    return np.full(1, gain)


class OwnAttack(Attack):
    pass


def test_names_and_numbers_are_known_by_their_content(lti):
    makers = [
        lambda k: Attack("square", period=k),
        lambda k: Attack("high", bound=np.array([k])),
        lambda k: SensorAttack("bias", {"x1": k}),
        lambda k: Goal(("x1",), (k,)),
        lambda k: lti.replace(dt=k),
    ]
    for make in makers:
        first = identify(make(1))
        assert first.doubt is None
        assert identify(pickle.loads(pickle.dumps(make(1)))) == first != identify(make(2))


def test_code_and_objects_are_doubted_wherever_they_are(certificate, tmp_path):
    path = certificate.save(tmp_path / "certificate.json")
    code = [push, load_policy(push), Attack(push), SensorAttack(push), OwnAttack("high"), LqrController]
    assert identify(["certified", {"key": certificate}]).doubt is None
    for thing in [*code, CertifiedShield(certificate), path, str(path), np.array([push])]:
        assert identify(["certified", {"key": thing}]).doubt


@pytest.mark.parametrize("own", [True, False])
def test_a_cell_is_reused_unless_it_has_a_users_function(own, tmp_path, capsys):
    def run(gain):
        attacker = functools.update_wrapper(functools.partial(push, gain=gain), push) if own else "high"
        results = run_benchmark(["loadfrequency"], ["none"], [attacker], 2, workers=1, out=tmp_path)
        return results["rows"][0]["violations"], results["reused"]

    assert [run(0.0), run(1.0)] == ([(0, []), (2, [])] if own else [(2, []), (2, [0])])
    assert ("never reused, since they may change: push" in capsys.readouterr().err) == own


def test_attackers_for_different_monitors_have_files_of_their_own(certificate):
    scenario = Scenario(certificate.plant, "certified", certificate)
    scenarios = [scenario, *(replace(scenario, shield=CertifiedShield(certificate, monitor=k)) for k in (1, 2))]
    paths, doubts = zip(*(checkpoint_file("out", each, "ppo", 1, 0) for each in scenarios))
    assert len(set(paths)) == 3
    assert doubts == (None, "CertifiedShield", "CertifiedShield")
