"""Plants by name, and from TOML, NumPy and MATLAB files."""

import functools
import io
import os
import re
import tomllib
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from .._support import brief, suggest
from ..errors import InputError, PlantError
from ..files import PathLike, read_bytes, read_text
from ..plants import BUILT_IN, FOLDER
from . import builders
from .plant import Plant

MAX_FILE = 2**20
_UNUSED_KEYS = ("C", "D")

# Strings and comments are matched so as to be skipped.
_BARE_KEY = re.compile(
    r'''"""(?:\\.|[^\\])*?"""|'{3}.*?'{3}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*|(?P<key>[\w\u0300-\u036f]+)''',
    re.DOTALL,
)
_DEEP_KEY = re.compile(r"""(?:^|[{,\[])[ \t]*+(?:["']?[\w-]++["']?[ \t]*+\.[ \t]*+){20}""", re.MULTILINE)


def load_plant(source: PathLike | Plant, **changes: Any) -> Plant:
    """A built-in plant by name, or a .toml, .npz or .mat file.

    `changes` go to `Plant.replace`, or for a file of matrices to `Plant.linear`.
    """
    if isinstance(source, Plant):
        plant = source
    elif not isinstance(source, str | os.PathLike):
        raise PlantError(f"expected a plant, a built-in name or a path, got {brief(source)}")
    elif source in BUILT_IN:
        plant = _built_in(source)
    else:
        path = Path(source)
        if not os.path.exists(path):
            hint = "" if path.suffix else f", nor a built-in plant; {suggest(source, BUILT_IN)}"
            raise PlantError(f"{source} is not a file{hint}")
        try:
            if path.suffix.lower() in (".npz", ".mat"):
                return _read_matrices(path, changes)
            plant = _read_toml(path)
        except InputError as error:
            raise PlantError(str(error) if str(path) in str(error) else f"{path}: {error}") from None
    return plant.replace(**changes) if changes else plant


@functools.cache
def _built_in(name: str) -> Plant:
    return _read_toml(FOLDER / f"{name}.toml")


def _read_toml(path: Path) -> Plant:
    text = read_text(path, MAX_FILE).replace("\u00a0", " ")
    # TOML wants quotes around a key such as θ, and people leave them out.
    text = _BARE_KEY.sub(lambda m: f'"{m[0]}"' if m["key"] and not m[0].isascii() else m[0], text)
    try:
        if _DEEP_KEY.search(text):  # the TOML reader takes quadratic time on these
            raise RecursionError
        table = tomllib.loads(text)
    except RecursionError:
        raise PlantError("lists or tables are nested beyond the limit") from None
    except ValueError as error:
        hint = "; use straight quotes" if re.search("[“”‘’]", text) else ""
        raise PlantError(f"not valid TOML: {error}{hint}") from None
    return Plant({"name": path.stem} | table)


def _arrays(path: Path) -> dict[str, Any]:
    data = io.BytesIO(read_bytes(path, MAX_FILE))
    too_large = PlantError("its arrays unpack to more than the limit of 8 MiB")
    try:
        if path.suffix.lower() == ".npz":
            if sum(member.file_size for member in zipfile.ZipFile(data).infolist()) > 8 * MAX_FILE:
                raise too_large
            data.seek(0)
            return dict(np.load(data, allow_pickle=False))
        from scipy.io import loadmat, whosmat

        if sum(np.prod(shape, dtype=float) for _, shape, _ in whosmat(data)) > MAX_FILE:
            raise too_large
        return {key: value for key, value in loadmat(data).items() if not key.startswith("__")}
    except PlantError:
        raise
    except NotImplementedError:
        raise PlantError("MATLAB's -v7.3 format is not supported; save with -v7") from None
    except Exception as error:  # these readers raise many types on damaged files
        raise PlantError(f"not a readable {path.suffix} file of numeric arrays: {error}") from None


def _read_matrices(path: Path, changes: dict[str, Any]) -> Plant:
    options = {key: value for key, value in _arrays(path).items() if key not in _UNUSED_KEYS}
    for key, value in options.items():
        if key not in builders.LINEAR_KEYS:
            raise PlantError(f"{key}: unknown key; {suggest(key, builders.LINEAR_KEYS)}")
        if key not in ("A", "B"):  # MATLAB stores scalars and vectors as matrices
            options[key] = np.squeeze(value)[()]
    if path.suffix.lower() == ".mat" and "vulnerable" in options:
        if not np.isin(options["vulnerable"], (0, 1)).all():
            raise PlantError("vulnerable: MATLAB counts from 1 and Python from 0, so give one true or false per input")
        options["vulnerable"] = np.asarray(options["vulnerable"], dtype=bool)
    options = {"name": path.stem} | options | changes
    for key in ("A", "B", "vulnerable"):
        if key not in options:
            raise PlantError(f"{key}: missing")
    return Plant(builders.linear(**options))
