"""Expression trees that print as plant text for the product, and evaluate with NumPy for the judge."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

# Each operation's spelling in a plant file, and its meaning.
OPERATIONS: dict[str, tuple[str, Callable[..., Any]]] = {
    "+": ("({} + {})", np.add),
    "-": ("({} - {})", np.subtract),
    "*": ("{}*{}", np.multiply),
    "/": ("({}/({}))", np.divide),
    "^": ("(({})^{})", np.power),
    "<=": ("{} <= {}", np.less_equal),
    ">=": ("{} >= {}", np.greater_equal),
    "sin": ("sin({})", np.sin),
    "cos": ("cos({})", np.cos),
    "tanh": ("tanh({})", np.tanh),
    "atan": ("atan({})", np.arctan),
    "sinh": ("sinh({})", np.sinh),
    "exp": ("exp({})", np.exp),
    "sqrt": ("sqrt({})", np.sqrt),
    "abs": ("abs({})", np.abs),
    "sign": ("sign({})", np.sign),
    "min": ("min({}, {})", np.minimum),
    "max": ("max({}, {})", np.maximum),
    "hypot": ("hypot({}, {})", np.hypot),
    "atan2": ("atan2({}, {})", np.arctan2),
    "clip": ("clip({}, {}, {})", np.clip),
    "where": ("where({}, {}, {})", np.where),
    "or": ("({} or {})", np.logical_or),
    "and": ("({} and {})", np.logical_and),
}


class Expr:
    """A tree. Calling it with a value for each symbol evaluates it, and `str` gives its text."""

    __array_ufunc__ = None  # so that a NumPy number on the left leaves the operation to us

    def __call__(self, values: Mapping[str, Any]) -> Any:
        raise NotImplementedError

    def substitute(self, symbols: Mapping[str, Expr]) -> Expr:
        return self

    def __add__(self, other: Term) -> Expr:
        return self if other == 0 else call("+", self, other)

    __radd__ = __add__

    def __sub__(self, other: Term) -> Expr:
        return self if other == 0 else call("-", self, other)

    def __mul__(self, other: Term) -> Expr:
        return self if other == 1 else call("*", other, self)

    __rmul__ = __mul__

    def __truediv__(self, other: Term) -> Expr:
        return self if other == 1 else call("/", self, other)

    def __pow__(self, exponent: int) -> Expr:
        return call("^", self, exponent)

    def __le__(self, other: Term) -> Expr:
        return call("<=", self, other)

    def __ge__(self, other: Term) -> Expr:
        return call(">=", self, other)


Term = Expr | float


@dataclass(frozen=True)
class Number(Expr):
    value: float

    def __call__(self, values: Mapping[str, Any]) -> float:
        return self.value

    def __str__(self) -> str:
        text = repr(self.value).removesuffix(".0")
        return f"({text})" if self.value < 0 else text


@dataclass(frozen=True)
class Symbol(Expr):
    name: str

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return values[self.name]

    def substitute(self, symbols: Mapping[str, Expr]) -> Expr:
        return symbols.get(self.name, self)

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Call(Expr):
    operation: str
    arguments: tuple[Expr, ...]

    def __call__(self, values: Mapping[str, Any]) -> Any:
        return OPERATIONS[self.operation][1](*[argument(values) for argument in self.arguments])

    def substitute(self, symbols: Mapping[str, Expr]) -> Expr:
        return Call(self.operation, tuple(argument.substitute(symbols) for argument in self.arguments))

    def __str__(self) -> str:
        return OPERATIONS[self.operation][0].format(*self.arguments)


def call(operation: str, *arguments: Term) -> Expr:
    """One of `OPERATIONS`, applied to trees or numbers."""
    return Call(operation, tuple(term if isinstance(term, Expr) else Number(float(term) + 0.0) for term in arguments))
