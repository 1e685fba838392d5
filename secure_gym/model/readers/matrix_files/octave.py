"""Octave's text format: each variable is a few `# key: value` lines, and then its numbers or its members."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ...._support import Array, brief
from ....errors import PlantError
from .variables import MAX_DEPTH, MAX_ENTRIES, NOT_NUMERIC, TOO_LARGE, Variables

_HEADER = re.compile(r"[#%]\s*(\w+)\s*:(.*)")
_SCALAR = re.compile(r"bool|(float |u?int\d+ )?scalar")
_MATRIX = re.compile(r"(float |bool |u?int\d+ |null_)?matrix")
_DIAGONAL = re.compile(r"(float )?diagonal matrix")
_SPARSE = re.compile(r"sparse (bool )?matrix")
_STRUCTS = ("scalar struct", "struct", "class")
_RANGE_SLACK = 1e-9  # a limit that rounding leaves just short of a whole number of steps is reached


@dataclass
class _Entry:
    name: str
    line: int
    headers: dict[str, str] = field(default_factory=dict)
    rows: list[list[str]] = field(default_factory=list)

    @property
    def kind(self) -> str:
        return self.headers.get("type", "").removeprefix("global ")

    def shape(self) -> tuple[int, ...]:
        if "ndims" in self.headers:
            return tuple(int(word) for word in self.rows[0])
        return int(self.headers["rows"]), int(self.headers["columns"])

    def numbers(self, count: int) -> Array:
        words = [word for row in self.rows["ndims" in self.headers :] for word in row]
        if len(words) != count:
            raise ValueError(f"expected {count} numbers, found {len(words)}")
        return np.array([math.nan if word == "NA" else float(word) for word in words])


def read(text: str) -> Variables:
    """The variables in this text.

    Raises:
        PlantError: An entry is damaged; the message gives its line.
    """
    entries = iter(_entries(text))
    variables: Variables = {}
    for entry in entries:
        variables |= _variables(entry.name, entry, entries, 0)
    return variables


def _entries(text: str) -> list[_Entry]:
    entries: list[_Entry] = []
    for number, line in enumerate(text.split("\n"), 1):
        line = line.strip()
        header = _HEADER.match(line)
        if header and header[1] == "name":
            entries.append(_Entry(header[2].strip(), number))
        elif header and entries:
            entries[-1].headers.setdefault(header[1], " ".join(header[2].split()))
        elif entries and line and line[0] not in "#%":
            entries[-1].rows.append(line.split())
    return entries


def _variables(name: str, entry: _Entry, following: Iterator[_Entry], depth: int) -> Variables:
    """An entry's value, or those of its members, which are the entries that follow it."""
    try:
        if entry.kind not in (*_STRUCTS, "cell"):
            return {name: _value(entry)}
        if depth > 2 * MAX_DEPTH:
            raise ValueError("it is nested beyond the limit")
        count = math.prod(entry.shape()) if entry.kind == "cell" else int(entry.headers["length"])
        members: Variables = {}
        for _ in range(count):
            member = next(following)
            members |= _variables(
                name if entry.kind == "cell" else f"{name}.{member.name}", member, following, depth + 1
            )
        # The fields of a `struct` or a `class` come wrapped in cells of one element.
        return members if entry.kind != "cell" or count == 1 else {name: NOT_NUMERIC}
    except PlantError:
        raise
    except (ValueError, KeyError, IndexError, OverflowError, StopIteration) as error:
        cause = error if isinstance(error, ValueError) else "a part of it is missing or out of place"
        raise PlantError(f"line {entry.line}: cannot read the variable {brief(name)}: {cause}") from None


def _value(entry: _Entry) -> object:
    kind = entry.kind
    if _SCALAR.fullmatch(kind):
        return entry.numbers(1).reshape(1, 1)
    if kind in ("string", "sq_string"):
        return np.array([" ".join(row) for row in entry.rows])
    if kind in ("range", "double_range"):
        first, last, step = map(float, entry.rows[0][:3])
        count = math.floor((last - first) / step + _RANGE_SLACK) + 1 if step else 0
        return first + step * np.arange(count)[None] if count <= MAX_ENTRIES else TOO_LARGE
    if not any(pattern.fullmatch(kind) for pattern in (_MATRIX, _DIAGONAL, _SPARSE)):
        return NOT_NUMERIC
    shape = entry.shape()
    if math.prod(shape) > MAX_ENTRIES:
        return TOO_LARGE
    if _MATRIX.fullmatch(kind):
        return entry.numbers(math.prod(shape)).reshape(shape, order="F" if "ndims" in entry.headers else "C")
    matrix = np.zeros(shape)
    if _DIAGONAL.fullmatch(kind):
        np.fill_diagonal(matrix, entry.numbers(min(shape)))
        return matrix
    for row, column, value in entry.numbers(3 * int(entry.headers["nnz"])).reshape(-1, 3):
        if min(row, column) < 1:
            raise ValueError("positions count from 1")
        matrix[int(row) - 1, int(column) - 1] = value
    return matrix
