"""All that we use of Numba's private parts. They save time and change no result, so `jit` can do without them."""

import functools
import inspect
import logging
import pickle
import re
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from . import store
from .sources import fingerprint

TESTED = "0.62", "0.68"  # the first and the last version of Numba, as in pyproject.toml
OPTIONS = ("_nrt", "forceinline", "no_cfunc_wrapper", "no_cpython_wrapper")
PORTABLE = "generic"  # LLVM's name for what every processor of an architecture can do
NOTICE = (
    "secure-gym: compiling functions as they are first needed. This can take a minute, and later runs reuse them. "
    "`secure-gym compile` does it ahead of time."
)
# Numba's settings that change the machine code.
_SETTINGS = ("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "LOOP_VECTORIZE", "OPT", "SLP_VECTORIZE", "USING_SVML")
# The private functions that we call or replace, with the parameters that they had when we tested them.
_EXPECTED = {
    "core.caching.NullCache": "",
    "core.caching.NullCache.load_overload": "self sig target_context",
    "core.caching.NullCache.save_overload": "self sig cres",
    "core.codegen.JITCPUCodegen.magic_tuple": "self",
    "core.compiler.CompileResult._reduce": "self",
    "core.compiler.CompileResult._rebuild": "target_context libdata fndesc env signature objectmode lifted typeann "
    "reload_init referenced_envs",
    "core.registry.CPUDispatcher.compile": "self sig",
    "core.registry.CPUDispatcher.get_call_template": "self args kws",
    "core.runtime.rtsys.initialize": "ctx",
    "core.serialize.dumps": "obj",
    "core.types.unliteral": "lit_type",
}


@functools.cache
def _warn_once(message: str) -> None:
    logging.getLogger("secure_gym").warning("secure-gym: %s", message)


@functools.cache
def _announce() -> None:
    if sys.stderr is not None and sys.stderr.isatty() and not store.is_confined():
        print(NOTICE, file=sys.stderr, flush=True)


def _part(name: str) -> Any:
    """The part of Numba with this dotted name, or None."""
    return functools.reduce(lambda owner, word: getattr(owner, word, None), name.split("."), numba)


_NO_CACHE = _part("core.caching.NullCache")


def _fault() -> str | None:
    """Why the private parts cannot be used."""
    first, last, found = (list(map(int, re.findall(r"\d+", text)[:2])) for text in (*TESTED, numba.__version__))
    if not first <= found <= last:
        return "has not been tested with this release"
    for name, parameters in _EXPECTED.items():
        try:
            if list(inspect.signature(_part(name)).parameters) != parameters.split():
                return f"has changed {name}"
        except (TypeError, ValueError):
            return f"has no Python function {name}"
    for option in OPTIONS:
        if _part(f"core.cpu.CPUTargetOptions.{option}") is None:
            return f"has no option {option}"
    trial = numba.njit(lambda: None)  # which stays a Python function under NUMBA_DISABLE_JIT
    if not inspect.isfunction(trial) and type(getattr(trial, "_cache", None)) is not _NO_CACHE:
        return "keeps a function's cache in another way"
    return None


FAULT = _fault()
if FAULT:
    _warn_once(
        f"Numba {numba.__version__} {FAULT}, so only its public interface is used. Proofs hold as before, but every "
        f"run compiles afresh and is slower. Versions {TESTED[0]} to {TESTED[1]} are tested."
    )


def _spelled(kind: Any) -> str:
    """A type in full. Numba's own name for a named tuple leaves out its module and its fields."""
    if not hasattr(kind, "instance_class"):
        return str(kind)
    fields = ", ".join(f"{name}: {_spelled(part)}" for name, part in zip(kind.fields, kind, strict=True))
    return f"{kind.instance_class.__module__}.{kind.instance_class.__qualname__}({fields})"


def identity(function: Callable[..., Any]) -> store.Key | None:
    """All that shapes a function's machine code, but for its arguments' types and the processor. None if unknown."""
    source = fingerprint(Path(function.__code__.co_filename))
    if source is None or function.__closure__:
        return None
    versions = f"numba {numba.__version__}, llvmlite {llvmlite.__version__}, numpy {np.__version__}"
    return {
        "function": f"{function.__module__}.{function.__qualname__}",
        "line": str(function.__code__.co_firstlineno),
        "sources": source,
        "software": f"{sys.implementation.cache_tag}{getattr(sys, 'abiflags', '')}, {versions}",
        "settings": ", ".join(f"{name}={getattr(numba.config, name, None)}" for name in _SETTINGS),
    }


class _Cache(object if FAULT else _NO_CACHE):  # type: ignore[misc]
    """Takes the place of Numba's cache. Whatever goes wrong here costs a compilation, and nothing else."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self._function = function

    def _keys(self, sig: Sequence[Any], codegen: Any) -> list[store.Key]:
        """That of code for this very processor, and then that of portable code, which is slower."""
        if (known := identity(self._function)) is None:
            return []
        system, processor, features = codegen.magic_tuple()
        known |= {"types": ", ".join(map(_spelled, sig)), "system": system}
        own = known | {"processor": processor, "features": features}
        return [own] if store.is_confined() else [own, known | {"processor": PORTABLE, "features": ""}]

    def load_overload(self, sig: Sequence[Any], target_context: Any) -> Any:
        try:
            # Stored code needs Numba's runtime alone. Numba's cache would import the whole compiler too, and SciPy.
            numba.core.runtime.rtsys.initialize(target_context)
            for key in self._keys(sig, target_context.codegen()):
                if (code := store.load(key)) is not None:
                    return numba.core.compiler.CompileResult._rebuild(target_context, *pickle.loads(code))
        except Exception as error:  # a private part may have changed in any way
            _warn_once(f"stored code cannot be loaded, so it is compiled again: {type(error).__name__}: {error}")
        _announce()
        return None

    def save_overload(self, sig: Sequence[Any], cres: Any) -> None:
        try:
            keys = self._keys(sig, cres.codegen)
            if keys and not cres.library.has_dynamic_globals:  # those are addresses in this process
                store.save(keys[0], numba.core.serialize.dumps(cres._reduce()))
        except Exception as error:  # likewise, or the disk is full
            cause = getattr(error, "strerror", None) or error
            _warn_once(f"compiled code cannot be kept, so the next run will compile it again: {cause}")


def keep_on_disk(dispatcher: Any) -> None:
    """Let later processes load what this one compiles."""
    dispatcher._cache = _Cache(dispatcher.py_func)


def ignore_constants(dispatcher: Any) -> None:
    """Let one compilation serve every constant that compiled code passes, where Numba would make another."""
    template = dispatcher.get_call_template
    dispatcher.get_call_template = lambda args, kws: template(list(map(numba.core.types.unliteral, args)), kws)


def entry_point(dispatcher: Any, arguments: Sequence[object]) -> Callable[..., Any]:
    """The machine code for the types of these arguments. It does not check those of later ones."""
    entry = dispatcher.compile(tuple(map(numba.typeof, arguments)))
    return entry if callable(entry) else dispatcher
