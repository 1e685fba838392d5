"""Which of a file's variables are A, B and the other arguments of `Plant.linear`. Each choice is reported."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ...._support import brief, floats, suggest
from ....errors import PlantError
from ...spec import MAX_STATES, Table
from .. import builders
from .variables import NOT_NUMERIC, Unread, Variables

_OPTIONS = tuple(key for key in builders.LINEAR_KEYS if key not in ("A", "B", "C"))
_LABELS = ("name", "states", "inputs")
_OUTPUT_MATRICES = ("c", "d")  # they are used only with output_error
_SAMPLE_TIMES = ("ts", "tsam")  # in MATLAB and in Octave
_MISSPELT = 0.85  # the likeness from which a name counts as a misspelt option
_LISTED = 12


def describe_linear(variables: Variables, changes: Mapping[str, Any], name: str, *, matlab: bool) -> Table:
    """The description of the plant in a file.

    Args:
        variables: What the file holds.
        changes: Arguments of `Plant.linear`, which override the file's. `A`, `B` and `C` may be names of variables.
        name: The plant's name, unless another is given.
        matlab: Whether the file comes from a language that counts from 1.

    Raises:
        PlantError: A or B cannot be told for sure, or a value is malformed.
    """
    for key in changes:
        if key not in (known := (*builders.LINEAR_KEYS, *_LABELS, "outputs")):
            raise PlantError(f"{key}: unknown key for a file of matrices; {suggest(key, known)}")
    file = _File(variables)
    options = file.matrices(changes)
    B = options["B"]
    options |= {"name": name} | file.options(changes, len(options["A"]), B.shape[-1] if B.ndim == 2 else 1, matlab)
    file.sampling(options, changes)
    options |= {key: value for key, value in changes.items() if key not in ("A", "B")}
    options["C"] = file.output_matrix(changes.get("C"), counts=options.get("output_error") is not None)
    if "vulnerable" not in options:
        raise PlantError(
            "vulnerable: missing; say which inputs are attacked, as in vulnerable=['u1'] or --vulnerable u1 "
            f"(the file has {file.listing()})"
        )
    file.report_unused(options)
    table = builders.linear(**options)
    return table | {"assumed": file.assumed | table["assumed"]}


def _scope(name: str) -> str:
    """The struct that holds a variable, with its dot."""
    return name[: name.rfind(".") + 1]


def _last(name: str) -> str:
    return name.rpartition(".")[2]


def _joined(words: Iterable[str]) -> str:
    words = [word if word.isprintable() and len(word) < 200 else brief(word) for word in words]
    return ", ".join(words[:_LISTED]) + (", ..." if len(words) > _LISTED else "")


class _File:
    def __init__(self, variables: Variables) -> None:
        structs = {_scope(name)[:-1] for name in variables}
        self.variables = {name: value for name, value in variables.items() if name not in structs}
        self.used: set[str] = set()
        self.assumed: dict[str, str] = {}
        self.source = ""  # the variable that holds A

    def listing(self) -> str:
        def shown(name: str, value: object) -> str:
            if isinstance(value, Unread):
                return f"{name} ({value.what})"
            return (
                f"{name} ({'×'.join(map(str, value.shape))})" if isinstance(value, np.ndarray) and value.ndim else name
            )

        return _joined(shown(name, value) for name, value in self.variables.items()) or "no variables"

    def take(self, name: str, key: str) -> Any:
        if name not in self.variables:
            raise PlantError(f"{key}: there is no variable {brief(name)}; the file has {self.listing()}")
        value = self.variables[name]
        if isinstance(value, Unread):
            advice = "; only numeric arrays are read" if value is NOT_NUMERIC else ""
            raise PlantError(f"{key}: the variable {name} is {value.what}{advice}")
        self.used.add(name)
        return value

    def choose(self, key: str, candidates: list[str]) -> str:
        if len(candidates) != 1:
            problem = f"could be {' or '.join(candidates[:_LISTED])}" if candidates else "missing"
            raise PlantError(
                f'{key}: {problem}; the file has {self.listing()}. Name the variable, as in {key}="NAME" for load_plant'
            )
        return candidates[0]

    def named(self, name: str) -> list[str]:
        """The variable of this name; or else those that differ from it in case."""
        return (
            [name] if name in self.variables else [known for known in self.variables if known.lower() == name.lower()]
        )

    def partner(self, name: str, letter: str) -> list[str]:
        """The other matrix of a pair: Bd for Ad, and sys.b for sys.a."""
        last = _last(name)
        if last[:1].lower() not in ("a", "b"):
            return []
        return self.named(_scope(name) + (letter if last[0].isupper() else letter.lower()) + last[1:])

    def find_a(self, b_name: object) -> str:
        if isinstance(b_name, str):
            self.take(b_name, "B")
            beside = list(dict.fromkeys(self.named(_scope(b_name) + "A") + self.partner(b_name, "A")))
            if beside:
                return self.choose("A", beside)
        anywhere = [name for name in self.variables if _last(name).lower() == "a"]
        paired = [name for name in anywhere if self.partner(name, "B")]
        for candidates in ([name for name in anywhere if name == "A"], paired, anywhere):
            if candidates:
                break
        return self.choose("A", candidates)

    def matrices(self, changes: Mapping[str, Any]) -> dict[str, Any]:
        sources: dict[str, Any] = {"A": changes.get("A"), "B": changes.get("B")}
        if sources["A"] is None:
            sources["A"] = self.find_a(sources["B"])
        if isinstance(sources["A"], str):
            self.source = sources["A"]
            self.take(self.source, "A")
        if sources["B"] is None:
            sources["B"] = self.choose("B", self.partner(self.source or "A", "B"))
        matrices = {}
        for key, source in sources.items():
            matrices[key] = builders.finite(self.take(source, key) if isinstance(source, str) else source, key)
            if changes.get(key) is None and source != key:
                self.assumed[f"dynamics.{key}"] = f"{key} is the file's {source} (not given)"
        A = np.atleast_2d(matrices["A"])
        B = matrices["B"]
        self.refuse_descriptor(A)
        return {"A": A, "B": B.T if B.shape == (1, len(A)) and len(A) > 1 else B}  # a vector is saved as a row

    def output_matrix(self, given: Any, counts: bool) -> Any:
        """C, as it is given or as it lies beside A. Unless it `counts`, it serves only to say that it is not used."""
        beside = self.partner(self.source or "A", "C")
        if given is None and not counts:
            return next((self.variables[name] for name in beside if isinstance(self.variables[name], np.ndarray)), None)
        source = self.choose("C", beside) if given is None else given
        if not isinstance(source, str):
            return source
        if counts and source in beside:
            for name in self.partner(self.source or "A", "D"):
                builders.refuse_feedthrough(self.take(name, "D"), name)
        if given is None and source != "C":
            self.assumed["outputs.C"] = f"C is the file's {source} (not given)"
        return self.take(source, "C")

    def refuse_descriptor(self, A: np.ndarray) -> None:
        for name in self.named(_scope(self.source) + "E") if _scope(self.source) else ():
            E = self.variables[name]
            if isinstance(E, np.ndarray) and E.shape == A.shape and not np.array_equal(E, np.eye(len(A))):
                raise PlantError(f"{name}: may belong to E x' = A x + B u; save E\\A and E\\B, or leave E out")

    def options(self, changes: Mapping[str, Any], n: int, m: int, matlab: bool) -> dict[str, Any]:
        options = {}
        for key in (*_OPTIONS, *_LABELS):
            name = next((name for name in (_scope(self.source) + key, key) if name in self.variables), None)
            if name is None or (key in _LABELS and not isinstance(self.variables[name], str | list)):
                continue
            if key in changes or (key == "state_limit" and "radius" in changes):
                self.used.add(name)
                continue
            value = self.take(name, key)
            if isinstance(value, np.ndarray):  # MATLAB stores scalars and vectors as matrices
                one_pair = value.size == 2 and {"state_limit": n, "input_limit": m}.get(key) == 1
                value = (value.reshape(1, 2) if one_pair else np.squeeze(value)).tolist()
            options[key] = value
        if options.get("discrete") in (0, 1):
            options["discrete"] = bool(options["discrete"])
        if matlab and "vulnerable" in options and (marks := np.asarray(options["vulnerable"])).dtype.kind != "U":
            if not np.isin(marks, (0, 1)).all():
                raise PlantError(
                    "vulnerable: MATLAB counts from 1 and Python from 0, so give one true or false per input"
                )
            options["vulnerable"] = marks.astype(bool)
        return options

    def sample_time(self) -> str | None:
        """The variable that holds the sampling period of A's model."""
        scope = _scope(self.source)
        names = [name for place in (scope, f"{scope}lti.") for key in _SAMPLE_TIMES for name in self.named(place + key)]
        scalars = [name for name in names if np.size(self.variables[name]) == 1]  # type: ignore[arg-type]
        return next((name for name in scalars if not isinstance(self.variables[name], Unread)), None)

    def sampling(self, options: dict[str, Any], changes: Mapping[str, Any]) -> None:
        """Set `discrete` and `dt` from the file's Ts, and refuse another dt for a discrete-time model."""
        discrete = changes.get("discrete", options.get("discrete"))
        name = self.sample_time()
        period = 0.0 if name is None else floats(self.take(name, "Ts"), "Ts").item()
        if not np.isfinite(period):
            raise PlantError(f"{name}: must be finite, got {period}")
        if period and discrete is None:
            if rivals := [known for key in ("d", "_d") for known in self.named(self.source + key)]:
                raise PlantError(
                    f"{name}: may belong to {rivals[0]} and not to {self.source}; give discrete=False, or "
                    f'A="{rivals[0]}" for the discrete-time model'
                )
            discrete = options["discrete"] = True
            self.assumed["discrete"] = f"the model is in discrete time, because the file has {name} = {period:g}"
        stored = self.variables.get(_scope(self.source) + "dt", self.variables.get("dt"))
        if period > 0:
            options.setdefault("dt", period)
        elif discrete and stored is not None and not isinstance(stored, Unread):
            period = floats(stored, "dt").ravel()[:1].sum()
        dt = changes.get("dt") or options.get("dt")
        if discrete and period > 0 and dt not in (None, period):
            raise PlantError(f"dt: this discrete-time model holds for dt = {period:g} only; discretise it again")
        if discrete and period < 0 and dt is None:
            raise PlantError(f"dt: {name} = {period:g} leaves the sampling period open; give dt")

    def report_unused(self, options: Mapping[str, Any]) -> None:
        unused = [name for name in self.variables if name not in self.used]
        unused = [name for name in unused if _last(name).lower() not in _OUTPUT_MATRICES]
        absent = [key for key in _OPTIONS if key not in options and key != "start_error"]  # too like state_error
        for name in unused:
            value = self.variables[name]
            small = not isinstance(value, Unread) and getattr(value, "size", 1) <= 2 * MAX_STATES
            meant = difflib.get_close_matches(name[:100].lower(), absent, 1, _MISSPELT)
            if small and meant:
                raise PlantError(f"{name}: unknown key; did you mean {meant[0]!r}? Rename it, or give {meant[0]}")
        if unused:
            self.assumed["file"] = f"not used from the file: {_joined(unused)}"
