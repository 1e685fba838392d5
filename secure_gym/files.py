"""Reading text as people save it, writing atomically, and the per-user cache."""

import codecs
import contextlib
import hashlib
import json
import os
import time
import uuid
from pathlib import Path
from typing import Any

import platformdirs

from .errors import InputError

PathLike = str | os.PathLike[str]

# Seconds between attempts to replace a file. Windows refuses while another process, or a virus scanner, has it open.
_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0) if os.name == "nt" else ()
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike, limit: int) -> bytes:
    """A file of at most `limit` bytes."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit // 2**20} MiB")
    return data


def read_text(path: PathLike, limit: int) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with any line ending. Code pages are ambiguous and refused."""
    data = read_bytes(path, limit)
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not valid {encoding}; save the file as UTF-8") from None
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")


def read_json(path: PathLike, kind: str, version: int, limit: int = 64 * 2**20) -> dict[str, Any]:
    """Read one of our JSON formats in any version up to `version`."""
    try:
        data = json.loads(read_text(path, limit))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
    check_header(data, kind, version, str(path))
    return dict(data)


def header(kind: str, version: int) -> dict[str, Any]:
    """The keys with which each of our formats begins."""
    return {"format": f"secure-gym {kind}", "version": version}


def check_header(data: object, kind: str, version: int, source: str) -> None:
    """Refuse data of another format or version."""
    if not isinstance(data, dict) or data.get("format") != f"secure-gym {kind}":
        raise InputError(f"{source} is not a secure-gym {kind}")
    if (found := data.get("version")) not in range(1, version + 1):
        hint = "; upgrade secure-gym" if isinstance(found, int) and found > version else ""
        raise InputError(f"{source} has format version {found!r}, and this release reads up to version {version}{hint}")


def _replace(source: Path, target: Path) -> None:
    for pause in _PAUSES:
        try:
            return os.replace(source, target)
        except PermissionError:
            time.sleep(pause)
    os.replace(source, target)


def write_atomic(path: PathLike, content: str | bytes) -> Path:
    """Replace `path` in one step, so that a crash leaves the old file or the new one."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.parent / f".{uuid.uuid4().hex}.tmp"
    try:
        with open(scratch, "xb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        _replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)
    return path


def write_json(path: PathLike, data: object) -> Path:
    """Write strict JSON atomically."""
    return write_atomic(path, json.dumps(data, indent=1, ensure_ascii=False, allow_nan=False) + "\n")


def digest(data: object) -> str:
    """The SHA-256 of JSON data, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def cache_dir() -> Path:
    """The per-user cache, or the folder that SECURE_GYM_CACHE names. It may be impossible to create."""
    if chosen := os.environ.get("SECURE_GYM_CACHE"):
        return Path(chosen)
    with contextlib.suppress(RuntimeError):
        if (folder := Path(platformdirs.user_cache_dir("secure-gym"))).is_absolute():
            return folder
    return Path(os.devnull, "secure-gym")  # a user without a home has none: others could write to a shared one
