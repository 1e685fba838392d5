"""Training attackers with Stable-Baselines3, with checkpoints that survive an interruption."""

from __future__ import annotations

import contextlib
import hashlib
import inspect
import io
import json
import pickle
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import cloudpickle
import gymnasium as gym
import numpy as np

from .._support import choice, require, whole
from .._version import __version__
from ..errors import InputError
from ..files import PathLike, check_header, digest, header, read_bytes, write_atomic
from ..progress import bar
from ..simulation import Attack
from .episodes import Scenario

if TYPE_CHECKING:
    from .sb3_env import SB3VecEnv

KIND, VERSION = "attacker", 1
ALGORITHMS = ("ppo", "sac", "td3")
DEFAULT_STEPS = {"ppo": 100_000, "sac": 20_000, "td3": 20_000}
HOLD = 5
_COPIES = {"ppo": 128, "sac": 8, "td3": 8}
_CHUNK = 4096  # decisions between chances to save
_SAVE_EVERY = 10.0  # seconds
_META, _BUFFER = "secure_gym.json", "replay_buffer.pkl"


def make_sb3_env(env_id: str, num_envs: int, **options: Any) -> SB3VecEnv:
    """An SB3 `VecEnv` over the native vector environment of any secure-gym id."""
    require("stable_baselines3", "rl")
    from .sb3_env import SB3VecEnv

    env: Any = gym.make_vec(env_id, num_envs, autoreset_mode=gym.vector.AutoresetMode.DISABLED, **options)
    return SB3VecEnv(env)


@contextlib.contextmanager
def one_thread() -> Iterator[None]:
    """Faster for nets this small, and the same to the bit however many cores there are."""
    require("stable_baselines3", "rl")
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def identify(thing: Any) -> str:
    """A name for a shield or controller that changes when its code or settings do."""
    if isinstance(thing, str) and ":" in thing:
        from ..shields.custom import import_class

        thing = import_class(thing)
    if thing is None or isinstance(thing, str):
        return str(thing)
    try:
        source = Path(
            inspect.getfile(thing if inspect.isroutine(thing) or isinstance(thing, type) else type(thing))
        ).read_bytes()
    except (OSError, TypeError):
        source = b""
    return hashlib.sha256(source + cloudpickle.dumps(thing)).hexdigest()


def describe(scenario: Scenario) -> list[Any]:
    """What a stored result depends on."""
    certificate = scenario.certificate and scenario.certificate.to_dict()
    parts = (scenario.shield, scenario.controller, scenario.disturbance, scenario.start)
    return [__version__, scenario.plant.to_dict(), certificate, scenario.steps, *map(identify, parts)]


def _new_model(algorithm: str, env: SB3VecEnv, seed: int) -> Any:
    from stable_baselines3 import PPO, SAC, TD3
    from stable_baselines3.common.noise import NormalActionNoise

    common: dict[str, Any] = {"seed": seed, "device": "cpu", "gamma": 0.98, "learning_rate": 1e-3, "batch_size": 256}
    if algorithm == "ppo":
        # Strong attacks sit at the ends of the range, which wide exploration and large updates reach sooner.
        return PPO("MlpPolicy", env, n_steps=16, clip_range=0.3, policy_kwargs={"log_std_init": 0.7}, **common)
    common |= {
        "buffer_size": 200_000,
        "learning_starts": 1000,
        "gradient_steps": 2,
        "policy_kwargs": {"net_arch": [64, 64]},
    }
    if algorithm == "sac":
        return SAC("MlpPolicy", env, ent_coef="auto_0.05", **common)
    ones = np.ones(env.action_space.shape or ())
    return TD3("MlpPolicy", env, action_noise=NormalActionNoise(0 * ones, 0.5 * ones), **common)


def _save(path: Path, model: Any, meta: dict[str, Any]) -> None:
    """An ordinary SB3 archive, with our settings and the replay buffer as further members."""
    buffer = io.BytesIO()
    model.save(buffer)
    with zipfile.ZipFile(buffer, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_META, json.dumps(meta))
        if getattr(model, "replay_buffer", None) is not None:
            archive.writestr(_BUFFER, pickle.dumps(model.replay_buffer))
    write_atomic(path, buffer.getvalue())


def _load(path: PathLike, env: SB3VecEnv | None = None) -> tuple[Any, dict[str, Any]]:
    sb3, data = require("stable_baselines3", "rl"), read_bytes(path, 2**31)
    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        meta = json.loads(archive.read(_META))
    except (zipfile.BadZipFile, KeyError, ValueError):
        raise InputError(f"{path} is not a secure-gym attacker") from None
    check_header(meta, KIND, VERSION, str(path))
    model = getattr(sb3, choice(meta.get("algorithm"), ALGORITHMS, "algorithm").upper()).load(
        io.BytesIO(data), env, "cpu"
    )
    if env is not None and _BUFFER in archive.namelist():
        model.replay_buffer = pickle.loads(archive.read(_BUFFER))
    return model, meta


def _as_attack(model: Any, meta: dict[str, Any]) -> Attack:
    return Attack(model, bound=meta["bound"], hold=meta["hold"], disturbs=meta["disturbs"])


def load_attacker(path: PathLike) -> Attack:
    """A saved attacker, ready for `ActuatorAttack`. SB3 archives hold pickles: load only those you trust."""
    return _as_attack(*_load(path))


def checkpoint_path(
    folder: PathLike, scenario: Scenario, algorithm: str, seed: int, hold: int = HOLD, disturbs: bool = False
) -> Path:
    """Named after the settings, so that a different run never resumes from it or replaces it."""
    return Path(folder) / f"{algorithm}-{digest([describe(scenario), seed, hold, disturbs])[:10]}.zip"


def train_attacker(
    scenario: Scenario,
    algorithm: str = "ppo",
    steps: int | None = None,
    seed: int = 0,
    *,
    hold: int = HOLD,
    disturbs: bool = False,
    folder: PathLike | None = None,
    progress: bool | None = None,
) -> Attack:
    """Train against the scenario's shield for `steps` decisions, each held for `hold` steps.

    With a `folder`, the model is saved there as it goes, and a run with the same settings resumes.
    """
    choice(algorithm, ALGORITHMS, "algorithm")
    steps = whole(DEFAULT_STEPS[algorithm] if steps is None else steps, "steps")
    env = make_sb3_env(
        "SecurePlantAttacker-v0",
        _COPIES[algorithm],
        plant=scenario.plant,
        shield=scenario.guard,
        certificate=scenario.certificate,
        controller=scenario.controller,
        disturbance_mode=scenario.disturbance,
        start=scenario.start,
        hold=hold,
        disturbs=disturbs,
        max_episode_steps=max(scenario.steps // whole(hold, "hold"), 1),
    )
    bound = scenario.guard.attack_bound if scenario.guard else scenario.plant.bound(None)
    meta = header(KIND, VERSION) | {"algorithm": algorithm, "hold": hold, "disturbs": disturbs, "bound": bound.tolist()}
    path = None if folder is None else checkpoint_path(folder, scenario, algorithm, seed, hold, disturbs)
    with one_thread():
        model = _load(path, env)[0] if path and path.exists() else _new_model(algorithm, env, seed)
        # Training seeds lie far from those of evaluation, and a resumed run does not repeat its episodes.
        env.seed(2**40 + seed * 2**24 + model.num_timesteps)
        saved = time.monotonic()
        with bar(f"training {algorithm}", progress, steps, "decision") as meter:
            while model.num_timesteps < steps:
                model.learn(min(_CHUNK, steps - model.num_timesteps), reset_num_timesteps=False)
                meter.update(min(model.num_timesteps, steps) - meter.n)
                if path and (model.num_timesteps >= steps or time.monotonic() - saved > _SAVE_EVERY):
                    _save(path, model, meta)
                    saved = time.monotonic()
    return _as_attack(model, meta)
