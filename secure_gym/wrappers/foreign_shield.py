"""A shield on an environment that does its own simulation, and the check that the model describes it."""

import warnings
from collections import deque
from collections.abc import Callable
from typing import Any, cast

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from .._support import Array, brief, choice, floats, vector
from ..algebra import expr as e
from ..envs.opening import first_statuses
from ..errors import InputError
from ..model.plant import Plant
from ..shields import Shield, Status
from ..simulation.integrator import VIOLATION, integrator

_SINGLE_PRECISION = 1e-6  # relative: a few roundings of a float32, in which many environments work
_MODEL_TOLERANCE = 1e-5  # of a state's scale: above float32 rounding and the integrator's error, below any real fault
_SPREAD_MARGIN = 1.25  # the effects below are linearised, and taken for a disturbance that is constant over the step


def _summing_matrix(plant: Plant) -> Array | None:
    """One row per secure input, which adds the vulnerable inputs that enter as it does. None if one has no such."""
    matrix = np.eye(plant.m)[plant.secure]
    columns = list(zip(*(e.gradient(rate, e.variables(plant.m, plant.n)) for rate in plant.uncertain.field)))
    for j in plant.vulnerable:
        twins = [row for row, k in enumerate(plant.secure) if columns[k] == columns[j]]
        if len(twins) != 1:
            return None
        matrix[twins[0], j] = 1.0
    return matrix


def _read_map(plant: Plant, low: Array, high: Array, input_map: ArrayLike | str | None) -> tuple[Array, Array]:
    """(matrix, offset) with action = matrix @ inputs + offset, for an action within `low` and `high`."""
    size = len(low)
    if isinstance(input_map, str):
        choice(input_map, ["scaled"], "input_map")
        if size != plant.m or not np.isfinite(high - low).all():
            raise InputError(f'input_map: "scaled" needs a bounded action with one entry for each of {plant.inputs}')
        gain = (high - low) / (plant.high - plant.low)
        return np.diag(gain), low - gain * plant.low
    if input_map is not None:
        matrix = floats(input_map, "input_map")
        if matrix.shape != (size, plant.m) or not np.isfinite(matrix).all():
            raise InputError(f"input_map: expected a finite matrix of shape {(size, plant.m)}, got {brief(input_map)}")
        return matrix, np.zeros(size)
    guess = np.eye(size) if size == plant.m else _summing_matrix(plant) if size == len(plant.secure) else None
    if guess is None:
        raise InputError(
            f"input_map: the action has {size} entries and the plant has the inputs {plant.inputs}; "
            f"give the matrix of shape {(size, plant.m)} with action = input_map @ inputs"
        )
    return guess, np.zeros(size)


class ForeignShield:
    """Stands between the actions of `env` and a shield on `plant`. Without a shield, it only maps and checks.

    Attributes:
        one_to_one: Entry j of the action is input j of the plant.
    """

    def __init__(
        self,
        shield: Shield | None,
        plant: Plant,
        env: gym.Env[Any, Any],
        state: Callable[[gym.Env[Any, Any]], ArrayLike] | None,
        input_map: ArrayLike | str | None,
    ) -> None:
        self.shield = shield
        self.plant = plant
        self._env = env
        self._state = state
        self._filter = shield or Shield(plant, None)
        space: Any = env.action_space
        self._low = space.low.astype(float).ravel()
        self._high = space.high.astype(float).ravel()
        self._matrix, self._offset = _read_map(plant, self._low, self._high, input_map)
        size = len(self._low)
        self.one_to_one = size == plant.m and not (self._matrix * (1 - np.eye(size))).any()
        # The inputs that the controller's action decides. The others rest at their trims until they are attacked.
        self._commanded = np.arange(plant.m) if size == plant.m else plant.secure
        square = self._matrix[:, self._commanded]
        if square.shape != (size, size) or np.linalg.matrix_rank(square) < size:
            raise InputError("input_map: an action must determine all of the plant's inputs, or all its secure ones")
        self._inverse = np.linalg.inv(square)
        self._check_range()
        self._past_inputs: deque[Array] = deque(maxlen=plant.delay + 1)
        self._before = plant.equilibrium
        self._status: Status | Array = Status.PASSED
        self._warned = False

    def _check_range(self) -> None:
        """The environment would cut an action beyond its space, and so apply another input than the shield chose."""
        ends = self._matrix * self._filter.low, self._matrix * self._filter.high
        low = np.minimum(*ends).sum(axis=1) + self._offset
        high = np.maximum(*ends).sum(axis=1) + self._offset
        slack = _SINGLE_PRECISION * np.maximum(np.abs(low), np.abs(high))
        if (low < self._low - slack).any() or (high > self._high + slack).any():
            raise InputError(
                f"input_map: the plant's inputs make actions from {low} to {high}, beyond {self._env.action_space}; "
                'narrow their limits, or if the units differ give a matrix or "scaled"'
            )

    def reset(self, observation: Any) -> dict[str, Any]:
        """Begin an episode, and return the entries of its `info`."""
        state = self.read()
        self._filter.reset(**({"estimate": state} if self.plant.outputs else {}))
        self._past_inputs.clear()
        margin = -float(self.plant.safe_set.level(state))
        return {"state": state, "cost": 0.0, "margin": margin, "model_error": 0.0} | self._opening(state)

    def _opening(self, start: Array) -> dict[str, Any]:
        """The input and the status before the first step."""
        info = {"input": self.plant.trim.copy()}
        return info if self.shield is None else info | {"shield_status": first_statuses(self.shield, start[None])[0]}

    def read(self) -> Array:
        """The environment's state, as the plant's."""
        assert self._state is not None
        return self.plant.wrap(vector(self._state(self._env), self.plant.n, "state"))

    def best_known_state(self, reading: Array) -> Array:
        """At which an attacker aims."""
        return reading

    def _shown(self, reading: Array) -> Array:
        return self.plant.measure(reading) if self.plant.outputs else reading

    def command_of(self, action: Array) -> Array:
        """The plant's inputs that make this action."""
        command = self.plant.trim.copy()
        change = action - self._offset - self._matrix @ command
        finite = np.isfinite(change)
        command[self._commanded] += self._inverse @ np.where(finite, change, 0.0)
        command[self._commanded[self._inverse[:, ~finite].any(axis=1)]] = np.nan  # for the shield to report
        return command

    def filter(self, reading: Array, command: Array, intended: Array) -> Array:
        """The action to apply."""
        inputs, self._status = self._filter.filter(self._shown(reading), command, intended)
        self._before = reading
        self._past_inputs.append(inputs)
        return np.clip(self._matrix @ inputs + self._offset, self._low, self._high)

    def report(self, observation: Any) -> dict[str, Any]:
        """The entries of `info` for the step that has just been taken."""
        after = self.read()
        level = float(self.plant.safe_set.level(after))
        info = {
            "state": after,
            "input": self._past_inputs[-1].copy(),
            "cost": float(level > VIOLATION),
            "margin": -level,
            "model_error": self._model_error(after),
        }
        return info if self.shield is None else info | {"shield_status": self._status}

    def _model_error(self, after: Array) -> float:
        """The step's distance from the model's, over what the model allows. 0 where the model makes no claim."""
        plant = self.plant
        n = plant.n
        if len(self._past_inputs) <= plant.delay:  # a late reading has not moved yet
            return 0.0
        # One row for the model's own step, and one each for the full disturbance and the full error on each state.
        starts = self._before + np.r_[np.zeros((1 + n, n)), np.diag(plant.measurement_error)]
        noise = np.r_[np.zeros((1, n)), np.diag(plant.uncertain.radius), np.zeros((n, n))]
        parameters = np.r_[np.tile(plant.uncertain.nominal, (len(starts), 1)), plant.uncertain.extremes()]
        more = np.zeros((len(plant.uncertain.names), n))  # and one for each unknown parameter
        starts, noise = np.r_[starts, self._before + more], np.r_[noise, more] + plant.uncertain.middle
        ends, levels = integrator(plant)(starts, np.tile(self._past_inputs[0], (len(starts), 1)), noise, parameters)
        if levels[0] > VIOLATION or plant.domain.level(self._before) > 0:
            return 0.0
        spread = np.abs(plant.wrap(ends[1:] - ends[0])).sum(axis=0)
        allowed = _SPREAD_MARGIN * spread + plant.measurement_error + _MODEL_TOLERANCE * plant.scale
        errors = np.abs(plant.wrap(after - ends[0])) / allowed
        worst = int(errors.argmax())
        if errors[worst] > 1 and not self._warned:
            self._warned = True
            warnings.warn(
                f"the environment contradicts the model {plant.name}, so the certificate's proof does not cover it: "
                f"from the state {self._before} under the inputs {self._past_inputs[0]}, {plant.states[worst]} became "
                f"{after[worst]:.6g}, and the model allows {ends[0, worst]:.6g} ± {allowed[worst]:.2g}",
                stacklevel=2,
            )
        return float(errors[worst])


class ForeignOutputs(ForeignShield):
    """The state is not known: the shield reads the plant's outputs from the observation."""

    def __init__(
        self,
        shield: Shield | None,
        plant: Plant,
        env: gym.Env[Any, Any],
        outputs: Callable[[Any], ArrayLike],
        estimate: Callable[[Any], ArrayLike] | ArrayLike,
        input_map: ArrayLike | str | None,
    ) -> None:
        super().__init__(shield, plant, env, None, input_map)
        self._outputs = outputs
        self._first = estimate if callable(estimate) else vector(estimate, plant.n, "estimate")
        self._reading = plant.measure(plant.equilibrium)

    def _take(self, observation: Any) -> dict[str, Any]:
        """An output that is not finite is left for the shield to report."""
        reading = np.atleast_1d(floats(self._outputs(observation), "outputs")).copy()
        if reading.shape != self._reading.shape:
            raise InputError(f"outputs: expected a number for each of {self.plant.outputs}, got shape {reading.shape}")
        self._reading = reading
        return {"reading": reading.copy()}

    def reset(self, observation: Any) -> dict[str, Any]:
        first = vector(self._first(observation) if callable(self._first) else self._first, self.plant.n, "estimate")
        self._filter.reset(estimate=first)
        return self._take(observation) | self._opening(first)

    def read(self) -> Array:
        return self._reading

    def best_known_state(self, reading: Array) -> Array:
        return np.ravel(cast(Array, self._filter.estimate))

    def _shown(self, reading: Array) -> Array:
        return reading

    def report(self, observation: Any) -> dict[str, Any]:
        if self._status == Status.ALARM and not self._warned:
            self._warned = True
            warnings.warn(
                f"the outputs {self._before} contradict the model {self.plant.name} and its declared bounds, so the "
                "certificate's proof does not cover this episode",
                stacklevel=2,
            )
        info = self._take(observation) | {"input": self._past_inputs[-1].copy()}
        return info if self.shield is None else info | {"shield_status": self._status}
