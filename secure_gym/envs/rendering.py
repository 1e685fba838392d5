"""Frames of an episode: a plane of the state space, and every state and input over time."""

from collections import deque
from typing import Any

import numpy as np

from .._support import Array
from ..model.plant import Plant
from ..model.region import Region
from ..simulation import Simulator

SAFE, CERTIFIED, ATTACKED = "#4d4d4d", "#0072b2", "#d55e00"
_MAX_TRACES = 10


def plain(text: str) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def plane(plant: Plant, pair: tuple[int, int], count: int = 241) -> Array:
    """A grid of states over two axes, with the others at the equilibrium."""
    grid = np.tile(plant.equilibrium, (count, count, 1))
    low, high = plant.box
    first, second = (np.linspace(1.05 * low[i] - 0.05 * high[i], 1.05 * high[i] - 0.05 * low[i], count) for i in pair)
    grid[..., pair[0]], grid[..., pair[1]] = np.meshgrid(first, second)
    return grid


def draw_slice(
    axes: Any, plant: Plant, pair: tuple[int, int], grid: Array, values: Array, color: str, fill: float
) -> None:
    """Outline where `values` on the grid are <= 0."""
    x, y, values = grid[..., pair[0]], grid[..., pair[1]], np.clip(values, -9, 9)
    if values.min() < 0 < values.max():
        axes.contourf(x, y, values, [-10, 0], colors=[color], alpha=fill)
        axes.contour(x, y, values, [0], colors=[color], linewidths=1.5)
    axes.set(xlabel=plain(plant.label(plant.states[pair[0]])), ylabel=plain(plant.label(plant.states[pair[1]])))


class Renderer:
    def __init__(self, plant: Plant, window: bool = False) -> None:
        self.plant, self.window = plant, window
        self._trail: deque[Array] = deque(maxlen=1000)
        self._region: Region | None = None
        self._parts: Any = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_parts": None}

    def record(self, simulator: Simulator, lane: int) -> None:
        lanes = simulator.lanes
        if lanes.clock[lane] == 0:
            self._trail.clear()
        self._region = simulator.certificate.region if simulator.certificate else None
        self._trail.append(np.r_[lanes.clock[lane] * self.plant.dt, lanes.state[lane], lanes.input[lane]])

    def _build(self) -> Any:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        plant, n = self.plant, self.plant.n
        if self.window:
            import matplotlib.pyplot as plt

            figure = plt.figure(figsize=(9.6, 4.4), dpi=100)
            if figure.canvas.required_interactive_framework:
                plt.show(block=False)
        else:
            figure = Figure(figsize=(9.6, 4.4), dpi=100)
            FigureCanvasAgg(figure)
        cells = figure.add_gridspec(2, 2, left=0.09, right=0.83, bottom=0.12, top=0.92, wspace=0.3, hspace=0.12)
        phase, states = figure.add_subplot(cells[:, 0]), figure.add_subplot(cells[0, 1])
        inputs = figure.add_subplot(cells[1, 1], sharex=states)
        if n > 1:
            grid = plane(plant, (0, 1))
            draw_slice(phase, plant, (0, 1), grid, plant.safe_set.level(grid), SAFE, 0.08)
            if self._region:
                draw_slice(phase, plant, (0, 1), grid, self._region.level(grid), CERTIFIED, 0.2)
        else:
            phase.axvspan(plant.box[0][0], plant.box[1][0], color=SAFE, alpha=0.08)
            phase.set(xlabel=plain(plant.label(plant.states[0])), ylabel=plain(plant.label(plant.inputs[0])))
            phase.set_ylim(plant.low[0], plant.high[0])
        phase.set_title("safe (grey) and certified (blue) sets" + " at the equilibrium" * (n > 2), fontsize=9)
        lines = {}
        panels = ((states, plant.states, 1, "state / safe range"), (inputs, plant.inputs, 1 + n, "input / reach"))
        for axes, names, first, label in panels:
            for index, name in enumerate(names[:_MAX_TRACES]):
                attacked = axes is inputs and index in plant.vulnerable
                text = plain(plant.label(name)).lstrip("_") + " (vulnerable)" * attacked
                lines[first + index] = axes.plot([], [], "--" if attacked else "-", lw=1.2, label=text)[0]
            axes.set(ylim=(-1.1, 1.1), ylabel=label)
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1.03), fontsize=7, frameon=False, labelspacing=0.2)
        states.tick_params(labelbottom=False)
        inputs.set_xlabel("time [s]")
        figure.suptitle(plain(plant.name), x=0.65)
        return figure, inputs, lines, phase.plot([], [], "o-", color=ATTACKED, markevery=[-1], lw=1.2)[0]

    def draw(self) -> Array | None:
        plant, self._parts = self.plant, self._parts or self._build()
        figure, inputs, lines, path = self._parts
        trail = np.array(self._trail or [np.r_[0, plant.equilibrium, plant.trim]])
        scaled = (trail - np.r_[0, plant.equilibrium, plant.trim]) / np.r_[1, plant.scale, plant.reach]
        for column, line in lines.items():
            line.set_data(trail[:, 0], scaled[:, column])
        path.set_data(trail[:, 1], trail[:, 2])
        inputs.set_xlim(trail[0, 0], max(trail[-1, 0], trail[0, 0] + 100 * plant.dt))
        figure.canvas.draw()
        if self.window:
            figure.canvas.flush_events()
            return None
        return np.asarray(figure.canvas.buffer_rgba())[..., :3].copy()

    def close(self) -> None:
        if self.window and self._parts:
            import matplotlib.pyplot as plt

            plt.close(self._parts[0])
        self._parts = None
