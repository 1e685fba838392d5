"""Many episodes of one plant, stepped together."""

from __future__ import annotations

import functools
import os
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._compile.simd import Routine
from .._support import Array, choice, cores, floats, whole
from ..certificate import Certificate
from ..errors import InputError
from ..model import observations
from ..model.observations import action_space, observation_space, output_width, show, show_outputs
from ..model.plant import Plant
from ..model.sets import StateSet
from ..policies.policy import Player
from ..proofs.observer import Observer
from ..shields import Shield
from ..shields.custom import CustomShield, own_copy
from ..shields.estimator import Estimator, follower, observer_for
from .attacks import Attack, Script
from .goals import ENTRIES_PER_STATE, GoalLike, make_goal
from .integrator import integrator
from .lanes import Lanes, check_memory, make_lanes
from .laps import LapTask
from .randomness import next_rays
from .seeding import keys_for
from .sensors import Sensor, SensorAttackLike, make_sensor_attack
from .signals import DISTURBANCES, issue
from .starts import STARTS, draw_parameters, draw_starts, free_space, in_parts
from .threats import actuator_threat
from .views import make_task
from .walkers import check_walk

OBSERVED = ("outputs", "estimate")

_LANES_PER_THREAD = 2048  # below this, waking a thread costs more than it saves
_ROUTES_KEPT = 8  # more than any stack of wrappers connects in one step
_UNSHIELDED_REACH = 0.5  # nothing protects a start further out
_CERTIFIED_REACH = 1 - 1e-9  # just inside the edge, whatever the rounding
_GOAL_REACH = 0.9  # a shield may keep the state from the very edge of its set


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process: threads do not survive a fork."""
    return ThreadPoolExecutor(cores())


# A search makes a simulator for every rollout, and would write the same code out each time.
_shared_routine = functools.lru_cache(maxsize=32)(Routine)


def _to_actions(middle: Array, half_range: Array, commands: Array) -> Array:
    return ((commands - middle) / half_range).astype(np.float32)


class Route:
    """The attack and the shield that a step passes through."""

    def __init__(self, simulator: Simulator, attack: Attack | None, shield: Shield | None) -> None:
        plant = simulator.plant
        self.attack = attack
        self.shield = shield
        self.clamp = shield or Shield(plant, None)  # even unshielded, NaN never reaches the plant
        self.running_only = shield if isinstance(shield, CustomShield) else None
        self.threadsafe = shield is None or shield.threadsafe

        self.script = script = Script(attack, plant, shield)
        if script.spoofs:
            simulator.sensor.check_spoofing()
        self.attacker = None
        if script.policy is not None:
            spaces = simulator.observation_space, action_space(script.width)
            self.attacker = Player(script.policy, simulator.count, "attack", *spaces)

        target = shield.region if shield else plant.safe_set
        threat = actuator_threat(plant, target) if script.aimed or simulator.disturbance == "worst" else None
        self.issue = _shared_routine(issue, plant, script.settings, simulator.disturbance, threat)
        self.certificate = (shield and shield.certificate) or simulator._certificate
        self.observer = observer_for(plant, self.certificate) if plant.outputs else None
        self.reader = simulator.sensor.reader(script, target, self.observer)


class Simulator:
    """A batch of episodes. Write `lanes.action`, call `step`, and read the other `lanes`.

    Args:
        plant: The plant.
        count: The number of episodes.
        attack: The attack on the vulnerable inputs.
        shield: The shield. The simulator takes its own copy of one with memory.
        certificate: Episodes start in its set, unless the shield has a certificate of its own.
        disturbance: "none", "random", "worst", or for obstacles that move, "walk" or "chase".
        start: "mixed", "edge" or "interior".
        threads: How many threads share a step; by default one for every 2,048 episodes.
        sensor_attack: A `SensorAttack`, or its kind. By default the plant's declared error is drawn at random.
        goal: A `Goal`, a table of values by state, or the names of states whose values are drawn for each episode.
        lap_centre: In place of a goal, a table of the values of two states, round which to make laps.
        observe: For a plant with outputs, what observations show: "outputs", the default, or the "estimate".
        view: "world", or with a goal "vehicle", which shows the goal and the limits as the vehicle sees them.

    Raises:
        InputError: If an argument is malformed, or the episodes would not fit in memory.

    Attributes:
        largest_action: The largest finite magnitude among the actions of the last step, an attacker's included.
    """

    laps: LapTask | None = None
    _estimator: Estimator | None = None  # with outputs, once there has been a reset
    _observer: Observer | None = None  # that it runs

    def __init__(
        self,
        plant: Plant,
        count: int = 1,
        attack: Attack | None = None,
        shield: Shield | None = None,
        certificate: Certificate | None = None,
        disturbance: str = "random",
        start: str = "mixed",
        threads: int | None = None,
        *,
        sensor_attack: SensorAttackLike | None = None,
        goal: GoalLike | None = None,
        lap_centre: Mapping[str, float] | None = None,
        observe: str | None = None,
        view: str = "world",
    ) -> None:
        self.plant = plant
        self.count = count = whole(count, "num_envs")
        self.disturbance = choice(disturbance, DISTURBANCES, "disturbance")
        check_walk(plant, disturbance)
        self.start = choice(start, STARTS, "start")
        enough = min(cores(), max(count // _LANES_PER_THREAD, 1))
        self.threads = enough if threads is None else whole(threads, "threads")
        self.largest_action = 0.0
        self._certificate = certificate
        self._observe = _shared_routine(observations.observe, plant)
        if observe is not None and not plant.outputs:
            raise InputError(f"observe: this is for a plant with outputs, and every state of {plant.name} is measured")
        observe = choice(observe or ("estimate" if view == "vehicle" else "outputs"), OBSERVED, "observe")
        self.shows_outputs = bool(plant.outputs) and observe == "outputs"
        if self.shows_outputs and view == "vehicle":
            raise InputError('observe, view: the view from the vehicle is built from the "estimate"')
        self._show = Routine(show_outputs if self.shows_outputs else show, plant)
        self._middle = (plant.low + plant.high) / 2
        self._half_range = (plant.high - plant.low) / 2
        self._integrator = integrator(plant)

        goal = make_goal(goal)
        self.task = make_task(goal, plant, view)
        if lap_centre is not None:
            if goal:
                raise InputError("goal, lap_centre: an environment has one task, so give None for the other")
            self.laps = LapTask(lap_centre, plant, count)
        goal_size = len(goal.states) if goal else 0
        true_width = self.task.width if self.task else plant.n + len(plant.periodic)
        width = output_width(plant) + ENTRIES_PER_STATE * goal_size if self.shows_outputs else true_width
        self.observation_space = observation_space(width)
        self.sensor = sensor = Sensor(make_sensor_attack(sensor_attack), plant, observation_space(true_width))
        delay = None if sensor.perfect else sensor.delay
        self.lanes = make_lanes(plant, count, (width, true_width), delay, sensor.lag, goal_size)
        self.sensor.prepare(count)
        self._plain = self.sensor.perfect and self.task is None and self.laps is None

        self._routes: list[Route] = []
        self.connect(attack, shield and own_copy(shield, count))

    def connect(self, attack: Attack | None, shield: Shield | None) -> None:
        """Use this attack and shield from now on. Wrappers call this on every step, so routes are kept.

        Args:
            attack: The attack, or None.
            shield: A shield for `count` episodes, or None.
        """
        for route in self._routes:
            if route.attack is attack and route.shield is shield:
                break
        else:
            route = Route(self, attack, shield)
            self._routes = [*self._routes, route][-_ROUTES_KEPT:]
            if route.script.memory > self.lanes.history.shape[1]:
                shape = (route.script.memory, len(self.plant.vulnerable))
                check_memory(self.count, np.zeros(1).itemsize * shape[0] * shape[1])
                self.lanes = self.lanes._replace(history=np.zeros((self.count, *shape)))
        self.route = route

    @property
    def certificate(self) -> Certificate | None:
        """The shield's certificate, or else the one that was given."""
        return self.route.certificate

    @property
    def starting_set(self) -> tuple[StateSet, float]:
        """A set, and how far out towards its edge episodes may start."""
        shield = self.route.shield
        if self.certificate:
            return self.certificate.region, _CERTIFIED_REACH
        if shield and shield.region is not self.plant.safe_set:
            return shield.region, _CERTIFIED_REACH
        return self.plant.domain, _UNSHIELDED_REACH

    def seed(self, seeds: Sequence[int | np.random.Generator], lanes: ArrayLike | slice = slice(None)) -> None:
        """Fix the episodes that follow.

        Args:
            seeds: One for each of the lanes.
            lanes: Their indices; by default all.
        """
        self.lanes.key[lanes] = keys_for(seeds)  # type: ignore[index]

    def reset(
        self,
        which: Array | None = None,
        states: ArrayLike | None = None,
        goals: ArrayLike | Mapping[str, float] | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        """Begin new episodes.

        Args:
            which: The indices of their lanes; by default all.
            states: One start, or a row for each; by default they are drawn.
            goals: One goal, or a row for each, in place of the task's own.
            parameters: For unknown parameters by name, one value or one for each. The others are drawn.

        Raises:
            InputError: If the states, the goals or the parameters are malformed.
        """
        lanes = self.lanes
        plant = self.plant
        which = np.arange(self.count) if which is None else which
        if goals is not None:
            if self.task is None:
                raise InputError("goal: this environment has none; make it with goal=")
            goals = self.task.points(goals, len(which))
        chosen = None
        if parameters is not None:
            chosen = plant.uncertain.filled(parameters, np.full(lanes.parameters[which].shape, np.nan))
        if states is None:
            states = self._draw_starts(lanes.key, which)
        else:
            states = floats(states, "state")
            if states.shape not in ((plant.n,), (len(which), plant.n)) or not np.isfinite(states).all():
                raise InputError(f"state: expected {plant.n} finite numbers, got shape {states.shape}")
            next_rays(lanes.key, which, np.eye(1))  # the episode still needs random numbers of its own
        if plant.uncertain.names:
            drawn = draw_parameters(plant, lanes.key[which], self.start)
            lanes.parameters[which] = drawn if chosen is None else np.where(np.isnan(chosen), drawn, chosen)
        lanes.state[which] = states
        lanes.input[which] = plant.trim
        lanes.clock[which] = 0
        lanes.active[which] = True
        lanes.status[which] = 0
        lanes.level[which] = -1.0
        if self.task is not None:
            if goals is None:
                goals = self.task.draw(lanes.key[which], lanes.state[which], self._draw_goal_states)
            lanes.goal[which] = goals

        due = np.zeros(self.count, bool)
        self._observe(lanes.state, lanes.input, due, lanes.clock, lanes.true_observation, lanes.cost)
        if plant.outputs:
            self._begin_estimates(which)
        if not self._plain:
            due[which] = True
            self._finish_observations(due)
        if self.route.shield and plant.outputs:
            self.route.shield.reset(which, estimate=lanes.first_estimate[which])
        elif self.route.shield:
            self.route.shield.reset(which)

    def _begin_estimates(self, which: Array) -> None:
        """The observer is that of the certificate which is connected now."""
        lanes = self.lanes
        own = self._estimator
        if own is None or self._observer is not self.route.observer:
            self._observer = self.route.observer
            own = Estimator.of(self.plant, self.certificate, self.count).begun(np.arange(self.count), lanes.estimate)
        first = lanes.first_estimate[which] = self.sensor.first_estimates(lanes.key[which], lanes.state[which])
        self._estimator = own.begun(which, first)

    def _update_estimates(self, own: Estimator, due: Array, stepped: bool) -> None:
        lanes = self.lanes
        if stepped and (follow := follower(own.tracker)) is not None:
            follow(due, lanes.input, lanes.reading, own.tracks, lanes.estimate)
        else:
            self._estimator = (own.advanced(lanes.input) if stepped else own).read(lanes.reading)
            lanes.estimate[due] = self._estimator.estimates[due]

    def _draw_starts(self, keys: Array, rows: Array) -> Array:
        region, reach = self.starting_set
        if reach == _UNSHIELDED_REACH and (space := free_space(self.plant)).usable and space.has_obstacles:
            return in_parts(rows, lambda part: space.draw(keys, part, self.start))
        return in_parts(rows, lambda part: draw_starts(keys, part, region, reach, self.start))

    def _draw_goal_states(self, keys: Array, rows: Array) -> Array:
        region, reach = self.starting_set
        if reach == _UNSHIELDED_REACH and (space := free_space(self.plant)).usable:
            return in_parts(rows, lambda part: space.draw(keys, part, "interior"))
        return in_parts(rows, lambda part: draw_starts(keys, part, region, _GOAL_REACH, "interior"))

    def reported(self) -> dict[str, Array]:
        """The lanes that describe the present moment.

        Returns:
            By their names in `info`: the state, the reading if it can differ from that, and any estimate, goal or laps.
        """
        lanes = self.lanes
        arrays = {"state": lanes.state}
        if not self.sensor.perfect:
            arrays["reading"] = lanes.reading
        if self.plant.outputs:
            arrays["estimate"] = lanes.estimate
        if self.task is not None:
            arrays["goal"] = lanes.goal
        if self.laps is not None:
            arrays["laps"] = self.laps.done
        return arrays

    def to_actions(self, commands: Array) -> Array:
        """Physical commands as the actions that an agent would send.

        Args:
            commands: Rows of all m inputs.

        Returns:
            float32 rows, in which each actuator's limits are -1 and 1.
        """
        return _to_actions(self._middle, self._half_range, commands)

    @property
    def constants(self) -> dict[str, Any]:
        """The attributes of an environment that a policy's wrappers can take along, since they never change."""
        to_actions = functools.partial(_to_actions, self._middle, self._half_range)
        return {"plant": self.plant, "simulator": SimpleNamespace(plant=self.plant, to_actions=to_actions)}

    def step(self) -> None:
        """Apply `lanes.action` for one dt, in the lanes that are active."""
        lanes = self.lanes
        route = self.route
        if route.attacker is not None:
            due = np.flatnonzero(lanes.active & (lanes.clock % route.script.hold == 0))
            if len(due):
                actions = route.attacker(lanes.observation[due], due, lanes.clock[due] == 0, lanes.state)
                lanes.agent[due, : route.script.width] = actions
        if self.threads == 1 or not route.threadsafe:
            self.largest_action = self._step(lanes)
        else:
            size = -(-self.count // self.threads)
            own, *others = (lanes.part(slice(i, i + size)) for i in range(0, self.count, size))
            jobs = [_pool(os.getpid()).submit(self._step, part) for part in others]
            self.largest_action = max([self._step(own), *(job.result() for job in jobs)])
        if not self._plain:
            self._finish_observations(lanes.active, stepped=True)

    def _step(self, lanes: Lanes) -> float:
        route = self.route
        state = lanes.state
        largest = route.issue(
            state,
            lanes.action,
            lanes.clock,
            lanes.key,
            lanes.agent,
            lanes.history,
            lanes.intended,
            lanes.command,
            lanes.noise,
        )
        shown = lanes.reading if route.clamp.reads_outputs else lanes.estimate
        if route.running_only is None:
            route.clamp.apply(shown, lanes.command, lanes.intended, lanes.input, lanes.status)
        else:
            route.running_only.apply_where(lanes.active, shown, lanes.command, lanes.input, lanes.status)
        self._integrator.advance(state, lanes.input, lanes.noise, lanes.active, lanes.level, lanes.parameters)
        self._observe(state, lanes.input, lanes.active, lanes.clock, lanes.true_observation, lanes.cost)
        return largest

    def _finish_observations(self, due: Array, stepped: bool = False) -> None:
        """Add the goal to the observations of the true states, and then put the readings in their place."""
        lanes = self.lanes
        if self.task is not None:
            self.task.measure(lanes, due)
        if self.laps is not None:
            self.laps.measure(lanes, due)
        if not self.sensor.perfect:
            self.sensor.read(lanes, due, self.route.reader)
            if self._estimator is not None:
                self._update_estimates(self._estimator, due, stepped)
            self._show(lanes.reading if self.shows_outputs else lanes.estimate, lanes.observation)
            if self.task is not None:
                self.task.show(lanes, lanes.estimate)
