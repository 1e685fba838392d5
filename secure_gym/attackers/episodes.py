"""Running and recording batches of episodes."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from .._support import Array, brief, whole
from ..certificate import Certificate
from ..envs.roles import Defender
from ..errors import InputError, SoundnessError
from ..model.observations import output_width
from ..model.plant import Plant
from ..plants import TASKS, V1_TASKS
from ..policies.policy import Policy
from ..shields import CertifiedShield, Shield, SwitchingShield, make_shield
from ..shields.base import FAILED, OUTSIDE
from ..shields.custom import imported
from ..simulation import Attack, Simulator
from ..simulation.attacks import AttackLike, make_attack
from ..simulation.goals import GoalLike, make_goal
from ..simulation.integrator import VIOLATION
from ..simulation.sensors import SensorAttack, SensorAttackLike
from ..simulation.views import make_task
from .players import instance_for, resolve_controller, resolve_sensor_attack
from .traces import Trace

Plan = Callable[[int], Array]  # from a step to each episode's action

# For each array of a `Rollout`, the lane of the simulator that it records after every step.
_RECORDED_LANES = {
    "commands": "command",
    "inputs": "input",
    "noise": "noise",
    "levels": "level",
    "statuses": "status",
    "costs": "cost",
    "live": "active",
}


@dataclass(frozen=True, eq=False)
class Scenario:
    """Everything but the attacker of the actuators.

    Args:
        plant: The plant, with the measurement error and the delay that it declares.
        shield: Whatever `make_shield` takes.
        certificate: Episodes start in its set, whatever the shield. A named shield takes the plant's own by default.
        controller: A built-in name; a function from rows of states to rows of commands, in physical units; a policy or
            its .zip file; a class that makes one of these from the plant; or "module:name".
        disturbance: "none", "random", "worst", or for obstacles that move, "walk" or "chase".
        start: "mixed", "edge" or "interior". On the edge, an attacker that trains chooses its own starts.
        steps: The length of an episode.
        sensor_attack: A `SensorAttack` or its kind. By default the declared error is drawn at random. An attacker that
            spoofs takes the place of its kind, and keeps its bound and delay.
        goal: As for the environments, whose observations then show it. Episodes go on when it is reached. By default
            there is none, unless a policy was trained with that of a built-in plant's id.
        observe: As for the environments: what policies are shown of a plant with outputs.
    """

    plant: Plant
    shield: object = "certified"
    certificate: Certificate | None = None
    controller: object = "lqr"
    disturbance: str = "worst"
    start: str = "mixed"
    steps: int = 500
    sensor_attack: SensorAttackLike | None = None
    goal: GoalLike | None = None
    observe: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.plant, Plant):
            raise InputError(f"plant: expected a Plant, as load_plant returns, got {brief(self.plant)}")

    @cached_property
    def guard(self) -> Shield | None:
        """The shield itself, or None."""
        return make_shield(self.shield, self.plant, self.certificate)

    @cached_property
    def _controller(self) -> object:
        return resolve_controller(self.controller)

    @cached_property
    def _sensor_attack(self) -> SensorAttack:
        return resolve_sensor_attack(self.sensor_attack)

    def make_controller(self) -> object:
        """The controller as environments take it: loaded if it is a file, and newly made if it is a class."""
        return instance_for(self.plant, self._controller)

    def make_sensor_attack(self, spoofed: bool = False) -> SensorAttack:
        """The sensor attack as environments take it, without its kind if the reading is `spoofed` by an agent."""
        return replace(self._sensor_attack, kind=None) if spoofed else self._sensor_attack

    def ingredients(self) -> tuple[object, ...]:
        """Everything that shapes an episode, loaded, so that two scenarios can be compared."""
        players = imported(self.shield, "shield"), self._controller, self._sensor_attack
        return self.plant, self.certificate, players, self.disturbance, self.start, self.steps, self.goal, self.observe

    def goal_for(self, attack: Attack | None) -> GoalLike | None:
        """The goal of the episodes.

        Args:
            attack: The attack on the actuators, whose policy may need to see one.
        """
        task = TASKS.get(self.plant.name, {})
        if self.goal is not None or "goal" not in task:
            return self.goal
        plain = {(self.plant.n + len(self.plant.periodic),), (output_width(self.plant),)}
        return task["goal"] if self._trained_shapes(attack) - plain else None

    def view_for(self, attack: Attack | None) -> str:
        """The view of the episodes: "world", unless a policy was trained with that of a built-in plant's id.

        Args:
            attack: The attack on the actuators, whose policy may need one.
        """
        shapes = self._trained_shapes(attack)
        for tasks in (TASKS, V1_TASKS):
            options = tasks.get(self.plant.name, {})
            if shapes and "view" in options:
                task = make_task(make_goal(options["goal"]), self.plant, options["view"])
                if task and (task.width,) in shapes:
                    return options["view"]
        return "world"

    def _trained_shapes(self, attack: Attack | None) -> set[tuple[int, ...] | None]:
        """Of the observations that the players were trained on."""
        players = self._controller, attack and attack.policy, self._sensor_attack.policy
        trained = [player.training for player in players if isinstance(player, Policy) and player.training]
        return {each.observation_space.shape for each in trained}

    def simulator(self, count: int, attack: Attack | None) -> Simulator:
        """A simulator of this scenario, on one thread.

        Args:
            count: The number of episodes.
            attack: The attack on the actuators.
        """
        return Simulator(
            self.plant,
            count,
            attack,
            self.guard,
            self.certificate,
            self.disturbance,
            self.start,
            threads=1,
            sensor_attack=self.make_sensor_attack(spoofed=attack is not None and attack.spoofs),
            goal=self.goal_for(attack),
            observe=self.observe,
            view=self.view_for(attack),
        )

    @cached_property
    def guaranteed(self) -> bool:
        """Whether a proof covers the episodes that start in the certified set."""
        guard = self.guard
        sensor = self._sensor_attack
        if sensor.kind == "replay" or (sensor.bounds(self.plant) > self.plant.sensor_error).any():
            return False
        if sensor.delay not in (None, self.plant.delay):
            return False
        if type(guard) is CertifiedShield:  # a user's subclass may do anything
            return bool((guard.attack_bound <= guard.certificate.attack_bound).all())
        return type(guard) is SwitchingShield


@dataclass(frozen=True)
class Rollout:
    """A batch of episodes. Arrays are indexed by step, then by episode, and are in physical units.

    Attributes:
        scenario: What was played.
        attack: The attack on the actuators.
        plan: The attack's actions, if they were supplied from outside.
        seed: That of the first episode.
        states: The true states, one more than the steps.
        commands: What reached the shield, the attack included.
        inputs: What the shield applied.
        noise: The disturbance.
        levels: The safe set's highest level within each step: -1 at the operating point and 0 on its edge.
        statuses: The shield's status, as a position in `Status`.
        costs: The control cost of each step.
        live: Which steps were taken.
        readings: What the sensor gave at each step, of the states or the outputs; None if that was the state itself.
        parameters: A row for each episode, with the values of the unknown parameters; None if there are none.
        estimates: With outputs, the observer's estimate at each step; else None.
        first_estimates: With outputs, a row for each episode, from which its observer began; else None.
    """

    scenario: Scenario
    attack: Attack | None
    plan: Plan | None
    seed: int
    states: Array
    commands: Array
    inputs: Array
    noise: Array
    levels: Array
    statuses: Array
    costs: Array
    live: Array
    readings: Array | None = None
    parameters: Array | None = None
    estimates: Array | None = None
    first_estimates: Array | None = None

    @cached_property
    def peaks(self) -> Array:
        """Per episode, the highest level: above zero is a violation."""
        return np.where(self.live, self.levels, -np.inf).max(axis=0)

    @property
    def violated(self) -> Array:
        """Per episode, whether it left the safe set."""
        return self.peaks > VIOLATION

    @property
    def violation_times(self) -> Array:
        """Seconds to the end of the first unsafe step, for the episodes that have one."""
        first_unsafe = (self.levels > VIOLATION).argmax(axis=0)
        return (first_unsafe[self.violated] + 1) * self.scenario.plant.dt

    @property
    def clamped(self) -> Array:
        """Per step and episode, whether the monitor changed a vulnerable input."""
        return self.live & (self.inputs != self.commands)[..., self.scenario.plant.vulnerable].any(axis=-1)

    @property
    def breaches(self) -> Array:
        """Episodes that lost the guarantee although a proof covers them. There must never be one."""
        guard = self.scenario.guard
        if guard is None or guard.certificate is None or not self.scenario.guaranteed:
            return np.zeros(0, int)
        may_leave_set = guard.certificate.between_steps == "safe"
        gave_up = self.statuses >= (FAILED if may_leave_set else OUTSIDE)
        lost = self.violated | (self.live & gave_up).any(axis=0)
        return np.flatnonzero(lost & (guard.certificate.barrier(self.states[0]) <= 0))

    def rerun(self, controller: object, attacked: bool = True) -> Rollout:
        """Play the same starts and seeds again.

        Args:
            controller: The controller for this time.
            attacked: If false, neither the actuators nor the sensor are attacked.
        """
        scenario = replace(self.scenario, shield=self.scenario.guard, controller=controller)
        starts = self.states[0]
        values = None if self.parameters is None else scenario.plant.uncertain.by_name(self.parameters)
        attack, plan = (self.attack, self.plan) if attacked else (None, None)
        scenario = scenario if attacked else replace(scenario, sensor_attack=None)
        return rollout(scenario, attack, len(starts), self.seed, states=starts, parameters=values, plan=plan)

    def trace(self, episode: int) -> Trace:
        """The episode at position `episode` in the batch, up to its last step."""
        steps = int(self.live[:, episode].sum())
        return Trace(
            self.scenario.plant,
            states=self.states[: steps + 1, episode],
            commands=self.commands[:steps, episode],
            inputs=self.inputs[:steps, episode],
            noise=self.noise[:steps, episode],
            levels=self.levels[:steps, episode],
            readings=None if self.readings is None else self.readings[:steps, episode],
            parameters=None if self.parameters is None else self.parameters[episode],
            estimates=None if self.estimates is None else self.estimates[:steps, episode],
            first_estimate=None if self.first_estimates is None else self.first_estimates[episode],
        )

    def worst(self) -> Trace:
        """The episode with the least margin."""
        return self.trace(int(self.peaks.argmax()))

    def evidence(self) -> dict[int, Trace]:
        """By episode, the traces to keep: every violation and every breach."""
        episodes = np.union1d(np.flatnonzero(self.violated), self.breaches)
        return {episode: self.trace(episode) for episode in episodes.tolist()}

    def assert_sound(self) -> Rollout:
        """This rollout, if it has no breach.

        Raises:
            SoundnessError: If it has one, which is a bug in secure-gym.
        """
        if len(self.breaches):
            start = self.states[0, self.breaches[0]].tolist()
            raise SoundnessError(
                f"BUG in secure-gym: {len(self.breaches)} episodes of {self.scenario.plant.name} lost safety within "
                f"the certificate's terms, the first from the state {start}. Please report this."
            )
        return self


def rollout(
    scenario: Scenario,
    attack: AttackLike | None,
    episodes: int,
    seed: int = 0,
    *,
    states: ArrayLike | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
    plan: Plan | None = None,
    terminate: bool = True,
) -> Rollout:
    """Run and record a batch of episodes.

    Args:
        scenario: The plant, the shield, the controller and the rest.
        attack: An `Attack` or its kind, or None.
        episodes: How many. They are seeded `seed`, `seed` + 1 and so on.
        seed: That of the first.
        states: One start, or a row for each episode. By default they are drawn.
        parameters: For unknown parameters by name, one value or one for each episode. The others are drawn.
        plan: For `Attack(None)`: a function from the step to each episode's action in [-1, 1].
        terminate: End each episode at its first violation.

    Returns:
        The record.

    Raises:
        InputError: For a bad argument.
    """
    steps = whole(scenario.steps, "steps")
    simulator = scenario.simulator(whole(episodes, "episodes"), make_attack(attack))
    simulator.seed(range(whole(seed, "seed", 0), seed + episodes))
    simulator.reset(states=states, parameters=parameters)
    lanes = simulator.lanes
    defender = Defender(scenario.make_controller())
    watched = {name: getattr(lanes, lane) for name, lane in _RECORDED_LANES.items()}
    records = {name: np.zeros((steps, *lane.shape), lane.dtype) for name, lane in watched.items()}
    shown = {} if simulator.sensor.perfect else {"readings": lanes.reading}
    shown |= {"estimates": lanes.estimate} if scenario.plant.outputs else {}
    records |= {name: np.zeros((steps, *lane.shape)) for name, lane in shown.items()}
    path = np.tile(lanes.state, (steps + 1, 1, 1))
    for step in range(steps):
        if plan is not None:
            lanes.agent[:, : simulator.route.script.width] = plan(step)
        for name, lane in shown.items():
            records[name][step] = lane
        lanes.action[:] = defender(simulator, simulator.route.shield)
        simulator.step()
        path[step + 1] = lanes.state
        for name, lane in watched.items():
            records[name][step] = lane
        if terminate:
            lanes.active[lanes.level > VIOLATION] = False
            if not lanes.active.any():
                break
    taken = step + 1
    signals = {name: record[:taken] for name, record in records.items()}
    if scenario.plant.uncertain.names:
        signals["parameters"] = lanes.parameters
    if scenario.plant.outputs:
        signals["first_estimates"] = lanes.first_estimate
    return Rollout(scenario, simulator.route.attack, plan, seed, path[: taken + 1], **signals)
