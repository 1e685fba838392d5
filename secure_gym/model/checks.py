"""Checks that a plant's expressions are defined wherever they are used."""

import math
from collections.abc import Sequence

import numpy as np

from .._support import Array
from ..algebra import expr as e
from ..algebra.enclosure import Enclosure
from ..algebra.expr import Expr
from ..algebra.tape import Tape
from ..errors import PlantError
from .geometry import directions, even_points
from .region import Region

_SHOWN = 8
TIGHTEN = "tighten `safe`, or the [range] of a state that it does not bound"


class UndefinedError(PlantError):
    """The dynamics are undefined somewhere. `uses` has a bit for each state on which that depends."""

    uses = 0


def describe(names: Sequence[str], point: Array) -> str:
    """The first few coordinates of a point, by name."""
    shown = [f"{name} = {value:.4g}" for name, value in zip(names, point)]
    return ", ".join(shown[:_SHOWN]) + (", ..." if len(shown) > _SHOWN else "")


_ROUNDING = 1e-11  # in shares of a guard's typical size
_ON_THE_EDGE = 1e-12
_BISECTIONS_PER_STATE = 45
_MAX_BISECTIONS = 300
_SUSPECTS = 64
_RAYS = 500
_SAMPLES = 2000


def check_constants(root: Expr, key: str) -> None:
    """Refuse an expression with a constant part that is not a finite number."""
    for node in e.walk([root]):
        if not node.uses and not math.isfinite(node.number):
            rule = e.OPERATIONS[node.op].domain if node.args else None
            raise PlantError(f"{key}: has {rule.failure if rule else 'infinity, or a number too large to represent'}")


def check_defined(
    root: Expr, key: str, domain: Region, box: tuple[Array, Array], names: Sequence[str], advice: str = TIGHTEN
) -> None:
    """Refuse an expression with a point of the domain at which it is undefined."""
    for node, is_used in _usage(root).items():
        if not (node.uses and e.may_fail(node) and (rule := e.OPERATIONS[node.op].domain)):
            continue
        if is_used is e.ONE:
            guard, zero_allowed = _guard(rule, node.args[0], domain), 0 in rule.signs
        else:  # a switch often guards a root or a logarithm at its very edge
            guard, zero_allowed = rule.guard(node.args[0]), rule.signs != e.NOT_ZERO
            guard = e.where(0.5 - is_used, guard if zero_allowed else abs(guard), 1.0)
        if (point := _bad_point(guard, zero_allowed, domain, box)) is not None:
            shown = [i for i in range(domain.n) if domain.n <= _SHOWN or guard.uses >> i & 1]
            error = UndefinedError(
                f"{key}: is undefined inside the safe set, with {rule.failure} near "
                f"{describe([names[i] for i in shown], point[shown])}; {advice}"
            )
            error.uses = node.uses
            raise error


def _usage(root: Expr) -> dict[Expr, Expr]:
    """For each node, arguments first, an expression that is 1 where the root needs it and 0 where switches skip it."""
    nodes = e.walk([root])
    usage = dict.fromkeys(nodes, e.ZERO) | {root: e.ONE}
    for node in reversed(nodes):
        own = usage[node]
        passed = [own] * len(node.args)
        if node.op == e.WHERE:
            passed[1:] = e.where(node.args[0], own, 0.0), e.where(node.args[0], 0.0, own)
        for arg, more in zip(node.args, passed):
            so_far = usage[arg]
            usage[arg] = (
                e.ONE if e.ONE in (so_far, more) else more if so_far in (e.ZERO, more) else e.maximum(so_far, more)
            )
    return usage


def _guard(rule: e.Domain, argument: Expr, domain: Region) -> Expr:
    """An expression that is positive where the operation is defined."""
    guard = rule.guard(argument)
    if rule.signs != e.NOT_ZERO:
        return guard
    if not domain.is_convex:  # the sign may differ between pieces of the set
        return abs(guard)
    return float(np.sign(np.nan_to_num(Tape([guard], domain.n)(domain.centre)[0]))) * guard


def _suspects(guard: Expr, enclosure: Enclosure, domain: Region, box: tuple[Array, Array]) -> Array:
    """Samples miss a zero that is touched and not crossed, so close in on the boxes with the lowest bounds."""
    used = [i for i in range(domain.n) if guard.uses >> i & 1]
    low, high = box[0][None], box[1][None]
    for step in range(min(_BISECTIONS_PER_STATE * len(used), _MAX_BISECTIONS)):
        axis = used[step % len(used)]
        middle = (low[:, axis] + high[:, axis]) / 2
        low, high = np.r_[low, low], np.r_[high, high]
        low[: len(middle), axis] = high[len(middle) :, axis] = middle
        least = np.nan_to_num(enclosure(low, high)[0], nan=-np.inf)
        keep = np.flatnonzero((least <= 0).all(axis=1))
        keep = keep[np.argsort(least[keep, 0])[:_SUSPECTS]]
        low, high = low[keep], high[keep]
    suspects = np.tile(domain.centre, (len(low), 1))
    suspects[:, used] = (low + high)[:, used] / 2
    return suspects


def _bad_point(guard: Expr, zero_allowed: bool, domain: Region, box: tuple[Array, Array]) -> Array | None:
    n = domain.n
    low, high = box
    enclosure = Enclosure([guard, *domain.surfaces], n)
    least = enclosure(low, high)[0][0]
    if least > 0 or (zero_allowed and least == 0):
        return None
    rays = np.r_[np.eye(n), -np.eye(n), directions(n, _RAYS)]
    samples = low + (high - low) * even_points(n, _SAMPLES)
    points = np.r_[[domain.centre], _suspects(guard, enclosure, domain, box), domain.edge(rays), samples]
    points = points[domain.level(points) <= _ON_THE_EDGE]
    values = Tape([guard], n)(points)[:, 0]
    typical = np.median(np.abs(np.nan_to_num(values[-_RAYS:])))
    worst = int(np.nan_to_num(values, nan=np.inf).argmin())
    threshold = typical * (-_ROUNDING if zero_allowed else _ROUNDING)
    return points[worst] if values[worst] < threshold or (values[worst] <= 0 and not zero_allowed) else None
