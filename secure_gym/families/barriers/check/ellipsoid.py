"""An ellipsoid that a linear law keeps, with the nonlinear part as a disturbance, proved by matrix inequalities.

The ball is convex, so a whole step is safe if both ends of its segment (`matrix.EnclosedStep`) lie a little inside it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from ...._frozen import FrozenData, frozen
from ...._support import Array
from ....algebra import expr as e
from ....algebra.angles import as_lifted
from ....algebra.enclosure import DRIFT, HI, LO, Enclosure
from ....algebra.expr import Expr
from ....model.plant import Plant
from ....model.region import Region
from ....proofs.arrays import from_json
from ....proofs.balls import UP, Ball, inverse
from ....proofs.claim import BetweenSteps, Box, Claim, Proof, Table, Unproved
from ....proofs.containment import required_limits, within_pi
from ....proofs.ellipsoids import extents, roundness, satisfies
from ....proofs.sensor import reading_error
from ....proofs.step_test import TOLERANCE, Row, StepTest
from .matrix import EnclosedStep, input_box, linearisation_error
from .rates import scaled_box
from .shape import Candidate, SmoothEvidence, smooth_region

_SLACK = 1e-9  # left for rounding when the multipliers' matrix is factored
_SUM_ROUNDING = 1e-14  # of a few dozen numbers that are at most 1
_ROW_ROUNDING = 1e-13  # relative, of a row evaluated at an input


@dataclass(eq=False)
class EllipsoidEvidence(FrozenData, SmoothEvidence):
    """v = gain @ y, for steps of up to `step` seconds. Secure inputs keep within the share `authority` of their reach.

    `weights` holds the multipliers τ for the generators of both ends, in the order of `EnclosedStep.generators`; a zero
    moves a generator into the deviation.
    """

    gain: Array
    authority: float
    weights: tuple[Array, Array]
    step: float

    prover: ClassVar[str] = "matrix"
    shape_type: ClassVar[type] = Candidate
    between_steps: ClassVar[BetweenSteps] = "set"
    first_version: ClassVar[int] = 1

    def __post_init__(self) -> None:
        self.weights = frozen(self.weights[0], np.float64), frozen(self.weights[1], np.float64)
        super().__post_init__()

    @classmethod
    def read(cls, table: Table, plant: Plant) -> tuple[Candidate, EllipsoidEvidence]:
        stored = table["evidence"]
        count = len(plant.vulnerable) + 1 + plant.n  # of the first end's generators
        first, second = (from_json(part, "weights", (k * count,)) for k, part in enumerate(stored["weights"], 1))
        gain = from_json(stored["gain"], "gain", (len(plant.secure), plant.n))
        authority, step = (float(from_json(stored[key], key, ())) for key in ("authority", "step"))
        return Candidate.read(table, plant), cls(gain, authority, (first, second), step)

    def to_dict(self) -> dict[str, Any]:
        return self.by_name() | {"gain": self.gain.tolist(), "weights": [part.tolist() for part in self.weights]}

    def check(self, claim: Claim, budget: int) -> Proof:
        """Lemma 10 for invariance, and Lemma 7 for containment."""
        plant = claim.plant
        region = smooth_region(claim)
        if not 0 <= self.authority <= 1:
            raise Unproved("the law's authority is not a fraction from 0 to 1")
        if not self.step > 0 or (self.step < plant.dt and len(plant.secure) and not claim.continuous):
            raise Unproved("the law is for a shorter dt")
        with np.errstate(all="ignore"):  # an overflow gives inf or NaN, which fails a check
            _step_test(plant, region, claim.bound, self, feasible=True)
            radius = 1 + roundness(region)
            if not all(satisfies(region, radius, limit) for limit in required_limits(plant)):
                raise Unproved("the ellipsoid could not be shown to lie inside the safe set")
        return Proof(self, "by matrix inequalities")

    def step_test(self, claim: Claim, bound: Array) -> StepTest:
        """Lemmas 10 and 13."""
        plant = claim.plant
        region = smooth_region(claim)
        if (bound > claim.bound).any():  # the multipliers were tuned for the proved bound
            zeros = (np.zeros_like(self.weights[0]), np.zeros_like(self.weights[1]))
            return _step_test(plant, region, bound, replace(self, weights=zeros, step=plant.dt), feasible=False)
        test = _step_test(plant, region, claim.bound, self, feasible=True)
        return test if len(plant.secure) else StepTest(test.surfaces, [])  # the monitor's clamp is the whole shield

    def hull(self, claim: Claim) -> Box:
        """Lemma 7."""
        region = smooth_region(claim)
        return within_pi(claim.plant, extents(region, 1 + roundness(region)))


def _step_test(plant: Plant, region: Region, bound: Array, law: EllipsoidEvidence, *, feasible: bool) -> StepTest:
    """An input that passes is safe. With `feasible`, prove that the law is always safe (Lemmas 10, 13)."""
    radius = 1 + roundness(region)
    if not np.isfinite(radius):
        raise Unproved("the set is not an ellipsoid, or is too thin for double precision")
    low, high = input_box(plant, bound, law.authority)
    hull = extents(region, radius)
    error = linearisation_error(plant, region.centre, np.r_[hull[0], low], np.r_[hull[1], high])
    if not np.isfinite(error).all():
        raise Unproved("the dynamics may be undefined in the ellipsoid's bounding box")

    unframe = inverse(region.frame)
    offsets = [x - c for x, c in zip(e.variables(plant.n), region.centre)]
    y = [e.dot(row, offsets) for row in unframe.mid]
    guess = [e.dot(row, y) for row in law.gain]
    box = scaled_box(plant, low, high)

    # A wrong reading misleads the law, which the plant feels as one more disturbance.
    sensor = reading_error(plant, bound, hull)
    misread = float(unframe.column_norms() @ sensor) * UP
    misled = (law.gain @ Ball.of(unframe.mid)).size @ sensor * UP
    if misread:
        error = (error + np.abs(plant.jacobians(region.centre)[1] * plant.reach)[:, plant.secure] @ misled) * UP
    used = (law.gain @ (unframe.mid @ Ball.of(region.frame))).T.column_norms() * radius * UP + misled
    if feasible and (~(used <= np.minimum(-box[0], box[1])) & law.gain.any(axis=1)).any():
        raise Unproved("the law exceeds an input limit")
    step = EnclosedStep(plant, region.centre, region.frame, bound, error, law.step)
    if not np.isfinite(step.deviation):
        raise Unproved("dt is too long for the plant's fastest mode")

    rows = []
    for k in range(2):
        row, worst = _end(step, k, law, region.frame, radius, y, 0.0)
        if misread:
            row = _end(step, k, law, region.frame, radius + misread, y, misread)[0]
        drift = _drift(region, radius + misread, row, guess, plant.periodic)
        if not np.isfinite(drift) or (feasible and not worst + 2 * drift < -4 * TOLERANCE):
            raise Unproved("the law does not contract the ellipsoid by enough")
        rows.append(Row(-1, row.constant + drift, row.linear, row.square))
    surfaces = [e.total(part**2 for part in y) - (radius + misread) ** 2 - TOLERANCE] if misread else region.scaled
    return StepTest(surfaces, rows, *box, guess, guess_is_safe=feasible and misread > 0)


def _end(
    step: EnclosedStep, k: int, law: EllipsoidEvidence, frame: Array, radius: float, y: list[Expr], misread: float
) -> tuple[Row, float]:
    """The row for one end at a reading that is up to `misread` off, and a bound on it under the law (Lemmas 10, 13)."""
    n = len(y)
    gain = law.gain
    weights = law.weights[k]
    kept = [g * tau**-0.5 for g, tau in zip(step.generators[k], weights, strict=True) if tau > 0]
    deviation = step.deviation + sum(g.norm() for g, tau in zip(step.generators[k], weights) if not tau > 0)
    spread = Ball.beside([Ball.of(np.zeros((n, 1))), *kept])
    try:
        root = np.linalg.cholesky((1 - _SLACK) * np.eye(n) - spread.mid @ spread.mid.T)
    except np.linalg.LinAlgError:
        raise Unproved("the attack and the disturbance outweigh their multipliers") from None
    if not Ball.beside([Ball.of(root), spread]).norm() <= 1:
        raise Unproved("the multipliers leave no margin for rounding")
    exact = inverse(root) @ step.ends[k]

    # The row is built from floats, so it pays for their distance from the exact matrices.
    steer = exact.mid[:, n:]
    closed = exact.mid[:, :n] + steer @ gain
    seen = step.unframe.mid @ Ball.of(frame)
    deviation += ((Ball.of(closed) - steer @ Ball.of(gain)) @ seen - exact[:, :n]).norm() * radius
    deviation += (exact[:, n:] - steer).column_norms().sum() * UP + (radius - 1 - misread)
    if misread:
        deviation += step.ends[k][:, :n].norm() * misread * UP + _SUM_ROUNDING
    offset = (weights[weights > 0].sum() - max(1 - deviation * UP, 0.0) ** 2) + _SUM_ROUNDING

    # |closed·y + steer·(v - gain·y)|², with a diagonal bound on steerᵀsteer that is exact at the law.
    square = (steer.T @ Ball.of(steer)).size.sum(axis=1) * UP
    ends = [e.dot(row, y) for row in closed]
    own = [e.dot(row, y) for row in gain]
    slope = [2 * e.dot(column, ends) for column in steer.T]
    constant = e.total(part**2 for part in ends) + e.dot(own, (q * v - a for q, v, a in zip(square, own, slope)))
    linear = [a - 2 * q * v for a, q, v in zip(slope, square, own)]
    row = Row(-1, constant + offset, linear, [e.lift(q) for q in square])
    return row, ((closed @ seen).norm() * radius) ** 2 * UP + offset + _SUM_ROUNDING


def _drift(region: Region, radius: float, row: Row, guess: list[Expr], lifted: Array) -> float:
    """How much rounding can change the row, in its coefficients and through the guess (Lemmas 5, 30)."""
    corner = np.full(region.n, radius)
    count = 1 + 2 * len(guess)
    roots = region.whiten(as_lifted([row.constant, *row.linear, *row.square, *guess], lifted))
    forms = Enclosure(roots, region.n).forms(-corner, corner)
    size = np.abs(forms[:count, [LO, HI]]).max(axis=1).sum()
    guess_drift = forms[count:, DRIFT].max(initial=0)
    return float((forms[:count, DRIFT].sum() + size * (_ROW_ROUNDING + 2 * guess_drift)) * UP)
