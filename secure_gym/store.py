"""Loading certificates, and the built-in and per-user collections of them.

A file is trusted only if the digest of its whole content is on record as proved, in the package or in the
user's cache. Anything else is proved again.
"""

import contextlib
import functools
import json
from pathlib import Path
from typing import Any

import numpy as np

from ._support import floats, vector
from ._version import __version__
from .certificate import KIND, ORDERED, VERSION, Certificate, read_law
from .errors import CertificateError, InputError, UnprovedError
from .files import PathLike, cache_dir, digest, read_json, write_atomic, write_json
from .model.loading import load_plant
from .model.plant import Plant
from .plants import BUILT_IN, FOLDER
from .search.shapes import Candidate
from .verification import BUDGET, Verdict, check_law, decide

MANIFEST = FOLDER / "proved.json"


def _key(data: dict[str, Any]) -> str:
    return digest({name: value for name, value in data.items() if name != "volume_fraction"})


def _record(data: dict[str, Any]) -> Path:
    return cache_dir() / "proved" / __version__ / _key(data)


def remember(certificate: Certificate) -> None:
    """Note that this was just proved. A cache that cannot be written only costs time later."""
    with contextlib.suppress(OSError):
        write_atomic(_record(certificate.to_dict()), b"")


def _trusted(data: dict[str, Any]) -> bool:
    with contextlib.suppress(OSError):
        return _key(data) in json.loads(MANIFEST.read_text()).values() or _record(data).exists()
    return False


def _in_order(table: dict[str, Any], names: list[str]) -> dict[str, Any]:
    if sorted(table) != sorted(names):
        raise InputError(f"order: lists {names}, and the plant has {list(table)}")
    return {name: table[name] for name in names}


def read_claim(path: PathLike) -> tuple[Certificate, bool]:
    """What a file claims, not yet proved, and whether it is on record as proved."""
    try:
        data = read_json(path, KIND, VERSION)
    except InputError as error:
        raise CertificateError(str(error)) from None
    try:
        table = data["plant"]
        plant = Plant(table | {key: _in_order(table[key], data["order"][key]) for key in ORDERED})
        frame, flags = floats(data["frame"], "frame"), (data["clipped"], data["continuous"])
        if frame.shape != (plant.n,) * 2 or np.triu(frame, 1).any() or not (np.diag(frame) > 0).all():
            raise InputError("frame: expected a lower-triangular matrix with a positive diagonal")
        if not all(isinstance(flag, bool) for flag in flags) or not np.isfinite(frame).all():
            raise InputError("clipped and continuous must be true or false, and frame finite")
        if not isinstance(data["barriers"], list) or not (data["barriers"] or flags[0]):
            raise InputError("barriers: expected a list of expressions")
        candidate = Candidate(tuple(data["barriers"]), flags[0], vector(data["centre"], plant.n, "centre"), frame)
        bound = vector(data["attack_bound"], len(plant.vulnerable), "attack_bound")
        return Certificate(plant, candidate, bound, flags[1], data["evidence"]), _trusted(data)
    except KeyError as error:
        raise CertificateError(f"{path}: the key {error} is missing") from None
    except (TypeError, ValueError) as error:
        raise CertificateError(f"{path}: {error}") from None


def reprove(claim: Certificate, plant: Plant | None = None, *, continuous: bool | None = None) -> Verdict:
    """Prove a certificate's claim from scratch, for its own plant or another with the same states."""
    plant, continuous = plant or claim.plant, claim.continuous if continuous is None else continuous
    if plant.states != claim.plant.states or len(plant.vulnerable) != len(claim.attack_bound):
        raise UnprovedError(f"the certificate is for {claim.plant}, whose states or inputs differ from {plant}")
    candidate, bound = claim.candidate, plant.bound(claim.attack_bound)
    if not (candidate.region(plant).depths > 0).all():
        return Verdict("undecided", "the certificate's centre is not inside its set")
    evidence = claim.to_dict()["evidence"]
    if evidence.get("prover") == "matrix":
        with contextlib.suppress(KeyError, TypeError, ValueError, IndexError):  # a damaged law is sought anew
            if verdict := check_law(plant, candidate, bound, continuous, read_law(evidence, plant)):
                return verdict
    return decide(plant, candidate, bound, continuous, budget=10 * BUDGET)


def _proved(verdict: Verdict, subject: str) -> Certificate:
    if verdict.certificate is None:
        raise UnprovedError(f"{subject} is {verdict.status}: {verdict.reason}")
    remember(verdict.certificate)
    return verdict.certificate


def load_certificate(path: PathLike, plant: Plant | PathLike | None = None) -> Certificate:
    """Read a certificate. One that was edited, or is wanted for another plant, is proved again or refused."""
    claim, trusted = read_claim(path)
    target = claim.plant if plant is None else load_plant(plant)
    if trusted and target.fingerprint == claim.plant.fingerprint:
        return claim
    return _proved(reprove(claim, target), f"the claim of {path}")


def held_certificate(source: Certificate | PathLike, plant: Plant | None = None) -> Certificate:
    """The certificate as a shield needs it: proved for this plant, with inputs held for its dt."""
    certificate = source if isinstance(source, Certificate) else load_certificate(source, plant)
    plant = plant or certificate.plant
    if plant.fingerprint == certificate.plant.fingerprint and not certificate.continuous:
        return certificate
    return _proved(reprove(certificate, plant, continuous=False), f"for {plant} with held inputs, the certificate")


@functools.cache
def _built_in(name: str) -> Certificate:
    return load_certificate(FOLDER / f"{name}.json")


def _slot(plant: Plant, request: dict[str, Any]) -> Path:
    return cache_dir() / "certificates" / f"{digest([__version__, plant.to_dict(), plant.fingerprint, request])}.json"


def recall(plant: Plant, request: dict[str, Any]) -> Certificate | None:
    """A stored answer to this request (the arguments of `synthesize` that are not defaults), if there is one."""
    with contextlib.suppress(InputError):  # missing or damaged: synthesise again
        return load_certificate(_slot(plant, request), plant)
    for name in BUILT_IN if not request else ():  # last, because it loads the built-in plants
        known = load_plant(name)
        if (known.fingerprint, known.min_volume) == (plant.fingerprint, plant.min_volume):
            return _built_in(name)
    return None


def keep(certificate: Certificate, request: dict[str, Any]) -> None:
    with contextlib.suppress(OSError):
        certificate.save(_slot(certificate.plant, request))


def write_built_in(certificates: dict[str, Certificate]) -> None:
    for name, certificate in certificates.items():
        certificate.save(FOLDER / f"{name}.json")
    write_json(MANIFEST, {name: _key(certificate.to_dict()) for name, certificate in certificates.items()})
