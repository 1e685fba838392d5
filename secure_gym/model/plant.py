"""The plant x' = f(x, u, p) + d, with inputs u, unknown parameters p and a disturbance d."""

from __future__ import annotations

import copy
import functools
import json
import math
import re
from collections.abc import Mapping
from functools import cached_property
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._frozen import Immutable, frozen
from .._support import Array, brief, floats
from ..algebra import angles
from ..algebra import expr as e
from ..algebra.enclosure import Enclosure
from ..algebra.expr import Expr
from ..algebra.parser import parse
from ..algebra.tape import Jacobian, Tape
from ..errors import InputError, PlantError
from ..files import digest
from . import spec
from .defaults.completion import complete
from .defaults.operating_point import is_near_rest
from .equations import read_equations
from .outputs import OutputMap
from .readers import builders
from .region import Region
from .spec import Table
from .uncertainty import Uncertainty

# A change to one of these keys can move the operating point or the ranges.
_SHAPING_KEYS = frozenset(
    (
        "states",
        "safe",
        "parameters",
        "inputs",
        "definitions",
        "dynamics",
        "equilibrium",
        "periodic",
        "range",
        "discrete",
    )
)


class Plant(Immutable):
    """A plant, built from the table that a plant file holds. It is immutable: see `replace`.

    In expressions, variables 0..n-1 are the states and n..n+m-1 the inputs. Everything is in physical units.

    Args:
        description: The keys of a plant file.

    Raises:
        PlantError: The description is malformed. The message begins with the key.

    Attributes:
        states: The names of the n states.
        inputs: The names of the m inputs.
        dt: The sampling period of the zero-order hold, in seconds.
        low: The lower limit of each input. Where it has none, the end of a working range that `assumed` reports.
        high: The upper limit of each input, likewise.
        trim: The inputs at the operating point. An attack bound is measured from them.
        reach: The distance from each trim to its farther limit.
        vulnerable: The positions of the attacked inputs.
        secure: The positions of the other inputs.
        disturbance: A Euclidean bound on d, or a bound on its size for each state. Per step if the plant is discrete.
        uncertain: The unknown parameters, as their `names`, their `box` and their `nominal` values, and the
            `disturbance_range` of each state. It has the dynamics in terms of them. All else here is nominal.
        measurement_error: For each state, a bound on the error of its reading. It is 0 if there are outputs.
        first_error: The same at an episode's first step, where an observer's estimate may be better.
        outputs: The names of the outputs, which are all that is measured. It is empty if every state is.
        output_error: For each output, a bound on the error of its reading.
        output_map: The outputs as `C @ state + offset`, or None.
        start_error: With outputs: for each state, how wrong the first estimate may be.
        measured: The names of a reading's entries: the outputs, or else the states.
        sensor_error: A bound on the error of each of those.
        delay: Whole steps by which the reading is late.
        equilibrium: The operating point, strictly inside the domain. See `at_rest`.
        periodic: The positions of the states that are angles.
        safe_set: The states that keep every limit. It may be unbounded.
        domain: The bounded part of the safe set within the ranges, with angles within ±pi.
        box: The lowest and the highest value of each state in the domain.
        scale: The distance from the operating point to the farther side of the box.
        assumed: A sentence for each value that shapes results and was not given.
        discrete: Whether the model is in discrete time, x+ = transition(x, u) + d.
        transition: The next state of a discrete-time plant, or None.
        field: The expressions of x'. For a discrete-time plant, the mean rate (transition - x)/dt.
        drift: The field with every input at its trim.
        columns: The derivative of the field by each input, at the trims.
        is_affine: Whether the field is `drift` plus each of `columns` times its input's distance from the trim.
    """

    def __init__(self, description: Mapping[str, Any]) -> None:
        draft = spec.normalise(description)
        equations = read_equations(draft)
        completed = complete(draft, equations)
        self._spec = table = completed.table
        self._assumed = completed.assumed
        self._names = equations.names
        self._written = equations.written

        self.name: str = table["name"]
        self.description: str = table["description"]
        self.states: tuple[str, ...] = tuple(table["states"])
        self.inputs: tuple[str, ...] = tuple(table["inputs"])
        self.units: Mapping[str, str] = MappingProxyType(dict(table["units"]))
        self.n = len(self.states)
        self.m = len(self.inputs)
        self.dt: float = table["dt"]
        self.min_volume: float | None = table.get("min_volume")
        self.assumed: tuple[str, ...] = tuple(dict.fromkeys(completed.assumed.values()))

        inputs = table["inputs"].values()
        self.low = frozen([entry["low"] for entry in inputs])
        self.high = frozen([entry["high"] for entry in inputs])
        self.trim = frozen([entry["trim"] for entry in inputs])
        self.reach = frozen(np.maximum(self.high - self.trim, self.trim - self.low))
        self.vulnerable = frozen(np.flatnonzero([entry["vulnerable"] for entry in inputs]))
        self.secure = frozen(np.flatnonzero([not entry["vulnerable"] for entry in inputs]))

        self.uncertain = Uncertainty(table, equations.uncertain)
        bound = table["disturbance"]
        sizes = frozen(np.abs(self.uncertain.disturbance_range).max(axis=0))
        self.disturbance: float | Array = sizes if isinstance(bound, dict) else bound
        self.measurement_error = frozen([table.get("measurement_error", {}).get(state, 0.0) for state in self.states])
        self.first_error = frozen(
            list(table["first_error"].values()) if "first_error" in table else self.measurement_error
        )
        self.start_error = frozen([table.get("start_error", {}).get(state, 0.0) for state in self.states])
        self.outputs: tuple[str, ...] = tuple(table.get("outputs", ()))
        self.output_error = frozen([table["outputs"][name]["error"] for name in self.outputs], np.float64)
        self.output_map = OutputMap(table, equations.outputs, equations.periodic) if self.outputs else None
        self._output_values = equations.outputs
        self.measured = self.outputs or self.states
        self.sensor_error = self.output_error if self.outputs else self.measurement_error
        self.delay: int = table.get("delay", 0)

        self.periodic = frozen(equations.periodic, np.int64)
        self.domain = completed.domain
        self.equilibrium = self.domain.centre
        self.box = frozen(completed.box.low), frozen(completed.box.high)
        self.scale = frozen(completed.box.reach(self.equilibrium))
        self.safe_set = self.domain
        if "range" in table or equations.periodic:
            limits = equations.limits
            self.safe_set = Region(limits, self.equilibrium, self.domain.frame, periodic=tuple(equations.periodic))

        self.discrete: bool = table.get("discrete", False)
        self.transition = equations.written if self.discrete else None
        self.field = equations.field
        self._not_affine = equations.not_affine
        self.is_affine = not equations.not_affine
        trims = dict(zip(e.variables(self.m, self.n), self.trim))
        self.columns = equations.columns
        if not self.is_affine:
            self.columns = tuple(tuple(e.substitute(column, trims)) for column in equations.columns)
        self.drift = tuple(e.substitute(self.field, trims, drop_zeros=True))  # `columns` has what a zero trim drops
        self._seal()

    @classmethod
    def linear(cls, A: ArrayLike, B: ArrayLike, vulnerable: ArrayLike = (), *args: Any, **options: Any) -> Plant:
        """The plant x' = Ax + Bu + d, or x+ = Ax + Bu + d in discrete time. Defaults are listed in `assumed`.

        Args:
            A: An n by n matrix, dense or sparse.
            B: An n by m matrix.
            vulnerable: The attacked inputs, as names, positions counted from 0, or a mask.
            *args: `input_limit`, `radius`, `disturbance` and `dt`, in this order.
            **options: The keyword arguments below.

        Keyword Args:
            input_limit (ArrayLike): One number, one per input, or (low, high) pairs; inf is no limit. Default 20.
            radius (float): Of the ball that is the safe set. Default 1.
            state_limit (ArrayLike): A box in place of the ball, in the forms of `input_limit`.
            disturbance (ArrayLike): A Euclidean bound on d, or per state a bound or (low, high). Default 0.1 a second.
            dt (float): The sampling period, in seconds. Default 0.01.
            discrete (bool): Whether A and B give the next state. The disturbance is then per step.
            measurement_error (ArrayLike): A bound on the error of each state's reading. Default 0.
            C (ArrayLike): The outputs y = Cx, which are then all that is measured. It counts only with `output_error`.
            output_error (ArrayLike): A bound on the error of each output's reading, or one for all.
            start_error (ArrayLike): With outputs, how wrong the first estimate of each state may be. Default 0.
            delay (int): Steps by which the reading is late. Default 0.
            min_volume (float): The volume fraction that default synthesis keeps.
            name (str): Of the plant.
            states (Sequence[str]): Names in place of x1, x2 and so on.
            inputs (Sequence[str]): Names in place of u1, u2 and so on.
            outputs (Sequence[str]): Names in place of y1, y2 and so on.

        Returns:
            The plant.

        Raises:
            InputError: A shape does not fit, or a value is out of range.
        """
        return cls(builders.linear(A, B, vulnerable, *args, **options))

    @classmethod
    def from_statespace(cls, system: object, vulnerable: ArrayLike = (), **options: Any) -> Plant:
        """The plant of a python-control or SciPy `StateSpace`. With `output_error`, only its outputs are measured.

        Args:
            system: In continuous or discrete time. A discrete-time system sets `dt`, unless its own is `True`.
            vulnerable: The attacked inputs, as for `linear`.
            **options: The keyword arguments of `linear`.

        Returns:
            The plant, with the system's labels if they are valid names.

        Raises:
            InputError: It has no A and B, `dt` is missing or contradicts the system's, or an output uses an input.
        """
        return cls(builders.statespace(system, vulnerable, **options))

    @classmethod
    def from_sympy(
        cls, dynamics: Mapping[Any, object], inputs: Mapping[Any, object], safe: object, **keys: object
    ) -> Plant:
        """The plant of a model in SymPy.

        Args:
            dynamics: The derivative of each state, by its symbol.
            inputs: For each input's symbol, a table with `low`, `high`, and perhaps `trim` and `vulnerable`.
            safe: Relations in <= and >=.
            **keys: The other keys of a plant file, of which `dt` is required.

        Returns:
            The plant.

        Raises:
            PlantError: An expression uses a function that plant files lack, or the description is malformed.
        """
        return cls(builders.symbolic(dynamics, inputs, safe, **keys))

    def to_dict(self, *, assumed: bool | None = None) -> Table:
        """The description with every value filled in. `Plant` reads it back without solving for anything.

        Args:
            assumed: Whether to add the key `assumed`, through which `plant.assumed` is read back too. By default
                a table of version 1 lacks it, because readers of version 1 refuse it.

        Returns:
            A fresh table of plain values.
        """
        table = copy.deepcopy(self._spec)
        if self._assumed and (table["version"] > 1 if assumed is None else assumed):
            table |= {"version": max(table["version"], 2), "assumed": dict(self._assumed)}
        return table

    def replace(self, **keys: Any) -> Plant:
        """A copy with other values.

        If the equations or limits change, the trims, operating point and ranges that were not given are found again.

        Args:
            **keys: Keys of a plant file, or `vulnerable` with the names, positions or mask of the attacked inputs.

        Returns:
            The new plant.

        Raises:
            PlantError: A value is malformed, or `dt` is changed for a discrete-time model that does not depend on it.
        """
        table = self.to_dict(assumed=False)
        replaced = {*keys, "trim", "low", "high"} if "inputs" in keys else set(keys)
        assumed = {key: text for key, text in self._assumed.items() if key.partition(".")[0] not in replaced}
        resampled = self.discrete and "dynamics" not in keys and keys.get("dt", self.dt) != self.dt
        if resampled and not _mentions_dt(table):
            raise PlantError(f"dt: this discrete-time model holds for dt = {self.dt:g} only; discretise it again")
        if resampled or keys.keys() & _SHAPING_KEYS:
            _reopen(table, assumed)
        if "measurement_error" in keys:
            table.pop("first_error", None)
        if "outputs" in keys:
            _drop_outputs(table, assumed, keys)
        table |= {"assumed": assumed} | {key: _copied(value) for key, value in keys.items()}
        if "vulnerable" in keys:
            chosen = builders.select(table.pop("vulnerable"), list(table["inputs"]))
            for index, entry in enumerate(table["inputs"].values()):
                entry["vulnerable"] = index in chosen
        return Plant(table)

    @cached_property
    def at_rest(self) -> bool:
        """Whether `equilibrium` with `trim` is an equilibrium, to within 0.1% of the scales."""
        return is_near_rest(self.field, np.r_[self.equilibrium, self.trim], np.r_[self.scale, self.reach])

    def parse(self, text: str) -> Expr:
        """Read an expression of this plant's states.

        Args:
            text: It may use the parameters, and the definitions that involve no input.

        Returns:
            The expression.

        Raises:
            InputError: The text is malformed.
        """
        return parse(text, self._names)

    @cached_property
    def fingerprint(self) -> str:
        """Equal for plants that pose the same problem, whatever their names and spelling."""
        arrays = (self.low, self.high, self.trim, self.vulnerable, self.equilibrium, self.disturbance, self.dt)
        graph = e.listing([*self.field, *self.safe_set.surfaces])
        parts: list[object] = [graph, [np.asarray(array).tolist() for array in arrays]]
        if self.measurement_error.any() or self.delay:
            parts.append({"measurement_error": self.measurement_error.tolist(), "delay": self.delay})
        if "first_error" in self._spec:
            parts.append({"first_error": self.first_error.tolist()})
        if self.outputs:
            errors = [self.output_error.tolist(), self.start_error.tolist()]
            parts.append({"outputs": e.listing(self._output_values), "errors": errors})
        if self.discrete or self.safe_set is not self.domain:
            ranges = [self._spec.get("range", {}).get(state) for state in self.states]
            parts.append({"discrete": self.discrete, "periodic": self.periodic.tolist(), "range": ranges})
        uncertain = self.uncertain
        if uncertain.names or uncertain.middle.any():
            ranges = [uncertain.box.tolist(), uncertain.disturbance_range.tolist()]
            parts.append({"uncertain": e.listing(uncertain.written), "ranges": ranges})
        return digest(parts)

    @property
    def has_working_range(self) -> bool:
        """Whether some input has no limit, so that its `low` or `high` was chosen."""
        return spec.has_working_range(self._assumed)

    @property
    def beyond_control_affine(self) -> str | None:
        """In words, how the plant differs from one known x' = f(x) + g(x)u + d. None if it does not."""
        if self.uncertain.names:
            return f"has unknown parameters ({', '.join(self.uncertain.names)})"
        return None if self.is_affine else f"is not affine in its inputs ({', '.join(self._not_affine)})"

    @cached_property
    def perfect_sensor(self) -> Plant:
        """The same plant with every state measured, without error and delay."""
        if self.outputs:
            return self.replace(outputs={}, delay=0)
        return self.replace(measurement_error=0, delay=0) if self.measurement_error.any() or self.delay else self

    def measure(self, states: ArrayLike) -> Array:
        """What exact sensors would read.

        Args:
            states: Of shape (..., n).

        Returns:
            The outputs, of shape (..., outputs); or for a plant that has none, the states. Angles are wrapped first.

        Raises:
            InputError: The last axis has the wrong length.
        """
        return self.wrap(states) if self.output_map is None else self.output_map(self.wrap(states))

    def wrap(self, states: ArrayLike) -> Array:
        """Bring each periodic state into [-pi, pi).

        Args:
            states: Of shape (..., n), with angles in radians.

        Returns:
            A copy.

        Raises:
            InputError: The last axis of an argument has the wrong length.
        """
        states = floats(states, "state")
        if states.shape[-1:] != (self.n,):
            raise InputError(f"expected {self.n} states, got shape {states.shape}")
        return angles.wrap(states, self.periodic)

    @cached_property
    def _tape(self) -> Tape:
        return Tape(self._written, self.n + self.m)

    def _join(self, state: ArrayLike, command: ArrayLike) -> Array:
        x = floats(state, "state")
        u = floats(command, "input")
        if x.shape[-1:] != (self.n,) or u.shape[-1:] != (self.m,):
            raise InputError(f"expected {self.n} states and {self.m} inputs, got {x.shape} and {u.shape}")
        batch = np.broadcast_shapes(x.shape[:-1], u.shape[:-1])
        return np.concatenate([np.broadcast_to(a, (*batch, a.shape[-1])) for a in (x, u)], axis=-1)

    @cached_property
    def _uncertain_tape(self) -> Tape:
        return Tape(self.uncertain.written, self.uncertain.count)

    def dynamics(
        self, state: ArrayLike, command: ArrayLike, parameters: Mapping[str, ArrayLike] | None = None
    ) -> Array:
        """Evaluate the model as it was written, without the disturbance.

        Args:
            state: Of shape (..., n).
            command: The inputs, of shape (..., m).
            parameters: Values of unknown parameters by name, each a number or of shape (...). The others are nominal.

        Returns:
            x' per second, or the next state if the plant is discrete; of shape (..., n).

        Raises:
            InputError: The last axis of an argument has the wrong length, or a parameter is not in its range.
        """
        points = self._join(state, command)
        if parameters is None:
            return self._tape(points)
        values = self.uncertain.filled(parameters, np.tile(self.uncertain.nominal, (*points.shape[:-1], 1)))
        return self._uncertain_tape(np.concatenate([points, values], axis=-1))

    def enclose(
        self, state_low: ArrayLike, state_high: ArrayLike, input_low: ArrayLike, input_high: ArrayLike
    ) -> tuple[Array, Array]:
        """Bound `dynamics` rigorously over boxes of states and inputs, and the ranges of the unknown parameters.

        Args:
            state_low: The lower corners, of shape (..., n).
            state_high: The upper corners.
            input_low: The lower corners, of shape (..., m).
            input_high: The upper corners.

        Returns:
            Lower and upper bounds, of shape (..., n). They are NaN where the dynamics may be undefined.

        Raises:
            ValueError: A shape is wrong, or a lower corner lies above its upper corner.
        """
        corners = self._join(state_low, input_low), self._join(state_high, input_high)
        low, high = (
            np.concatenate([corner, np.tile(end, (*corner.shape[:-1], 1))], axis=-1)
            for corner, end in zip(corners, self.uncertain.box)
        )
        return Enclosure(self.uncertain.written, self.uncertain.count)(low, high)

    @cached_property
    def _jacobian(self) -> Jacobian:
        return Jacobian(self._written, self.n + self.m)

    def jacobians(self, state: ArrayLike | None = None, command: ArrayLike | None = None) -> tuple[Array, Array]:
        """Differentiate `dynamics`.

        Args:
            state: Of shape (..., n). Default: the operating point.
            command: Of shape (..., m). Default: the trims.

        Returns:
            A and B, of shapes (..., n, n) and (..., n, m).

        Raises:
            InputError: The last axis of an argument has the wrong length.
        """
        point = self._join(self.equilibrium if state is None else state, self.trim if command is None else command)
        both = self._jacobian(point)
        return both[..., : self.n], both[..., self.n :]

    @property
    def disturbance_box(self) -> Array:
        """The largest disturbance on each state."""
        return np.ones(self.n) * self.disturbance

    def bound(self, attack_bound: ArrayLike | None) -> Array:
        """Spell out an attack bound.

        Args:
            attack_bound: The largest |u - trim|, for all vulnerable inputs or for each. None is the full range.

        Returns:
            One bound per vulnerable input, cut to what the actuator can do.

        Raises:
            InputError: A bound is negative, or their number is wrong.
        """
        reach = self.reach[self.vulnerable]
        bound = reach if attack_bound is None else floats(attack_bound, "attack_bound")
        if bound.shape not in ((), reach.shape):
            raise InputError(
                f"attack_bound: expected one number, or one per vulnerable input ({len(reach)}), "
                f"got {brief(attack_bound)}"
            )
        if not (bound >= 0).all():
            raise InputError(f"attack_bound: must be zero or more, got {brief(attack_bound)}")
        return np.minimum(bound, reach)

    def input_box(self, attack_bound: ArrayLike | None) -> tuple[Array, Array]:
        """The limits on all inputs once the monitor keeps the vulnerable ones within a bound.

        Args:
            attack_bound: As for `bound`.

        Returns:
            The lowest and the highest value of each input.

        Raises:
            InputError: As for `bound`.
        """
        radius = np.full(self.m, np.inf)
        bound = self.bound(attack_bound)
        radius[self.vulnerable] = np.where(bound < self.reach[self.vulnerable], bound, np.inf)
        return np.maximum(self.low, self.trim - radius), np.minimum(self.high, self.trim + radius)

    def label(self, name: str) -> str:
        """An axis label.

        Args:
            name: Of a state or an input.

        Returns:
            The name, with its unit in brackets if it has one.
        """
        return f"{name} [{self.units[name]}]" if self.units.get(name) else name

    @property
    def _order(self) -> tuple[str, ...]:
        return self.inputs + self.outputs

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Plant) and self._spec == other._spec and self._order == other._order

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __reduce__(self) -> tuple[object, ...]:
        return from_json, (json.dumps(self.to_dict(assumed=True)),)

    def __deepcopy__(self, memo: object) -> Plant:
        return self

    def __repr__(self) -> str:
        attacked = [self.inputs[index] for index in self.vulnerable]
        return f"Plant({self.name!r}, {self.n} states, {self.m} inputs, vulnerable={attacked}, dt={self.dt:g})"


def _copied(value: object) -> object:
    """A copy of nested tables, read-only ones too."""
    return {key: _copied(entry) for key, entry in value.items()} if isinstance(value, Mapping) else value


def _drop_outputs(table: Table, assumed: dict[str, str], keys: Mapping[str, Any]) -> None:
    """Before other outputs are put in, take out what was said of the present ones."""
    kept = {*table["states"], *table["inputs"], *(keys["outputs"] if isinstance(keys["outputs"], Mapping) else ())}
    table["units"] = {name: unit for name, unit in table["units"].items() if name in kept}
    if not isinstance(keys["outputs"], Mapping) or not keys["outputs"]:
        table.pop("start_error", None)
    elif "outputs" not in table and "start_error" not in keys:
        assumed["start_error"] = spec.EXACT_START


def _mentions_dt(table: Table) -> bool:
    """Whether the dynamics are written in terms of the plant's own `dt`."""
    texts = [*table["dynamics"].values(), *table.get("definitions", {}).values()]
    shadowed = "dt" in table["parameters"] or "dt" in table.get("definitions", {})
    return not shadowed and any(re.search(r"\bdt\b", str(text)) for text in texts)


def _reopen(table: Table, assumed: dict[str, str]) -> None:
    """Take the values that were solved for or chosen out of a stored table, and their sentences out of `assumed`."""
    del table["version"]
    for key in list(assumed):
        section, _, name = key.partition(".")
        if section in ("equilibrium", "range") and name in table.get(section, {}):
            del table[section][name], assumed[key]
        elif section == "trim" and name in table["inputs"]:
            del table["inputs"][name]["trim"], assumed[key]
        elif section in ("low", "high") and name in table["inputs"] and not table["inputs"][name]["vulnerable"]:
            table["inputs"][name][section] = -math.inf if section == "low" else math.inf
            del assumed[key]
        elif section == "safe" and name:
            del assumed[key]


@functools.lru_cache(maxsize=32)
def from_json(text: str) -> Plant:
    return Plant(json.loads(text))
