"""Runs the soak. The exit status is 1 if there is a finding, or if too few plants were certified to tell."""

import argparse
import functools
import multiprocessing
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor

from . import report
from .case import Case, Settings, quieten, run_case
from .families import FAMILIES
from .features import FEATURES
from .uses import BETWEEN_STEPS, ON_CALLS, ON_CERTIFICATES

_LEAST_JUDGED = 0.25  # of the plants


def _cases(options: argparse.Namespace) -> Iterator[Case]:
    run = functools.partial(run_case, settings=Settings(options.family, options.time_limit, frozenset(options.without)))
    seeds = range(options.seed, options.seed + options.count)
    if options.workers == 1:
        yield from map(run, seeds)
        return
    with ProcessPoolExecutor(options.workers, multiprocessing.get_context("spawn"), quieten) as pool:
        yield from pool.map(run, seeds)


def main(words: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m soak", description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="plants; default %(default)s")
    parser.add_argument("--seed", type=int, default=0, help="of the first plant; default %(default)s")
    parser.add_argument("--workers", type=int, default=1, help="processes; default %(default)s")
    parser.add_argument("--family", choices=FAMILIES, help="default all")
    parser.add_argument(
        "--time-limit", type=float, default=Settings.time_limit, help="seconds per search; default %(default)s"
    )
    parser.add_argument(
        "--without",
        action="append",
        default=[],
        choices=[*FEATURES, *ON_CERTIFICATES, *BETWEEN_STEPS, *ON_CALLS],
        metavar="NAME",
        help="leave out a feature or a use, to see whether a finding needs it: %(choices)s",
    )
    parser.add_argument("--verbose", action="store_true", help="print a line for every plant")
    options = parser.parse_args(words)
    if not (options.count > 0 and options.workers > 0 and options.time_limit > 0 and options.seed >= 0):
        parser.error("the count, the workers and the time limit must be positive, and the seed at least 0")

    cases = []
    for case in _cases(options):
        cases.append(case)
        if case.findings:
            print(report.finding(case), flush=True)
        elif options.verbose:
            print(report.one_line(case), flush=True)
    print(f"\n{report.summary(cases)}")
    if sum(case.promises > 0 for case in cases) < _LEAST_JUDGED * len(cases):
        print(f"Under {_LEAST_JUDGED:.0%} of the plants were certified, so this run shows little.")
        return 1
    return int(any(case.findings for case in cases))


if __name__ == "__main__":
    quieten()
    with tempfile.TemporaryDirectory() as cache:
        os.environ["SECURE_GYM_CACHE"] = cache  # so that no claim is taken from the user's record, or added to it
        sys.exit(main())
