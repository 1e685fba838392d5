"""Lets `info` through libraries that take each of its entries for numbers, which a shield's status is not."""

import functools
import sys
from types import ModuleType
from typing import Any

import numpy as np
from gymnasium.error import DependencyNotInstalled

from .._support import Array
from ..shields import Status
from ..shields.base import STATUSES


@functools.cache
def register_statuses() -> None:
    """Have `NumpyToTorch` and its kin leave a status, or an array of them, as it is."""
    try:
        from gymnasium.wrappers.array_conversion import array_conversion
    except (ImportError, DependencyNotInstalled):  # then nobody can use these wrappers
        return
    convert_array = array_conversion.dispatch(np.ndarray)

    def keep(value: Status, xp: ModuleType, device: object = None) -> Status:
        return value

    def keep_statuses(value: Array, xp: ModuleType, device: object = None) -> object:
        # Gymnasium's own vector environments leave None for a copy that has just been reset.
        if value.dtype == object and all(entry is None or isinstance(entry, Status) for entry in value.flat):
            return value
        return convert_array(value, xp, device)

    array_conversion.register(Status, keep)
    array_conversion.register(np.ndarray, keep_statuses)


def as_numbers(info: dict[str, Any]) -> dict[str, Any]:
    """The `info` of one copy or of many, with a status as its index in `Status`, and the parameters as an array."""
    numbers = dict(info)
    if "shield_status" in info:
        numbers["shield_status"] = np.vectorize(STATUSES.index, [int])(np.asarray(info["shield_status"], object))
    if "parameters" in info:
        named = info["parameters"]
        columns = [value for name, value in named.items() if not (name[0] == "_" and name[1:] in named)]
        numbers["parameters"] = np.stack(columns, axis=-1)
    if "final_info" in info:
        numbers["final_info"] = as_numbers(info["final_info"])
    return numbers


class _TreeInfo(dict[str, Any]):
    """An ordinary `info`, except that PyTorch's `tree_map` sees it `as_numbers`."""


@functools.cache
def _register_tree_info() -> None:
    from torch.utils._pytree import register_pytree_node

    register_pytree_node(_TreeInfo, lambda info: ([as_numbers(info)], None), lambda parts, _: next(iter(parts)))


def for_torchrl(info: dict[str, Any]) -> dict[str, Any]:
    """A vector environment's `info`. TorchRL, if it is in use, makes tensors of all of it through `tree_map`."""
    if "torchrl" not in sys.modules:
        return info
    _register_tree_info()
    return _TreeInfo(info)
