"""The feedback that keeps the state near a tube's centre: a regulator whose weights make the tube at rest thin."""

import numpy as np
from scipy.linalg import expm, solve_discrete_are, solve_discrete_lyapunov
from scipy.optimize import minimize

from .... import clock
from ...._support import Array
from ..check.coordinates import Coordinates, Role
from ..check.model import adversary_box
from .equilibrium import Equilibrium, Slopes

_DOUBLINGS = 11  # of the response that is summed
_FADED = 0.02  # the share of a response that is left when its sum is cut short
_MODEL_ERROR = 1e-3  # of each rate's range: for the remainder away from rest
_NEARBY = 0.1  # of each variable's range, over which the curvature is measured
_FEEDBACKS = 3  # rounds in which the remainder widens the tube, and so itself
_ITERATIONS = 20, 6  # from scratch, and from earlier weights
_PATIENCE = 60  # steps in which an offset should fade
_CROWDING = 4.0  # the price of the square of a tube's width, beside that of the width
_WIDEST_WEIGHT = 14.0  # in log
_PRICE_OF_WEIGHTS = 1e-4
_LEAST_PRICE = 0.05
_SLOWED = 0.7  # sums of ellipsoids take about this share of the slowest mode's decay
_HOPELESS = 1e6


class RestingLoop:
    """The held states at rest, sampled: x⁺ = Fx + Bu + Gw, with states over their scale and inputs over their reach.

    The last columns of G take the disturbance and the remainder, which also drives modes that no attack reaches. It
    is estimated over `inflation` times the linear tube, since sums of ellipsoids make the real one wider.
    """

    def __init__(
        self,
        coordinates: Coordinates,
        equilibrium: Equilibrium,
        bound: Array,
        misreadings: Array,
        inflation: float,
    ) -> None:
        plant = coordinates.plant
        self.coordinates = coordinates
        held = coordinates.order[: coordinates.held]
        count, m = len(held), len(plant.secure)
        self.scale = (plant.box[1] - plant.box[0])[held] / 2
        rest = equilibrium.point[plant.n + plant.secure]
        room = np.minimum(plant.high[plant.secure] - rest, rest - plant.low[plant.secure])
        self.reach = np.maximum(room, 0.05 * plant.reach[plant.secure])
        self.misreadings = (misreadings[misreadings.any(axis=1)] / self.scale).T

        self._inflation = inflation

        model = plant.uncertain
        point = np.r_[equilibrium.point, model.box.mean(axis=0)]
        adversary = np.r_[plant.n + plant.vulnerable, plant.n + plant.m : model.count]
        variables = np.r_[held, plant.n + plant.secure, adversary]
        sizes = np.r_[self.scale, self.reach, np.diff(adversary_box(plant, bound), axis=0)[0] / 2]
        slopes = Slopes(model.field, np.r_[plant.scale, plant.reach, np.diff(model.box, axis=0)[0]])

        def scaled_slopes(offset: Array) -> Array:
            moved = point + np.bincount(variables, offset * sizes, len(point))
            return slopes(moved)[np.ix_(held, variables)] * sizes * plant.dt / self.scale[:, None]

        change = scaled_slopes(np.zeros(len(sizes)))
        nearby = np.array([[scaled_slopes(side * axis) for side in (-_NEARBY, _NEARBY)] for axis in np.eye(len(sizes))])
        self._curvature = np.nan_to_num(np.abs(nearby - change).max(axis=1), posinf=0.0) / _NEARBY
        self._noise = model.radius[held] * (1.0 if plant.discrete else plant.dt) / self.scale
        self._noise += _MODEL_ERROR * np.abs(change).sum(axis=1)
        change = np.c_[change, np.eye(count)]
        whole = np.r_[change, np.zeros((change.shape[1] - count, change.shape[1]))]
        step = (np.eye(len(whole)) + whole if plant.discrete else expm(whole))[:count]
        self.F, self.B, self.G = np.split(step, [count, count + m], axis=1)
        speeds = coordinates.roles[:count] == Role.SPEED
        self._blocks = [(speeds, equilibrium.brakes), (~speeds, ~equilibrium.brakes)]

    def regulator(self, weights: Array) -> Array:
        """For these log weights on the states and then the inputs. Brakes act on speeds, and the others on the rest."""
        count = len(self.F)
        gain = np.zeros(self.B.T.shape)
        for states, inputs in self._blocks:
            if states.any() and inputs.any():
                F, B = self.F[np.ix_(states, states)], self.B[np.ix_(states, inputs)]
                effort = np.diag(np.exp(weights[count:][inputs]))
                value = solve_discrete_are(F, B, np.diag(np.exp(weights[:count][states])), effort)
                gain[np.ix_(inputs, states)] = -np.linalg.solve(effort + B.T @ value @ B, B.T @ value @ F)
        return gain

    def widths(self, gain: Array) -> tuple[Array, float]:
        """Of the tube at rest, for the states and then the inputs; and the share of an offset that lasts a step."""
        closed = self.F + self.B @ gain
        count = len(closed)
        response = np.c_[self.B @ gain @ self.misreadings, self.G]
        sources = response.shape[1]
        slowest = float(np.abs(np.linalg.eigvals(closed)).max(initial=0))
        power = closed
        for doubling in range(_DOUBLINGS):
            response = np.c_[response, power @ response]
            power = power @ power
            if (left := min(slowest, 1.0) ** (2 ** (doubling + 1))) < _FADED:
                break
        effects = np.abs(np.r_[response, gain @ response]).reshape(count + len(gain), -1, sources).sum(axis=1)
        effects /= max(1 - left, 1 / _HOPELESS)
        linear = effects @ np.r_[np.ones(sources - count), self._noise]
        linear[count:] += np.abs(gain @ self.misreadings).sum(axis=1)
        widths = linear
        box = np.ones(len(self._curvature))
        for _ in range(_FEEDBACKS):
            box[: len(widths)] = np.minimum(widths, 1.0)
            box[:count] *= self._inflation / (1 + self._inflation * box[:count])
            widths = linear + effects[:, sources - count :] @ (box @ (self._curvature @ box)) / 2
        return widths, slowest

    def tuned(self, input_price: float, first: Array | None) -> Array:
        """The weights with the least price. A few steps from `first` will do, if it served a like plant."""
        count, m = self.B.shape

        def price(weights: Array) -> float:
            clock.check()
            try:
                widths, slowest = self.widths(self.regulator(weights))
            except (np.linalg.LinAlgError, ValueError):
                return _HOPELESS
            states, inputs = widths[:count], widths[count:]
            width = (states + _CROWDING * states**2).sum() + input_price * (0.2 * inputs + inputs**2).sum()
            return float(
                np.log(width + 0.5 * slowest**_PATIENCE + _LEAST_PRICE + _PRICE_OF_WEIGHTS * weights @ weights)
            )

        start = np.zeros(count + m) if first is None else first
        if not m or not count:
            return start
        options = {"maxiter": _ITERATIONS[first is not None], "eps": 1e-5}
        return minimize(price, start, bounds=[(-_WIDEST_WEIGHT, _WIDEST_WEIGHT)] * len(start), options=options).x

    def in_tube_units(self, gain: Array) -> Array:
        """From inputs in the plant's units per scaled state, for all tracked states."""
        own = self.coordinates
        return np.pad(
            gain * self.reach[:, None] * own.unit[: own.held] / self.scale, ((0, 0), (0, own.tracked - own.held))
        )

    def metric(self, gain: Array) -> Array:
        """What an error costs over time, in the states and the inputs. One that is not held counts for a few steps."""
        own = self.coordinates
        metric = np.eye(own.tracked)
        if own.held:
            closed = self.F + self.B @ gain
            closed /= max(np.abs(np.linalg.eigvals(closed)).max(), 0.5) ** _SLOWED
            cost = solve_discrete_lyapunov(closed.T, np.eye(own.held) + gain.T @ gain)
            ratio = own.unit[: own.held] / self.scale
            metric *= np.diag(cost).mean()
            metric[: own.held, : own.held] = cost * np.outer(ratio, ratio)
        return metric

    def arrivals(self, gain: Array, time_constant: float) -> Array:
        """An ellipsoid of size 1 that the feedback keeps, and that is longest along its slow modes."""
        own = self.coordinates
        if not own.held:
            return np.zeros((own.tracked, own.tracked))
        closed = self.F + self.B @ gain
        later = np.linalg.matrix_power(closed, int(time_constant / 2))
        slow = later @ solve_discrete_lyapunov(closed, np.eye(own.held)) @ later.T
        cheap = np.linalg.inv(solve_discrete_lyapunov(closed.T, np.eye(own.held) + gain.T @ gain))
        both = sum(part / max(np.diag(part).max(), 1e-300) for part in (slow, cheap))
        ratio = self.scale / own.unit[: own.held]
        return np.pad(both * np.outer(ratio, ratio), (0, own.tracked - own.held))
