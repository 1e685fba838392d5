"""Stored certificates are trusted only as far as they were proved."""

import json
import os
import pickle

import gymnasium as gym
import numpy as np
import pytest
import truth
from examples_cells import run, starts

import secure_gym
from secure_gym import CertificateError, Plant, files, load_certificate, load_plant, verify
from secure_gym.plants import FOLDER, V1_TASKS, WITH_V1
from secure_gym.shields import CertifiedShield, Shield, certificate_for
from secure_gym.synthesis import store


def edited(certificate, path, edit):
    data = json.loads(json.dumps(certificate.to_dict()))
    edit(data)
    path.write_text(json.dumps(data))
    return path


SHIPPED = sorted(path.stem for path in FOLDER.glob("*.json") if path.stem != "proved")


@pytest.mark.parametrize("stem", SHIPPED)
def test_shipped_certificates_are_proved_again(stem):
    submission, on_record = store.read_claim(FOLDER / f"{stem}.json")
    verdict = store.reprove(submission)
    assert on_record
    assert verdict.status == "proved"
    assert submission.plant.fingerprint == load_plant(stem.partition("-")[0]).fingerprint
    assert (submission.claim.bound > 0).all()
    if submission.evidence.prover == "boxes" and len(submission.plant.secure):
        # The shield is built from the stored constants, so they must be what the proof gives.
        np.testing.assert_allclose(submission.evidence.constants, verdict.certificate.evidence.constants, rtol=1e-6)


@pytest.mark.parametrize("stem", [stem for stem in SHIPPED if stem not in [f.__name__ for f in truth.WITH_ELLIPSOIDS]])
def test_shipped_sets_withstand_an_attack_that_switches_within_steps(stem):
    certificate = load_certificate(FOLDER / f"{stem}.json")
    plant = certificate.plant
    count = 9 if certificate.region.is_costly else 90
    arguments = plant, truth.DYNAMICS[plant.name], lambda x: plant.safe_set.level(x) <= 0, starts(certificate, count)
    shielded = run(CertifiedShield(certificate), *arguments, steps=80)
    assert shielded.guaranteed
    assert not shielded.unsafe.any()
    with np.errstate(all="ignore"):  # a tank may run dry
        assert run(Shield(plant, None), *arguments, steps=80).unsafe.any()


@pytest.mark.filterwarnings("ignore:.*is out of date")
@pytest.mark.parametrize("name", secure_gym.BUILT_IN)
def test_each_id_has_its_certificate_and_the_largest_is_no_worse(name):
    stem = secure_gym.BUILT_IN[name]
    first = gym.make(f"{stem}-v0", shield="certified").unwrapped.certificate
    largest = gym.make(f"{stem}Attacker-v0", shield="certified", certificate="largest").unwrapped.certificate
    assert first.digest == load_certificate(FOLDER / f"{name}.json").digest
    assert (largest.attack_bound >= first.attack_bound).all()
    assert largest.volume_fraction >= first.volume_fraction
    assert (f"{stem}-v1" in gym.registry) == (name in (*WITH_V1, *V1_TASKS))
    if name in WITH_V1:
        assert gym.make(f"{stem}-v1", shield="certified").unwrapped.certificate.digest == largest.digest != first.digest


def test_round_trips(certificate, tmp_path):
    x = truth.on_ellipsoid(np.eye(3), 6).reshape(2, 3, 3)
    for copy in (load_certificate(certificate.save(tmp_path / "c.json")), pickle.loads(pickle.dumps(certificate))):
        assert copy.to_dict() == certificate.to_dict()
        assert copy.barrier(x).shape == (2, 3)
        np.testing.assert_array_equal(copy.barrier(x), certificate.barrier(x))


def test_a_tool_that_sorts_keys_does_not_reorder_the_inputs(tmp_path):
    certificate = certificate_for(load_plant("admire"))
    (tmp_path / "c.json").write_text(json.dumps(certificate.to_dict(), sort_keys=True), encoding="utf-16")
    assert load_certificate(tmp_path / "c.json").plant.inputs == certificate.plant.inputs


@pytest.mark.parametrize("name", ["lti", "admire"])
@pytest.mark.parametrize(
    "edit",
    [
        lambda data: data.update(attack_bound=[1.5 * data["attack_bound"][0]]),
        lambda data: data.update(barriers=[data["barriers"][0] + " - 0.5"]),
        lambda data: data["plant"].update(dt=2.0),
        lambda data: data["plant"].update(disturbance=5.0),
    ],
    ids=["bound", "set", "dt", "disturbance"],
)
def test_an_edit_that_overstates_is_refused(name, edit, tmp_path):
    with pytest.raises(CertificateError, match=r"refuted|undecided"):
        load_certificate(edited(certificate_for(load_plant(name)), tmp_path / "c.json", edit))


def test_a_harmless_edit_is_proved_again_and_forged_evidence_is_dropped(lti, tmp_path):
    certificate = verify(lti, truth.ELLIPSOID, 5).certificate

    def edit(data):
        data.update(attack_bound=[4.0], volume_fraction=1.0)
        data["evidence"]["remainders"] = [[0.0, 0.0]]

    loaded = load_certificate(edited(certificate, tmp_path / "c.json", edit))
    assert loaded.attack_bound.tolist() == [4.0]
    assert loaded.volume_fraction == certificate.volume_fraction
    assert np.min(loaded.to_dict()["evidence"]["remainders"]) > 0


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda data: data.update(version=4), "format version 4"),
        (lambda data: data.pop("frame"), "'frame' is missing"),
        (lambda data: data.update(attack_bound=[float("nan")]), "attack_bound"),
        (lambda data: data.update(barriers=["exit()"]), "unknown function"),
        (lambda data: data.update(evidence=None), "c.json"),
        (lambda data: data.clear(), "not a secure-gym certificate"),
    ],
)
def test_damaged_files(certificate, tmp_path, edit, message):
    with pytest.raises(CertificateError, match=message):
        load_certificate(edited(certificate, tmp_path / "c.json", edit))


def test_use_with_another_plant_or_dt(certificate):
    options = {"shield": "certified", "certificate": certificate}
    assert gym.make("SecureLTI-v0", dt=0.005, **options).get_wrapper_attr("certificate").plant.dt == 0.005
    for other in ({"dt": 0.2}, {"disturbance": 1.0}, {"plant": "spacecraft"}):
        with pytest.raises(CertificateError):
            gym.make("SecureLTI-v0", **other, **options)


def test_a_continuous_proof_does_not_make_a_shield(lti):
    with pytest.raises(CertificateError, match="held inputs"):
        CertifiedShield(verify(lti, truth.ELLIPSOID, 7.4, continuous=True).certificate)
    assert not CertifiedShield(verify(lti, truth.ELLIPSOID, 5, continuous=True).certificate).certificate.continuous


def test_the_cache_is_used_and_survives_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("SECURE_GYM_CACHE", str(tmp_path))
    plant = Plant.linear([[1]], [[1, 1]], [1], input_limit=2)
    first = certificate_for(plant)
    (path,) = (tmp_path / "certificates").iterdir()
    with monkeypatch.context() as patch:
        patch.delattr("secure_gym.synthesis.portfolio.Portfolio.solve")
        assert certificate_for(plant).to_dict() == first.to_dict()
    path.write_text("{")
    assert certificate_for(plant).attack_bound == pytest.approx(first.attack_bound)


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("disk full")

    path = files.write_atomic(tmp_path / "file", "old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="disk full"):
        files.write_atomic(path, "new")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("file", "old")]
