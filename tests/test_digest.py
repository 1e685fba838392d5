"""A certificate holds nothing that its digest leaves out."""

import base64
import dataclasses
import functools
import json
import zlib

import numpy as np
import pytest
from released import STORED

from secure_gym import Certificate, InputError, Plant, certificate, load_certificate, load_plant
from secure_gym.families.stored import read_back
from secure_gym.model.uncertainty import Uncertainty
from secure_gym.proofs.arrays import from_json, to_json
from secure_gym.proofs.claim import Claim, Unproved
from secure_gym.proofs.submission import Submission
from secure_gym.synthesis.store import read_claim

FILES = ("1-boxes", "1-matrix", "2-polytope", "2-cells", "2-union", "0.2.0-discrete")


def parts(thing):
    if dataclasses.is_dataclass(thing):
        return {field.name: getattr(thing, field.name) for field in dataclasses.fields(thing)}
    if isinstance(thing, Uncertainty):
        return vars(thing)
    return dict(enumerate(thing)) if isinstance(thing, tuple) else None


def leaves(thing, path=()):
    """Every value in nested dataclasses and tuples, found without `to_dict`."""
    if parts(thing) is None:
        return {path: np.asarray(thing).tolist()}
    return {at: leaf for key, part in parts(thing).items() for at, leaf in leaves(part, (*path, key)).items()}


def nudged(thing, path):
    """A copy in which the value at this path is a little different."""
    if path:
        new = parts(thing) | {path[0]: nudged(parts(thing)[path[0]], path[1:])}
        return tuple(new.values()) if type(thing) is tuple else type(thing)(*new.values())
    if isinstance(thing, str):
        return thing + " + 1e-9"
    value = np.array(thing)
    first = value.reshape(-1)[:1]
    first[:] = np.nextafter(first, np.inf) if value.dtype == float else first ^ value.dtype.type(1)
    return value if value.ndim else value.item()


@pytest.mark.parametrize("name", FILES)
def test_a_change_to_any_value_changes_the_digest_or_is_not_kept(name):
    claim, evidence = read_claim(STORED / f"certificate-{name}.json")[0]
    original = claim.shape, evidence
    digest = read_back(claim, evidence)[1]
    assert digest == Submission(claim, evidence).digest()
    changed = 0
    for path in leaves(original):
        shape, offered = nudged(original, path)
        try:
            kept, other = read_back(Claim(claim.plant, shape, claim.bound), offered)
        except Unproved:
            continue
        assert (other == digest) == (leaves((kept.claim.shape, kept.evidence)) == leaves(original)), path
        changed += other != digest
    assert changed >= 5


def test_a_frame_that_is_not_in_the_table_does_not_reach_the_shield(monkeypatch):
    honest = load_certificate(STORED / "certificate-2-polytope.json")
    offered = nudged(honest.evidence, ("model", "envelope", "scale"))
    build = functools.partial(Certificate, honest.plant, honest.candidate, honest.attack_bound, False, offered)
    assert leaves(build().evidence) == leaves(honest.evidence)

    monkeypatch.setattr(certificate, "read_back", lambda *given: (Submission(*given), Submission(*given).digest()))
    assert build().proof.method == "on record"
    assert leaves(build().evidence) != leaves(honest.evidence)


def test_a_plant_is_what_its_table_gives():
    table = {
        "states": ["angle", "rate"],
        "periodic": ["angle"],
        "dt": 0.05,
        "safe": ["cos(angle) >= 0.5"],
        "inputs": {"u": {"low": 0, "high": 3}, "w": {"low": -1, "high": 1, "vulnerable": True}},
        "dynamics": {"angle": "rate", "rate": "sin(angle) + u + w - 1"},
    }
    solved = Plant(table)  # its operating point, trims and range are searched for
    read = Plant(json.loads(json.dumps(solved.to_dict(assumed=True))))
    for name in vars(solved):
        assert leaves(getattr(read, name)) == leaves(getattr(solved, name)), name


@pytest.mark.parametrize(
    "change",
    [
        {"dt": 0.051},
        {"disturbance": 0.123},
        {"disturbance": [0.123, 0.123]},
        {"delay": 0},
        {"measurement_error": [0.01, 0.03]},
        {"periodic": []},
        {"vulnerable": []},
    ],
    ids=str,
)
def test_the_fingerprint_follows_what_a_proof_reads(change):
    plant = load_plant(STORED / "plant-2.toml")
    assert plant.replace(**change).fingerprint != plant.fingerprint
    assert plant.replace(name="another").fingerprint == plant.fingerprint


def packed(values, kind):
    return {"type": kind, "shape": [len(values)], "zlib+base64": base64.b64encode(zlib.compress(values)).decode()}


def test_packed_arrays_come_back_to_the_bit_or_are_refused():
    for values in (np.tile([-0.0, 0.5], 600), np.tile([-0.0, 5e-324, 1e300], 600)):
        assert from_json(to_json(values), "values", (-1,)).tobytes() == values.tobytes()
    assert from_json(packed(b"\0\1", "|b1"), "live", (2,), bool).tolist() == [False, True]
    for stored, dtype in [
        (packed(b"\0\2", "|b1"), bool),
        (to_json(np.full(1200, 2**32 + 1)), np.int32),
        (to_json(np.full(1200, np.nan)), np.float64),
    ]:
        with pytest.raises(InputError, match="expected"):
            from_json(stored, "values", (-1,), dtype)
