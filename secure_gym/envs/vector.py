"""Native vector environments: every copy is a row in one compiled batch."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from .._support import Array, choice, floats, whole
from ..errors import InputError
from ..model.observations import action_space
from ..shields.base import STATUS_ARRAY
from ..simulation.integrator import VIOLATION
from ..simulation.seeding import KEY_LIMIT
from . import setup
from .copies import Copy
from .opening import opening_info, write_opening
from .rendering import Renderer, choose_plane
from .roles import CRASH, Reward, check_reward, controller_reward, goal_reward, users_reward
from .specs import HasPortableSpec
from .tensors import for_torchrl, register_statuses


class Outcome(NamedTuple):
    """What one action of the agent led to, for each copy."""

    rewards: Array
    levels: Array  # the highest reached
    violated: Array


class VectorPlantEnv(HasPortableSpec, VectorEnv):
    """`num_envs` copies of `PlantEnv`. After `reset(seed=s)`, copy i follows a single one seeded with s + i.

    Actions, observations, rewards and starts are those of `PlantEnv`, in rows.

    Args:
        num_envs: The number of copies.
        max_episode_steps: Actions after which an episode is truncated; None or -1 for no limit.
        render_mode: "rgb_array" or None.
        terminate: Whether a violation ends an episode.
        autoreset_mode: Any of Gymnasium's three. When it is disabled, a finished copy stands still until its reset.
        reward: As for `PlantEnv`.
        render_plane: As for `PlantEnv`.
        **options: Those of `PlantEnv`, and `threads`.

    Raises:
        InputError: If an argument is unknown or malformed, or the copies would not fit in memory.
    """

    metadata = {"render_modes": ["rgb_array"], "render_fps": 30, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = 500,
        render_mode: str | None = None,
        terminate: bool = True,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        *,
        reward: Reward | None = None,
        render_plane: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        if render_mode is not None:
            choice(render_mode, self.metadata["render_modes"], "render_mode")
        register_statuses()
        self.simulator = simulator = setup.build(num_envs, **options).simulator
        self.num_envs = num_envs = simulator.count
        self.render_mode = render_mode
        self.reward = check_reward(reward)
        # These two become arrays once `set_attr` has changed them.
        self.terminate: bool | Array = terminate
        self.max_episode_steps: float | Array = (
            np.inf if max_episode_steps in (None, -1) else whole(max_episode_steps, "max_episode_steps")
        )
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self.plant = simulator.plant
        self.shield = simulator.route.shield
        self.certificate = simulator.certificate
        self.single_observation_space = simulator.observation_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.single_action_space = action_space(self._action_size())
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.notes: dict[tuple[str, int], Any] = {}  # users' own attributes, by name and copy
        self._steps = np.zeros(num_envs, np.int64)
        self._done = np.zeros(num_envs, bool)
        self._seeded = False
        self._far_action = setup.FAR_ACTION
        plane = choose_plane(simulator, render_plane)
        self._renderers = [Renderer(self.plant, plane=plane) for _ in range(num_envs if render_mode else 0)]

    @functools.cached_property
    def _everyone(self) -> Array:
        return np.ones(self.num_envs, bool)

    def _action_size(self) -> int:
        return self.plant.m

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        """Begin new episodes.

        Args:
            seed: Copy i takes seed + i, or the i-th entry of a list.
            options: May hold a "reset_mask" of the copies to reset, and their "state", "goal" and unknown
                "parameters" by name: one for all, or a row for each.

        Returns:
            The observations of all copies, and an `info` as for `PlantEnv`, with Gymnasium's masks.

        Raises:
            InputError: If the seeds or the options do not fit the number of copies.
        """
        chosen = setup.check_options(options)
        count = self.num_envs
        mask = np.array(chosen.get("reset_mask", self._everyone), dtype=bool)
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(int(seed), int(seed) + count)
        if mask.shape != (count,) or (seed is not None and len(seed) != count):
            raise InputError(f"seed, reset_mask: expected one entry for each of the {count} copies")
        if not self._seeded:
            self.simulator.lanes.key[:] = self.np_random.integers(KEY_LIMIT, size=count)
            self._seeded = True
        if isinstance(seed, range) and mask.all():
            self.simulator.seed(seed)
        elif seed is not None:
            seeds = {lane: entry for lane, entry in enumerate(seed) if entry is not None and mask[lane]}
            self.simulator.seed(list(seeds.values()), list(seeds))

        def selected(name: str) -> Any:
            """The option, or if it has a row for every copy, the rows of those that are reset."""
            given = chosen.get(name)
            if given is None or isinstance(given, Mapping):
                return given
            rows = floats(given, name)
            return rows[mask] if rows.ndim == 2 and len(rows) == count else given

        parameters = chosen.get("parameters")
        if isinstance(parameters, Mapping):
            values = {name: floats(value, f"parameters.{name}") for name, value in parameters.items()}
            parameters = {name: value[mask] if value.shape == mask.shape else value for name, value in values.items()}
        which = mask.nonzero()[0]
        self._restart(which, selected("state"), selected("goal"), parameters)
        self._record(mask)
        info = opening_info(self.simulator, which, drawn=chosen.get("state") is None)
        info |= {f"_{key}": mask.copy() for key in info}
        return self.simulator.lanes.observation.copy(), for_torchrl(info | self._report(mask))

    def _restart(
        self,
        which: Array,
        states: ArrayLike | None = None,
        goals: ArrayLike | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        self.simulator.reset(which, states, goals, parameters)
        self._steps[which] = 0
        self._done[which] = False

    def _report(self, mask: Array) -> dict[str, Any]:
        """The entries of `info` that describe the present moment."""
        info: dict[str, Any] = {}
        for name, rows in self.simulator.reported().items():
            info[name] = rows.copy()
            info[f"_{name}"] = mask.copy()
        if self.plant.uncertain.names:
            values = self.plant.uncertain.by_name(self.simulator.lanes.parameters)
            info["parameters"] = {f"_{name}": mask.copy() for name in values} | values
            info["_parameters"] = mask.copy()
        return info

    def _reached(self, violated: Array) -> Array:
        assert self.simulator.task is not None
        return (self.simulator.lanes.distance <= self.simulator.task.goal.tolerance) & ~violated

    def _play(self, actions: Array) -> Outcome:
        lanes = self.simulator.lanes
        lanes.action[:] = actions
        self.simulator.step()
        violated = lanes.level > VIOLATION
        if self.reward is not None:
            return Outcome(users_reward(self.reward, lanes.state, lanes.input, lanes.active), lanes.level, violated)
        if self.simulator.laps is not None:
            rewards = goal_reward(lanes.progress, False)
        elif self.simulator.task is None:
            rewards = controller_reward(lanes.cost)
        else:
            rewards = goal_reward(lanes.progress, self._reached(violated))
        rewards[violated] = -CRASH
        return Outcome(rewards, lanes.level, violated)

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        """Step every copy.

        Args:
            actions: A row for each copy.

        Returns:
            Observations, rewards, terminations, truncations, and an `info` with Gymnasium's masks.

        Raises:
            InputError: If the actions have the wrong shape, or there has been no reset.
        """
        if not self._seeded:
            raise InputError("call reset() before step()")
        if np.shape(actions) != self.action_space.shape:
            raise InputError(f"actions: expected shape {self.action_space.shape}, got {np.shape(actions)}")
        simulator = self.simulator
        lanes = simulator.lanes
        waiting = self._done
        stepped = ~waiting
        lanes.active[:] = stepped
        rewards, levels, violated = self._play(actions)
        self._steps += 1
        info = {"input": lanes.input.copy(), "cost": violated.astype(np.float64), "margin": -levels}
        if self.shield is not None:
            info["shield_status"] = STATUS_ARRAY.take(lanes.status)
        terminated = violated & self.terminate
        if simulator.task is not None:
            info["is_success"] = self._reached(violated) & stepped
            terminated |= self._reached(violated)
        truncated = self._steps >= self.max_episode_steps
        self._done = terminated | truncated

        final: dict[str, Any] = {}
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            if self._done.any():
                final = self._final(info)
                stepped = ~self._done  # a finished copy keeps its values, so that a sum of costs misses no violation
                self._restart(self._done.nonzero()[0])
        elif np.count_nonzero(waiting):
            which = waiting.nonzero()[0]
            rewards[which] = info["cost"][which] = 0
            if self.autoreset_mode is AutoresetMode.NEXT_STEP:
                terminated[which] = truncated[which] = False
                self._restart(which)
                write_opening(info, simulator, which)
                stepped = self._everyone
            else:
                self._done |= waiting
        info |= {f"_{key}": stepped.copy() for key in info}
        info |= final | self._report(self._everyone)
        if self._renderers:
            self._record(self._everyone)
        if simulator.largest_action > self._far_action:
            self._far_action = np.inf
            setup.warn_of_far_action(simulator.largest_action)
        return lanes.observation.copy(), rewards, terminated, truncated, for_torchrl(info)

    def _final(self, info: dict[str, Any]) -> dict[str, Any]:
        """The last observations and `info` of the episodes that have just ended."""
        done = self._done
        observations = np.full(self.num_envs, None, dtype=object)
        for lane in np.flatnonzero(done):
            observations[lane] = self.simulator.lanes.observation[lane].copy()
        last = {key: value.copy() for key, value in info.items()}
        last |= {f"_{key}": done.copy() for key in last} | self._report(done)
        return {"final_obs": observations, "_final_obs": done.copy(), "final_info": last, "_final_info": done.copy()}

    def _record(self, mask: Array) -> None:
        for lane, renderer in enumerate(self._renderers):
            if mask[lane]:
                renderer.record(self.simulator, lane)

    def render(self) -> Any:
        """Draw every copy.

        Returns:
            A tuple of frames as for `PlantEnv`, or None without a `render_mode`.
        """
        return tuple(renderer.draw() for renderer in self._renderers) or None

    def render_copy(self, index: int) -> Array | None:
        """Draw one copy.

        Args:
            index: Which.

        Returns:
            Its frame, or None without a `render_mode`.
        """
        return self._renderers[index].draw() if self._renderers else None

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """Call a method of every copy, or read an attribute, as Gymnasium's `SyncVectorEnv` does.

        Args:
            name: "reset", "render", "close", or an attribute.
            *args: The method's arguments.
            **kwargs: Its keyword arguments.

        Returns:
            One result for each copy.

        Raises:
            AttributeError: If the copies have nothing of that name.
        """
        found = (Copy(self, lane).get(name) for lane in range(self.num_envs))
        return tuple(each(*args, **kwargs) if callable(each) and name != "reward" else each for each in found)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Read an attribute of every copy.

        Args:
            name: Such as "state", "plant", "terminate" or "action_space".

        Returns:
            One value for each copy.

        Raises:
            AttributeError: If the copies have nothing of that name.
        """
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute of every copy.

        Args:
            name: "terminate", "max_episode_steps", or a new name of your own.
            values: One value for all, or a list or tuple with one for each.

        Raises:
            InputError: If the attribute cannot change once the environment is made, or the values are too few.
        """
        values = values if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(values) != self.num_envs:
            raise InputError(f"{name}: expected one value for each of the {self.num_envs} copies, got {len(values)}")
        for lane, value in enumerate(values):
            Copy(self, lane).set(name, value)
