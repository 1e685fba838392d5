"""What each shield withstands on each built-in plant, and its price: the manual's table and figure."""

import argparse
import time
from typing import Any

from secure_gym import BUILT_IN, load_plant, plots
from secure_gym.bench import run_benchmark
from secure_gym.bench.scores import Row
from secure_gym.bench.tables import broken_text, price_text
from secure_gym.files import write_json
from secure_gym.shields import SHIELDS, certificate_for

from .measure import OUT

SCRIPTED = ["greedy", "high", "low"]
EPISODES = 50
EPISODES_IF_SLOW = 8  # the predictive filter and a shield with tubes take about a millisecond for each step


def measure(name: str) -> list[Row]:
    """The search is too slow for tubes and for `predictive`, and `predictive` for tubes' plants and curved limits."""
    plant = load_plant(name)
    others = [shield for shield in SHIELDS if shield != "predictive"]
    parts = [(others, SCRIPTED, EPISODES_IF_SLOW)]
    if not certificate_for(plant, "largest").region.is_costly:
        parts = [(others, [*SCRIPTED, "search"], EPISODES)]
        if all(limit.degree <= 1 for limit in plant.safe_set.scaled):
            parts.append((["predictive"], ["greedy"], EPISODES_IF_SLOW))
    options: dict[str, Any] = {"certificate": "largest", "out": OUT / "shields", "workers": 1, "progress": False}
    return [entry for part in parts for entry in run_benchmark([plant], *part, sweep="only", **options)["withstood"]]


def text(entry: Row | None) -> str:
    if entry is None:
        return "not run"
    if entry["error"]:
        return "refuses" if entry["refused"] else f"FAILED: {entry['error']}"
    return f"{broken_text(entry)} / {price_text(entry)}".replace("*", "†")


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.shields", description=__doc__)
    parser.add_argument("plants", nargs="*", default=list(BUILT_IN), help="names or files; by default all built-in")
    parser.add_argument("--figure", default=OUT / "withstood.png", help="the manual's is docs/figures/withstood.png")
    args = parser.parse_args()
    print(
        f"| plant | {' | '.join(f'`{shield}`' for shield in SHIELDS)} | CPU time |\n"
        + "| --- " * (2 + len(SHIELDS))
        + "|"
    )
    entries = []
    for name in args.plants:
        began = time.process_time()
        own = {entry["shield"]: entry for entry in measure(name)}
        figures = " | ".join(text(own.get(shield)) for shield in SHIELDS)
        print(f"| `{name}` | {figures} | {time.process_time() - began:.0f} s |", flush=True)
        entries += own.values()
    write_json(OUT / "withstood.json", entries)
    print(f"\nwrote {plots.save(plots.withstood_figure(entries), args.figure)}")


if __name__ == "__main__":
    main()
