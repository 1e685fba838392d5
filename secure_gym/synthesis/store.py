"""Loading certificates, and the shipped and per-user collections of them."""

import contextlib
import functools
import tomllib
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from .._version import __version__
from ..certificate import Certificate, certify
from ..checker import Verdict, check
from ..errors import CertificateError, InputError, UnprovedError
from ..families.observers import for_plant
from ..families.stored import read_submission
from ..files import PathLike, cache_dir, digest, read_json, write_json
from ..model.plant import Plant
from ..model.readers.loading import load_plant
from ..plants import BUILT_IN, FOLDER
from ..proofs import record
from ..proofs.claim import BUDGET, Unproved
from ..proofs.submission import KIND, VERSION, Submission
from .backups import as_backup
from .registry import STRATEGIES

_PATIENT_BUDGET = 10 * BUDGET  # a claim from a file was proved once, maybe with more than the default
_LARGEST_FILE = 256 * 2**20

Request = Mapping[str, object]  # the arguments of `synthesize` that are not defaults


def read_claim(path: PathLike) -> tuple[Submission, bool]:
    """What a file claims, not yet proved, and whether it is on record as proved."""
    try:
        table = read_json(path, KIND, VERSION, _LARGEST_FILE)
    except InputError as error:
        raise CertificateError(str(error)) from None
    try:
        submission = read_submission(table)
        submission.claim.region  # noqa: B018 (a set that cannot be built is a fault of the file)
        return submission, record.holds(submission.digest())
    except KeyError as error:
        raise CertificateError(f"{path}: the key {error} is missing") from None
    except (TypeError, ValueError, OverflowError, RecursionError, Unproved) as error:
        raise CertificateError(f"{path}: {error}") from None


def _check_covers(own: Plant, plant: Plant) -> None:
    if plant.states != own.states or len(plant.vulnerable) != len(own.vulnerable) or plant.m != own.m:
        raise UnprovedError(f"the certificate is for {own}, whose states or inputs differ from {plant}")
    if plant.outputs and not own.outputs:
        raise UnprovedError(
            f"the certificate assumes that every state is measured, and the plant has only {', '.join(plant.outputs)}; "
            "synthesise one for this plant"
        )
    for name, proved, asked in zip(plant.states, own.measurement_error, plant.measurement_error):
        if asked > proved:
            raise UnprovedError(
                f"the certificate covers a measurement error of {proved:g} on {name}, and the plant has {asked:g}; "
                "synthesise one for this plant"
            )
    if plant.delay > own.delay:
        raise UnprovedError(
            f"the certificate covers a delay of {own.delay} steps, and the plant has {plant.delay}; "
            "synthesise one for this plant"
        )


def reprove(source: Certificate | Submission, plant: Plant | None = None, *, continuous: bool | None = None) -> Verdict:
    """Prove a claim from scratch, whatever the record says, for its own plant or another with the same states."""
    own = source.claim
    _check_covers(own.plant, plant or own.plant)
    try:
        claim = replace(
            for_plant(own, plant or own.plant), continuous=own.continuous if continuous is None else continuous
        )
    except Unproved as failure:
        return Verdict("undecided", str(failure))
    with record.ignored():
        if claim.observer is not None:
            return check(claim, source.evidence, _PATIENT_BUDGET)
        return STRATEGIES[own.shape.family(own.region)].reprove(claim, source.evidence, _PATIENT_BUDGET)


def _proved(verdict: Verdict, subject: str) -> Certificate:
    if verdict.certificate is None:
        raise UnprovedError(f"{subject} is {verdict.status}: {verdict.reason}")
    record.share(verdict.certificate.digest)
    return verdict.certificate


def load_certificate(path: PathLike, plant: Plant | PathLike | None = None, *, backup: object = None) -> Certificate:
    """Read a certificate. One that was edited, or is wanted for another plant, is proved again or refused.

    Args:
        path: A file that `Certificate.save` wrote.
        plant: The plant that it is wanted for. The default is the one in the file.
        backup: For tubes that were made with your own backup controller, that function or policy. No file holds it.

    Returns:
        The certificate, for that plant.

    Raises:
        CertificateError: The file cannot be read, or its claim cannot be proved for the plant.
    """
    submission, on_record = read_claim(path)
    target = submission.plant if plant is None else load_plant(plant)
    shape = submission.claim.shape.with_backup(None if backup is None else as_backup(backup, target))
    if shape is not submission.claim.shape:
        submission = submission._replace(claim=replace(submission.claim, shape=shape))
    if on_record and target.fingerprint == submission.plant.fingerprint:
        return certify(submission)
    return _proved(reprove(submission, target), f"the claim of {path}")


def held_certificate(source: Certificate | PathLike, plant: Plant | None = None) -> Certificate:
    """The certificate as a shield needs it: proved for this plant, with inputs held for its dt."""
    certificate = source if isinstance(source, Certificate) else load_certificate(source, plant)
    plant = plant or certificate.plant
    if plant.fingerprint == certificate.plant.fingerprint and not certificate.continuous:
        return certificate
    return _proved(reprove(certificate, plant, continuous=False), f"for {plant} with held inputs, the certificate")


@functools.cache
def _shipped(stem: str) -> Certificate:
    path = FOLDER / f"{stem}.json"
    certificate = load_certificate(path)
    if certificate.region.is_costly:  # estimating the volume again would take thousands of proofs
        vars(certificate)["volume_fraction"] = read_json(path, KIND, VERSION)["volume_fraction"]
    return certificate


@functools.cache
def _state_count(name: str) -> int:
    return len(tomllib.loads((FOLDER / f"{name}.toml").read_text(encoding="utf-8"))["states"])


def built_in_name(plant: Plant) -> str | None:
    """The built-in plant that poses the same problem, if there is one."""
    for name in BUILT_IN:
        if _state_count(name) != plant.n:  # reading the file is much quicker than building its plant
            continue
        known = load_plant(name)
        if (known.fingerprint, known.min_volume) == (plant.fingerprint, plant.min_volume):
            return name
    return None


def shipped(plant: Plant, edition: str) -> Certificate | None:
    """A built-in plant's certificate: that of its "v0" or "v1" id, or the "largest"."""
    name = built_in_name(plant)
    if name is None:
        return None
    stems = {"v0": [name], "v1": [f"{name}-v1", name], "largest": [f"{name}-largest", f"{name}-v1", name]}[edition]
    return _shipped(next(stem for stem in stems if (FOLDER / f"{stem}.json").exists()))


def _slot(plant: Plant, request: Request) -> Path:
    return cache_dir() / "certificates" / f"{digest([__version__, plant.to_dict(), plant.fingerprint, request])}.json"


def recall(plant: Plant, request: Request) -> Certificate | None:
    """A stored answer to this request, if there is one."""
    with contextlib.suppress(InputError):  # missing or damaged: synthesise again
        return load_certificate(_slot(plant, request), plant)
    return None if request else shipped(plant, "largest")


def keep(certificate: Certificate, request: Request) -> None:
    with contextlib.suppress(OSError):
        certificate.save(_slot(certificate.plant, request))


def ship(certificates: Mapping[str, Certificate]) -> None:
    """Write certificates into the package under these file stems, and put every shipped file on record."""
    for stem, certificate in certificates.items():
        certificate.save(FOLDER / f"{stem}.json")
    files = sorted(set(FOLDER.glob("*.json")) - {record.SHIPPED})
    write_json(record.SHIPPED, {path.stem: load_certificate(path).digest for path in files})
