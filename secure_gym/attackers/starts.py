"""The starts that an attacker may choose: a state of the starting set, and values of the unknown parameters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._support import Array
from ..model.draws import last_inside
from ..model.sets import StateSet
from ..simulation import Attack, Simulator
from .episodes import Scenario

CHANGE_CHANCE = 0.5  # for each kind of change, so that some variations have only one
_TRIAL_RAYS = 4
_SAME_START = 1e-3  # of each state's scale


@dataclass(frozen=True)
class StartSpace:
    """The starts of a scenario, for an attack with certain powers."""

    scenario: Scenario
    attack: Attack

    @cached_property
    def probe(self) -> Simulator:
        """A simulator of one episode, which knows the starting set and the attack's bounds."""
        return self.scenario.simulator(1, self.attack)

    @property
    def region(self) -> StateSet:
        return self.probe.starting_set[0]

    def draw_parameters(self, count: int, random: np.random.Generator) -> Array:
        """At corners of their box, where the worst values mostly are."""
        low, high = self.scenario.plant.uncertain.box
        return np.where(random.uniform(size=(count, len(low))) < 0.5, low, high)

    def moved_parameters(self, parameters: Array, size: float, random: np.random.Generator) -> Array:
        """Some are moved within their range, or to an end of it."""
        low, high = self.scenario.plant.uncertain.box
        moved = np.clip(parameters + size * (high - low) * random.normal(size=parameters.shape), low, high)
        return np.where(random.uniform(size=parameters.shape) < CHANGE_CHANCE / max(len(low), 1), moved, parameters)

    def draw_starts(self, count: int, random: np.random.Generator) -> Array:
        """On the edge of the starting set, whatever its shape."""
        simulator = replace(self.scenario, start="edge").simulator(count, None)
        simulator.seed([random] * count)
        simulator.reset()
        return simulator.lanes.state

    def moved_starts(
        self, starts: Array, spreads: Array, random: np.random.Generator, towards: Array | None = None
    ) -> Array:
        """Other starts, each about its spread away from `towards`, which is by default the start itself.

        A spread is in radii of the set. A start that would fall out of the set stays put.
        """
        region, reach = self.probe.starting_set
        shifts = spreads[:, None] * random.normal(size=starts.shape) @ region.frame.T / np.sqrt(region.n)
        aims = starts if towards is None else towards
        if self._moves_by_rays:
            moved = region.sample((aims - region.centre) / reach + shifts, np.ones(len(starts)), reach)
        else:
            moved = aims + shifts
            outside = region.level(moved) > 0
            moved[outside] = last_inside(region, starts[outside], moved[outside])
            moved = self.scenario.plant.wrap(moved)
        return np.where((region.level(moved) <= 0)[:, None], moved, starts)

    @cached_property
    def _moves_by_rays(self) -> bool:
        """Whether a ray from the centre leads back to the start that it points at. In a maze of cells it does not."""
        region, reach = self.probe.starting_set
        if region is self.scenario.plant.domain:  # where only a ray keeps a start at its distance from the limits
            return True
        starts = self.draw_starts(_TRIAL_RAYS, np.random.default_rng(0))
        again = region.sample(starts - region.centre, np.ones(_TRIAL_RAYS), reach)
        return bool((np.abs(again - starts) <= _SAME_START * self.scenario.plant.scale).all())
