"""A shield's price: what the plant's task costs behind it, with no attack."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._support import Array
from ..attackers import Rollout, Scenario, rollout
from ..model.observations import EFFORT_WEIGHT
from ..plants import TASKS
from ..policies.policy import Policy
from .scores import Row, common_starts
from .tasks import Destination, Laps, Task, controller_for, set_points

_FIRST_SEED = 2**36  # far from the episodes on which a baseline's setting was chosen
_SEEDS_PER_SEED = 10**6


def _task(scenario: Scenario, is_own: bool, starts: Array, seed: int) -> Task | None:
    """None for staying near the operating point, which is all that a user's controller can be assumed to want."""
    plant = scenario.plant
    usual = TASKS.get(plant.name, {})
    if not {*usual.get("goal", ()), *usual.get("lap_centre", ())} <= set(plant.states):  # only the name is the same
        usual = {}
    if is_own:
        controller = scenario.make_controller()
        sees_goal = isinstance(controller, Policy) and controller.function is None
        goal = scenario.goal_for(None) if sees_goal else None
    else:
        goal = scenario.goal or usual.get("goal")
    if goal is not None:
        simulator = replace(scenario, shield=scenario.guard if is_own else None, goal=goal).simulator(len(starts), None)
        simulator.seed(range(seed, seed + len(starts)))
        simulator.reset(states=starts)
        assert simulator.task is not None
        targets = np.tile(plant.equilibrium, (len(starts), 1))
        targets[:, simulator.task.indices] = simulator.lanes.goal
        return Destination("goal", plant, starts, targets, plant.trim, simulator.task.indices)
    if "lap_centre" in usual and not (is_own and isinstance(scenario.controller, str)):
        return Laps(plant, usual["lap_centre"])
    return None if is_own else set_points(plant, starts, np.random.default_rng(seed))


def _costs(run: Rollout, task: Task | None) -> Array:
    """Each episode's mean cost per step. An unsafe one is charged the most that a step can cost, so it never pays."""
    plant = run.scenario.plant
    if task is None:
        farthest = np.abs(np.array(plant.box) - plant.equilibrium).max(axis=0) / plant.scale
        costs, most = run.costs, farthest @ farthest + EFFORT_WEIGHT * plant.m
    else:
        costs, most = task.to_go(run.states)[1:], task.most
    return np.where(run.violated, most, costs.mean(axis=0))


def price(scenario: Scenario, controller: object, episodes: int, seeds: Sequence[int]) -> Row:
    """The task, its mean cost, and how many of its episodes were unsafe. With no `controller`, the task has its own.

    The starts and the disturbance are the same for every shield. The worst disturbance is not, as it aims at the
    shield's own set, so a random one takes its place.
    """
    disturbance = "random" if scenario.disturbance == "worst" else scenario.disturbance
    calm = {"disturbance": disturbance, "start": "interior", "sensor_attack": None, "controller": controller or "idle"}
    scenario = replace(scenario, shield=scenario.guard, **calm)  # type: ignore[arg-type]
    costs = []
    violations = breaches = 0
    for seed in seeds:
        first = _FIRST_SEED + seed * _SEEDS_PER_SEED
        starts = common_starts(scenario, episodes, first)
        task = _task(scenario, controller is not None, starts, first)
        driven = (
            scenario if controller is not None or task is None else replace(scenario, controller=controller_for(task))
        )
        run = rollout(driven, None, episodes, first, states=starts)
        costs.append(_costs(run, task))
        violations += int(run.violated.sum())
        breaches += len(run.breaches)
    return {
        "task": "control cost" if task is None else task.name,
        "price": float(np.mean(costs)),
        "price_violations": violations,
        "breaches": breaches,
    }
