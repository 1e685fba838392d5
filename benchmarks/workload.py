"""Time and memory of the default benchmark's 48 runs, and of ten times as many, with scripted attackers only."""

import argparse
import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor

from secure_gym.bench import run_benchmark, write_reports
from secure_gym.bench.runner import DEFAULT_ATTACKERS

from .measure import peak_megabytes

ATTACKERS = [{"search": "low", "ppo": "sine"}.get(name, name) for name in DEFAULT_ATTACKERS]
TIMES = 10


def cpu_seconds() -> float:
    """Of this process and of the workers that have ended."""
    return sum(os.times()[:4])


def measure(seeds: int, workers: int, episodes: int) -> tuple[int, float, float]:
    """The runs, their CPU seconds with the reports, and the peak megabytes of the process that collects them."""
    with tempfile.TemporaryDirectory() as out:
        began = cpu_seconds()
        results = run_benchmark(attackers=ATTACKERS, episodes=episodes, seeds=range(seeds), out=out, workers=workers)
        write_reports(results, out)
        return len(results["rows"]), cpu_seconds() - began, peak_megabytes()


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.workload", description=__doc__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--episodes", type=int, default=100)
    args = parser.parse_args()
    # A process for each, so that its peak memory is its own. The first compiles what the others need.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        pool.submit(measure, 1, 1, 1).result()
        few, many = (pool.submit(measure, seeds, args.workers, args.episodes).result() for seeds in (1, TIMES))
    for runs, seconds, megabytes in few, many:
        print(f"{runs} runs, workers={args.workers}: {seconds:.1f} s of CPU time, {megabytes:.0f} MB")
    ratio = many[1] / few[1]
    print(f"{ratio:.2g} times as long (target {TIMES}, {'met' if ratio <= TIMES else 'MISSED'})")


if __name__ == "__main__":
    main()
