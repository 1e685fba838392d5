"""Expression graphs and their derivatives.

Equal subexpressions are one object. A simplification is made only when it keeps both the value over the reals and the
domain, so a graph means just what was written, with each literal read as the nearest double. Thus 0*sin(x) becomes 0,
but 0*log(x) stays.
"""

from __future__ import annotations

import itertools
import math
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import IntEnum
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

Listing = tuple[list[tuple[int, float, list[int]]], list[int]]
_LARGEST_FOLDED = 1e300  # a larger constant stays a node, whose overflow is reported
_OWN_ULPS = 4  # the most by which one operation of the C library is taken to be off
_MAX_RELATIVE_DEGREE = 4  # as deep as a quadrotor's position lies below its thrusts

_NODES: weakref.WeakValueDictionary[tuple[float, ...], Expr] = weakref.WeakValueDictionary()


class Smoothness(IntEnum):
    """How regular an expression is where it is defined. A larger value is smoother."""

    DISCONTINUOUS = 0
    KINKED = 1
    SMOOTH = 2


class Domain(NamedTuple):
    """An operation is defined where `guard`, a function of its argument, has one of these signs."""

    failure: str
    signs: tuple[int, ...]
    guard: Callable[[Expr], Expr] = lambda a: a


class Operation(NamedTuple):
    """All that is known of an operation, but for its rules in `interval`, which are compiled."""

    evaluate: Callable[..., float]
    slope: Callable[[Expr, Expr], Expr] | None  # of y = op(a), from a and y. `_partial` has those of two arguments
    name: str = ""  # in plant files
    symbol: str = ""  # in the C library, if generated code has no instruction for it
    smoothness: Smoothness = Smoothness.SMOOTH
    periods: int = 0  # in a turn of 2*pi
    domain: Domain | None = None


OPERATIONS: dict[int, Operation] = {}


def _define(op: int, operation: Operation) -> int:
    OPERATIONS[op] = operation
    return op


def _library(op: int, name: str, evaluate: np.ufunc, slope: Callable[[Expr, Expr], Expr], **facts: Any) -> int:
    """A function that plant files and the C library call by the same name."""
    return _define(op, Operation(evaluate, slope, name, name, **facts))


POSITIVE, NOT_NEGATIVE, NOT_ZERO = (1,), (0, 1), (-1, 1)
_DIVISOR = Domain("a division by zero", NOT_ZERO)
_RADICAND = Domain("the square root of a negative number", NOT_NEGATIVE)
_LOGARITHM = Domain("the logarithm or fractional power of a number <= 0", POSITIVE)
_OFF_THE_POLES = Domain("a pole of tan", NOT_ZERO, lambda a: apply(COS, a))
_WITHIN_ONE = Domain("asin or acos of a number beyond ±1", NOT_NEGATIVE, lambda a: 1 - a**2)
_OFF_THE_JUMP = Domain("the derivative of a jump", NOT_ZERO)
_JUMPS, _KINKED = Smoothness.DISCONTINUOUS, Smoothness.KINKED

# These numbers enter fingerprints and pickles, so they never change. `tape` has 25 to 28.
CONST, VAR = 0, 1
ADD = _define(2, Operation(np.add, None))
SUB = _define(3, Operation(np.subtract, None))
MUL = _define(4, Operation(np.multiply, None))
NEG = _define(5, Operation(np.negative, None))
SQR = _define(6, Operation(np.square, lambda a, y: 2 * a))
RECIP = _define(7, Operation(np.reciprocal, lambda a, y: -(y**2), domain=_DIVISOR))
SIN = _library(11, "sin", np.sin, lambda a, y: apply(COS, a), periods=1)
COS: int = _library(12, "cos", np.cos, lambda a, y: -apply(SIN, a), periods=1)
TAN = _library(13, "tan", np.tan, lambda a, y: 1 + y**2, periods=2, domain=_OFF_THE_POLES)
ASIN = _library(19, "asin", np.arcsin, lambda a, y: ONE / apply(SQRT, 1 - a**2), domain=_WITHIN_ONE)
ACOS = _library(20, "acos", np.arccos, lambda a, y: -(ONE / apply(SQRT, 1 - a**2)), domain=_WITHIN_ONE)
ATAN = _library(18, "atan", np.arctan, lambda a, y: ONE / (1 + a**2))
SINH = _library(21, "sinh", np.sinh, lambda a, y: apply(COSH, a))
COSH: int = _library(22, "cosh", np.cosh, lambda a, y: apply(SINH, a))
TANH = _library(14, "tanh", np.tanh, lambda a, y: 1 - y**2)
EXP = _library(9, "exp", np.exp, lambda a, y: y)
LOG = _library(10, "log", np.log, lambda a, y: ONE / a, domain=_LOGARITHM)
SQRT: int = _define(8, Operation(np.sqrt, lambda a, y: lift(0.5) / y, "sqrt", domain=_RADICAND))
ABS = _define(15, Operation(np.abs, lambda a, y: apply(SIGN, a), "abs", smoothness=_KINKED))
SIGN: int = _define(16, Operation(np.sign, lambda a, y: apply(KINK, a), "sign", smoothness=_JUMPS))
# The derivative of SIGN: zero, and undefined where its argument is zero. It marks a jump in every later derivative.
KINK: int = _define(17, Operation(lambda _: 0.0, lambda a, y: y, smoothness=_JUMPS, domain=_OFF_THE_JUMP))
MAX = _define(23, Operation(np.maximum, None, smoothness=_KINKED))
ATAN2 = _define(24, Operation(lambda y, x: np.arctan2(y + 0.0, x + 0.0), None, smoothness=_JUMPS))
# Of (c, a, b): a where c <= 0, and b where c > 0. Only the branch that is taken need be defined.
WHERE = _define(29, Operation(lambda c, a, b: a if c <= 0 else b if c > 0 else math.nan, None, smoothness=_JUMPS))
BINARY = (ADD, SUB, MUL, MAX, ATAN2)


class Expr:
    """A node: the operation `op` on `args`, or a literal or a variable, whose `value` says which."""

    __slots__ = ("__weakref__", "args", "defined", "degree", "error", "number", "op", "sign", "uses", "value")
    __array_ufunc__ = None
    op: int
    args: tuple[Expr, ...]
    value: float
    uses: int  # bit i is set if variable i occurs in it
    degree: float  # an upper bound; inf unless it is a polynomial
    number: float  # its value in floating point; NaN if a variable occurs in it
    error: float  # without variables: an estimate of the most that rounding has moved `number`
    sign: float  # that of `number`, if beyond doubt. With variables: 1 if positive, 0 if never negative. Else NaN
    defined: bool  # whether its structure shows that it is defined everywhere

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
            return self if power else 1 + 0 * self
        return self * self ** (power - 1) if power % 2 else apply(SQR, self ** (power // 2))

    def __reduce__(self) -> tuple[object, ...]:
        return _rebuild, (listing([self]),)


Term = Expr | float


def _node(op: int, args: tuple[Expr, ...] = (), value: float = 0.0) -> Expr:
    key = (op, value, *map(id, args))
    node = _NODES.get(key)
    if node is None:
        node = Expr()
        node.op = op
        node.args = args
        node.value = value
        node.number = math.nan
        if op == VAR:
            node.uses, node.degree, node.sign, node.defined = 1 << int(value), 1, math.nan, True
        elif args and (uses := args[0].uses | args[len(args) // 2].uses | args[-1].uses):
            node.uses = uses
            node.degree = _degree(op, args[0].degree, args[-1].degree)
            node.sign = _sign(op, args[0].sign, args[-1].sign)
            node.defined = all(arg.defined for arg in args) and not may_fail(node)
        else:
            node.uses = node.degree = 0
            node.number = number = _evaluate(op, [arg.number for arg in args]) if args else value
            node.error = _rounding(op, args, number) if args else 0.0
            is_sure = math.isfinite(number) and (not args or abs(number) > node.error)
            node.sign = (number > 0) - (number < 0) if is_sure else math.nan
            node.defined = math.isfinite(number) and all(arg.defined for arg in args) and not may_fail(node)
        _NODES[key] = node
    return node


def _evaluate(op: int, numbers: Sequence[float]) -> float:
    with np.errstate(all="ignore"):
        return float(OPERATIONS[op].evaluate(*numbers))


def _rounding(op: int, args: Sequence[Expr], number: float) -> float:
    """What the arguments' errors can do, plus the operation's own. NaN if they reach beyond its domain."""
    corners = itertools.product(*((arg.number - arg.error, arg.number + arg.error) for arg in args))
    return float(np.max([abs(_evaluate(op, corner) - number) for corner in corners])) + _OWN_ULPS * math.ulp(number)


def _degree(op: int, a: float, b: float) -> float:
    if op in (ADD, SUB, NEG):
        return max(a, b)
    return a + b if op in (MUL, SQR) else math.inf


def _sign(op: int, a: float, b: float) -> float:
    """Just enough to see that the likes of 1/(1 + x²) and hypot(x, y) are defined everywhere."""
    if op in (ADD, MUL) and a >= 0 and b >= 0:
        return max(a, b) if op == ADD else a * b
    if op in (SQR, ABS, SQRT):
        return 1 if a == 1 else 0
    return 1 if op == EXP or (op == RECIP and a == 1) else math.nan


def may_fail(node: Expr) -> bool:
    """Whether the node's own operation may be undefined where its arguments are defined."""
    domain = OPERATIONS[node.op].domain if node.args else None
    return domain is not None and domain.guard(node.args[0]).sign not in domain.signs


def lift(term: Term) -> Expr:
    """A number as a constant node; an expression as it is."""
    return term if isinstance(term, Expr) else _node(CONST, value=float(term) + 0.0)


ZERO = lift(0.0)
ONE: Expr = lift(1.0)


def variables(count: int, first: int = 0) -> list[Expr]:
    """Consecutive variables."""
    return [_node(VAR, value=index) for index in range(first, first + count)]


def _binary(op: int, a: Expr, b: Expr) -> Expr:
    if op == MUL:
        if (a is ZERO and b.defined) or (b is ZERO and a.defined):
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
        if abs(exact) < _LARGEST_FOLDED and float(exact) == exact:
            return lift(float(exact))
    return _node(op, (a, b))


def apply(op: int, *args: Expr) -> Expr:
    """The node for an operation on existing nodes."""
    if op == MAX and all(arg.op == CONST and not math.isnan(arg.value) for arg in args):
        return lift(max(args[0].value, args[1].value))
    if op in (MAX, ATAN2):
        return _node(op, args)
    if op == WHERE:
        return where(*args)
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


def where(condition: Expr, below: Term, above: Term) -> Expr:
    """`below` where the condition is at most 0, and `above` where it is positive."""
    below, above = lift(below), lift(above)
    if condition.op == CONST and not math.isnan(condition.value):
        return below if condition.value <= 0 else above
    return below if below is above and condition.defined else _node(WHERE, (condition, below, above))


def total(terms: Iterable[Term]) -> Expr:
    """The sum."""
    return lift(sum(terms, ZERO))


def weighted(weight: Term, term: Term) -> Expr:
    """A term of a formula, which is absent if a factor is zero. Unlike in a product, the other need not be defined."""
    factors = lift(weight), lift(term)
    return ZERO if ZERO in factors else _binary(MUL, *factors)


def dot(left: Iterable[Term], right: Iterable[Term]) -> Expr:
    """The inner product, as a sum of `weighted` terms."""
    return total(weighted(a, b) for a, b in zip(left, right, strict=True))


def positive_part(term: Expr) -> Expr:
    """max(term, 0)."""
    return 0.5 * (term + abs(term))


def maximum(first: Term, *others: Term) -> Expr:
    """The largest."""
    largest = lift(first)
    for term in others:
        largest = apply(MAX, largest, lift(term))
    return largest


def minimum(*terms: Term) -> Expr:
    """The smallest."""
    return -maximum(*(-lift(term) for term in terms))


def hypot(*terms: Expr) -> Expr:
    """The Euclidean length. Its abs changes no value, and marks the kink at zero."""
    return abs(apply(SQRT, total(term**2 for term in terms)))


def under_hypot(root: Expr) -> Expr | None:
    """The sum of squares, if the expression is a `hypot`."""
    if root.op != ABS or root.args[0].op != SQRT:
        return None
    squares = root.args[0].args[0]
    rest = squares
    while rest.op == ADD and rest.args[1].op == SQR:
        rest = rest.args[0]
    return squares if rest.op == SQR else None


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


def listing(roots: Sequence[Expr]) -> Listing:
    """The graph as plain data: (operation, value, argument positions) per node, and the roots' positions."""
    place = {node: index for index, node in enumerate(walk(roots))}
    nodes = [(node.op, node.value, [place[arg] for arg in node.args]) for node in place]
    return nodes, [place[root] for root in roots]


def _rebuild(data: Listing) -> Expr:
    entries, (root,) = data
    nodes: list[Expr] = []
    for op, value, args in entries:
        nodes.append(_node(op, tuple(nodes[arg] for arg in args), value))
    return nodes[root]


def substitute(roots: Sequence[Expr], mapping: Mapping[Expr, Term], drop_zeros: bool = False) -> list[Expr]:
    """The expressions with these nodes replaced.

    With `drop_zeros`, a product is left out if the replacement makes a factor zero: u/x becomes 0, and not 0/x. That
    can enlarge the domain, so the caller must account for where the roots themselves are undefined.
    """
    new: dict[Expr, Expr] = {}
    for node in walk(roots):
        if node in mapping:
            new[node] = lift(mapping[node])
        elif drop_zeros and node.op == MUL and any(arg.uses and new[arg] is ZERO for arg in node.args):
            new[node] = ZERO
        else:
            new[node] = apply(node.op, *(new[arg] for arg in node.args)) if node.uses and node.args else node
    return [new[root] for root in roots]


def _partial(node: Expr, side: int) -> Expr:
    """The derivative of a nonlinear operation by its argument on this side."""
    own = node.args[side]
    other = node.args[side - 1]
    if slope := OPERATIONS[node.op].slope:
        return slope(own, node)
    if node.op == MUL:
        return other
    if node.op == MAX:
        return 0.5 + 0.5 * apply(SIGN, own - other)
    y, x = node.args  # of ATAN2
    off_the_cut = 1 + apply(KINK, abs(y) + maximum(x, 0.0))  # undefined where y = 0 and x <= 0
    return (-y if side else x) / (x**2 + y**2) * off_the_cut


def gradient(root: Expr, wrt: Sequence[Expr]) -> list[Expr]:
    """Partial derivatives, in reverse mode: the graph grows by a constant factor.

    Over a box with a kink, their enclosure holds every one-sided slope. Over one with a jump, or across the
    edge of the root's domain, it is undefined, even if a factor is zero.
    """
    mask = sum(variable.uses for variable in wrt)
    nodes = walk([root])
    switches: dict[Expr, list[Expr]] = {}
    for node in nodes:
        if node.op == WHERE and node.uses & mask:
            # Each branch is differentiated apart, so that its slopes too count only where it is taken (Lemma 40).
            condition = node.args[0]
            below, above = (_reverse(walk([branch]), wrt, switches) for branch in node.args[1:])
            jumps = (apply(KINK, condition) if condition.uses & variable.uses else ZERO for variable in wrt)
            switches[node] = [where(condition, a, b) + jump for a, b, jump in zip(below, above, jumps)]
    return _reverse(nodes, wrt, switches)


def _reverse(nodes: Sequence[Expr], wrt: Sequence[Expr], known: Mapping[Expr, Sequence[Expr]]) -> list[Expr]:
    """The gradient of the last node of a walk, given the gradients of some others."""
    mask = sum(variable.uses for variable in wrt)
    adjoint = {nodes[-1]: ONE}
    for node in reversed(nodes):
        if node not in adjoint:
            continue
        bar = adjoint[node]
        if node in known:
            for variable, slope in zip(wrt, known[node]):
                if node.uses & variable.uses:
                    adjoint[variable] = adjoint.get(variable, ZERO) + bar * slope
            continue
        for side, arg in enumerate(node.args):
            if not arg.uses & mask:
                continue
            if node.op in (ADD, SUB, NEG):
                part = -bar if node.op == NEG or (node.op == SUB and side) else bar
            else:
                part = bar * _partial(node, side)
            adjoint[arg] = adjoint.get(arg, ZERO) + part
    return [adjoint.get(variable, ZERO) for variable in wrt]


def lie(root: Expr, field: Sequence[Term]) -> Expr:
    """Derivative along a vector field on the first len(field) variables."""
    return dot(gradient(root, variables(len(field))), field)


def input_effect(root: Expr, drift: Sequence[Expr], column: Sequence[Term]) -> Expr:
    """The effect of a push along `column` on the first time derivative of `root` that it reaches."""
    for _ in range(min(len(drift), _MAX_RELATIVE_DEGREE)):
        if (effect := lie(root, column)) is not ZERO:
            break
        root = lie(root, drift)
    return effect


def smoothness(roots: Iterable[Expr]) -> Smoothness:
    """The least regularity that the operations in these expressions allow."""
    found = (OPERATIONS[node.op].smoothness for node in walk(roots) if node.uses and node.args)
    return min(found, default=Smoothness.SMOOTH)
