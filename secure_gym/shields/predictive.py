"""The predictive safety filter, a baseline with no guarantee."""

from __future__ import annotations

import warnings
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._support import Array, choice, positive
from ..algebra import expr as e
from ..algebra.tape import Tape
from ..certificate import Certificate
from ..errors import InputError
from ..model.plant import Plant
from ..solvers.regulator import regulator, scaled_model
from .base import FAILED, MODIFIED, Shield

_TIME_CONSTANTS = 2.0  # of the regulated plant's slowest mode: the default horizon
_HORIZON_STEPS = (16, 256)  # the least and the most that the default may be
_MOVES_PER_DOUBLING = 2  # later moves are held for longer, so that a long horizon needs few of them
_LATER_MOVE_WEIGHT = 1e-6  # only makes the QP strictly convex
_NO_CHANGE = 1e-4  # in shares of reach: that weight alone may move the first input by so much
_SLACK_PRICE = 1e2  # high enough that slack is used only when nothing else will do
_LEAST_SLACK_UNIT = 1e-3  # keeps a limit with no margin soft
_TERMINAL_MARGIN = 0.2  # in units of the level, which is -1 deep inside the safe set
_MAX_ROUNDS = 6  # of adding tangents to curved limits
_MARGIN_GIVEN_UP = 0.5  # the share of a margin that a plan may use up without another round
_MAX_ENTRIES = 2**23  # of the constraint matrices that are held at once


class _Move(NamedTuple):
    """While a move is held, the state's offset z goes to `transition` @ z + `integral` @ (the rate at z = 0)."""

    transition: Array
    integral: Array


class _Prediction(NamedTuple):
    """Per episode: a plan of moves, the state at the end of each, and how those states depend on the plan."""

    plan: Array  # (episodes, moves * secure inputs)
    states: Array  # (episodes, moves, n)
    sensitivity: Array  # (episodes or 1, moves, n, moves * secure inputs)


class _Constraints(NamedTuple):
    """Per episode, `slopes` @ (the change of plan) <= `limits`."""

    slopes: Array
    limits: Array


def _durations(horizon_steps: float) -> list[int]:
    """Steps for which each move is held: 1, 1, 2, 2, 4, 4 and so on, until they fill the horizon."""
    durations: list[int] = []
    while sum(durations) < horizon_steps:
        durations.append(2 ** (len(durations) // _MOVES_PER_DOUBLING))
    return durations


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


class PredictiveShield(Shield):
    """The monitor, then the input nearest to the command from which some plan keeps the predicted state safe.

    This is model predictive safety certification in its nominal form. It predicts with the
    linearisation at the present state, no disturbance, and the vulnerable inputs staying as they are now. The limits
    tighten along the horizon, which stands in for a terminal set. It proves nothing. Where no plan meets the limits,
    it applies the one that breaks them least and reports `failed`.

    Args:
        plant: The plant.
        attack_bound: What the monitor lets through; by default the actuators' full range.
        certificate: Where episodes start. The filter does not use it.
        horizon: Seconds to look ahead. By default twice the regulated plant's slowest time constant, but from 16 to
            256 steps.
        margin: By how much each limit is tightened after one step, as a share of its distance from the centre.
        solver: A back end of qpsolvers.

    Raises:
        InputError: For a bad argument, or a plant that is not affine or not exactly known.
    """

    def __init__(
        self,
        plant: Plant,
        attack_bound: ArrayLike | None = None,
        certificate: Certificate | None = None,
        horizon: float | None = None,
        margin: float = 0.02,
        solver: str = "daqp",
    ) -> None:
        import qpsolvers

        if plant.beyond_control_affine:
            found = plant.beyond_control_affine
            raise InputError(f"the predictive shield needs one control-affine model, and {plant.name} {found}")
        super().__init__(plant, attack_bound, certificate)
        self.solver = choice(solver, qpsolvers.available_solvers, "solver")
        self.margin = positive(margin, "margin", or_zero=True)
        if self.margin >= 1:
            raise InputError(f"margin: expected a share below 1, got {margin}")
        if horizon is None:
            usual = _TIME_CONSTANTS / regulator(plant, np.arange(plant.m)).decay / plant.dt
            self._durations = _durations(float(np.clip(usual, *_HORIZON_STEPS)))
        else:
            self._durations = _durations(positive(horizon, "horizon") / plant.dt)
        self.horizon = plant.dt * sum(self._durations)
        self._margins = np.linspace(self.margin, max(self.margin, _TERMINAL_MARGIN), len(self._durations))
        self._slack_units = np.maximum(self._margins, _LEAST_SLACK_UNIT)

        surfaces = plant.safe_set.scaled
        variables = e.variables(plant.n)
        self._surfaces = Tape([part for s in surfaces for part in (s, *e.gradient(s, variables))], plant.n)
        self._field = Tape(plant.field, plant.n + plant.m)
        self._surface_count = len(surfaces)
        self._rounds = 1 if all(surface.degree <= 1 for surface in surfaces) else _MAX_ROUNDS
        self._is_linear = all(row.degree <= 1 for row in plant.field)

        A, B = scaled_model(plant)
        self._fixed_moves = self._moves(A[None])
        self._fixed_B = B[None][:, :, plant.secure]
        self._feedback = self._regulator_gains()
        self._low = ((self.low - plant.trim) / plant.reach)[plant.secure]
        self._high = ((self.high - plant.trim) / plant.reach)[plant.secure]

    def _moves(self, A: Array) -> list[_Move]:
        """The exact holds of z' = A z + constant, for a stack of matrices."""
        from scipy.linalg import expm

        n = self.plant.n
        dt = self.plant.dt
        if self.plant.discrete:
            move = _Move(np.eye(n) + dt * A, dt * np.eye(n)[None])
        else:
            augmented = np.zeros((len(A), 2 * n, 2 * n))
            augmented[:, :n, :n] = A
            augmented[:, :n, n:] = np.eye(n)
            exponential = expm(dt * augmented)
            move = _Move(exponential[:, :n, :n], exponential[:, :n, n:])
        moves = [move]
        for previous, duration in zip(self._durations, self._durations[1:]):
            if duration > previous:
                move = _Move(move.transition @ move.transition, move.integral + move.transition @ move.integral)
            moves.append(move)
        return moves

    def _regulator_gains(self) -> list[Array]:
        """For each move, the finite-horizon LQR gain. It gives the plan that is tried before any QP."""
        n = self.plant.n
        count = len(self.plant.secure)
        value = np.zeros((n, n))
        gains = []
        for move, duration in zip(reversed(self._fixed_moves), reversed(self._durations)):
            F = move.transition[0]
            G = move.integral[0] @ self._fixed_B[0]
            value = value + duration * np.eye(n)
            gain = -np.linalg.lstsq(duration * np.eye(count) + G.T @ value @ G, G.T @ value @ F)[0]
            value = F.T @ value @ (F + G @ gain)
            gains.append(gain)
        return gains[::-1]

    def _predict(self, states: Array, inputs: Array) -> _Prediction:
        """The command for one step and then the regulator, or the command throughout if the plant cannot rest."""
        plant = self.plant
        secure = plant.secure
        moves = self._fixed_moves
        B = self._fixed_B
        if not self._is_linear:
            A, B = (np.nan_to_num(part, posinf=0, neginf=0) for part in plant.jacobians(states, inputs))
            if plant.discrete:
                A = (A - np.eye(plant.n)) / plant.dt
                B = B / plant.dt
            moves = self._moves(A * plant.scale / plant.scale[:, None])
            B = (B * plant.reach / plant.scale[:, None])[:, :, secure]
        command = ((inputs - plant.trim) / plant.reach)[:, secure]
        rate_at_trim = self._field(np.hstack([states, inputs])) / plant.scale - _times(B, command)
        start = (states - plant.equilibrium) / plant.scale

        offset = np.zeros_like(states)
        sensitivity = np.zeros((len(B), plant.n, len(moves) * len(secure)))
        plan, offsets, sensitivities = [], [], []
        for index, (move, gain) in enumerate(zip(moves, self._feedback)):
            held = command
            if index and plant.at_rest:
                held = np.clip((start + offset) @ gain.T, self._low, self._high)
            offset = _times(move.transition, offset) + _times(move.integral, rate_at_trim + _times(B, held))
            sensitivity = move.transition @ sensitivity
            sensitivity[:, :, index * len(secure) : (index + 1) * len(secure)] = move.integral @ B
            plan.append(held)
            offsets.append(offset)
            sensitivities.append(sensitivity)
        predicted = states[:, None] + plant.scale * np.stack(offsets, axis=1)
        return _Prediction(np.hstack(plan), predicted, plant.scale[:, None] * np.stack(sensitivities, axis=1))

    def _tangents(self, path: Array) -> tuple[Array, Array]:
        """Each tightened limit's value and gradient at each predicted state.

        Past an obstacle a limit's own tangent would point away from it, so the tangent where the path first crossed
        the limit is used wherever it is the stricter.
        """
        episodes, moves, n = path.shape
        both = self._surfaces(path).reshape(episodes, moves, self._surface_count, 1 + n)
        values = both[..., 0] + self._margins[:, None]
        gradients = both[..., 1:]
        crossed = np.logical_or.accumulate(values > 0, axis=1)
        entry = crossed.argmax(axis=1)
        episode = np.arange(episodes)[:, None]
        at_entry = both[episode, entry, np.arange(self._surface_count)]
        intercept = at_entry[..., 0] - (at_entry[..., 1:] * path[episode, entry]).sum(axis=-1)
        extended = intercept[:, None] + path @ at_entry[..., 1:].transpose(0, 2, 1) + self._margins[:, None]
        stricter = crossed & ~(extended <= values)
        values = np.where(stricter, extended, values)
        return values, np.where(stricter[..., None], at_entry[:, None, :, 1:], gradients)

    def _nearest_plans(self, plans: Array, constraints: _Constraints) -> Array:
        """Per episode, the change of plan that keeps the first move nearest, and then the slack that it needs.

        The slack is in units of each row's margin. Both are NaN if the solver fails.
        """
        import qpsolvers

        episodes, width = plans.shape
        moves = len(self._durations)
        weights = np.full(width + 1, _LATER_MOVE_WEIGHT)
        weights[: len(self._low)] = weights[-1] = 1.0
        hessian = np.diag(weights)
        gradient = np.r_[np.zeros(width), _SLACK_PRICE]
        lower = np.c_[np.tile(self._low, moves) - plans, np.zeros(episodes)]
        upper = np.c_[np.tile(self._high, moves) - plans, np.full(episodes, np.inf)]
        slack_units = np.repeat(self._slack_units, self._surface_count)
        slack_column = -np.resize(slack_units, (*constraints.limits.shape, 1))
        rows = np.concatenate([constraints.slopes, slack_column], axis=-1)
        can_bind = _times(np.abs(constraints.slopes), (upper - lower)[:, :-1]) > constraints.limits
        defined = np.isfinite(rows).all(axis=(1, 2)) & np.isfinite(constraints.limits).all(axis=1)

        solutions = np.full(lower.shape, np.nan)
        with warnings.catch_warnings(action="ignore"):  # sparse back ends warn about dense matrices
            for i in np.flatnonzero(defined):
                kept = can_bind[i]
                limits = constraints.limits[i, kept]
                solution = qpsolvers.solve_qp(
                    hessian, gradient, rows[i, kept], limits, lb=lower[i], ub=upper[i], solver=self.solver
                )
                if solution is not None:
                    solutions[i] = solution
        return solutions

    def _replan(self, prediction: _Prediction) -> tuple[Array, Array]:
        """The change of each plan, and whether the QPs met the untightened limits.

        A QP knows a curved limit only by its tangents, so more are added where its answer breaks the limit itself.
        """
        episodes, width = prediction.plan.shape
        changes = np.zeros((episodes, width))
        feasible = np.ones(episodes, bool)
        waiting = np.arange(episodes)
        constraints = _Constraints(np.zeros((episodes, 0, width)), np.zeros((episodes, 0)))
        for solved in range(self._rounds):
            sensitivity = prediction.sensitivity if self._is_linear else prediction.sensitivity[waiting]
            path = prediction.states[waiting] + _times(sensitivity, changes[waiting, None])
            values, gradients = self._tangents(path)
            allowed = _MARGIN_GIVEN_UP * self._slack_units[:, None] if solved else 0.0
            at_risk = np.flatnonzero(~(values <= allowed).all(axis=(1, 2)))
            if not len(at_risk):
                break
            slopes = (gradients @ sensitivity).reshape(len(waiting), -1, width)
            limits = _times(slopes, changes[waiting]) - values.reshape(len(waiting), -1)
            constraints = _Constraints(
                np.concatenate([constraints.slopes, slopes], axis=1)[at_risk],
                np.concatenate([constraints.limits, limits], axis=1)[at_risk],
            )
            waiting = waiting[at_risk]
            found = self._nearest_plans(prediction.plan[waiting], constraints)
            feasible[waiting] = found[:, -1] <= 1
            changes[waiting] = np.where(np.isfinite(found[:, :-1]), found[:, :-1], changes[waiting])
        return changes, feasible

    def apply(self, states: Array, commands: Array, intended: Array, inputs: Array, status: Array) -> None:
        self.clamp(commands, inputs, status)
        plant = self.plant
        secure = plant.secure
        if not len(secure):
            return
        moves = len(self._durations)
        entries = moves * (self._rounds * self._surface_count + plant.n) * (plant.n + moves * len(secure))
        size = max(_MAX_ENTRIES // entries, 1)
        for first in range(0, len(states), size):
            batch = slice(first, first + size)
            with np.errstate(all="ignore"):  # a prediction that overflows is reported as a failure
                changes, feasible = self._replan(self._predict(states[batch], inputs[batch]))
            first_move = changes[:, : len(secure)]
            changed = np.abs(first_move).max(axis=1) > _NO_CHANGE
            wanted = inputs[batch, secure] + plant.reach[secure] * first_move * changed[:, None]
            inputs[batch, secure] = np.clip(wanted, self.low[secure], self.high[secure])
            status[batch] = np.where(feasible, np.maximum(status[batch], changed * MODIFIED), FAILED)
