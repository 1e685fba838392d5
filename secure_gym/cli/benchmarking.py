"""The commands that compare shields, and inputs."""

import itertools
import sys
import textwrap
from argparse import Namespace

from ..bench import run_benchmark, worst_attackers, write_reports
from ..bench.runner import DEFAULT_ATTACKERS, DEFAULT_PLANTS, DEFAULT_SHIELDS, Results, plants_of
from ..bench.scores import Row
from ..bench.tables import broken_text, bug_notice, price_text, remark
from ..files import write_json
from ..model.plant import Plant
from ..plants import BUILT_IN
from ..shields import SHIELDS
from ..synthesis import ranking
from .output import FAILURE, SUCCESS, Result, folder, paragraphs, table, target
from .reading import chosen_plant, disturbance_mode, given

_BANNER = "!" * 80
_WIDTH = 100  # columns
_LONGEST_NAME = 16
_SWEEP_LEGEND = """broken at: the least bound at which an attacker won, over the proved one
price: the task's cost with no attack (*: some of its episodes were unsafe)"""
_LEGEND = "clamped, filtered: steps on which the monitor, and the filter, changed a command under that attack"


def _name(text: str) -> str:
    return text if len(text) <= _LONGEST_NAME else "..." + text[3 - _LONGEST_NAME :]


def _trouble(entry: Row) -> str:
    """A baseline's refusal says what it needs, and ends in what the plant has instead."""
    if entry.get("refused"):
        return f"refused: {entry['error'].rpartition(', and ')[2]}"
    return f"failed: {' '.join(entry['error'].split())}"


def _sweep_line(entry: Row) -> list[str]:
    if entry["error"]:
        return [_trouble(entry)]
    return [broken_text(entry), _name(entry["attacker"] or "-"), price_text(entry), remark(entry)]


def _worst_line(rows: list[Row], baseline: Row) -> list[str]:
    if failed := next((row for row in rows if row["error"]), None):
        return [_trouble(failed)]
    (worst,) = worst_attackers(rows)
    row = next(row for row in rows if (row["attacker"], row["seed"]) == (worst["attacker"], worst["worst_seed"]))
    fails = any(row["violations"] for row in rows if row["attacker"] == "none")
    figures = [f"{row['violations']}/{row['episodes']}", f"{row['clamp_rate']:.0%}", f"{row['filter_rate']:.0%}"]
    return [_name(row["attacker"]), *figures, remark(baseline) or "fails with no attack" * fails]


def summary(results: Results) -> str:
    """One line for each plant and shield."""
    if "withstood" in results:
        headings, legend = ["broken at", "by", "price"], _SWEEP_LEGEND
        lines = {(entry["plant"], entry["shield"]): _sweep_line(entry) for entry in results["withstood"]}
    else:
        headings, legend = ["worst", "unsafe", "clamped", "filtered"], _LEGEND
        baselines = {(entry["plant"], entry["shield"]): entry for entry in results["baselines"]}
        groups = itertools.groupby(results["rows"], lambda row: (row["plant"], row["shield"]))
        lines = {pair: _worst_line(list(rows), baselines.get(pair, {})) for pair, rows in groups}
    text = table(["plant", "shield", *headings, "remark"], ([*map(_name, pair), *line] for pair, line in lines.items()))
    fitted = [line if len(line) <= _WIDTH else line[: _WIDTH - 3] + "..." for line in text.splitlines()]
    return paragraphs("\n".join(fitted), legend)


def _assumptions(plants: list[Plant]) -> str:
    sentences = (f"{plant.name}, assumed: {sentence}" for plant in plants for sentence in plant.assumed)
    return "\n".join(textwrap.fill(sentence, _WIDTH, subsequent_indent="  ") for sentence in sentences)


def bench(args: Namespace) -> Result:
    """Run plants × shields × attackers × seeds; a finished run is reused if it is sure to be the same."""
    sources = list(BUILT_IN) if args.plants == ["all"] else args.plants
    if sources is None:
        sources = plants_of(args.certificate) or DEFAULT_PLANTS
    plants = [chosen_plant(args, source) for source in sources]
    results = run_benchmark(
        plants,
        SHIELDS if args.shields == ["all"] else args.shields,
        DEFAULT_ATTACKERS if args.attackers is None else args.attackers,
        args.episodes,
        args.seeds,
        disturbance=disturbance_mode(args),
        training_steps=args.steps,
        out=folder(args.out),
        progress=True,
        **given(args, "certificate", "controller", "sensor_attack", "sensor_bound", "sensor_delay"),
        **given(args, "sweep", "tune", "disturbs", "spoofs", "fresh", "workers", "scheduler", "worker_timeout"),
    )
    if notice := bug_notice(results):
        print(f"\n{_BANNER}\n{notice}\n{_BANNER}\n", file=sys.stderr)
    were_named = args.shields not in (["all"], list(DEFAULT_SHIELDS))  # if not, a refusal is nothing that was asked for
    status = FAILURE if notice else SUCCESS
    for what, entries in {"runs": results["rows"], "sweeps": results.get("withstood", [])}.items():
        if failed := sum(bool(entry["error"]) and (were_named or not entry.get("refused")) for entry in entries):
            print(f"secure-gym: {failed} of {len(entries)} {what} failed", file=sys.stderr)
            status = FAILURE
    parts = [_assumptions(plants), summary(results)]
    if reused := results["reused"]:
        parts.append(f"reused {len(reused)} of {len(results['rows'])} runs; --fresh runs them again")
    return Result(results, paragraphs(*parts) + "\n", status).with_files(write_reports(results, args.out))


def rank(args: Namespace) -> Result:
    """Order the inputs by how little an attack on each can be allowed: protect the first one first."""
    from .. import plots

    plant = chosen_plant(Namespace(**vars(args), vulnerable=()))  # each input takes its turn
    path = target(args.out, "ranking.json")
    found = ranking.rank(plant, **given(args, "min_volume", "family", "time_limit"), progress=True, cache=True)
    data = found.to_dict()
    files = [write_json(path, data), plots.save(plots.ranking_figure(found), path.with_suffix(".png"))]
    status = SUCCESS if any(entry.certificate for entry in found) else FAILURE
    return Result(data, f"{found}\n", status).with_files(files)
