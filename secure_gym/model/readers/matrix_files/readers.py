"""The variables of a matrix file. The format is told by the content, and nothing in the file is executed."""

import io
import math
import re
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ....errors import InputError, PlantError
from ....files import read_bytes, read_text
from . import octave
from .variables import MATLAB_OBJECT, MAX_DEPTH, MAX_ENTRIES, NOT_NUMERIC, TOO_LARGE, Variables

if TYPE_CHECKING:
    import h5py

SUFFIXES = (".mat", ".npz")
MAX_FILE = 64 * 2**20  # a workspace may hold recordings beside the model
_MAX_UNPACKED = 8 * 2**20  # bytes of one variable
_MAX_VARIABLES = 5000

# From MathWorks' description of the MAT-file format, version 5.
_HEADER = 128
_TAG = 8
_COMPRESSED = 15
_OPAQUE_CLASS = 17
_VERSION_7_3 = (b"\0\2IM", b"\2\0MI")
_VERSION_5 = (b"\0\1IM", b"\1\0MI")

_OCTAVE_ENTRY = re.compile(r"^[#%] name: .*\n[#%] type: ", re.MULTILINE)


def is_octave_text(text: str) -> bool:
    """Whether this is what Octave's `save` writes by default."""
    return _OCTAVE_ENTRY.search(text) is not None


def read_variables(path: Path) -> Variables:
    """Read a NumPy archive, a MATLAB file of any version, or Octave text.

    Raises:
        InputError: The file is missing, too large, damaged or of another format.
    """
    data = read_bytes(path, MAX_FILE)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _by_content(data, path)
    except InputError:
        raise
    except Exception as error:  # these libraries raise many types on damaged files
        raise PlantError(f"not a readable {path.suffix} file of numeric arrays: {error}") from None


def _by_content(data: bytes, path: Path) -> Variables:
    version = data[_HEADER - 4 : _HEADER]
    if data.startswith(b"PK"):
        return _limited(_npz(data))
    if version in _VERSION_7_3:
        import h5py

        with h5py.File(io.BytesIO(data)) as file:
            return _limited(_matlab_7_3(file, ""))
    if version in _VERSION_5:
        return _limited(_matlab_5(data))
    if b"#name:" in re.sub(rb"[\0 ]", b"", data[:_MAX_UNPACKED]).replace(b"%", b"#"):  # in any encoding
        return octave.read(read_text(path, MAX_FILE))
    if b"\0" in data[:4] and not data.startswith(b"\x1f\x8b"):  # version 4, which has no header
        return _limited(_scipy(data))
    advice = "np.savez(path, A=A, B=B)" if path.suffix.lower() == ".npz" else "save('-v7', path, 'A', 'B')"
    raise ValueError(f"its format is unknown; write it with {advice}")


def _limited(entries: Iterator[tuple[str, object]]) -> Variables:
    variables: Variables = {}
    for count, (name, value) in enumerate(entries):
        if count == _MAX_VARIABLES:
            raise PlantError(f"has more than the limit of {_MAX_VARIABLES} variables; save only the model")
        variables[name] = value
    return variables


def _npz(data: bytes) -> Iterator[tuple[str, object]]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        for member in archive.infolist():
            name = member.filename.removesuffix(".npy")
            if member.file_size > _MAX_UNPACKED:
                yield name, TOO_LARGE
                continue
            content = io.BytesIO(archive.read(member))
            try:
                array = np.lib.format.read_array(content, allow_pickle=False)
            except ValueError:
                yield name, NOT_NUMERIC
            else:
                yield name, array if array.size <= MAX_ENTRIES else TOO_LARGE


def _matlab_5(data: bytes) -> Iterator[tuple[str, object]]:
    """One variable at a time, so that a huge one or an object does not spoil the others."""
    order = "<" if data[_HEADER - 2 : _HEADER] == b"IM" else ">"
    start = _HEADER
    while start < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, start)
        end = start + _TAG + size
        if end > len(data):
            raise ValueError("it is cut short")
        element = data[start:end]
        start = end
        if kind == _COMPRESSED:
            element = zlib.decompressobj().decompress(element[_TAG:], _MAX_UNPACKED + 1)
        (flags,) = struct.unpack_from(f"{order}I", element, 2 * _TAG)
        if flags & 0xFF == _OPAQUE_CLASS:
            yield _object_name(element, order), MATLAB_OBJECT
        else:
            yield from _scipy(data[:_HEADER] + element)


def _object_name(element: bytes, order: str) -> str:
    """The name follows the flags. One of up to four letters is packed into its tag."""
    start = 3 * _TAG
    kind, size = struct.unpack_from(f"{order}II", element, start)
    start, size = (start + 4, kind >> 16) if kind >> 16 else (start + _TAG, size)
    return element[start : start + size].decode("ascii", "replace")


def _scipy(data: bytes) -> Iterator[tuple[str, object]]:
    from scipy.io import loadmat, whosmat

    listed = whosmat(io.BytesIO(data))
    for name, shape, _ in listed:
        if name.startswith("__"):
            continue
        if math.prod(shape) > MAX_ENTRIES or (len(listed) == 1 and len(data) > _MAX_UNPACKED):
            yield name, TOO_LARGE
        else:
            yield from _fields(name, loadmat(io.BytesIO(data), variable_names=[name])[name])


def _fields(name: str, value: np.ndarray) -> Iterator[tuple[str, object]]:
    """The variable itself, or the fields of a struct."""
    if math.prod(value.shape) > MAX_ENTRIES:
        yield name, TOO_LARGE
    elif hasattr(value, "toarray"):
        value.tocsc().check_format(full_check=True)  # type: ignore[attr-defined]
        yield name, value.toarray()
    elif value.dtype.names and value.size == 1 and name.count(".") < MAX_DEPTH:
        for field in value.dtype.names:
            content = value[field].item()
            yield from _fields(f"{name}.{field}", content if hasattr(content, "shape") else np.array(None))
    else:
        yield name, value if value.dtype.kind in "biufcU" else NOT_NUMERIC


def _matlab_7_3(group: "h5py.Group", prefix: str) -> Iterator[tuple[str, object]]:
    """HDF5, in which MATLAB stores each matrix transposed. Links to other files are not followed."""
    import h5py

    for key in group:
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        node = group[key]
        name = prefix + key
        if "MATLAB_object_decode" in node.attrs:
            yield name, MATLAB_OBJECT
        elif "MATLAB_sparse" in node.attrs:
            yield name, _sparse(node)
        elif not isinstance(node, h5py.Group):
            yield name, _dataset(node)
        elif name.count(".") < MAX_DEPTH:
            yield name, NOT_NUMERIC
            yield from _matlab_7_3(node, f"{name}.")


def _dataset(node: "h5py.Dataset") -> object:
    if node.external or node.is_virtual or node.dtype.kind not in "biuf":
        return NOT_NUMERIC
    if node.size > MAX_ENTRIES:
        return TOO_LARGE
    if node.attrs.get("MATLAB_empty"):
        return np.zeros((0, 0))
    values = np.asarray(node[()]).T
    return np.array(["".join(map(chr, values.ravel()))]) if node.attrs.get("MATLAB_class") == b"char" else values


def _sparse(group: "h5py.Group") -> object:
    """Compressed columns: `jc` says where each column starts in `ir`, the rows, and in `data`."""
    import h5py

    keys = [key for key in ("jc", "ir", "data") if isinstance(group.get(key, getlink=True), h5py.HardLink)]
    parts = {key: _dataset(group[key]) for key in keys}
    arrays = {key: part.ravel() for key, part in parts.items() if isinstance(part, np.ndarray)}
    if len(arrays) < len(parts):
        return next(part for key, part in parts.items() if key not in arrays)
    counts: np.ndarray = np.diff(arrays["jc"].astype(np.int64))
    shape = int(group.attrs["MATLAB_sparse"]), len(counts)
    if max(math.prod(shape), counts.sum()) > MAX_ENTRIES:
        return TOO_LARGE
    matrix = np.zeros(shape)
    if counts.any():
        columns = np.repeat(np.arange(len(counts)), counts)
        matrix[arrays["ir"][: len(columns)].astype(np.int64), columns] = arrays["data"][: len(columns)]
    return matrix
