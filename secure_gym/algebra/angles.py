"""Variables that are angles: whether an expression repeats with a full turn, and lifting them to one turn."""

from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from .._compile.jit import shared
from .._compile.simd import Number
from .._support import Array
from . import expr as e
from .expr import Expr
from .interval import EPS
from .parser import rational

TURN = 2 * np.pi
FARTHEST_ANGLE = 1e8  # radians. Up to here `lift` is off by less than half of `LIFT_ROUNDING`
LIFT_ROUNDING = 1e-14
# 2*pi in two parts. The first has 24 bits, so its whole multiples are exact.
_TURN_HEAD = 6.283185482025146484375
_TURN_TAIL = -1.74845560007449713e-7
_END_ROUNDING = 1e-15  # an angle that a turn leaves this near an end is put on it, so that pi becomes -pi
_COARSE_OFFSET = 64.0  # adding it to a lifted angle may round by more than `LIFT_ROUNDING`


@shared
def lift(angle: Number, centre: Number) -> Number:
    """The same angle in [centre - pi, centre + pi), with its bits if it is there. For numbers, arrays and symbols."""
    low = centre - np.pi
    high = centre + np.pi
    for again in range(2):  # near either end, the first count of turns may be off by one
        slack = again * _END_ROUNDING
        turns = np.floor((angle - centre) / TURN + 0.5) * ((angle < low - slack) | (angle >= high + slack))
        angle = (angle - turns * _TURN_HEAD) - turns * _TURN_TAIL
    below_high = high - abs(high) * EPS / 2
    return -np.maximum(-np.maximum(angle, low), -below_high)


def wrap(states: Array, periodic: Array, centres: Array | float = 0.0) -> Array:
    """A copy of the states with these columns lifted, by default to [-pi, pi)."""
    wrapped = np.array(states, dtype=np.float64)
    angles = wrapped[..., periodic]
    if not (np.abs(angles - centres) < np.pi).all():
        with np.errstate(invalid="ignore", over="ignore"):
            wrapped[..., periodic] = lift(angles, centres)
    return wrapped


def as_lifted(roots: Sequence[Expr], periodic: Iterable[int]) -> list[Expr]:
    """The same functions, written so that an enclosure's bound on their rounding covers that of `lift` too."""
    angles = [e.variables(1, int(i))[0] for i in periodic]
    return e.substitute(roots, {x: x + _COARSE_OFFSET - _COARSE_OFFSET for x in angles}) if angles else list(roots)


def _turns(root: Expr, index: int, any_step: bool = False) -> dict[Expr, Fraction | None]:
    """For each node, the k by which it grows by k*s when the variable grows by s; None if none is known.

    The step s is a full turn, or any number. Where k is known, the step does not change the node's domain either.
    """
    turns: dict[Expr, Fraction | None] = {}
    for node in e.walk([root]):
        known = [k for arg in node.args if (k := turns[arg]) is not None]
        turns[node] = None
        if not node.uses >> index & 1:
            turns[node] = Fraction(0)
        elif node.op == e.VAR:
            turns[node] = Fraction(1)
        elif len(known) < len(node.args):
            continue
        elif not any(known):
            turns[node] = Fraction(0)
        elif node.op in (e.ADD, e.SUB):
            turns[node] = known[0] + known[1] if node.op == e.ADD else known[0] - known[1]
        elif node.op == e.NEG:
            turns[node] = -known[0]
        elif node.op == e.MUL and (factor := rational(node.args[0])) is not None:  # a constant factor comes first
            turns[node] = factor * known[1]
        elif (periods := e.OPERATIONS[node.op].periods) and not any_step and (known[0] * periods).denominator == 1:
            turns[node] = Fraction(0)
    return turns


def is_periodic(root: Expr, index: int) -> bool:
    """Whether the expression's structure shows that it has the period 2*pi in this variable."""
    return _turns(root, index)[root] == 0


def is_independent(root: Expr, index: int) -> bool:
    """Whether the structure shows that neither value nor domain depends on this variable, as in (x + v) - x."""
    return _turns(root, index, any_step=True)[root] == 0


def on_wrapped_angle(root: Expr, index: int) -> Expr:
    """The expression with the variable wrapped to ±pi, wherever it is not periodic in it already."""
    (angle,) = e.variables(1, index)
    cosine = e.apply(e.COS, angle)
    size = e.apply(e.ACOS, cosine)  # |wrapped angle|, which has no jump
    new = {angle: e.apply(e.ATAN2, e.apply(e.SIN, angle), cosine), abs(angle): size, angle**2: size**2}
    for node, turns in _turns(root, index).items():
        if node not in new:
            new[node] = node if turns == 0 else e.apply(node.op, *(new[arg] for arg in node.args))
    return new[root]
