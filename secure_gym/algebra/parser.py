"""Text to expressions. The text is read as mathematics against a list of names and is never executed."""

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

from .._support import brief, suggest
from ..errors import InputError
from . import expr as e
from .expr import Expr

MAX_LENGTH = 500_000
MAX_NESTING = 50
MAX_EXPONENT = 64
_MAX_BITS = 10_000  # of an exact constant; repeated squaring would otherwise fill the memory


class Function(NamedTuple):
    """A function of the language, and how many arguments it takes."""

    build: Callable[..., Expr]
    arguments: int = 1
    or_more: bool = False


def _clip(value: Expr, low: Expr, high: Expr) -> Expr:
    if low.number > high.number:
        raise InputError(f"clip(value, low, high) has its low ({low.number:g}) above its high ({high.number:g})")
    return e.minimum(e.maximum(value, low), high)


_UNARY = {operation.name: op for op, operation in e.OPERATIONS.items() if operation.name}
FUNCTIONS = {name: Function(functools.partial(e.apply, op)) for name, op in _UNARY.items()} | {
    "atan2": Function(functools.partial(e.apply, e.ATAN2), 2),
    "hypot": Function(e.hypot, 2, or_more=True),
    "min": Function(e.minimum, 2, or_more=True),
    "max": Function(e.maximum, 2, or_more=True),
    "clip": Function(_clip, 3),
}
# What other languages call the same functions. A name that merely looks alike is never suggested.
_OTHER_NAMES = {
    "arcsin": "asin",
    "arccos": "acos",
    "arctan": "atan",
    "arctan2": "atan2",
    "ln": "log",
    "fabs": "abs",
    "sgn": "sign",
    "minimum": "min",
    "maximum": "max",
    "fmin": "min",
    "fmax": "max",
    "clamp": "clip",
}
_LIBRARIES = ("np", "numpy", "math", "sp", "sympy", "jnp", "torch", "ca", "casadi")

NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|\.[*/^]|[<>=]=|\S")
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})
_ELEMENTWISE = {".*": "*", "./": "/", ".^": "^"}  # MATLAB's, which are the same on scalars
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁻"
_LOWERED = str.maketrans(_SUPERSCRIPTS, "0123456789-")
_RAISED = re.compile(f"[{_SUPERSCRIPTS}]+")
_WORD = re.compile(r"[\w⁻]+")


def canonical(name: str) -> str:
    """One spelling for names that look the same: composed accents, and the micro sign as mu."""
    return unicodedata.normalize("NFC", name).replace("\u00b5", "\u03bc")


def _tokens(text: str, names: Mapping[str, Expr]) -> list[str]:
    def as_power(word: re.Match[str]) -> str:
        return word[0] if word[0] in names else _RAISED.sub(lambda m: f"^({m[0].translate(_LOWERED)})", word[0])

    text = canonical(text).translate(_TYPESET)
    if _RAISED.search(text):
        text = _WORD.sub(as_power, text)
    return [_ELEMENTWISE.get(token, token) for token in _TOKEN.findall(text)]


class _Parser:
    """Recursive descent. `tokens` is a stack, with the empty token for the end at its bottom."""

    def __init__(self, text: str, names: Mapping[str, Expr]) -> None:
        if not isinstance(text, str):
            raise InputError(f"expected an expression in quotes, got {brief(text)}")
        if len(text) > MAX_LENGTH:
            raise InputError(f"the expression is longer than the limit of {MAX_LENGTH} characters")
        self.tokens = ["", *reversed(_tokens(text, names))]
        self.names = {"pi": e.lift(math.pi), "π": e.lift(math.pi), **names}
        self.depth = 0

    def take(self, *options: str) -> str | None:
        return self.tokens.pop() if self.tokens[-1] in options else None

    def expect(self, token: str) -> None:
        found = self.tokens[-1]
        if self.take(token) is None:
            hint = "; write products with *" if found == "(" or NAME.match(found) else ""
            wanted = repr(token) if token else "an operator"
            raise InputError(f"expected {wanted}, found {brief(found) if found else 'the end'}{hint}")

    def sum(self) -> Expr:
        value = self.product()
        while sign := self.take("+", "-"):
            value = value + self.product() if sign == "+" else value - self.product()
        return value

    def product(self) -> Expr:
        value = self.factor()
        while sign := self.take("*", "/"):
            value = value * self.factor() if sign == "*" else value / self.factor()
        return value

    def factor(self) -> Expr:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(f"nested deeper than the limit of {MAX_NESTING} levels")
        if sign := self.take("+", "-"):
            value = self.factor() if sign == "+" else -self.factor()
        else:
            value = self.atom()
            if self.take("**", "^"):
                value = _power(value, self.factor())
        self.depth -= 1
        return value

    def atom(self) -> Expr:
        token = self.tokens.pop()
        if token == "(":
            value = self.sum()
            self.expect(")")
            return value
        if _NUMBER.fullmatch(token):
            if not math.isfinite(float(token)):
                raise InputError(f"the number {brief(token)} is too large")
            return e.lift(float(token))
        if not NAME.match(token):
            raise InputError(f"expected a number or a name, found {repr(token) if token else 'the end'}")
        if token in FUNCTIONS and self.take("("):
            return self.call(token)
        if token in self.names:
            return self.names[token]
        raise InputError(self.unknown(token))

    def call(self, name: str) -> Expr:
        arguments = [self.sum()]
        while self.take(","):
            arguments.append(self.sum())
        self.expect(")")
        function = FUNCTIONS[name]
        if len(arguments) < function.arguments or (len(arguments) > function.arguments and not function.or_more):
            count = f"{function.arguments} or more" if function.or_more else function.arguments
            raise InputError(f"{name} takes {count} argument{'s' * (count != 1)}, got {len(arguments)}")
        return function.build(*arguments)

    def unknown(self, word: str) -> str:
        """The complaint about a word that is neither a name nor a call of a known function."""
        if self.tokens[-1] == "(":
            same = _OTHER_NAMES.get(word.lower(), word.lower())
            hint = f"write {same}" if same in FUNCTIONS else f"the functions are {', '.join(FUNCTIONS)}"
            return f"unknown function {brief(word)}; {'write powers with ^' if same in ('pow', 'power') else hint}"
        if word in FUNCTIONS:
            return f"{word} is a function; write {word}(...)"
        if word in _LIBRARIES and self.tokens[-1] == ".":
            return f"unknown name {word!r}; leave out the prefix '{word}.'"
        return f"unknown name {brief(word)}; {suggest(word, self.names)}"


def _power(base: Expr, exponent: Expr) -> Expr:
    if not exponent.uses:
        if not abs(exponent.number) <= MAX_EXPONENT:
            raise InputError(f"the exponent {exponent.number:g} is beyond the limit of {MAX_EXPONENT}")
        exact = rational(exponent)
        if exact is not None and abs(exact) <= MAX_EXPONENT and exact.denominator <= 2:
            return (base if exact.denominator == 1 else e.apply(e.SQRT, base)) ** exact.numerator
    return e.apply(e.EXP, exponent * e.apply(e.LOG, base))


def rational(root: Expr) -> Fraction | None:
    """The exact value of a constant built from + - * /, or None."""
    value: dict[Expr, Fraction] = {}
    for node in e.walk([root]):
        args = [value[arg] for arg in node.args]
        if node.op == e.CONST:
            value[node] = Fraction(node.value)
        elif node.op in (e.ADD, e.SUB):
            value[node] = args[0] + args[1] if node.op == e.ADD else args[0] - args[1]
        elif node.op in (e.MUL, e.SQR):
            value[node] = args[0] * args[-1]
        elif node.op == e.NEG or (node.op == e.RECIP and args[0]):
            value[node] = -args[0] if node.op == e.NEG else 1 / args[0]
        else:
            return None
        if max(value[node].numerator.bit_length(), value[node].denominator.bit_length()) > _MAX_BITS:
            return None
    return value[root]


def _checked(root: Expr) -> Expr:
    if root.degree <= MAX_EXPONENT:  # no part of a polynomial has a higher degree than the whole
        return root
    if any(MAX_EXPONENT < node.degree < math.inf for node in e.walk([root])):
        raise InputError(f"the polynomial degree is beyond the limit of {MAX_EXPONENT} on exponents")
    return root


def parse(text: str, names: Mapping[str, Expr]) -> Expr:
    """Read an expression.

    Args:
        text: Mathematics in numbers, `+ - * / ^`, `FUNCTIONS`, `pi` and the names.
        names: What each name stands for.

    Returns:
        The expression.

    Raises:
        InputError: The text is malformed, or beyond a limit on its size.
    """
    parser = _Parser(text, names)
    value = parser.sum()
    parser.expect("")
    return _checked(value)


def parse_inequality(text: str, names: Mapping[str, Expr]) -> list[Expr]:
    """Read an inequality, which may be chained, as expressions that are all <= 0 just where it holds.

    The arguments and errors are those of `parse`.
    """
    parser = _Parser(text, names)
    sides = [parser.sum()]
    signs = []
    while sign := parser.take("<=", ">="):
        signs.append(sign)
        sides.append(parser.sum())
    if parser.take("<", ">", "=", "==") or (not signs and parser.tokens == [""]):
        raise InputError("expected an inequality written with <= or >=")
    parser.expect("")
    limits = []
    for sign, pair in zip(signs, pairwise(sides)):
        small, large = pair if sign == "<=" else pair[::-1]
        lowers = [-part for part in _maximands(large.args[0])] if _is_minimum(large) else [large]
        limits += [limit for part in _maximands(small) for lower in lowers for limit in _smooth_limits(part, lower)]
    return [_checked(limit) for limit in limits]


def _is_minimum(root: Expr) -> bool:
    return root.op == e.NEG and root.args[0].op == e.MAX


def _maximands(root: Expr) -> list[Expr]:
    """Expressions, none of them a maximum, of which this is the largest."""
    parts = {root: None}
    for node in reversed(e.walk([root]) if root.op == e.MAX else []):
        if node in parts and node.op == e.MAX:
            del parts[node]
            parts |= dict.fromkeys(node.args)
    return list(parts)


def _smooth_limits(small: Expr, large: Expr) -> list[Expr]:
    """small <= large, without the kink of an outer abs or hypot."""
    if (squares := e.under_hypot(small)) and large.number > 0:
        return [squares - large**2]
    if (squares := e.under_hypot(large)) and small.number > 0:
        return [small**2 - squares]
    if small.op == e.ABS and not e.under_hypot(small):
        return [small.args[0] - large, -small.args[0] - large]
    return [small - large]
