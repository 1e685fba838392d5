"""How the machine code reads and writes NumPy's arrays."""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._support import Array
from .listing import BOOL, FLOAT, INT, Listing, vector
from .values import Number, Value, clip, select, spell

# Places in NumPy's PyArrayObject and PyArray_Descr, which its binary interface fixes. Asking Python for an array's
# address would take longer than a whole step does.
WORD = ctypes.sizeof(ctypes.c_void_p)
HEADER = object.__basicsize__
_TYPE = HEADER - WORD
_DATA, _NDIM, _SHAPE, _STRIDES, _BASE, _DTYPE, _FLAGS = range(HEADER, HEADER + 7 * WORD, WORD)
_DTYPE_CHAR = HEADER + WORD + 1
_DTYPE_ORDER = HEADER + WORD + 2
_WRITEABLE = 0x400
_FOREIGN_ORDER = ">" if sys.byteorder == "little" else "<"


class _Storage(NamedTuple):
    stored: str
    kind: str  # in which it is computed
    widen: str | None = None
    narrow: str | None = None


_STORAGE = {
    "float64": _Storage("double", FLOAT),
    "float32": _Storage("float", FLOAT, "fpext", "fptrunc"),
    "int64": _Storage("i64", INT),
    "uint64": _Storage("i64", INT),
    "uint8": _Storage("i8", INT, "zext", "trunc"),
    "bool": _Storage("i8", BOOL, "trunc", "zext"),
}


class Layout(NamedTuple):
    """What the code assumes of an array: the type, shape and strides of a row. A `single` one is a row itself."""

    dtype: np.dtype
    char: str  # NumPy has two for int64, which its dtypes do not tell apart
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    writeable: bool
    single: bool

    @staticmethod
    def of(array: Array, single: bool) -> Layout:
        if not (array.ndim and array.dtype.name in _STORAGE and array.dtype.isnative):
            raise TypeError(f"expected rows of {' or '.join(_STORAGE)}, got {array.dtype} of shape {array.shape}")
        first = 0 if single else 1
        dtype = array.dtype
        return Layout(dtype, dtype.char, array.shape[first:], array.strides[first:], array.flags.writeable, single)


class Argument:
    """An array that is passed to the machine code. That gives up, by the block `refusal`, unless the layout fits."""

    def __init__(self, listing: Listing, array: str, layout: Layout, refusal: str) -> None:
        self.layout = layout
        self._listing = listing
        self._refusal = refusal
        first_axis = 0 if layout.single else 1
        self.expect((INT, listing.load(INT, array, _TYPE), id(np.ndarray)))
        self.expect(("i32", listing.load("i32", array, _NDIM), first_axis + len(layout.shape)))
        dtype = listing.load("ptr", array, _DTYPE)
        shape = listing.load("ptr", array, _SHAPE)
        strides = listing.load("ptr", array, _STRIDES)
        writeable = listing.let(f"and i32 {listing.load('i32', array, _FLAGS)}, {_WRITEABLE}")
        swapped = listing.let(f"icmp eq i8 {listing.load('i8', dtype, _DTYPE_ORDER)}, {ord(_FOREIGN_ORDER)}")
        facts: list[tuple[str, str, int | str]] = [
            ("i8", listing.load("i8", dtype, _DTYPE_CHAR), ord(layout.char)),
            (BOOL, swapped, 0),
            ("i32", writeable, _WRITEABLE * layout.writeable),
        ]
        for axis, (size, stride) in enumerate(zip(layout.shape, layout.strides), first_axis):
            facts.append((INT, listing.load(INT, shape, WORD * axis), size))
            facts.append((INT, listing.load(INT, strides, WORD * axis), stride))
        self.expect(*facts)
        self.count = "1" if layout.single else listing.load(INT, shape)
        self._data = listing.load("ptr", array, _DATA)
        self._stride = listing.load(INT, strides)

    def expect(self, *facts: tuple[str, str, int | str]) -> None:
        """Give up unless each (type, operand, expected value) holds."""
        listing = self._listing
        holds = "true"
        for kind, found, expected in facts:
            holds = listing.let(f"and i1 {holds}, {listing.let(f'icmp eq {kind} {found}, {expected}')}")
        following = listing.name()
        listing.do(f"br i1 {holds}, label %{following}, label %{self._refusal}")
        listing.begin(following)

    def row(self, indices: list[str]) -> Row:
        """The rows with these indices, as one."""
        listing = self._listing
        starts = [listing.address(self._data, listing.let(f"mul i64 {index}, {self._stride}")) for index in indices]
        return Row(listing, self.layout, starts)


class Row:
    """One row of an array. Index it as in NumPy; `row[()]` is the entry of an array with one axis."""

    def __init__(self, listing: Listing, layout: Layout, starts: list[str]) -> None:
        self.listing = listing
        self.shape = layout.shape
        self.dtype = layout.dtype
        self._layout = layout
        self._storage = _STORAGE[layout.dtype.name]
        self._starts = starts

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[Value]:
        return (self[j] for j in range(len(self)))

    def _addresses(self, index: Number) -> list[str]:
        """None lies outside the row, whatever the index."""
        offset = 0
        parts = index if isinstance(index, tuple) else (index,)
        for part, size, stride in zip(parts, self.shape, self._layout.strides, strict=True):
            if not size or not (isinstance(part, Value) or 0 <= part < size):
                raise IndexError(f"rows of shape {self.shape} are too small")
            offset = offset + clip(part, 0, size - 1) * stride
        if isinstance(offset, Value):
            return list(map(self.listing.address, self._starts, self.listing.unpack(INT, offset.name)))
        return [self.listing.address(start, offset) for start in self._starts]

    def __getitem__(self, index: Number) -> Value:
        listing = self.listing
        stored, kind, widen, _ = self._storage
        name = listing.pack(stored, [listing.load(stored, address) for address in self._addresses(index)])
        return Value(
            listing, kind, listing.let(f"{widen} {vector(stored)} {name} to {vector(kind)}") if widen else name
        )

    def __setitem__(self, index: Number, number: Number) -> None:
        if not self._layout.writeable:
            raise ValueError("an array for results is read-only")
        listing = self.listing
        stored, kind, _, narrow = self._storage
        name = spell(listing, number, kind)
        if narrow:
            name = listing.let(f"{narrow} {vector(kind)} {name} to {vector(stored)}")
        for address, part in zip(self._addresses(index), listing.unpack(stored, name)):
            listing.do(f"store {stored} {part}, ptr {address}, align 1")

    def put(self, index: Number, number: Number, where: Number) -> None:
        """Write the entry only in the rows where a condition holds."""
        self[index] = select(where, number, self[index])

    def fill(self, numbers: list[Number]) -> None:
        """Write the first entries."""
        for j, number in enumerate(numbers):
            self[j] = number
