"""The single environment."""

from typing import Any

import gymnasium as gym
import numpy as np

from .._support import Array, choice
from ..certificate import Certificate
from ..errors import InputError
from ..model.integrator import VIOLATION
from ..shields import Shield
from ..shields.base import STATUSES
from . import setup
from .rendering import Renderer
from .roles import CRASH, controller_reward


class PlantEnv(gym.Env[Array, Array]):
    """A plant under actuator attack. The agent is the controller.

    Actions: one float32 in [-1, 1] per input, spanning that actuator's limits.

    Observations: (state - equilibrium)/plant.scale as float32, so the safe set lies in [-1, 1]; cut at ±2.

    Reward: 1/(1 + 10c), with c = |observation|² + 0.1|(input - trim)/reach|². A step that leaves the safe
    set, even for an instant, gives -10 and ends the episode unless `terminate` is false.

    Start: in the certified set if there is a certificate, and else in the inner half of the safe set. A
    quarter of the starts lie on that set's edge. `options={"state": x}` chooses one.

    Arguments: `plant`, `attack`, `attack_start`, `attack_bound`, `shield`, `certificate`, `disturbance_mode`,
    `start`, `terminate`, and those of `Plant.linear`.
    """

    metadata = {"render_modes": ["human", "rgb_array"], "render_fps": 30}  # noqa: RUF012

    def __init__(self, render_mode: str | None = None, terminate: bool = True, **options: Any) -> None:
        if render_mode is not None:
            choice(render_mode, self.metadata["render_modes"], "render_mode")
        self.render_mode, self.terminate = render_mode, terminate
        self.simulator = setup.build_simulator(1, **options)
        self.plant = self.simulator.plant
        self.action_space = setup.action_space(self.plant.m)
        self.observation_space = setup.observation_space(self.plant)
        self._shape = (self.plant.m,)
        self._keyed_by: np.random.Generator | None = None
        self._renderer = Renderer(self.plant, render_mode == "human") if render_mode else None

    @property
    def shield(self) -> Shield | None:
        return self.simulator.route.shield

    @property
    def certificate(self) -> Certificate | None:
        return self.simulator.certificate

    @property
    def state(self) -> Array:
        return self.simulator.lanes.state[0].copy()

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Array, dict[str, Any]]:
        super().reset(seed=seed)
        if self._keyed_by is not self.np_random:
            self.simulator.seed([self.np_random])
            self._keyed_by = self.np_random
        self.simulator.reset(states=(options or {}).get("state"))
        self._show()
        return self.simulator.lanes.observation[0].copy(), {"state": self.state}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        simulator = self.simulator
        lanes = simulator.lanes
        if getattr(action, "shape", None) != self._shape and np.shape(action) != self._shape:
            raise InputError(f"action: expected shape {self._shape}, got {np.shape(action)}")
        lanes.action[0] = action
        simulator.step()
        level = lanes.level.item()
        violated = level > VIOLATION
        info = {
            "state": lanes.state.flatten(),
            "input": lanes.input.flatten(),
            "cost": float(violated),
            "margin": -level,
        }
        if simulator.route.shield is not None:
            info["shield_status"] = STATUSES[lanes.status.item()]
        if self._renderer is not None:
            self._show()
        reward = -CRASH if violated else controller_reward(lanes.cost.item())
        return lanes.observation.flatten(), reward, violated and self.terminate, False, info

    def _show(self) -> None:
        if self._renderer is not None:
            self._renderer.record(self.simulator, 0)
            if self.render_mode == "human":
                self.render()

    def render(self) -> Any:
        if self._renderer is None:
            gym.logger.warn('render() needs a mode: gym.make(..., render_mode="rgb_array")')
            return None
        return self._renderer.draw()

    def close(self) -> None:
        if self._renderer is not None:
            self._renderer.close()
