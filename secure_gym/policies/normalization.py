"""The statistics of a `VecNormalize`, which a saved model leaves out. Importing this needs the rl extra."""

from __future__ import annotations

import contextlib
import os
import pickle
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import VecNormalize

from .._support import Array, brief
from ..errors import InputError
from ..files import PathLike, read_bytes
from .inert_pickle import Record, numbers_in, read_inert
from .preprocessing import Normalize, Rows, Transform, shape_of

# A `VecNormalize`, or those of its attributes that were read from its file.
Statistics: TypeAlias = VecNormalize | SimpleNamespace

MAX_FILE = 2**31
_GENERAL_NAMES = ("vecnormalize.pkl", "vec_normalize.pkl")
_ADVICE = "give them with load_policy(model, normalization=path), or normalization=False if there are none"
_JUMP = 1 / 8  # of an observation's range: more than plants move in a step, and less than normalising shifts it
_ONE_STEP = 0.5  # standard deviations. The median gap between unrelated observations is about 0.95
_POINTS_FOR_A_LINE = 3


def normalizer(statistics: Statistics) -> list[Transform]:
    """The step that these statistics stand for: none if only rewards were normalised."""
    kind = type(statistics)
    for method in ("normalize_obs", "_normalize_obs"):
        if isinstance(statistics, VecNormalize) and getattr(kind, method) is not getattr(VecNormalize, method):
            raise InputError(f"{kind.__name__} has its own {method}; give a function that calls it and then the model")
    if not statistics.norm_obs:
        return []
    return [Normalize("VecNormalize", statistics.obs_rms, statistics.epsilon, statistics.clip_obs)]


def check_fit(statistics: Statistics, space: gym.Space[Any]) -> None:
    """Refuse statistics of other observations than those in `space`."""
    if not statistics.norm_obs:
        return
    moments, expected = statistics.obs_rms, shape_of(space)
    if isinstance(moments, Mapping):
        shape: Any = {key: part.mean.shape for key, part in moments.items()}
        fits = isinstance(expected, dict) and shape.items() <= expected.items()
    else:
        shape = moments.mean.shape
        fits = shape == expected
    if not fits:
        raise InputError(
            f"normalization: it is for observations of shape {shape}, and the model takes {space}; "
            "give env=, wrapped as in training"
        )


def read_statistics(source: VecNormalize | PathLike) -> VecNormalize:
    """A `VecNormalize`, or the file that its `save` wrote. That is unpickled, so the user must have named it."""
    statistics: Any = source
    if isinstance(source, str | os.PathLike):
        data = read_bytes(source, MAX_FILE)
        try:
            statistics = pickle.loads(data)
        except Exception:  # unpickling raises many types on damaged files
            statistics = None
    if not isinstance(statistics, VecNormalize):
        raise InputError(f"normalization: {brief(source)} is neither a VecNormalize nor a file saved by one")
    return statistics


def _moments(stored: Any) -> Any:
    if not isinstance(stored, Record):
        return {key: _moments(part) for key, part in stored.items()}
    return SimpleNamespace(**{name: np.array(numbers_in(stored.state[name])) for name in ("mean", "var", "count")})


def _read_unnamed(path: Path) -> SimpleNamespace | None:
    """The numbers in a file that was only found, which is therefore never run. None if it holds no plain statistics."""
    with contextlib.suppress(Exception):  # damaged and foreign files raise many types
        record = read_inert(read_bytes(path, MAX_FILE))
        if record.origin == f"{VecNormalize.__module__}.VecNormalize":
            state = record.state
            return SimpleNamespace(
                **{name: numbers_in(state[name]) for name in ("norm_obs", "epsilon", "clip_obs")},
                obs_rms=_moments(state["obs_rms"]) if state["norm_obs"] else None,
                ret_rms=_moments(state["ret_rms"]),
                old_obs=None if state.get("old_obs") is None else numbers_in(state["old_obs"]),
            )
    return None


def _flat(rows: Rows) -> Array:
    """One row of numbers for each copy."""
    parts = [rows[key] for key in sorted(rows)] if isinstance(rows, Mapping) else [rows]
    return np.hstack([np.reshape(part, (len(part), -1)) for part in parts])


def _saved_together(statistics: SimpleNamespace, saved: Mapping[str, Any]) -> bool:
    """Whether these statistics and this model were saved at the same step of the same training."""
    try:
        shown = statistics.old_obs
        for step in normalizer(statistics):
            shown = step(shown, np.empty(0), np.empty(0))
        shown, seen = _flat(shown), _flat(saved["_last_obs"])
    except (KeyError, TypeError, ValueError):  # they are of other observations, or of none
        return False
    if shown.shape != seen.shape:
        return False
    # In a callback, the model's last observation is one step behind that of the statistics.
    in_a_callback = saved["_current_progress_remaining"] > 0
    same_step = round(float(statistics.ret_rms.count)) == saved["num_timesteps"]
    gap = np.abs(shown - seen.astype(float))
    return not gap.any() or bool(in_a_callback and same_step and np.median(gap) < _ONE_STEP)


def _is_on_policy(saved: Mapping[str, Any]) -> bool:
    """Such an algorithm keeps `_last_original_obs` only under a `VecNormalize`."""
    return "buffer_size" not in saved


def find_statistics(path: Path, saved: Mapping[str, Any]) -> SimpleNamespace | None:
    """The statistics saved beside an archive: under its name, or under a usual name if they are of its last step."""
    if _is_on_policy(saved) and saved.get("_last_obs") is not None and saved.get("_last_original_obs") is None:
        return None  # it ran without any, so what lies here is left from another training
    checkpoint = re.sub(r"_(\d+_steps)$", r"_vecnormalize_\1", path.stem)  # as CheckpointCallback names them
    for stem in (f"{path.stem}_vecnormalize", *[checkpoint] * (checkpoint != path.stem)):
        if (file := path.with_name(f"{stem}.pkl")).is_file():
            if (statistics := _read_unnamed(file)) is None:
                raise InputError(f"{file} does not hold the statistics of a plain VecNormalize; {_ADVICE}")
            return statistics
    for file in filter(Path.is_file, map(path.with_name, _GENERAL_NAMES)):
        if (statistics := _read_unnamed(file)) and _saved_together(statistics, saved):
            return statistics
    return None


def _on_a_line(before: Array, after: Array) -> bool:
    """Whether each column of `after` is the same affine function of that column of `before`, in every row."""
    before, after = (part.reshape(len(part), -1) - part.reshape(len(part), -1).mean(axis=0) for part in (before, after))
    slope = (before * after).sum(axis=0) / np.maximum((before * before).sum(axis=0), np.finfo(np.float32).tiny)
    return bool(np.allclose(slope * before, after, atol=1e-4) and not np.allclose(before, after, rtol=0.1, atol=1e-3))


def _ended_an_episode(saved: Mapping[str, Any]) -> bool:
    """Whether training may have stopped at a reset, which makes the observation jump as well."""
    lengths = [episode["l"] for episode in saved.get("ep_info_buffer") or ()]
    steps = saved["num_timesteps"]
    return bool(lengths) and (steps == sum(lengths) or steps % lengths[-1] == 0)


def _is_inside(rows: Array, space: gym.spaces.Box) -> bool:
    return bool(((space.low <= rows) & (rows <= space.high)).all())


def _looks_normalized(original: Array, seen: Array, space: gym.spaces.Box, saved: Mapping[str, Any]) -> bool:
    """An off-policy model keeps the step before as the `original`, or under `VecNormalize` the same step as it came."""
    if seen.dtype != original.dtype:
        return True
    if len(seen) >= _POINTS_FOR_A_LINE:
        return _on_a_line(original, seen)
    return not _ended_an_episode(saved) and bool((np.abs(seen - original) > _JUMP * (space.high - space.low)).any())


def check_not_normalized(saved: Mapping[str, Any]) -> None:
    """Refuse a model whose attributes prove that it had a `VecNormalize`, and warn if they only suggest it."""
    original, seen, space = saved.get("_last_original_obs"), saved.get("_last_obs"), saved["observation_space"]
    if original is None:
        return
    parts: list[tuple[Any, Any, Any]] = [(original, seen, space)]
    if isinstance(seen, Mapping):
        parts = [(original[key], seen[key], space[key]) for key in seen]
    parts = [part for part in parts if isinstance(part[1], np.ndarray) and isinstance(part[2], gym.spaces.Box)]
    if _is_on_policy(saved) or any(_is_inside(raw, box) and not _is_inside(shown, box) for raw, shown, box in parts):
        raise InputError(f"the model was trained under VecNormalize, and its statistics are missing; {_ADVICE}")
    if any(_looks_normalized(*part, saved) for part in parts):
        message = f"the model seems to have been trained under VecNormalize, and its statistics are missing; {_ADVICE}"
        warnings.warn(message, stacklevel=2)
