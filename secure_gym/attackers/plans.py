"""Open-loop attacks, each a start, parameters and an action for every step, and how the search varies them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._support import Array
from ..simulation import Attack
from .episodes import Rollout, rollout
from .starts import CHANGE_CHANCE, StartSpace

_SEGMENTS = 14  # of a random plan
_FIRST_SEGMENTS_STEPS = 4  # they lengthen from about this, since the first moves from the edge matter most
_SWITCH_CHANCE = 0.12  # strong attacks are mostly bang-bang with few switches
_START_SPREAD = 0.3  # in radii of the starting set
_WARP_SPREAD = 0.3  # of the logarithm of the factor by which time is stretched


class Plans(NamedTuple):
    starts: Array  # (plans, n)
    actions: Array  # (plans, steps, the attack's width), in [-1, 1]
    parameters: Array  # (plans, p)

    @staticmethod
    def joined(parts: Sequence[Plans]) -> Plans:
        starts = np.concatenate([part.starts for part in parts])
        actions = np.concatenate([part.actions for part in parts], dtype=np.float32)
        return Plans(starts, actions, np.concatenate([part.parameters for part in parts]))

    def take(self, chosen: Array) -> Plans:
        return Plans(self.starts[chosen], self.actions[chosen], self.parameters[chosen])


class PlanSpace(StartSpace):
    """The plans that an attack with these powers has in a scenario."""

    def play(self, plans: Plans, seed: int) -> Rollout:
        def plan(step: int) -> Array:
            return plans.actions[:, step]

        values = self.scenario.plant.uncertain.by_name(plans.parameters)
        count = len(plans.starts)
        return rollout(self.scenario, self.attack, count, seed, states=plans.starts, parameters=values, plan=plan)

    def random_plans(self, count: int, random: np.random.Generator) -> Plans:
        steps = self.scenario.steps
        progress = np.log1p(np.arange(steps) / _FIRST_SEGMENTS_STEPS) / np.log1p(steps / _FIRST_SEGMENTS_STEPS)
        chances = np.r_[0.5, np.full(_SEGMENTS - 1, _SWITCH_CHANCE)]
        switches = random.uniform(size=(count, _SEGMENTS, self.probe.route.script.width)) < chances[:, None]
        signs = np.cumprod(np.where(switches, -1, 1), axis=1, dtype=np.float32)
        actions = signs[:, (progress * _SEGMENTS).astype(int)]
        return Plans(self.draw_starts(count, random), actions, self.draw_parameters(count, random))

    def greedy_plans(self, starts: Array, seed: int) -> Plans:
        """What the greedy attack, the worst disturbance and the greedy sensor attack do from these starts."""
        scenario = self.scenario
        plant = scenario.plant
        if self.attack.disturbs:
            scenario = replace(scenario, shield=scenario.guard, disturbance="worst")
        if self.attack.spoofs:
            sensor_attack = replace(scenario.make_sensor_attack(), kind="greedy")
            scenario = replace(scenario, shield=scenario.guard, sensor_attack=sensor_attack)
        greedy = Attack("greedy", bound=self.probe.route.script.bound) if len(plant.vulnerable) else None
        run = rollout(scenario, greedy, len(starts), seed, states=starts)
        parts = [np.sign(run.commands - plant.trim)[..., plant.vulnerable]]
        if self.attack.disturbs:
            parts.append(self.disturbance_actions(run.noise - plant.uncertain.middle))
        if self.attack.spoofs and run.readings is not None:
            read_at = np.maximum(np.arange(len(run.readings)) - self.probe.sensor.delay, 0)
            errors = run.readings - plant.measure(run.states[read_at])
            parts.append(np.sign(errors if plant.outputs else plant.wrap(errors)))
        played = np.minimum(np.arange(scenario.steps), len(run.live) - 1)
        parameters = np.zeros((len(starts), 0)) if run.parameters is None else run.parameters
        return Plans(starts, np.concatenate(parts, axis=-1)[played].swapaxes(0, 1), parameters)

    def disturbance_actions(self, directions: Array) -> Array:
        """The actions that make the disturbance as large as it may be along these directions."""
        if not isinstance(self.scenario.plant.disturbance, float):
            return np.sign(directions)
        largest = np.abs(directions).max(axis=-1, keepdims=True)
        return directions / np.where(largest > 0, largest, 1.0)

    def vary(self, plans: Plans, size: float, random: np.random.Generator) -> Plans:
        """Move starts and parameters, stretch time, or reverse some actions for a while. `size` is at most 1."""
        count, steps, width = plans.actions.shape

        def sometimes(values: ArrayLike) -> Array:
            return np.asarray(values) * (random.uniform(size=count) < CHANGE_CHANCE)

        starts = self.moved_starts(
            plans.starts, sometimes(size * _START_SPREAD * random.exponential(size=count)), random
        )
        stretch = np.exp(sometimes(size * _WARP_SPREAD * random.normal(size=count)))
        times = np.minimum((stretch[:, None] * (np.arange(steps) + 0.5)).astype(int), steps - 1)
        actions = plans.actions[np.arange(count)[:, None], times]

        begins = np.floor(steps ** random.uniform(size=count)) - 1
        ends = begins + sometimes(steps ** random.uniform(size=count))
        during = (begins[:, None] <= np.arange(steps)) & (np.arange(steps) < ends[:, None])
        chosen = np.arange(width) == random.integers(width, size=(count, 1))
        chosen |= random.uniform(size=(count, 1)) < CHANGE_CHANCE  # or all of them
        actions = np.where(during[:, :, None] & chosen[:, None], -actions, actions)
        return Plans(starts, actions, self.moved_parameters(plans.parameters, size, random))
