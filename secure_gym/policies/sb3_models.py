"""What can be learnt from a Stable-Baselines3 model: its network, and the environment that it was trained on.

Importing this needs the rl extra.
"""

from __future__ import annotations

import hashlib
import io
import json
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
from ..files import read_bytes
from .attack_record import ATTACK_SETTINGS
from .normalization import MAX_FILE, normalizer
from .preprocessing import NEUTRAL_NAMES, StackFrames, Training, is_neutral, layers, transform_of

_OUR_MEMBER = "secure_gym.json"  # the settings in an archive that `train_attacker` wrote
_NEUTRAL_VEC_WRAPPERS = (vec_env.VecCheckNan, vec_env.VecMonitor, vec_env.VecTransposeImage, vec_env.VecVideoRecorder)
_LIBRARIES = ("stable_baselines3", "sb3_contrib", "torch")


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


def _build_network(saved: Mapping[str, Any]) -> BasePolicy:
    """The layers, made as the model's algorithm makes them."""
    options = {key: value for key, value in saved["policy_kwargs"].items() if key != "device"}
    if saved["use_sde"]:
        options["use_sde"] = True
    schedule = [] if "n_delta" in saved else [lambda _: 0.0]  # ARS takes no gradient steps, and so no learning rate
    with torch.random.fork_rng([]):  # building the layers draws weights
        return saved["policy_class"](saved["observation_space"], saved["action_space"], *schedule, **options)


def read_archive(path: Path) -> tuple[BasePolicy, dict[str, Any], dict[str, Any]]:
    """The network of a saved model of any algorithm, the model's attributes, and an attacker's settings."""
    data = read_bytes(path, MAX_FILE)
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            ours = json.loads(archive.read(_OUR_MEMBER)) if _OUR_MEMBER in archive.namelist() else {}
        saved, weights, _ = load_from_zip_file(io.BytesIO(data), device="cpu")
        assert saved is not None
        network = _build_network(saved)
        network.load_state_dict(weights["policy"])
    except Exception as error:  # these readers raise many types on damaged files
        raise InputError(f"{path} is not a readable Stable-Baselines3 model: {type(error).__name__}: {error}") from None
    return network, saved, {key: ours[key] for key in ATTACK_SETTINGS if key in ours}
