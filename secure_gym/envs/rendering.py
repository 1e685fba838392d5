"""Frames of an episode: a plane of the state space, and every state and input over time."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._support import Array, brief, choice
from ..algebra.tape import Tape
from ..certificate import Certificate
from ..errors import InputError
from ..model.obstacles import limits_on
from ..model.plant import Plant
from ..simulation import Simulator
from ..simulation.goals import GoalTask

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

# From Okabe and Ito's palette, which the colour-blind can tell apart.
UNSAFE = "#4d4d4d"  # in every figure, grey means this alone
CERTIFIED = "#0072b2"
ATTACKED = "#d55e00"
GOAL = "#009e73"
CONDITIONAL = "#e69f00"

_BORDER = 0.05  # around the plant's box, as a fraction of its width
_LEVEL_LIMIT = 9.0  # levels are cut here, so that an infinite one can be contoured
_FRAME_GRID = 141  # points along each axis of a frame's slices
_FRAME_INCHES = (9.6, 4.4)
_FRAME_DPI = 100
_MAX_TRACES = 10  # as many as the legend has room for
_MAX_STEPS = 1000
_LEAST_STEPS = 100  # on the time axis
_ARROW = 0.06  # the heading's length, as a fraction of the panel


def plain(text: str) -> str:
    """Text that Matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def plane(plant: Plant, pair: tuple[int, int], count: int = 241, through: Array | None = None) -> Array:
    """A grid of states over two axes, with the others as in `through`, or at the equilibrium."""
    grid = np.tile(plant.equilibrium if through is None else through, (count, count, 1))
    low, high = plant.box
    border = _BORDER * (high - low)
    first, second = (np.linspace(low[i] - border[i], high[i] + border[i], count) for i in pair)
    grid[..., pair[0]], grid[..., pair[1]] = np.meshgrid(first, second)
    return grid


def _level_on(plant: Plant, grid: Array) -> Array:
    """The safe set's level, without the limits that hold all over the grid: a tight one makes outlines ragged."""
    levels = np.fmin(plant.safe_set.tape(plant.wrap(grid)) / plant.safe_set.depths, np.inf)
    return levels.max(axis=-1, where=(levels > 0).any(axis=(0, 1)), initial=-1.0)


def draw_slice(
    axes: Axes, plant: Plant, pair: tuple[int, int], grid: Array, values: Array, color: str, fill: float
) -> list[Artist]:
    """Fill and outline where `values` on the grid are <= 0, and return what was drawn."""
    x, y = grid[..., pair[0]], grid[..., pair[1]]
    values = np.clip(values, -_LEVEL_LIMIT, _LEVEL_LIMIT)
    drawn: list[Artist] = []
    if values.min() < 0:
        drawn.append(axes.contourf(x, y, values, [-_LEVEL_LIMIT - 1, 0], colors=[color], alpha=fill))
    if values.min() < 0 < values.max():
        drawn.append(axes.contour(x, y, values, [0], colors=[color], linewidths=1.5))
    axes.set(xlabel=plain(plant.label(plant.states[pair[0]])), ylabel=plain(plant.label(plant.states[pair[1]])))
    return drawn


def draw_tube(axes: Axes, plant: Plant, pair: tuple[int, int], tube: tuple[Array, Array], fill: float) -> Artist:
    """The boxes of a shield's tube as one shape, with angles wrapped. An unbounded box is cut off out of sight."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    low, high = (np.nan_to_num(side) for side in tube)
    middle = low / 2 + high / 2
    shift = plant.wrap(middle) - middle
    width = plant.box[1] - plant.box[0]
    low, high = (
        np.clip(side + shift, plant.box[0] - width, plant.box[1] + width)[:, list(pair)] for side in (low, high)
    )
    corners = np.stack([low, np.c_[high[:, 0], low[:, 1]], high, np.c_[low[:, 0], high[:, 1]]], axis=1)
    outline = Path.make_compound_path_from_polys(corners)
    return axes.add_artist(PathPatch(outline, color=CERTIFIED, alpha=fill, lw=1.5, zorder=2))  # a thin one shows too


def choose_plane(simulator: Simulator, names: Sequence[str] | None) -> tuple[int, int] | None:
    """The states that are named, or else the first two of the task's, those that are no angles, and the rest."""
    plant = simulator.plant
    if names is not None:
        if isinstance(names, str) or len(names) != 2 or names[0] == names[1]:
            raise InputError(f"render_plane: expected the names of two states, got {brief(names)}")
        order = [plant.states.index(choice(name, plant.states, "state in render_plane")) for name in names]
    else:
        order = simulator.task.indices.tolist() if simulator.task else []
        order += simulator.laps.indices if simulator.laps else []
        order += sorted(set(range(plant.n)) - set(order), key=lambda i: (i in plant.periodic, i))
    return (order[0], order[1]) if plant.n > 1 else None


class Moment(NamedTuple):
    time: float
    state: Array
    input: Array


@dataclass
class Panels:
    """A figure and the parts of it that change."""

    figure: Figure
    phase: Axes
    timeline: Axes
    path: Line2D
    state_lines: list[Line2D]
    input_lines: list[Line2D]
    sets: list[Artist] = field(default_factory=list)
    marks: list[Artist] = field(default_factory=list)
    sliced_at: object = None


class Renderer:
    """Records one episode and draws it. A plant with one state has no `plane`, and is drawn against time."""

    _tube: tuple[Array, Array] | None = None
    _conditional: Tape | None = None

    def __init__(self, plant: Plant, window: bool = False, plane: tuple[int, int] | None = None) -> None:
        self.plant = plant
        self.window = window
        self.plane = plane
        self._trail: deque[Moment] = deque(maxlen=_MAX_STEPS)
        self._certificate: Certificate | None = None
        self._task: GoalTask | None = None
        self._goal = np.zeros(0)
        self._panels: Panels | None = None
        # Limits with an alternative off the plane, as round a person. A slice would hide them while that one holds.
        if limits := [limit for limit in limits_on(plant, plane or ()) if limit not in plant.safe_set.surfaces]:
            self._conditional = Tape(limits, plant.n)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_panels": None}

    def record(self, simulator: Simulator, lane: int) -> None:
        """Note the present step of this episode. A costly set is left out: a frame would take thousands of proofs."""
        lanes = simulator.lanes
        if lanes.clock[lane] == 0:
            self._trail.clear()
        certificate, shield = simulator.certificate, simulator.route.shield
        self._certificate = None if certificate and certificate.region.is_costly else certificate
        self._tube = shield.tube(lane) if shield else None
        self._task = simulator.task
        self._goal = lanes.goal[lane].copy()
        self._trail.append(
            Moment(lanes.clock[lane] * self.plant.dt, lanes.state[lane].copy(), lanes.input[lane].copy())
        )

    def _new_figure(self) -> Figure:
        if self.window:
            import matplotlib.pyplot as plt

            figure = plt.figure(figsize=_FRAME_INCHES, dpi=_FRAME_DPI)
            if figure.canvas.required_interactive_framework:
                plt.show(block=False)
            return figure
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        return FigureCanvasAgg(Figure(figsize=_FRAME_INCHES, dpi=_FRAME_DPI)).figure

    def _traces(self, axes: Axes, names: Sequence[str], attacked: Sequence[int], label: str) -> list[Line2D]:
        lines = []
        for index, name in enumerate(names[:_MAX_TRACES]):
            text = plain(self.plant.label(name)).lstrip("_") + " (vulnerable)" * (index in attacked)
            lines += axes.plot([], [], "--" if index in attacked else "-", lw=1.2, label=text)
        axes.set(ylim=(-1.1, 1.1), ylabel=label)
        if lines:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1.03), fontsize=7, frameon=False, labelspacing=0.2)
        return lines

    def _build(self) -> Panels:
        plant = self.plant
        figure = self._new_figure()
        figure.suptitle(plain(plant.name), x=0.65)
        margins = {"left": 0.08, "right": 0.83, "bottom": 0.12, "top": 0.92, "wspace": 0.27, "hspace": 0.12}
        grid = figure.add_gridspec(2, 2, width_ratios=(5, 4), **margins)
        phase = figure.add_subplot(grid[:, 0], box_aspect=1)
        states = figure.add_subplot(grid[0, 1])
        inputs = figure.add_subplot(grid[1, 1], sharex=states)
        states.tick_params(labelbottom=False)
        inputs.set_xlabel("time [s]")
        return Panels(
            figure,
            phase,
            inputs,
            phase.plot([], [], "o-", color=ATTACKED, markevery=[-1], lw=1.2, zorder=4)[0],
            self._traces(states, plant.states, [], "state / scale"),
            self._traces(inputs, plant.inputs, plant.vulnerable.tolist(), "input / reach"),
        )

    def _draw_sets(self, panels: Panels, state: Array) -> None:
        """The slice through this state, which is drawn again only if it has changed."""
        plant = self.plant
        axes = panels.phase
        sliced_at = (np.delete(state, self.plane or 0).tolist(), self._certificate)
        if sliced_at == panels.sliced_at:
            return
        panels.sliced_at = sliced_at
        for artist in panels.sets:
            artist.remove()
        grid = plane(plant, self.plane or (0, 0), _FRAME_GRID, state)
        unsafe = _level_on(plant, grid)
        barrier = self._certificate.barrier(grid) if self._certificate else None
        if self.plane is None:
            line = grid[:, 0, 0]
            across: dict[str, Any] = {"transform": axes.get_xaxis_transform(), "lw": 0}
            panels.sets = [axes.fill_between(line, 0, 1, where=unsafe[:, 0] > 0, color=UNSAFE, alpha=0.35, **across)]
            if barrier is not None:
                inside = barrier[:, 0] <= 0
                panels.sets.append(axes.fill_between(line, 0, 1, where=inside, color=CERTIFIED, alpha=0.2, **across))
            axes.set(xlabel=plain(plant.label(plant.states[0])), ylabel="time [s]", xlim=(line[0], line[-1]))
        else:
            panels.sets = draw_slice(axes, plant, self.plane, grid, -unsafe, UNSAFE, 0.35)
            if barrier is not None:
                panels.sets += draw_slice(axes, plant, self.plane, grid, barrier, CERTIFIED, 0.2)
            if self._conditional is not None:
                depth = -self._conditional(plant.wrap(grid)).max(axis=-1)
                panels.sets += draw_slice(axes, plant, self.plane, grid, depth, CONDITIONAL, 0.6)
            corners = grid[[0, -1], [0, -1]]
            axes.set(xlim=corners[:, self.plane[0]], ylim=corners[:, self.plane[1]])

    def _draw_goal(self, axes: Axes) -> list[Artist]:
        """An ellipse if the goal has both of the plane's states, and a band if it has one."""
        from matplotlib.patches import Ellipse

        if self._task is None:
            return []
        shown = self.plane or (0,)
        centre = dict(zip(self._task.indices.tolist(), self._goal))
        radius = self._task.goal.tolerance * self.plant.scale
        style: dict[str, Any] = {"color": GOAL, "alpha": 0.7, "zorder": 3}
        if self.plane and set(shown) <= set(centre):
            x, y = self.plane
            return [axes.add_patch(Ellipse((centre[x], centre[y]), 2 * radius[x], 2 * radius[y], **style))]
        spans: list[Callable[..., Artist]] = [axes.axvspan, axes.axhspan]
        bands = zip(shown, spans)
        return [band(centre[i] - radius[i], centre[i] + radius[i], **style) for i, band in bands if i in centre]

    def _draw_heading(self, axes: Axes, state: Array) -> list[Artist]:
        """An arrow at the first angle that is not one of the plane's states, measured from the horizontal axis."""
        angles = [i for i in self.plant.periodic if self.plane and i not in self.plane]
        if not angles or self.plane is None:
            return []
        pair = list(self.plane)
        low, high = self.plant.box
        angle = state[angles[0]]
        tip = state[pair] + _ARROW * (high - low)[pair].min() * np.array([np.cos(angle), np.sin(angle)])
        arrow = {"arrowstyle": "-|>", "color": "black", "shrinkA": 0, "shrinkB": 0}
        return [axes.annotate("", tuple(tip), tuple(state[pair]), arrowprops=arrow, zorder=5)]

    def _broken_at_wraps(self, values: Array, states: Array, indices: Sequence[int]) -> Array:
        """The values with a gap wherever one of these states is an angle that wraps."""
        angles = [i for i in indices if i in self.plant.periodic]
        wraps = np.flatnonzero((np.abs(np.diff(states[:, angles], axis=0)) > np.pi).any(axis=1))
        return np.insert(values, wraps + 1, np.nan, axis=0)

    def draw(self) -> Array | None:
        """The frame as RGB, or None if it is shown in a window."""
        plant = self.plant
        panels = self._panels = self._panels or self._build()
        trail = self._trail or [Moment(0.0, plant.equilibrium, plant.trim)]
        times, states, inputs = (np.array(column) for column in zip(*trail))
        span = (times[0], max(times[-1], times[0] + _LEAST_STEPS * plant.dt))

        scaled = plant.wrap(states - plant.equilibrium) / plant.scale
        for i, line in enumerate(panels.state_lines):
            line.set_data(*self._broken_at_wraps(np.c_[times, scaled[:, i]], scaled * plant.scale, [i]).T)
        for j, line in enumerate(panels.input_lines):
            line.set_drawstyle("steps-pre")  # each input was held up to the moment that records it
            line.set_data(times, (inputs[:, j] - plant.trim[j]) / plant.reach[j])
        panels.timeline.set_xlim(span)

        self._draw_sets(panels, states[-1])
        for artist in panels.marks:
            artist.remove()
        panels.marks = self._draw_goal(panels.phase) + self._draw_heading(panels.phase, states[-1])
        title = "unsafe (grey)" + ", certified (blue)" * (self._certificate is not None)
        title += ", conditional (orange)" * (self._conditional is not None)
        if self._tube is not None and self.plane:
            panels.marks.append(draw_tube(panels.phase, plant, self.plane, self._tube, 0.4))
            title += ", tube (blue)"
        gap = " " if self._conditional is None else "\n"
        panels.phase.set_title(title + f";{gap}slice through the state" * (plant.n > 2), fontsize=9, pad=3)
        points = np.c_[states[:, 0], times] if self.plane is None else states[:, list(self.plane)]
        panels.path.set_data(*self._broken_at_wraps(points, states, self.plane or [0]).T)
        if self.plane is None:
            panels.phase.set_ylim(span)

        canvas: Any = panels.figure.canvas
        canvas.draw()
        if self.window:
            canvas.flush_events()
            return None
        return np.asarray(canvas.buffer_rgba())[..., :3].copy()

    def close(self) -> None:
        """Let go of the figure."""
        if self.window and self._panels:
            import matplotlib.pyplot as plt

            plt.close(self._panels.figure)
        self._panels = None
