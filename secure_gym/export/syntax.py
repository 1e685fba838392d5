"""Numbers, arrays and comments as they are spelled in C. Arithmetic keeps its order, and literals keep their bits."""

from __future__ import annotations

import math
import operator
import re
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from .._support import Array

WIDTH = 120
INDENT = "    "
KINDS = (bool, int, float)  # each converts to those after it. A bool is an int that is 0 or 1
TYPES = {bool: "int", int: "int", float: "double"}
ATOM, UNARY, PRODUCT, SUM, COMPARISON, LOGIC, CHOICE = range(7)  # how loosely an expression binds

_LONGEST_DECIMAL = 10  # characters
_IN_ASCII = str.maketrans({"ξ": "xi", "²": "^2", "·": "*", "±": "+-", "Ψ": "Psi", "\n": " "})


class Untranslatable(Exception):
    """Our own Python does something that has no exact counterpart here. That is a bug, and no C is written."""


@dataclass(frozen=True)
class Scalar:
    """An expression. Its value may be `known` before the code runs."""

    text: str
    kind: type
    rank: int = ATOM
    known: Any = None

    def __bool__(self) -> bool:
        if self.known is None:
            raise Untranslatable(f"{self.text} is not known until the code runs")
        return bool(self.known)

    def within(self, loosest: int) -> str:
        """As an operand that may bind no more loosely than this."""
        return self.text if self.rank <= loosest else f"({self.text})"


def is_number(value: object) -> bool:
    return isinstance(value, Scalar | int | float | np.number | np.bool_)


def plain(value: Any) -> Any:
    """The Python value, wherever it is known."""
    if type(value) is tuple:
        return tuple(map(plain, value))
    return value.known if isinstance(value, Scalar) and value.known is not None else value


def literal(number: float) -> str:
    """A compiler may round a decimal either way, so only exact ones are used."""
    if not isinstance(number, float):
        return str(int(number))
    if not math.isfinite(number):
        return "NAN" if math.isnan(number) else "INFINITY" if number > 0 else "-INFINITY"
    decimal = repr(float(number))
    is_exact = len(decimal) <= _LONGEST_DECIMAL and Fraction(decimal) == number
    return decimal if is_exact else re.sub(r"\.?0*p", "p", number.hex())


def scalar(value: Any) -> Scalar:
    if isinstance(value, Scalar):
        return value
    if not is_number(value):
        raise Untranslatable(f"expected a number, got {value!r}")
    number = np.asarray(value).item()
    text = literal(number)
    text += f"/*{number:.6g}*/" if "0x" in text else ""
    return Scalar(text, type(number), UNARY if text[0] == "-" else ATOM, number)


def widest(*values: Any) -> type:
    return max((scalar(value).kind for value in values), key=KINDS.index)


class _Operator(NamedTuple):
    evaluate: Callable[[Any, Any], Any]
    rank: int
    left: int  # the loosest operand that needs no brackets, for the compiler or for a reader
    right: int


_OPERATORS = {
    "*": _Operator(operator.mul, PRODUCT, PRODUCT, UNARY),
    "/": _Operator(operator.truediv, PRODUCT, PRODUCT, UNARY),
    "%": _Operator(operator.mod, PRODUCT, PRODUCT, UNARY),
    "//": _Operator(operator.floordiv, PRODUCT, PRODUCT, UNARY),
    "+": _Operator(operator.add, SUM, SUM, PRODUCT),
    "-": _Operator(operator.sub, SUM, SUM, PRODUCT),
    "<": _Operator(operator.lt, COMPARISON, SUM, SUM),
    "<=": _Operator(operator.le, COMPARISON, SUM, SUM),
    ">": _Operator(operator.gt, COMPARISON, SUM, SUM),
    ">=": _Operator(operator.ge, COMPARISON, SUM, SUM),
    "==": _Operator(operator.eq, COMPARISON, SUM, SUM),
    "!=": _Operator(operator.ne, COMPARISON, SUM, SUM),
    "&": _Operator(operator.and_, LOGIC, UNARY, UNARY),
    "|": _Operator(operator.or_, LOGIC, UNARY, UNARY),
    "&&": _Operator(operator.and_, LOGIC, COMPARISON, COMPARISON),
    "||": _Operator(operator.or_, LOGIC, COMPARISON, COMPARISON),
}


def binary(symbol: str, left: Any, right: Any) -> Any:
    """Python's operator. What involves no `Scalar` is worked out now."""
    rule = _OPERATORS[symbol]
    if not (isinstance(left, Scalar) or isinstance(right, Scalar)):
        return rule.evaluate(left, right)
    a, b = scalar(left), scalar(right)
    known = None if a.known is None or b.known is None else rule.evaluate(a.known, b.known)
    kind = bool if rule.rank >= COMPARISON else float if symbol == "/" else widest(a, b, 0)
    if symbol in ("%", "//") and known is not None:
        return known
    if symbol in ("%", "//") or (symbol in ("&", "|") and widest(a, b) is not bool):
        raise Untranslatable(f"{a.text} {symbol} {b.text} means something else in C")
    if rule.rank == LOGIC:
        neutral = symbol[0] == "&"
        if a.known is neutral or b.known is neutral:
            return b if a.known is neutral else a
        if b.known is (not neutral) and not has_call(a.text):
            return b
    if symbol == "+" and a.kind is b.kind is int and "0" in (a.text, b.text):
        return b if a.text == "0" else a
    if symbol == "/" and widest(a, b) is not float:
        a = scalar(converted(a, float))
    return Scalar(f"{a.within(rule.left)} {symbol} {b.within(rule.right)}", kind, rule.rank, known)


def negative(value: Any) -> Any:
    if not isinstance(value, Scalar):
        return -value
    return Scalar(f"-{value.within(ATOM)}", widest(value, 0), UNARY, None if value.known is None else -value.known)


def negation(value: Any) -> Any:
    value = plain(value)
    return Scalar(f"!{value.within(ATOM)}", bool, UNARY) if isinstance(value, Scalar) else not value


def converted(value: Any, kind: type) -> Any:
    value = plain(value)
    return Scalar(f"({TYPES[kind]}){value.within(ATOM)}", kind, UNARY) if isinstance(value, Scalar) else kind(value)


def choice(condition: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen if condition else otherwise`, of numbers or tuples of them."""
    if not isinstance(condition := plain(condition), Scalar):
        return chosen if condition else otherwise
    if isinstance(chosen, tuple):
        return tuple(choice(condition, *pair) for pair in zip(chosen, otherwise, strict=True))
    text = f"{condition.within(COMPARISON)} ? {scalar(chosen).within(LOGIC)} : {scalar(otherwise).text}"
    return Scalar(text, widest(chosen, otherwise), CHOICE)


def library(name: str, *operands: Any) -> Scalar:
    """A call of a function of math.h."""
    return Scalar(f"{name}({', '.join(scalar(operand).text for operand in operands)})", float)


@dataclass(frozen=True)
class View:
    """An array, or a part of one, as an expression that C can index.

    Attributes:
        shape: As Python sees it.
        sizes: Of each axis as it is stored. None marks the axis of a batch, which has one entry and is left out in C.
    """

    text: str
    shape: tuple[int, ...]
    sizes: tuple[int | None, ...]
    kind: type = float
    const: bool = False

    @staticmethod
    def of(text: str, *sizes: int | None, kind: type = float, const: bool = False) -> View:
        return View(text, tuple(1 if size is None else size for size in sizes), sizes, kind, const)

    @staticmethod
    def like(text: str, array: Array, const: bool = False) -> View:
        return View.of(text, *array.shape, kind=float if array.dtype.kind == "f" else int, const=const)

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(self.kind)

    def __len__(self) -> int:
        return self.shape[0]

    def declared(self, declarator: str, first: int = 0) -> str:
        """The declaration, with the axes from `first` on. C has no empty arrays."""
        axes = [f"[{max(size, 1)}]" for size in self.sizes if size is not None][first:]
        return f"{'const ' * self.const}{TYPES[self.kind]} {declarator}{''.join(axes)}"

    def __getitem__(self, index: Any) -> Any:
        """As in NumPy, but only the first axis that is left may lose its start. A single number is at `[()]`."""
        parts = list(index) if isinstance(index, tuple) else [index]
        if not parts and not self.shape:
            return Scalar(f"*{self.text}", self.kind, UNARY)
        text, shape, sizes = self.text, list(self.shape), list(self.sizes)
        while parts and not isinstance(parts[0], slice):
            place, length, size = scalar(parts.pop(0)), shape.pop(0), sizes.pop(0)
            if place.kind is float or not (place.known is None or 0 <= place.known < length):
                raise Untranslatable(f"{self.text} has no entry {place.text}")
            text += "" if size is None else f"[{place.text}]"
        for axis, part in enumerate(parts):
            start, stop, stride = slice(*plain((part.start, part.stop, part.step))).indices(shape[axis])
            if stride != 1 or (start and axis):
                raise Untranslatable(f"this part of {self.text} is not an array in C")
            shape[axis] = stop - start
            text = f"({text} + {scalar(part.start).within(PRODUCT)})" if start else text
        return replace(self, text=text, shape=tuple(shape), sizes=tuple(sizes)) if shape else Scalar(text, self.kind)


def initialiser(array: Array) -> str:
    """In braces, with a line for each row."""
    if not array.size:
        return "{" * array.ndim + "0" + "}" * array.ndim
    if array.ndim == 1:
        return f"{{{', '.join(map(literal, array.tolist()))}}}"
    return "{\n" + "".join(textwrap.indent(initialiser(row), INDENT) + ",\n" for row in array) + "}"


def folded(code: str) -> str:
    """With long lines broken at spaces."""
    lines = []
    for line in code.split("\n"):
        margin = " " * (len(line) - len(line.lstrip())) + INDENT
        if len(line) <= WIDTH or line.startswith("#"):
            lines.append(line)
        else:
            lines += textwrap.wrap(
                line, WIDTH, subsequent_indent=margin, break_long_words=False, break_on_hyphens=False
            )
    return "\n".join(lines)


def inert(text: str) -> str:
    """Any text as a line of printable ASCII that cannot end a comment, begin one, splice lines or form a trigraph."""
    text = re.sub(r"[^ -\[\]-~]", lambda found: f"<U+{ord(found[0]):04X}>", text.translate(_IN_ASCII))
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", text)


def comment(paragraphs: Iterable[str], hanging: int = 0) -> str:
    """The only way by which a user's text enters the C."""
    lines = []
    for text in paragraphs:
        lines += textwrap.wrap(inert(text), WIDTH - 6, subsequent_indent=" " * hanging, break_on_hyphens=False) or [""]
    return "/* " + "\n".join(f" * {line}".rstrip() for line in lines)[3:] + " */"


def has_call(code: str) -> bool:
    """Only a call can have effects within an expression."""
    return bool(re.search(r"\w\(", code))


def identifiers(code: str) -> list[str]:
    """Every name that occurs outside the comments, apart from those of members."""
    return re.findall(r"(?<![\w.])(?<!->)[A-Za-z_]\w*", re.sub(r"/\*.*?\*/", " ", code, flags=re.DOTALL))
