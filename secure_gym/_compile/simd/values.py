"""Symbols for numbers, which write down the operations that are done on them."""

from __future__ import annotations

import struct
from typing import Any, TypeAlias

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from .listing import BOOL, FLOAT, INT, WIDTH, Listing, vector

# A `Value`, or a float, int or bool that is known before the rows are. No type says which of the three a symbol holds.
Number: TypeAlias = Any

_KINDS = (BOOL, INT, FLOAT)  # each converts to those after it
_CONVERSIONS = {(BOOL, INT): "zext", (BOOL, FLOAT): "uitofp", (INT, FLOAT): "sitofp", (FLOAT, INT): "fptosi"}

# By the name of NumPy's function: the instruction for floats, and that for integers, which wrap at 64 bits.
_ARITHMETIC = {
    "add": ("fadd", "add"),
    "subtract": ("fsub", "sub"),
    "multiply": ("fmul", "mul"),
    "fmod": ("frem", "srem"),
}
_COMPARISONS = {
    "less": ("fcmp olt", "icmp slt"),
    "less_equal": ("fcmp ole", "icmp sle"),
    "greater": ("fcmp ogt", "icmp sgt"),
    "greater_equal": ("fcmp oge", "icmp sge"),
    "equal": ("fcmp oeq", "icmp eq"),
    "not_equal": ("fcmp une", "icmp ne"),
}
_BITWISE = {"bitwise_and": "and", "bitwise_or": "or", "bitwise_xor": "xor", "right_shift": "lshr"}
_INTRINSICS = {"absolute": "fabs", "sqrt": "sqrt", "floor": "floor", "copysign": "copysign"}
_C_LIBRARY = {"exp": "exp", "log": "log", "sin": "sin", "cos": "cos", "arctan2": "atan2", "power": "pow"}


class Value(NDArrayOperatorsMixin):
    """One float, integer or truth value of a row. Python's operators and NumPy's elementary functions apply."""

    def __init__(self, listing: Listing, kind: str, name: str) -> None:
        self.listing = listing
        self.kind = kind
        self.name = name

    def __bool__(self) -> bool:
        raise TypeError("this differs from row to row: use select() in place of if, and & or | in place of and or or")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Number, **_: object) -> Value:
        name = ufunc.__name__
        listing = self.listing
        kind = common_kind(*operands)
        if name in _ARITHMETIC or name in _COMPARISONS:
            kind = max(kind, INT, key=_KINDS.index)
            on_floats, on_integers = _ARITHMETIC.get(name) or _COMPARISONS[name]
            result = _binary(listing, on_floats if kind == FLOAT else on_integers, kind, *operands)
            return Value(listing, BOOL if name in _COMPARISONS else kind, result)
        if name in _BITWISE:
            return Value(listing, kind, _binary(listing, _BITWISE[name], kind, *operands))
        if name == "divide":
            return Value(listing, FLOAT, _binary(listing, "fdiv", FLOAT, *operands))
        if name in _INTRINSICS:
            function = f"llvm.{_INTRINSICS[name]}.v{WIDTH}f64"
            arguments = [spell(listing, operand, FLOAT) for operand in operands]
            return Value(listing, FLOAT, listing.call(vector(FLOAT), function, vector(FLOAT), *arguments))
        if name in _C_LIBRARY:
            return call_library(listing, _C_LIBRARY[name], *operands)
        return _derived(name, *operands)

    def truncated(self) -> Value:
        """A float's whole part, as an integer. It must fit one."""
        return Value(self.listing, INT, self.listing.let(f"freeze {vector(INT)} {spell(self.listing, self, INT)}"))


def _binary(listing: Listing, instruction: str, kind: str, left: Number, right: Number) -> str:
    return listing.let(f"{instruction} {vector(kind)} {spell(listing, left, kind)}, {spell(listing, right, kind)}")


def call_library(listing: Listing, symbol: str, *operands: Number) -> Value:
    """A function of the C library, which takes one row at a time."""
    columns = [listing.unpack(FLOAT, spell(listing, operand, FLOAT)) for operand in operands]
    results = [listing.call(FLOAT, symbol, FLOAT, *arguments) for arguments in zip(*columns)]
    return Value(listing, FLOAT, listing.pack(FLOAT, results))


def _derived(name: str, x: Number, y: Number = None) -> Value:
    """The functions of NumPy that take more than one instruction."""
    if name == "negative":
        return x * -1
    if name == "square":
        return x * x
    if name == "reciprocal":
        return 1.0 / x
    if name == "invert":
        return x ^ (True if x.kind == BOOL else -1)
    if name == "isnan":
        return x != x
    if name == "isfinite":
        return abs(x) < np.inf
    if name == "sign":
        return select(x > 0, 1.0, select(x < 0, -1.0, x))
    if name == "maximum":
        return select((x >= y) | (x != x), x, y)
    raise TypeError(f"numpy.{name} cannot be compiled")


def common_kind(*numbers: Number) -> str:
    """The kind to which all of these convert."""

    def kind(number: Number) -> str:
        if isinstance(number, Value):
            return number.kind
        return BOOL if isinstance(number, bool | np.bool_) else INT if isinstance(number, int | np.integer) else FLOAT

    return max(map(kind, numbers), key=_KINDS.index)


def spell(listing: Listing, number: Number, kind: str) -> str:
    """The number as an operand of this kind."""
    if isinstance(number, Value):
        if number.kind == kind:
            return number.name
        return listing.let(f"{_CONVERSIONS[number.kind, kind]} {vector(number.kind)} {number.name} to {vector(kind)}")
    if kind == FLOAT:
        return f"splat (double 0x{struct.pack('>d', number).hex()})"
    return f"splat ({kind} {str(bool(number)).lower() if kind == BOOL else int(number) % 2**64})"


def select(condition: Number, chosen: Number, otherwise: Number) -> Number:
    """`chosen if condition else otherwise`. Numba's compiled functions can call it too, like the next three."""
    if not isinstance(condition, Value):
        return chosen if condition else otherwise
    listing = condition.listing
    kind = common_kind(chosen, otherwise)
    choices = ", ".join(f"{vector(kind)} {spell(listing, number, kind)}" for number in (chosen, otherwise))
    return Value(listing, kind, listing.let(f"select {vector(BOOL)} {condition.name}, {choices}"))


def larger(first: Number, second: Number) -> Number:
    """Python's `max`: the first, unless the second is greater."""
    return select(second > first, second, first)


def smaller(first: Number, second: Number) -> Number:
    """Python's `min`: the first, unless the second is less."""
    return select(second < first, second, first)


def clip(value: Number, low: Number, high: Number) -> Number:
    """The nearest number in [low, high]. NaN stays NaN."""
    return smaller(larger(value, low), high)
