"""Users' own shields: any object with `filter(state, command)`."""

from __future__ import annotations

import copy
import importlib
import inspect
import warnings
from typing import Any, Protocol, cast, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from .._support import Array, brief
from ..certificate import Certificate
from ..errors import InputError, ShieldError
from ..model.plant import Plant
from .base import ALL_LANES, MODIFIED, PASSED, STATUSES, Filtered, Shield, chosen_rows

_PACKAGE = __name__.partition(".")[0]


@runtime_checkable
class ShieldProtocol(Protocol):
    """A user's shield. One that keeps state also has `reset()`, and each episode then gets a copy of it.

    For a plant with outputs it is shown the observer's estimate. If its `reset` takes `estimate`, it gets the first
    estimate there, and is shown the outputs.
    """

    def filter(self, state: Array, command: Array) -> Array | Filtered:
        """Choose the input for one step.

        Args:
            state: The n states as the sensor reads them, in physical units.
            command: The m inputs after the attack, in physical units.

        Returns:
            All m inputs, as an array or as an object with `.input` (and `.status`).
        """


def imported(spec: object, role: str) -> Any:
    """The object that "module:name" stands for. Anything else stands for itself."""
    if not isinstance(spec, str) or ":" not in spec:
        return spec
    module, _, name = spec.partition(":")
    try:
        return getattr(importlib.import_module(module), name)
    except Exception as error:  # importing runs the user's module, which may raise anything
        raise InputError(f"cannot import the {role} {spec!r}: {type(error).__name__}: {error}") from error


def own_copy(shield: Shield, count: int) -> Shield:
    """The shield for an environment with this many episodes.

    Environments call `apply`, which would pass by the `filter` of a user's subclass. So that runs as a custom shield.
    """
    if type(shield).filter.__module__.partition(".")[0] != _PACKAGE:
        custom = CustomShield(shield.plant, shield, shield.certificate)
        custom.region = shield.region
        return custom.for_lanes(count)
    return shield.for_lanes(count)


def _numbers(shield: object) -> dict[str, bytes]:
    """The attributes that hold real numbers."""
    attributes = getattr(shield, "__dict__", {}).items()
    return {name: np.asarray(value).tobytes() for name, value in attributes if isinstance(value, float | np.ndarray)}


class CustomShield(Shield):
    """Runs a user's shield on each row.

    Args:
        plant: The plant.
        shield: An object with `filter(state, command)`. If it has `reset()`, every row gets a copy of its own, and
            the object itself is never called. If it has `attack_bound`, the monitor clamps to that.
        certificate: A certificate, in whose set episodes start.

    Raises:
        InputError: If the object has no `filter`.
    """

    def __init__(self, plant: Plant, shield: object, certificate: Certificate | None = None) -> None:
        if not isinstance(shield, ShieldProtocol):
            raise InputError(f"shield: {brief(shield)} has no method filter(state, command)")
        super().__init__(plant, getattr(shield, "attack_bound", None), certificate)
        self._original: Any = shield
        self._keeps_state = hasattr(shield, "reset")
        self._members: list[Any] = []  # one for each row, if it keeps state
        self._sharing_checked = False
        if plant.outputs and self._keeps_state:
            self.reads_outputs = "estimate" in inspect.signature(cast(Any, shield).reset).parameters

    def _new_member(self) -> Any:
        try:
            member = copy.deepcopy(self._original)
        except Exception as error:  # the user's attributes may raise anything
            raise InputError(
                f"shield: {type(self._original).__name__} has reset(), so each episode needs a copy of it, and "
                f"copying failed ({type(error).__name__}: {error}); give the class a __deepcopy__"
            ) from error
        if not self.reads_outputs:
            member.reset()
        return member

    def __copy__(self) -> CustomShield:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _members=copy.deepcopy(self._members))
        return twin

    def for_lanes(self, count: int) -> CustomShield:
        fresh = cast(CustomShield, super().for_lanes(count)) if self.plant.outputs else copy.copy(self)
        fresh._members = [self._new_member() for _ in range(count * self._keeps_state)]
        return fresh

    def reset(self, lanes: Array | slice = ALL_LANES, *, estimate: ArrayLike | None = None) -> None:
        super().reset(lanes, estimate=estimate)
        if self.reads_outputs:
            return
        if isinstance(lanes, slice) and lanes == ALL_LANES:
            self._members = []  # the next call may bring another number of rows
        elif self._members:
            for lane in chosen_rows(lanes, len(self._members)):
                self._members[lane].reset()

    def _begin(self, count: int, rows: Array, first: Array) -> None:
        if not self.reads_outputs:
            super()._begin(count, rows, first)
            return
        if len(self._members) != count:
            self._members = [self._new_member() for _ in range(count)]
        for lane, estimate in zip(rows, first):
            self._members[lane].reset(estimate=estimate.copy())

    def _estimates(self) -> Array:
        if not self.reads_outputs:
            return super()._estimates()
        own = [getattr(member, "estimate", None) for member in self._members]
        return np.array([np.full(self.plant.n, np.nan) if row is None else row for row in own]).reshape(
            -1, self.plant.n
        )

    def apply(self, states: Array, commands: Array, intended: Array, inputs: Array, status: Array) -> None:
        self.apply_where(np.ones(len(states), bool), states, commands, inputs, status)

    def apply_where(self, running: Array, states: Array, commands: Array, inputs: Array, status: Array) -> None:
        """As `apply`, for the rows that are `running`. A user's shield need not be defined on a finished episode."""
        if self._keeps_state and not self._members:
            self._members = [self._new_member() for _ in states]
        if self._keeps_state and len(self._members) != len(states):
            raise InputError(f"this shield follows {len(self._members)} rows; call reset() before giving {len(states)}")
        watch = len(states) > 1 and not (self._keeps_state or self._sharing_checked)
        before = _numbers(self._original) if watch else None
        commands = np.where(np.isfinite(commands), commands, self.plant.trim)
        for lane in np.flatnonzero(running):
            member = self._members[lane] if self._keeps_state else self._original
            inputs[lane], status[lane] = self._filter_row(member, states[lane], commands[lane])
        if watch:
            self._sharing_checked = True
            if before != _numbers(self._original):
                warnings.warn(
                    f"{type(self._original).__name__} changes its attributes in filter(), and has no reset(), so all "
                    "episodes share them; give it a reset(), and each episode gets its own copy",
                    stacklevel=2,
                )

    def _filter_row(self, member: ShieldProtocol, state: Array, command: Array) -> tuple[Array, int]:
        result = member.filter(state.copy(), command.copy())
        try:
            chosen = np.asarray(getattr(result, "input", result), dtype=float)
        except (TypeError, ValueError):
            chosen = np.full(1, np.nan)
        if chosen.shape != (self.plant.m,) or not np.isfinite(chosen).all():
            name = type(member).__name__
            raise ShieldError(f"{name}.filter returned {brief(result)}, not {self.plant.m} finite inputs")
        applied = np.clip(chosen, self.low, self.high)
        claimed = getattr(result, "status", None)
        if claimed in STATUSES:
            return applied, STATUSES.index(claimed)
        return applied, PASSED if (applied == command).all() else MODIFIED
