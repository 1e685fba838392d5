"""The files from which a compiled function is made.

Numba looks only at a function's own file, so it would keep stale copies of what comes from the others.
"""

import functools
import glob
import hashlib
import os
import re
from pathlib import Path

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
    """This file and all that it imports, however indirectly: any of them may supply a constant or a callee."""
    found, waiting = {path}, [path]
    while waiting:
        new = set(_imports(waiting.pop())) - found
        found |= new
        waiting += new
    return sorted(found)


@functools.cache
def fingerprint(path: Path) -> str | None:
    """A hash of what the file's sources hold, wherever they lie. None if they may not be what this process runs."""
    try:
        files = sources(path)
        content = b"".join(source.read_bytes() for source in files)
        if any(_STAMPS.get(str(source)) not in (None, _stamp(source)) for source in files):
            return None  # edited or upgraded since the import
    except OSError:
        return None
    return hashlib.sha256(content).hexdigest()
