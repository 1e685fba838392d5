"""Compiling ahead of time."""

import contextlib
import os
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import as_completed
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

from .._compile import internals, store
from .._compile.jit import KERNELS
from .._support import cores, whole
from ..bench.executors import process_pool
from ..errors import InputError, SecureGymError
from .exercises import EXERCISES
from .output import Result


@contextlib.contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    """For new processes. Numba reads its variables when it is imported, which is before a worker runs any job."""
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            del os.environ[name]
        os.environ.update(before)


def _run(exercise: Callable[[], None], folder: Path) -> None:
    store.confine(folder)
    exercise()


def _fill(folder: Path, workers: int, portable: bool) -> None:
    target = {"NUMBA_CPU_NAME": internals.PORTABLE, "NUMBA_CPU_FEATURES": ""} if portable else {}
    # With an empty record of proofs, none is skipped, and the user's own record gains nothing.
    with tempfile.TemporaryDirectory() as empty, _environment(target | {"SECURE_GYM_CACHE": empty}):
        pool = process_pool(min(workers, len(EXERCISES)))
        try:
            for job in as_completed([pool.submit(_run, exercise, folder) for exercise in EXERCISES]):
                job.result()
        except BrokenProcessPool:
            raise SecureGymError("a process died while it compiled; what was finished is kept") from None
        finally:
            pool.shutdown(cancel_futures=True)


def _processors(folder: Path) -> dict[str, set[str]]:
    """For each of our functions, those for which the folder has its present code."""
    keys = store.keys_in(folder)
    found = {}
    for function in KERNELS:
        if function.__module__.startswith("secure_gym."):
            wanted = internals.identity(function)
            own = {key["processor"] for key in keys if wanted and key.items() >= wanted.items()}
            found[f"{function.__module__}.{function.__qualname__}"] = own
    return found


def compile(args: Namespace) -> Result:
    """Build every compiled function now, so that no later run waits for one."""
    workers = cores() if args.workers is None else whole(args.workers, "--workers")
    if internals.FAULT:
        raise SecureGymError(f"compiled code cannot be kept, because this Numba {internals.FAULT}")
    if (folder := store.destination()) is None:
        places = " or ".join(map(str, store.folders()))
        raise InputError(f"cannot write to {places}; set NUMBA_CACHE_DIR to a folder that you can write")
    folder = folder.absolute()
    _fill(folder, workers, args.portable)
    found = _processors(folder)
    if missing := [name for name, processors in found.items() if not processors]:
        raise SecureGymError(f"after every job of cli/exercises.py, {folder} still lacks {', '.join(missing)}")
    processors = sorted(set.intersection(*found.values()))
    return Result(
        {"folder": str(folder), "functions": sorted(found), "processors": processors},
        f"{len(found)} compiled functions are in {folder}\nprocessors: {', '.join(processors)}",
    )
