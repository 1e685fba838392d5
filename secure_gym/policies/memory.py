"""Calling a model on some of many parallel episodes, with a memory for each that begins anew at its reset."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from .._support import Array
from ..errors import InputError
from .detached import dumps
from .preprocessing import Rows, each_row, take_rows


def has_lstm(model: object) -> bool:
    """Whether this is a recurrent network of sb3-contrib."""
    return hasattr(model, "lstm_hidden_state_shape")


def memory_keywords(model: Any) -> frozenset[str]:
    """Which of `state` and `episode_start` its `predict` can be given."""
    if getattr(model.predict, "__qualname__", "") == "BasePolicy.predict":  # Stable-Baselines3's ignores both
        return frozenset()
    both = frozenset(("state", "episode_start"))
    try:
        parameters = inspect.signature(model.predict).parameters
    except (TypeError, ValueError):  # compiled code may not show its arguments
        return frozenset()
    return both if any(each.kind is each.VAR_KEYWORD for each in parameters.values()) else both.intersection(parameters)


def predict(model: Any, keywords: frozenset[str], rows: Rows, state: Any, first: Any) -> tuple[Any, Any]:
    """The actions, and the state for the next call if the model can be given one."""
    given = {"state": state, "episode_start": first}
    result = model.predict(rows, deterministic=True, **{key: given[key] for key in keywords})
    return result[0], result[1] if "state" in keywords else None


class Caller:
    """Calls a function, on one observation at a time.

    Attributes:
        remembers: It is known to carry a state from call to call.
    """

    remembers = False

    def __init__(self, model: Any) -> None:
        self._model = model

    def __call__(self, rows: Rows, lanes: Array, first: Array) -> Any:
        """Actions for the episodes `lanes`, in rising order, of which `first` marks those that have only just begun."""
        return [self._model(row) for row in each_row(rows)]


class LstmCaller(Caller):
    """Keeps the hidden state and the cell state, which have the episodes along their second axis."""

    remembers = True

    def __init__(self, model: Any, count: int) -> None:
        super().__init__(model)
        layers, _, width = model.lstm_hidden_state_shape
        self._states = np.zeros((2, layers, count, width), np.float32)

    def __call__(self, rows: Rows, lanes: Array, first: Array) -> Any:
        self._states[:, :, lanes[first]] = 0  # the network multiplies by 0, which would keep a NaN
        states = tuple(np.ascontiguousarray(self._states[:, :, lanes]))
        actions, self._states[:, :, lanes] = self._model.predict(rows, states, first, deterministic=True)
        return actions


def _attributes(model: object) -> dict[str, bytes]:
    """A picture of what the object holds, apart from classes and random generators, which are no memory."""
    ignored = (type, np.random.Generator, np.random.RandomState)
    pictures = {}
    for name, value in getattr(model, "__dict__", {}).items():
        with contextlib.suppress(Exception):  # such as an open session, which pickling refuses in many ways
            pictures[name] = dumps(value, lambda part: id(part) if isinstance(part, ignored) else None)
    return pictures


class PredictCaller(Caller):
    """Calls any object with `predict`.

    Nothing says how a returned state is laid out, so an object that returns one is called on each episode apart.
    One that takes `episode_start` may keep its memory to itself, so its row i is always episode i.
    """

    def __init__(self, model: Any, count: int) -> None:
        super().__init__(model)
        self._keywords = memory_keywords(model)
        self._states: list[Any] = [None] * count
        self._was_idle = np.zeros(count, bool)
        self._may_keep_memory = "episode_start" in self._keywords

    def __call__(self, rows: Rows, lanes: Array, first: Array) -> Any:
        if not self.remembers:
            if self._may_keep_memory:
                actions, state = self._on_every_row(rows, lanes, first)
            else:
                actions, state = predict(self._model, self._keywords, rows, None, first)
            if state is None:
                return actions
            self.remembers = True
        actions = []
        for row, lane in enumerate(lanes):
            one = slice(row, row + 1)
            state = None if first[row] else self._states[lane]
            action, self._states[lane] = predict(self._model, self._keywords, take_rows(rows, one), state, first[one])
            actions.append(action[0])
        return actions

    def _on_every_row(self, rows: Rows, lanes: Array, first: Array) -> tuple[Any, Any]:
        """Idle episodes get a filler. That spoils their memory, which matters only if they go on without a reset."""
        count = len(self._states)
        sources, starts = np.zeros(count, int), np.zeros(count, bool)
        sources[lanes], starts[lanes] = np.arange(len(lanes)), first
        resumed = (self._was_idle[lanes] & ~first).any()
        self._was_idle[:] = True
        self._was_idle[lanes] = False
        before = _attributes(self._model) if resumed else None
        actions, state = predict(self._model, self._keywords, take_rows(rows, sources), None, starts)
        if resumed and _attributes(self._model) != before:
            raise InputError(
                f"{type(self._model).__name__}.predict changes its object, and here the episodes do not all act at "
                "the same steps; let it return its memory as the state, which is then kept for each episode"
            )
        self._may_keep_memory = not resumed
        return actions if len(lanes) == count else np.asarray(actions)[lanes], state


def caller_for(model: Any, count: int) -> Caller:
    """What calls this network, object with `predict` or function on `count` parallel episodes."""
    if not hasattr(model, "predict"):
        return Caller(model)
    kind: Callable[[Any, int], Caller] = LstmCaller if has_lstm(model) else PredictCaller
    return kind(model, count)
