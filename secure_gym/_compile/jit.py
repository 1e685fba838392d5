"""Compilation of kernels, with a cache that survives upgrades and read-only installs."""

import functools
import glob
import hashlib
import os
import re
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache, UserProvidedCacheLocator
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.runtime import rtsys
from numba.extending import overload, register_jitable

from ..files import cache_dir
from .simd import clip, larger, select, smaller

F = TypeVar("F", bound=Callable[..., Any])

NOTICE = "secure-gym: compiling kernels as they are first needed. This takes some seconds, and later runs reuse them."
PACKAGE = Path(__file__).parents[1]
_RELATIVE_IMPORT = re.compile(r"^from (\.+)([\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def _stamp(path: str | Path) -> int:
    return os.stat(path).st_mtime_ns


# Of each source when it was imported, or before.
_STAMPS = {
    path: _stamp(path) for path in glob.glob(os.path.join(glob.escape(str(PACKAGE)), "**", "*.py"), recursive=True)
}


@functools.cache
def _imports(path: Path) -> tuple[Path, ...]:
    """The package's files from which this one takes its global names."""
    found = []
    for dots, module, names in _RELATIVE_IMPORT.findall(path.read_text(encoding="utf-8")):
        source = path.parents[len(dots) - 1].joinpath(*module.split("."))
        if not source.is_dir():
            found.append(source.with_suffix(".py"))
            continue
        for name in re.findall(r"(\w+)(?: as \w+)?", names):
            submodule = source / f"{name}.py"
            found.append(submodule if submodule.exists() else source / "__init__.py")
    return tuple(found)


def sources(path: Path) -> list[Path]:
    """This file and all that it imports, however indirectly: any of them may give a kernel a constant or a callee."""
    found, waiting = {path}, [path]
    while waiting:
        new = set(_imports(waiting.pop())) - found
        found |= new
        waiting += new
    return sorted(found)


@functools.cache
def _cache(path: Path) -> str | None:
    """A writable folder for one file's kernels, named after its sources.

    Numba checks only a kernel's own file, so it would keep stale copies of what comes from the others.
    """
    try:
        files = sources(path)
        home = path.relative_to(PACKAGE).as_posix() if path.is_relative_to(PACKAGE) else ""  # cached code names it
        content = home.encode() + b"".join(source.read_bytes() for source in files)
        if any(_STAMPS.get(str(source)) not in (None, _stamp(source)) for source in files):
            return None  # edited or upgraded while this process ran, so its code is not what the name would say
    except OSError:
        return None
    name = f"kernels/{path.stem}-{hashlib.sha256(content).hexdigest()[:16]}"
    chosen = os.environ.get("NUMBA_CACHE_DIR")
    for root in [Path(chosen)] if chosen else [PACKAGE / "__pycache__", cache_dir()]:
        try:
            (root / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root / name).close()
        except OSError:
            continue
        return str(root / name)
    return None


@functools.cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print(NOTICE, file=sys.stderr, flush=True)


class _Helper(CPUDispatcher):
    """Has IEEE semantics: no fast-math, and division by zero gives infinity."""

    def __init__(self, function: Callable[..., Any], **options: object) -> None:
        super().__init__(function, targetoptions={"nopython": True, "error_model": "numpy", **options})

    def get_call_template(self, args: Sequence[Any], kws: Any) -> Any:
        """One compilation serves every constant that is passed, where Numba would make another."""
        return super().get_call_template([numba.types.unliteral(arg) for arg in args], kws)


class _ByContent(UserProvidedCacheLocator):
    """The folder's name already says what the sources hold, so neither their place nor their age matters."""

    @classmethod
    def get_suitable_cache_subpath(cls, py_file: str) -> str:
        return ""

    def get_source_stamp(self) -> int:
        return 0


class _KernelFiles(CompileResultCacheImpl):
    _locator_classes = (_ByContent,)


class _KernelCache(FunctionCache):
    _impl_class = _KernelFiles

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """Cached code needs Numba's runtime alone. Numba would import its whole compiler too, and SciPy."""
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            if (found := self._load_overload(sig, target_context)) is not None:
                return found
        _announce()
        return None


class _Kernel(_Helper):
    """Opens its cache when it is first called, since most programs call few of the kernels."""

    def compile(self, sig: Any) -> Any:
        with global_compiler_lock:
            if not isinstance(self._cache, _KernelCache):
                self._open_cache()
            return super().compile(sig)

    def _open_cache(self) -> None:
        folder = _cache(Path(self.py_func.__code__.co_filename))
        if folder is None:
            return _announce()
        previous = numba.config.CACHE_DIR
        numba.config.CACHE_DIR = folder
        try:
            self._cache: Any = _KernelCache(self.py_func)
        finally:
            numba.config.CACHE_DIR = previous


def kernel(function: F) -> F:
    """Compile a function when it is first called, and keep the result on disk."""
    return cast(F, _Kernel(function, nogil=True))


def lean_kernel(function: F) -> F:
    """A kernel that allocates nothing, and so needs no reference counts on its many arrays."""
    return cast(F, _Kernel(function, nogil=True, _nrt=False, no_cfunc_wrapper=True))


def helper(function: F, **extra: object) -> F:
    """A kernel that only other kernels call and that allocates nothing.

    Dropping reference counts on its array arguments saves more time than most helpers take.
    """
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, _Helper(function, **options | extra))


def inlined(function: F) -> F:
    """A helper for inner loops, where passing its arrays would cost more than its work."""
    return helper(function, forceinline=True)


def summing(function: F) -> F:
    """An inlined helper that may add in any order and fuse products, for a sum whose rounding is bounded in any."""
    return helper(function, forceinline=True, fastmath={"reassoc", "contract"})


def calling_blas(function: F) -> F:
    """A helper that keeps its reference counts, without which Numba refuses `np.dot`."""
    return helper(function, _nrt=True)


def shared(function: F) -> F:
    """An inlined helper that stays a Python function too, so that a `simd.Routine` can run it on symbols."""
    return cast(F, register_jitable(error_model="numpy", forceinline=True, _nrt=False)(function))


@overload(select, strict=False, jit_options={"forceinline": True})
def _select(condition: Any, chosen: Any, otherwise: Any) -> Callable[..., Any]:
    return lambda condition, chosen, otherwise: chosen if condition else otherwise


for _function in (larger, smaller, clip):
    shared(_function)
