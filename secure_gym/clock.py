"""Time limits that long loops look at, so that nothing hangs. Running out of time never makes a claim true.

At the hard limit, `check` raises. At the soft one, a search ends with what it has, which leaves time for the proof.
"""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from contextvars import ContextVar

_hard: ContextVar[float] = ContextVar("hard", default=math.inf)
_soft: ContextVar[float] = ContextVar("soft", default=math.inf)
_latest: ContextVar[float] = ContextVar("latest", default=-math.inf)
_compiling: ContextVar[float] = ContextVar("compiling", default=0.0)
_on_progress: ContextVar[Callable[[], object]] = ContextVar("on_progress", default=lambda: None)


class OutOfTime(Exception):
    """The innermost `limit` has passed."""


def now() -> float:
    """Seconds, less those that were spent compiling within `without_compiling`."""
    return time.monotonic() - _compiling.get()


def left() -> float:
    """Seconds until the hard limit."""
    return _hard.get() - now()


def check() -> None:
    _on_progress.get()()
    if left() < 0:
        raise OutOfTime


def should_finish() -> bool:
    """Whether the soft limit has passed."""
    check()
    return now() > _soft.get()


@contextlib.contextmanager
def _with(variable: ContextVar, value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def limit(seconds: float) -> AbstractContextManager[None]:
    """Set the hard limit, unless an outer one is nearer."""
    return _with(_hard, min(now() + seconds, _hard.get()))


def soft_limit(seconds: float) -> AbstractContextManager[None]:
    return _with(_soft, now() + seconds)


def grace(seconds: float) -> AbstractContextManager[None]:
    """Let `overtime` go on until this long from now."""
    return _with(_latest, now() + seconds)


def overtime() -> AbstractContextManager[None]:
    """Lift the hard limits, as far as `grace` allows."""
    return _with(_hard, max(_hard.get(), _latest.get()))


def reporting(on_progress: Callable[[], object]) -> AbstractContextManager[None]:
    """Call this whenever a loop looks at the clock."""
    return _with(_on_progress, on_progress)


@contextlib.contextmanager
def without_compiling() -> Iterator[None]:
    """Stop the clock while Numba compiles, so that a first run finds what later ones do. Enter it before `limit`."""
    started: list[float] = []  # compilations nest
    with _with(_compiling, _compiling.get()), contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, AttributeError, TypeError, ValueError):  # a Numba that does not tell
            from numba.core import event

            class Stopwatch(event.Listener):
                def on_start(self, _: object) -> None:
                    started.append(now())

                def on_end(self, _: object) -> None:
                    if started:
                        _compiling.set(time.monotonic() - started.pop())

            stack.enter_context(event.install_listener("numba:compile", Stopwatch()))
        yield
