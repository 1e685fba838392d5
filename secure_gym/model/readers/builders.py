"""Plant descriptions from matrices, python-control systems and SymPy expressions."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._support import Array, brief, floats, positive, suggest
from ...algebra.parser import FUNCTIONS, MAX_NESTING, NAME
from ...errors import PlantError
from ..spec import MAX_INPUTS, MAX_OUTPUTS, MAX_STATES, Table

# The defaults of `linear` are those of the paper's example.
DEFAULT_DT = 0.01
DEFAULT_INPUT_LIMIT = 20
DEFAULT_RADIUS = 1
DEFAULT_DISTURBANCE = 0.1  # per second
C_IS_UNUSED = "every state is measured (C is not used; give output_error, and only y = Cx is measured)"

# The arguments of `linear` that matrix files and environments accept.
LINEAR_KEYS = (
    "A",
    "B",
    "vulnerable",
    "input_limit",
    "radius",
    "state_limit",
    "disturbance",
    "dt",
    "min_volume",
    "measurement_error",
    "delay",
    "discrete",
    "C",
    "output_error",
    "start_error",
)


def select(vulnerable: ArrayLike, inputs: Sequence[str]) -> list[int]:
    """Input positions from names, positions counted from 0, or a boolean mask."""
    entries = np.ravel(np.asarray(vulnerable, dtype=object)).tolist()
    if entries and all(isinstance(entry, bool | np.bool_) for entry in entries):
        if len(entries) != len(inputs):
            raise PlantError(f"vulnerable: a mask needs one entry per input ({len(inputs)})")
        return [index for index, entry in enumerate(entries) if entry]
    for entry in entries:
        if isinstance(entry, str) and entry not in inputs:
            raise PlantError(f"vulnerable: unknown input {brief(entry)}; {suggest(entry, inputs)}")
        if not isinstance(entry, str) and entry not in range(len(inputs)):
            raise PlantError(f"vulnerable: {brief(entry)} is not an input position from 0 to {len(inputs) - 1}")
    return sorted({inputs.index(entry) if isinstance(entry, str) else int(entry) for entry in entries})


def finite(values: ArrayLike, key: str, or_infinite: bool = False) -> Array:
    """An array of numbers, from a sparse matrix too."""
    try:
        array = floats(values.toarray() if hasattr(values, "toarray") else values, key)
    except ValueError as error:
        raise PlantError(str(error)) from None
    if np.isnan(array).any() or not (or_infinite or np.isfinite(array).all()):
        raise PlantError(f"{key}: has an entry that is NaN{'' if or_infinite else ' or infinite'}")
    return array


def ranges(limit: ArrayLike, count: int, key: str) -> list[list[float]]:
    """(low, high) pairs from one symmetric limit, one per entry, or the pairs themselves."""
    array = finite(limit, key, or_infinite=True)
    if array.shape in ((), (count,)):
        array = np.ones((count, 1)) * np.stack([-array, array], axis=-1)
    if array.shape != (count, 2):
        raise PlantError(f"{key}: expected one number, {count} numbers or {count} (low, high) pairs")
    if not (array[:, 0] < array[:, 1]).all():
        raise PlantError(f"{key}: each limit must be above zero, or each low below its high")
    return list(array.tolist())


def linear(
    A: ArrayLike,
    B: ArrayLike,
    vulnerable: ArrayLike = (),
    input_limit: ArrayLike | None = None,
    radius: float | None = None,
    disturbance: ArrayLike | None = None,
    dt: float | None = None,
    *,
    state_limit: ArrayLike | None = None,
    min_volume: float | None = None,
    measurement_error: ArrayLike | Mapping[str, float] = 0,
    C: ArrayLike | None = None,
    output_error: ArrayLike | None = None,
    start_error: ArrayLike | Mapping[str, float] | None = None,
    delay: int = 0,
    discrete: bool = False,
    name: str = "linear",
    states: Sequence[str] | None = None,
    inputs: Sequence[str] | None = None,
    outputs: Sequence[str] | None = None,
) -> Table:
    """The description of x' = Ax + Bu + d. See `Plant.linear` for the arguments."""
    A, B = _system(A, B)
    n, m = B.shape
    x = [f"x{i + 1}" for i in range(n)] if states is None else list(states)
    u = [f"u{j + 1}" for j in range(m)] if inputs is None else list(inputs)
    if (len(x), len(set(u))) != (n, m):
        raise PlantError(f"states, inputs: expected {n} and {m} different names")
    attacked = select(vulnerable, u)

    assumed = {}
    if dt is None:
        dt = DEFAULT_DT
        assumed["dt"] = f"dt = {dt:g} s (not given)"
    if input_limit is None:
        input_limit = DEFAULT_INPUT_LIMIT
        if m:
            assumed["inputs"] = f"every input is limited to ±{input_limit:g} (input_limit not given)"
    if radius is None:
        radius = DEFAULT_RADIUS
        if state_limit is None:
            assumed["safe"] = f"the safe set is the ball of radius {radius:g} (radius and state_limit not given)"
    if disturbance is None:
        disturbance = DEFAULT_DISTURBANCE * (positive(dt, "dt") if discrete else 1)
        assumed["disturbance"] = f"disturbance = {disturbance:g}{' per step' if discrete else ''} (not given)"
    if not isinstance(disturbance, Mapping):
        noise = finite(disturbance, "disturbance")
        if noise.shape not in ((), (n,), (n, 2)):
            raise PlantError(
                f"disturbance: expected one number or {n}, or {n} (low, high) pairs, got shape {noise.shape}"
            )
        disturbance = noise.tolist()

    sensor: Table = {} if start_error is None else {"start_error": start_error}
    if output_error is not None:
        sensor["outputs"] = _outputs(C, output_error, x, outputs)
    elif outputs is not None:
        raise PlantError("outputs: these names are for the rows of C, which counts only with output_error")
    elif C is not None and not _shows_every_state(C, n):
        assumed["outputs"] = C_IS_UNUSED

    # A linear model is about its origin, unless the limits leave that out.
    state_ranges = [[-1.0, 1.0]] * n if state_limit is None else ranges(state_limit, n, "state_limit")
    return {
        "name": name,
        "states": x,
        "dt": dt,
        "safe": [ball(x, radius)] if state_limit is None else box(x, state_limit),
        "disturbance": disturbance,
        "min_volume": min_volume,
        "measurement_error": measurement_error,
        "delay": delay,
        "discrete": discrete,
        "inputs": {
            u[j]: {"low": low, "high": high, "vulnerable": j in attacked} | ({"trim": 0} if low <= 0 <= high else {})
            for j, (low, high) in enumerate(ranges(input_limit, m, "input_limit"))
        },
        "dynamics": {state: affine(row, x + u) for state, row in zip(x, np.c_[A, B])},
        "equilibrium": dict.fromkeys(x, 0) if all(low < 0 < high for low, high in state_ranges) else {},
        "assumed": assumed,
    } | sensor


def _shows_every_state(C: ArrayLike, n: int) -> bool:
    with contextlib.suppress(PlantError):  # a C that is not used need not make sense
        return bool(np.linalg.matrix_rank(np.atleast_2d(finite(C, "C"))) == n)
    return False


def _outputs(C: ArrayLike | None, error: ArrayLike, states: Sequence[str], names: Sequence[str] | None) -> Table:
    """The table [outputs] for y = Cx."""
    if C is None:
        raise PlantError("C: missing; output_error is the error of the outputs y = Cx")
    C = np.atleast_2d(finite(C, "C"))
    if C.ndim != 2 or C.shape[1] != len(states) or not 0 < len(C) <= MAX_OUTPUTS:
        raise PlantError(f"C: expected {len(states)} columns, like A, and 1 to {MAX_OUTPUTS} rows; got shape {C.shape}")
    errors = finite(error, "output_error")
    if errors.shape not in ((), (len(C),)) or (errors < 0).any():
        raise PlantError(f"output_error: expected one number >= 0, or one for each row of C ({len(C)})")
    names = [f"y{j + 1}" for j in range(len(C))] if names is None else list(names)
    if len(set(names)) != len(C) or len(names) != len(C):
        raise PlantError(f"outputs: expected {len(C)} different names, one for each row of C")
    for j in np.flatnonzero(~C.any(axis=1)):
        raise PlantError(f"C: the row of {names[j]} is zero, so it measures nothing")
    errors = errors + np.zeros(len(C))
    return {name: {"value": affine(row, states), "error": float(size)} for name, row, size in zip(names, C, errors)}


def refuse_feedthrough(D: ArrayLike, key: str) -> None:
    if finite(D, key).any():
        raise PlantError(f"{key}: is not zero, and an output may depend only on the states")


def _system(A: ArrayLike, B: ArrayLike) -> tuple[Array, Array]:
    """A and B as matrices that fit each other."""
    A = np.atleast_2d(finite(A, "A"))
    B = finite(B, "B")
    B = B.reshape(-1, 1) if B.ndim < 2 else B
    n = len(A)
    if A.shape != (n, n) or not A.size:
        raise PlantError(f"A: expected a square matrix, got shape {A.shape}")
    if B.ndim != 2 or len(B) != n:
        raise PlantError(f"B: expected {n} rows, like A, and a column per input; got shape {B.shape}")
    if n > MAX_STATES or B.shape[1] > MAX_INPUTS:
        raise PlantError(f"A, B: more than the limit of {MAX_STATES} states or {MAX_INPUTS} inputs")
    return A, B


def ball(states: Sequence[str], radius: float) -> str:
    """The limit that keeps the states in a ball about the origin."""
    return " + ".join(f"{state}**2" for state in states) + f" <= {positive(radius, 'radius')!r}**2"


def box(states: Sequence[str], limit: ArrayLike) -> list[str]:
    """The limits that keep each state in its range; see `ranges`."""
    return [f"{lo!r} <= {s} <= {hi!r}" for s, (lo, hi) in zip(states, ranges(limit, len(states), "state_limit"))]


def affine(weights: Array, terms: Sequence[str], offset: float = 0.0) -> str:
    """The text of a weighted sum, with every digit kept."""
    parts = [f"{float(weight)!r}*{term}" for weight, term in zip(weights, terms) if weight]
    return " + ".join(parts + [repr(float(offset))] * bool(offset or not parts)).replace("+ -", "- ")


def statespace(system: object, vulnerable: ArrayLike, **options: Any) -> Table:
    """The description of a python-control or SciPy system. See `Plant.from_statespace`."""
    if not (hasattr(system, "A") and hasattr(system, "B")):
        raise PlantError(f"system: expected a StateSpace with matrices A and B, got {type(system).__name__}")
    period = getattr(system, "dt", None)
    if period is True and options.get("dt") is None:
        raise PlantError("dt: the system is discrete-time and does not say its sampling period; give dt")
    if period and period is not True:
        if options.get("dt") not in (None, period):
            raise PlantError(f"dt: the discrete-time system holds for dt = {period:g} only; discretise it again")
        options["dt"] = period
    if period is not None and options.setdefault("discrete", bool(period)) != bool(period):
        raise PlantError(f"discrete: the system says that it is in {'discrete' if period else 'continuous'} time")
    labelled = {"states": "state_labels", "inputs": "input_labels"}
    if options.get("output_error") is not None and "C" not in options:
        refuse_feedthrough(getattr(system, "D", 0), "D")
        labelled["outputs"] = "output_labels"
    options.setdefault("C", getattr(system, "C", None))
    for key, attribute in labelled.items():
        labels = getattr(system, attribute, None)
        if labels and all(NAME.fullmatch(label) for label in labels):
            options.setdefault(key, labels)
    return linear(system.A, system.B, vulnerable, **options)


def _write(node: Any, key: str, depth: int = 0) -> Any:
    """A SymPy tree as text, by walking it. Anything that is not SymPy passes through."""
    if not hasattr(node, "free_symbols"):
        return node
    if depth > MAX_NESTING:
        raise PlantError(f"{key}: nested deeper than the limit of {MAX_NESTING} levels")
    kind = type(node).__name__.lower()
    if node.is_Symbol:
        return node.name
    if node.is_Rational:
        return f"({node.p}/{node.q})"
    if node.is_Float or node.is_NumberSymbol or kind in ("infinity", "negativeinfinity"):
        return f"({float(node)!r})"
    if kind == "piecewise":
        *cases, (otherwise, always) = node.args
        if type(always).__name__ != "BooleanTrue":
            raise PlantError(f"{key}: {brief(node)} needs a last case whose condition is True")
        text = _write(otherwise, key, depth + 1)
        for value, condition in reversed(cases):
            text = f"where({_write(condition, key, depth + 1)}, {_write(value, key, depth + 1)}, {text})"
        return text
    joints = {"add": " + ", "mul": "*", "pow": "**", "lessthan": " <= ", "greaterthan": " >= "}
    joints |= {"strictlessthan": " < ", "strictgreaterthan": " > ", "and": " and ", "or": " or "}
    if kind not in joints and kind not in FUNCTIONS:
        known = f"+ - * / **, <=, >=, And, Or, Piecewise, {', '.join(FUNCTIONS)}"
        raise PlantError(f"{key}: {brief(node)} is not supported; use {known}")
    args = [_write(arg, key, depth + 1) for arg in node.args]
    if kind in FUNCTIONS:
        return f"{kind}({', '.join(args)})"
    return joints[kind].join(args) if node.is_Relational else f"({joints[kind].join(args)})"


def symbolic(dynamics: Mapping[Any, object], inputs: Mapping[Any, object], safe: object, **keys: object) -> Table:
    """The description of a model in SymPy. See `Plant.from_sympy`."""

    def convert(value: object, key: str) -> object:
        if isinstance(value, Mapping):
            return {str(name): convert(entry, f"{key}.{name}") for name, entry in value.items()}
        return [convert(entry, key) for entry in value] if isinstance(value, list | tuple) else _write(value, key)

    if not isinstance(dynamics, Mapping):
        raise PlantError("dynamics: expected a mapping from each state to its derivative")
    table = {"states": list(dynamics), "dynamics": dynamics, "inputs": inputs, "safe": safe, **keys}
    return {key: convert(value, key) for key, value in table.items()}
