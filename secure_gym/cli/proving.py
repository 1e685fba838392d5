"""Commands about plants and proofs."""

import contextlib
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from .. import synthesis
from ..checker import Verdict
from ..errors import SynthesisError
from ..families.barriers.search import verification
from ..model.checks import describe
from ..model.plant import Plant
from ..model.readers.loading import load_plant
from ..plants import BUILT_IN, V1_TASKS, WITH_V1
from ..shields import certificate_for
from ..synthesis import store
from .output import FAILURE, SUCCESS, Result, numbers, paragraphs, table, target, terms, volume
from .reading import chosen_plant, given, refuse


def _search_options(args: Namespace) -> dict[str, Any]:
    """Only what the user gave, so that `synthesize` chooses the rest."""
    return given(args, "degree", "family", "continuous", "prover", "min_volume", "time_limit") | {"progress": True}


@contextlib.contextmanager
def _noting_assumptions(plant: Plant) -> Iterator[None]:
    """A failure may be owed to a value that the user never gave."""
    try:
        yield
    except SynthesisError as error:
        if plant.assumed:
            error.add_note(terms(plant, None).text)
        raise


def _ids(name: str, version: str) -> dict[str, str]:
    stem = BUILT_IN[name]
    return {"id": f"{stem}-{version}", "attacker_id": f"{stem}Attacker-{version}"}


def plants(args: Namespace) -> Result:
    """List the built-in plants' environment ids, each with its certificate."""
    entries = []
    lines = []
    for name in BUILT_IN:
        plant = load_plant(name)
        attacked = ", ".join(plant.label(plant.inputs[j]) for j in plant.vulnerable)
        certificates = {"v0": certificate_for(plant)}
        if name in WITH_V1 or name in V1_TASKS:
            certificates["v1"] = certificate_for(plant, "v1")
        versions = {}
        for version, certificate in certificates.items():
            ids = _ids(name, version)
            versions[version] = ids | terms(plant, certificate).data
            claim = [attacked, numbers(certificate.attack_bound), certificate.family, volume(certificate)]
            lines.append([name, ids["id"], plant.n, *claim, plant.description if version == "v0" else ""])
        about = {"name": name, "description": plant.description, "states": plant.states, "inputs": plant.inputs}
        entries.append(about | versions["v0"] | {"v1": versions.get("v1")})
    headings = ["name", "id", "states", "attacked", "attack bound", "family", "volume", "description"]
    return Result({"plants": entries}, table(headings, lines))


def certify(args: Namespace) -> Result:
    """Find and prove a set and an attack bound; save the certificate and draw it."""
    from .. import plots

    plant = chosen_plant(args)
    path = target(args.out, "certificate.json")
    with _noting_assumptions(plant):
        certificate = synthesis.synthesize(plant, args.attack_bound, args.barrier, **_search_options(args), cache=True)
    files = [certificate.save(path), plots.save(plots.certificate_figure(certificate), path.with_suffix(".png"))]
    claim = terms(plant, certificate)
    return Result({"status": "proved"} | claim.data, f"{plant.name}: proved\n{claim.text}").with_files(files)


def _decide(args: Namespace) -> tuple[Plant, Verdict]:
    if args.plant.lower().endswith(".json"):
        refuse(args, ("barrier", "attack_bound", "prover", "budget"), "a certificate brings its own claim and evidence")
        submission, _ = store.read_claim(args.plant)
        plant = chosen_plant(args, submission.plant)
        return plant, store.reprove(submission, plant, continuous=args.continuous or None)
    plant = chosen_plant(args)
    if args.barrier is None and args.attack_bound is None:
        refuse(args, ("prover", "budget"), "without --barrier or --attack-bound, the plant's certificate is checked")
        with _noting_assumptions(plant):
            return plant, store.reprove(certificate_for(plant), plant, continuous=args.continuous)
    options = given(args, "continuous", "prover", "budget")
    return plant, verification.verify(plant, args.barrier, args.attack_bound, **options)


def verify(args: Namespace) -> Result:
    """Prove or refute a set for a plant, or prove a certificate (.json) again from scratch."""
    plant, verdict = _decide(args)
    data: dict[str, Any] = {"status": verdict.status, "reason": verdict.reason, "boxes": verdict.boxes}
    lines = [f"{verdict.status}: {verdict.reason}"]
    for key, state in {"counterexample": verdict.counterexample, "suspect": verdict.suspect}.items():
        data[key] = None if state is None else state.tolist()
        if state is not None:
            lines.append(f"{key}: {describe(plant.states, state)}")
    claim = terms(plant, verdict.certificate)
    return Result(data | claim.data, "\n".join([*lines, claim.text]).strip(), SUCCESS if verdict else FAILURE)


def frontier(args: Namespace) -> Result:
    """Plot the certified volume fraction against the attack bound."""
    from .. import plots

    plant = chosen_plant(args)
    path = target(args.out, "frontier.png")
    with _noting_assumptions(plant):
        points = synthesis.frontier(plant, args.points, **_search_options(args))
    rows = []
    lines = []
    for bound, certificate in points:
        family = certificate.family if certificate else None
        fraction = certificate.volume_fraction if certificate else None
        rows.append({"attack_bound": bound.tolist(), "volume_fraction": fraction, "family": family})
        lines.append([numbers(bound), volume(certificate) if certificate else "none found", family or ""])
    claim = terms(plant, next((certificate for _, certificate in reversed(points) if certificate), None))
    text = paragraphs(
        table(["attack bound", "volume kept", "family"], lines), f"The claim at the largest bound:\n{claim.text}"
    )
    data = {key: claim.data[key] for key in ("plant", "vulnerable", "dt", "assumed", "claim")} | {"rows": rows}
    return Result(data, text).with_files([plots.save(plots.frontier_figure(plant, points), path)])
