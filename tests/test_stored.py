"""Files in released formats keep opening. Never regenerate those in stored/: add new ones beside them."""

import csv
import json
import pickle
import shutil
import sys

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from released import RELEASES, STORED

import secure_gym
from secure_gym import CertificateError, load_certificate, load_plant, load_policy, synthesize
from secure_gym.attackers import load_attacker, load_trace
from secure_gym.bench import archive, run_benchmark, write_reports
from secure_gym.shields import CertifiedShield, Status
from secure_gym.synthesis import store

SPECS = json.loads((STORED / "specs-0.2.0.json").read_text())

same_python = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11), reason="SB3 models hold pickles of the Python that wrote them"
)


def unpickled(name):
    return pickle.loads((STORED / f"{name}-0.2.0.pickle").read_bytes())


@pytest.mark.parametrize("prover", ["boxes", "matrix"])
def test_certificate_version_1(lti, prover):
    certificate = load_certificate(STORED / f"certificate-1-{prover}.json")
    assert certificate.plant.fingerprint == lti.fingerprint
    assert certificate.attack_bound.tolist() == [7.5]
    assert certificate.volume_fraction == pytest.approx(0.68, abs=0.01)


@pytest.mark.parametrize(("family", "share"), [("polytope", 0.946), ("cells", 0.768), ("union", 0.832)])
def test_certificate_version_2(family, share):
    certificate = load_certificate(STORED / f"certificate-2-{family}.json")
    assert (certificate.family, certificate.plant.delay) == (family, 1)
    assert certificate.volume_fraction == pytest.approx(share, abs=0.005)


@pytest.mark.parametrize(
    ("kind", "prover", "bound", "share"),
    [
        ("cuts", "boxes", 0.8, 0.958),
        ("polynomial", "boxes", 0.8, 0.872),
        ("braking", "boxes", 0.8, 0.901),
        ("continuous", "boxes", 0.8, 0.645),
        ("sensor", "matrix", 0.8, 0.778),
        ("discrete", "polytope", 0.5, 0.943),
    ],
)
def test_certificates_of_0_2_0(kind, prover, bound, share):
    certificate = load_certificate(STORED / f"certificate-0.2.0-{kind}.json")
    assert (certificate.prover, certificate.attack_bound.tolist()) == (prover, [bound])
    assert certificate.volume_fraction == pytest.approx(share, abs=0.005)
    assert certificate.continuous == (kind == "continuous")
    assert certificate.plant.discrete == (kind == "discrete")
    assert certificate.plant.delay == (kind == "sensor")


def test_pickled_certificate():
    certificate = unpickled("certificate")
    assert certificate.to_dict() == load_certificate(STORED / "certificate-0.2.0-sensor.json").to_dict()
    assert certificate.plant.measurement_error.tolist() == [0.005, 0.005]


def test_pickled_plant():
    plant, from_file = unpickled("plant"), load_plant(STORED / "plant-2.toml")
    assert (plant, plant.assumed) == (from_file, from_file.assumed)


def test_pickled_shield():
    fresh = CertifiedShield(STORED / "certificate-1-matrix.json")
    states = 0.99 * fresh.certificate.region.edge(np.random.default_rng(0).normal(size=(50, 3)))
    commands = np.random.default_rng(1).uniform(-20, 20, (len(states), 2))
    filtered, expected = unpickled("shield").filter(states, commands), fresh.filter(states, commands)
    np.testing.assert_allclose(filtered.input, expected.input, atol=1e-6)
    assert list(filtered.status) == list(expected.status)
    assert Status.MODIFIED in list(filtered.status)


def test_pickled_attacks():
    attack, sensor_attack, goal, status = unpickled("attacks")
    assert (attack.kind, attack.start, sensor_attack.kind, sensor_attack.bound) == ("sine", (0.1, 0.2), "bias", 0.1)
    assert status is Status.PASSED
    env = gym.make("SecureLTI-v0", attack=attack, sensor_attack=sensor_attack, goal=goal)
    assert env.reset(seed=0)[1]["goal"].tolist() == [0.5]


@same_python
def test_pickled_policy():
    policy = load_policy(STORED / "attacker-1.zip")
    seen = np.random.default_rng(0).uniform(-1, 1, (5, *policy.model.observation_space.shape)).astype(np.float32)
    np.testing.assert_allclose(unpickled("policy").predict(seen)[0], policy.predict(seen)[0], atol=1e-6)


@pytest.mark.parametrize("name", SPECS)
def test_saved_specs_make_the_same_environment(name):
    env = gym.make(EnvSpec.from_json(json.dumps(SPECS[name]["spec"])))
    env.reset(seed=3)
    for _ in range(6):
        info = env.step(np.full(env.action_space.shape, 0.5, np.float32))[-1]
    np.testing.assert_allclose(info["state"], SPECS[name]["state"], atol=1e-8)


def test_trace_version_1():
    trace = load_trace(STORED / "trace-1.npz")
    assert trace.replay().violated
    np.testing.assert_array_equal(trace.readings, trace.states[:-1])
    np.testing.assert_allclose(trace.replay().states, trace.states, atol=1e-9)


def test_trace_version_2():
    trace = load_trace(STORED / "trace-2.npz")
    np.testing.assert_allclose(np.abs(trace.readings[1:] - trace.states[:-2]), 0.01)
    np.testing.assert_allclose(trace.replay().states, trace.states, atol=1e-9)


def test_plant_version_1():
    plant = load_plant(STORED / "plant-1.toml")
    assert plant.fingerprint == "04cea992d391acd3813771b8cb980208c10b18ff0f70f19fb0fccc9a535ed902"
    assert (plant.name, plant.inputs, plant.units["h1"]) == ("quadtank", ("v1", "v2"), "cm")


def test_plant_version_2():
    plant = load_plant(STORED / "plant-2.toml")
    assert plant.fingerprint == "9723804fcf8dbf167eb42b0ab7a5cde2bd87653fcb44678f100ab8f4fbc0e7fa"
    assert (list(plant.periodic), plant.measurement_error.tolist(), plant.delay) == ([0], [0.01, 0.02], 1)


def test_plant_version_3():
    plant = load_plant(STORED / "plant-3.toml")
    assert plant.to_dict()["version"] == 3 and plant.uncertain.box.tolist() == [[1], [1.25]]
    assert plant.uncertain.disturbance_range[:, 1].tolist() == [-0.3, 0]
    assert plant.dynamics([5, 1, 12], [0, 0], {"m": 1}) == pytest.approx([1, 1.79, -120])
    assert list(plant.safe_set.level([[0.5, -1, 1e25], [0.5, 0, 1e25], [2, -1, 0]]) <= 0) == [False, True, True]
    assert pickle.loads(pickle.dumps(plant)).fingerprint == plant.fingerprint


def test_trace_version_3():
    trace = load_trace(STORED / "trace-3.npz")
    assert trace.parameters.tolist() == [0.4] and trace.replay().violated
    np.testing.assert_allclose(trace.replay().states, trace.states, atol=1e-9)


def test_outputs_in_files_of_version_3():
    plant = secure_gym.load_plant(STORED / "plant-3-outputs.toml")
    certificate = load_certificate(STORED / "certificate-3-outputs.json")
    trace = load_trace(STORED / "trace-3-outputs.npz")
    assert plant.fingerprint == certificate.plant.fingerprint == trace.plant.fingerprint
    assert (np.abs(trace.readings - trace.states[:-1, :1]) <= 0.002).all()
    assert (np.abs(trace.estimates - trace.states[:-1]) <= certificate.estimation_error).all()


def test_certificate_of_a_plant_of_version_3():
    certificate = load_certificate(STORED / "certificate-3-unknown.json")
    assert "k from 0 to 0.5" in certificate.describe() and "from 0 to 0.1 on x" in certificate.describe()


@same_python
def test_attacker_version_1():
    attack = load_attacker(STORED / "attacker-1.zip")
    assert (attack.bound, attack.hold, attack.kind.num_timesteps) == ([12.13458781577517], 5, 2048)
    env = gym.make("SecureLTI-v0", attack=attack)
    env.reset(seed=0, options={"state": [0.3, -0.2, 0.5]})
    applied = env.step(np.zeros(2, np.float32))[-1]["input"]
    assert applied[1] == pytest.approx(-0.12930217 * attack.bound[0], rel=1e-5)


@same_python
def test_attacker_version_2():
    attack = load_attacker(STORED / "attacker-2.zip")
    assert (attack.spoofs, attack.kind.action_space.shape) == (True, (4,))


@pytest.mark.parametrize("version", [1, 2])
def test_benchmark_versions(tmp_path, version):
    results = json.loads((STORED / f"benchmark-{version}.json").read_text())
    write_reports(results, tmp_path)
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))
    assert [(row["shield"], row["violations"]) for row in rows] == [("clamp", "3"), ("certified", "0")]
    assert "3/3" in (tmp_path / "report.html").read_text()


def test_benchmark_cell_version_1(tmp_path):
    (tmp_path / "cells").mkdir()
    shutil.copy(STORED / "benchmark-cell-1.json", tmp_path / "cells/key.json")
    assert archive.read_row(tmp_path, "key") == json.loads((STORED / "benchmark-1.json").read_text())["rows"][0]


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SECURE_GYM_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.mark.parametrize("release", RELEASES)
def test_a_false_claim_that_a_release_put_on_record_is_refused(release, cache, tmp_path):
    table = json.loads((STORED / "certificate-1-matrix.json").read_text())
    path = tmp_path / "false.json"
    path.write_text(json.dumps(table | {"attack_bound": [19.0]}))
    digest = store.read_claim(path)[0].digest()

    def put_on_record(version):
        (cache / "proved" / version).mkdir(parents=True, exist_ok=True)
        (cache / "proved" / version / digest).touch()

    put_on_record(release)
    with pytest.raises(CertificateError, match="refuted"):
        load_certificate(path)
    put_on_record(secure_gym.__version__)  # the twin: only the version keeps that record out
    assert load_certificate(path).proof.method == "on record"


@pytest.mark.parametrize("release", RELEASES)
def test_an_answer_that_a_release_cached_is_searched_for_again(release, cache, monkeypatch):
    cached = load_certificate(STORED / "certificate-0.2.0-braking.json")  # no answer to the request below

    def answer():
        return synthesize(cached.plant, 0.8, prover="matrix", cache=True)

    with monkeypatch.context() as earlier:
        earlier.setattr(store, "__version__", release)
        answer()
        (slot,) = (cache / "certificates").iterdir()
        cached.save(slot)
        assert answer().family == "braking"
    assert answer().family == "ellipsoid"


@pytest.mark.parametrize("release", RELEASES)
def test_a_benchmark_cell_of_a_release_is_run_again(release, tmp_path, monkeypatch):
    def reused():
        return run_benchmark(["lti"], ["clamp"], ["none"], 1, out=tmp_path, workers=1, progress=False)["reused"]

    with monkeypatch.context() as earlier:
        earlier.setattr(archive, "__version__", release)
        assert (reused(), reused()) == ([], [0])
    assert reused() == []
