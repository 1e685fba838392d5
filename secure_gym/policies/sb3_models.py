"""What can be learnt from a Stable-Baselines3 model: its network, and the environment that it was trained on.

Importing this needs the rl extra.
"""

from __future__ import annotations

import hashlib
import io
import json
import pickle
import re
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common import vec_env
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.save_util import load_from_zip_file

from .._support import brief
from ..errors import InputError
from ..files import PathLike, read_bytes
from .preprocessing import NEUTRAL_NAMES, Normalize, StackFrames, Training, Transform, is_neutral, layers, transform_of

ATTACK_SETTINGS = ("bound", "hold", "disturbs", "spoofs")
_OUR_MEMBER = "secure_gym.json"  # the settings in an archive that `train_attacker` wrote
_MAX_FILE = 2**31
_NEUTRAL_VEC_WRAPPERS = (vec_env.VecCheckNan, vec_env.VecMonitor, vec_env.VecTransposeImage, vec_env.VecVideoRecorder)
_LIBRARIES = ("stable_baselines3", "sb3_contrib", "torch")
_JUMP = 1 / 8  # of an observation's range: more than plants move in a step, and less than normalising shifts it
_POINTS_FOR_A_LINE = 3


def network_digest(network: BasePolicy) -> str | None:
    """A hash of the layers and weights, or None if the network has a user's code in it."""
    if not all(type(part).__module__.partition(".")[0] in _LIBRARIES for part in network.modules()):
        return None
    content = hashlib.sha256(repr([network, network.squash_output, network.normalize_images]).encode())
    for name, weights in network.state_dict().items():
        content.update(name.encode() + weights.cpu().numpy().tobytes())
    return content.hexdigest()


def _unknown_wrapper(wrapper: Any, inner: Any) -> None:
    """Refuse a wrapper that changed a space, and warn of one that may have changed values."""
    name = type(wrapper).__name__
    if wrapper.observation_space != inner.observation_space or wrapper.action_space != inner.action_space:
        raise InputError(
            f"the policy was trained behind {name}, which changes a space in a way that cannot be done again here; "
            "give a function that prepares the observation and calls the model"
        )
    warnings.warn(
        f"the policy was trained behind {name}, which is left out here. If it changes neither observations nor "
        "actions, say so with load_policy(model, env=...) and an environment without it",
        stacklevel=2,
    )


def _read_single(env: gym.Env[Any, Any], training: Training) -> None:
    """Add the wrappers of one Gymnasium environment."""
    attacking = False  # below an attacker's view, actions are the controller's
    for wrapper in reversed(layers(env)):
        if hasattr(wrapper, "attack_settings"):
            attacking = True
            training.attack_settings = wrapper.attack_settings
        acts = isinstance(wrapper, gym.ActionWrapper)
        if is_neutral(wrapper) or (acts and attacking):
            continue
        step = transform_of(wrapper)
        if step is None:
            _unknown_wrapper(wrapper, wrapper.env)
        elif acts:
            training.action_steps.append(step)
            training.action_space = wrapper.env.action_space
        elif step.has_memory and training.attack_settings.get("hold", 1) > 1:
            # It saw every step and the attacker only some, so the environment of use has to supply it.
            training.unread = [type(inner).__name__ for inner in layers(wrapper) if not is_neutral(inner)]
            return
        else:
            training.observation_steps.insert(0, step)
            training.observation_space = wrapper.env.observation_space
    training.complete = True


def _read_workers(env: vec_env.SubprocVecEnv, training: Training) -> None:
    """Add what other processes can tell. Only names are asked for: a reply that cannot be pickled ends a worker."""
    if env.closed or env.waiting:
        return
    text = env.env_method("__str__", indices=[0])[0]  # <Outer<Inner<Base<id>>>>, or <Outer<Inner<Base instance>>>
    names = re.findall(r"<(\w+)(?=<)", text)
    wrappers = names if " instance>" in text else names[:-1]
    training.unread = [name for name in wrappers if name not in NEUTRAL_NAMES]
    training.complete = not training.unread
    if env.has_attr("attack_settings"):
        training.attack_settings = env.get_attr("attack_settings", [0])[0]


def normalizer(statistics: vec_env.VecNormalize) -> list[Transform]:
    """The step that these statistics stand for: none if only rewards were normalised."""
    if not statistics.norm_obs:
        return []
    return [Normalize("VecNormalize", statistics.obs_rms, statistics.epsilon, statistics.clip_obs)]


def read_environment(env: gym.Env[Any, Any] | vec_env.VecEnv) -> Training:
    """The wrappers of a training environment, as steps."""
    if not isinstance(env, gym.Env | vec_env.VecEnv):
        raise InputError(f"env: expected a Gymnasium environment or a VecEnv, got {brief(env)}")
    training = Training(env.observation_space, env.action_space)
    while isinstance(env, vec_env.VecEnvWrapper):
        inner = env.venv.observation_space
        if isinstance(env, vec_env.VecNormalize):
            training.observation_steps[:0] = normalizer(env)
        elif isinstance(env, vec_env.VecFrameStack) and getattr(env.stacked_obs, "stack_dimension", None) == -1:
            stack = StackFrames("VecFrameStack", inner, env.stacked_obs.n_stack, np.zeros(()), joined=True)
            training.observation_steps.insert(0, stack)
        elif not isinstance(env, _NEUTRAL_VEC_WRAPPERS):
            _unknown_wrapper(env, env.venv)
        training.observation_space = inner
        env = env.venv
    if isinstance(env, vec_env.SubprocVecEnv):
        _read_workers(env, training)
    elif isinstance(env, vec_env.DummyVecEnv | gym.Env):
        _read_single(env if isinstance(env, gym.Env) else env.envs[0], training)
    elif hasattr(env, "native"):  # from `make_sb3_env`
        training.complete = True
        training.attack_settings = getattr(env.native, "attack_settings", {})
    return training


def _on_a_line(before: np.ndarray, after: np.ndarray) -> bool:
    """Whether each column of `after` is the same affine function of that column of `before`, in every row."""
    before, after = (part.reshape(len(part), -1) - part.reshape(len(part), -1).mean(axis=0) for part in (before, after))
    slope = (before * after).sum(axis=0) / np.maximum((before * before).sum(axis=0), np.finfo(np.float32).tiny)
    return bool(np.allclose(slope * before, after, atol=1e-4) and not np.allclose(before, after, rtol=0.1, atol=1e-3))


def _ended_an_episode(saved: Mapping[str, Any]) -> bool:
    """Whether training may have stopped at a reset, which makes the observation jump as well."""
    lengths = [episode["l"] for episode in saved.get("ep_info_buffer") or ()]
    steps = saved["num_timesteps"]
    return bool(lengths) and (steps == sum(lengths) or steps % lengths[-1] == 0)


def check_not_normalized(saved: Mapping[str, Any]) -> None:
    """Refuse or warn if a model's attributes show a `VecNormalize`, whose statistics its archive leaves out."""
    seen = saved.get("_last_obs")
    original = saved.get("_last_original_obs")
    space = saved["observation_space"]
    if original is None:
        return
    suspect = "buffer_size" not in saved  # on-policy algorithms keep the original only under VecNormalize
    advice = "give them with load_policy(model, normalization=path), or normalization=False if there are none"
    if isinstance(seen, np.ndarray) and isinstance(space, gym.spaces.Box):
        inside = [bool(((space.low <= rows) & (rows <= space.high)).all()) for rows in (original, seen)]
        if inside == [True, False]:
            raise InputError(f"the model saw normalised observations, and its statistics are missing; {advice}")
        # Off-policy ones keep the step before, or under VecNormalize the same step as it came.
        suspect |= seen.dtype != original.dtype
        if len(seen) >= _POINTS_FOR_A_LINE:
            suspect |= _on_a_line(original, seen)
        elif not _ended_an_episode(saved):
            suspect |= bool((np.abs(seen - original) > _JUMP * (space.high - space.low)).any())
    if suspect:
        message = f"the model seems to have been trained under VecNormalize, and its statistics are missing; {advice}"
        warnings.warn(message, stacklevel=2)


def read_statistics(source: vec_env.VecNormalize | PathLike) -> vec_env.VecNormalize:
    """A `VecNormalize`, or the file that its `save` wrote."""
    statistics: Any = source
    if isinstance(source, str | Path):
        data = read_bytes(source, _MAX_FILE)
        try:
            statistics = pickle.loads(data)
        except Exception:  # unpickling raises many types on damaged files
            statistics = None
    if not isinstance(statistics, vec_env.VecNormalize):
        raise InputError(f"normalization: {brief(source)} is neither a VecNormalize nor a file saved by one")
    return statistics


def find_statistics(path: Path, saved: Mapping[str, Any]) -> vec_env.VecNormalize | None:
    """The statistics saved beside an archive: under its name, or under a usual name if they fit its last step."""
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem)  # as CheckpointCallback names them
    for stem in (f"{path.stem}_vecnormalize", *[checkpoint] * (checkpoint != path.stem)):
        if (named := path.with_name(f"{stem}.pkl")).is_file():
            return read_statistics(named)
    seen = saved.get("_last_obs")
    for name in ("vecnormalize.pkl", "vec_normalize.pkl"):
        if path.with_name(name).is_file() and isinstance(seen, np.ndarray):
            statistics = read_statistics(path.with_name(name))
            original = np.asarray(statistics.old_obs)
            if original.shape == seen.shape and np.array_equal(np.asarray(statistics.normalize_obs(original)), seen):
                return statistics
    return None


def read_archive(path: Path) -> tuple[BasePolicy, dict[str, Any], dict[str, Any]]:
    """The network of a saved model of any algorithm, the model's attributes, and an attacker's settings."""
    data = read_bytes(path, _MAX_FILE)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            ours = json.loads(archive.read(_OUR_MEMBER)) if _OUR_MEMBER in archive.namelist() else {}
        saved, weights, _ = load_from_zip_file(io.BytesIO(data), device="cpu")
        assert saved is not None
        options = dict(saved["policy_kwargs"])
        if "buffer_size" not in saved:  # off-policy algorithms have put this in already
            options["use_sde"] = saved["use_sde"]
        with torch.random.fork_rng([]):  # building the layers draws weights
            network = saved["policy_class"](saved["observation_space"], saved["action_space"], lambda _: 0.0, **options)
        network.load_state_dict(weights["policy"])
    except Exception as error:  # these readers raise many types on damaged files
        raise InputError(f"{path} is not a readable Stable-Baselines3 model: {type(error).__name__}: {error}") from None
    return network, saved, {key: ours[key] for key in ATTACK_SETTINGS if key in ours}
