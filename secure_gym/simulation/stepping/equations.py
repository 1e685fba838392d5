"""A plant's equations as the integration methods read them, and what it takes to resolve them by sampling.

Samples of a function along a path can miss a narrow feature only if some operation inside the function is not
resolved: its argument sweeps over more than the operation's own length scale. Each operation that is no polynomial
therefore has a guard, which bounds that sweep. Arguments are guarded in their turn, so their samples can be trusted.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._compile.jit import inlined
from ..._support import Array
from ...algebra import expr as e
from ...algebra.angles import is_periodic
from ...algebra.expr import Expr
from ...model.plant import Plant

VIOLATION = 1e-12  # a level above this is outside the safe set; the allowance is for a start on its very edge
# A limit of 1e6 often means "no limit", and must not excuse an error of 1 in a state that is itself about 1.
LARGE_SCALE = 10.0
LEAST_SHARE_OF_SCALE = 1e-3  # but a state that does swing over its scale has rounding errors to match
FAR_STATE_WEIGHT = 0.01  # lets a state be followed far beyond its scale

SMOOTH_SPAN = 2.0  # a third of a period of sin, and the rising part of tanh
CUT_TILT = 4.0  # turns the guard of atan2's cut away from the angle 0, about which plants are often regulated
DISTANCE_SHARE = 0.5  # of |a| at both ends together: a may triple, and can neither cross zero nor dip to it unseen


class Guard(NamedTuple):
    """Resolved on a piece of path if the argument's total variation is at most span + share * (|first| + |last|)."""

    argument: Expr
    span: float
    share: float


def _near_zero(argument: Expr) -> Guard:
    """For an operation with a kink, a jump or a pole where this argument is zero."""
    return Guard(argument, 0.0, DISTANCE_SHARE)


def _guards_of(node: Expr) -> list[Guard]:
    if not node.uses or node.op in (e.VAR, e.ADD, e.SUB, e.MUL, e.NEG, e.SQR):
        return []
    argument = node.args[0]
    if node.op == e.MAX:
        return [_near_zero(argument - node.args[1])]
    if node.op == e.ATAN2:
        y, x = node.args
        return [_near_zero(x**2 + y**2), _near_zero(y + CUT_TILT * e.maximum(x, 0.0))]
    operation = e.OPERATIONS[node.op]
    found = [Guard(argument, SMOOTH_SPAN, 0.0)] if operation.periods else []
    if operation.domain:
        found.append(_near_zero(operation.domain.guard(argument)))
    elif operation.smoothness < e.Smoothness.SMOOTH:
        found.append(_near_zero(argument))
    return found or [Guard(argument, SMOOTH_SPAN, DISTANCE_SHARE)]


def guards(roots: Sequence[Expr]) -> list[Guard]:
    """The guards of every operation in these expressions."""
    return list(dict.fromkeys(guard for node in e.walk(roots) for guard in _guards_of(node)))


def limit_guards(plant: Plant) -> list[Guard]:
    """The guards of the limits, and of the jump at ±pi in each angle that a limit reads."""
    found = guards(plant.safe_set.scaled)
    arguments = on_wrapped(plant, [guard.argument for guard in found])
    found = [guard._replace(argument=argument) for guard, argument in zip(found, arguments)]
    for angle in _angles_to_wrap(plant):
        found += [Guard(angle, SMOOTH_SPAN, 0.0), _near_zero(e.apply(e.COS, 0.5 * angle))]
    return found


def _angles_to_wrap(plant: Plant) -> list[Expr]:
    """The angles that some limit reads other than through a periodic function."""
    states = e.variables(plant.n)
    limits = plant.safe_set.surfaces
    return [states[i] for i in plant.periodic.tolist() if not all(is_periodic(limit, i) for limit in limits)]


def on_wrapped(plant: Plant, roots: Sequence[Expr]) -> list[Expr]:
    """Expressions that come from the limits, with those angles brought into [-pi, pi] first."""
    wrapped = {
        angle: e.apply(e.ATAN2, e.apply(e.SIN, angle), e.apply(e.COS, angle)) for angle in _angles_to_wrap(plant)
    }
    return e.substitute(roots, wrapped) if wrapped else list(roots)


def disturbances(plant: Plant) -> list[Expr]:
    """The variables that follow the states, the inputs and the unknown parameters."""
    return e.variables(plant.n, plant.uncertain.count)


def variable_count(plant: Plant) -> int:
    """Of the states, and of all that is held for a step."""
    return plant.uncertain.count + plant.n


def variable_box(plant: Plant) -> Array:
    """The lowest and the highest value of each of those."""
    return np.c_[plant.box, (plant.low, plant.high), plant.uncertain.box, plant.uncertain.disturbance_range]


def disturbed_field(plant: Plant) -> list[Expr]:
    """f(x, u, p) + d. If it is affine, it is grouped so that what the stages of a step share is computed once."""
    if plant.beyond_control_affine:
        return [rate + disturbance for rate, disturbance in zip(plant.uncertain.written, disturbances(plant))]
    offsets = [part - trim for part, trim in zip(e.variables(plant.m, plant.n), plant.trim)]
    return [
        drift + (e.dot(offsets, (column[i] for column in plant.columns)) + disturbance)
        for i, (drift, disturbance) in enumerate(zip(plant.drift, disturbances(plant)))
    ]


def least_sizes(plant: Plant) -> Array:
    """For each state, the size against which errors are measured while it is near zero."""
    return np.clip(LARGE_SCALE, LEAST_SHARE_OF_SCALE * plant.scale, plant.scale)


@inlined
def error_scale(x: float, least_size: float, scale: float) -> float:
    """What an error in a state of the value x is measured against."""
    return min(least_size + abs(x), scale) + FAR_STATE_WEIGHT * abs(x)


def error_scales(plant: Plant) -> list[Expr]:
    """`error_scale` of each state, as expressions."""
    return [
        (e.minimum(abs(x) + least, scale) if least < scale else scale) + FAR_STATE_WEIGHT * abs(x)
        for x, least, scale in zip(e.variables(plant.n), least_sizes(plant).tolist(), plant.scale.tolist())
    ]


def sensitivity(root: Expr, plant: Plant) -> Expr:
    """How far an expression moves, to first order, if every state moves by its own size plus its least one."""
    states = e.variables(plant.n)
    terms = zip(e.gradient(root, states), states, least_sizes(plant))
    return e.total(abs(slope) * (abs(x) + least) for slope, x, least in terms if slope is not e.ZERO)


def typical_states(plant: Plant, count: int) -> Array:
    """The same random states each time in the plant's box, with many on its faces and corners."""
    shares = np.random.default_rng(0).uniform(-0.25, 1.25, (count, plant.n)).clip(0, 1)
    low, high = plant.box
    return low + shares * (high - low)
