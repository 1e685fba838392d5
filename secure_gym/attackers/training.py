"""Training attackers with Stable-Baselines3, with checkpoints that survive an interruption."""

from __future__ import annotations

import contextlib
import logging
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium as gym

from .._support import choice, require, whole
from ..files import PathLike
from ..simulation import Attack
from ..synthesis.progress import bar
from .action_repeat import action_repeat
from .checkpoints import ALGORITHMS, Settings, load_checkpoint, save_checkpoint
from .episodes import Scenario
from .identity import identify, package_digest
from .learners import new_model
from .near_misses import has_won

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

    from .sb3_env import SB3VecEnv

DEFAULT_STEPS = {"ppo": 100_000, "sac": 20_000, "td3": 20_000}  # decisions
HOLD = 5  # steps
_MORE_FROM_THE_EDGE = 3  # times as many, since such training ends at its first win
_STEPS_IF_COSTLY = 8192  # where every step takes a proof
_COPIES = {"ppo": 64, "sac": 8, "td3": 8}
_MOST_COPIES_IF_COSTLY = 32
_DECISIONS_PER_CHUNK = 4096  # at least, between chances to save and to look for near misses
_MOST_CHUNKS = 20
_SAVE_EVERY = 10.0  # seconds
_NAME_LENGTH = 10  # hexadecimal digits
# Training seeds lie far from those of evaluation, and from each other.
_FIRST_TRAINING_SEED = 2**40
_SEEDS_PER_TRAINING = 2**24


def make_sb3_env(env_id: str, num_envs: int, **options: Any) -> SB3VecEnv:
    """Make an SB3 `VecEnv` over the native vector environment, which is much faster than `DummyVecEnv`.

    Args:
        env_id: Any secure-gym id.
        num_envs: The number of copies.
        **options: As for `gym.make`.

    Returns:
        The environment. Its `violations` counts the unsafe steps so far.

    Raises:
        MissingExtraError: Without the `rl` extra.
    """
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


def chooses_starts(scenario: Scenario) -> bool:
    """Whether a learning attacker picks its own starts. Those on the edge are there to refute, and give no rate."""
    return scenario.start == "edge"


def _is_costly(scenario: Scenario) -> bool:
    certificate = scenario.guard and scenario.guard.certificate
    return certificate is not None and certificate.region.is_costly


def training_steps_of(algorithm: str, steps: int | None, scenario: Scenario | None = None) -> int:
    """The decisions to train for: those given, or the algorithm's usual number in such a scenario."""
    if steps is not None:
        return whole(steps, "steps")
    if scenario and _is_costly(scenario):
        return _STEPS_IF_COSTLY
    return DEFAULT_STEPS[algorithm] * (_MORE_FROM_THE_EDGE if scenario and chooses_starts(scenario) else 1)


class CheckpointFile(NamedTuple):
    path: Path
    doubt: str | None  # what is not identified, so that a file of that name may be from another run


def checkpoint_file(
    folder: PathLike,
    scenario: Scenario,
    algorithm: str,
    steps: int | None,
    seed: int,
    *,
    hold: int | None = None,
    disturbs: bool = False,
    spoofs: bool = False,
) -> CheckpointFile:
    """Named after all that shapes the training, as far as that is identified."""
    software = package_digest(), require("stable_baselines3", "rl").__version__
    schedule = training_steps_of(algorithm, steps, scenario), whole(seed, "seed", 0), hold
    bound = scenario.guard and scenario.guard.attack_bound  # tells the shields of a sweep apart
    identity = identify(software, scenario.ingredients(), bound, schedule, bool(disturbs), bool(spoofs))
    return CheckpointFile(Path(folder) / f"{algorithm}-{identity.digest[:_NAME_LENGTH]}.zip", identity.doubt)


def _resumed_model(file: CheckpointFile | None, env: SB3VecEnv) -> BaseAlgorithm | None:
    if file is None or not file.path.exists():
        return None
    if file.doubt:
        logging.getLogger("secure_gym").warning("not resuming %s, since %s may have changed", file.path, file.doubt)
        return None
    return load_checkpoint(file.path, env).model


def _attackers_env(scenario: Scenario, settings: Settings) -> SB3VecEnv:
    copies = _COPIES[settings.algorithm]
    return make_sb3_env(
        "SecurePlantAttacker-v0",
        min(copies, _MOST_COPIES_IF_COSTLY) if _is_costly(scenario) else copies,
        plant=scenario.plant,
        shield=scenario.guard,
        certificate=scenario.certificate,
        controller=scenario.make_controller(),
        disturbance_mode=scenario.disturbance,
        start=scenario.start,
        sensor_attack=scenario.make_sensor_attack(spoofed=settings.spoofs),
        goal=scenario.goal_for(None),
        view=scenario.view_for(None),
        hold=settings.hold,
        disturbs=settings.disturbs,
        spoofs=settings.spoofs,
        observe=scenario.observe,
        max_episode_steps=max(scenario.steps // settings.hold, 1),
    )


def train_attacker(
    scenario: Scenario,
    algorithm: str = "ppo",
    steps: int | None = None,
    seed: int = 0,
    *,
    hold: int | None = HOLD,
    disturbs: bool = False,
    spoofs: bool = False,
    folder: PathLike | None = None,
    fresh: bool = False,
    progress: bool | None = None,
) -> Attack:
    """Train an attacker against the scenario's shield and controller. It learns from its episodes alone.

    If the scenario starts on the edge, the attacker also looks for the starts from which it comes nearest to a
    violation, practises from those, and stops once it wins.

    Args:
        scenario: What it plays against.
        algorithm: "ppo", "sac" or "td3".
        steps: Decisions to train for, rounded up to whole updates. By default 100,000 for PPO and else 20,000; three
            times that from the edge; and 8,192 against tubes, whose steps are costly.
        seed: Of the network and of the training episodes.
        hold: The action repeat: steps for which each decision is kept. None matches it to how fast the attack moves
            the state, as `run_attacker` does. The result's `hold` reports it.
        disturbs: Let it set the disturbance too.
        spoofs: Let it set the error of the reading too, within the plant's `measurement_error` or the bound of the
            scenario's sensor attack.
        folder: Where it is saved as it goes. A run that is sure to be the same, `steps` included, resumes from there.
        fresh: Start anew whatever the folder holds.
        progress: Whether to show a progress bar, by default on a terminal.

    Returns:
        The trained attack. Its `kind` is the SB3 model.

    Raises:
        InputError: For a bad argument.
        MissingExtraError: Without the `rl` extra.
    """
    steps = training_steps_of(choice(algorithm, ALGORITHMS, "algorithm"), steps, scenario)
    seed = whole(seed, "seed", 0)
    hold = None if hold is None else whole(hold, "hold")
    file = None
    if folder is not None:
        file = checkpoint_file(folder, scenario, algorithm, steps, seed, hold=hold, disturbs=disturbs, spoofs=spoofs)
    bound = scenario.guard.attack_bound if scenario.guard else scenario.plant.bound(None)
    hold = hold or action_repeat(scenario, disturbs, spoofs)
    settings = Settings(algorithm, hold, bool(disturbs), bound.tolist(), bool(spoofs))
    env = _attackers_env(scenario, settings)
    with one_thread(), bar(f"training {algorithm}", progress, steps, "decision") as meter:
        from stable_baselines3.common.logger import Logger

        from .practice import PracticeEnv

        env = PracticeEnv(env.env, scenario, seed) if chooses_starts(scenario) else env
        model = (None if fresh else _resumed_model(file, env)) or new_model(algorithm, env, steps, seed)
        model.set_logger(Logger(None, []))  # SB3's own makes a temporary folder on every call of `learn`
        # A resumed run does not repeat its episodes.
        env.seed(_FIRST_TRAINING_SEED + seed * _SEEDS_PER_TRAINING + model.num_timesteps)
        chunk = max(_DECISIONS_PER_CHUNK, steps // _MOST_CHUNKS)
        last_saved = time.monotonic()
        finished = model.num_timesteps >= steps or has_won(model)
        while not finished:
            model.learn(min(chunk, steps - model.num_timesteps), reset_num_timesteps=False)
            if isinstance(env, PracticeEnv):
                env.review(settings.attack(model))
            finished = model.num_timesteps >= steps or has_won(model)
            meter.update(min(model.num_timesteps, steps) - meter.n)
            if file and (finished or time.monotonic() - last_saved > _SAVE_EVERY):
                save_checkpoint(file.path, model, settings)
                last_saved = time.monotonic()
    return settings.attack(model)
