"""Solving for the states and trims at which a plant rests. A point here is the states followed by the inputs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._support import Array
from ...algebra.angles import wrap
from ...algebra.expr import Expr
from ...algebra.tape import Jacobian, Tape
from ..geometry import even_points
from .extent import Box

# Distances are in shares of each variable's scale.
NEAR_REST = 1e-3  # an equilibrium that was written down to four digits
_EXACT = 1e-10
_NEWTON_STEPS = 80  # enough for a triple root, at which convergence is linear
_ROUGH_TRIM = 0.2  # how far the given trim of an attacked input may be corrected
_ROOM_TO_STEER = 0.2  # from a trim to its limits, if the operating point could move instead
_SHALLOW = 0.02  # a default operating point this close to a limit gives way to a deeper one
_SNAP = 1e-2  # a smaller move from the guess is put down to the penalties, and undone
_OFF_THE_CUT = 1e-6  # radians by which an angle of ±pi moves, so that it lies strictly within its range

# Weights of the least-squares problem. A limit at the distance d costs exp(-steepness * d).
_REST_WEIGHT = 100.0
_GIVEN_WEIGHT = 10.0
_DEFAULT_WEIGHT = 0.05
_STEEPNESS = (3.0, 30.0, 300.0)
_UNDEFINED = 1e6  # stands for a residual that is not finite
_SAMPLES = 256
_STARTS = 4
_EVALUATIONS = 60


@dataclass(frozen=True)
class Guess:
    """A point to start from. The masks have an entry for each state and input."""

    point: Array
    given: Array  # by the user; the others are defaults
    attacked: Array


def _newton_step(rates: Array, slopes: Array, free: Array) -> tuple[Array, float]:
    """The least move of the free variables that zeroes the linearised rates, and what it leaves of them."""
    if not (np.isfinite(rates).all() and np.isfinite(slopes).all()):
        return np.zeros(free.sum()), np.inf
    sizes = np.maximum(np.abs(np.c_[slopes, rates]).max(axis=1), np.finfo(float).tiny)
    matrix = slopes[:, free] / sizes[:, None]
    step = np.linalg.lstsq(matrix, -rates / sizes, rcond=_EXACT)[0]
    return step, float(np.abs(rates / sizes + matrix @ step).max())


def is_near_rest(field: Sequence[Expr], point: Array, scale: Array) -> bool:
    """Whether, to first order, an equilibrium lies within `NEAR_REST` of the point."""
    rates = Tape(field, len(point))(point)
    if not rates.any():
        return True
    slopes = np.nan_to_num(Jacobian(field, len(point))(point), posinf=0, neginf=0) * scale
    step, left = _newton_step(rates, slopes, np.ones(len(point), bool))
    return bool(np.abs(step).max() <= NEAR_REST and left <= NEAR_REST)


def within_a_turn(states: Array, periodic: Sequence[int]) -> Array:
    """The same states, with each angle strictly between -pi and pi."""
    angles = np.array(periodic, dtype=int)
    states = wrap(states, angles)
    states[angles] = np.clip(states[angles], _OFF_THE_CUT - np.pi, np.pi - _OFF_THE_CUT)
    return states


def _typical(slopes: Array) -> Array:
    """For each function, the median length of its gradient over the samples at which that is not zero."""
    lengths = np.linalg.norm(slopes, axis=2).T
    usable = [row[np.isfinite(row) & (row > 0)] for row in lengths]
    return np.array([np.median(row) if len(row) else 1.0 for row in usable])


class Search:
    """Looks for a point at which `field` is zero, deep inside the limits and near the guess.

    Args:
        field: The rates. With none, any point inside the limits will do.
        limits: Expressions of the states that must be below zero.
        periodic: The states that are angles.
        box: Finite bounds on a point. Those on the states only set scales; those on the inputs are kept.
        guess: Where to start.
        n: The number of states.
    """

    def __init__(
        self, field: Sequence[Expr], limits: Sequence[Expr], periodic: Sequence[int], box: Box, guess: Guess, n: int
    ) -> None:
        size = len(guess.point)
        self.n = n
        self.box = box
        self.guess = guess
        self.periodic = periodic
        self.scale = (box.high - box.low) / 2
        self.is_state = np.arange(size) < n
        self.rates = Tape(field, size)
        self.rate_slopes = Jacobian(field, size)
        self.limits = Tape(limits, size)
        self.limit_slopes = Jacobian(limits, size)
        self.samples = box.low + 2 * self.scale * even_points(size, _SAMPLES)
        few = self.samples[:32]
        self.rate_sizes = _typical(self.rate_slopes(few) * self.scale)
        self.limit_sizes = _typical(self.limit_slopes(few) * self.scale)

    def run(self) -> Array | None:
        """The best point that keeps as much of what was given as can be kept, or None."""
        with np.errstate(all="ignore"):
            tried = set()
            for free, room in self._stages():
                if (free.tobytes(), room) not in tried:
                    tried.add((free.tobytes(), room))
                    point = self._solve(free) if free.any() else self._finish(self.guess.point, free)
                    if point is not None and self._acceptable(point, free, room):
                        return point
        return None

    def _stages(self) -> Iterator[tuple[Array, float]]:
        """Which variables may move, in order of preference, and the room that a moved trim must have."""
        given = self.guess.given
        secure = ~self.is_state & ~self.guess.attacked
        attacked = self.guess.attacked & (self.guess.point != 0)  # a trim of zero means an additive attack
        states = self.is_state & ~given
        yield np.zeros_like(given), 0.0
        for trims in (secure & ~given, (secure | attacked) & ~given):
            yield trims, _ROOM_TO_STEER if states.any() and trims.any() else 0.0
            yield trims | states, 0.0
        yield trims | states | secure, 0.0
        yield trims | self.is_state, 0.0
        yield trims | self.is_state | secure, 0.0
        yield self.is_state | secure | attacked, 0.0

    def _acceptable(self, point: Array, free: Array, room: float) -> bool:
        moved = np.abs(point - self.guess.point) / self.scale
        if (moved[self.guess.attacked & self.guess.given] > _ROUGH_TRIM).any():
            return False
        kept_defaults = (self.is_state & ~self.guess.given & ~free).any()
        if kept_defaults and (-self.limits(point) / self.limit_sizes).min() < _SHALLOW:
            return False
        to_limits = np.minimum(point - self.box.low, self.box.high - point) / self.scale
        return bool((to_limits[free & ~self.is_state] >= room).all())

    def _solve(self, free: Array) -> Array | None:
        """Least squares from several starts, with ever steeper penalties until the answer keeps the limits."""
        from scipy.optimize import least_squares

        def point_at(z: Array) -> Array:
            point = self.guess.point.copy()
            point[free] += z * self.scale[free]
            return point

        def fit(z: Array, steepness: float) -> Array:
            return least_squares(
                lambda z: self._residuals(point_at(z), free, steepness),
                z,
                lambda z: self._residual_slopes(point_at(z), free, steepness),
                max_nfev=_EVALUATIONS,
            ).x

        def cost(point: Array) -> float:
            return float(np.square(self._residuals(point, free, _STEEPNESS[0])).sum())

        offsets = ((self.samples - self.guess.point) / self.scale)[:, free]
        others = sorted(offsets, key=lambda z: cost(point_at(z)))[:_STARTS] if free[: self.n].any() else []
        found = []
        for z in [np.zeros(free.sum()), *others]:
            for steepness in _STEEPNESS:
                z = fit(z, steepness)
                point = self._finish(point_at(np.where(np.abs(z) < _SNAP, 0.0, z)), free)
                point = self._finish(point_at(z), free) if point is None else point
                if point is not None:
                    found.append(point)
                if point is not None or self._newton(point_at(z), free) is None:
                    break
        return min(found, key=lambda point: round(cost(point), 3), default=None)  # ties go to the earlier start

    def _depths(self, point: Array) -> Array:
        """Roughly the distance to each limit, and then to both limits of each input."""
        inputs = np.r_[point - self.box.low, self.box.high - point] / np.tile(self.scale, 2)
        return np.r_[-self.limits(point) / self.limit_sizes, inputs[np.tile(~self.is_state, 2)]]

    def _pull(self, free: Array) -> Array:
        return np.where(self.guess.given, _GIVEN_WEIGHT, _DEFAULT_WEIGHT)[free]

    def _residuals(self, point: Array, free: Array, steepness: float) -> Array:
        height = -steepness * self._depths(point)
        residuals = np.r_[
            _REST_WEIGHT * self.rates(point) / self.rate_sizes,
            np.where(height < 0, np.exp(height), 1 + height),
            self._pull(free) * ((point - self.guess.point) / self.scale)[free],
        ]
        return np.nan_to_num(residuals, nan=_UNDEFINED).clip(-_UNDEFINED, _UNDEFINED)

    def _residual_slopes(self, point: Array, free: Array, steepness: float) -> Array:
        inputs = np.eye(len(point))[self.n :]
        depth_slopes = np.r_[-self.limit_slopes(point) * self.scale / self.limit_sizes[:, None], inputs, -inputs]
        penalty_slopes = -steepness * np.exp(np.minimum(-steepness * self._depths(point), 0))
        slopes = np.r_[
            _REST_WEIGHT * self.rate_slopes(point) * self.scale / self.rate_sizes[:, None],
            penalty_slopes[:, None] * depth_slopes,
        ]
        return np.nan_to_num(np.r_[slopes[:, free], np.diag(self._pull(free))]).clip(-_UNDEFINED, _UNDEFINED)

    def _newton(self, point: Array, free: Array) -> Array | None:
        """The equilibrium that Newton's method reaches from the point, if it reaches one."""
        point = point.copy()
        for _ in range(_NEWTON_STEPS):
            rates = self.rates(point)
            if not rates.any():
                return point
            step, left = _newton_step(rates, self.rate_slopes(point) * self.scale, free)
            point[free] += step * self.scale[free]
            if np.abs(step).max(initial=0) <= _EXACT:
                return point if left <= _EXACT else None
        return None

    def _finish(self, start: Array, free: Array) -> Array | None:
        """The equilibrium near the start, if there is one that keeps the limits."""
        point = self._newton(start, free)
        if point is None:
            return None
        point = np.where(np.abs(point - self.guess.point) <= _EXACT * self.scale, self.guess.point, point)
        point[free & (np.abs(point) <= _EXACT * self.scale)] = 0.0
        point = within_a_turn(point, self.periodic)
        inputs_fit = ((self.box.low <= point) & (point <= self.box.high))[self.n :].all()
        return point if inputs_fit and (self.limits(point) < 0).all() else None
