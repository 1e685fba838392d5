"""Users' own shields: any object with `filter(state, command)`."""

from __future__ import annotations

import copy
import importlib
from typing import Any, Protocol, runtime_checkable

import numpy as np

from .._support import Array, brief
from ..certificate import Certificate
from ..errors import InputError, ShieldError
from ..model.plant import Plant
from .base import MODIFIED, PASSED, STATUSES, Shield


@runtime_checkable
class ShieldProtocol(Protocol):
    def filter(self, state: Array, command: Array) -> Any:
        """All m inputs in physical units, as an array or as an object with `.input` (and `.status`)."""


def import_class(path: str) -> Any:
    module, _, name = path.partition(":")
    try:
        return getattr(importlib.import_module(module), name)
    except Exception as error:  # importing runs the user's module, which may raise anything
        raise InputError(f"cannot import the shield {path!r}: {type(error).__name__}: {error}") from error


class CustomShield(Shield):
    """Runs a user's shield. One with a `reset()` method keeps state, so each episode gets its own copy."""

    def __init__(self, plant: Plant, shield: Any, certificate: Certificate | None = None) -> None:
        if not isinstance(shield, ShieldProtocol):
            raise InputError(f"shield: {brief(shield)} has no method filter(state, command)")
        super().__init__(plant, getattr(shield, "attack_bound", None), certificate)
        self._members = [shield]

    def for_lanes(self, count: int) -> CustomShield:
        fresh, member = copy.copy(self), self._members[0]
        fresh._members = [copy.deepcopy(member) if i and hasattr(member, "reset") else member for i in range(count)]
        return fresh

    def reset(self, lanes: Any = slice(None)) -> None:
        if hasattr(self._members[0], "reset"):
            for lane in np.arange(len(self._members))[lanes]:
                self._members[lane].reset()

    def apply(self, states: Array, commands: Array, intended: Array, inputs: Array, status: Array) -> None:
        commands = np.where(np.isfinite(commands), commands, self.plant.trim)
        for lane, member in enumerate(self._members):
            result = member.filter(states[lane].copy(), commands[lane].copy())
            try:
                chosen = np.asarray(getattr(result, "input", result), dtype=float)
            except (TypeError, ValueError):
                chosen = np.zeros(0)
            if chosen.shape != (self.plant.m,) or not np.isfinite(chosen).all():
                raise ShieldError(
                    f"{type(member).__name__}.filter returned {brief(result)}, not {self.plant.m} finite inputs"
                )
            inputs[lane] = np.clip(chosen, self.low, self.high)
            claimed = getattr(result, "status", None)
            observed = PASSED if (inputs[lane] == commands[lane]).all() else MODIFIED
            status[lane] = STATUSES.index(claimed) if claimed in STATUSES else observed
