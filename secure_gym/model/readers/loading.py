"""Plants by name, and from TOML, NumPy, MATLAB and Octave files."""

import functools
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..._support import brief, suggest
from ...errors import InputError, PlantError
from ...files import PathLike, read_text
from ...plants import BUILT_IN, FOLDER
from ..plant import Plant
from ..spec import Table
from . import matrix_files

MAX_FILE = 2**20
_FORMATS = (
    "Plants are read from .toml, .npz and .mat files. For two tables of numbers, use "
    "np.savez('plant.npz', A=np.loadtxt('A.csv', delimiter=','), B=np.loadtxt('B.csv', delimiter=','))"
)

# Strings and comments are matched so as to be skipped.
_BARE_KEY = re.compile(
    r'''"""(?:\\.|[^\\])*?"""|'{3}.*?'{3}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#[^\n]*|(?P<key>[\w\u0300-\u036f]+)''',
    re.DOTALL,
)
_DEEP_KEY = re.compile(r"""(?:^|[{,\[])[ \t]*+(?:["']?[\w-]++["']?[ \t]*+\.[ \t]*+){20}""", re.MULTILINE)


def load_plant(source: PathLike | Plant, **changes: Any) -> Plant:
    """A built-in plant by name, or the plant in a file.

    Args:
        source: A built-in name, a plant, a TOML file, or a file of matrices: `.npz`, or `.mat` from MATLAB or Octave.
        **changes: For a file of matrices, arguments of `Plant.linear`, where `A`, `B` and `C` may also be the names of
            variables in the file. Otherwise arguments of `Plant.replace`.

    Returns:
        The plant. Its `assumed` lists the values that were not given.

    Raises:
        PlantError: The file is missing or malformed, or a change is.
    """
    if not isinstance(source, Plant | str | os.PathLike):
        raise PlantError(f"expected a plant, a built-in name or a path, got {brief(source)}")
    if isinstance(source, Plant) or source in BUILT_IN:
        plant = source if isinstance(source, Plant) else _built_in(source)
        return plant.replace(**changes) if changes else plant
    path = Path(source)
    if not os.path.exists(path):
        hint = "" if path.suffix else f", nor a built-in plant; {suggest(source, BUILT_IN)}"
        raise PlantError(f"{source} is not a file{hint}")
    try:
        return _read_file(path, changes)
    except InputError as error:
        raise PlantError(str(error) if str(path) in str(error) else f"{path}: {error}") from None


@functools.cache
def _built_in(name: str) -> Plant:
    return _read_file(FOLDER / f"{name}.toml", {})


def _read_file(path: Path, changes: Mapping[str, Any]) -> Plant:
    suffix = path.suffix.lower()
    try:
        table = None if suffix in matrix_files.SUFFIXES else _read_text(path)
    except InputError as error:
        if suffix == ".toml":
            raise
        raise PlantError(f"{error}. {_FORMATS}") from None
    if table is None:
        variables = matrix_files.read_variables(path)
        return Plant(matrix_files.describe_linear(variables, changes, path.stem, matlab=suffix != ".npz"))
    if "dynamics" not in table and table.keys() & {"A", "a"}:
        return Plant(matrix_files.describe_linear(table, changes, path.stem, matlab=False))
    plant = Plant({"name": path.stem} | table)
    return plant.replace(**changes) if changes else plant


def _read_text(path: Path) -> Table | None:
    """The table in a TOML file; None for Octave's text."""
    text = read_text(path, MAX_FILE).replace("\u00a0", " ")
    if path.suffix.lower() != ".toml" and matrix_files.is_octave_text(text):
        return None
    # TOML wants quotes around a key such as θ, and people leave them out.
    text = _BARE_KEY.sub(lambda m: f'"{m[0]}"' if m["key"] and not m[0].isascii() else m[0], text)
    try:
        if _DEEP_KEY.search(text):  # the TOML reader takes quadratic time on these
            raise RecursionError
        return tomllib.loads(text)
    except RecursionError:
        raise PlantError("lists or tables are nested beyond the limit") from None
    except ValueError as error:
        raise PlantError(f"not valid TOML: {error}{_hint(text, str(error))}") from None


def _hint(text: str, complaint: str) -> str:
    """What to write instead, judging by the text at which the TOML reader stopped."""
    place = re.search(r"line (\d+), column (\d+)", complaint)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    rest = line[int(place[2]) - 1 :] if place else ""
    if word := re.match(r"(true|false)\b", rest, re.IGNORECASE):
        return f"; write {word[0].lower()}, in lower case"
    if re.search("[“”‘’]", line):
        return "; use straight quotes"
    if "=" not in line[: len(line) - len(rest)]:
        return ""
    if re.match(r",\d", rest):
        return "; write decimals with a point"
    if re.match(r"\.\d", rest):
        return "; write a digit before the decimal point"
    if re.match(r"[-+*/^(a-zA-Z]", rest):
        return "; put an expression in quotes"
    return ""
