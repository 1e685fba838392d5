"""The data in a pickle, read without importing or calling anything that the file names."""

import io
import pickle
from typing import Any

import numpy as np


class Record(dict[Any, Any]):
    """What the file says of one object: its class or function, that one's arguments, its state and its items."""

    origin = ""
    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __new__(cls, *arguments: Any) -> "Record":
        record = super().__new__(cls)
        record.arguments = arguments
        return record

    def __init__(self, *arguments: Any) -> None:
        pass

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def append(self, item: Any) -> None:
        """The items of a list's subclass are of no use here."""


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type[Record]:
        return type("Record", (Record,), {"origin": f"{module}.{name}"})


def read_inert(data: bytes) -> Any:
    """Built-in values as they are, and a `Record` for every other object. Damage raises any of many errors."""
    return _Unpickler(io.BytesIO(data)).load()


def _numbers(content: bytes, dtype: Record) -> np.ndarray:
    """NumPy refuses to make objects from a buffer, so these are plain numbers."""
    return np.frombuffer(content, np.dtype(str(dtype.arguments[0])).newbyteorder(dtype.state[1]))


def numbers_in(value: Any) -> Any:
    """A number, an array, or a dict of those, from what `read_inert` made of it."""
    maker = value.origin.rpartition(".")[2] if isinstance(value, Record) else None
    if maker == "_reconstruct":
        _, shape, dtype, is_fortran, content = value.state
        return _numbers(content, dtype).reshape(shape, order="F" if is_fortran else "C")
    if maker == "_frombuffer":  # from protocol 5 on
        content, dtype, shape, order = value.arguments
        return _numbers(content, dtype).reshape(shape, order=order)
    if maker == "scalar":
        dtype, content = value.arguments
        return _numbers(content, dtype)[0]
    if maker == "OrderedDict" or type(value) is dict:
        return {key: numbers_in(entry) for key, entry in value.items()}
    if isinstance(value, int | float):
        return value
    raise ValueError("expected numbers")
