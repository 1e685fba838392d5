"""Expression graphs and their derivatives.

Equal subexpressions are one object. A simplification is made only when it is exact over the reals, so a
graph means just what was written, with each literal read as the nearest double.
"""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

CONST, VAR, ADD, SUB, MUL, NEG, SQR, RECIP, SQRT, EXP, LOG, SIN, COS, TAN, TANH, ABS, SIGN, KINK = range(18)
# KINK is the derivative of SIGN: zero, and undefined where its argument is zero.

_NODES: weakref.WeakValueDictionary[tuple[Any, ...], Expr] = weakref.WeakValueDictionary()


class Expr:
    """A node. `uses` has bit i set if it depends on variable i; `degree` is inf unless it is polynomial."""

    __slots__ = ("__weakref__", "args", "degree", "op", "uses", "value")
    __array_ufunc__ = None
    op: int
    args: tuple[Expr, ...]
    value: float
    uses: int
    degree: float

    def __add__(self, other: Term) -> Expr:
        return _binary(ADD, self, lift(other))

    def __radd__(self, other: Term) -> Expr:
        return _binary(ADD, lift(other), self)

    def __sub__(self, other: Term) -> Expr:
        return _binary(SUB, self, lift(other))

    def __rsub__(self, other: Term) -> Expr:
        return _binary(SUB, lift(other), self)

    def __mul__(self, other: Term) -> Expr:
        return _binary(MUL, self, lift(other))

    def __rmul__(self, other: Term) -> Expr:
        return _binary(MUL, lift(other), self)

    def __truediv__(self, other: Term) -> Expr:
        return self * apply(RECIP, lift(other))

    def __neg__(self) -> Expr:
        return apply(NEG, self)

    def __abs__(self) -> Expr:
        return apply(ABS, self)

    def __pow__(self, power: int) -> Expr:
        if power < 0:
            return apply(RECIP, self**-power)
        if power < 2:
            return self if power else ONE
        return self * self ** (power - 1) if power % 2 else apply(SQR, self ** (power // 2))

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuild, (listing([self]),)


Term = Expr | float


def _node(op: int, args: tuple[Expr, ...] = (), value: float = 0.0) -> Expr:
    key = (op, value, *map(id, args))
    node = _NODES.get(key)
    if node is None:
        node = Expr()
        node.op, node.args, node.value = op, args, value
        if not args:
            node.uses, node.degree = (1 << int(value), 1) if op == VAR else (0, 0)
        else:
            a, b = args[0], args[-1]
            node.uses = a.uses | b.uses
            if op in (ADD, SUB, NEG) or not node.uses:
                node.degree = max(a.degree, b.degree)
            else:
                node.degree = a.degree + b.degree if op in (MUL, SQR) else math.inf
        _NODES[key] = node
    return node


def lift(term: Term) -> Expr:
    return term if isinstance(term, Expr) else _node(CONST, value=float(term) + 0.0)


ZERO, ONE = lift(0.0), lift(1.0)


def variables(count: int, first: int = 0) -> list[Expr]:
    return [_node(VAR, value=index) for index in range(first, first + count)]


def _binary(op: int, a: Expr, b: Expr) -> Expr:
    if op == MUL:
        if a is ZERO or b is ZERO:
            return ZERO
        if a is ONE or b is ONE:
            return b if a is ONE else a
        if a.uses and not b.uses:
            a, b = b, a
    elif b is ZERO:
        return a
    elif a is ZERO:
        return b if op == ADD else -b
    if a.op == b.op == CONST and math.isfinite(a.value * b.value + a.value + b.value):
        x, y = Fraction(a.value), Fraction(b.value)
        exact = x + y if op == ADD else x - y if op == SUB else x * y
        if abs(exact) < 1e300 and float(exact) == exact:
            return lift(float(exact))
    return _node(op, (a, b))


def apply(op: int, *args: Expr) -> Expr:
    """The node for an operation on existing nodes."""
    if len(args) == 2:
        return _binary(op, *args)
    (a,) = args
    if a.op == CONST and op in (NEG, ABS):
        return lift(-a.value if op == NEG else abs(a.value))
    if op == NEG and a.op == NEG:
        return a.args[0]
    if (a is ZERO and op in (SQR, SQRT, SIN, TAN, TANH)) or (a is ONE and op in (SQR, SQRT, RECIP)):
        return a
    return _node(op, args)


def total(terms: Iterable[Term]) -> Expr:
    return lift(sum(terms, ZERO))


def dot(left: Iterable[Term], right: Iterable[Term]) -> Expr:
    return total(lift(a) * b for a, b in zip(left, right, strict=True))


def positive_part(term: Expr) -> Expr:
    return 0.5 * (term + abs(term))


def walk(roots: Iterable[Expr]) -> list[Expr]:
    """Every node under the roots, arguments first. No recursion: long sums make deep graphs."""
    seen: set[Expr] = set()
    order = []
    stack = [(root, False) for root in roots][::-1]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return order


def listing(roots: Sequence[Expr]) -> tuple[list[tuple[int, float, list[int]]], list[int]]:
    """The graph as plain data: (operation, value, argument positions) per node, and the roots' positions."""
    place = {node: index for index, node in enumerate(walk(roots))}
    nodes = [(node.op, node.value, [place[arg] for arg in node.args]) for node in place]
    return nodes, [place[root] for root in roots]


def _rebuild(data: tuple[list[tuple[int, float, list[int]]], list[int]]) -> Expr:
    nodes: list[Expr] = []
    for op, value, args in data[0]:
        nodes.append(_node(op, tuple(nodes[arg] for arg in args), value))
    return nodes[data[1][0]]


def substitute(roots: Sequence[Expr], mapping: Mapping[Expr, Term]) -> list[Expr]:
    new: dict[Expr, Expr] = {}
    for node in walk(roots):
        if node in mapping:
            new[node] = lift(mapping[node])
        else:
            new[node] = apply(node.op, *(new[arg] for arg in node.args)) if node.uses and node.args else node
    return [new[root] for root in roots]


_SLOPES = {
    SQR: lambda a, y: 2 * a,
    RECIP: lambda a, y: -(y**2),
    SQRT: lambda a, y: lift(0.5) / y,
    EXP: lambda a, y: y,
    LOG: lambda a, y: ONE / a,
    SIN: lambda a, y: apply(COS, a),
    COS: lambda a, y: -apply(SIN, a),
    TAN: lambda a, y: 1 + y**2,
    TANH: lambda a, y: 1 - y**2,
    ABS: lambda a, y: apply(SIGN, a),
    SIGN: lambda a, y: apply(KINK, a),
    KINK: lambda a, y: y,
}


def gradient(root: Expr, wrt: Sequence[Expr]) -> list[Expr]:
    """Partial derivatives, in reverse mode: the graph grows by a constant factor."""
    mask = sum(variable.uses for variable in wrt)
    adjoint = {root: ONE}
    for node in reversed(walk([root])):
        if node not in adjoint:
            continue
        bar = adjoint[node]
        for side, arg in enumerate(node.args):
            if not arg.uses & mask:
                continue
            if node.op in (ADD, SUB, NEG):
                part = -bar if node.op == NEG or (node.op == SUB and side) else bar
            else:
                part = bar * (node.args[1 - side] if node.op == MUL else _SLOPES[node.op](arg, node))
            adjoint[arg] = adjoint.get(arg, ZERO) + part
    return [adjoint.get(variable, ZERO) for variable in wrt]


def lie(root: Expr, field: Sequence[Term]) -> Expr:
    """Derivative along a vector field on the first len(field) variables."""
    return dot(gradient(root, variables(len(field))), field)


def lever(root: Expr, drift: Sequence[Expr], column: Sequence[Term]) -> Expr:
    """The effect of a push along `column` on the first time derivative of `root` that it reaches."""
    for _ in range(min(len(drift), 4)):
        if (effect := lie(root, column)) is not ZERO:
            break
        root = lie(root, drift)
    return effect
