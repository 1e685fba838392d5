"""Comparisons joined by `and` and `or`, and the limits that they stand for (Lemma 41)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from . import expr as e
from .expr import Expr


class Comparison(NamedTuple):
    """small <= large, or small < large if it is strict."""

    small: Expr
    large: Expr
    strict: bool

    def limits(self, unlimited: float) -> list[Expr]:
        """See `Condition.limits`."""
        small, large, _ = self
        lowers = [-part for part in _maximands(large.args[0])] if _is_minimum(large) else [large]
        parts = [part for part in _maximands(small) if not part.number <= -unlimited]
        lowers = [lower for lower in lowers if not lower.number >= unlimited]
        return [limit for part in parts for lower in lowers for limit in _smooth_limits(part, lower)]


class Condition(NamedTuple):
    """It holds where all the parts of some alternative do."""

    alternatives: tuple[tuple[Comparison | Condition, ...], ...]

    def comparisons(self) -> Iterator[Comparison]:
        for parts in self.alternatives:
            for part in parts:
                yield from part.comparisons() if isinstance(part, Condition) else [part]

    def limits(self, unlimited: float = math.inf) -> list[Expr]:
        """Expressions that are all <= 0 just where it holds. A bound of the size `unlimited` always holds."""
        alternatives = [[limit for part in parts for limit in part.limits(unlimited)] for parts in self.alternatives]
        if len(alternatives) == 1:
            return alternatives[0]
        undecided = [[limit for limit in limits if not limit.number <= 0] for limits in alternatives]
        return [e.minimum(*(e.maximum(*limits) for limits in undecided))] if all(undecided) else []


def _is_minimum(root: Expr) -> bool:
    return root.op == e.NEG and root.args[0].op == e.MAX


def _maximands(root: Expr) -> list[Expr]:
    """Expressions, none of them a maximum, of which this is the largest."""
    parts = {root: None}
    for node in reversed(e.walk([root]) if root.op == e.MAX else []):
        if node in parts and node.op == e.MAX:
            del parts[node]
            parts |= dict.fromkeys(node.args)
    return list(parts)


def _smooth_limits(small: Expr, large: Expr) -> list[Expr]:
    """small <= large, without the kink of an outer abs or hypot."""
    if (squares := e.under_hypot(small)) and large.number > 0:
        return [squares - large**2]
    if (squares := e.under_hypot(large)) and small.number > 0:
        return [small**2 - squares]
    if small.op == e.ABS and not e.under_hypot(small):
        return [small.args[0] - large, -small.args[0] - large]
    return [small - large]
