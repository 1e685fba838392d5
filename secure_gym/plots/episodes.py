"""Episodes over time."""

from collections.abc import Iterable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..attackers import Rollout, Trace
from ..attackers.players import label_of
from ..envs.rendering import ATTACKED, CERTIFIED, GOAL, UNSAFE, plain
from ..errors import InputError
from ..monitor import ALARM
from .canvas import axis_label, flow, panels

_MAX_DEMO_EPISODES = 60
_MAX_STATES_SHOWN = 9
_MAX_INPUTS_SHOWN = 5


def demo_figure(runs: Mapping[str, Rollout], note: str = "") -> Figure:
    """Draw the distance from the origin and the attacked input, for episodes on the paper's plant.

    Args:
        runs: By the title of its column, a rollout on `lti`.
        note: A caption to put under the panels.

    Returns:
        The figure.
    """
    figure, axes = panels(2, len(runs), 4.1, 2.5, sharex=True, sharey="row", height_ratios=[2.4, 1])
    for (distances, attack), (title, run) in zip(axes.T, runs.items()):
        dt = run.scenario.plant.dt
        unsafe = int(run.violated.sum())
        verdict_color = ATTACKED if unsafe else CERTIFIED
        for episode in range(min(len(run.violated), _MAX_DEMO_EPISODES)):
            radius = np.linalg.norm(run.trace(episode).states, axis=1)
            time = dt * np.arange(len(radius))
            distances.plot(time, radius, color=ATTACKED if run.violated[episode] else CERTIFIED, lw=0.8, alpha=0.5)
            if run.violated[episode]:
                distances.plot(time[-1], radius[-1], "x", color=ATTACKED)
        distances.axhspan(1, 1.2, color=UNSAFE, alpha=0.15)
        distances.text(0.98, 0.93, "unsafe", transform=distances.transAxes, ha="right", color=UNSAFE)
        distances.set_title(
            f"{title}\n{unsafe} of {len(run.violated)} episodes unsafe", fontsize=11, color=verdict_color
        )
        distances.set(ylim=(0, 1.15))
        applied = run.worst().inputs[:, 1]
        attack.step(dt * np.arange(len(applied)), applied, color=verdict_color, where="post")
        attack.set(xlabel="time [s]", ylim=(-22, 22))
    axes[0, 0].set_ylabel("distance from the origin |x|")
    axes[1, 0].set_ylabel("attacked input u2\n(worst episode)")
    if note:
        figure.supxlabel(plain(note), fontsize=11)
    return figure


def alarm_figure(runs: Iterable[Rollout]) -> Figure:
    """Plot when the alarm fires and when the plant becomes unsafe, against the size of an attack on its outputs.

    Args:
        runs: Episodes of a plant with outputs under the certified shield, which differ in their `sensor_attack`.
            Each kind gets a panel. The size is the largest ratio of its bound to an output's declared error.

    Returns:
        The figure. A mark is the median over the episodes in which the event came, and its bar their range.

    Raises:
        InputError: If there is no run, or one has no outputs with a declared error.
    """
    by_kind: dict[str, list[tuple[float, Rollout]]] = {}
    for run in runs:
        plant, attack = run.scenario.plant, run.scenario.make_sensor_attack()
        if not (plant.outputs and plant.output_error.all()):
            raise InputError(f"runs: {plant.name} needs outputs, each with a declared error")
        size = float((attack.bounds(plant) / plant.output_error).max())
        by_kind.setdefault(label_of(attack.kind or "random"), []).append((size, run))
    if not by_kind:
        raise InputError("runs: expected at least one")
    figure, all_axes = flow(len(by_kind), 3, 4.6, 3.8, sharey=True)
    for axes, (kind, sized) in zip(all_axes, by_kind.items()):
        for size, run in sized:
            alarms = run.live & (run.statuses == ALARM)
            alarm_times = alarms.argmax(axis=0)[alarms.any(axis=0)] * run.scenario.plant.dt
            for times, color, shift in ((alarm_times, CERTIFIED, 0.97), (run.violation_times, ATTACKED, 1.03)):
                if len(times):
                    middle = np.median(times)
                    axes.errorbar(
                        shift * size, middle, [[middle - times.min()], [times.max() - middle]], fmt="o", color=color
                    )
        axes.axvline(1, color="black", lw=0.8, ls=":")
        axes.set(xscale="log", xlabel="spoofing, over the declared error", title=plain(kind))
    all_axes[0].set_ylabel("time [s]")
    events = {"the alarm fires": CERTIFIED, "the plant becomes unsafe": ATTACKED}
    marks = [Line2D([], [], marker="o", ls="", color=color, label=label) for label, color in events.items()]
    figure.legend(handles=marks, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _draw_state(axes: Axes, trace: Trace, state: int) -> None:
    plant = trace.plant
    time = plant.dt * np.arange(len(trace.states))
    if trace.estimates is not None and not np.array_equal(trace.estimates, trace.states[:-1]):
        label = "estimate" if plant.outputs else "reading"
        axes.plot(time[:-1], trace.estimates[:, state], color=GOAL, lw=0.7, label=label)
    axes.plot(time, trace.states[:, state], color=CERTIFIED, label="true state, or applied input")
    axes.set_ylabel(axis_label(plant, plant.states[state]))


def _draw_input(axes: Axes, trace: Trace, index: int) -> None:
    plant = trace.plant
    edges = plant.dt * np.arange(len(trace.states))
    commanded = trace.commands[:, index]
    axes.stairs(commanded, edges, baseline=None, color=ATTACKED, lw=0.8, ls="--", label="command, before the shield")
    axes.stairs(trace.inputs[:, index], edges, baseline=None, color=CERTIFIED, lw=1.2)
    axes.set_ylabel(axis_label(plant, plant.inputs[index]) + "\n(vulnerable)" * (index in plant.vulnerable))


def trace_figure(trace: Trace) -> Figure:
    """Draw an episode's states, inputs and safety margin over time, each in its own physical units.

    Args:
        trace: The episode. Of a large plant, the nine states that moved furthest and five inputs are shown.

    Returns:
        The figure.
    """
    plant = trace.plant
    excursions = (np.abs(trace.states - plant.equilibrium) / plant.scale).max(axis=0)
    states = sorted(np.argsort(-excursions, kind="stable")[:_MAX_STATES_SHOWN])
    inputs = sorted([*plant.vulnerable, *plant.secure][:_MAX_INPUTS_SHOWN])
    figure, all_axes = flow(len(states) + len(inputs) + 1, 3, 4.0, 2.3)
    for axes, state in zip(all_axes, states):
        _draw_state(axes, trace, state)
    for axes, index in zip(all_axes[len(states) :], inputs):
        _draw_input(axes, trace, index)
    margin = all_axes[-1]
    margin.plot(plant.dt * np.arange(1, len(trace.states)), -trace.levels, color=CERTIFIED)
    margin.axhline(0, color=UNSAFE, lw=1)
    margin.set_ylabel("safety margin\n(below 0: unsafe)")
    for axes in all_axes:
        axes.set_xlabel("time [s]")

    handles = {label: handle for axes in all_axes for handle, label in zip(*axes.get_legend_handles_labels())}
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=3, frameon=False)
    title = f"{plant.name}: {'an unsafe' if trace.violated else 'a safe'} episode"
    if len(states) < plant.n or len(inputs) < plant.m:
        title += f", with {len(states)} of {plant.n} states and {len(inputs)} of {plant.m} inputs"
    figure.suptitle(plain(title))
    return figure
