"""A late reading, rolled forward to the present, is a reading with a larger error (Lemma 14)."""

import functools

import numpy as np

from .._support import Array
from ..algebra import expr as e
from ..algebra.angles import LIFT_ROUNDING
from ..algebra.enclosure import DRIFT, HI, LO, Enclosure
from ..algebra.interval import EPS
from ..model.plant import Plant
from .balls import UP, Ball
from .claim import Box, Unproved
from .hold import ZeroOrderHold


class Predictor:
    """x̂⁺ = x̂ + Ψ f(x̂, u), which is exact for a linear plant. A discrete plant is stepped as written."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self.A = np.nan_to_num(plant.jacobians()[0], nan=0.0, posinf=0.0, neginf=0.0)  # any matrix is sound
        if plant.discrete:
            self.flow = Ball.of(self.A)
            self.integral = Ball.of(np.eye(plant.n))
            self.gain = np.eye(plant.n)
        else:
            step = ZeroOrderHold(self.A, plant.dt).levels[0]
            self.flow = step.flow.matrix
            self.integral = step.integral
            self.gain = step.gain

    def step(self, states: Array, inputs: Array) -> Array:
        """Lemma 14."""
        rates = self.plant.dynamics(states, inputs)
        # Not a matrix product, whose rounding may depend on the number of rows.
        return rates if self.plant.discrete else states + (rates[..., None, :] * self.integral.mid).sum(axis=-1)


predictor = functools.lru_cache(maxsize=8)(Predictor)


def nominal_attack(plant: Plant, bound: Array) -> Array:
    """What the predictor takes the attacked inputs to be: the middle of the monitor's range (Lemma 14)."""
    low, high = plant.input_box(bound)
    return ((low + high) / 2)[plant.vulnerable]


def lift_rounding(plant: Plant) -> Array:
    """What lifting a reading to a chart may add to its error (Lemma 30)."""
    return LIFT_ROUNDING * np.isin(np.arange(plant.n), plant.periodic)


def longest_step(plant: Plant, bound: Array, hull: Box) -> Array:
    """How far each state can move in a step, while it stays in the hull (Lemmas 29, 30)."""
    model = plant.uncertain
    speed = np.abs(Enclosure(model.field, model.count)(*np.c_[hull, plant.input_box(bound), model.box])).max(axis=0)
    if not np.isfinite(speed).all():
        raise Unproved("the dynamics may be undefined in a box around the set")
    return (plant.dt * speed + model.radius * (1.0 if plant.discrete else plant.dt)) * UP


def inner_box(plant: Plant, hull: Box, margin: Array) -> Box:
    """The states that lie at least `margin` inside the hull. A whole turn has no ends (Lemmas 29, 30)."""
    low, high = hull
    whole = np.isin(np.arange(plant.n), plant.periodic) & (low <= -np.pi) & (high >= np.pi)
    margin = margin * UP + 4 * EPS * np.nan_to_num(np.abs(hull), posinf=0.0).max(axis=0) * (margin > 0)
    return np.where(whole, -np.inf, low + margin), np.where(whole, np.inf, high - margin)


def reading_error(plant: Plant, bound: Array, hull: Box) -> Array:
    """How far the state that the online test is given can be from the truth, while that stays in `hull` (Lemma 14)."""
    if plant.outputs:
        raise Unproved("the plant has outputs, so its reading is that of an observer")
    if not plant.delay:
        return plant.measurement_error.copy()
    flow = predictor(plant).flow
    powers = [Ball.of(np.eye(plant.n))]
    pushes: list[Array] = []
    worst = first = plant.measurement_error + lift_rounding(plant)
    for _ in range(plant.delay):
        pushes.insert(0, prediction_error(plant, bound, hull, worst) + lift_rounding(plant))
        carried = sum(power.size @ push for power, push in zip(powers, pushes))
        powers.append(powers[-1] @ flow)
        worst = np.maximum(worst, (powers[-1].size @ first + carried) * UP)
        if not np.isfinite(worst).all():
            raise Unproved("the dynamics may be undefined where a late reading is rolled forward")
    return worst


def prediction_error(plant: Plant, bound: Array, hull: Box, error: Array, of_the_error_alone: bool = False) -> Array:
    """What one step adds to the error of an estimate that is within `error` of the truth (Lemma 14).

    `of_the_error_alone` leaves out the attack and the state's travel within the step, for a caller that bounds them.
    """
    n = plant.n
    model = predictor(plant)
    field = plant.transition or plant.field
    x = e.variables(n)
    attacked = [e.variables(plant.m, n)[j] for j in plant.vulnerable]
    middle = dict(zip(attacked, nominal_attack(plant, bound).tolist()))
    nominal = e.substitute(field, middle, drop_zeros=True)  # the whole field is enclosed below
    remainder = [f - e.dot(row, x) for f, row in zip(nominal, model.A)]

    low, high = plant.input_box(bound)
    around = (error + 4 * EPS * np.abs(hull).max(axis=0)) * UP
    lo = np.r_[hull[0] - around, low]
    hi = np.r_[hull[1] + around, high]
    forms = Enclosure(field, len(lo)).forms(lo, hi)
    speed = np.abs(forms[:, [LO, HI]]).max(axis=1)
    if plant.uncertain.names:
        speed = np.maximum(speed, np.abs(plant.enclose(lo[:n], hi[:n], low, high)).max(axis=0))
    if not np.isfinite(speed).all():
        raise Unproved("the dynamics may be undefined where a late reading is rolled forward")
    travel = 0 * speed if plant.discrete or of_the_error_alone else plant.dt * (speed + plant.disturbance_box) * UP
    lo[plant.periodic] -= travel[plant.periodic] * UP
    hi[plant.periodic] += travel[plant.periodic] * UP

    # Truth and estimate have the same secure inputs, which cancel in a row that is linear.
    at_zero = e.substitute(remainder, dict.fromkeys(e.variables(plant.m, n), 0.0))
    remainder = [whole if f.degree > 1 else part for f, whole, part in zip(nominal, remainder, at_zero)]
    least, most = Enclosure(remainder, len(lo))(lo, hi)
    change = (most - least) * UP
    for i, f in enumerate(nominal):
        if f.degree > 1:
            change[i] = np.fmin(change[i], _largest_change(remainder[i], (lo, hi), error + travel))
    push = (0.0 if of_the_error_alone else _unforeseen(plant, middle, lo, hi)) + plant.disturbance_box + change
    rounding = model.integral.radius @ speed + model.integral.size @ (forms[:, DRIFT] + 2 * (n + 2) * EPS * speed)
    return (model.gain @ push + rounding + 8 * EPS * np.maximum(-lo, hi)[:n]) * UP


def _largest_change(root: e.Expr, box: Box, apart: Array) -> float:
    """Of an expression within a box, when only the states move, and by at most `apart` (Lemma 14).

    A part that has no slope there, such as a jump, becomes a further variable that may move across its whole range.
    """
    low, high = box
    moving = e.variables(len(apart))

    def by_slopes(part: e.Expr) -> float:
        return float(np.abs(Enclosure(e.gradient(part, moving), len(low))(low, high)).max(axis=0) @ apart * UP)

    while not np.isfinite(change := by_slopes(root)):
        innermost = next(node for node in e.walk([root]) if node.uses and not np.isfinite(by_slopes(node)))
        least, most = Enclosure([innermost], len(low))(low, high)
        if not (innermost.args and np.isfinite(most - least).all()):
            return np.inf
        moving += e.variables(1, len(low))
        low, high, apart = np.r_[low, least], np.r_[high, most], np.r_[apart, (most - least) * UP]
        (root,) = e.substitute([root], {innermost: moving[-1]})
    return change


def _unforeseen(plant: Plant, middle: dict[e.Expr, float], lo: Array, hi: Array) -> Array:
    """How far the attack and the unknown parameters take the model from the predictor's, over a box (Lemma 39)."""
    model = plant.uncertain
    field = plant.transition or plant.field
    if not plant.beyond_control_affine:
        attack = [e.dot(e.gradient(f, list(middle)), (u - value for u, value in middle.items())) for f in field]
        return np.abs(Enclosure(attack, len(lo))(lo, hi)).max(axis=0)
    box = np.c_[np.array([lo, hi]), model.box]

    def sizes(roots: list[e.Expr]) -> Array:
        return np.abs(Enclosure(roots, model.count)(*box)).max(axis=0)

    assumed = middle | dict(zip(model.variables, model.nominal.tolist()))
    swings = sizes([variable - value for variable, value in assumed.items()])
    by_slopes = np.array([sizes(e.gradient(f, list(assumed))) @ swings if assumed else 0.0 for f in model.written])
    by_values = sizes([f - foreseen for f, foreseen in zip(model.written, e.substitute(field, middle))])
    return np.minimum(by_values, np.nan_to_num(by_slopes, nan=np.inf)) * UP
