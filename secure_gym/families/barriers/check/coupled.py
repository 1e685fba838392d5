"""A second bound on the second derivative, for inputs that cancel each other or the attack (Lemma 2, coupled form).

`WorstCaseRates.second_derivative_bound` charges each input, and the attack, for the speed it would cause alone.
This bound charges for the speed that they cause together, at the price of more and longer rows.
"""

import itertools
from collections.abc import Sequence

from ....algebra import expr as e
from ....algebra.expr import Expr
from ....model.plant import Plant
from .rates import LEAST_CURVATURE, Field, Quadratic, SecondDerivative, WorstCaseRates

MOST_ATTACKED = 2  # a surface has a row for each pair of corners of the attack's box
_SWEEPS = 2  # of coordinate descent


def applies(plant: Plant) -> bool:
    """Whether this bound can be had."""
    return len(plant.vulnerable) <= MOST_ATTACKED and e.smoothness(plant.field) == e.Smoothness.SMOOTH


def _likely_input(rates: WorstCaseRates, slopes: Sequence[Expr], products: Sequence[Sequence[Expr]]) -> list[Expr]:
    """About the allowed v that minimises slopes·v + v·products·v/2. Any v is sound (Lemma 2)."""
    v = [e.ZERO] * len(slopes)
    for _ in range(_SWEEPS):
        for j, (low, high) in enumerate(zip(*rates.box)):
            pull = slopes[j] + e.total(e.weighted(products[j][k], v[k]) for k in range(len(v)) if k != j)
            v[j] = e.minimum(e.maximum(-pull / (abs(products[j][j]) + LEAST_CURVATURE), low), high)
    return v


def _separated(products: Sequence[Sequence[Expr]], guess: Sequence[Expr]) -> Quadratic:
    """An upper bound on v·products·v/2 that is exact at the guess (Lemma 2)."""
    constant = e.ZERO
    linear = []
    square = []
    for j, row in enumerate(products):
        others = [k for k in range(len(row)) if k != j]
        pull = e.total(e.weighted(row[k], guess[k]) for k in others)
        spread = 0.5 * e.total(abs(row[k]) for k in others)
        constant += e.weighted(e.weighted(spread, guess[j]) - 0.5 * pull, guess[j])
        linear.append(pull - e.weighted(2 * spread, guess[j]))
        square.append(0.5 * row[j] + spread)
    return Quadratic(constant, linear, square)


def second_derivative_bounds(rates: WorstCaseRates, surface: Expr) -> list[Quadratic]:
    """Quadratics whose largest serves as Q in Lemma 1 (Lemma 2)."""
    dt = e.lift(rates.plant.dt)
    along = SecondDerivative(surface, rates.x)

    def disturbed(f: Field, g: Field) -> Expr:
        """The most of D(f, d) + D(d, g)."""
        return rates.noise(along.by_second(f)) + rates.noise(along.by_first(g))

    def at_corner(signs: Sequence[int]) -> Field:
        return tuple(f + e.dot(signs, (g[i] for g in rates.attack)) for i, f in enumerate(rates.nominal))

    corners = list(itertools.product((-1, 1), repeat=len(rates.attack)))
    pushes = [e.dot(along.p, column) for column in rates.attack]
    products = [[along(f, g) + along(g, f) for g in rates.secure] for f in rates.secure]
    by_inputs = [0.5 * disturbed(g, g) for g in rates.secure]  # times 1 + v², which is at least 2|v|
    common = e.total(by_inputs) + rates.noise([rates.noise(row) for row in along.hessian])
    bounds = []
    for signs in corners:
        now = at_corner(signs)
        forgone = e.total(2 * e.positive_part(-sign * push) for sign, push in zip(signs, pushes))
        slopes = [2 * e.dot(along.p, g) / dt + along(now, g) + along(g, now) for g in rates.secure]
        inputs = _separated(products, _likely_input(rates, slopes, products))
        for earlier in map(at_corner, corners):
            constant = along(now, earlier) + disturbed(now, earlier) + common + inputs.constant - forgone / dt
            linear = [along(now, g) + along(g, earlier) + part for g, part in zip(rates.secure, inputs.linear)]
            bounds.append(Quadratic(constant, linear, [a + b for a, b in zip(inputs.square, by_inputs)]))
    return bounds
