"""Checks on a plant as a whole: a bounded safe set, and dynamics that are defined all over it."""

from collections.abc import Sequence

import numpy as np

from .._support import Array
from ..algebra import expr as e
from ..algebra.enclosure import Enclosure
from ..algebra.expr import Expr
from ..algebra.tape import Tape, fold
from ..errors import PlantError
from .region import Region, directions, even_points, fit_ellipsoid, ray_exits

_FAR = 1e5  # in multiples of the distance to the edge along each axis


def describe(names: Sequence[str], point: Array) -> str:
    shown = [f"{name} = {value:.4g}" for name, value in zip(names, point)]
    return ", ".join(shown[:8]) + (", ..." if len(shown) > 8 else "")


def bounding_box(limits: Sequence[Expr], centre: Array, names: Sequence[str]) -> tuple[Array, Array]:
    """The safe set's extent, found numerically. It sets scales; no proof relies on it."""
    n = len(centre)
    tape = Tape(limits, n)
    reach = ray_exits(tape, centre, np.r_[-np.eye(n), np.eye(n)])
    if np.isfinite(reach).all():
        scale = np.maximum(reach[:n], reach[n:])
        fit = fit_ellipsoid(limits[0], centre, np.diag(scale)) if len(limits) == 1 else None
        if fit is not None:
            half = np.linalg.norm(fit[1], axis=1)
            return fit[0] - half, fit[0] + half
        if any(limit.uses.bit_count() > 1 for limit in limits):
            reach = _coupled_reach(Region(tuple(limits), centre, np.diag(scale))) * np.r_[scale, scale]
        far = directions(n, 200) * np.geomspace(_FAR, 100 * _FAR, 50)[:, None, None]
        for point in far[(tape(centre + far * scale) <= 0).all(axis=-1)][:1]:
            axis = int(np.abs(point).argmax())
            reach[axis + n * (point[axis] > 0)] = np.inf
    for index in np.flatnonzero(~np.isfinite(reach)).tolist():
        side = "below" if index < n else "above"
        raise PlantError(f"safe: the safe set is unbounded: nothing limits {names[index % n]} from {side}")
    return centre - reach[:n], centre + reach[n:]


def _coupled_reach(region: Region) -> Array:
    """How far the set extends along -y_i and +y_i."""
    from scipy.optimize import minimize

    n = region.n
    limits = region.whiten(region.scaled)
    values = Tape(limits, n)
    slopes = Tape([part for limit in limits for part in e.gradient(limit, e.variables(n))], n)
    axes = np.r_[-np.eye(n), np.eye(n)]
    rays = np.r_[axes, directions(n, 2000)]
    points = rays * np.minimum(region.radii(rays), 10 * _FAR)[:, None]
    inside = {"type": "ineq", "fun": lambda y: -values(y), "jac": lambda y: -slopes(y).reshape(-1, n)}
    reach = []
    for axis in axes:
        start = points[(points @ axis).argmax()]
        best = minimize(
            lambda y, axis=axis: (-axis @ y, -axis),
            0.99 * start,
            jac=True,
            method="SLSQP",
            bounds=[(-10 * _FAR, 10 * _FAR)] * n,
            constraints=inside,
            options={"ftol": 1e-12, "maxiter": 200},
        ).x
        reach.append(max(axis @ start, axis @ best if (values(best) <= 1e-4).all() else 0))
    return np.where(np.array(reach) > _FAR, np.inf, reach)


_GUARDS = {
    e.RECIP: "a division by zero",
    e.SQRT: "the square root of a negative number",
    e.LOG: "the logarithm or fractional power of a number <= 0",
    e.TAN: "a pole of tan",
}


def check_constants(root: Expr, key: str) -> None:
    for node, value in fold(e.walk([root])).items():
        if not np.isfinite(value):
            cause = _GUARDS.get(node.op, "a number too large to represent")
            raise PlantError(f"{key}: has {cause}")


def check_defined(root: Expr, key: str, safe: Region, box: tuple[Array, Array], names: Sequence[str]) -> None:
    """Refuse an expression with a point of the safe set at which it is undefined."""
    for node in e.walk([root]):
        if node.op in _GUARDS and node.uses:
            guard = e.apply(e.COS, node.args[0]) if node.op == e.TAN else node.args[0]
            point = _bad_point(guard, node.op, safe, box)
            if point is not None:
                raise PlantError(
                    f"{key}: is undefined inside the safe set, with {_GUARDS[node.op]} near "
                    f"{describe(names, point)}; tighten `safe`"
                )


def _bad_point(guard: Expr, op: int, safe: Region, box: tuple[Array, Array]) -> Array | None:
    n, tape = safe.n, Tape([guard], safe.n)
    sign = np.sign(tape(safe.centre)[0]) if op in (e.RECIP, e.TAN) else 1.0
    enclosure = Enclosure([sign * guard, *safe.surfaces], n)
    if enclosure(*box)[0][0] > 0:
        return None
    used = [i for i in range(n) if guard.uses >> i & 1]
    lo, hi = box[0][None], box[1][None]
    # Samples miss a zero that is touched and not crossed, so close in on the most suspect boxes.
    for step in range(min(45 * len(used), 300)):
        axis = used[step % len(used)]
        middle = (lo[:, axis] + hi[:, axis]) / 2
        lo, hi = np.r_[lo, lo], np.r_[hi, hi]
        lo[: len(middle), axis] = hi[len(middle) :, axis] = middle
        least = np.nan_to_num(enclosure(lo, hi)[0], nan=-np.inf)
        keep = np.flatnonzero((least[:, 0] <= 0) & (least[:, 1:] <= 0).all(axis=1))
        keep = keep[np.argsort(least[keep, 0])[:64]]
        lo, hi = lo[keep], hi[keep]
    suspects = np.tile(safe.centre, (len(lo), 1))
    suspects[:, used] = (lo + hi)[:, used] / 2
    rays = np.r_[np.eye(n), -np.eye(n), directions(n, 500)]
    points = np.r_[[safe.centre], suspects, safe.edge(rays), box[0] + (box[1] - box[0]) * even_points(n, 2000)]
    points = points[safe.level(points) <= 1e-12]
    values = sign * tape(points)[:, 0]
    typical = np.median(np.abs(np.nan_to_num(values[-500:])))
    worst = int(np.nan_to_num(values, nan=np.inf).argmin())
    return points[worst] if values[worst] <= typical * (-1e-11 if op == e.SQRT else 1e-11) else None
