"""Machine code on disk. A file that is damaged, or was made for anything else, counts as missing.

An entry is two files. Its index (.nbi) is JSON: the key, which says what was compiled and for which processor, and the
SHA-256 of the code. The code (.nbc) is named after that hash, so processes that write at once cannot mix their files.
"""

import contextlib
import functools
import hashlib
import os
import shutil
import uuid
from pathlib import Path

from ..errors import InputError
from ..files import cache_dir, digest, header, read_json, write_atomic, write_json
from .sources import PACKAGE

Key = dict[str, str]

# Beside the package. Python could import a folder that was left inside it, but none with a dot in its name.
INSTALLED = PACKAGE.with_name(f"{PACKAGE.name}.compiled")
_OF_EARLIER_RELEASES = PACKAGE / "__pycache__" / "kernels"
_KIND, _VERSION = "compiled function", 1
_NAME_LENGTH = 20  # digits of a hash. Windows allows a whole path 260 characters

_only: Path | None = None


def confine(folder: Path) -> None:
    """Let this process read and write that folder alone."""
    global _only
    _only = folder


def is_confined() -> bool:
    return _only is not None


def _can_write(folder: Path) -> bool:
    """By trying. On Windows `os.access` overlooks permissions, and `tempfile` then tries for hours."""
    trial = folder / f".{uuid.uuid4().hex}.tmp"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        trial.touch()
        trial.unlink()
    except OSError:
        return False
    return True


def folders() -> list[Path]:
    """Where code is looked for. NUMBA_CACHE_DIR takes the place of the folders that could be written."""
    if _only is not None:
        return [_only]
    if not (chosen := os.environ.get("NUMBA_CACHE_DIR")):
        return [INSTALLED, cache_dir() / "compiled"]
    is_read_only = os.path.isdir(INSTALLED) and not _can_write(INSTALLED)
    return [Path(chosen) / "secure-gym", *[INSTALLED] * is_read_only]


def destination() -> Path | None:
    """The first of the `folders` that can be written."""
    for folder in folders():
        if _can_write(folder):
            if folder == INSTALLED:
                _prepare_for_uninstalling()
            return folder
    return None


@functools.cache
def _prepare_for_uninstalling() -> None:
    """Add our folder to the installer's record, which lists what an uninstall or an upgrade removes."""
    shutil.rmtree(_OF_EARLIER_RELEASES, ignore_errors=True)
    line = f"{INSTALLED.name},,".encode()
    for record in PACKAGE.parent.glob(f"{PACKAGE.name}-*.dist-info/RECORD"):
        with contextlib.suppress(OSError):
            if line not in (lines := record.read_bytes().splitlines()):
                mode = record.stat().st_mode
                write_atomic(record, b"\n".join([*lines, line, b""])).chmod(mode)


def _index(folder: Path, key: Key) -> Path:
    return folder / f"{digest(key)[:_NAME_LENGTH]}.nbi"


def _code(folder: Path, checksum: str) -> Path:
    return folder / f"{checksum[:_NAME_LENGTH]}.nbc"


def _read(folder: Path, index: Path) -> tuple[Key, bytes] | None:
    """An entry's key and code, if both are intact."""
    with contextlib.suppress(InputError, OSError, LookupError, TypeError, ValueError):
        entry = read_json(index, _KIND, _VERSION)
        code = _code(folder, entry["sha256"]).read_bytes()
        if _index(folder, entry["key"]) == index and hashlib.sha256(code).hexdigest() == entry["sha256"]:
            return entry["key"], code
    return None


def load(key: Key) -> bytes | None:
    """The code that was saved under this key."""
    for folder in folders():
        entry = _read(folder, _index(folder, key))
        if entry is not None and entry[0] == key:
            return entry[1]
    return None


def save(key: Key, code: bytes) -> None:
    """Keep the code for later processes.

    Raises:
        OSError: It cannot be written.
    """
    if (folder := destination()) is None:
        raise OSError(f"cannot write to {' or '.join(map(str, folders()))}")
    checksum = hashlib.sha256(code).hexdigest()
    write_atomic(_code(folder, checksum), code)
    write_json(_index(folder, key), header(_KIND, _VERSION) | {"key": key, "sha256": checksum})


def keys_in(folder: Path) -> list[Key]:
    """Those of the intact entries, whatever they were made from and for."""
    entries = (_read(folder, index) for index in sorted(folder.glob("*.nbi")))
    return [entry[0] for entry in entries if entry is not None]
