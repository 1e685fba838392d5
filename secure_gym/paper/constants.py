"""Assumption 2: the Lipschitz constants of Theorem 1, proved for a plant and supplied or estimated for a black box."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._support import Array
from ..algebra import expr as e
from ..algebra.enclosure import DRIFT, HI, LO, MID, REST, SLOPES, Enclosure
from ..algebra.expr import Expr
from ..errors import InputError
from ..model.plant import Plant
from ..model.region import Region, directions
from ..proofs.balls import UP, Ball
from ..proofs.bounds import upper_bounds
from ..proofs.claim import Box
from ..proofs.ellipsoids import roundness
from .blackbox import BlackBox

ROUND_UP = 1 + 1e-15  # covers the rounding of one or two operations
_SUM_ROUNDING = 1e-14  # relative, for a short sum of products
_EDGE_ALLOWANCE = 1e-6  # constants hold this far outside the set, since mesh points are rounded
_BOX_BUDGET = 150_000  # under a second of branch and bound
_BOUND_ACCURACY = 4e-3  # a sharper constant would not move the margin visibly

_SAMPLES = 1000
_DIFFERENCE_STEP = 1e-6  # as a fraction of a state's scale or an input's reach
_STATE_CLEARANCE = 1e-4  # samples keep this fraction from the edge, so that their differences stay in the set
_INPUT_CLEARANCE = 1e-5  # the same, from the inputs' limits
_ESTIMATE_SAFETY = 1.1  # samples miss the steepest point


@dataclass(frozen=True)
class Constants:
    """`source` is "proved", "supplied" or "estimated"."""

    source: str
    l_B: float
    l_H_unattacked: float
    l_H_full_attack: float
    l_u: float = 0.0  # of L_F B in the attacked inputs, where those are tried on a grid
    rounding: float = 0.0  # bounds the error of a computed H

    def l_H(self, shares: Array) -> Array:
        """At these fractions of the full attack. The constant is convex in the fraction, so its chord bounds it."""
        return (self.l_H_unattacked + shares * (self.l_H_full_attack - self.l_H_unattacked)) * (1 + _SUM_ROUNDING)


def barrier_gradient(region: Region) -> list[Expr]:
    return e.gradient(region.surfaces[0], e.variables(region.n))


def lie_derivatives(plant: Plant, region: Region) -> list[Expr]:
    """L_f B, and then L_g B for each input."""
    gradient = barrier_gradient(region)
    return [e.dot(gradient, field) for field in (plant.drift, *plant.columns)]


def _largest_norm(vector: Sequence[Expr], region: Region, box: Box) -> float:
    """An upper bound on |vector| over the box, whose first sides are the region's and the rest further variables'."""
    # A Lipschitz constant must hold along straight lines, which can leave a set that is not convex.
    within = region.whiten([region.scaled[0] - _EDGE_ALLOWANCE]) if region.ellipsoid else []
    squared_norm = region.whiten([e.total(part**2 for part in vector)])
    largest = upper_bounds(squared_norm, *box, within=within, budget=_BOX_BUDGET, gain=_BOUND_ACCURACY)[0]
    return float(np.sqrt(largest) * ROUND_UP)


def _prove_l_B(region: Region, box: Box) -> float:
    gradient = barrier_gradient(region)
    if not region.ellipsoid:
        return _largest_norm(gradient, region, box)
    # The gradient of a quadratic is affine, so a matrix norm bounds it.
    half_width = np.full(region.n, 2.0)
    forms = Enclosure(region.whiten(gradient), region.n).forms(-half_width, half_width)
    offset = np.linalg.norm(np.abs(forms[:, MID]) + forms[:, REST])
    radius = 1 + roundness(region) + _EDGE_ALLOWANCE
    return float(Ball.of(forms[:, SLOPES:]).norm() / 2 * radius + offset) * UP


def _prove_l_H(plant: Plant, region: Region, box: Box, attack_share: float) -> float:
    """sup H is a maximum of minima of L_F B(., u), so it is no steeper than the steepest of those."""
    drift_term, *input_terms = lie_derivatives(plant, region)
    offsets = [share * float(reach) for share, reach in zip(e.variables(plant.m, plant.n), plant.reach)]
    gradient = e.gradient(drift_term + e.dot(input_terms, offsets), e.variables(plant.n))
    low = (plant.low - plant.trim) / plant.reach * ROUND_UP
    high = (plant.high - plant.trim) / plant.reach * ROUND_UP
    low[plant.vulnerable] = -attack_share
    high[plant.vulnerable] = attack_share
    return _largest_norm(gradient, region, (np.r_[box[0], low], np.r_[box[1], high]))


def proved_constants(plant: Plant, region: Region, box: Box) -> Constants:
    """Upper bounds that hold on the region, given a box in its frame that holds it."""
    unattacked = _prove_l_H(plant, region, box, 0.0)
    full_attack = _prove_l_H(plant, region, box, ROUND_UP)
    l_B = _prove_l_B(region, box)
    forms = Enclosure(region.whiten(lie_derivatives(plant, region)), plant.n).forms(*box)
    errors = forms[:, DRIFT] + _SUM_ROUNDING * np.abs(forms[:, [LO, HI]]).max(axis=1)
    rounding = float(errors @ np.r_[1, plant.reach])
    if not np.isfinite(unattacked + full_attack + rounding + l_B):
        raise InputError("barrier: H has no finite Lipschitz constant on a box around the set; use secure_gym.verify")
    return Constants("proved", l_B, unattacked, max(unattacked, full_attack), rounding=rounding)


def _estimate(plant: Plant, region: Region, rate: Callable[[Array, Array], Array]) -> tuple[float, float]:
    """l_H and l_u by finite differences, at samples that crowd the set's edge and the inputs' limits."""
    random = np.random.default_rng(0)
    rays = directions(plant.n, _SAMPLES)
    x = region.edge(rays[random.integers(len(rays), size=_SAMPLES)])
    x += (region.centre - x) * (_STATE_CLEARANCE + random.uniform(size=(_SAMPLES, 1)) ** 4)
    shares = random.uniform(-0.5, 1.5, (_SAMPLES, plant.m)).clip(_INPUT_CLEARANCE, 1 - _INPUT_CLEARANCE)
    u = plant.low + (plant.high - plant.low) * shares
    base = rate(x, u)

    def steepest(slopes: list[Array]) -> float:
        return float(_ESTIMATE_SAFETY * np.linalg.norm(np.reshape(slopes, (-1, _SAMPLES)), axis=0).max())

    state_steps = np.diag(_DIFFERENCE_STEP * plant.scale)
    attack_steps = np.diag(_DIFFERENCE_STEP * plant.reach)[plant.vulnerable]
    l_H = steepest([(rate(x + step, u) - base) / step.max() for step in state_steps])
    l_u = steepest([(rate(x, u + step) - base) / step.max() for step in attack_steps])
    return l_H, l_u


def black_box_constants(black: BlackBox, region: Region, box: Box, rate: Callable[[Array, Array], Array]) -> Constants:
    """The user's constants, with estimates for those left out. `rate` is L_F B on rows of states and inputs."""
    l_B = _prove_l_B(region, box) if black.l_B is None else black.l_B
    l_H = black.l_H
    l_u = 0.0 if black.affine else black.l_u
    if l_H is not None and l_u is not None:
        return Constants("supplied", l_B, l_H, l_H, l_u)
    estimated_l_H, estimated_l_u = _estimate(black.shell, region, rate)
    l_H = estimated_l_H if l_H is None else l_H
    return Constants("estimated", l_B, l_H, l_H, estimated_l_u if l_u is None else l_u)
