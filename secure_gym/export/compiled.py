"""An export that has been built, as a shield: environments and attackers then test the code that will be flashed."""

from __future__ import annotations

import copy
import ctypes
import functools
import hashlib
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .._support import Array
from ..certificate import Certificate
from ..errors import InputError
from ..files import PathLike, cache_dir, read_bytes, write_atomic
from ..shields.base import ALL_LANES, Shield, chosen_rows
from ..synthesis.store import held_certificate
from .templating import DEFAULT_PREFIX, check_prefix

_LARGEST_LIBRARY = 256 * 2**20
_ADDRESS = ctypes.c_void_p
_DOUBLE = np.dtype(np.float64).itemsize


class _Library(NamedTuple):
    digest: str
    doubles: int  # in one episode's memory
    reset: Any
    step: Any
    estimate: Any


@functools.cache
def _load(content: bytes, prefix: str) -> _Library:
    """From a copy that is named by its content. The system would give an earlier build of the same path again."""
    path = cache_dir() / "libraries" / f"{hashlib.sha256(content).hexdigest()}.library"
    if not path.is_file() or path.read_bytes() != content:
        write_atomic(path, content)
    library = ctypes.CDLL(str(path.absolute()))

    def function(name: str, result: Any, pointers: int) -> Any:
        return ctypes.CFUNCTYPE(result, *[_ADDRESS] * pointers)((f"{prefix}_{name}", library))

    return _Library(
        function("digest", ctypes.c_char_p, 0)().decode(),
        -(-function("memory_size", ctypes.c_size_t, 0)() // _DOUBLE),
        function("reset", None, 2),
        function("step", ctypes.c_int, 4),
        function("estimate", ctypes.POINTER(ctypes.c_double), 1) if hasattr(library, f"{prefix}_estimate") else None,
    )


def _addresses(rows: Array) -> range:
    """Of each row of a contiguous array."""
    start, stride = rows.ctypes.data, rows.shape[1] * _DOUBLE
    return range(start, start + len(rows) * stride, stride)


class CompiledShield(Shield):
    """Runs the C that `export_c` wrote, from a shared library that you have built of it.

    It is used like a `CertifiedShield`. One with memory refuses another number of rows until `reset()`.
    Loading a library runs its code, and a pickle holds the library, so take both only from people you trust.

    Args:
        certificate: The certificate that was exported, or its file.
        library: The shared library, such as `shield.so`.
        prefix: That of the export.

    Raises:
        InputError: The library cannot be loaded, has no such prefix, or was made from another certificate.
    """

    def __init__(self, certificate: Certificate | PathLike, library: PathLike, prefix: str = DEFAULT_PREFIX) -> None:
        proved = held_certificate(certificate)
        plant = proved.plant
        super().__init__(plant, proved.attack_bound, proved)
        self.region = proved.candidate.as_barriers(proved.region) or plant.safe_set
        self.reads_outputs = bool(plant.outputs)
        self._remembers = plant.perfect_sensor is not plant or proved.between_steps == "safe"
        self._build = read_bytes(library, _LARGEST_LIBRARY), check_prefix(prefix)
        try:
            found = _load(*self._build).digest
        except OSError as error:
            raise InputError(f"library: cannot load {library}: {error}") from None
        except AttributeError as error:
            raise InputError(f"library: {library} is no export with the prefix {prefix!r}: {error}") from None
        if found != proved.digest:
            raise InputError(f"library: {library} was made from the certificate {found}, not from {proved.digest}")
        self._follow(0)

    def _follow(self, count: int) -> None:
        """Episodes that have not begun. Without outputs, a memory of zeros is one that was just reset."""
        self._memory = np.zeros((count, _load(*self._build).doubles))
        self._is_ready = np.full(count, not self.reads_outputs)
        self._is_under_way = np.zeros(count, bool)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update({name: v.copy() if isinstance(v, np.ndarray) else v for name, v in vars(self).items()})
        return twin

    def for_lanes(self, count: int) -> Self:
        fresh = copy.copy(self)
        fresh._follow(count)
        return fresh

    def reset(self, lanes: Array | slice = ALL_LANES, *, estimate: ArrayLike | None = None) -> None:
        super().reset(lanes, estimate=estimate)
        if self._remembers and not self.reads_outputs and len(self._memory):
            self._begin(len(self._memory), chosen_rows(lanes, len(self._memory)), None)

    def _begin(self, count: int, rows: Array, first: Array | None) -> None:
        if count != len(self._memory):
            self._follow(count)
        reset, memories = _load(*self._build).reset, _addresses(self._memory)
        estimates = None if first is None else np.ascontiguousarray(first, np.float64)
        for row, estimate in zip(rows, [None] * len(rows) if estimates is None else _addresses(estimates)):
            reset(memories[row], estimate)
        self._is_ready[rows], self._is_under_way[rows] = True, False

    def _estimates(self) -> Array:
        n = self.plant.n
        if not self.reads_outputs:
            return super()._estimates()
        found = np.reshape([_load(*self._build).estimate(memory)[:n] for memory in _addresses(self._memory)], (-1, n))
        return np.where(self._is_ready[:, None], found, np.nan)

    def _make_room(self, count: int) -> None:
        """One first estimate serves any number of episodes."""
        if self.reads_outputs and not (len(self._memory) and self._is_ready.all()):
            raise InputError(f"{self.plant.name} has outputs, so each episode begins with reset(estimate=...)")
        if count == len(self._memory):
            return
        first = self._estimates()
        if self._remembers and (self._is_under_way.any() or (first != first[:1]).any()):
            raise InputError(f"this shield follows {len(self._memory)} rows; call reset() before giving {count}")
        self._begin(count, np.arange(count), np.tile(first[0], (count, 1)) if self.reads_outputs else None)

    def apply(self, states: Array, commands: Array, intended: Array, inputs: Array, status: Array) -> None:
        readings, applied = np.ascontiguousarray(states, np.float64), np.array(commands, np.float64, order="C")
        if (readings.shape[1:], applied.shape[1:]) != self._shapes or len(readings) != len(applied):
            raise InputError(f"expected rows of shapes {self._shapes}, got {readings.shape} and {applied.shape}")
        self._make_room(len(readings))
        in_place = _addresses(applied)
        step = _load(*self._build).step
        status[:] = list(map(step, _addresses(self._memory), _addresses(readings), in_place, in_place))
        inputs[:] = applied
        self._is_under_way[:] = True
