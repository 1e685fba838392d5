"""The single environment."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from .._support import Array, choice
from ..certificate import Certificate
from ..errors import InputError
from ..model.observations import action_space
from ..shields import Shield
from ..shields.base import STATUSES
from ..simulation.integrator import VIOLATION
from . import setup
from .opening import opening_info
from .rendering import Renderer, choose_plane
from .roles import CRASH, Reward, check_reward, controller_reward, goal_reward, users_reward
from .specs import HasPortableSpec
from .tensors import register_statuses


class PlantEnv(HasPortableSpec, gym.Env[Array, Array]):
    """A plant under attack. The agent is the controller.

    ## Action Space

    One float32 in [-1, 1] per input, spanning that actuator's limits.

    ## Observation Space

    float32, cut at ±2: (reading - equilibrium)/plant.scale, so the plant's domain lies in [-1, 1]. An angle takes
    two entries, its cosine and its sine. With a goal, (goal - reading)/plant.scale follows for each of its states,
    and then that vector's direction. The reading is the state, unless the sensor is noisy, late or attacked.

    A plant with outputs shows those, scaled likewise; or with `observe="estimate"`, its observer's estimate in the
    reading's place. A goal's offset is always from the estimate.

    With `view="vehicle"`: the goal's direction and distance, the vehicle's other states, and a range finder.

    ## Rewards

    1/(1 + 10c), with c = |(state - equilibrium)/scale|² + 0.1|(input - trim)/reach|². With a goal, 10 times the
    decrease of the scaled distance, and 10 for arriving. With laps, 10 times the angle gained. A step that leaves the
    safe set, even for an instant, gives -10. A `reward` of your own replaces all of this.

    ## Starting State

    In the certified set if there is a certificate. Else in the inner half of the domain, or if that has obstacles
    anywhere in the free space. A quarter of the starts lie on that set's edge. `options={"state": x}` chooses the
    start, and `options={"goal": point}` the goal. Unknown parameters are drawn for each episode, but for those in
    `options={"parameters": {"m": 1.2}}`.

    ## Episode End

    At a violation unless `terminate` is false, and at the goal. The ids truncate after 500 steps, or 1,000 for the
    drone and the race car.

    Args:
        render_mode: "rgb_array" or "human".
        terminate: Whether a violation ends the episode.
        reward: A function of rows of true states (after the step) and applied inputs, in physical units, that
            returns one number for each row.
        render_plane: The names of the two states whose plane is drawn.
        **options: `plant`, `attack`, `attack_start`, `attack_bound`, `sensor_attack`, `sensor_bound`,
            `sensor_delay`, `shield`, `certificate`, `shipped`, `goal`, `goal_tolerance`, `lap_centre`,
            `disturbance_mode`, `start`, `observe`, `view`, and those of `Plant.linear`. The manual's page on
            environments describes them.

    Raises:
        InputError: If an argument is unknown or malformed.
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 30}  # noqa: RUF012

    def __init__(
        self,
        render_mode: str | None = None,
        terminate: bool = True,
        *,
        reward: Reward | None = None,
        render_plane: Sequence[str] | None = None,
        **options: Any,
    ) -> None:
        if render_mode is not None:
            choice(render_mode, self.metadata["render_modes"], "render_mode")
        register_statuses()
        self.render_mode = render_mode
        self.terminate = terminate
        self.reward = check_reward(reward)
        self.simulator, self.shipped = setup.build(1, **options)
        self.plant = self.simulator.plant
        self.action_space = action_space(self.plant.m)
        self.observation_space = self.simulator.observation_space
        self.forced_action: Array | None = None  # set by `AttackerView`, to get past action wrappers
        self._shape = (self.plant.m,)
        self._lane = self.simulator.lanes.one(0)
        self._far_action = setup.FAR_ACTION
        self._keyed_by: np.random.Generator | None = None
        plane = choose_plane(self.simulator, render_plane)
        self._renderer = Renderer(self.plant, render_mode == "human", plane) if render_mode else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._lane = self.simulator.lanes.one(0)  # copying turns views into arrays of their own

    @property
    def shield(self) -> Shield | None:
        """The shield that was given as an argument."""
        return self.simulator.route.shield

    @property
    def certificate(self) -> Certificate | None:
        """The certificate in whose set episodes start."""
        return self.simulator.certificate

    @property
    def state(self) -> Array:
        """The true state, in physical units."""
        return self._lane.state.copy()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        """Begin an episode.

        Args:
            seed: Fixes this episode and those that follow.
            options: May hold the "state" to start from, the "goal", and unknown "parameters" by name.

        Returns:
            The observation, and an `info` with the keys of a step's. Its "input" is the trim, its "cost" 0, and its
            "margin" that of the start.
        """
        super().reset(seed=seed)
        chosen = setup.check_options(options)
        if self._keyed_by is not self.np_random:
            self.simulator.seed([self.np_random])
            self._keyed_by = self.np_random
        self.simulator.reset(states=chosen.get("state"), goals=chosen.get("goal"), parameters=chosen.get("parameters"))
        self._show()
        entries = self.simulator.reported() | opening_info(self.simulator, np.arange(1), chosen.get("state") is None)
        info = {name: rows[0].copy() if rows.ndim > 1 else rows.item() for name, rows in entries.items()}
        if self.plant.uncertain.names:
            info["parameters"] = self._parameters()
        return self._lane.observation.copy(), info

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Hold one command for the plant's dt.

        Args:
            action: One number in [-1, 1] for each input.

        Returns:
            The observation, the reward, whether the episode has ended, False, and the `info`.

        Raises:
            InputError: If the action has the wrong shape.
        """
        simulator = self.simulator
        lane = self._lane
        if getattr(action, "shape", None) != self._shape and np.shape(action) != self._shape:
            raise InputError(f"action: expected shape {self._shape}, got {np.shape(action)}")
        lane.action[...] = action if self.forced_action is None else self.forced_action
        simulator.step()
        level = lane.level.item()
        violated = level > VIOLATION
        terminated = violated and self.terminate
        reward = -CRASH if violated else controller_reward(lane.cost.item())
        info = {
            "state": lane.state.copy(),
            "input": lane.input.copy(),
            "cost": 1.0 if violated else 0.0,
            "margin": -level,
        }
        if simulator.route.shield is not None:
            info["shield_status"] = STATUSES[lane.status.item()]
        if not simulator.sensor.perfect:
            info["reading"] = lane.reading.copy()
            if self.plant.outputs:
                info["estimate"] = lane.estimate.copy()
        if self.plant.uncertain.names:
            info["parameters"] = self._parameters()
        if simulator.task is not None:
            reached = not violated and lane.distance.item() <= simulator.task.goal.tolerance
            terminated = terminated or reached
            reward = -CRASH if violated else goal_reward(lane.progress.item(), reached)
            info["goal"] = lane.goal.copy()
            info["is_success"] = reached
        if simulator.laps is not None:
            reward = -CRASH if violated else goal_reward(lane.progress.item(), False)
            info["laps"] = simulator.laps.done.item()
        if self.reward is not None:
            reward = users_reward(self.reward, lane.state[None], lane.input[None]).item()
        if self._renderer is not None:
            self._show()
        if simulator.largest_action > self._far_action:
            self._far_action = np.inf
            setup.warn_of_far_action(simulator.largest_action)
        return lane.observation.copy(), reward, terminated, False, info

    def _parameters(self) -> dict[str, float]:
        return dict(zip(self.plant.uncertain.names, self._lane.parameters.tolist()))

    def _show(self) -> None:
        if self._renderer is not None:
            self._renderer.record(self.simulator, 0)
            if self.render_mode == "human":
                self.render()

    def render(self) -> Any:
        """Draw the episode so far.

        Returns:
            In "rgb_array" mode, a uint8 array of shape (height, width, 3); else None.
        """
        if self._renderer is None:
            gym.logger.warn('render() needs a mode: gym.make(..., render_mode="rgb_array")')
            return None
        return self._renderer.draw()

    def close(self) -> None:
        """Close the window, if there is one."""
        if self._renderer is not None:
            self._renderer.close()
