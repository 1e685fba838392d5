"""Native vector environments: every copy is a row in one compiled batch."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from .._support import Array, choice, whole
from ..errors import InputError
from ..model.integrator import VIOLATION
from ..shields.base import STATUS_ARRAY
from ..simulation import Attack
from . import setup
from .rendering import Renderer
from .roles import CRASH, Defender, attacker_reward, controller_reward


class VectorPlantEnv(VectorEnv):
    """`num_envs` copies of `PlantEnv`. After `reset(seed=s)`, copy i follows a single one seeded with s + i."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 30, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = 500,
        render_mode: str | None = None,
        terminate: bool = True,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **options: Any,
    ) -> None:
        if render_mode is not None:
            choice(render_mode, self.metadata["render_modes"], "render_mode")
        self.simulator = simulator = setup.build_simulator(num_envs, **options)
        self.num_envs, self.render_mode, self.terminate = num_envs, render_mode, terminate
        self.max_episode_steps = (
            np.inf if max_episode_steps in (None, -1) else whole(max_episode_steps, "max_episode_steps")
        )
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = self.metadata | {"autoreset_mode": self.autoreset_mode}
        self.plant, self.shield, self.certificate = (simulator.plant, simulator.route.shield, simulator.certificate)
        self.single_observation_space = setup.observation_space(self.plant)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self._set_action_size(self.plant.m)
        self._steps, self._done = np.zeros(num_envs, np.int64), np.zeros(num_envs, bool)
        self._renderers = [Renderer(self.plant) for _ in range(num_envs if render_mode else 0)]
        self._seeded = False

    def _set_action_size(self, size: int) -> None:
        self.single_action_space = setup.action_space(size)
        self.action_space = batch_space(self.single_action_space, self.num_envs)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        options, count = options or {}, self.num_envs
        mask = np.array(options.get("reset_mask", np.ones(count)), dtype=bool)
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(seed, seed + count)
        seeds = [None] * count if seed is None else list(seed)
        if len(seeds) != count or mask.shape != (count,):
            raise InputError(f"seed, reset_mask: expected one entry for each of the {count} copies")
        if not self._seeded:
            self.simulator.lanes.key[:], self._seeded = self.np_random.integers(2**63, size=count), True
        given = {lane: s for lane, s in enumerate(seeds) if s is not None and mask[lane]}
        self.simulator.seed(list(given.values()), list(given))
        self._restart(mask, options.get("state"))
        self._record()
        lanes = self.simulator.lanes
        return lanes.observation.copy(), {"state": lanes.state.copy(), "_state": mask}

    def _restart(self, mask: Array, states: Any = None) -> None:
        self.simulator.reset(np.flatnonzero(mask), states)
        self._steps[mask], self._done[mask] = 0, False

    def _play(self, actions: Array) -> tuple[Array, Array]:
        """Rewards, and the highest level that each copy reached."""
        lanes = self.simulator.lanes
        lanes.action[:] = actions
        self.simulator.step()
        return np.where(lanes.level > VIOLATION, -CRASH, controller_reward(lanes.cost)), lanes.level

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, dict[str, Any]]:
        if not self._seeded:
            raise InputError("call reset() before step()")
        if np.shape(actions) != self.action_space.shape:
            raise InputError(f"actions: expected shape {self.action_space.shape}, got {np.shape(actions)}")
        lanes, waiting = self.simulator.lanes, self._done
        rewards, levels = self._play(actions)
        self._steps += 1
        violated = levels > VIOLATION
        info = {"input": lanes.input.copy(), "cost": violated.astype(np.float64), "margin": -levels}
        if self.shield is not None:
            info["shield_status"] = STATUS_ARRAY.take(lanes.status)
        terminated = violated if self.terminate else np.zeros_like(violated)
        truncated, stepped = self._steps >= self.max_episode_steps, ~waiting
        self._done = terminated | truncated
        final: dict[str, Any] = {}
        if self.autoreset_mode is AutoresetMode.NEXT_STEP and waiting.any():
            rewards[waiting] = terminated[waiting] = truncated[waiting] = info["cost"][waiting] = 0
            self._restart(waiting)
        elif self.autoreset_mode is AutoresetMode.SAME_STEP and self._done.any():
            final, stepped = self._final(info), ~self._done
            self._restart(self._done.copy())
        info |= {f"_{key}": stepped.copy() for key in info} | final
        info["state"], info["_state"] = lanes.state.copy(), np.ones(self.num_envs, bool)
        self._record()
        return lanes.observation.copy(), rewards, terminated, truncated, info

    def _final(self, info: dict[str, Any]) -> dict[str, Any]:
        lanes, done = self.simulator.lanes, self._done
        last = {key: value.copy() for key, value in (info | {"state": lanes.state}).items()}
        observations = np.full(self.num_envs, None, dtype=object)
        for lane in np.flatnonzero(done):
            observations[lane] = lanes.observation[lane].copy()
        last |= {f"_{key}": done.copy() for key in last}
        return {"final_obs": observations, "_final_obs": done.copy(), "final_info": last, "_final_info": done.copy()}

    def _record(self) -> None:
        for lane, renderer in enumerate(self._renderers):
            renderer.record(self.simulator, lane)

    def render(self) -> Any:
        return tuple(renderer.draw() for renderer in self._renderers) or None


class VectorAttackerEnv(VectorPlantEnv):
    """`num_envs` copies of `AttackerView` over a plant, which is shielded unless shield="none"."""

    def __init__(
        self,
        num_envs: int = 1,
        controller: Any = "clf-cbf",
        hold: int = 1,
        disturbs: bool = False,
        shield: Any = "certified",
        attack_start: Any = 0.0,
        attack_bound: Any = None,
        **options: Any,
    ) -> None:
        if "attack" in options:
            raise InputError("attack: in this environment the agent is the attacker")
        attack = Attack(None, attack_start, attack_bound, hold=hold, disturbs=disturbs)
        super().__init__(num_envs, shield=shield, attack=attack, **options)
        self._defender, self._script = Defender(controller), self.simulator.route.script
        self._set_action_size(self._script.width)

    def _play(self, actions: Array) -> tuple[Array, Array]:
        lanes = self.simulator.lanes
        lanes.agent[:, : self._script.width] = actions
        rewards, levels = np.zeros(self.num_envs), np.full(self.num_envs, -np.inf)
        for _ in range(self._script.hold):
            lanes.action[:] = self._defender(self.simulator, self.shield)
            self.simulator.step()
            violated = lanes.level > VIOLATION
            rewards += lanes.active * np.where(violated, CRASH, attacker_reward(lanes.level))
            np.maximum(levels, lanes.level, out=levels)
            if self.terminate:
                lanes.active[violated] = False
        lanes.active[:] = True
        return rewards, levels
