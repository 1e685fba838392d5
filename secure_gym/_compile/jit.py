"""Decorators that compile functions with Numba, in IEEE arithmetic: no fast-math, and division by zero is infinite."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn, TypeVar, cast

import numba
from numba.extending import is_jitted, overload, register_jitable

from ..errors import SecureGymError
from . import internals
from .simd import clip, larger, select, smaller

F = TypeVar("F", bound=Callable[..., Any])

KERNELS: list[Callable[..., Any]] = []  # as written, from every module that has been imported


def _options(**wanted: object) -> dict[str, Any]:
    """Those that this Numba takes. The arithmetic is set by public ones alone, and never left to the caller's."""
    usable = {name: value for name, value in wanted.items() if not (internals.FAULT and name in internals.OPTIONS)}
    return {"error_model": "numpy", "fastmath": False, **usable}


def _refusing(function: F) -> F:
    @functools.wraps(function)
    def refuse(*_: object) -> NoReturn:
        raise SecureGymError(
            "NUMBA_DISABLE_JIT is set, and secure-gym cannot run without compiling: its proofs rely on the arithmetic "
            "of compiled code, which differs from Python's. Unset the variable"
        )

    return cast(F, refuse)


def _compiled(function: F, *, keep: bool, **options: object) -> F:
    dispatcher = numba.njit(**_options(**options))(function)
    if not is_jitted(dispatcher):
        return _refusing(function)
    if keep:
        KERNELS.append(function)
    if not internals.FAULT:  # Numba's public cache is no substitute: see `sources`
        internals.ignore_constants(dispatcher)
        if keep:
            internals.keep_on_disk(dispatcher)
    return cast(F, dispatcher)


def kernel(function: F) -> F:
    """Compile a function when Python first calls it, and keep the result on disk."""
    return _compiled(function, keep=True, nogil=True)


def lean_kernel(function: F) -> F:
    """A `kernel` that allocates nothing, and so needs no reference counts on its many arrays."""
    return _compiled(function, keep=True, nogil=True, _nrt=False, no_cfunc_wrapper=True)


def helper(function: F, **extra: object) -> F:
    """A compiled function that only others call, and that allocates nothing.

    Dropping reference counts on its array arguments saves more time than most helpers take.
    """
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return _compiled(function, keep=False, **options | extra)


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
    return cast(F, register_jitable(**_options(forceinline=True, _nrt=False))(function))


class SameTypes:
    """Calls one compiled function, whose arguments must have the same types at every call.

    Numba would work the types out each time, which takes as long as a whole step for one episode.
    """

    def __init__(self) -> None:
        self._entry: Callable[..., Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), ()

    def __call__(self, function: Callable[..., Any], *arguments: object) -> Any:
        if self._entry is None:
            is_plain = internals.FAULT or not is_jitted(function)
            self._entry = function if is_plain else internals.entry_point(function, arguments)
        return self._entry(*arguments)


@overload(select, strict=False, jit_options=_options(forceinline=True))
def _select(condition: Any, chosen: Any, otherwise: Any) -> Callable[..., Any]:
    return lambda condition, chosen, otherwise: chosen if condition else otherwise


for _function in (larger, smaller, clip):
    shared(_function)
