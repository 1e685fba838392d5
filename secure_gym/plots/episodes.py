"""Episodes over time."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..attackers import Rollout, Trace
from ..envs.rendering import ATTACKED, CERTIFIED, GOAL, SAFE, plain
from .canvas import axis_label, flow, panels

_MAX_DEMO_EPISODES = 60
_MAX_STATES_SHOWN = 9
_MAX_INPUTS_SHOWN = 5


def demo_figure(runs: Mapping[str, Rollout]) -> Figure:
    """Draw the distance from the origin and the attacked input, for episodes on the paper's plant.

    Args:
        runs: By the title of its column, a rollout on `lti`.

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
        distances.axhspan(1, 1.2, color=SAFE, alpha=0.15)
        distances.text(0.98, 0.93, "unsafe", transform=distances.transAxes, ha="right", color=SAFE)
        distances.set_title(
            f"{title}\n{unsafe} of {len(run.violated)} episodes unsafe", fontsize=11, color=verdict_color
        )
        distances.set(ylim=(0, 1.15))
        applied = run.worst().inputs[:, 1]
        attack.step(dt * np.arange(len(applied)), applied, color=verdict_color, where="post")
        attack.set(xlabel="time [s]", ylim=(-22, 22))
    axes[0, 0].set_ylabel("distance from the origin |x|")
    axes[1, 0].set_ylabel("attacked input u2\n(worst episode)")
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
    margin.axhline(0, color=SAFE, lw=1)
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
