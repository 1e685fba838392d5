"""A tape inside a `Routine`: its instructions are written out one after another, and round as in `tape.run`."""

import math
from collections.abc import Sequence

from .._compile.simd import Number, Value, select
from .._compile.simd.listing import FLOAT
from .._compile.simd.values import call_library, spell
from .expr import BINARY, CONST, OPERATIONS, WHERE
from .tape import AXPY, MULADD, REGISTERS, SCALE, SHIFT, Tape


def _execute(op: int, a: Number, b: Number, c: Number, k: Number) -> Number:
    if op == CONST:
        return k
    if op == SCALE:
        return k * a
    if op == SHIFT:
        return a + k
    if op == AXPY:
        return k * a + b
    if op == MULADD:
        return a * b + c
    if op == WHERE:
        return select(a <= 0, b, select(a > 0, c, math.nan))
    operation = OPERATIONS[op]
    operands = (a, b) if op in BINARY else (a,)
    return call_library(a.listing, operation.symbol, *operands) if operation.symbol else operation.evaluate(*operands)


def evaluate(tape: Tape, inputs: Sequence[Value]) -> list[Number]:
    """The tape's outputs."""
    listing = inputs[0].listing
    registers: list[Number] = [*inputs, *[None] * (int(tape.code[0, REGISTERS]) - len(inputs))]
    for op, result, first, second, third, k in tape.code[1:].tolist():
        value = _execute(int(op), registers[int(first)], registers[int(second)], registers[int(third)], k)
        registers[int(result)] = Value(listing, FLOAT, spell(listing, value, FLOAT))
    return registers[tape.inputs : tape.inputs + tape.outputs]
