"""A convex part of the safe set around a point: a box, half-spaces and ellipsoids, in the plant's units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...._support import Array
from ....algebra import expr as e
from ....algebra.expr import Expr
from ....algebra.tape import Tape
from ....model.plant import Plant
from ....model.polytope import Faces, Polytope
from ....model.region import directions, ray_exits
from ...strategy import widest_half_ranges
from ..check.support import unkept_limit

_MARGIN = 1e-8  # fraction by which a limit is tightened, so that the proof of containment has room for rounding
_AROUND_AN_ELLIPSOID = 1 + 1e-6
_BEYOND_THE_BOX = 1.01  # where the unused side of a half-space is put
_FLAT_CURVATURE = 1e-12  # fraction of the largest curvature below which a quadratic counts as flat in a direction
_RAYS = 4000
_MAX_CUTS = 48
_CUT_MARGINS = (0.01, 0.04, 0.15, 0.5)  # fractions by which a tangent plane is moved inward, until it is proved

Cuts = tuple[Array, Array]  # the normals and offsets of half-spaces


@dataclass(frozen=True)
class ConvexLimits:
    """low <= x <= high, normals @ x <= offsets, and |shapes[k] @ (x - middles[k])| <= 1."""

    low: Array
    high: Array
    normals: Array
    offsets: Array
    shapes: Array
    middles: Array

    def cut(self, normals: Array, offsets: Array) -> ConvexLimits:
        return replace(self, normals=np.r_[self.normals, normals], offsets=np.r_[self.offsets, offsets])

    def holds(self, state: Array) -> bool:
        """Whether the state is strictly inside."""
        in_rounds = np.linalg.norm(np.einsum("kij,kj->ki", self.shapes, state - self.middles), axis=1) < 1
        in_box = (self.low < state) & (state < self.high)
        return bool(in_box.all() and (self.normals @ state < self.offsets).all() and in_rounds.all())

    def around(self, centre: Array) -> Polytope:
        """The same set, in units of its box."""
        scale = np.maximum(self.high - centre, centre - self.low)
        box = (np.array([self.low, self.high]) - centre) / scale
        rows = self.normals * scale
        sizes = np.abs(rows).sum(axis=1)
        high = (self.offsets - self.normals @ centre) / sizes
        flat = Faces.between(rows / sizes[:, None], np.full(len(rows), -2 * _BEYOND_THE_BOX), high)
        middles = np.einsum("kij,kj->ki", self.shapes, self.middles - centre)
        return Polytope(
            centre, scale, box, flat.only(high < 1), Faces(self.shapes * scale, middles, np.ones(len(middles)))
        )


def _expansion(limit: Expr, centre: Array, scale: Array) -> tuple[float, Array, Array]:
    """The value, slope and curvature of a quadratic, in units of the scale."""
    n = len(centre)
    values = Tape([limit, *e.gradient(limit, e.variables(n))], n)(np.vstack([centre, centre + np.diag(scale)]))
    slope = values[0, 1:] * scale
    curvature = values[1:, 1:] * scale - slope
    return values[0, 0], slope, (curvature + curvature.T) / 2


def _ellipsoid(value: float, slope: Array, curvature: Array) -> tuple[Array, Array] | None:
    """(H, c) with the quadratic <= 0 just where |H(y - c)| <= 1; H is lower triangular if it is invertible."""
    heights, axes = np.linalg.eigh(curvature)
    curved = heights > _FLAT_CURVATURE * np.abs(heights).max()
    middle = -axes[:, curved] @ (axes[:, curved].T @ slope / heights[curved])
    if heights[0] < -_FLAT_CURVATURE * heights[-1] or not np.allclose(
        curvature @ middle, -slope, atol=_MARGIN * abs(value)
    ):
        return None
    shape = np.sqrt(np.where(curved, heights, 0) / (-2 * value - slope @ middle))[:, None] * axes.T
    if curved.all():
        shape = np.linalg.qr(shape[:, ::-1]).R[::-1, ::-1]
        shape *= np.sign(np.diag(shape))[:, None]
    return shape / (1 - _MARGIN), middle


def _read(plant: Plant, centre: Array) -> tuple[ConvexLimits, list[Expr]]:
    """The domain's limits that are convex and at most quadratic, and the others."""
    n = plant.n
    scale = plant.scale
    sides = np.full((2, n), np.inf)  # distances from the centre, down and up, in units of the scale
    normals, offsets, rounds, others = [], [], [], []
    for limit in plant.domain.surfaces:
        if limit.degree > 2:
            others.append(limit)
            continue
        value, slope, curvature = _expansion(limit, centre, scale)
        single = limit.uses.bit_length() - 1 if limit.uses.bit_count() == 1 else None
        if single is not None:
            for root in np.roots([curvature[single, single] / 2 * (limit.degree > 1), slope[single], value]):
                side = int(root.real > 0)
                sides[side, single] = min(sides[side, single], np.inf if root.imag else abs(root.real) * (1 - _MARGIN))
        elif limit.degree == 1:
            normals.append(slope / scale)
            offsets.append(normals[-1] @ centre - value * (1 - _MARGIN))
        elif found := _ellipsoid(value, slope, curvature):
            rounds.append((found[0] / scale, centre + scale * found[1]))
        else:
            others.append(limit)
    rounds.sort(key=lambda found: np.linalg.matrix_rank(found[0] * scale) < n)
    low, high = (np.array(plant.box) - centre) * _BEYOND_THE_BOX + centre
    if rounds and np.linalg.matrix_rank(rounds[0][0] * scale) == n:
        half = np.linalg.norm(np.linalg.inv(rounds[0][0]), axis=1) * _AROUND_AN_ELLIPSOID
        low, high = rounds[0][1] - half, rounds[0][1] + half
    limits = ConvexLimits(
        low=np.maximum(low, centre - scale * sides[0]),
        high=np.minimum(high, centre + scale * sides[1]),
        normals=np.reshape(normals, (-1, n)),
        offsets=np.array(offsets),
        shapes=np.reshape([shape for shape, _ in rounds], (-1, n, n)),
        middles=np.reshape([middle for _, middle in rounds], (-1, n)),
    )
    return limits, others


def _cut_off(limits: ConvexLimits, limit: Expr, centre: Array, margin: float) -> ConvexLimits:
    """Add tangent planes, the nearest first, until no ray from the centre meets the limit."""
    n = len(centre)
    used = [i for i in range(n) if limit.uses >> i & 1]
    tape = Tape([limit], n)
    slopes = Tape(e.gradient(limit, e.variables(n)), n)
    polytope = limits.around(centre)
    rays = np.zeros((len(directions(len(used), _RAYS)), n))
    rays[:, used] = directions(len(used), _RAYS)
    rays *= polytope.scale / np.maximum(rays / polytope.box[0], rays / polytope.box[1]).max(axis=1, keepdims=True)
    # An obstacle may lie between two points of a ray that are both safe, so walk along each.
    steps = np.linspace(0, 1, 200)[1:]
    unsafe = ~(tape(centre + steps[:, None, None] * rays)[..., 0] <= 0)
    rays = rays[unsafe.any(axis=0)] * steps[unsafe.argmax(axis=0)[unsafe.any(axis=0)], None]
    hits = rays * np.minimum(ray_exits(tape, centre, rays), 1)[:, None]
    for _ in range(_MAX_CUTS):
        if not len(hits):
            break
        nearest = hits[np.linalg.norm(hits / polytope.scale, axis=1).argmin()]
        normal = slopes(centre + nearest)
        if not (np.isfinite(normal).all() and normal @ nearest > 0):
            normal = nearest / polytope.scale**2
        distance = normal @ nearest
        limits = limits.cut(normal[None], np.array([normal @ centre + distance * (1 - margin)]))
        hits = hits[hits @ normal < distance * (1 - margin / 2)]
    return limits


def short_of_a_turn(limits: ConvexLimits, plant: Plant, centre: Array, bound: Array) -> ConvexLimits:
    """Narrowed until no wrong reading of an angle can be of either end of its range, which the checker would refuse."""
    low, high = limits.low, limits.high
    cut = 1 - np.minimum(2 * widest_half_ranges(plant, bound, (low, high)) / (high - low), 1.0)
    return replace(limits, low=low + cut * (centre - low), high=high + cut * (centre - high))


def convex_limits(plant: Plant, centre: Array, cuts: Cuts | None = None) -> ConvexLimits | None:
    """Limits around this safe state that are proved to imply the plant's, within the half-spaces `cuts` if given."""
    convex, others = _read(plant, centre)
    convex = convex.cut(*cuts) if cuts else convex
    if not convex.holds(centre):
        return None
    for margin in _CUT_MARGINS:
        limits = convex
        for limit in others:
            limits = _cut_off(limits, limit, centre, margin)
        if unkept_limit(plant, limits.around(centre)) is None:
            return limits
    return None
