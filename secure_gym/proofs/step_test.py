"""A test of the secure inputs whose coefficients are expressions of the state (Lemma 5)."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._support import Array
from ..algebra import expr as e
from ..algebra.expr import Expr

# A row passes when its computed value is at most -TOLERANCE. Provers show that the computed value is within
# TOLERANCE of the real one, and that some input brings the real value below -4*TOLERANCE (Lemma 5).
TOLERANCE = 1e-8


@dataclass(frozen=True)
class Row:
    """surfaces[owner] + constant + sum_j (linear_j v_j + square_j v_j²) <= 0; owner -1 adds no surface."""

    owner: int
    constant: Expr
    linear: Sequence[Expr] = ()
    square: Sequence[Expr] = ()


@dataclass(frozen=True)
class StepTest:
    """Rows over the box [low, high] of scaled secure inputs, for readings at which every surface is <= 0.

    `guess` is an input known to pass, if any. With `guess_is_safe`, it is proved safe even where it does not pass.
    """

    surfaces: Sequence[Expr]
    rows: Sequence[Row]
    low: Array = field(default_factory=lambda: np.zeros(0))
    high: Array = field(default_factory=lambda: np.zeros(0))
    guess: Sequence[Expr] = ()
    guess_is_safe: bool = False

    def table(self) -> list[Expr]:
        """The rows laid out as `algebra.rows` expects."""
        offsets = [*self.surfaces, e.ZERO]
        return [part for r in self.rows for part in (offsets[r.owner] + r.constant, *r.linear, *r.square)]
