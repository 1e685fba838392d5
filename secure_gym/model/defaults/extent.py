"""Where a set {x : every limit <= 0} lies, found numerically. This sets scales; no proof relies on it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._support import Array
from ...algebra import expr as e
from ...algebra.expr import Expr
from ...algebra.tape import Jacobian, Tape
from ..geometry import directions, even_points, fit_ellipsoid, independent_groups, is_convex, ray_exits
from ..region import Region

_FAR = 1e5  # in multiples of the distance to the edge along each axis; what goes farther counts as unbounded
_SAME_BOX = 1e-3  # boxes that differ by less than this share of their width differ by the optimiser's error
_FEASIBLE = 1e-4  # how far the optimiser may end outside a limit that is -1 at the centre
_SAMPLES = 20_000
_STARTS = 64
_RELAXATION = 1.5  # a projection that overshoots a limit ends strictly inside it
_PROJECTIONS = 300


class Box(NamedTuple):
    """Bounds on each state, which may be infinite."""

    low: Array
    high: Array

    @property
    def bounded(self) -> Array:
        """For each state, whether both of its bounds are finite."""
        return np.isfinite(self.high - self.low)

    def reach(self, centre: Array) -> Array:
        """The distance to the farther side, for each state."""
        return np.maximum(self.high - centre, centre - self.low)


def axis_distances(limits: Sequence[Expr], centre: Array) -> Array:
    """How far each state can fall (row 0) and rise (row 1) from the centre before it meets a limit."""
    n = len(centre)
    return ray_exits(Tape(limits, n), centre, np.r_[-np.eye(n), np.eye(n)]).reshape(2, n)


def bounding_box(limits: Sequence[Expr], centre: Array) -> Box:
    """The extent of the set, in which `centre` lies strictly, with the parts that are hidden behind obstacles."""
    visible = _visible_box(limits, centre)
    if visible is not None and is_convex(limits, centre):
        return visible
    whole = _whole_box(limits, centre)
    if visible is None:
        return whole
    slack = _SAME_BOX * (visible.high - visible.low)
    if (whole.low >= visible.low - slack).all() and (whole.high <= visible.high + slack).all():
        return visible
    return Box(np.minimum(whole.low, visible.low), np.maximum(whole.high, visible.high))


def _visible_box(limits: Sequence[Expr], centre: Array) -> Box | None:
    """The extent of what can be reached from the centre, or None if the set is unbounded."""
    n = len(centre)
    reach = axis_distances(limits, centre)
    if not np.isfinite(reach).all():
        return None
    scale = reach.max(axis=0)
    fit = fit_ellipsoid(limits[0], centre, np.diag(scale)) if len(limits) == 1 else None
    if fit is not None:
        half = np.linalg.norm(fit.frame, axis=1)
        return Box(fit.centre - half, fit.centre + half)
    if any(limit.uses.bit_count() > 1 for limit in limits):
        region = Region(tuple(limits), centre, np.diag(scale))
        reach = _farthest(region, _edge_points(region, 10 * _FAR), 10 * _FAR)
        if (reach > _FAR).any():
            return None
        reach = reach * scale
    far = directions(n, 200) * np.geomspace(_FAR, 100 * _FAR, 50)[:, None, None]
    if (Tape(limits, n)(centre + far * scale) <= 0).all(axis=-1).any():
        return None
    return Box(centre - reach[0], centre + reach[1])


def _edge_points(region: Region, radius: float) -> Array:
    """Points in y where rays from the centre leave the set, or the ball of this radius."""
    rays = np.r_[-np.eye(region.n), np.eye(region.n), directions(region.n, 2000)]
    return rays * np.minimum(region.radii(rays), radius)[:, None]


def _farthest(region: Region, points: Array, radius: float) -> Array:
    """How far the set extends along -y_i (row 0) and +y_i (row 1) within the radius, from the best of its points."""
    from scipy.optimize import minimize

    n = region.n
    limits = region.whiten(region.scaled)
    values = Tape(limits, n)
    slopes = Jacobian(limits, n)
    inside = {"type": "ineq", "fun": lambda y: -values(y), "jac": lambda y: -slopes(y)}
    reach = []
    for axis in np.r_[-np.eye(n), np.eye(n)]:
        start = points[(points @ axis).argmax()]
        best = minimize(
            lambda y, axis=axis: (-axis @ y, -axis),
            0.99 * start,  # off the edge
            jac=True,
            method="SLSQP",
            bounds=[(-radius, radius)] * n,
            constraints=inside,
            options={"ftol": 1e-12, "maxiter": 200},
        ).x
        reach.append(max(axis @ start, axis @ best if (values(best) <= _FEASIBLE).all() else 0))
    return np.reshape(reach, (2, n))


def _whole_box(limits: Sequence[Expr], centre: Array) -> Box:
    """The extent, for each group of states that limits tie together."""
    box = Box(np.full(len(centre), -np.inf), np.full(len(centre), np.inf))
    for states, own_limits in independent_groups(limits):
        box.low[states], box.high[states] = _group_box(own_limits, centre[states])
    return box


def _group_box(limits: Sequence[Expr], centre: Array) -> Box:
    distances = axis_distances(limits, centre)
    convex = [limit for limit in limits if is_convex([limit], centre)]
    if len(convex) < len(limits):
        walls = _whole_box(convex, centre)
    elif len(centre) == 1:
        return Box(centre - distances[0], centre + distances[1])
    elif (visible := _visible_box(limits, centre)) is not None:
        return visible
    else:
        walls = _whole_box([limit for limit in limits if limit.uses.bit_count() == 1], centre)

    scale = np.where(np.isfinite(distances), distances, 0).max(axis=0)
    scale = np.where(scale > 0, scale, np.maximum(np.abs(centre), 1))
    scale = np.where(walls.bounded, walls.reach(centre), scale)
    region = Region(tuple(limits), centre, np.diag(scale))
    samples = _scatter(walls, centre, scale, _SAMPLES, 100 * _FAR)
    points = np.r_[(samples[region.level(samples) <= 0] - centre) / scale, _edge_points(region, _FAR)]
    reach = _farthest(region, points[np.abs(points).max(axis=1) <= _FAR], _FAR)
    if not walls.bounded.all():  # a side is open if the set goes much farther in a larger window
        farther = _farthest(region, np.r_[points, _edge_points(region, 100 * _FAR)], 100 * _FAR)
        reach[(farther > 2 * reach + 1) | (reach > _FAR / 2)] = np.inf
    return Box(np.maximum(centre - reach[0] * scale, walls.low), np.minimum(centre + reach[1] * scale, walls.high))


def _scatter(walls: Box, centre: Array, scale: Array, count: int, farthest: float) -> Array:
    """Points spread evenly between walls, and at every distance up to `farthest` scales where there are none."""
    n = len(centre)
    shares = even_points(n, count)
    exponents = np.random.default_rng(0).uniform(size=(count, n))
    exponents[::2] = exponents[::2, :1]  # half of the points are as far out in one state as in the others
    points = centre + scale * (2 * shares - 1) * farthest**exponents
    low, high = (side[walls.bounded] for side in walls)
    points[:, walls.bounded] = low + (high - low) * shares[:, walls.bounded]
    return points


def linear_walls(limits: Sequence[Expr], n: int) -> Box:
    """The bounds that linear limits on single states set."""
    box = Box(np.full(n, -np.inf), np.full(n, np.inf))
    walls = [limit for limit in limits if limit.degree == 1 and limit.uses.bit_count() == 1]
    for wall, offset, slopes in zip(walls, Tape(walls, n)(np.zeros(n)), Jacobian(walls, n)(np.zeros(n))):
        i = wall.uses.bit_length() - 1
        if slopes[i] > 0:
            box.high[i] = min(box.high[i], -offset / slopes[i])
        elif slopes[i] < 0:
            box.low[i] = max(box.low[i], -offset / slopes[i])
    return box


def interior_point(limits: Sequence[Expr], guess: Array) -> Array | None:
    """A point strictly inside the set: the guess, or one found by projecting onto the most violated limit in turn."""
    n = len(guess)
    values = Tape(limits, n)
    if (values(guess) < 0).all():
        return guess
    walls = linear_walls(limits, n)
    scale = np.where(walls.bounded, walls.high - walls.low, np.maximum(np.abs(guess), 1))
    slopes = Jacobian(limits, n)
    points = _scatter(walls, guess, scale, _STARTS, farthest=1e3)
    starts = np.arange(_STARTS)
    with np.errstate(all="ignore"):
        for _ in range(_PROJECTIONS):
            heights = values(points)
            inside = points[(heights < 0).all(axis=1)]
            if len(inside):
                return inside[np.abs((inside - guess) / scale).max(axis=1).argmin()]
            normals = slopes(points) * scale
            lengths = np.linalg.norm(normals, axis=2)
            worst = starts, np.nan_to_num(heights / lengths, nan=-np.inf).argmax(axis=1)
            points = points - _RELAXATION * (heights / lengths**2)[worst][:, None] * normals[worst] * scale
    return None


def sides(index: int, low: float, high: float) -> list[Expr]:
    """The two limits that say low <= x[index] <= high."""
    (x,) = e.variables(1, index)
    return [low - x, x - high]


def obstacle_box(limits: Sequence[Expr], centre: Array) -> Box:
    """The box around every bounded set that one limit cuts out. It is empty in the states that none involves."""
    box = Box(np.full(len(centre), np.inf), np.full(len(centre), -np.inf))
    for limit in limits:
        if is_convex([limit], centre):
            continue
        ((states, outside),) = independent_groups([-limit])
        inside = interior_point(outside, centre[states])
        if inside is not None and (obstacle := bounding_box(outside, inside)).bounded.all():
            box.low[states] = np.minimum(box.low[states], obstacle.low)
            box.high[states] = np.maximum(box.high[states], obstacle.high)
    return box
