"""Pictures of the state space: slices of the safe and the certified set, and episodes drawn over them."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from .._support import Array, brief, choice, vector, whole
from ..attackers import Rollout, Trace
from ..certificate import Certificate
from ..envs.rendering import ATTACKED, CERTIFIED, UNSAFE, draw_slice, draw_tube, plain
from ..errors import InputError
from ..model.plant import Plant
from ..shields import CertifiedShield
from .canvas import axis_label, flow

Episodes = Rollout | Trace | Sequence[Trace]

_GRID_POINTS = 241  # along each axis
_COSTLY_STRIDES = 16, 4  # between the grid's points that are tested: everywhere, and along the set's edge
_COARSE_GRID_POINTS = 101
_MAX_STATES_FINE = 12  # beyond this, a barrier takes long enough to evaluate that the grid is made coarser
_BORDER = 0.05  # around what is shown, as a fraction of its width
_WIDEST_VIEW = 8.0  # in radii of the certified set, so that a small set is still seen
_UNSAFE_FILL = 0.35
_CERTIFIED_FILL = 0.2
_TUBE_FILL = 0.3
_SAFE_PATH = "#003a5c"
_MAX_ELONGATION = 2.0
_MAX_PLANES = 6
_MAX_PATHS = 60
_MAX_NAMED = 3  # of the states that a slice holds fixed


class _View(NamedTuple):
    """The plane of two states, over a box, with the other states as in `through`."""

    pair: tuple[int, int]
    through: Array
    low: Array
    high: Array

    def axis(self, state: int, points: int) -> Array:
        border = _BORDER * (self.high[state] - self.low[state])
        return np.linspace(self.low[state] - border, self.high[state] + border, points)

    def grid(self, points: int) -> Array:
        grid = np.tile(self.through, (points, points, 1))
        across, up = self.pair
        grid[..., across], grid[..., up] = np.meshgrid(self.axis(across, points), self.axis(up, points))
        return grid


def _named_pair(plant: Plant, plane: Sequence[str]) -> tuple[int, int]:
    if isinstance(plane, str) or len(plane) != 2 or plane[0] == plane[1]:
        raise InputError(f"plane: expected the names of two states, got {brief(plane)}")
    across, up = (plant.states.index(choice(name, plant.states, "state in plane")) for name in plane)
    return across, up


def _usual_pairs(plant: Plant) -> list[tuple[int, int]]:
    """Every plane if they are few, and else planes of neighbours. Those that show an obstacle come first."""
    n = plant.n
    if n == 1:
        return [(0, 0)]
    pairs = list(itertools.combinations(range(n), 2))
    if len(pairs) > _MAX_PLANES:
        pairs = [(i, (i + 1) % n) for i in range(0, n, 2)]
    joined = [[i for i in range(n) if limit.uses >> i & 1] for limit in plant.safe_set.surfaces]
    first = [(states[0], states[1]) for states in joined if len(states) == 2]
    pairs.sort(key=lambda pair: any(i in plant.periodic for i in pair))
    return list(dict.fromkeys(first + pairs))[:_MAX_PLANES]


def _slice_point(plant: Plant, certificate: Certificate | None, through: ArrayLike | None) -> Array:
    if through is not None:
        return vector(through, plant.n, "through")
    if certificate is not None and certificate.barrier(plant.equilibrium) > 0:
        return certificate.region.centre
    return plant.equilibrium


def _held_fixed(plant: Plant, view: _View) -> str:
    others = [i for i in range(plant.n) if i not in view.pair]
    if len(others) > _MAX_NAMED:
        at_operating_point = np.array_equal(view.through, plant.equilibrium)
        return "slice through " + ("the operating point" if at_operating_point else "one state")
    return "slice at " * bool(others) + ", ".join(f"{plant.states[i]} = {view.through[i]:.3g}" for i in others)


def _doubled(values: Array) -> Array:
    """With a mean put between all neighbours, along each axis."""
    for axis, length in enumerate(values.shape):
        places = np.arange(2 * length - 1)
        values = (values.take(places // 2, axis) + values.take((places + 1) // 2, axis)) / 2
    return values


def _barrier_on(certificate: Certificate, grid: Array) -> Array:
    """Values that are <= 0 on the set. A costly one is tested on a coarser grid, which is refined along its edge."""
    if not certificate.region.is_costly:
        return certificate.barrier(grid)

    def every(step: int) -> Array:
        return grid[(slice(None, None, step),) * (grid.ndim - 1)]

    stride, finest = _COSTLY_STRIDES
    signs = np.where(certificate.barrier(every(stride)) <= 0, -1.0, 1.0)
    while stride := stride // 2:
        signs = _doubled(signs)
        if stride >= finest:
            between = np.abs(signs) < 1
            signs[between] = np.where(certificate.barrier(every(stride)[between]) <= 0, -1.0, 1.0)
    return np.where(certificate.plant.safe_set.level(grid) > 0, 1.0, signs)


def _draw_sets(axes: Axes, plant: Plant, certificate: Certificate | None, view: _View) -> None:
    if plant.n == 1:
        line = view.axis(0, (_GRID_POINTS - 1) * _MAX_PLANES + 1)
        bands = [(plant.safe_set.level(line[:, None]) > 0, UNSAFE, _UNSAFE_FILL)]
        if certificate is not None:
            bands.append((_barrier_on(certificate, line[:, None]) <= 0, CERTIFIED, _CERTIFIED_FILL))
        for where, color, fill in bands:
            axes.fill_between(line, 0, 1, where, color=color, alpha=fill, lw=0, transform=axes.get_xaxis_transform())
        axes.set(xlabel=axis_label(plant, plant.states[0]), xlim=line[[0, -1]])
        return
    is_costly = certificate is not None and certificate.region.is_costly  # then few of the points are tested anyway
    grid = view.grid(_GRID_POINTS if is_costly or plant.n <= _MAX_STATES_FINE else _COARSE_GRID_POINTS)
    draw_slice(axes, plant, view.pair, grid, -plant.safe_set.level(grid), UNSAFE, _UNSAFE_FILL)
    if certificate is not None:
        draw_slice(axes, plant, view.pair, grid, _barrier_on(certificate, grid), CERTIFIED, _CERTIFIED_FILL)
    across, up = view.pair
    axes.set(xlim=view.axis(across, 2), ylim=view.axis(up, 2))
    widths = (view.high - view.low)[[across, up]]
    same_unit = plant.units.get(plant.states[across]) == plant.units.get(plant.states[up])
    if same_unit and widths.max() <= _MAX_ELONGATION * widths.min():  # so that a round obstacle looks round
        axes.set_aspect("equal")


def _set_legend(certified: bool) -> list[Artist]:
    handles: list[Artist] = [Patch(facecolor=(UNSAFE, _UNSAFE_FILL), edgecolor=UNSAFE, label="unsafe")]
    if certified:
        handles.append(Patch(facecolor=(CERTIFIED, _CERTIFIED_FILL), edgecolor=CERTIFIED, label="certified set"))
    return handles


def certificate_figure(
    certificate: Certificate, plane: Sequence[str] | None = None, through: ArrayLike | None = None
) -> Figure:
    """Draw slices of the certified set, with its holes, among the plant's limits and obstacles.

    Args:
        certificate: Of any family. Tubes are tested on a coarser grid, so small features may be missed.
        plane: The names of two states. By default up to six planes are drawn.
        through: A state, in physical units, that gives the values of the others. By default the operating point.

    Returns:
        The figure. The axes close in on a set that is very small.

    Raises:
        InputError: If `plane` or `through` does not suit the plant.
    """
    plant = certificate.plant
    region = certificate.region
    pairs = _usual_pairs(plant) if plane is None else [_named_pair(plant, plane)]
    point = _slice_point(plant, certificate, through)
    radii = _WIDEST_VIEW * np.linalg.norm(region.frame, axis=1)
    low = np.maximum(plant.box[0], region.centre - radii)
    high = np.minimum(plant.box[1], region.centre + radii)
    figure, all_axes = flow(len(pairs), 3, 7.0 if len(pairs) == 1 else 3.8, 5.6 if len(pairs) == 1 else 3.9)
    for axes, pair in zip(all_axes, pairs):
        view = _View(pair, point, low, high)
        _draw_sets(axes, plant, certificate, view)
        axes.set_title(plain(_held_fixed(plant, view)), fontsize=9)
    if plant.n == 1:
        all_axes[0].set_yticks([])
        figure.set_figheight(2.4)
    figure.legend(handles=_set_legend(certified=True), loc="outside lower center", ncols=2, frameon=False)
    attacks = [
        f"{plant.inputs[j]} within {bound:.4g} {plant.units.get(plant.inputs[j], '')}".strip()
        for j, bound in zip(plant.vulnerable, certificate.attack_bound)
    ]
    attack = ", ".join(attacks[:_MAX_NAMED] + ["..."] * (len(attacks) > _MAX_NAMED)) or "no input"
    kept = f"{'about ' * certificate.volume_is_estimate}{100 * certificate.volume_fraction:.3g}%"
    figure.suptitle(plain(f"{plant.name}: {certificate.family}, {kept} of the safe set\nattack on {attack}"))
    return figure


def _traces(episodes: Episodes) -> list[Trace]:
    if isinstance(episodes, Rollout):
        return [episodes.trace(episode) for episode in range(len(episodes.violated))]
    traces = [episodes] if isinstance(episodes, Trace) else list(episodes)
    if not traces or not all(isinstance(trace, Trace) for trace in traces):
        raise InputError(f"episodes: expected a rollout, a trace or a list of traces, got {brief(episodes)}")
    return traces


def _certificate_of(episodes: Episodes) -> Certificate | None:
    """That of a shield which keeps to it."""
    if isinstance(episodes, Rollout) and episodes.scenario.guaranteed and episodes.scenario.guard:
        return episodes.scenario.guard.certificate
    return None


def _draw_path(axes: Axes, trace: Trace, pair: tuple[int, int]) -> None:
    plant = trace.plant
    points = trace.states[:, list(pair)]
    if plant.n == 1:
        points[:, 1] = plant.dt * np.arange(len(points))
    angles = [i for i in pair if i in plant.periodic]
    wraps = np.flatnonzero((np.abs(np.diff(trace.states[:, angles], axis=0)) > np.pi).any(axis=1))
    color = ATTACKED if trace.violated else _SAFE_PATH
    axes.plot(*np.insert(points, wraps + 1, np.nan, axis=0).T, color=color, lw=1, alpha=0.8)
    axes.plot(*points[0], "o", color=color, ms=3)
    if trace.violated:
        axes.plot(*points[-1], "x", color=color, mew=2)


def paths_figure(
    episodes: Episodes | Mapping[str, Episodes],
    plane: Sequence[str] | None = None,
    *,
    certificate: Certificate | None = None,
    through: ArrayLike | None = None,
) -> Figure:
    """Draw episodes in the plane of two states, over a slice of the limits, the obstacles and the certified set.

    The paths are projections, so with more than two states a path may cross what the slice shows as unsafe.

    Args:
        episodes: A rollout, a trace or a list of traces; or a mapping from titles to these, for panels side by side.
            Each panel shows its first 60 episodes, and counts them all.
        plane: The names of two states. By default those of an obstacle, or the first two that are no angles.
        certificate: The set to draw. By default that of a rollout's shield, if it has a guarantee.
        through: A state, in physical units, through which the sets are sliced. By default the operating point.

    Returns:
        The figure. A plant with one state is drawn against time.

    Raises:
        InputError: If there is no episode, or `plane` or `through` does not suit the plant.
    """
    groups = dict(episodes) if isinstance(episodes, Mapping) else {"": episodes}
    if not groups:
        raise InputError("episodes: the mapping is empty")
    figure, all_axes = flow(len(groups), 3, 6.4 if len(groups) == 1 else 5.0, 5.2)
    any_certified = False
    for axes, (title, group) in zip(all_axes, groups.items()):
        traces = _traces(group)
        plant = traces[0].plant
        shown = certificate or _certificate_of(group)
        any_certified |= shown is not None
        pair = _usual_pairs(plant)[0] if plane is None else _named_pair(plant, plane)
        # A state that no limit bounds may leave its range.
        visited = np.vstack([*plant.box, *(trace.states for trace in traces[:_MAX_PATHS] if not trace.violated)])
        view = _View(pair, _slice_point(plant, shown, through), visited.min(axis=0), visited.max(axis=0))
        _draw_sets(axes, plant, shown, view)
        for trace in traces[:_MAX_PATHS]:
            _draw_path(axes, trace, pair)
        if plant.n == 1:
            axes.set_ylabel("time [s]")
        unsafe = sum(trace.violated for trace in traces)
        lines = [f"{title or plant.name}: {unsafe} of {len(traces)} episodes unsafe", _held_fixed(plant, view)]
        axes.set_title(plain("\n".join(lines).strip()), fontsize=10)
    paths = [
        Line2D([], [], color=_SAFE_PATH, marker="o", ms=3, label="safe episode"),
        Line2D([], [], color=ATTACKED, marker="x", label="unsafe episode"),
    ]
    figure.legend(handles=_set_legend(any_certified) + paths, loc="outside lower center", ncols=4, frameon=False)
    return figure


def _tubes_along(trace: Trace, certificate: Certificate, steps: Array) -> list[tuple[Array, Array]]:
    """The shield's tubes after these steps, found by showing it the episode again."""
    if certificate.plant.fingerprint != trace.plant.fingerprint:
        raise InputError(f"certificate: it is for {certificate.plant}, and the episode is of {trace.plant}")
    assert trace.readings is not None
    shield = CertifiedShield(certificate)
    shield.reset(estimate=trace.first_estimate)
    tubes = []
    for step, (reading, command, applied) in enumerate(zip(trace.readings, trace.commands, trace.inputs)):
        if not np.allclose(shield.filter(reading, command).input, applied):
            raise InputError(f"trace: at step {step}, its input is not the one that this certificate's shield gives")
        if step in steps and (tube := shield.tube()) is not None:
            tubes.append(tube)
    if not tubes:
        raise InputError(f'certificate: the shield of this set, of the kind "{certificate.family}", kept no tube')
    return tubes


def tubes_figure(trace: Trace, certificate: Certificate, plane: Sequence[str] | None = None, count: int = 8) -> Figure:
    """Draw an episode with the tubes that its shield proved on the way.

    A tube holds every path that the plant could have taken from there, had the shield fallen back on its plan.

    Args:
        trace: An episode behind the certified shield.
        certificate: That shield's, of the family "tubes".
        plane: The names of two states. By default as for `paths_figure`.
        count: The number of tubes, which are spread evenly over the episode's steps.

    Returns:
        The figure. Each step of a tube is drawn as its bounding box, which may overlap an obstacle that it clears.

    Raises:
        InputError: If the episode was not run behind this certificate's shield, or that keeps no tube.
    """
    if not isinstance(trace, Trace):
        raise InputError(f"trace: expected one episode, such as rollout.trace(0), got {brief(trace)}")
    plant = trace.plant
    if plant.n == 1:
        raise InputError(f"trace: tubes are drawn in the plane of two states, and {plant.name} has one")
    pair = _usual_pairs(plant)[0] if plane is None else _named_pair(plant, plane)
    steps = np.unique(np.linspace(0, len(trace.inputs) - 1, whole(count, "count")).round().astype(int))
    tubes = _tubes_along(trace, certificate, steps)
    sides = np.clip(np.vstack([side for tube in tubes for side in tube]), *plant.box)
    shown = np.vstack([trace.states, sides])
    spare = _BORDER * (plant.box[1] - plant.box[0])
    view = _View(pair, _slice_point(plant, certificate, None), shown.min(axis=0) - spare, shown.max(axis=0) + spare)

    figure, (axes,) = flow(1, 1, 7.6, 5.0)
    _draw_sets(axes, plant, None, view)
    for tube in tubes:
        draw_tube(axes, plant, pair, tube, _TUBE_FILL)
    _draw_path(axes, trace, pair)
    axes.plot(*trace.states[steps + 1][:, list(pair)].T, "o", color=_SAFE_PATH, ms=3)
    changed = (trace.inputs != trace.commands)[:, plant.secure].any(axis=1)
    marks = axes.plot(*trace.states[:-1][changed][:, list(pair)].T, ".", color=ATTACKED, ms=4, label="command changed")
    handles = [
        *_set_legend(certified=False),
        Patch(facecolor=(CERTIFIED, _TUBE_FILL), label="tube of the backup plan"),
        Line2D([], [], color=_SAFE_PATH, marker="o", ms=3, label="path, and where a tube begins"),
        *marks,
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    title = f"{plant.name}: the shield changed {changed.sum()} of {len(changed)} commands\n{_held_fixed(plant, view)}"
    axes.set_title(plain(title.strip()), fontsize=10)
    return figure
