"""An affine model of expressions over a box, with a proved remainder (Lemma 31).

A tube needs one at every step, so the commonest operations have rules here that are quicker and sharper than those of
`algebra.enclosure`. Every other is left to that, as a *piece*: an expression in its own few variables.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...._compile.jit import helper, inlined, lean_kernel
from ...._support import Array
from ....algebra import expr as e
from ....algebra.enclosure import HI, MID, REST, SLOPES, Enclosure, enclose
from ....algebra.expr import ADD, CONST, COS, MUL, NEG, RECIP, SIN, SQR, SQRT, SUB, TAN, VAR, Expr
from ....algebra.interval import EPS, LIBRARY_ULPS, TINY
from ....proofs.balls import UP
from .sets import absolute_inner

_OWN_RULES = (ADD, SUB, MUL, NEG, SQR, RECIP, SIN, COS)
_PIECE = -1  # in place of an operation
_SHARED, _MIX = 3, 4  # the last columns of `Program.code`
_LEAST_SPREAD = 1e-3  # the share of its spread over the box that a mix keeps, which then still bounds rounding
_WIDEST_ANGLE = 1.0  # beyond this, ±1 says more of a sine than its tangent does

LOW, HIGH, MIDDLE, RADIUS = range(4)  # the rows of a box, which has a column per variable
VALUE, SPREAD, REMAINDER = range(3)  # of a node. SPREAD bounds the linear part, and REMAINDER all that is left


class Pieces(NamedTuple):
    """Piece k is rows starts[k] to starts[k + 1] of an `Enclosure`'s code, in `variables[k]`. These end at -1."""

    code: Array
    values: Array
    starts: Array
    variables: Array


class Program(NamedTuple):
    """A row (operation, first, second, shared, mix) per node. `constants` has a constant's VALUE and REMAINDER.

    The remainder of a shared term becomes one more variable in [-1, 1], so that it keeps its sign from row to row.
    `shared` counts such terms from 1, and their variables are the last, in the reverse order. `mix` counts the
    mixes of inputs from 1.
    """

    code: Array
    constants: Array
    roots: Array
    pieces: Pieces


class PieceScratch(NamedTuple):
    """Working memory of `enclose_piece`."""

    low: Array
    high: Array
    forms: Array


def pieces(roots: Sequence[Expr]) -> Pieces:
    """Each expression in the variables that it uses, so that its cost does not grow with the others."""
    used = [[i for i in range(root.uses.bit_length()) if root.uses >> i & 1] for root in roots]
    variables = np.full((len(roots), max(map(len, used), default=0) + 1), -1)
    codes = [np.zeros((0, 3), np.int64)]
    values = [np.zeros(0)]
    starts = [0]
    for root, own, row in zip(roots, used, variables):
        row[: len(own)] = own
        renumbered = dict(zip((e.variables(1, i)[0] for i in own), e.variables(len(own))))
        enclosure = Enclosure(e.substitute([root], renumbered), len(own))
        codes.append(enclosure.code + np.array([0, starts[-1], starts[-1]]))
        values.append(enclosure.values)
        starts.append(starts[-1] + len(enclosure.code))
    return Pieces(np.concatenate(codes), np.concatenate(values), np.array(starts), variables)


def shared_terms(roots: Sequence[Expr]) -> list[Expr]:
    """The nonlinear terms that several of the expressions add, as a flow leaves one tank and fills the next."""
    readers: Counter[Expr] = Counter()
    for root in roots:
        added = {root}
        for node in reversed(e.walk([root])):
            if node not in added or node.degree <= 1:
                continue
            if node.op in (ADD, SUB, NEG) or (node.op == MUL and not node.args[0].uses):
                added.update(node.args)
            else:
                readers[node] += 1
    return [term for term, count in readers.items() if count > 1]


def input_mixes(roots: Sequence[Expr], states: int, inputs: int) -> list[Expr]:
    """The sums of several secure inputs that enter a nonlinear term, as the rotors' thrusts do.

    A feedback may swing each input widely and their sum but little. The variables are the states, then these inputs.
    """
    curved = (arg for node in e.walk(roots) if node.degree > 1 and node.op not in (ADD, SUB) for arg in node.args)
    linear = (arg for arg in curved if arg.degree == 1 and not arg.uses % (1 << states))
    return list(dict.fromkeys(arg for arg in linear if (arg.uses % (1 << states + inputs)).bit_count() > 1))


def _has_rule(node: Expr) -> bool:
    """Under a root, intervals know a sum of squares not to be negative, and the rules here do not."""
    return bool(node.uses) and (node.op in _OWN_RULES or (node.op == SQRT and node.args[0].degree <= 1))


def _without_tangents(roots: Sequence[Expr]) -> list[Expr]:
    tangents = [node for node in e.walk(roots) if node.op == TAN and node.uses]
    return e.substitute(roots, {node: e.apply(SIN, *node.args) / e.apply(COS, *node.args) for node in tangents})


def program(rates: Sequence[Expr], most_shared: int, mixes: Sequence[Expr] = ()) -> Program:
    """The instructions for `linearise`."""
    roots = _without_tangents(rates)
    needed = set(roots)
    for node in reversed(e.walk(roots)):
        if node in needed and _has_rule(node):
            needed.update(node.args)
    place = {node: index for index, node in enumerate(node for node in e.walk(roots) if node in needed)}
    code = np.zeros((len(place), _MIX + 1), np.int64)
    for number, term in enumerate(shared_terms(roots)[:most_shared], 1):
        code[place[term], _SHARED] = number
    for number, mix in enumerate(mixes, 1):
        if mix in place:
            code[place[mix], _MIX] = number
    constants = np.zeros((len(place), 3))
    others: list[Expr] = []
    for node, index in place.items():
        if not node.uses:
            code[index, 0] = CONST
            constants[index, [VALUE, REMAINDER]] = Enclosure([node], 1).forms([0.0], [0.0])[0, [MID, REST]]
        elif node.op == VAR:
            code[index, :2] = VAR, node.value
        elif _has_rule(node):
            code[index, :3] = node.op, place[node.args[0]], place[node.args[-1]]
        else:
            code[index, :2] = _PIECE, len(others)
            others.append(node)
    return Program(code, constants, np.array([place[root] for root in roots], np.int64), pieces(others))


def piece_scratch(own: Pieces) -> PieceScratch:
    width = own.variables.shape[1]
    return PieceScratch(np.zeros(width), np.zeros(width), np.zeros((len(own.code), SLOPES + width)))


@inlined
def set_side(box: Array, i: int, low: float, high: float) -> None:
    """The middle and the radius are those that `enclose` takes. The radius is not zero, since slopes divide by it."""
    high = max(high, low + 4 * TINY)
    middle = 0.5 * low + 0.5 * high
    box[LOW, i], box[HIGH, i], box[MIDDLE, i] = low, high, middle
    box[RADIUS, i] = max(high - middle, middle - low, TINY) * (1 + 4 * EPS)


@helper
def enclose_piece(own: Pieces, k: int, box: Array, scratch: PieceScratch) -> float:
    """An upper bound on piece k over the box. It is NaN if the piece may be undefined there."""
    for j, i in enumerate(own.variables[k]):
        if i >= 0:
            scratch.low[j], scratch.high[j] = box[LOW, i], box[HIGH, i]
    enclose(own.code, own.values, own.starts[k], own.starts[k + 1], scratch.low, scratch.high, scratch.forms, True)
    return scratch.forms[own.starts[k + 1] - 1, HI]


@helper
def piece_model(own: Pieces, k: int, box: Array, scratch: PieceScratch, slopes: Array) -> tuple[float, float, float]:
    """After `enclose_piece`, set the slopes of its variables, and return its VALUE, SPREAD and REMAINDER."""
    form = scratch.forms[own.starts[k + 1] - 1]
    spread = 0.0
    remainder = form[REST]
    for j, i in enumerate(own.variables[k]):
        if i >= 0:
            slopes[i] = form[SLOPES + j] / box[RADIUS, i]
            spread += abs(form[SLOPES + j])
            remainder += 16 * EPS * abs(slopes[i]) * (abs(box[MIDDLE, i]) + box[RADIUS, i])
    return form[MID], spread * UP, remainder * UP


@inlined
def _wave(op: int, angle: float, width: float) -> tuple[float, float, float]:
    """The value, slope and remainder of a sine or cosine. Half of its quadratic term goes in the value."""
    if width > _WIDEST_ANGLE:
        return 0.0, 0.0, 1.0
    sine, cosine = np.sin(angle), np.cos(angle)
    value, slope = (sine, cosine) if op == SIN else (cosine, -sine)
    bend = 0.25 * value * width**2
    return value - bend, slope, abs(bend) + width**3 / 6 + LIBRARY_ULPS * EPS * (abs(value) + width)


@inlined
def _reciprocal(middle: float, width: float) -> tuple[float, float, float]:
    """As `_wave`. It is NaN if the range holds 0."""
    nearest = abs(middle) - width * UP
    if not nearest > 0:
        return np.nan, np.nan, np.nan
    value = 1 / middle
    bend = 0.5 * (width * value) ** 2 / nearest
    return value + np.copysign(bend, middle), -(value**2), bend + TINY * width  # the slope may underflow


@inlined
def _root(middle: float, width: float) -> tuple[float, float, float]:
    """As `_wave`. The root is furthest below its tangent at the lower end, and is NaN if that is negative."""
    value = np.sqrt(middle)
    bend = (width / (value + np.sqrt(middle - width * UP))) ** 2 / (4 * value)
    return value - bend, 0.5 / value, bend + 4 * EPS * value


@lean_kernel
def linearise(own: Program, box: Array, nodes: Array, slopes: Array, scratch: PieceScratch, swings: Array) -> None:
    """On the box, each node is within REMAINDER of VALUE + slopes @ (z - middle). `slopes` must begin as zeros.

    That is wherever each mix of inputs is within its place in `swings` of its value at the middle.
    """
    for d in range(len(own.code)):
        op, a, b = own.code[d, 0], own.code[d, 1], own.code[d, 2]
        shared, mix = own.code[d, _SHARED], own.code[d, _MIX]
        if op == CONST:
            value, spread, remainder = own.constants[d, VALUE], 0.0, own.constants[d, REMAINDER]
        elif op == VAR:
            value, spread, remainder = box[MIDDLE, a], box[RADIUS, a], 0.0
            slopes[d, a] = 1.0
        elif op == _PIECE:
            enclose_piece(own.pieces, a, box, scratch)
            value, spread, remainder = piece_model(own.pieces, a, box, scratch, slopes[d])
        else:
            x, y = nodes[a, VALUE], nodes[b, VALUE]
            x_width = nodes[a, SPREAD] + nodes[a, REMAINDER]
            y_width = nodes[b, SPREAD] + nodes[b, REMAINDER]
            q = curved = 0.0  # the node is value + p*(a - x) + q*(b - y) ± curved
            if op == MUL:
                value, p, q, curved = x * y, y, x, x_width * y_width
            elif op == ADD:
                value, p, q = x + y, 1.0, 1.0
            elif op == SUB:
                value, p, q = x - y, 1.0, -1.0
            elif op == NEG:
                value, p = -x, -1.0
            elif op == SQR:
                curved = 0.5 * x_width**2
                value, p = x * x + curved, 2 * x
            elif op == RECIP:
                value, p, curved = _reciprocal(x, x_width)
            elif op == SQRT:
                value, p, curved = _root(x, x_width)
            else:
                value, p, curved = _wave(op, x, x_width)
            for i in range(slopes.shape[1]):
                slopes[d, i] = p * slopes[a, i] + q * slopes[b, i]
            spread = (abs(p) * nodes[a, SPREAD] + abs(q) * nodes[b, SPREAD]) * UP
            carried = abs(p) * nodes[a, REMAINDER] + abs(q) * nodes[b, REMAINDER]  # NaN if either may be undefined
            remainder = (curved + carried + 4 * EPS * (abs(value) + spread / _LEAST_SPREAD)) * UP + TINY
        if mix:
            over_the_box = absolute_inner(slopes[d, : box.shape[1]], box[RADIUS])
            spread = min(spread, swings[mix - 1] * UP + _LEAST_SPREAD * over_the_box)
        if shared:
            slopes[d, -shared] = remainder
            spread, remainder = (spread + remainder) * UP, 0.0 * remainder
        nodes[d, VALUE], nodes[d, SPREAD], nodes[d, REMAINDER] = value, spread, remainder
