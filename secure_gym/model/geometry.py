"""Floating-point geometry of sets {x : every surface <= 0}: samples, rays and fitted ellipsoids. None is a proof."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._compile.jit import helper, kernel
from .._support import Array
from ..algebra import expr as e
from ..algebra.expr import Expr
from ..algebra.tape import BLOCK, INPUTS, OUTPUTS, Jacobian, Tape, registers, run, share

_FLAT = 1e-12  # a curvature below this share of the largest is rounding
_SINGULAR = 1e-15  # one below this share is zero
_KRONECKER_DIMENSIONS = 6  # beyond, the sequence is no better than chance
_OFF_THE_FACES = 1e-12  # keeps the inverse of the normal distribution finite
_GOLDEN_ANGLE = np.pi * (3 - 5**0.5)

_FARTHEST_EXIT = 1e40
_DOUBLINGS = 140  # enough to get there
_EXIT_ITERATIONS = 400
_SECANT_ITERATIONS = 12  # from then on every other step bisects, which cannot stall
_EXIT_TOLERANCE = 1e-13  # relative
_LEAST_PROGRESS = 4e-14  # under half of the tolerance, so that both ends of the bracket can move


class Ellipsoid(NamedTuple):
    """The set centre + frame @ ball, with a lower-triangular frame."""

    centre: Array
    frame: Array


def even_points(dimension: int, count: int) -> Array:
    """A low-discrepancy (Kronecker) sequence in the open unit cube."""
    if dimension > _KRONECKER_DIMENSIONS:
        return np.random.default_rng(0).uniform(_OFF_THE_FACES, 1 - _OFF_THE_FACES, (count, dimension))
    root = 2.0
    for _ in range(50):  # converges to the root of r**(dimension + 1) = 1 + r
        root = (1 + root) ** (1 / (dimension + 1))
    steps = root ** -np.arange(1.0, dimension + 1)
    return np.clip((0.5 + np.arange(1, count + 1)[:, None] * steps) % 1, _OFF_THE_FACES, 1 - _OFF_THE_FACES)


def unit(vectors: Array) -> Array:
    """The vectors, scaled to length 1."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def directions(dimension: int, count: int) -> Array:
    """Evenly spread unit vectors, in opposite pairs."""
    half = (count + 1) // 2
    angle = np.pi * (np.arange(half) + 0.5) / half
    if dimension == 1:
        points = np.ones((1, 1))
    elif dimension == 2:
        points = np.c_[np.cos(angle), np.sin(angle)]
    elif dimension == 3:  # a Fibonacci spiral over one hemisphere
        height = angle / np.pi
        longitude = _GOLDEN_ANGLE * np.arange(half)
        ring = np.sqrt(1 - height**2)
        points = np.c_[ring * np.cos(longitude), ring * np.sin(longitude), height]
    else:
        from scipy.special import ndtri

        points = unit(ndtri(even_points(dimension, half)))
    return np.r_[points, -points]


def log_ball(dimension: int) -> float:
    """Log of the unit ball's volume."""
    return dimension / 2 * math.log(math.pi) - math.lgamma(dimension / 2 + 1)


def ray_exits(tape: Tape, origin: Array, rays: Array, shared: ArrayLike = ()) -> Array:
    """For each ray, a t with origin + t*ray just inside the set's edge; inf if it never leaves."""
    arrays = (np.array(a, dtype=np.float64, order="C") for a in (origin, rays, shared))
    return _exits(tape.code, *arrays)


@helper
def _heights(code: Array, r: Array, origin: Array, rays: Array, start: int, t: Array, out: Array) -> None:
    """The largest surface at origin + t*ray; an undefined point counts as outside."""
    for i in range(len(origin)):
        for j in range(len(t)):
            r[i, j] = origin[i] + t[j] * rays[start + j, i]
    run(code, r, len(t))
    for j in range(len(t)):
        out[j] = -np.inf
        for k in range(int(code[0, INPUTS]), int(code[0, INPUTS] + code[0, OUTPUTS])):
            out[j] = np.inf if np.isnan(r[k, j]) else max(out[j], r[k, j])


@kernel
def _exits(code: Array, origin: Array, rays: Array, shared: Array) -> Array:
    """Doubles until outside, then closes in by the Illinois method."""
    out = np.empty(len(rays))
    r = registers(code, len(rays))
    share(r, len(origin), shared)
    for start in range(0, len(rays), BLOCK):
        width = min(BLOCK, len(rays) - start)
        t = np.zeros(width)
        value = np.zeros(width)
        lo, hi = np.zeros(width), np.zeros(width)  # the bracket; hi is 0 until a point outside is found
        below, above = np.zeros(width), np.zeros(width)  # the values at its ends
        side = np.zeros(width)  # which end moved last
        for iteration in range(_EXIT_ITERATIONS):
            _heights(code, r, origin, rays, start, t, value)
            busy = False
            for j in range(width):
                if value[j] <= 0:
                    above[j] *= 0.5 if side[j] < 0 else 1.0
                    lo[j] = t[j]
                    below[j] = value[j]
                    side[j] = -1.0
                else:
                    below[j] *= 0.5 if side[j] > 0 else 1.0
                    hi[j] = t[j]
                    above[j] = value[j]
                    side[j] = 1.0
                if hi[j] == 0:
                    t[j] = min(max(2 * lo[j], 1.0), _FARTHEST_EXIT)
                    busy |= iteration < _DOUBLINGS
                elif hi[j] - lo[j] > _EXIT_TOLERANCE * hi[j]:
                    guess = lo[j] + (hi[j] - lo[j]) * below[j] / (below[j] - above[j])
                    if not np.isfinite(above[j] + guess) or (iteration > _SECANT_ITERATIONS and iteration % 2):
                        guess = 0.5 * (lo[j] + hi[j])
                    t[j] = min(max(guess, lo[j] + _LEAST_PROGRESS * hi[j]), hi[j] * (1 - _LEAST_PROGRESS))
                    busy = True
            if not busy:
                break
        for j in range(width):
            out[start + j] = lo[j] if hi[j] > 0 else np.inf
    return out


def fit_ellipsoid(surface: Expr, centre: Array, frame: Array) -> Ellipsoid | None:
    """The set {surface <= 0} if it is an ellipsoid. The centre and the frame are a first guess."""
    n = len(centre)
    if surface.degree != 2:
        return None
    tape = Tape([surface, *e.gradient(surface, e.variables(n))], n)
    for _ in range(2):  # the second pass works in a well-conditioned frame
        values = tape(np.vstack([centre, centre + frame.T]))
        slope = values[0, 1:] @ frame
        curve = (values[1:, 1:] @ frame - slope) / 2
        if not np.isfinite(curve).all():
            return None
        heights, axes = np.linalg.eigh((curve + curve.T) / 2)
        if not heights[0] > _SINGULAR * abs(heights[-1]):
            return None
        shift = -axes @ (axes.T @ slope / heights) / 2
        depth = -(values[0, 0] + slope @ shift / 2)
        if not depth > 0:
            return None
        centre = centre + frame @ shift
        frame = triangular(frame @ (axes * np.sqrt(depth / heights)))
    return Ellipsoid(centre, frame)


def triangular(frame: Array) -> Array:
    """The lower-triangular L, with a positive diagonal, that has L Lᵀ = frame frameᵀ."""
    upper = np.linalg.qr(frame.T).R
    return np.ascontiguousarray(upper.T * np.sign(np.diag(upper)))


def is_convex(surfaces: Sequence[Expr], centre: Array) -> bool:
    """Whether every surface is linear or a convex quadratic."""
    for surface in surfaces:
        if surface.degree > 2:
            return False
        if surface.degree == 2:
            hessian = Jacobian(e.gradient(surface, e.variables(len(centre))), len(centre))(centre)
            diagonal = np.sqrt(np.abs(np.diag(hessian)))
            units = np.where(diagonal > 0, diagonal, 1.0)
            curvatures = np.linalg.eigvalsh(hessian / np.outer(units, units))
            if curvatures[0] < -_FLAT * abs(curvatures[-1]):
                return False
    return True


def independent_groups(surfaces: Sequence[Expr]) -> list[tuple[list[int], list[Expr]]]:
    """The set as a product: groups of states that surfaces tie together, each with its surfaces in variables 0..k-1."""
    masks: list[int] = []
    for surface in surfaces:
        touching = sum(mask for mask in masks if mask & surface.uses)
        masks = [mask for mask in masks if not mask & surface.uses] + [touching | surface.uses]
    groups = []
    for mask in masks:
        states = [i for i in range(mask.bit_length()) if mask >> i & 1]
        renumbered = {e.variables(1, state)[0]: x for state, x in zip(states, e.variables(len(states)))}
        groups.append((states, e.substitute([surface for surface in surfaces if surface.uses & mask], renumbered)))
    return groups
