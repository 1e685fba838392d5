"""Arrays in certificate files: small ones as lists, and large ones packed."""

import base64
import hashlib
import math
import zlib
from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import DTypeLike

from .._support import Array, brief
from ..errors import InputError

_LONGEST_LIST = 1000  # numbers
_LARGEST_ARRAY = 2**29  # bytes, once unpacked
_TYPES = ("|b1", "|u1", "|i1", "<u2", "<i2", "<i4", "<i8", "<f4", "<f8")


def _with_arrays(value: object, large: Callable[[Array], object]) -> object:
    if isinstance(value, Mapping):
        return {key: _with_arrays(entry, large) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_with_arrays(entry, large) for entry in value]
    if not isinstance(value, np.ndarray | np.generic):
        return value
    if value.size <= _LONGEST_LIST:
        return value.tolist()
    return large(np.ascontiguousarray(value, value.dtype.newbyteorder("<")))


def _pack(array: Array) -> dict[str, object]:
    if array.dtype == np.float64 and (array.astype(np.float32) == array).all():
        array = array.astype("<f4")
    packed = base64.b64encode(zlib.compress(array.tobytes())).decode()
    return {"type": array.dtype.str, "shape": list(array.shape), "zlib+base64": packed}


def to_json(value: object) -> object:
    """A copy of nested tables and lists, with their arrays as a file holds them."""
    with np.errstate(over="ignore"):
        return _with_arrays(value, _pack)


def to_hashable(value: object) -> object:
    """The same with a hash for each large array, since two builds of zlib may pack it differently."""
    return _with_arrays(value, lambda array: [array.dtype.str, array.shape, hashlib.sha256(array.data).hexdigest()])


def _unpack(stored: Mapping[str, object]) -> Array:
    shape, kind = stored["shape"], stored["type"]
    if kind not in _TYPES or not isinstance(shape, list) or not all(type(side) is int and side >= 0 for side in shape):
        raise ValueError("its type or shape is not one that is written")
    dtype = np.dtype(np.uint8 if kind == "|b1" else str(kind))  # a byte other than 0 or 1 is no truth value
    size = math.prod(shape) * dtype.itemsize
    if size > _LARGEST_ARRAY:
        raise ValueError("it is too large")
    data = zlib.decompressobj().decompress(base64.b64decode(str(stored["zlib+base64"])), size + 1)
    return np.frombuffer(data, dtype).reshape(shape)


def from_json(stored: object, name: str, shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> Array:
    """Finite numbers that `dtype` holds exactly, in this shape. A side may be -1, for any length."""
    try:
        found = _unpack(stored) if isinstance(stored, Mapping) else np.asarray(stored)
        if found.dtype.kind not in "biuf" or not np.isfinite(found).all():
            raise ValueError(f"expected finite numbers, got {brief(stored)}")
        if not found.size:  # an empty list has lost its shape
            found = found.reshape([max(side, 0) for side in shape])
        if found.ndim != len(shape) or any(side not in (-1, length) for side, length in zip(shape, found.shape)):
            raise ValueError(f"expected shape {shape}, got {found.shape}")
        with np.errstate(invalid="ignore"):
            array = found.astype(dtype)
        if not (array == found).all():
            raise ValueError(f"expected numbers of type {np.dtype(dtype)}")
    except (KeyError, ValueError, zlib.error) as error:
        raise InputError(f"{name}: {error}") from None
    return array
