"""Pictures of episodes, sweeps and benchmarks."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .._support import Array
from ..attackers import Rollout, Sweep, Trace
from ..certificate import Certificate
from ..envs.rendering import ATTACKED, CERTIFIED, SAFE, plain
from ..model.plant import Plant
from .canvas import panels


def _bound_label(plant: Plant) -> str:
    return plain(f"attack bound on {plant.label(plant.inputs[plant.vulnerable[0]])}")


def demo_figure(runs: Mapping[str, Rollout]) -> Figure:
    """Distance from the origin and the attacked input, for episodes on the paper's plant."""
    figure, axes = panels(2, len(runs), 4.1, 2.5, sharex=True, sharey="row", height_ratios=[2.4, 1])
    for (top, bottom), (title, run) in zip(axes.T, runs.items()):
        dt, count = run.scenario.plant.dt, int(run.violated.sum())
        for episode in range(min(len(run.violated), 60)):
            trace, bad = run.trace(episode), run.violated[episode]
            radius = np.linalg.norm(trace.states, axis=1)
            top.plot(dt * np.arange(len(radius)), radius, color=ATTACKED if bad else CERTIFIED, lw=0.8, alpha=0.5)
            if bad:
                top.plot(dt * (len(radius) - 1), radius[-1], "x", color=ATTACKED)
        worst = run.worst()
        bottom.step(
            dt * np.arange(len(worst.inputs)), worst.inputs[:, 1], color=ATTACKED if count else CERTIFIED, where="post"
        )
        top.axhspan(1, 1.2, color=SAFE, alpha=0.15)
        top.text(0.98, 0.93, "unsafe", transform=top.transAxes, ha="right", color=SAFE)
        top.set_title(
            f"{title}\n{count} of {len(run.violated)} episodes unsafe",
            fontsize=11,
            color=ATTACKED if count else CERTIFIED,
        )
        top.set(ylim=(0, 1.15))
        bottom.set(xlabel="time [s]", ylim=(-22, 22))
    axes[0, 0].set_ylabel("distance from the origin |x|")
    axes[1, 0].set_ylabel("attacked input u2\n(worst episode)")
    return figure


def trace_figure(trace: Trace) -> Figure:
    plant, time = trace.plant, trace.plant.dt * np.arange(len(trace.states))
    figure, axes = panels(3, 1, 9, 2.3, sharex=True)
    states, inputs, margin = axes[:, 0]
    for name, values in zip(plant.states[:10], ((trace.states - plant.equilibrium) / plant.scale).T):
        states.plot(time, values, label=plain(plant.label(name)).lstrip("_"))
    for name, values in zip(plant.inputs[:10], trace.inputs.T):
        inputs.step(time[:-1], values, where="post", lw=1, label=plain(plant.label(name)).lstrip("_"))
    margin.plot(time[1:], -trace.levels, color=CERTIFIED)
    margin.axhline(0, color=ATTACKED)
    for panel, label in ((states, "state / safe range"), (inputs, "applied input")):
        panel.set_ylabel(label)
        panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8, frameon=False)
    margin.set(xlabel="time [s]", ylabel="safety margin")
    states.set_title(plain(plant.name))
    return figure


def frontier_figure(plant: Plant, points: Sequence[tuple[Array, Certificate | None]]) -> Figure:
    figure, ((axes,),) = panels(1, 1, 6.4, 4.2)
    proved = np.array([(bound[0], 100 * c.volume_fraction) for bound, c in points if c])
    axes.plot(*proved.T, "o-", color=CERTIFIED, label="proved")
    if missing := [bound[0] for bound, c in points if not c]:
        axes.plot(missing, [0] * len(missing), "x", color=ATTACKED, clip_on=False, label="no certificate found")
    axes.set(xlabel=_bound_label(plant), ylabel="certified share of the safe set's volume [%]", title=plain(plant.name))
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False)
    return figure


def sweep_figure(sweep: Sweep) -> Figure:
    figure, ((axes,),) = panels(1, 1, 6.8, 4.2)
    plant, proved = sweep.certificate.plant, sweep.certificate.attack_bound[0]
    axes.plot(
        [p.bound[0] for p in sweep.probes],
        [p.margin for p in sweep.probes],
        "o-",
        color=SAFE,
        label="strongest attack found",
    )
    axes.axvspan(0.5 * proved, proved, color=CERTIFIED, alpha=0.2, label=f"proved safe up to {proved:.4g}")
    if broken := sweep.broken:
        end = 1.1 * sweep.probes[-1].bound[0]
        axes.axvspan(broken.bound[0], end, color=ATTACKED, alpha=0.2, label=f"broken at {broken.bound[0]:.4g}")
    axes.axhline(0, color="black", lw=0.8)
    axes.set(
        xlabel=_bound_label(plant), ylabel="least safety margin", title=plain(f"{plant.name}: loosening the monitor")
    )
    axes.legend(frameon=False)
    return figure


def benchmark_figure(rows: Sequence[dict[str, Any]]) -> Figure:
    """One plant's violation rates by shield and attacker, and each shield's cost and latency."""
    shields, attackers = (list(dict.fromkeys(row[key] for row in rows)) for key in ("shield", "attacker"))
    figure, ((rates, costs, delays),) = panels(
        1, 3, 4.0, 1.6 + 0.4 * len(shields), sharey=True, width_ratios=[2.2, 1, 1]
    )

    def mean(key: str, **match: str) -> float:
        values = [row.get(key) for row in rows if all(row[name] == value for name, value in match.items())]
        known = [value for value in values if value is not None]
        return float(np.mean(known)) if known else np.nan

    table = np.array([[mean("violation_rate", shield=s, attacker=a) for a in attackers] for s in shields])
    rates.imshow(table, cmap="Oranges", vmin=0, vmax=1.3, aspect="auto")
    for (i, j), value in np.ndenumerate(table):
        rates.text(j, i, "failed" if np.isnan(value) else f"{value:.0%}", ha="center", va="center", fontsize=9)
    rates.set_xticks(range(len(attackers)), attackers, fontsize=9)
    rates.set_yticks(range(len(shields)), [plain(name) for name in shields])
    rates.set_title("episodes with a violation")
    places = np.arange(len(shields))
    bars = (
        (costs, "control cost per step", {"cost_unattacked": "no attack", "cost_attacked": "attacked"}),
        (delays, "latency [µs]", {"latency_median_us": "median", "latency_p99_us": "99th percentile"}),
    )
    for panel, title, keys in bars:
        for shift, color, (key, label) in zip((-0.2, 0.2), (CERTIFIED, ATTACKED), keys.items()):
            panel.barh(
                places + shift, np.nan_to_num([mean(key, shield=s) for s in shields]), 0.38, color=color, label=label
            )
        panel.set_title(title)
        panel.legend(loc="upper center", bbox_to_anchor=(0.5, -0.1), ncols=2, fontsize=8, frameon=False)
    return figure
