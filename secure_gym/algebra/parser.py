"""Text to expressions. The text is read as mathematics against a list of names and is never executed."""

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import NamedTuple

from .._support import brief
from ..errors import InputError
from . import expr as e
from . import hints
from .conditions import Comparison, Condition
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
_CALLS = (*FUNCTIONS, "where")
_COMPARISONS = ("<=", ">=", "<", ">")

NAME = re.compile(r"[^\W\d]\w*")
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_TOKEN = re.compile(rf"{_NUMBER.pattern}|{NAME.pattern}|\*\*|\.[*/^]|[<>=!]=|\S")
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
        self.names = {"pi": e.lift(math.pi), "π": e.lift(math.pi), "inf": e.lift(math.inf), **names}
        self.depth = 0

    def take(self, *options: str) -> str | None:
        return self.tokens.pop() if self.tokens[-1] in options else None

    def expect(self, token: str) -> None:
        found = self.tokens[-1]
        if self.take(token) is None:
            is_factor = found == "(" or found in self.names or found in _CALLS
            hint = hints.misplaced(self.tokens[:-4:-1], is_factor)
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

    def descend(self) -> None:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(f"nested deeper than the limit of {MAX_NESTING} levels")

    def factor(self) -> Expr:
        self.descend()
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
            raise InputError(
                f"expected a number or a name, found {repr(token) if token else 'the end'}{hints.opening(token)}"
            )
        if token in FUNCTIONS and self.take("("):
            return self.call(token)
        if token == "where" and self.take("("):
            return self.switch()
        if token in self.names:
            return self.names[token]
        raise InputError(hints.unknown(token, self.tokens[-1], self.names, _CALLS))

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

    def switch(self) -> Expr:
        """The arguments of where(condition, a, b)."""
        condition = self.condition()
        branches = []
        while self.take(","):
            branches.append(self.sum())
        self.expect(")")
        if len(branches) != 2:
            raise InputError(f"where takes a condition and 2 values, got {len(branches)}")
        return _switch(condition, *branches)

    def condition(self) -> Condition:
        """`and` binds more tightly than `or`."""
        alternatives = [self.conjunction()]
        while self.take("or"):
            alternatives.append(self.conjunction())
        return Condition(tuple(alternatives))

    def conjunction(self) -> tuple[Comparison | Condition, ...]:
        parts = self.comparisons()
        while self.take("and"):
            parts += self.comparisons()
        return tuple(parts)

    def comparisons(self) -> list[Comparison | Condition]:
        """A chain of them, or a condition in brackets."""
        if self.at_bracketed_condition():
            self.tokens.pop()
            self.descend()
            inner = self.condition()
            self.depth -= 1
            self.expect(")")
            return [inner]
        left = self.sum()
        chain: list[Comparison | Condition] = []
        while sign := self.take(*_COMPARISONS):
            right = self.sum()
            small, large = (left, right) if sign[0] == "<" else (right, left)
            chain.append(Comparison(small, large, strict="=" not in sign))
            left = right
        if self.tokens[-1] in ("=", "==", "!=") or (not chain and self.tokens[-1] in ("", ",", ")", "and", "or")):
            raise InputError("expected an inequality written with <= or >=")
        if not chain:
            self.expect("")
        return chain

    def at_bracketed_condition(self) -> bool:
        """Whether a bracket opens here that holds a comparison, other than in a call."""
        in_call: list[bool] = []
        before = ""
        for token in reversed(self.tokens):
            if token == "(":
                in_call.append(before in _CALLS or any(in_call[-1:]))
            elif token == ")" and in_call:
                in_call.pop()
            if not in_call or (token in _COMPARISONS and not in_call[-1]):
                break
            before = token
        return bool(in_call) and token in _COMPARISONS


def _switch(condition: Condition | Comparison, met: Expr, unmet: Expr) -> Expr:
    """Nested switches on one comparison each, so that each keeps its own meaning at equality."""
    if isinstance(condition, Comparison):
        small, large, strict = condition
        excess = large - small if strict else small - large
        if not excess.uses and (exact := rational(excess)) is not None:
            excess = e.lift(exact > 0)
        return e.where(excess, unmet, met) if strict else e.where(excess, met, unmet)
    for parts in reversed(condition.alternatives):
        value = met
        for part in reversed(parts):
            value = _switch(part, value, unmet)
        unmet = value
    return unmet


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
        text: Mathematics in numbers, `+ - * / ^`, `FUNCTIONS`, `where`, `pi`, `inf` and the names.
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


def parse_condition(text: str, names: Mapping[str, Expr]) -> Condition:
    """Read inequalities in <= and >=, which may be chained, and joined by `and`, `or` and brackets.

    The arguments and errors are those of `parse`.
    """
    parser = _Parser(text, names)
    condition = parser.condition()
    parser.expect("")
    for small, large, strict in condition.comparisons():
        if strict:
            raise InputError("expected an inequality written with <= or >=")
        _checked(small - large)
    return condition


def parse_inequality(text: str, names: Mapping[str, Expr]) -> list[Expr]:
    """`parse_condition`, as expressions that are all <= 0 just where it holds."""
    return parse_condition(text, names).limits()
