"""Commands about plants and proofs."""

from argparse import Namespace
from typing import Any

from .. import store, synthesis, verification
from ..certificate import Certificate
from ..errors import InputError
from ..model.checks import describe
from ..model.loading import load_plant
from ..model.plant import Plant
from ..plants import BUILT_IN
from ..shields import certificate_for
from .output import Outcome, numbers, table, target, with_files


def chosen_plant(args: Namespace, source: Any = None) -> Plant:
    changes = {key: getattr(args, key, None) for key in ("vulnerable", "dt", "min_volume")}
    return load_plant(source or args.plant, **{key: value for key, value in changes.items() if value is not None})


def _facts(certificate: Certificate) -> dict[str, Any]:
    return {
        "plant": certificate.plant.name,
        "attack_bound": certificate.attack_bound.tolist(),
        "volume_fraction": certificate.volume_fraction,
        "volume_is_estimate": certificate.volume_is_estimate,
        "continuous": certificate.continuous,
        "prover": certificate.prover,
    }


def _volume(certificate: Certificate) -> str:
    return f"{100 * certificate.volume_fraction:.3g}%" + " (estimate)" * certificate.volume_is_estimate


def _lines(certificate: Certificate) -> str:
    return f"\nattack bound: {numbers(certificate.attack_bound)}\nvolume kept: {_volume(certificate)}"


def _search_options(args: Namespace) -> dict[str, Any]:
    return {key: getattr(args, key) for key in ("degree", "family", "continuous", "prover")} | {"progress": True}


def plants(args: Namespace) -> Outcome:
    """List the built-in plants and their certificates."""
    entries, lines = [], []
    for name, stem in BUILT_IN.items():
        plant = load_plant(name)
        certificate, attacked = certificate_for(plant), [plant.inputs[j] for j in plant.vulnerable]
        about = {
            "name": name,
            "id": f"{stem}-v0",
            "attacker_id": f"{stem}Attacker-v0",
            "description": plant.description,
        }
        entries.append(
            about | {"states": plant.states, "inputs": plant.inputs, "vulnerable": attacked} | _facts(certificate)
        )
        lines.append(
            [name, about["id"], plant.n, numbers(certificate.attack_bound), _volume(certificate), plant.description]
        )
    return Outcome({"plants": entries}, table(["name", "id", "states", "attack bound", "volume", "description"], lines))


def certify(args: Namespace) -> Outcome:
    """Find and prove a set and an attack bound; save the certificate and draw it."""
    from .. import plots

    plant, path = chosen_plant(args), target(args.out, "certificate.json")
    certificate = synthesis.synthesize(plant, args.attack_bound, args.barrier, **_search_options(args), cache=True)
    files = [certificate.save(path), plots.save(plots.certificate_figure(certificate), path.with_suffix(".png"))]
    hold = "in continuous time" if certificate.continuous else f"with inputs held for {plant.dt:g} s"
    text = f"{plant.name}: proved {hold}{_lines(certificate)}"
    return with_files(Outcome({"status": "proved"} | _facts(certificate), text), files)


def verify(args: Namespace) -> Outcome:
    """Prove or refute a set for a plant, or prove a certificate (.json) again from scratch."""
    if args.plant.lower().endswith(".json"):
        if args.barrier is not None or args.attack_bound is not None:
            raise InputError("a certificate brings its own barrier and attack bound")
        claim = store.read_claim(args.plant)[0]
        plant = chosen_plant(args, claim.plant)
        verdict = store.reprove(claim, plant, continuous=args.continuous or None)
    elif args.barrier is None and args.attack_bound is None:
        plant = chosen_plant(args)
        verdict = store.reprove(certificate_for(plant), plant, continuous=args.continuous)
    else:
        plant = chosen_plant(args)
        options = {"continuous": args.continuous, "prover": args.prover, "budget": args.budget}
        verdict = verification.verify(plant, args.barrier, args.attack_bound, **options)
    data = {"status": verdict.status, "reason": verdict.reason, "boxes": verdict.boxes}
    text = f"{verdict.status}: {verdict.reason}"
    for key, state in {"counterexample": verdict.counterexample, "suspect": verdict.suspect}.items():
        data[key] = None if state is None else state.tolist()
        text += "" if state is None else f"\n{key}: {describe(plant.states, state)}"
    if verdict.certificate:
        data |= _facts(verdict.certificate)
        text += _lines(verdict.certificate)
    return Outcome(data, text, 0 if verdict else 1)


def frontier(args: Namespace) -> Outcome:
    """Plot certified volume against attack bound."""
    from .. import plots

    plant, path = chosen_plant(args), target(args.out, "frontier.png")
    points = synthesis.frontier(plant, args.points, **_search_options(args))
    rows = [{"attack_bound": bound.tolist(), "volume_fraction": c and c.volume_fraction} for bound, c in points]
    text = table(["attack bound", "volume kept"], ([numbers(b), _volume(c) if c else "none found"] for b, c in points))
    return with_files(
        Outcome({"plant": plant.name, "rows": rows}, text), [plots.save(plots.frontier_figure(plant, points), path)]
    )
