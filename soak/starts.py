"""States of a certified set from which to start, found through `barrier` alone."""

from typing import NamedTuple

import numpy as np

from secure_gym import Certificate

from .dice import Dice
from .findings import UNSAFE_START, Findings
from .model import Array, Model

_SCATTERED = 3000
_STARTS = 512
_FEWER_IF_COSTLY = 4  # divides both, where each state that is tested takes a proof
_BISECTIONS = 30
_ON_THE_EDGE = 0.7  # fraction of the starts
_ROUNDING = 1e-11  # as a fraction of the scale


class Starts(NamedTuple):
    """States with barrier <= 0, and for each a normalised direction that leads out of the set."""

    states: Array
    outward: Array


def find_starts(model: Model, certificate: Certificate, dice: Dice, findings: Findings) -> Starts | None:
    """None if the set is too small to hit. Every state that turns out to be in the set is tested for safety."""
    fewer = _FEWER_IF_COSTLY if certificate.region.is_costly else 1
    count = _STARTS // fewer
    points = model.scatter(dice, _SCATTERED // fewer)
    held = certificate.barrier(points) <= 0
    if not held.any():
        return None
    inner = dice.choice(points[held], count)
    outer = dice.choice(points if held.all() else points[~held], count)
    outward = (outer - inner) / model.scale

    bisections = np.where(dice.random(count) < _ON_THE_EDGE, dice.integers(6, _BISECTIONS + 1, count), 0)
    for k in range(_BISECTIONS):
        middle = (inner + outer) / 2
        inside = certificate.barrier(middle) <= 0
        inner = np.where((inside & (k < bisections))[:, None], middle, inner)
        outer = np.where(inside[:, None], outer, middle)

    members = np.r_[points[held], inner]
    unsafe = model.is_surely_unsafe(members, _ROUNDING)
    if unsafe.any():
        findings.add(UNSAFE_START, f"state {members[unsafe][0].tolist()}")
    return Starts(inner, outward)
