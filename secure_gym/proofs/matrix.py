"""The matrix-inequality prover: a linear law keeps an ellipsoid, with the nonlinear part as a disturbance.

In the frame y where the set is the unit ball, y' = Ay + Bv + sum_i G_i w_i with |w_i| <= 1. Put Z = hA.
Exact integration gives y(t) = (1 - s)y + s*p at t = s*h, where p is within a small `spill` of the segment
between

    y + h(Ay + Bv) + h sum G_i w_i                        (Euler's step), and
    y + h Φ(Ay + Bv) + h sum (I + Z/2)G_i w_i + ZG_i w'_i/4,      Φ = (exp(Z) - I)/Z.

The ball is convex, so the whole step is safe if both ends lie in the ball of radius 1 - spill. For each end,
|m + sum G_i w_i|² <= |Cm|² + sum tau_i holds when [C⁻¹, G_i/√tau_i] has norm at most 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support import Array
from ..algebra import expr as e
from ..algebra.enclosure import DRIFT, HI, LO, Enclosure
from ..algebra.expr import Expr
from ..model.plant import Plant
from ..model.region import Region
from .balls import UP, Ball, inverse
from .bounds import upper_bounds
from .conditions import TOLERANCE, Row, StepTest, scaled_box
from .ellipsoids import extents, roundness, satisfies

_TERMS = 14


class Unproved(Exception):
    """A check failed; the message says which."""


@dataclass(frozen=True)
class Law:
    """What the search proposes, none of it trusted.

    v = gain @ y. Secure inputs keep within the share `authority` of their reach. `weights` holds tau for the
    generators of both ends, in the order of `Step.generators`; a zero moves a generator into the spill.
    """

    gain: Array
    authority: float
    weights: tuple[Array, Array]
    step: float


def input_box(plant: Plant, bound: Any, authority: float) -> tuple[Array, Array]:
    low, high = plant.input_box(bound)
    if authority < 1:
        low[plant.secure] = np.maximum(low, plant.trim - authority * plant.reach)[plant.secure]
        high[plant.secure] = np.minimum(high, plant.trim + authority * plant.reach)[plant.secure]
    return low, high


def linearisation_error(plant: Plant, centre: Array, lo: Array, hi: Array) -> Array:
    """Per state, a bound on |F - its linear part at (centre, trim)| over a box of states and inputs."""
    slopes, origin = np.hstack(plant.jacobians(centre)), np.r_[centre, plant.trim]
    z = e.variables(len(origin))
    errors = [f - e.dot(row, (v - c for v, c in zip(z, origin))) for f, row in zip(plant.field, slopes)]
    bounds = np.abs(Enclosure(errors, len(z))(lo, hi)).max(axis=0)
    for i, f in enumerate(plant.field):
        if f.degree > 1:
            bounds[i] = upper_bounds([abs(errors[i])], lo, hi, split=curved_variables([f], len(z)))[0]
    return np.nan_to_num(bounds, nan=np.inf, posinf=np.inf)


def curved_variables(roots: list[Expr], count: int) -> list[int]:
    """The variables that enter the expressions other than linearly."""
    masks = [part.uses for f in roots if f.degree > 1 for part in e.gradient(f, e.variables(count))]
    return [i for i in range(count) if any(mask >> i & 1 for mask in masks)]


class Step:
    """One step of length h in the frame x = centre + frame @ y, enclosed.

    `ends[k]` maps (y, v) to the k-th end. `generators[k]` has a matrix per vulnerable input, then one for a
    Euclidean disturbance, then one per state; the second end has all of these twice.
    """

    def __init__(self, plant: Plant, centre: Array, frame: Array, bound: Any, error: Array, h: float) -> None:
        n, (A, B) = plant.n, plant.jacobians(centre)
        self.unframe = inverse(frame)
        into = self.unframe * h
        Z = into @ A @ frame
        velocity = Ball.beside([Z, (into @ B[:, plant.secure]) * plant.reach[plant.secure]])
        low, high = plant.input_box(bound)
        swing = np.maximum(high - plant.trim, plant.trim - low) * UP
        round_noise = isinstance(plant.disturbance, float)
        per_state = (error + (0 if round_noise else plant.disturbance)) * UP
        pushes = [(into @ B[:, [j]]) * swing[j] for j in plant.vulnerable]
        pushes += [into * (plant.disturbance if round_noise else 0.0)]
        pushes += [into[:, [i]] * per_state[i] for i in range(n)]

        # Terms of exp from Z² on. The k-th leaves the segment by at most max|s^k - s| of its size.
        everything = Ball.beside([velocity, *pushes])
        width, noise = velocity.mid.shape[1], velocity.mid.shape[1] + len(plant.vulnerable)
        term = (Z @ everything) * 0.5
        series, self.spill, size = velocity + term[:, :width], 0.0, 0.0
        for k in range(2, _TERMS):
            term = (Z @ term) * (1 / (k + 1))
            series = series + term[:, :width]
            columns = term.column_norms()
            own = term[:, :n].norm() * 1.001 + columns[n:width].sum()
            others = columns[width:noise].sum() + term[:, noise : noise + n].norm() + columns[noise + n :].sum()
            size = own + others
            self.spill += (own * (0.25 if k == 2 else 1.0) + others) * UP
        ratio = Z.norm() / _TERMS
        self.spill += 2 * size * ratio / (1 - ratio) * UP if ratio < 0.9 else np.inf

        start = np.eye(n, width)
        self.ends = (velocity + start, series + start)
        turned = [Z @ push for push in pushes]
        self.generators = (pushes, [g + t * 0.5 for g, t in zip(pushes, turned)] + [t * 0.25 for t in turned])


def _end(step: Step, k: int, law: Law, frame: Array, radius: float, y: list[Expr]) -> tuple[Row, float]:
    """The row for one end, and an upper bound on it under the law."""
    n, gain, weights = len(y), law.gain, law.weights[k]
    kept = [g * tau**-0.5 for g, tau in zip(step.generators[k], weights, strict=True) if tau > 0]
    spill = step.spill + sum(g.norm() for g, tau in zip(step.generators[k], weights) if not tau > 0)
    spread = Ball.beside([Ball.of(np.zeros((n, 1))), *kept])
    try:
        root = np.linalg.cholesky((1 - 1e-9) * np.eye(n) - spread.mid @ spread.mid.T)
    except np.linalg.LinAlgError:
        raise Unproved("the attack and the disturbance outweigh their multipliers") from None
    if not Ball.beside([Ball.of(root), spread]).norm() <= 1:
        raise Unproved("the multipliers leave no margin for rounding")
    exact = inverse(root) @ step.ends[k]

    # The row is built from floats, so it pays for their distance from the exact matrices.
    steer = exact.mid[:, n:]
    closed = exact.mid[:, :n] + steer @ gain
    seen = step.unframe.mid @ Ball.of(frame)
    spill += ((Ball.of(closed) - steer @ Ball.of(gain)) @ seen - exact[:, :n]).norm() * radius
    spill += (exact[:, n:] - steer).column_norms().sum() * UP + (radius - 1)
    offset = (weights[weights > 0].sum() - max(1 - spill * UP, 0.0) ** 2) + 1e-14

    # |closed·y + steer·(v - gain·y)|², with a diagonal bound on steerᵀsteer that is exact at the law.
    square = (steer.T @ Ball.of(steer)).size.sum(axis=1) * UP
    ends, own = [e.dot(row, y) for row in closed], [e.dot(row, y) for row in gain]
    slope = [2 * e.dot(column, ends) for column in steer.T]
    constant = e.total(part**2 for part in ends) + e.dot(own, (q * v - a for q, v, a in zip(square, own, slope)))
    linear = [a - 2 * q * v for a, q, v in zip(slope, square, own)]
    row = Row(-1, constant + offset, linear, [e.lift(q) for q in square])
    return row, ((closed @ seen).norm() * radius) ** 2 * UP + offset + 1e-14


def step_test(plant: Plant, region: Region, bound: Any, law: Law, *, feasible: bool = True) -> StepTest:
    """The shield's test: an input that passes is safe. With `feasible`, prove that the law always passes."""
    n, radius = plant.n, 1 + roundness(region)
    if not np.isfinite(radius):
        raise Unproved("the set is not an ellipsoid, or is too thin for double precision")
    low, high = input_box(plant, bound, law.authority)
    lo, hi = extents(region, radius)
    error = linearisation_error(plant, region.centre, np.r_[lo, low], np.r_[hi, high])
    if not np.isfinite(error).all():
        raise Unproved("the dynamics may be undefined in the ellipsoid's bounding box")
    step = Step(plant, region.centre, region.frame, bound, error, law.step)
    if not np.isfinite(step.spill):
        raise Unproved("dt is too long for the plant's fastest mode")
    offsets = [x - c for x, c in zip(e.variables(n), region.centre)]
    y = [e.dot(row, offsets) for row in step.unframe.mid]
    guess = [e.dot(row, y) for row in law.gain]
    box = scaled_box(plant, low, high)
    used = (law.gain @ (step.unframe.mid @ Ball.of(region.frame))).T.column_norms() * radius * UP
    if feasible and ((used > np.minimum(-box[0], box[1])) & law.gain.any(axis=1)).any():
        raise Unproved("the law exceeds an input limit")

    rows = []
    for k in range(2):
        row, worst = _end(step, k, law, region.frame, radius, y)
        drift = _drift(region, radius, row, guess)
        if not np.isfinite(drift) or (feasible and not worst + 2 * drift < -4 * TOLERANCE):
            raise Unproved("the law does not contract the ellipsoid by enough")
        rows.append(Row(-1, row.constant + drift, row.linear, row.square))
    return StepTest(region.scaled, rows, *box, guess)


def _drift(region: Region, radius: float, row: Row, guess: list[Expr]) -> float:
    """How much rounding can change the row, in its coefficients and through the guess."""
    corner, count = np.full(region.n, radius), 1 + 2 * len(guess)
    roots = region.whiten([row.constant, *row.linear, *row.square, *guess])
    forms = Enclosure(roots, region.n).forms(-corner, corner)
    size = np.abs(forms[:count, [LO, HI]]).max(axis=1).sum()
    return float((forms[:count, DRIFT].sum() + size * (1e-13 + 2 * forms[count:, DRIFT].max(initial=0))) * UP)


def prove(plant: Plant, region: Region, bound: Any, law: Law) -> StepTest:
    """Invariance and containment, or `Unproved`."""
    with np.errstate(all="ignore"):  # an overflow gives inf or NaN, which fails a check
        test = step_test(plant, region, bound, law)
        radius = 1 + roundness(region)
        if not all(satisfies(region, radius, limit) for limit in plant.safe_set.surfaces):
            raise Unproved("the ellipsoid could not be shown to lie inside the safe set")
    return test
