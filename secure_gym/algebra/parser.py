"""Text to expressions. The text is read as mathematics against a list of names and is never executed."""

import math
import re
import unicodedata
from collections.abc import Mapping
from fractions import Fraction
from itertools import pairwise

from .._support import brief, suggest
from ..errors import InputError
from . import expr as e
from .expr import Expr
from .tape import constant

MAX_LENGTH = 500_000
MAX_NESTING = 50
MAX_EXPONENT = 64

FUNCTIONS = {
    "sin": e.SIN,
    "cos": e.COS,
    "tan": e.TAN,
    "tanh": e.TANH,
    "exp": e.EXP,
    "log": e.LOG,
    "sqrt": e.SQRT,
    "abs": e.ABS,
}
NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|[<>=]=|\S")
_TYPESET = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})


def canonical(name: str) -> str:
    """One spelling for names that look the same: composed accents, and the micro sign as mu."""
    return unicodedata.normalize("NFC", name).replace("\u00b5", "\u03bc")


class _Parser:
    def __init__(self, text: str, names: Mapping[str, Expr]) -> None:
        if not isinstance(text, str):
            raise InputError(f"expected an expression in quotes, got {brief(text)}")
        if len(text) > MAX_LENGTH:
            raise InputError(f"the expression is longer than the limit of {MAX_LENGTH} characters")
        self.tokens = ["", *reversed(_TOKEN.findall(canonical(text).translate(_TYPESET)))]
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
        if self.tokens[-1] == "(" and token in FUNCTIONS:
            return e.apply(FUNCTIONS[token], self.atom())
        if token in self.names:
            return self.names[token]
        if self.tokens[-1] == "(":
            raise InputError(f"unknown function {brief(token)}; {suggest(token, FUNCTIONS)}")
        raise InputError(f"unknown name {brief(token)}; {suggest(token, self.names)}")


def _power(base: Expr, exponent: Expr) -> Expr:
    if not exponent.uses:
        if not abs(constant(exponent)) <= MAX_EXPONENT:
            raise InputError(f"the exponent {constant(exponent):g} is beyond the limit of {MAX_EXPONENT}")
        exact = rational(exponent)
        if exact is not None and exact.denominator <= 2:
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
        if max(value[node].numerator.bit_length(), value[node].denominator.bit_length()) > 10_000:
            return None
    return value[root]


def _checked(root: Expr) -> Expr:
    if any(MAX_EXPONENT < node.degree < math.inf for node in e.walk([root])):
        raise InputError(f"the polynomial degree is beyond the limit of {MAX_EXPONENT} on exponents")
    return root


def parse(text: str, names: Mapping[str, Expr]) -> Expr:
    parser = _Parser(text, names)
    value = parser.sum()
    parser.expect("")
    return _checked(value)


def parse_inequality(text: str, names: Mapping[str, Expr]) -> list[Expr]:
    """Expressions that are all <= 0 just where a (chained) inequality holds."""
    parser = _Parser(text, names)
    sides, signs = [parser.sum()], []
    while sign := parser.take("<=", ">="):
        signs.append(sign)
        sides.append(parser.sum())
    if parser.take("<", ">", "=", "==") or (not signs and parser.tokens == [""]):
        raise InputError("expected an inequality written with <= or >=")
    parser.expect("")
    limits = []
    for sign, pair in zip(signs, pairwise(sides)):
        small, large = pair if sign == "<=" else pair[::-1]
        # |a| <= b is two smooth limits.
        smooth = [small.args[0], -small.args[0]] if small.op == e.ABS else [small]
        limits += [_checked(part - large) for part in smooth]
    return limits
