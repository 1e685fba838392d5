"""Rigorous upper bounds on expressions over a box."""

from collections.abc import Iterable, Sequence

import numpy as np

from .._support import Array
from ..algebra.enclosure import Enclosure
from ..algebra.expr import Expr


def upper_bounds(
    targets: Sequence[Expr],
    lo: Array,
    hi: Array,
    *,
    within: Sequence[Expr] = (),
    split: Iterable[int] | None = None,
    budget: int = 4000,
    gain: float = 0.03,
) -> Array:
    """Bound each target over the points of [lo, hi] where every `within` is <= 0.

    The highest boxes are halved along the `split` axes, until the budget is spent or a round improves no
    bound by the share `gain`. The result is valid whenever it stops; it is inf if a target may be undefined.
    """
    count, enclosure = len(targets), Enclosure([*targets, *within], len(lo))
    uses = [root.uses for root in (*targets, *within)]
    axes = [i for i in (range(len(lo)) if split is None else split) if hi[i] > lo[i]]
    axes = [i for i in axes if any(mask >> i & 1 for mask in uses)]
    width = (hi - lo)[axes]

    def measure(low: Array, high: Array) -> tuple[Array, Array, Array]:
        least, most = enclosure(low, high)
        keep = ~(least[:, count:] > 0).any(axis=1)
        return low[keep], high[keep], np.nan_to_num(most[keep, :count], nan=np.inf, posinf=np.inf)

    lows, highs, tops = measure(lo[None], hi[None])
    previous, spent, batch = np.full(count, np.inf), 0, 8
    while axes and len(tops) and spent < budget:
        top = tops.max(axis=0)
        if np.isfinite(top).all() and (previous - top <= gain * np.abs(top) + 1e-200).all():
            break
        previous, batch = top, 2 * batch
        for _ in range(max(len(axes), 4)):
            top = np.minimum(tops.max(axis=0, initial=-1e300), 1e300)
            moving = (tops.min(axis=0, initial=1e300) < top) | (top == 1e300)
            with np.errstate(over="ignore"):
                score = np.where(moving, (tops - top) / (np.abs(top) + 1e-200), -np.inf).max(axis=1)
            chosen, rest = np.split(np.argsort(-score, kind="stable"), [batch])
            low, high, each = lows[chosen], highs[chosen], np.arange(len(chosen))
            axis = np.array(axes)[((high - low)[:, axes] / width).argmax(axis=1)]
            upper_low, lower_high = low.copy(), high.copy()
            upper_low[each, axis] = lower_high[each, axis] = (low[each, axis] + high[each, axis]) / 2
            new = measure(np.r_[low, upper_low], np.r_[lower_high, high])
            lows, highs, tops = (np.r_[old[rest], part] for old, part in zip((lows, highs, tops), new))
            spent += 2 * len(chosen)
    return tops.max(axis=0, initial=-np.inf)
