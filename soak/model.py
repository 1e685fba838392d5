"""A finished plant in physical units: a table for the product, and the truth for the judge."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from .dice import Dice
from .draft import Draft
from .expressions import Symbol

Array = np.ndarray


class Model:
    """Arrays of states and inputs have one row per episode."""

    def __init__(self, draft: Draft) -> None:
        self.draft = draft
        states, inputs = draft.states, draft.inputs
        self.n = len(states)
        self.m = len(inputs)
        self.dt = draft.step * draft.time_unit
        self.centre = np.array([state.centre for state in states])
        self.scale = np.array([state.scale for state in states])
        self.periodic = np.array([state.periodic for state in states])
        self.error = self.scale * [state.error for state in states]
        self.input_low = np.array([control.physical(control.low) for control in inputs])
        self.input_high = np.array([control.physical(control.high) for control in inputs])
        self.vulnerable = np.array([control.vulnerable for control in inputs])

        # From a normalised rate to a physical one, or in discrete time to the change in a step.
        units = self.scale * (draft.step if draft.discrete else 1 / draft.time_unit)
        self._disturbance = units * [state.disturbance for state in states]
        self._disturbance_middle = units * [state.disturbance_middle for state in states]
        meanings = {str(state.z): state.meaning for state in states}
        meanings |= {str(control.z): control.offset for control in inputs}
        self._dynamics = [unit * state.rate.substitute(meanings) for unit, state in zip(units, states)]
        if draft.discrete:
            self._dynamics = [Symbol(state.name) + change for state, change in zip(states, self._dynamics)]
        self._limits = [limit for state in states for limit in state.limits()]
        self._limits += [limit.substitute(meanings) for limit in draft.limits]
        self._names = [variable.name for variable in [*states, *inputs]]

        # Each entry of a reading is chiefly of one state, whose units it has.
        outputs = draft.outputs
        self.start_error = self.scale * [state.start_error for state in states]
        self.read_of = [max(o.weights, key=lambda i: abs(o.weights[i])) for o in outputs] or list(range(self.n))
        self.reads_angle = self.periodic[self.read_of]
        units = self.scale[self.read_of]
        self.reading_error = units * [output.error for output in outputs] if outputs else self.error
        weights = np.array([[output.weights.get(i, 0.0) for i in range(self.n)] for output in outputs])
        self._C = weights * units[:, None] / self.scale if outputs else np.eye(self.n)
        self._offset = units * [output.offset for output in outputs] if outputs else np.zeros(self.n)

    @property
    def may_slide(self) -> bool:
        """Whether the state may slide along the cut of atan2, where the product's simulator takes seconds a step."""
        return not self.draft.discrete and any("atan2" in str(tree) for tree in self._dynamics)

    def table(self) -> dict[str, Any]:
        """What `secure_gym.Plant` takes."""
        draft = self.draft
        names = self._names[: self.n]
        ranges = {state.name: [state.physical(end) for end in state.range] for state in draft.states if state.range}
        inputs = {
            control.name: {"low": low, "high": high, "vulnerable": control.vulnerable}
            for control, low, high in zip(draft.inputs, self.input_low.tolist(), self.input_high.tolist())
        }
        for control in draft.inputs:
            if draft.gives_equilibrium or control.vulnerable:
                inputs[control.name]["trim"] = control.centre
            if control.unlimited:
                inputs[control.name] |= {"low": -np.inf, "high": 1e20}
        unknown = {
            name: {"low": low, "high": high, "value": draft.parameters[name]}
            for name, (low, high) in draft.unknown.items()
        }
        sides = self._disturbance_middle + np.outer([-1, 1], self._disturbance)
        per_state = sides.T if self._disturbance_middle.any() else self._disturbance
        table = {
            "states": names,
            "periodic": [state.name for state in draft.states if state.periodic],
            "dt": self.dt,
            "discrete": draft.discrete,
            "safe": [str(limit) for limit in self._limits],
            "parameters": draft.parameters | unknown,
            "inputs": inputs,
            "dynamics": {name: str(tree) for name, tree in zip(names, self._dynamics)},
            "equilibrium": draft.gives_equilibrium and dict(zip(names, self.centre.tolist())),
            "range": ranges,
            "disturbance": float(self._disturbance.min()) if draft.round_disturbance else per_state.tolist(),
            "measurement_error": self.error.tolist(),
            "delay": draft.delay,
            "outputs": {f"y{j + 1}": self._output(j) for j in range(len(draft.outputs))},
            "start_error": bool(draft.outputs) and self.start_error.tolist(),
        }
        return {key: value for key, value in table.items() if value}

    def _output(self, j: int) -> dict[str, Any]:
        terms = [f"({weight!r})*{name}" for weight, name in zip(self._C[j].tolist(), self._names) if weight]
        return {"value": " + ".join([*terms, f"({float(self._offset[j])!r})"]), "error": float(self.reading_error[j])}

    def read(self, states: Array) -> Array:
        """What exact sensors give."""
        return states @ self._C.T + self._offset if self.draft.outputs else states

    def _values(self, *arrays: Array) -> dict[str, Any]:
        return self.draft.parameters | dict(zip(self._names, itertools.chain(*(array.T for array in arrays))))

    def adopt_working_ranges(self, low: Array, high: Array) -> None:
        """They belong to the claim: the product chooses one for each input that has no limit."""
        unlimited = [control.unlimited for control in self.draft.inputs]
        self.input_low = np.where(unlimited, low, self.input_low)
        self.input_high = np.where(unlimited, high, self.input_high)

    @np.errstate(divide="ignore", invalid="ignore")  # in a branch that is not taken
    def dynamics(self, states: Array, inputs: Array, unknown: Mapping[str, Array] | None = None) -> Array:
        """The rates, or the next states in discrete time, without the disturbance. Parameters default to nominal."""
        values = self._values(states, inputs) | dict(unknown or {})
        result = np.empty(states.shape)
        for i, tree in enumerate(self._dynamics):
            result[:, i] = tree(values)
        return result

    def disturbance(self, directions: Array, share: float) -> Array:
        """The disturbances within this share of the bound that go furthest along these normalised directions."""
        if self.draft.round_disturbance:
            towards = directions / self.scale
            return share * (self._disturbance.min() * towards / np.linalg.norm(towards, axis=1, keepdims=True))
        return self._disturbance_middle + share * self._disturbance * np.sign(directions)

    def wrap(self, states: Array, angles: Array | None = None) -> Array:
        """With each angle in [-π, π). One that is there already keeps its last bit. `angles` marks other columns."""
        beyond = (self.periodic if angles is None else angles) & ((states < -np.pi) | (states >= np.pi))
        return np.where(beyond, (states + np.pi) % (2 * np.pi) - np.pi, states)

    def is_safe(self, states: Array) -> Array:
        values = self._values(self.wrap(states))
        return np.logical_and.reduce([limit(values) for limit in self._limits])

    def is_surely_unsafe(self, states: Array, doubt: Array | float) -> Array:
        """Whether each state is unsafe, and stays so when it is moved by its doubt, a fraction of the scale."""
        unsafe = ~self.is_safe(states)
        if unsafe.any():
            for corner in itertools.product([-1, 0, 1], repeat=self.n):
                unsafe &= ~self.is_safe(states + np.outer(doubt, self.scale * corner))
        return unsafe

    def scatter(self, dice: Dice, count: int) -> Array:
        """States around the centre: most about as far out as the limits, and some much nearer or further."""
        spread = dice.choice([0.1, 0.5, 1.5, 4, 30], (count, 1), p=[0.05, 0.1, 0.65, 0.15, 0.05])
        return self.wrap(self.centre + self.scale * spread * dice.uniform(-1, 1, (count, self.n)))
