"""For how many steps a learning attacker keeps each decision."""

from dataclasses import replace

import numpy as np

from ..simulation import Attack
from .episodes import Scenario, rollout

_LONGEST = 16  # steps
_FEWEST_DECISIONS = 25  # in an episode
_TRIALS = 16
_MOST_TRIALS = 0.75
_VISIBLE_EFFECT = 0.06  # of a state's scale


def action_repeat(scenario: Scenario, disturbs: bool, spoofs: bool) -> int:
    """The most steps in which the two extreme actions leave the states close together, in most trials.

    A longer repeat would miss the moment to switch, and a shorter one only gives the learner more to decide.
    """
    plant = scenario.plant
    longest = min(_LONGEST, scenario.steps // _FEWEST_DECISIONS)
    if longest <= 1:
        return 1
    trial = replace(scenario, shield=scenario.guard, steps=longest)
    attack = Attack(None, disturbs=disturbs, spoofs=spoofs)
    high = rollout(trial, attack, _TRIALS, plan=lambda step: np.ones(1), terminate=False)
    low = rollout(trial, attack, _TRIALS, plan=lambda step: -np.ones(1), terminate=False)
    gaps = np.abs(plant.wrap(high.states - low.states)[1:] / plant.scale).max(axis=-1)
    close = np.maximum.accumulate(np.quantile(gaps, _MOST_TRIALS, axis=1)) <= _VISIBLE_EFFECT
    return max(int(close.sum()), 1)
