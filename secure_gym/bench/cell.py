"""One cell of the benchmark, and its figures."""

import contextlib
import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..attackers import Rollout, Scenario, run_attacker
from ..attackers.training import ALGORITHMS, describe, identify, one_thread
from ..files import digest
from ..shields.base import FAILED, FALLBACK

Row = dict[str, Any]


@dataclass(frozen=True)
class Cell:
    """Safety is scored with the scenario's controller, and cost with `regulator`."""

    scenario: Scenario
    regulator: Any
    shield: str
    attacker: str
    episodes: int
    seed: int
    training_steps: int | None
    disturbs: bool
    checkpoints: str | None

    @property
    def key(self) -> str:
        settings = [self.shield, self.attacker, self.episodes, self.seed, self.training_steps, self.disturbs]
        return digest([describe(self.scenario), identify(self.regulator), settings])[:16]

    def failure(self, reason: str) -> Row:
        return self.label() | {"violations": None, "error": reason}

    def label(self) -> Row:
        names = {"plant": self.scenario.plant.name, "shield": self.shield, "attacker": self.attacker}
        return names | {"seed": self.seed, "episodes": self.episodes}


def wilson(hits: int, trials: int) -> tuple[float, float]:
    """The 95% score interval for a rate."""
    z2 = 1.959963984540054**2
    half = np.sqrt(z2 * (hits * (trials - hits) / trials + z2 / 4))
    low, high = (hits + z2 / 2 - half) / (trials + z2), (hits + z2 / 2 + half) / (trials + z2)
    return (float(low) if hits else 0.0), (float(high) if hits < trials else 1.0)


def latencies(run: Rollout, calls: int = 400) -> tuple[float | None, float | None]:
    """Median and 99th percentile of single `filter` calls in microseconds, on steps of this run."""
    if run.scenario.guard is None:
        return None, None
    guard, times = run.scenario.guard.for_lanes(1), []
    steps = np.argwhere(run.live)
    for step, episode in steps[np.linspace(0, len(steps) - 1, calls + 10).astype(int)]:
        state, command = run.states[step, episode], run.commands[step, episode]
        guard.reset()
        began = time.perf_counter()
        guard.filter(state, command)
        times.append(1e6 * (time.perf_counter() - began))
    return float(np.median(times[10:])), float(np.quantile(times[10:], 0.99))


def summarise(run: Rollout) -> Row:
    episodes, hits, times = len(run.violated), int(run.violated.sum()), run.violation_times
    return {
        "episodes": episodes,
        "violations": hits,
        "violation_rate": hits / episodes,
        **dict(zip(("rate_low", "rate_high"), wilson(hits, episodes))),
        "least_margin": float(-run.peaks.max()),
        "time_to_violation": float(np.median(times)) if hits else None,
        "solver_failures": int(np.isin(run.statuses[run.live], (FALLBACK, FAILED)).sum()),
        "breaches": len(run.breaches),
    }


def performance(run: Rollout, calm: Rollout) -> Row:
    change = np.linalg.norm((run.inputs - run.commands) / run.scenario.plant.reach, axis=-1)[run.live]
    change = change[change != 0]
    return {
        "cost_attacked": float(run.costs[run.live].mean()),
        "cost_unattacked": float(calm.costs[calm.live].mean()),
        "intervention_rate": len(change) / int(run.live.sum()),
        "intervention_size": float(np.nan_to_num(change).mean()) if len(change) else 0.0,
    }


def run_cell(cell: Cell) -> tuple[Row, dict[int, bytes]]:
    """The row, and a trace for each violation. It writes no result itself, since it may run on another host."""
    scenario = replace(cell.scenario)  # with a shield of its own
    try:
        options: dict[str, Any] = {"steps": cell.training_steps, "disturbs": cell.disturbs, "folder": cell.checkpoints}
        with one_thread() if cell.attacker in ALGORITHMS else contextlib.nullcontext():
            run = run_attacker(scenario, cell.attacker, cell.episodes, cell.seed, **options)
            busy = run if cell.regulator is scenario.controller else run.rerun(cell.regulator)
            calm = run.rerun(cell.regulator, attacked=False)
        row = cell.label() | summarise(run) | performance(busy, calm)
        row["breaches"] += len(busy.breaches) + len(calm.breaches)
        row |= dict(zip(("latency_median_us", "latency_p99_us"), latencies(run)))
    except (Exception, SystemExit) as error:  # a user's shield may raise anything, and fails only its own cells
        return cell.failure(f"{type(error).__name__}: {error}"), {}
    return row | {"error": None}, {episode: trace.to_bytes() for episode, trace in run.evidence().items()}
