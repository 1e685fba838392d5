"""Rigorous bounds over a polytope, and proofs that it keeps other faces and the plant's limits (Lemma 22)."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ...._support import Array
from ....algebra import expr as e
from ....algebra.enclosure import Enclosure
from ....algebra.expr import Expr
from ....algebra.interval import EPS
from ....model.plant import Plant
from ....model.polytope import Faces, Polytope
from ....model.region import Region
from ....proofs.balls import UP, Ball, inverse, is_frame, lengths, spectral_norms
from ....proofs.bounds import upper_bounds
from ....proofs.containment import required_limits
from ....proofs.ellipsoids import quadratic_model

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_BOXES_PER_LIMIT = 20_000


def outward(value: Array, size: Array, terms: int) -> Array:
    """An upper bound on a sum of this many terms, given its computed value and the sum of their sizes (Lemma 8)."""
    return value + (terms + 2) * EPS * size


class Support:
    """Bounds from a polytope's box, and from its first round face if that is an ellipsoid."""

    def __init__(self, polytope: Polytope) -> None:
        self.low, self.high = polytope.box
        self.extent = np.maximum(-self.low, self.high)
        self.ellipsoid = None
        faces = polytope.round
        if len(faces.radius) and is_frame(faces.matrix[0], polytope.n):
            unframe = inverse(faces.matrix[0])
            self.ellipsoid = unframe @ faces.middle[0][:, None], unframe * faces.radius[0]

    def in_ellipsoid(self, rows: Array) -> Array:
        """Upper bounds on rows @ ξ that do not use the box (Lemma 22)."""
        if self.ellipsoid is None:
            return np.full(len(rows), np.inf)
        centre, frame = self.ellipsoid
        top = (rows @ centre)[:, 0] + lengths((rows @ frame).size)
        return top.mid + top.radius * UP

    def upper(self, rows: Array) -> Array:
        """Upper bounds on rows @ ξ (Lemma 22)."""
        corner = np.maximum(rows * self.low, rows * self.high).sum(axis=1) * UP
        return np.fmin(corner, self.in_ellipsoid(rows))

    def largest(self, blocks: Ball) -> Array:
        """Upper bounds on |block @ ξ|, for a stack of blocks (Lemma 22)."""
        unknown = lengths(blocks.radius @ self.extent)
        if blocks.mid.shape[1] == 1:
            rows = blocks.mid[:, 0]
            return (np.maximum(self.upper(rows), self.upper(-rows)) + unknown) * UP
        bound = lengths(np.abs(blocks.mid) @ self.extent)
        if self.ellipsoid is not None:
            centre, frame = self.ellipsoid
            turned = blocks.mid @ frame
            shift = lengths((blocks.mid @ centre).size[..., 0])
            bound = np.fmin(bound, spectral_norms(turned.mid) + lengths(turned.radius, (1, 2)) + shift)
        return (bound + unknown) * UP


def with_rounding(polytope: Polytope) -> Polytope:
    """A polytope that holds every state at which the computed `level` of this one is at most 0 (Lemma 22)."""
    size = np.abs(polytope.box).max(axis=0)

    def wider(faces: Faces) -> Faces:
        reach = lengths(np.abs(faces.matrix) @ size) + faces.radius + lengths(faces.middle)
        depth = faces.radius - lengths(faces.middle)
        return faces._replace(radius=outward(faces.radius, reach * (faces.radius / depth), 4 * polytope.n + 16))

    return replace(polytope, box=polytope.box * (1 + 8 * EPS), flat=wider(polytope.flat), round=wider(polytope.round))


def flat_excess(polytope: Polytope, rows: Array, limits: Array, multipliers: csr_array) -> Array:
    """Upper bounds on rows @ ξ - limits, with each row nearly a combination of the flat faces (Lemma 22)."""
    faces = polytope.flat
    support = Support(polytope)
    sizes = abs(multipliers)
    terms = int(np.diff(multipliers.indptr).max(initial=0)) + 3
    residual = rows - multipliers @ faces.matrix[:, 0]
    value = multipliers @ faces.middle[:, 0] + sizes @ faces.radius
    reach = np.abs(faces.matrix[:, 0]) @ support.extent + np.abs(faces.middle[:, 0]) + faces.radius
    size = sizes @ reach + np.abs(rows) @ support.extent + np.abs(limits)
    return outward(value + support.upper(residual) - limits, 2 * size, terms)


def round_excess(polytope: Polytope, required: Faces, nearest: Array) -> Array:
    """Upper bounds on how far each round face is broken, given a face that is like it, or -1 (Lemma 22)."""
    n = polytope.n
    nothing = Faces(np.zeros((1, n, n)), np.zeros((1, n)), np.zeros(1))
    like = Faces.joined([polytope.round, nothing]).only(nearest)
    gap = Support(polytope).largest(Ball.of(required.matrix) - like.matrix)
    return (like.radius + gap + lengths(required.middle - like.middle)) * UP - required.radius


def physical_box(polytope: Polytope) -> tuple[Array, Array]:
    """A box in x that holds the polytope (Lemma 22)."""
    sides = Ball.of(polytope.box) * polytope.scale + polytope.centre
    return np.nextafter(sides.mid[0] - sides.radius[0], -np.inf), np.nextafter(sides.mid[1] + sides.radius[1], np.inf)


def unkept_limit(plant: Plant, polytope: Polytope) -> Expr | None:
    """One of the plant's limits that could not be shown to hold all over the polytope, if there is one (Lemma 22)."""
    limits = required_limits(plant)
    box = physical_box(polytope)
    doubtful = [limit for limit, top in zip(limits, Enclosure(limits, plant.n)(*box)[1]) if not top <= 0]
    if not doubtful:
        return None
    # In this frame the polytope lies in the cube of side 4 that `quadratic_model` covers.
    cube = Region((), polytope.centre, np.diag(polytope.scale))
    if not np.abs(polytope.box).max() <= 2:
        return doubtful[0]
    for limit in doubtful:
        if not (_follows_from_a_face(cube, polytope, limit) or _holds_within_faces(cube, polytope, limit)):
            return limit
    return None


def _follows_from_a_face(cube: Region, polytope: Polytope, limit: Expr) -> bool:
    """The limit is nearly a positive multiple of one face, and what is left of it is negative (Lemma 22)."""
    if limit.degree > 2:
        return False
    value, slope, hessian, rest = quadratic_model(cube, limit)
    extent = np.abs(polytope.box).max(axis=0)

    def negative(constant: Ball, linear: Ball, curve: Ball) -> bool:
        spread = constant.radius + linear.size @ extent + extent @ curve.size @ extent / 2 + rest * lengths(extent)
        return bool(constant.mid + spread * UP < 0)

    for row, middle, radius in zip(polytope.flat.matrix[:, 0], polytope.flat.middle[:, 0], polytope.flat.radius):
        weight = float(slope @ row / (row @ row))
        constant = Ball.of(value[1]) + Ball.of(middle) * weight + Ball.of(radius) * abs(weight)
        if negative(constant, Ball.of(slope) - Ball.of(row) * weight, hessian):
            return True
    for matrix, middle, radius in zip(*polytope.round):
        gram = matrix.T @ Ball.of(matrix)
        weight = max(float(np.trace(hessian.mid) / np.trace(gram.mid)), 0.0)  # of half the squared face
        room = Ball.of(radius) * radius - (middle[None] @ Ball.of(middle[:, None]))[0, 0]
        linear = (middle[None] @ Ball.of(matrix))[0] * weight + slope
        if negative(room * (weight / 2) + value[1], linear, hessian - gram * weight):
            return True
    return False


def _holds_within_faces(cube: Region, polytope: Polytope, limit: Expr) -> bool:
    """By branch and bound over the states that the limit involves (Lemma 6)."""
    xi = e.variables(polytope.n)
    within = []
    for row, middle, radius in zip(polytope.flat.matrix[:, 0], polytope.flat.middle[:, 0], polytope.flat.radius):
        within += [e.dot(row, xi) - middle - radius, middle - e.dot(row, xi) - radius]
    for matrix, middle, radius in zip(*polytope.round):
        square = e.total((e.dot(row, xi) - shift) ** 2 for row, shift in zip(matrix, middle))
        within.append(square - e.lift(radius) ** 2)
    used = [i for i in range(polytope.n) if limit.uses >> i & 1]
    top = upper_bounds(cube.whiten([limit]), *polytope.box, within=within, split=used, budget=_BOXES_PER_LIMIT, gain=0)
    return bool(top[0] <= 0)
