"""How far the plant can be from a linear model of it (Lemma 16)."""

import functools
from collections.abc import Sequence

import numpy as np

from .._support import Array
from ..algebra import expr as e
from ..algebra.enclosure import MID, REST, SLOPES, Enclosure
from ..algebra.expr import Expr
from ..algebra.interval import EPS
from .balls import UP, Ball
from .bounds import upper_bounds


def model_error(field: Sequence[Expr], slopes: Array, origin: Array, lo: Array, hi: Array) -> Array:
    """Per row, a bound on |field(z) - slopes @ (z - origin)| over a box (Lemma 6)."""
    z = e.variables(len(origin))
    offsets = [variable - value for variable, value in zip(z, origin)]
    errors = [f - e.dot(row, offsets) for f, row in zip(field, slopes)]
    bounds = np.abs(Enclosure(errors, len(z))(lo, hi)).max(axis=0)
    for i, f in enumerate(field):
        if f.degree > 1:
            bounds[i] = upper_bounds([abs(errors[i])], lo, hi, split=curved_variables([f], len(z)))[0]
    return np.nan_to_num(bounds, nan=np.inf, posinf=np.inf)


def curved_variables(roots: Sequence[Expr], count: int) -> list[int]:
    """The variables that enter the expressions other than linearly."""
    masks = [part.uses for f in roots if f.degree > 1 for part in e.gradient(f, e.variables(count))]
    return [i for i in range(count) if any(mask >> i & 1 for mask in masks)]


@functools.lru_cache(maxsize=8)
def _affine_form(rows: tuple[Expr, ...], radii: tuple[float, ...]) -> tuple[Ball, Array]:
    """(c, S) with each row within c + S z wherever |z| <= radii. Those are powers of 2, so S is exact (Lemma 6)."""
    corner = np.array(radii)
    forms = Enclosure(rows, len(radii)).forms(-corner, corner)
    # The enclosure's own radius is a little wider than the box, and its slopes refer to that.
    slopes = forms[:, SLOPES:]
    return Ball(forms[:, MID], (forms[:, REST] + 8 * EPS * np.abs(slopes).sum(axis=1)) * UP), slopes / corner


def remainder(field: Sequence[Expr], slopes: Array, origin: Array, lo: Array, hi: Array) -> Array:
    """`model_error`, without building an expression for each coefficient of a row that is affine (Lemma 16)."""
    affine = np.array([f.degree <= 1 for f in field])
    bounds = np.zeros(len(field))
    if not affine.all():
        bounds[~affine] = model_error([f for f in field if f.degree > 1], slopes[~affine], origin, lo, hi)
    if affine.any():
        radii = 2.0 ** np.frexp(np.maximum(np.abs(lo), np.abs(hi)))[1]
        constant, own = _affine_form(tuple(f for f in field if f.degree <= 1), tuple(radii))
        at_origin = (Ball.of(own) @ origin[:, None])[:, 0] + constant
        reach = np.maximum(np.abs(lo - origin), np.abs(hi - origin)) * UP
        bounds[affine] = (at_origin.size + (Ball.of(own) - slopes[affine]).size @ reach) * UP
    return bounds
