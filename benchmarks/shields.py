"""What each shield withstands on each built-in plant, and its price: the manual's table and figure."""

import argparse
import time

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
    """Every shield on a plant has the same episodes and attackers, but for the slow `predictive`."""
    has_tubes = certificate_for(load_plant(name), "largest").region.is_costly
    slow = [shield for shield in SHIELDS if has_tubes or shield == "predictive"]
    quick = [shield for shield in SHIELDS if shield not in slow]
    options = {"sweep": True, "certificate": "largest", "out": OUT / "shields", "workers": 1, "progress": False}
    entries = []
    for shields, attackers, episodes in (quick, [*SCRIPTED, "search"], EPISODES), (slow, SCRIPTED, EPISODES_IF_SLOW):
        if shields:
            entries += run_benchmark([name], shields, attackers, episodes, **options)["withstood"]  # type: ignore[arg-type]
    return sorted(entries, key=lambda entry: SHIELDS.index(entry["shield"]))


def text(entry: Row) -> str:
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
        own = measure(name)
        print(f"| `{name}` | {' | '.join(map(text, own))} | {time.process_time() - began:.0f} s |", flush=True)
        entries += own
    write_json(OUT / "withstood.json", entries)
    print(f"\nwrote {plots.save(plots.withstood_figure(entries), args.figure)}")


if __name__ == "__main__":
    main()
