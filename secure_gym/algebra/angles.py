"""Variables that are angles: whether an expression repeats with a full turn, and wrapping to ±pi."""

from fractions import Fraction

import numpy as np

from .._support import Array
from . import expr as e
from .expr import Expr
from .parser import rational


def wrap(states: Array, periodic: Array) -> Array:
    """A copy of the states with these columns in [-pi, pi). An angle that is there already keeps its bits."""
    wrapped = np.array(states, dtype=np.float64)
    angles = wrapped[..., periodic]
    with np.errstate(invalid="ignore"):
        turned = (angles + np.pi) % (2 * np.pi) - np.pi
    turned[turned >= np.pi] = -np.pi  # the remainder can round up to a whole turn
    wrapped[..., periodic] = np.where((-np.pi <= angles) & (angles < np.pi), angles, turned)
    return wrapped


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
