"""Compilation of kernels, with a cache that survives upgrades and read-only installs."""

import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from .files import cache_dir

F = TypeVar("F", bound=Callable[..., Any])


@functools.cache
def _cache() -> str | None:
    """A writable folder named after all kernel sources.

    Numba checks only a kernel's own file, so it would keep stale copies of callees from other files.
    """
    package = Path(__file__).parent
    sources = (path.read_bytes() for path in sorted(package.rglob("*.py")))
    name = "kernels-" + hashlib.sha256(b"".join(s for s in sources if b"_jit import" in s)).hexdigest()[:16]
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    for root in [Path(chosen)] if chosen else [package / "__pycache__", cache_dir()]:
        try:
            (root / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root / name).close()
        except OSError:
            continue
        return str(root / name)
    return None


def kernel(function: F) -> F:
    """Compile with IEEE semantics: no fast-math, and division by zero gives infinity."""
    folder, previous = _cache(), numba.config.CACHE_DIR
    numba.config.CACHE_DIR = folder or previous
    try:
        return cast(F, numba.njit(cache=folder is not None, nogil=True, error_model="numpy")(function))
    finally:
        numba.config.CACHE_DIR = previous


def helper(function: F, **extra: bool) -> F:
    """A kernel that only other kernels call and that allocates nothing.

    Dropping reference counts on its array arguments saves more time than most helpers take.
    """
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(error_model="numpy", **options, **extra)(function))


def inlined(function: F) -> F:
    """A helper for inner loops, where passing its arrays would cost more than its work."""
    return helper(function, forceinline=True)
