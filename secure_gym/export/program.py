"""One C file as it is being written: its constants, tables and functions, and the block of code at hand."""

from __future__ import annotations

import contextlib
import itertools
from collections import Counter
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._support import Array
from .syntax import INDENT, TYPES, Scalar, View, comment, has_call, identifiers, initialiser, scalar

# Names that are free in Python and taken in C.
_RESERVED = (
    "auto case char const default do double enum extern float goto inline int long register restrict short signed "
    "sizeof static struct switch typedef union unsigned void volatile exp floor log remainder round sqrt"
)
_OWN_NAME = "@"  # stands for the name of a definition, until it has one


def _unused(name: str, taken: Container[str]) -> str:
    variants = itertools.chain([name], (f"{name}_{count}" for count in itertools.count(2)))
    return next(variant for variant in variants if variant not in taken and variant not in _RESERVED.split())


class Program:
    """Definitions at file scope, each after those that it uses. All are static, and none is a variable.

    Attributes:
        stand_ins: For a Python function that is not to be translated, one that gives its result in C. It
            takes the caller's `Body`, and then the arguments.
    """

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self.stand_ins: dict[object, Callable[..., Any]] = {}
        self._taken = set(taken)
        self._names: dict[tuple[str, str], str] = {}
        self._definitions: dict[str, str] = {}
        self._tables: dict[tuple[str, View, bytes], View] = {}

    def define(self, name: str, text: str) -> str:
        """Add a definition, unless it is there already, and return the name that it got."""
        name = name.lstrip("_")
        key = name, text
        if key not in self._names:
            name = self._names[key] = _unused(name, self._taken)
            self._taken.add(name)
            self._definitions[name] = text.replace(_OWN_NAME, name)
        return self._names[key]

    def constant(self, name: str, number: float) -> Scalar:
        value = scalar(number)
        text = f"static const double @ = {value.text};" if value.kind is float else f"enum {{ @ = {value.text} }};"
        return Scalar(self.define(name, text), value.kind, known=value.known)

    def table(self, name: str, array: Array) -> View:
        view = View.like(_OWN_NAME, array, const=True)
        key = name, view, array.tobytes()
        if key not in self._tables:  # spelling a large one out takes long
            text = f"static {view.declared(_OWN_NAME)} = {initialiser(np.asarray(array, view.kind))};"
            self._tables[key] = replace(view, text=self.define(name.upper(), text))
        return self._tables[key]

    def function(self, name: str, about: str, result: str, parameters: Sequence[str], body: str) -> str:
        head = comment(about.replace("`", "").split("\n\n")) + "\n" if about else ""
        return self.define(name, head + f"static {result} @({', '.join(parameters) or 'void'})\n{{\n{body}\n}}")

    def needed_by(self, code: str) -> str:
        """The definitions that this code uses, however indirectly: named numbers, then tables, then functions."""
        used = set(identifiers(code))
        found: list[tuple[str, str]] = []
        for name, text in reversed(self._definitions.items()):
            if name in used:
                used.update(identifiers(text))
                found.insert(0, (name, text))
        numbers = [text for name, text in found if name.isupper() and "[" not in text]
        tables = [text for name, text in found if name.isupper() and "[" in text]
        functions = [text for name, text in found if not name.isupper()]
        return "\n\n".join(filter(None, ["\n".join(sorted(numbers)), *tables, *functions]))


class Body:
    """The statements of one function.

    Attributes:
        fixed: The variables that never change.
    """

    def __init__(self) -> None:
        self.lines: list[str] = []
        self.fixed: set[str] = set()
        self._live: set[str] = set()
        self._declared: dict[str, str] = {}  # the name that a line declares
        self._arrays: dict[tuple[str, ...], View] = {}

    def write(self, line: str) -> None:
        self.lines.append(line)

    def name(self, wanted: str, fixed: bool = True) -> str:
        """A name that hides no other variable."""
        name = _unused(wanted.strip("_") or "pass", self._live)
        self._live.add(name)
        (self.fixed.add if fixed else self.fixed.discard)(name)
        return name

    def declare(self, wanted: str, value: Any, fixed: bool = True) -> Any:
        """A variable that holds this number, or points to this array, from here to the end of the block."""
        if isinstance(value, Scalar | View) and fixed and value.text in self.fixed:
            return value
        name = self.name(wanted, fixed)
        if isinstance(value, View):
            is_flat = sum(size is not None for size in value.sizes) <= 1
            line = f"{value.declared(f'*{name}' if is_flat else f'(*{name})', 1)} = {value.text};"
            variable: Any = replace(value, text=name)
        else:
            value = scalar(value)
            line = f"{'const ' * fixed}{TYPES[value.kind]} {name} = {value.text};"
            variable = Scalar(name, value.kind, known=value.known if fixed else None)
        self.write(line)
        self._declared[line] = name
        return variable

    def array(self, wanted: str, numbers: Sequence[Any]) -> View:
        """A constant array of these numbers, in a function that has no inner blocks."""
        texts = tuple(scalar(number).text for number in numbers)
        if texts not in self._arrays:
            view = self._arrays[texts] = View.of(self.name(wanted), len(texts), const=True)
            self.write(f"{view.declared(view.text)} = {{{', '.join(texts)}}};")
        return self._arrays[texts]

    @contextlib.contextmanager
    def block(self) -> Iterator[list[str]]:
        """Collects what is written meanwhile, indented, for the caller to put between braces."""
        outer, live = self.lines, set(self._live)
        inner = self.lines = []
        yield inner
        self.lines, self._live = outer, live
        inner[:] = [INDENT + line for line in self._without_unused(inner)]

    def _without_unused(self, lines: list[str]) -> list[str]:
        """Code that was decided beforehand leaves variables unread, of which compilers warn."""
        later: Counter[str] = Counter()
        kept: list[str] = []
        for line in reversed(lines):
            name = self._declared.get(line)
            if name and not later[name]:
                if not has_call(line):
                    continue
                kept.append(f"(void){name};")
            kept.append(line)
            later.update(identifiers(line))
        return kept[::-1]
