"""Whether a search failed because a set must keep the state within its `[range]`, which is no limit of safety."""

import itertools

import numpy as np

from .._support import Array
from ..algebra.enclosure import Enclosure
from ..families.cells.search.leaving import kept_until_leaving
from ..model.plant import Plant

_RULE = "the rule that states stay within `[range]` stands in the way"
_AT_THE_END = 1e-3  # fraction of a range within which the domain counts as reaching its end
_MOST_ATTACKED = 8  # inputs whose corners are all tried
_BOUNDS = {1.0: "", 0.5: "even at half this bound, "}  # a coarse grid may be too coarse for the whole one
_NOTABLE = 0.2  # fraction of the safe set


def ranges(plant: Plant) -> dict[str, list[float]]:
    """Those that were given or chosen, by state."""
    return dict(plant.to_dict().get("range", {}))


def open_sides(plant: Plant) -> Array:
    """Masks of the lower and upper sides of the domain that a range sets, and no limit."""
    given = ranges(plant)
    ends = np.array([given.get(state, [np.nan, np.nan]) for state in plant.states]).T
    low, high = plant.box
    margin = _AT_THE_END * (high - low)
    sides = np.abs(ends - plant.box) <= margin
    for side, i in zip(*np.nonzero(sides)):
        beyond = np.array(plant.box)
        beyond[:, i] = ends[side, i] + (2 * side - 1) * margin[i]
        sides[side, i] = not (Enclosure(plant.safe_set.surfaces, plant.n)(*beyond)[0] > 0).any()
    return sides


def driven_out(plant: Plant, bound: Array) -> str | None:
    """A state whose rate the adversary can keep away from zero all over the domain, whatever the secure inputs are."""
    sides = open_sides(plant)
    if not sides.any():
        return None
    ends = np.array(plant.input_box(bound))[:, plant.vulnerable]
    attacks = np.array(list(itertools.product(*ends.T))) if len(ends.T) <= _MOST_ATTACKED else ends
    boxes = np.repeat(np.c_[plant.box, plant.input_box(bound)][:, None], len(attacks), axis=1)
    boxes[:, :, plant.n + plant.vulnerable] = attacks
    least, most = Enclosure(plant.field, plant.n + plant.m)(*boxes)
    down, up = plant.uncertain.disturbance_range / (plant.dt if plant.discrete else 1.0)
    is_driven = np.array([(most + down < 0).any(axis=0), (least + up > 0).any(axis=0)]) & sides
    if not is_driven.any():
        return None
    return (
        f"{_RULE}: {_named(plant, is_driven)} can be driven out of range from anywhere, whatever the secure inputs do"
    )


def kept_but_for_the_rule(plant: Plant, bound: Array) -> str | None:
    """Whether cells last once the state may leave, and none does otherwise.

    Only a state that a limit involves may leave. For another, such as a speed, leaving may be the way to a crash.
    """
    limited = [any(limit.uses >> i & 1 for limit in plant.safe_set.surfaces) for i in range(plant.n)]
    sides = open_sides(plant) & limited
    for fraction, when in _BOUNDS.items() if sides.any() else ():
        kept = kept_until_leaving(plant, fraction * bound, sides) or 0.0
        if kept < _NOTABLE:
            continue
        if kept_until_leaving(plant, fraction * bound, np.zeros_like(sides)) != 0:
            return None
        return (
            f"{_RULE}: {when}a coarse grid keeps no state under it, but about {kept:.0%} of the safe set keeps the "
            f"limits for ever or until it leaves the range of {_named(plant, sides)}"
        )
    return None


def _named(plant: Plant, sides: Array) -> str:
    return " and ".join(state for state, marked in zip(plant.states, sides.T) if marked.any())
