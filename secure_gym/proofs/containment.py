"""Proofs that a set lies within a box, and within the safe set (Lemma 7)."""

from collections.abc import Sequence

import numpy as np

from .._support import Array
from ..algebra import expr as e
from ..algebra.enclosure import Enclosure
from ..algebra.expr import Expr
from ..model.plant import Plant
from ..model.region import Region
from .boxes import Cover, cover
from .claim import Box
from .exact import implies
from .step_test import Row, StepTest


def _homogenise(root: Expr, t: Expr) -> Expr:
    """t^degree * root(y/t) for a polynomial: the same sign for t > 0, and finite at t = 0 (Lemma 7)."""
    new: dict[Expr, Expr] = {}
    for node in e.walk([root]):
        if not node.uses or node.op == e.VAR:
            new[node] = node
        elif node.op in (e.ADD, e.SUB):
            new[node] = e.apply(node.op, *(new[a] * t ** int(node.degree - a.degree) for a in node.args))
        else:
            new[node] = e.apply(node.op, *(new[a] for a in node.args))
    return new[root]


def confined(region: Region, lo: Array, hi: Array, budget: int) -> Cover:
    """Prove that no point of the set, however far away, lies outside the box [lo, hi] in y (Lemma 7)."""
    n = region.n
    surfaces = region.whiten(region.scaled)
    if not ((lo < 0) & (hi > 0)).all() or np.triu(region.frame, 1).any() or not np.diag(region.frame).all():
        raise ValueError("the box must contain the centre, and the frame must be triangular and invertible")
    direct = Enclosure(surfaces, n)
    (t,) = e.variables(1, n)
    nowhere = StepTest([_homogenise(s, t) for s in surfaces if s.degree < np.inf], [Row(-1, e.ONE)])
    total = 0
    for axis in range(n):
        for face in (lo[axis], hi[axis]):
            near, far = np.full(n, -np.inf), np.full(n, np.inf)
            (near if face > 0 else far)[axis] = face
            if (direct(near, far)[0] > 0).any():
                continue
            # Every outer point is a point of a face divided by some t in (0, 1].
            near, far = np.r_[lo, 0.0], np.r_[hi, 1.0]
            near[axis] = far[axis] = face
            result = cover(nowhere, near, far, budget - total)
            total += result.boxes
            if not result.proved:
                return Cover(False, total, None if result.stuck is None else result.stuck[:n] / result.stuck[n])
    return Cover(True, total)


def required_limits(plant: Plant) -> tuple[Expr, ...]:
    """What must be <= 0 on a set that does not wrap: the plant's limits, and ±pi for its angles (Lemma 7)."""
    angles = [e.variables(plant.n)[i] for i in plant.periodic]
    return (*plant.safe_set.surfaces, *(side for angle in angles for side in (angle - np.pi, -np.pi - angle)))


def within_pi(plant: Plant, box: Box) -> Box:
    """A box that holds a set which keeps the `required_limits`, cut down by what they say of angles (Lemma 7)."""
    farthest = np.where(np.isin(np.arange(plant.n), plant.periodic), np.pi, np.inf)
    return np.maximum(box[0], -farthest), np.minimum(box[1], farthest)


def unsettled_limits(region: Region, plant: Plant) -> list[Expr]:
    """The required limits that no surface of the region implies exactly, each scaled to about 1 (Lemma 7)."""
    limits = required_limits(plant)
    return [
        scaled
        for limit, scaled in zip(limits, [*plant.safe_set.scaled, *limits[len(plant.safe_set.surfaces) :]])
        if limit not in region.surfaces and not any(implies(s, limit, region.n) for s in region.surfaces)
    ]


def contained(region: Region, limits: Sequence[Expr], lo: Array, hi: Array, budget: int) -> Cover:
    """Prove that the limits hold on the set, which lies within [lo, hi] in y (Lemma 7)."""
    if not limits:
        return Cover(True, 0)
    rows = [Row(-1, limit) for limit in region.whiten(limits)]
    return cover(StepTest(region.whiten(region.scaled), rows), lo, hi, budget)
