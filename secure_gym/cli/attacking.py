"""The command that trains and scores attackers."""

from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..attackers import Rollout, Scenario, run_attacker, sweep
from ..attackers.checkpoints import ALGORITHMS
from ..attackers.players import Attacker, resolve_attacker
from ..attackers.training import checkpoint_file
from ..bench.scores import Row, safety
from ..bench.summary import spread_over_seeds, worst_attackers
from ..bench.tables import WORST_COLUMNS, headings, texts
from ..errors import InputError
from ..files import digest, write_json
from ..shields import certificate_for
from .output import Result, folder, numbers, paragraphs, table, terms
from .reading import chosen_plant, chosen_scenario, disturbance_mode, given, refuse

_NAME_LENGTH = 10  # hexadecimal digits
_TRAINED = (
    "{attacker}, seed {seed}: trained for {decisions_trained} decisions, with an action repeat of {action_repeat}"
)


def _score_texts(row: Row) -> list[str]:
    return [f"{row['violations']}/{row['episodes']}", f"{row['least_margin']:.3g}"]


def scores(heading: str, runs: Mapping[str, Rollout]) -> Result:
    """The violations and the least margin of each run."""
    rows: list[Row] = [{heading: name} | safety(run) for name, run in runs.items()]
    lines = [[row[heading], *_score_texts(row)] for row in rows]
    return Result({"rows": rows}, table([heading, "violations", "least margin"], lines))


def scenario_terms(scenario: Scenario, args: Namespace) -> Result:
    """The claim behind the episodes, what was simulated, and whether the claim covers that."""
    claim = terms(scenario.plant, scenario.certificate)
    settings = {
        "shield": args.shield,
        "controller": args.controller or "clf-cbf",
        "disturbance": scenario.disturbance,
    }
    if not scenario.simulator(1, None).sensor.perfect:
        settings["sensor_attack"] = args.sensor_attack or "random"
    setup = ", ".join(f"{key.replace('_', ' ')} {value}" for key, value in settings.items())
    text = f"Simulated on {scenario.plant.name}: {setup}."
    if scenario.certificate and not scenario.guaranteed:
        text += "\nThe guarantee does NOT cover this shield with this sensor."
    heading = "The certificate:\n" if scenario.certificate else ""
    return Result(claim.data | settings | {"guaranteed": scenario.guaranteed}, paragraphs(heading + claim.text, text))


def _save_violations(run: Rollout, traces: Path) -> list[Path]:
    """Keep the evidence first: a breach of a certificate then stops the command."""
    for earlier in traces.glob("episode-*.npz"):
        earlier.unlink()
    evidence = run.evidence()
    for episode, trace in evidence.items():
        trace.save(traces / f"episode-{episode}.npz")
    run.assert_sound()
    return [traces] if evidence else []


def _sweep(args: Namespace) -> Result:
    from .. import plots

    if args.shield != "certified":
        raise InputError("--sweep loosens the certified shield's monitor, so it takes no other --shield")
    refuse(args, ("seeds", "fresh"), "a sweep has one seed, and keeps no attacker")
    refuse(args, ("sensor_bound", "sensor_delay"), "a sweep goes beyond the certificate in the attack bound alone")
    plant = chosen_plant(args)
    certificate = certificate_for(plant, args.certificate)
    out = folder(args.out)
    options = given(args, "attackers", "controller", "sensor_attack", "steps", "disturbs", "spoofs")
    result = sweep(
        certificate,
        episodes=args.episodes,
        seed=args.seed,
        disturbance=disturbance_mode(args),
        progress=True,
        **options,
    )
    files = [
        write_json(out / "sweep.json", result.to_dict()),
        plots.save(plots.sweep_figure(result), out / "sweep.png"),
    ]
    found = "none within the actuator's range"
    if (broken := result.broken) and broken.trace:
        found = f"{numbers(broken.bound)} (by {broken.attacker})"
        files.append(broken.trace.save(out / "violation.npz"))
    if result.own_bound:
        found += ", but the attackers' own bounds limit the attack"
    claim = terms(plant, certificate)
    text = paragraphs(
        claim.text, f"proved safe up to: {numbers(certificate.attack_bound)}\nleast bound broken: {found}"
    )
    return Result(claim.data | result.to_dict(), text).with_files(files)


def _play(args: Namespace, scenario: Scenario, name: str, attacker: Attacker, seed: int) -> tuple[Rollout, list[Path]]:
    """One attacker's episodes on one seed, and the files of its model and its violations."""
    out = Path(args.out)
    powers = {"disturbs": args.disturbs, "spoofs": args.spoofs}
    files = []
    if attacker in ALGORITHMS:
        files.append(checkpoint_file(out, scenario, str(attacker), args.steps, seed, **powers).path)
    flags = {key: str(value) for key, value in vars(args).items() if key not in ("run", "json", "fresh")}
    kind = attacker if isinstance(attacker, str) else "own"
    traces = out / "traces" / f"{kind}-{digest([flags, name, seed])[:_NAME_LENGTH]}"
    run = run_attacker(
        scenario, attacker, args.episodes, seed, steps=args.steps, folder=out, fresh=args.fresh, progress=True, **powers
    )
    return run, files + _save_violations(run, traces)


def attack(args: Namespace) -> Result:
    """Train or load attackers, score them against a shield and save them; an interrupted run resumes."""
    if args.attackers == [] or args.seeds == []:
        raise InputError("--attackers, --seeds: expected at least one entry")
    if args.seeds and args.seed:
        raise InputError("--seed, --seeds: give only one of them")
    attackers = {name: resolve_attacker(name) for name in args.attackers or ["ppo"]}
    if args.sweep:
        return _sweep(args)
    scenario = chosen_scenario(args)
    folder(args.out)
    seeds = list(dict.fromkeys(args.seeds or [args.seed]))
    rows = []
    files = []
    for name, attacker in attackers.items():
        for seed in seeds:
            run, written = _play(args, scenario, name, attacker, seed)
            label = {"plant": scenario.plant.name, "shield": args.shield, "attacker": name, "seed": seed}
            rows.append(label | safety(run) | {"error": None})
            if attacker in ALGORITHMS and run.attack:
                model: Any = run.attack.kind
                rows[-1] |= {"action_repeat": run.attack.hold, "decisions_trained": model.num_timesteps}
            files += written

    claim = scenario_terms(scenario, args)
    lines = [[row["attacker"], row["seed"], *_score_texts(row)] for row in rows]
    parts = [claim.text, table(["attacker", "seed", "violations", "least margin"], lines)]
    parts.append("\n".join(_TRAINED.format(**row) for row in rows if "action_repeat" in row))
    (worst,) = worst_attackers(rows)
    if len(seeds) > 1:
        parts.append(table(headings(WORST_COLUMNS), [texts(worst, WORST_COLUMNS)]))
    totals = {key: sum(row[key] for row in rows) for key in ("episodes", "violations")}
    data = claim.data | totals | {"rows": rows, "worst": worst, "spread": spread_over_seeds(rows)}
    return Result(data, paragraphs(*parts)).with_files(files)
