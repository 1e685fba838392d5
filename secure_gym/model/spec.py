"""Validation of a plant's description, the table that a plant file holds."""

import contextlib
import math
import numbers
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support import Array, brief, suggest
from ..algebra import expr as e
from ..algebra.expr import Expr
from ..algebra.parser import NAME, canonical, parse
from ..errors import InputError, PlantError
from .checks import check_constants

Table = dict[str, Any]  # as TOML or JSON gives it
Formula = str | float

MAX_STATES = 128
MAX_INPUTS = 64
MAX_LIMITS = 1000
MAX_DEFINITIONS = 1000
MAX_DELAY = 1000
MAX_UNKNOWN = 64
MAX_OUTPUTS = 128
NO_LIMIT = 1e19  # a limit of this size stands for infinity, as it does in most solvers
VERSION = 3
_LARGEST_NUMBER = 1e300  # leaves room for sums and outward rounding

_REQUIRED = ("states", "dt", "safe", "dynamics")
_ALWAYS_WRITTEN = (
    *("version", "name", "description", "states", "dt", "safe", "disturbance"),
    *("parameters", "inputs", "dynamics", "equilibrium", "units"),
)
_SINCE_VERSION_2 = ("definitions", "periodic", "range", "discrete", "measurement_error", "delay")
_SINCE_VERSION_3 = ("outputs", "start_error", "first_error")
WRITTEN = (*_ALWAYS_WRITTEN, "min_volume", *_SINCE_VERSION_2, *_SINCE_VERSION_3)
KEYS = (*WRITTEN, "assumed")
_WORD_OF_VERSION_3 = re.compile(r"\bwhere\s*\(|\b(?:and|or|inf)\b")
EXACT_START = "start_error = 0 (not given), so the first estimate must be exact"
_MISPLACED = "it belongs above the first [table]"


@dataclass(frozen=True)
class Draft:
    """A valid description with plain values. Trims, ranges and the operating point may still be missing."""

    table: Table
    assumed: dict[str, str]  # a sentence for each value that was not given, by its key
    stored: bool  # it has every key that `Plant.to_dict` writes, so its operating point is taken as it is
    no_limit: float  # the size from which a limit is none. Tables that older versions stored mean every number


def version(table: Table) -> int:
    """The oldest version of the format that has the keys of this table."""
    if table.keys() & _SINCE_VERSION_3:
        return 3
    return 2 if table.keys() & _SINCE_VERSION_2 or not table["inputs"] else 1


def has_spelling_of_version_3(table: Table) -> bool:
    """Whether it has an unknown parameter, a one-sided disturbance, `where`, `inf`, or logic in a limit."""
    low, high = disturbance_range(table)
    if unknown_parameters(table) or (low != -high).any():
        return True
    sections = [table["parameters"], table.get("definitions", {}), table["dynamics"]]
    names = {*table["inputs"], *(name for section in sections for name in section)}
    texts = [*table["safe"], *(str(text) for section in sections for text in section.values())]
    words = {word for text in texts for word in _WORD_OF_VERSION_3.findall(text)}
    openings = [re.split("[<>≤≥]", text)[0] for text in table["safe"]]
    return bool(words - names) or any(text.count("(") > text.count(")") for text in openings)


def has_working_range(assumed: Mapping[str, str]) -> bool:
    """Whether these sentences report a limit that was chosen for an input."""
    return any(key.startswith(("low.", "high.")) for key in assumed)


def unknown_parameters(table: Table) -> dict[str, Table]:
    """The `low`, `high` and nominal `value` of each."""
    return {name: entry for name, entry in table["parameters"].items() if isinstance(entry, dict)}


def disturbance_range(table: Table) -> Array:
    """The lowest and the highest disturbance on each state."""
    bound = table["disturbance"]
    entries = bound.values() if isinstance(bound, dict) else [bound] * len(table["states"])
    return np.array([entry if isinstance(entry, list) else [-entry, entry] for entry in entries]).T


@contextlib.contextmanager
def under(key: str) -> Iterator[None]:
    """Put the key in front of any complaint."""
    try:
        yield
    except PlantError:
        raise
    except InputError as error:
        raise PlantError(f"{key}: {error}") from None


def expression(value: Formula, key: str, names: Mapping[str, Expr], or_infinite: bool = False) -> Expr:
    """The expression under a key, or an error that names the key."""
    with under(key):
        root = parse(value, names) if isinstance(value, str) else e.lift(value)
    if not (or_infinite and root.op == e.CONST):
        check_constants(root, key)
    return root


def constant(name: str, value: Formula | Table, earlier: Mapping[str, Expr]) -> Expr:
    """A parameter, which may use the earlier ones. An unknown one has its nominal value."""
    formula = value["value"] if isinstance(value, dict) else value
    return expression(formula, f"parameters.{name}", earlier, or_infinite=True)


def _table(value: object, key: str, known: Sequence[str] | None = None) -> Table:
    if not isinstance(value, Mapping):
        raise PlantError(f"{key or 'the plant'}: expected a table, got {brief(value)}")
    table = {canonical(str(name)): entry for name, entry in value.items()}
    if len(table) < len(value):
        raise PlantError(f"{key}: two keys are spellings of one name")
    for name in table:
        if known is not None and name not in known:
            hint = _MISPLACED if key and name in KEYS else suggest(name, known)
            raise PlantError(f"{key}{'.' if key else ''}{name[:60]}: unknown key; {hint}")
    return table


def _text(value: object, key: str) -> str:
    if not isinstance(value, str) or any(ord(c) < 32 or 127 <= ord(c) < 160 for c in " ".join(value.split())):
        raise PlantError(f"{key}: expected text without control characters, got {brief(value)}")
    return " ".join(value.split())


def _formula(value: object, key: str) -> Formula:
    if isinstance(value, str):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        hint = f"; {_MISPLACED}" if "." in key and key.rpartition(".")[2] in KEYS else ""
        raise PlantError(f"{key}: expected a number, got {brief(value)}{hint}")
    if not (value < _LARGEST_NUMBER and -value < _LARGEST_NUMBER):  # type: ignore[operator]
        raise PlantError(f"{key}: must be finite, got {brief(value)}")
    return float(value)


def _formula_or_infinity(value: object, key: str) -> Formula:
    """Infinity becomes text, which JSON can hold."""
    if isinstance(value, numbers.Real) and abs(value) >= _LARGEST_NUMBER:  # type: ignore[operator]
        return "-inf" if value < 0 else "inf"
    return _formula(value, key)


def _flag(value: object, key: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise PlantError(f"{key}: expected true or false, got {brief(value)}")
    return bool(value)


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray) else value


def _list(value: object, key: str, limit: int, *, or_empty: bool = False) -> list[Any]:
    if not isinstance(value, list | tuple) or not (value or or_empty):
        raise PlantError(f"{key}: expected a list{'' if or_empty else ' with at least one entry'}, got {brief(value)}")
    if len(value) > limit:
        raise PlantError(f"{key}: {len(value)} entries are more than the limit of {limit}")
    return list(value)


def _pair(value: object, key: str) -> Sequence[object]:
    pair = _plain(value)
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise PlantError(f"{key}: expected [low, high], got {brief(value)}")
    return pair


def _listed(value: object) -> object:
    """One text stands for a list of one."""
    return [value] if isinstance(value, str) else value


class _Reader:
    """Reads the keys of one description. It knows the names that are taken, and the parameters' values."""

    def __init__(self, raw: Table, no_limit: float) -> None:
        self.raw = raw
        self.no_limit = no_limit
        self.assumed: dict[str, str] = {}
        self.taken: set[str] = set()
        self.states = self.claim(_list(raw["states"], "states", MAX_STATES), "states")
        self.parameters: dict[str, Formula | Table] = {}
        self.constants: dict[str, Expr] = {}
        self.dependent: dict[str, Expr] = {}  # the same, with a variable for each that is unknown
        for name, value in self.named("parameters", misplaced=("disturbance", "min_volume")).items():
            self.parameter(name, value)

    def claim(self, names: Iterable[object], key: str) -> list[str]:
        claimed = []
        for name in names:
            if not isinstance(name, str) or not NAME.fullmatch(name := canonical(name.strip())):
                raise PlantError(f"{key}: {brief(name)} is not a name; use letters, digits and underscores")
            if name in self.taken:
                raise PlantError(f"{key}: the name {name!r} is used twice")
            self.taken.add(name)
            claimed.append(name)
        return claimed

    def named(self, key: str, misplaced: Sequence[str]) -> Table:
        given = _table(self.raw.get(key, {}), key)
        for name in sorted(given.keys() & misplaced):
            raise PlantError(f"{key}.{name}: this key belongs above the first [table]")
        return dict(zip(self.claim(given, key), given.values()))

    def parameter(self, name: str, value: object) -> None:
        key = f"parameters.{name}"
        entry: Formula | Table
        if name in KEYS and isinstance(value, Mapping) and not value.keys() & {"low", "high"}:
            raise PlantError(f"{key}: expected a number, got {brief(value)}; {_MISPLACED}")
        if isinstance(value, list | tuple) and len(value) == 2 and name not in KEYS:
            raise PlantError(f"{key}: write an unknown parameter as {{ low = ..., high = ... }}, got {brief(value)}")
        if isinstance(value, Mapping):
            entry = self.unknown(name, _table(value, key, ("low", "high", "value")))
            self.dependent[name] = e.variables(1)[0]
        else:
            entry = _formula_or_infinity(value, key)
            self.dependent[name] = constant(name, entry, self.dependent)
        self.parameters[name] = entry
        self.constants[name] = constant(name, entry, self.constants)

    def unknown(self, name: str, entry: Table) -> Table:
        key = f"parameters.{name}"
        if sum(isinstance(earlier, dict) for earlier in self.parameters.values()) >= MAX_UNKNOWN:
            raise PlantError(f"{key}: more parameters are unknown than the limit of {MAX_UNKNOWN}")
        ends = []
        for side in ("low", "high"):
            if side not in entry:
                raise PlantError(f"{key}.{side}: missing")
            end = expression(_formula(entry[side], f"{key}.{side}"), f"{key}.{side}", self.dependent)
            if end.uses:
                raise PlantError(
                    f"{key}.{side}: uses an unknown parameter; write {name} as that times an unknown factor"
                )
            ends.append(end.number)
        low, high = self.interval(ends[0], ends[1], key, or_point=True)
        if "value" not in entry:
            self.assumed[key] = f"nominal {name} = {(low + high) / 2:g} (not given; the middle of its range)"
        value = self.number(entry.get("value", (low + high) / 2), f"{key}.value")
        if not low <= value <= high:
            raise PlantError(f"{key}.value: {value:g} lies outside its range [{low:g}, {high:g}]")
        return {"low": low, "high": high, "value": value}

    def limit(self, value: object, key: str, side: int) -> float:
        """A lower (side -1) or an upper (side 1) limit, which is infinite if it is none."""
        number = expression(_formula_or_infinity(value, key), key, self.constants, or_infinite=True).number
        return side * math.inf if side * number >= self.no_limit else number

    def number(self, value: object, key: str) -> float:
        return expression(_formula(value, key), key, self.constants).number

    def bound(self, value: object, key: str) -> float:
        result = self.number(value, key)
        if result < 0:
            raise PlantError(f"{key}: must not be negative, got {result:g}")
        return result

    def by_state(self, key: str) -> Table:
        """The entries that are given, in the order of the states. A list has one for each."""
        value = _plain(self.raw.get(key, {}))
        if isinstance(value, list | tuple):
            if len(value) != len(self.states):
                raise PlantError(f"{key}: expected one entry per state ({len(self.states)}), got {len(value)}")
            value = dict(zip(self.states, value))
        table = _table(value, key, self.states)
        return {state: table[state] for state in self.states if state in table}

    def bounds(self, key: str) -> float | dict[str, float]:
        """One bound, or one for each state."""
        value = _plain(self.raw.get(key, 0))
        if not isinstance(value, Mapping | list | tuple):
            return self.bound(value, key)
        table = self.by_state(key)
        return {state: self.bound(table.get(state, 0), f"{key}.{state}") for state in self.states}

    def disturbance(self) -> float | dict[str, float | list[float]]:
        """As `bounds`, but a state may have [low, high]."""
        if not isinstance(_plain(self.raw.get("disturbance", 0)), Mapping | list | tuple):
            return self.bound(self.raw.get("disturbance", 0), "disturbance")
        bounds: dict[str, float | list[float]] = dict.fromkeys(self.states, 0.0)
        for state, value in self.by_state("disturbance").items():
            key = f"disturbance.{state}"
            if isinstance(_plain(value), Mapping | list | tuple):
                first, second = (self.number(end, key) for end in _pair(value, key))
                low, high = self.interval(first, second, key, or_point=True)
                bounds[state] = high if low == -high else [low, high]
            else:
                bounds[state] = self.bound(value, key)
        return bounds

    def interval(self, low: float, high: float, key: str, or_point: bool = False) -> list[float]:
        if not (low < high or (or_point and low == high)):
            raise PlantError(f"{key}: low ({low:g}) must be below high ({high:g})")
        return [low, high]

    def inputs(self) -> dict[str, Table]:
        given = _table(self.raw.get("inputs", {}), "inputs")
        names = self.claim(_list(list(given), "inputs", MAX_INPUTS, or_empty=True), "inputs")
        return {name: self.input(entry, f"inputs.{name}") for name, entry in zip(names, given.values())}

    def input(self, value: object, key: str) -> Table:
        entry = _table(value, key, ("low", "high", "vulnerable", "trim"))
        for side in sorted({"low", "high"} - entry.keys()):
            raise PlantError(f"{key}.{side}: missing; for no limit, write {'-' * (side == 'low')}inf")
        low, high = self.interval(
            self.limit(entry["low"], f"{key}.low", -1), self.limit(entry["high"], f"{key}.high", 1), key
        )
        trim = self.number(entry["trim"], f"{key}.trim") if "trim" in entry else None
        if trim is not None and not low <= trim <= high:
            raise PlantError(f"{key}.trim: {trim:g} lies outside the limits [{low:g}, {high:g}]")
        vulnerable = _flag(entry.get("vulnerable", False), f"{key}.vulnerable")
        if vulnerable and math.isinf(high - low):
            raise PlantError(f"{key}: an attacked input needs finite limits, which are the most that an attack can do")
        return {"low": low, "high": high, "trim": trim, "vulnerable": vulnerable}

    def dynamics(self) -> dict[str, Formula]:
        given = _table(self.raw["dynamics"], "dynamics", self.states)
        for state in self.states:
            if state not in given:
                raise PlantError(f"dynamics.{state}: missing; every state needs an expression")
        return {state: _formula(given[state], f"dynamics.{state}") for state in self.states}

    def definitions(self) -> dict[str, Formula]:
        given = self.named("definitions", misplaced=("disturbance", "min_volume", "measurement_error"))
        definitions = {name: _formula(value, f"definitions.{name}") for name, value in given.items()}
        _list(list(definitions), "definitions", MAX_DEFINITIONS, or_empty=True)
        return definitions

    def dt(self) -> float:
        dt = self.number(self.raw["dt"], "dt")
        if not dt > 0:
            raise PlantError(f"dt: must be above zero, got {dt:g}")
        return dt

    def min_volume(self) -> float | None:
        if self.raw.get("min_volume") is None:
            return None
        share = self.number(self.raw["min_volume"], "min_volume")
        if not 0 < share <= 1:
            raise PlantError(f"min_volume: expected a fraction in (0, 1], got {share:g}")
        return share

    def periodic(self) -> list[str]:
        given = _list(_listed(self.raw.get("periodic", [])), "periodic", MAX_STATES, or_empty=True)
        names = [canonical(str(name)).strip() for name in given]
        for name in names:
            if name not in self.states:
                raise PlantError(f"periodic: {brief(name)} is not a state; {suggest(name, self.states)}")
        return [state for state in self.states if state in names]

    def ranges(self) -> dict[str, list[float]]:
        ranges = {}
        for state, value in self.by_state("range").items():
            key = f"range.{state}"
            if state in self.periodic():
                raise PlantError(f"{key}: {state} is periodic, so its range is -pi to pi")
            low, high = (self.limit(end, key, side) for end, side in zip(_pair(value, key), (-1, 1)))
            if (low, high) == (-math.inf, math.inf):
                continue
            if math.isinf(low) or math.isinf(high):
                raise PlantError(f"{key}: a range has two finite ends; put a limit on one side in `safe`")
            ranges[state] = self.interval(low, high, key)
        return ranges

    def errors(self, key: str) -> dict[str, float]:
        """A bound for each state."""
        error = self.bounds(key)
        return error if isinstance(error, dict) else dict.fromkeys(self.states, error)

    def outputs(self) -> dict[str, Table]:
        """An output may have the name of a state."""
        given = _table({} if self.raw.get("outputs") is None else self.raw["outputs"], "outputs")
        outputs = {}
        for name in _list(list(given), "outputs", MAX_OUTPUTS, or_empty=True):
            key = f"outputs.{name[:60]}"
            if name in KEYS and not isinstance(given[name], Mapping):
                raise PlantError(f"{key}: {_MISPLACED}")
            if not NAME.fullmatch(name):
                raise PlantError(f"outputs: {brief(name)} is not a name; use letters, digits and underscores")
            entry = _table(given[name], key, ("value", "error"))
            if not isinstance(entry.get("value"), str):
                raise PlantError(
                    f'{key}.value: expected an expression in the states, as in {{ value = "x", error = 0.01 }}'
                )
            if "error" not in entry:
                self.assumed[key] = f"the output {name} is exact (its error is not given)"
            outputs[name] = {"value": entry["value"], "error": self.bound(entry.get("error", 0), f"{key}.error")}
        return outputs

    def sensor(self) -> Table:
        """The keys that say what is measured, and how well. Those that say nothing are left out."""
        errors = {key: self.errors(key) for key in ("measurement_error", "start_error")}
        table: Table = {key: value for key, value in errors.items() if any(value.values())}
        if outputs := self.outputs():
            if "measurement_error" in table:
                raise PlantError("measurement_error: with [outputs], each output has its own `error`; set this to 0")
            table["outputs"] = outputs
        elif "start_error" in table:
            raise PlantError("start_error: it is of an observer's first estimate, so it needs [outputs]")
        if "first_error" in self.raw and (first := self.errors("first_error")) != errors["measurement_error"]:
            if any(first[state] > most for state, most in errors["measurement_error"].items()):
                raise PlantError("first_error: must not exceed measurement_error")
            table["first_error"] = first
        return table

    def delay(self) -> int:
        steps = self.bound(self.raw.get("delay", 0), "delay")
        if steps != int(steps) or steps > MAX_DELAY:
            raise PlantError(f"delay: expected a whole number of steps, at most {MAX_DELAY}, got {steps:g}")
        return int(steps)


def _assumptions(raw: Table, table: Table) -> dict[str, str]:
    """What the description says was assumed already, and the defaults that were filled in here."""
    given = raw.get("assumed", {})
    given = dict(enumerate(given)) if isinstance(given, list | tuple) else given
    assumed = {key: _text(sentence, "assumed") for key, sentence in _table(given, "assumed").items()}
    if "disturbance" not in raw:
        assumed["disturbance"] = "disturbance = 0 (not given)"
    if "outputs" not in table:
        assumed = {key: sentence for key, sentence in assumed.items() if key != "start_error"}
    elif "start_error" not in raw and not raw.keys() >= set(_ALWAYS_WRITTEN):
        assumed["start_error"] = EXACT_START
    for key in ("measurement_error", "delay"):
        for section in ("parameters", "definitions"):
            if key in table.get(section, {}) and key not in table:
                assumed[key] = f"the sensor's {key} = 0 (the {key} under [{section}] is only a name)"
    return assumed


def normalise(description: object) -> Draft:
    """Check a description, and fill in the defaults that need no calculation.

    Raises:
        PlantError: It is malformed. The message begins with the key.
    """
    raw = _table(description, "", KEYS)
    for key in _REQUIRED:
        if key not in raw:
            raise PlantError(f"{key}: missing" + ("" if key == "dynamics" else f"; {_MISPLACED}"))
    if _plain(raw.get("version", 1)) not in range(1, VERSION + 1):
        raise PlantError(f"version: this release reads versions 1 to {VERSION}, not {brief(raw['version'])}")

    has_every_key = raw.keys() >= set(_ALWAYS_WRITTEN)
    read = _Reader(raw, math.inf if has_every_key and raw["version"] < VERSION else NO_LIMIT)
    inputs = read.inputs()
    sensor = read.sensor()
    units = _table(raw.get("units", {}), "units", [*read.states, *inputs, *sensor.get("outputs", ())])
    table: Table = {
        "version": 1,
        "name": _text(raw.get("name", "plant"), "name"),
        "description": _text(raw.get("description", ""), "description"),
        "states": read.states,
        "dt": read.dt(),
        "safe": _list(_listed(raw["safe"]), "safe", MAX_LIMITS),
        "disturbance": read.disturbance(),
        "parameters": read.parameters,
        "inputs": inputs,
        "dynamics": read.dynamics(),
        "equilibrium": {
            state: read.number(value, f"equilibrium.{state}") for state, value in read.by_state("equilibrium").items()
        },
        "units": {name: _text(unit, f"units.{name}") for name, unit in units.items()},
    }
    optional = {
        "min_volume": read.min_volume(),
        "definitions": read.definitions(),
        "periodic": read.periodic(),
        "range": read.ranges(),
        "discrete": _flag(raw.get("discrete", False), "discrete"),
        "delay": read.delay(),
    }
    table |= {key: value for key, value in optional.items() if value} | sensor
    table["version"] = version(table)
    stored = (
        has_every_key
        and len(table["equilibrium"]) == len(read.states)
        and all(entry["trim"] is not None for entry in inputs.values())
    )
    return Draft(table, _assumptions(raw, table) | read.assumed, stored, read.no_limit)
