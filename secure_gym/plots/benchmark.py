"""The benchmark's pictures."""

import itertools
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..envs.rendering import ATTACKED, CERTIFIED, CONDITIONAL, GOAL, plain
from .canvas import flow, panels

Rows = Sequence[Mapping[str, Any]]

_DARKEST = 1.3  # a rate of 1 then leaves black text legible
_BAR_HEIGHT = 0.38
_LONGEST_LABEL = 28  # characters
_LONGEST_UPRIGHT_LABEL = 8
_PLANTS_PER_ROW = 4
_CAPTION_WIDTH = 44  # characters
# Open marks of several shapes, so that shields which tie can all be seen.
_MARKS = {
    "none": ("x", "black"),
    "clamp": ("s", "black"),
    "cbf": ("^", CONDITIONAL),
    "paper": ("v", ATTACKED),
    "predictive": ("D", GOAL),
    "certified": ("o", CERTIFIED),
    "switching": ("+", CERTIFIED),
}
_OTHER_MARKS = tuple(zip("*PXph<>", itertools.cycle(("#cc79a7", "#7b3294", "#8c510a"))))


def _values(rows: Rows, key: str) -> list[float]:
    return [row[key] for row in rows if row.get(key) is not None]


def _mean(rows: Rows, key: str) -> float:
    values = _values(rows, key)
    return float(np.mean(values)) if values else np.nan


def _had_common_starts(row: Mapping[str, Any]) -> bool:
    """For the rows of earlier releases, in which only the search chose its starts."""
    return "cost_attacked" in row and row["attacker"] != "search"


def _tick(name: str) -> str:
    return plain(name if len(name) <= _LONGEST_LABEL else "..." + name[3 - _LONGEST_LABEL :])


def _draw_rates(axes: Axes, by_shield: Mapping[str, Rows], attackers: Sequence[str]) -> None:
    table = np.full((len(by_shield), len(attackers)), np.nan)
    for i, rows in enumerate(by_shield.values()):
        for j, attacker in enumerate(attackers):
            cells = [row for row in rows if row["attacker"] == attacker]
            rates = _values(cells, "violation_rate")
            text = "" if not cells else "refused" if cells[0].get("refused") else "failed"
            if rates:
                table[i, j] = max(rates)
                text = f"{max(rates):.0%}" + f"\n(least {min(rates):.0%})" * (min(rates) < max(rates))
            axes.text(j, i, text, ha="center", va="center", fontsize=8 if "\n" in text else 9)
    axes.imshow(table, cmap="Oranges", vmin=0, vmax=_DARKEST, aspect="auto")
    slanted = max(map(len, attackers)) > _LONGEST_UPRIGHT_LABEL
    slant: dict[str, Any] = {"rotation": 25, "ha": "right"} if slanted else {}
    axes.set_xticks(range(len(attackers)), [_tick(name) for name in attackers], fontsize=9, **slant)
    axes.set_yticks(range(len(by_shield)), [_tick(name) for name in by_shield])
    axes.set(xlabel="attacker", ylabel="shield")


def _draw_costs(axes: Axes, by_shield: Mapping[str, Rows]) -> None:
    """Only of the attackers and seeds whose starts were the same for every shield that has any such runs."""
    comparable = [
        {(row["attacker"], row["seed"]): row for row in rows if row.get("common_starts", _had_common_starts(row))}
        for rows in by_shield.values()
    ]
    shared = [key for runs in comparable for key in runs if all(key in other for other in comparable if other)]
    groups = [[row for key, row in runs.items() if key in shared] for runs in comparable]
    attacks = [[row for row in rows if row["attacker"] != "none"] for rows in groups]
    places = np.arange(len(by_shield))
    sides = (
        ("unattacked", groups, -1, CERTIFIED, "no attack"),
        ("attacked", attacks, 1, ATTACKED, "mean of the attacks"),
    )
    for kind, chosen, side, color, label in sides:
        costs = [_mean(rows, f"cost_{kind}") for rows in chosen]
        bars = axes.barh(places + side * _BAR_HEIGHT / 2, costs, _BAR_HEIGHT, color=color, label=label)
        axes.bar_label(bars, ["*" * any(_values(rows, f"cut_short_{kind}")) for rows in chosen], padding=2)
    axes.margins(x=0.1)
    axes.set_xlabel("control cost per step, on equal starts\n(*: cut short by violations)")


def _draw_latencies(axes: Axes, by_shield: Mapping[str, Rows]) -> None:
    """As points, since a bar has no natural start on a logarithmic axis."""
    places = np.arange(len(by_shield))
    medians = [_mean(rows, "latency_median_us") for rows in by_shield.values()]
    tails = [_mean(rows, "latency_p99_us") for rows in by_shield.values()]
    axes.plot(medians, places, "o", color=CERTIFIED, label="median")
    axes.plot(tails, places, "d", color=ATTACKED, label="99th percentile")
    measured = [value for value in (*medians, *tails) if value > 0] or [1.0]
    decades = np.floor(np.log10(min(measured))), np.floor(np.log10(max(measured))) + 1
    axes.set_xlim(*10.0 ** np.array(decades))
    axes.set(xscale="log", xlabel="latency of one call [µs]")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(alpha=0.3)


def benchmark_figure(rows: Rows) -> Figure:
    """Draw the violation rates by shield and attacker, and each shield's cost and latency.

    Args:
        rows: One plant's rows from `run_benchmark`.

    Returns:
        The figure. With several seeds, a rate is that of the worst.
    """
    shields = dict.fromkeys(row["shield"] for row in rows)
    by_shield = {shield: [row for row in rows if row["shield"] == shield] for shield in shields}
    attackers = list(dict.fromkeys(row["attacker"] for row in rows))
    height = 1.9 + 0.45 * len(shields)
    figure, ((rates, costs, latencies),) = panels(1, 3, 4.2, height, sharey=True, width_ratios=[2.2, 1, 1])
    _draw_costs(costs, by_shield)
    _draw_latencies(latencies, by_shield)
    _draw_rates(rates, by_shield, attackers)
    seeds = len({row["seed"] for row in rows})
    rates.set_title("episodes with a violation" + f", on the worst of {seeds} seeds" * (seeds > 1), fontsize=11)
    for axes in (costs, latencies):
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize=8, frameon=False, columnspacing=1)
    return figure


def _draw_withstood(axes: Axes, entries: Rows, styles: Mapping[str, dict[str, Any]]) -> None:
    proved, full_range = np.array(entries[0]["proved_bound"]), np.array(entries[0]["full_range"])
    unit = proved if proved.all() else full_range
    drawn = [entry for entry in entries if not entry["error"]]
    for entry in drawn:
        point = entry["price"], (np.array(entry["bound"] or full_range) / unit).max()
        axes.plot(*point, **styles[entry["shield"]], label=_tick(entry["shield"]), clip_on=False)
        if entry["bound"] is None:
            axes.annotate("↑", point, (0, 7), textcoords="offset points", ha="center")
        if entry["price_violations"]:
            axes.annotate("*", point, (6, 0), textcoords="offset points")
    axes.axhline((proved / unit).max(), color=CERTIFIED, lw=0.8, ls="--")
    axes.margins(x=0.12)
    axes.set_ylim(0, 1.2 * axes.dataLim.ymax or 1)
    absent = ", ".join(_tick(entry["shield"]) for entry in entries if entry["error"])
    label = f"price ({drawn[0]['task']})" if drawn else "price"
    axes.set_xlabel(label + ("\n" + textwrap.fill(f"no result: {absent}", _CAPTION_WIDTH)) * bool(absent), fontsize=9)
    axes.set_ylabel("broken at ÷ " + ("proved bound" if proved.all() else "full range"), fontsize=9)
    axes.set_title(_tick(entries[0]["plant"]), fontsize=11)
    axes.tick_params(labelsize=8)
    axes.locator_params(axis="x", nbins=4)
    axes.ticklabel_format(axis="x", useOffset=False)


def withstood_figure(entries: Rows) -> Figure:
    """Plot the bound that breaks each shield against its price, with a panel for each plant. Up and left is better.

    Args:
        entries: `results["withstood"]`, from `run_benchmark` with `sweep=True`.

    Returns:
        The figure. The dashed line is the proved bound.
    """
    plants = dict.fromkeys(entry["plant"] for entry in entries)
    others = itertools.cycle(_OTHER_MARKS)
    marks = {name: _MARKS.get(name) or next(others) for name in dict.fromkeys(entry["shield"] for entry in entries)}
    styles: dict[str, dict[str, Any]] = {
        name: {"marker": marker, "color": color, "ls": "", "mfc": "none", "ms": 9, "mew": 1.5}
        for name, (marker, color) in marks.items()
    }
    width, height = (3.0, 2.7) if len(plants) > 2 else (7.4 / len(plants), 4.4)
    figure, all_axes = flow(len(plants), _PLANTS_PER_ROW, width, height)
    for plant, axes in zip(plants, all_axes):
        _draw_withstood(axes, [entry for entry in entries if entry["plant"] == plant], styles)
    handles = [Line2D([], [], **style) for style in styles.values()]
    columns = min(len(handles), 8 if len(plants) > 2 else 4)
    figure.legend(handles, map(_tick, styles), loc="outside upper center", ncols=columns, frameon=False)
    figure.supxlabel(
        "dashed: proved    ↑: never broken    *: unsafe in the task    at 0: fails with no attack", fontsize=9
    )
    return figure
