"""How far an observer's prediction over one step can be from the truth (Lemma 43)."""

import functools
import itertools
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from .._support import Array
from ..algebra import expr as e
from ..algebra.enclosure import DRIFT, HI, LO, Enclosure
from ..algebra.expr import Expr
from ..algebra.interval import EPS, PI_ABOVE
from ..model.plant import Plant
from .balls import UP, Ball
from .claim import Unproved
from .hold import ZeroOrderHold
from .observer import Observer
from .remainder import curved_variables

ROUNDING = 1e-13  # of a sum of up to 400 products, as a share of the sum of their sizes
_FARTHEST = 1000.0  # scales from the operating point, within which that rounding is bounded
_MOST_HALVINGS = 8  # of the box over which expressions are enclosed
_BOXES_AT_ONCE = 32
_PIECES = 4  # of a step, over which the effect of a rate is summed by trapezoids


def farthest(plant: Plant) -> Array:
    """The largest size of an estimate that the proof covers (Lemma 44)."""
    return np.abs(plant.equilibrium) + _FARTHEST * plant.scale + 2 * np.pi * np.isin(range(plant.n), plant.periodic)


def free_angles(plant: Plant, within: Array) -> Array:
    """Which states are angles that may take any value."""
    return np.isin(np.arange(plant.n), plant.periodic) & np.isinf(within).all(axis=0)


def sizes(ranges: Array) -> Array:
    """The largest magnitude between each low and high, which is infinite where they are undefined."""
    return np.nan_to_num(np.abs(ranges).max(axis=0), nan=np.inf, posinf=np.inf) * UP


def times(matrix: Array, vector: Array) -> Array:
    """A product of bounds, which is infinite where a factor is, unless the other is 0."""
    with np.errstate(invalid="ignore"):
        return np.where((matrix == 0) | (vector == 0), 0.0, matrix * vector).sum(axis=-1) * UP


class Hull:
    """The box of all states, inputs and parameters that the truth or the observer can meet, cut into parts."""

    def __init__(self, plant: Plant, bound: Array, observer: Observer) -> None:
        model = plant.uncertain
        states = np.where(free_angles(plant, observer.within), [[-PI_ABOVE], [PI_ABOVE]], observer.within)
        low, high = self.box = np.c_[states, plant.input_box(bound), model.box]
        self.box[:, plant.n + plant.secure] = observer.input_range
        self.unknown = np.r_[plant.n + plant.vulnerable, plant.n + plant.m : model.count].astype(int)
        self.assumed = np.array(list(observer.assumed(plant).values()))
        low[self.unknown] = np.minimum(low[self.unknown], self.assumed)
        high[self.unknown] = np.maximum(high[self.unknown], self.assumed)

        axes = [i for i in curved_variables(model.field, model.count) if 0 < high[i] - low[i] < np.inf]
        axes = axes[:_MOST_HALVINGS]
        parts = 2 ** (_MOST_HALVINGS // len(axes)) if axes else 1
        cells = np.array(list(itertools.product(range(parts), repeat=len(axes))), int)
        self._boxes = np.tile(self.box[:, None], (1, len(cells), 1))
        for i, cell in zip(axes, cells.T):
            edges = np.linspace(low[i], high[i], parts + 1)
            self._boxes[:, :, i] = edges[cell], edges[cell + 1]

    def ranges(self, roots: Sequence[Expr]) -> Array:
        """The low and the high of each expression; NaN where it may be undefined (Lemma 6)."""
        places = {root: k for k, root in enumerate(dict.fromkeys([e.ZERO, *roots]))}
        enclosure = Enclosure(list(places), self.box.shape[1])
        firsts = range(0, self._boxes.shape[1], _BOXES_AT_ONCE)
        low, high = np.concatenate([enclosure(*self._boxes[:, k : k + _BOXES_AT_ONCE]) for k in firsts], axis=1)
        return np.array([low.min(axis=0), high.max(axis=0)])[:, [places[root] for root in roots]]

    def slopes(self, roots: Sequence[Expr], variables: Sequence[int] | Array) -> Array:
        """The ranges of the derivatives by the variables with these numbers: (2, roots, variables)."""
        by = [e.variables(1, int(i))[0] for i in variables]
        return self.ranges([part for root in roots for part in e.gradient(root, by)]).reshape(2, len(roots), len(by))


class Flow:
    """x⁺ = Φx + Ψr for x' = Ax + r. In discrete time, x' stands for the mean rate over a step."""

    def __init__(self, plant: Plant, A: Array) -> None:
        self.A = A
        self.dt = plant.dt
        eye = np.eye(plant.n)
        self._hold = None if plant.discrete else ZeroOrderHold(A, plant.dt)
        if self._hold is None:
            self.transition, self.integral = Ball.of(A) * plant.dt + eye, Ball.of(plant.dt * eye)
        else:
            self._step = self._hold.levels[0]
            self.transition, self.integral = self._step.flow.matrix, self._step.integral

    @functools.cached_property
    def _instants(self) -> list[Ball]:
        assert self._hold is not None
        return [self._hold.at(Fraction(k, _PIECES))[0] + np.eye(len(self.A)) for k in range(_PIECES + 1)]

    def spread(self, rows: Ball, columns: Array) -> Array:
        """For each row and column, the most that a rate of column·w(t), with |w| <= 1, adds in a step (Lemma 43)."""
        if self._hold is None:
            return (rows @ columns).size * self.dt * UP
        piece = self.dt / _PIECES
        first, *inner, last = ((rows @ (instant @ columns)).size for instant in self._instants)
        curvature = self._step.envelope @ (self.A @ (self.A @ Ball.of(columns))).size
        trapezoids = piece * (first / 2 + sum(inner) + last / 2) + rows.size @ curvature * (self.dt * piece**2 / 12)
        return np.fmin(trapezoids, rows.size @ (self._step.gain @ np.abs(columns))) * UP

    def of_growing_rates(self, linear: Array, quadratic: Array, centred: Array) -> Array:
        """What rates of at most linear·t + quadratic·t²/2, and one of a constant times t - dt/2, add (Lemma 43)."""
        if self._hold is None:
            return np.zeros(len(self.A))
        dt, envelope, gain = self.dt, self._step.envelope, self._step.gain
        return (
            np.minimum(envelope * dt**2 / 2, gain * dt) @ linear
            + np.minimum(envelope * dt**3 / 6, gain * dt**2 / 2) @ quadratic
            + envelope @ (np.abs(self.A) @ centred) * dt**3 / 12
        ) * UP


class Mismatch:
    """All that parts the prediction from the truth, apart from Φ times the estimate's error (Lemma 43).

    It reads neither the observer's gains nor its claims.

    Attributes:
        columns: The directions in which rates act: each state, then each attacked input and unknown parameter.
    """

    def __init__(self, plant: Plant, bound: Array, observer: Observer) -> None:
        n, A = plant.n, observer.A
        if A[:, free_angles(plant, observer.within)].any() or (plant.discrete and observer.second_order.any()):
            raise Unproved("the observer's A must not use a free angle, and it has no second order in discrete time")
        self._plant = plant
        self.flow = Flow(plant, A)
        hull = Hull(plant, bound, observer)
        model, rates, bends = observer.model(plant), observer.rates(plant), observer.bends(plant)
        effects, self._swing, self._unforeseen = _adversary(plant, hull, model)
        self.columns = np.c_[np.eye(n), effects]

        self._slopes = sizes(hull.slopes(rates, range(n)) - A)
        self._range = np.where(observer.second_order, np.inf, _remainder_range(plant, hull, model, A))
        self._linear, self._quadratic, self._centred = np.zeros((3, n))
        if not plant.discrete:
            adversary = (np.abs(effects) @ self._swing + self._unforeseen) * UP
            speed = sizes(hull.ranges(model)) + adversary
            steepness = sizes(hull.slopes(model, range(n)) - A)
            self._linear = times(steepness, np.where(observer.second_order[:, None], adversary, speed))
            self._centred = sizes(hull.ranges(bends))
            self._quadratic = sizes(hull.ranges([e.lie(bend, model) for bend in bends]))
            self._quadratic += times(sizes(hull.slopes(bends, range(n))), adversary)

        far = farthest(plant)
        computed = np.where(np.isfinite(observer.within), observer.within, [-far, far])
        forms = Enclosure(rates, hull.box.shape[1]).forms(*np.c_[computed, hull.box[:, n:]])
        self._drift = forms[:, DRIFT]
        self._magnitude = sizes(forms[:, [LO, HI]].T) + self._drift

    def travel(self) -> Array:
        """For each rate, about what its change within a step costs, as a steady rate. No proof reads it."""
        dt = self._plant.dt
        return self._linear * dt / 2 + (self._quadratic / 6 + times(np.abs(self.flow.A), self._centred) / 12) * dt**2

    def pushes(self, error: Array) -> tuple[Array, Array]:
        """For an estimate within `error`: bounds on the rate along each of `columns`, and on a jump of each state."""
        plant = self._plant
        by_slopes = times(self._slopes, error)
        by_range = self._range <= by_slopes + self._linear * plant.dt / 2
        rates = self._unforeseen + np.where(by_range, self._range, by_slopes)
        jumps = self.flow.of_growing_rates(np.where(by_range, 0.0, self._linear), self._quadratic, self._centred)
        terms = self._magnitude + np.abs(self.flow.A) @ error
        integral = self.flow.integral
        rounding = integral.radius @ terms + integral.size @ (self._drift + ROUNDING * terms)
        return np.r_[rates, self._swing] * UP, (jumps + rounding + ROUNDING * farthest(plant)) * UP


def _adversary(plant: Plant, hull: Hull, model: Sequence[Expr]) -> tuple[Array, Array, Array]:
    """G, w and r such that the true rates are within r of F + G·ω, for some |ω| <= w (Lemma 43)."""
    field = plant.uncertain.field
    swing = sizes(hull.box[:, hull.unknown] - hull.assumed)
    slopes = hull.slopes(field, hull.unknown)
    effects = np.nan_to_num(slopes.mean(axis=0), nan=0.0, posinf=0.0, neginf=0.0)
    by_slopes = times(sizes(slopes - effects), swing)
    by_values = sizes(hull.ranges([f - foreseen for f, foreseen in zip(field, model)]))
    effects[by_values < by_slopes] = 0.0
    disturbance = plant.uncertain.radius / (plant.dt if plant.discrete else 1.0)
    return effects, swing, (np.minimum(by_slopes, by_values) + disturbance) * UP


def _remainder_range(plant: Plant, hull: Hull, model: Sequence[Expr], A: Array) -> Array:
    """The width of F - Ax - Bu in the rows that are not affine. Truth and observer have the same u (Lemma 43)."""
    curved = np.array([rate.degree > 1 for rate in model])
    rates = list(itertools.compress(model, curved))
    B = hull.slopes(rates, range(plant.n, plant.n + plant.m)).mean(axis=0)
    linear = np.c_[A[curved], np.nan_to_num(B, nan=0.0, posinf=0.0, neginf=0.0)]
    variables = e.variables(plant.n + plant.m)
    low, high = hull.ranges([rate - e.dot(row, variables) for rate, row in zip(rates, linear)])
    width = np.full(plant.n, np.inf)
    width[curved] = np.nan_to_num(high - low, nan=np.inf, posinf=np.inf) * (UP + EPS)
    return width
