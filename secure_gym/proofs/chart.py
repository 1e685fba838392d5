"""The turn of each angle in which a proof works, and to which a reading is lifted (Lemma 30)."""

from typing import NamedTuple

import numpy as np

from .._support import Array
from ..algebra.angles import FARTHEST_ANGLE, wrap
from .claim import Claim, Evidence, Unproved
from .sensor import reading_error

_CLEARANCE = 1e-9  # radians between a wrong reading and the chart's ends, which is far more than any rounding


class Chart(NamedTuple):
    """State `angles[k]` is taken in the turn around `centres[k]`."""

    angles: Array
    centres: Array

    def lift(self, states: Array) -> Array:
        """The same states in this chart. An angle that is too large to lift accurately becomes NaN."""
        if not len(self.angles):
            return states
        lifted = wrap(states, self.angles, self.centres)
        too_far = np.abs(states[..., self.angles]) > FARTHEST_ANGLE
        lifted[..., self.angles] = np.where(too_far, np.nan, lifted[..., self.angles])
        return lifted


def chart_of(claim: Claim, evidence: Evidence) -> Chart:
    """The chart of a proof that has passed, or `Unproved` if a reading could be lifted to the wrong turn (Lemma 30)."""
    plant = claim.plant
    angles = plant.periodic.copy()
    if evidence.any_turn or not len(angles):
        return Chart(angles, np.zeros(len(angles)))
    low, high = evidence.hull(claim)
    error = reading_error(plant, claim.bound, (low, high))
    for i in angles:
        if not (high[i] - low[i]) / 2 + error[i] + _CLEARANCE * (error[i] > 0) <= np.pi:
            raise Unproved(
                f"the proof keeps the angle {plant.states[i]} between {low[i]:.4g} and {high[i]:.4g}, and its reading "
                f"may be off by {error[i]:.3g}; together they span a whole turn, so a reading could be of either end"
            )
    return Chart(angles, ((low + high) / 2)[angles])
