"""Floating-point evaluation of expressions, at one point or many.

A graph becomes a table of instructions that one compiled interpreter runs over blocks of points. The
inner loops are vectorised, and a new plant needs no compilation.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._compile.jit import helper, inlined, kernel
from .._support import Array
from . import expr as e
from .expr import ABS, ADD, ATAN2, CONST, MAX, MUL, NEG, RECIP, SQR, SQRT, SUB, VAR, WHERE, Expr

BLOCK = 64
# Fused forms, with k the instruction's constant: k*a, a + k, k*a + b, a*b + c. They round like their parts.
SCALE, SHIFT, AXPY, MULADD = range(25, 29)
# The columns of an instruction, and those of the row that precedes the instructions.
OP, RESULT, FIRST, SECOND, THIRD, CONSTANT = range(6)
INPUTS, OUTPUTS, REGISTERS = range(3)


class Step(NamedTuple):
    """An instruction, before registers are assigned."""

    op: int
    args: tuple[Expr, ...]
    constant: float = 0.0


def _select(roots: Sequence[Expr]) -> dict[Expr, Step]:
    """Choose an instruction for each node, absorbing constants and products that are used once."""
    nodes = e.walk(roots)
    value = {node: node.number for node in nodes if not node.uses}
    readers = Counter([*roots, *(arg for node in nodes for arg in node.args)])
    steps: dict[Expr, Step] = {}

    def product(node: Expr) -> bool:
        return node in steps and readers[node] == 1 and steps[node].op in (SCALE, MUL)

    for node in nodes:
        if node in value:
            steps[node] = Step(CONST, (), value[node])
        elif node.op != VAR:
            a, b = node.args[0], node.args[-1]
            sign = -1.0 if node.op == SUB else 1.0
            if node.op == ADD and (a in value or (product(a) and b not in value and not product(b))):
                a, b = b, a
            if node.op == MUL and a in value:
                steps[node] = Step(SCALE, (b,), value[a])
            elif node.op in (ADD, SUB) and b in value:
                steps[node] = Step(SHIFT, (a,), sign * value[b])
            elif node.op in (ADD, SUB) and product(b) and (steps[b].op == SCALE or node.op == ADD):
                op, args, k = steps.pop(b)
                steps[node] = Step(AXPY if op == SCALE else MULADD, (*args, a), sign * k)
            else:
                steps[node] = Step(node.op, node.args)
    needed = {*roots, *(arg for _, args, _ in steps.values() for arg in args)}
    return {node: step for node, step in steps.items() if node in needed}


class Tape:
    """Expressions in the first `inputs` variables, ready to evaluate.

    Registers hold the inputs, then the outputs, then scratch values. Row 0 of `code` has those counts.
    """

    def __init__(self, roots: Sequence[Expr], inputs: int) -> None:
        self.inputs = inputs
        self.outputs = len(roots)
        if any(root.uses >> inputs for root in roots):
            raise ValueError("an expression uses a variable that is not an input")
        steps = _select(roots)
        last = {arg: node for node, (_, args, _) in steps.items() for arg in args}
        where = {root: inputs + index for index, root in enumerate(roots) if root.op != VAR}
        size = fixed = inputs + len(roots)
        free: list[int] = []
        rows: list[list[float]] = []

        def register(node: Expr) -> int:
            return int(node.value) if node.op == VAR else where[node]

        for node, (op, args, k) in steps.items():
            if node not in where:
                where[node] = free.pop() if free else size
                size = max(size, where[node] + 1)
            rows.append([op, where[node], *map(register, args), *[0] * (3 - len(args)), k])
            # Freed only now: a result that overlaps its operand would defeat vectorisation.
            free += [where[a] for a in dict.fromkeys(args) if last[a] is node and register(a) >= fixed]
        for index, root in enumerate(roots):
            if register(root) != inputs + index:
                rows.append([SCALE, inputs + index, register(root), 0, 0, 1.0])
        self.code = np.array([[inputs, len(roots), size, 0, 0, 0], *rows], dtype=np.float64)

    def __call__(self, points: ArrayLike, shared: ArrayLike = ()) -> Array:
        """(..., k) -> (..., outputs). `shared` gives the remaining inputs, the same for every point."""
        points = np.asarray(points, dtype=np.float64)
        shared = np.array(shared, dtype=np.float64)
        if points.shape[-1] + len(shared) != self.inputs:
            raise ValueError(f"expected {self.inputs - len(shared)} values per point, got {points.shape[-1]}")
        flat = np.require(points.reshape(-1, points.shape[-1]), requirements=["C", "W"])
        return _evaluate(self.code, flat, shared).reshape(*points.shape[:-1], self.outputs)


class Jacobian:
    """The derivatives of expressions by the first `inputs` variables, ready to evaluate."""

    def __init__(self, roots: Sequence[Expr], inputs: int) -> None:
        x = e.variables(inputs)
        entries = [part for root in roots for part in e.gradient(root, x)]
        distinct = {part: index for index, part in enumerate(dict.fromkeys([e.ZERO, *entries]))}
        self._places = np.array([distinct[part] for part in entries], dtype=np.intp).reshape(len(roots), inputs)
        self._tape = Tape(list(distinct), inputs)

    def __call__(self, points: ArrayLike) -> Array:
        """(..., inputs) -> (..., outputs, inputs)."""
        return np.take(self._tape(points), self._places, axis=-1)


def _case(case: int, otherwise: Callable[[int, float], float]) -> Callable[[int, float], float]:
    """One link of a compiled chain of `if`, since compiled code cannot look a function up in a table."""
    function = e.OPERATIONS[case].evaluate

    def link(op: int, x: float) -> float:
        return function(x) if op == case else otherwise(op, x)

    link.__qualname__ = f"_case_{case}"  # cached code is linked by name
    return inlined(link)


_elementary: Callable[[int, float], float] = inlined(lambda op, x: 0.0)  # KINK, the only one that has no name
for _op in sorted((op for op, operation in e.OPERATIONS.items() if operation.name), reverse=True):
    _elementary = _case(_op, _elementary)


@helper
def run(code: Array, r: Array, width: int) -> None:
    """Execute the tape on the first `width` columns of the registers `r`."""
    lanes = np.uint64(width)
    for i in range(1, len(code)):
        op = int(code[i, OP])
        k = code[i, CONSTANT]
        # Unsigned indices need no test for wrapping, so the loops below vectorise.
        d = np.uint32(np.int32(code[i, RESULT]))
        a = np.uint32(np.int32(code[i, FIRST]))
        b = np.uint32(np.int32(code[i, SECOND]))
        c = np.uint32(np.int32(code[i, THIRD]))
        if op == AXPY:
            for j in range(lanes):
                r[d, j] = k * r[a, j] + r[b, j]
        elif op == SCALE:
            for j in range(lanes):
                r[d, j] = k * r[a, j]
        elif op == MULADD:
            for j in range(lanes):
                r[d, j] = r[a, j] * r[b, j] + r[c, j]
        elif op == MUL:
            for j in range(lanes):
                r[d, j] = r[a, j] * r[b, j]
        elif op == ADD:
            for j in range(lanes):
                r[d, j] = r[a, j] + r[b, j]
        elif op == SUB:
            for j in range(lanes):
                r[d, j] = r[a, j] - r[b, j]
        elif op == SQR:
            for j in range(lanes):
                r[d, j] = r[a, j] * r[a, j]
        elif op == SHIFT:
            for j in range(lanes):
                r[d, j] = r[a, j] + k
        elif op == NEG:
            for j in range(lanes):
                r[d, j] = -r[a, j]
        elif op == ABS:
            for j in range(lanes):
                r[d, j] = abs(r[a, j])
        elif op == SQRT:
            for j in range(lanes):
                r[d, j] = np.sqrt(r[a, j])
        elif op == RECIP:
            for j in range(lanes):
                r[d, j] = 1.0 / r[a, j]
        elif op == CONST:
            for j in range(lanes):
                r[d, j] = k
        elif op == MAX:
            for j in range(lanes):
                r[d, j] = np.maximum(r[a, j], r[b, j])
        elif op == WHERE:
            for j in range(lanes):
                r[d, j] = r[b, j] if r[a, j] <= 0 else r[c, j] if r[a, j] > 0 else np.nan
        elif op == ATAN2:  # adding zero turns -0.0 into 0.0, so that the angle on the cut is pi
            for j in range(lanes):
                r[d, j] = np.arctan2(r[a, j] + 0.0, r[b, j] + 0.0)
        else:
            for j in range(lanes):
                r[d, j] = _elementary(op, r[a, j])


@kernel
def registers(code: Array, count: int) -> Array:
    """Working memory for running a tape on `count` points, a block at a time."""
    return np.empty((int(code[0, REGISTERS]), min(count, BLOCK)))


@helper
def load(r: Array, first: int, points: Array, start: int, width: int) -> None:
    """Copy `width` points, from row `start` on, into the registers from `first` on."""
    for i in range(points.shape[1]):
        for j in range(width):
            r[first + i, j] = points[start + j, i]


@helper
def share(r: Array, first: int, values: Array) -> None:
    """Give every column the same values, in the registers from `first` on."""
    for i in range(len(values)):
        for j in range(r.shape[1]):
            r[first + i, j] = values[i]


@kernel
def _evaluate(code: Array, points: Array, shared: Array) -> Array:
    inputs = int(code[0, INPUTS])
    outputs = int(code[0, OUTPUTS])
    out = np.empty((len(points), outputs))
    r = registers(code, len(points))
    share(r, points.shape[1], shared)
    for start in range(0, len(points), BLOCK):
        width = min(BLOCK, len(points) - start)
        load(r, 0, points, start, width)
        run(code, r, width)
        for j in range(width):
            for i in range(outputs):
                out[start + j, i] = r[inputs + i, j]
    return out
