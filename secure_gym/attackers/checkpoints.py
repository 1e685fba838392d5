"""The file of a trained attacker: an ordinary SB3 archive, with our settings and the replay buffer added."""

from __future__ import annotations

import io
import json
import pickle
import zipfile
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from .._support import choice, require
from ..errors import InputError
from ..files import PathLike, check_header, header, read_bytes, write_atomic
from ..policies.attack_record import ATTACK_SETTINGS, with_attack
from ..simulation import Attack

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.vec_env import VecEnv

KIND = "attacker"
VERSION = 2  # only for an attacker that spoofs, which a reader of version 1 would misread
ALGORITHMS = ("ppo", "sac", "td3")
_SETTINGS_MEMBER = "secure_gym.json"
_BUFFER_MEMBER = "replay_buffer.pkl"
_MAX_BYTES = 2**31


class Settings(NamedTuple):
    """What a policy needs, besides its weights, to attack as it was trained to."""

    algorithm: str
    hold: int
    disturbs: bool
    bound: list[float]
    spoofs: bool = False

    def attack(self, model: BaseAlgorithm) -> Attack:
        return Attack(model, bound=self.bound, hold=self.hold, disturbs=self.disturbs, spoofs=self.spoofs)

    def to_dict(self) -> dict[str, object]:
        if self.spoofs:
            return header(KIND, VERSION) | self._asdict()
        return header(KIND, 1) | {name: value for name, value in self._asdict().items() if name != "spoofs"}


class Checkpoint(NamedTuple):
    model: BaseAlgorithm
    settings: Settings


def save_checkpoint(path: Path, model: BaseAlgorithm, settings: Settings) -> None:
    content = io.BytesIO()
    model.save(content)
    with zipfile.ZipFile(content, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(_SETTINGS_MEMBER, json.dumps(settings.to_dict()))
        if (replay_buffer := getattr(model, "replay_buffer", None)) is not None:
            archive.writestr(_BUFFER_MEMBER, pickle.dumps(replay_buffer))
    write_atomic(path, content.getvalue())


def load_checkpoint(path: PathLike, env: VecEnv | None = None) -> Checkpoint:
    """With an `env`, the model is ready to train on. Its space records the settings, which old archives did not."""
    sb3 = require("stable_baselines3", "rl")
    content = read_bytes(path, _MAX_BYTES)
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        stored = json.loads(archive.read(_SETTINGS_MEMBER))
        version = 1 if stored.get("version") == 1 else VERSION
    except Exception:  # the archive reader raises many types on damaged files
        raise InputError(f"{path} is not a secure-gym attacker") from None
    check_header(stored, KIND, version, str(path))
    algorithm = getattr(sb3, choice(stored.get("algorithm"), ALGORITHMS, "algorithm").upper())
    try:
        settings = Settings(**{name: stored[name] for name in Settings._fields if name in stored})
        model = algorithm.load(io.BytesIO(content), env, "cpu")
        if env is not None and _BUFFER_MEMBER in archive.namelist():
            model.replay_buffer = pickle.loads(archive.read(_BUFFER_MEMBER))
    except Exception as error:  # so do SB3's and PyTorch's
        raise InputError(f"cannot load the attacker {path}: {type(error).__name__}: {error}") from None
    model.action_space = with_attack(model.action_space, {name: getattr(settings, name) for name in ATTACK_SETTINGS})
    return Checkpoint(model, settings)


def load_attacker(path: PathLike) -> Attack:
    """Load an attacker that `train_attacker` saved. SB3 archives hold pickles: load only those that you trust.

    Args:
        path: Its .zip file.

    Returns:
        The attack, with the bound and the action repeat that it was trained with, ready for `attack=`.

    Raises:
        InputError: If the file is missing, damaged or of another kind.
        MissingExtraError: Without the `rl` extra.
    """
    checkpoint = load_checkpoint(path)
    return checkpoint.settings.attack(checkpoint.model)
