"""How fast a function of the state can change, whatever the adversary does. Inputs are v = (u - trim)/reach."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ...._support import Array
from ....algebra import expr as e
from ....algebra.expr import Expr, Term
from ....algebra.interval import EPS
from ....model.plant import Plant
from ....proofs.claim import Unproved

Field = tuple[Expr, ...]

TANGENT = 0.125  # |v| <= k/2 + v²/(2k) for any k > 0, with equality at |v| = k; this is the k for small inputs
LEAST_CURVATURE = 1e-6  # keeps a tangent point defined where an input has no effect at all


class Quadratic(NamedTuple):
    """constant + sum_j (linear_j v_j + square_j v_j²)."""

    constant: Expr
    linear: list[Expr]
    square: list[Expr]


class SecondDerivative:
    """D(f, g) = ∇(p·f)·g for one surface, whose gradient is p (Lemma 2)."""

    def __init__(self, surface: Expr, x: Sequence[Expr]) -> None:
        self.p = e.gradient(surface, x)
        self.hessian = [e.gradient(part, x) for part in self.p]
        self._x = x
        self._is_flat = surface.degree == 1
        self._slopes: dict[Field, list[Expr]] = {}

    def __call__(self, f: Field, g: Field) -> Expr:
        """Flat surfaces share the derivative of f itself, which makes their tests short."""
        return e.dot(self.p, [e.lie(part, g) for part in f]) if self._is_flat else e.dot(self.by_second(f), g)

    def by_first(self, g: Field) -> list[Expr]:
        """The q with D(d, g) = q·d for a constant d."""
        return [e.dot(row, g) for row in self.hessian]

    def by_second(self, f: Field) -> list[Expr]:
        """The q with D(f, g) = q·g."""
        if f not in self._slopes:
            self._slopes[f] = e.gradient(e.dot(self.p, f), self._x)
        return self._slopes[f]


def scaled_box(plant: Plant, low: Array, high: Array) -> tuple[Array, Array]:
    """The secure inputs' part of a box, as v (Lemma 1)."""
    return ((low - plant.trim) / plant.reach)[plant.secure], ((high - plant.trim) / plant.reach)[plant.secure]


def attack_range(plant: Plant, bound: ArrayLike | None, rounding: float = 8 * EPS) -> tuple[Array, Array]:
    """Centre (from trim) and radius of the monitor's box, widened by a relative `rounding` (Lemmas 1, 11)."""
    low, high = (side[plant.vulnerable] for side in plant.input_box(bound))
    trim = plant.trim[plant.vulnerable]
    pad = rounding * (np.abs(low) + np.abs(high)) * (plant.bound(bound) > 0)
    return ((low - trim) + (high - trim)) / 2, np.maximum((high - low) / 2 + pad, 0)


class WorstCaseRates:
    """x' = nominal + sum_j secure_j v_j + sum_i attack_i z_i + d, where the adversary picks |z_i| <= 1 and d."""

    def __init__(self, plant: Plant, centre: Sequence[Term] | Array, radius: Sequence[Term] | Array) -> None:
        if plant.beyond_control_affine:
            raise Unproved(f"the plant {plant.beyond_control_affine}")
        self.plant = plant
        self.x = e.variables(plant.n)
        attacked = [plant.columns[j] for j in plant.vulnerable]
        drift = [f + shift for f, shift in zip(plant.drift, plant.uncertain.middle.tolist())]  # Lemma 42
        self.nominal = tuple(f + e.dot(centre, (g[i] for g in attacked)) for i, f in enumerate(drift))
        self.secure = [tuple(g * float(plant.reach[j]) for g in plant.columns[j]) for j in plant.secure]
        self.attack = [tuple(g * size for g in column) for column, size in zip(attacked, radius)]
        self.box = scaled_box(plant, plant.low, plant.high)

    @classmethod
    def at(cls, plant: Plant, bound: ArrayLike | None) -> WorstCaseRates:
        return cls(plant, *attack_range(plant, bound))

    def noise(self, p: Sequence[Expr]) -> Expr:
        """The largest p·d (Lemma 1)."""
        bound = self.plant.disturbance
        if isinstance(bound, float):
            return e.weighted(bound, e.apply(e.SQRT, e.total(part**2 for part in p)))
        return e.dot(self.plant.uncertain.radius, map(abs, p))

    def support(self, p: Sequence[Expr]) -> Expr:
        """The most that attack and disturbance add to p·x' (Lemma 1)."""
        return e.total(abs(e.dot(p, column)) for column in self.attack) + self.noise(p)

    def rate(self, surface: Expr) -> tuple[Expr, list[Expr]]:
        """The largest rate of change, φ = constant + linear·v (Lemma 1)."""
        p = e.gradient(surface, self.x)
        return e.dot(p, self.nominal) + self.support(p), [e.dot(p, column) for column in self.secure]

    def second_derivative_bound(self, surface: Expr, side: int) -> Quadratic:
        """Q, an upper (side 1) or lower (side -1) bound (Lemma 2)."""
        along = SecondDerivative(surface, self.x)
        fields = [self.nominal, *self.secure]

        def support(f: Field) -> Expr:
            return e.total(abs(along(f, column)) for column in self.attack) + self.noise(along.by_second(f))

        def mixed(a: int, b: int) -> Expr:
            return along(fields[a], fields[b]) + along(fields[b], fields[a])

        # The adversary acts twice, on where the state goes and on the rate there, and may change its mind.
        once = [
            support(f) + e.total(abs(along(column, f)) for column in self.attack) + self.noise(along.by_first(f))
            for f in fields
        ]
        twice = e.total(map(support, self.attack)) + self.noise([self.support(row) for row in along.hessian])
        inputs = range(1, len(fields))
        dt = self.plant.dt
        constant = along(fields[0], fields[0]) + side * (once[0] + twice)
        square = []
        for j in inputs:
            # Any tangent point low/high is sound. This one follows the best input, which shrinks with its effect.
            own = along(fields[j], fields[j])
            effect = dt * abs(e.dot(along.p, fields[j]))
            curvature = dt**2 * (abs(own) + once[j]) + LEAST_CURVATURE
            low = effect + TANGENT * curvature
            high = effect + curvature
            constant += e.weighted(side * 0.5 * once[j], low / high)
            coupling = e.total(abs(mixed(j, k)) for k in inputs if k != j)
            square.append(own + side * 0.5 * (e.weighted(once[j], high / low) + coupling))
        return Quadratic(constant, [mixed(0, j) for j in inputs], square)

    def derivative(self, surface: Expr, order: int) -> tuple[list[Expr], int]:
        """The order-th time derivative, as coefficients of powers of s = max|v_j|, and its variable count (Lemma 3).

        Variables past the state range over [-1, 1]: v/s, then the adversary's choice at each order.
        """
        n = self.plant.n
        count = n + len(self.secure)
        steered = [e.dot(e.variables(count - n, n), (g[i] for g in self.secure)) for i in range(n)]
        powers = [surface]
        for _ in range(order):
            z = e.variables(len(self.attack), count)
            d = e.variables(n, count + len(self.attack))
            count += len(z) + n
            free = [
                self.nominal[i] + e.dot(z, (g[i] for g in self.attack)) + d[i] * float(size)
                for i, size in enumerate(self.plant.uncertain.radius)
            ]
            slopes = [e.gradient(power, self.x) for power in powers]
            same = [e.dot(slope, free) for slope in slopes]
            higher = [e.dot(slope, steered) for slope in slopes]
            powers = [a + b for a, b in zip([*same, e.ZERO], [e.ZERO, *higher])]
        return powers, count
