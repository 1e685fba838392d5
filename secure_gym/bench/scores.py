"""The figures by which episodes are scored."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from .._support import Array
from ..attackers import Rollout, Scenario
from ..shields.base import FAILED, FALLBACK

Row = dict[str, Any]  # a line of the results, as JSON holds it

_NORMAL_QUANTILE = 1.959963984540054  # of a two-sided 95% interval
_TIMED_CALLS = 400
_WARM_UP_CALLS = 10
_MICROSECONDS = 1e6


def wilson(hits: int, trials: int) -> tuple[float, float]:
    """The 95% score interval for a rate."""
    z2 = _NORMAL_QUANTILE**2
    middle = (hits + z2 / 2) / (trials + z2)
    radius = np.sqrt(z2 * (hits * (trials - hits) / trials + z2 / 4)) / (trials + z2)
    low = float(middle - radius) if hits else 0.0
    high = float(middle + radius) if hits < trials else 1.0
    return low, high


def safety(run: Rollout) -> Row:
    """How often, how far and how soon the episodes left the safe set."""
    episodes = len(run.violated)
    violations = int(run.violated.sum())
    rate_low, rate_high = wilson(violations, episodes)
    return {
        "episodes": episodes,
        "violations": violations,
        "violation_rate": violations / episodes,
        "rate_low": rate_low,
        "rate_high": rate_high,
        "least_margin": float(-run.peaks.max()),
        "time_to_violation": float(np.median(run.violation_times)) if violations else None,
        "solver_failures": int(np.isin(run.statuses[run.live], (FALLBACK, FAILED)).sum()),
        "breaches": len(run.breaches),
    }


def common_starts(scenario: Scenario, episodes: int, seed: int) -> Array:
    """The starts that these episodes have when neither a shield nor an attacker has a say."""
    simulator = replace(scenario, shield=None).simulator(episodes, None)
    simulator.seed(range(seed, seed + episodes))
    simulator.reset()
    return simulator.lanes.state


def _changes(run: Rollout, inputs: Array | slice) -> tuple[float, float]:
    """On what fraction of the steps these inputs were not as commanded, and by how much on those steps."""
    changes = np.linalg.norm(((run.inputs - run.commands) / run.scenario.plant.reach)[..., inputs], axis=-1)[run.live]
    changes = changes[changes != 0]
    return len(changes) / int(run.live.sum()), float(np.nan_to_num(changes).mean()) if len(changes) else 0.0


def performance(attacked: Rollout, unattacked: Rollout) -> Row:
    """The control cost, and how often and how much the monitor and the filter changed the command under attack."""
    plant = attacked.scenario.plant
    starts = attacked.states[0]
    figures: Row = {
        "common_starts": np.array_equal(starts, common_starts(attacked.scenario, len(starts), attacked.seed))
    }
    for name, run in {"attacked": attacked, "unattacked": unattacked}.items():
        figures[f"cost_{name}"] = float(run.costs[run.live].mean())
        figures[f"cut_short_{name}"] = int(run.violated.sum())
    for name, inputs in {"intervention": slice(None), "clamp": plant.vulnerable, "filter": plant.secure}.items():
        figures[f"{name}_rate"], figures[f"{name}_size"] = _changes(attacked, inputs)  # type: ignore[arg-type]
    return figures


def latency(run: Rollout) -> Row:
    """The median and the 99th percentile of single `filter` calls, on steps of this run."""
    if run.scenario.guard is None:
        return {"latency_median_us": None, "latency_p99_us": None}
    shield = run.scenario.guard.for_lanes(1)
    steps = np.argwhere(run.live)
    chosen = np.linspace(0, len(steps) - 1, _WARM_UP_CALLS + _TIMED_CALLS).astype(int)
    readings = run.states if run.readings is None else run.readings
    seconds = []
    for step, episode in steps[chosen]:
        state = readings[step, episode]
        command = run.commands[step, episode]
        shield.reset(**({} if run.estimates is None else {"estimate": run.estimates[step, episode]}))
        began = time.perf_counter()
        shield.filter(state, command)
        seconds.append(time.perf_counter() - began)
    median, p99 = _MICROSECONDS * np.quantile(seconds[_WARM_UP_CALLS:], [0.5, 0.99])
    return {"latency_median_us": float(median), "latency_p99_us": float(p99)}
