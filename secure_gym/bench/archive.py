"""The folder of finished cells, and what may be reused from it."""

import contextlib
import logging
import platform
from importlib import metadata
from pathlib import Path

from .._version import __version__
from ..errors import InputError
from ..files import digest, header, read_json, write_atomic, write_json
from .cell import Job, Outcome
from .scores import Row

KIND = "benchmark cell"
VERSION = 1
_KEY_LENGTH = 16  # hexadecimal digits
_LIBRARIES = ("gymnasium", "numpy", "scipy", "numba", "qpsolvers", "daqp", "stable-baselines3", "torch")


def versions() -> dict[str, str]:
    """Of Python and of the installed libraries that shape a result."""
    found = {"secure-gym": __version__, "python": platform.python_version()}
    for name in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def read_row(folder: Path, key: str, shelf: str = "cells") -> Row | None:
    """The stored row, or None if it is missing or damaged."""
    with contextlib.suppress(InputError):
        row = read_json(folder / shelf / f"{key}.json", KIND, VERSION).get("row")
        return row if isinstance(row, dict) else None
    return None


class Slot:
    """Where one cell's row and traces are kept. It is named after everything that shapes them."""

    def __init__(self, folder: Path, cell: Job, software: dict[str, str]) -> None:
        self.folder = folder
        self.label = cell.label
        self.identity = cell.identity()
        self.key = digest([self.label, self.identity, software])[:_KEY_LENGTH]
        self._shelf, self._trace_count = cell.FOLDER, cell.TRACE_COUNT
        self._row_file = folder / cell.FOLDER / f"{self.key}.json"
        self._traces = folder / "traces" / self.key

    def recall(self) -> Row | None:
        """The stored row, if running the cell again is sure to give the same and its traces are all there."""
        row = None if self.identity.doubt else read_row(self.folder, self.key, self._shelf)
        if row is None or not row.items() >= self.label._asdict().items():
            return None
        count = row.get(self._trace_count)
        return row if isinstance(count, int) and count <= len(self._trace_files()) else None

    def keep(self, outcome: Outcome) -> Row:
        """Replace what the slot holds by a finished cell, and return its row."""
        self._row_file.unlink(missing_ok=True)
        for path in self._trace_files():
            path.unlink()
        for episode, content in outcome.traces.items():
            write_atomic(self._traces / f"episode-{episode}.npz", content)
        row = self.label._asdict() | outcome.figures | {"traces": f"traces/{self.key}" if outcome.traces else None}
        if self.identity.doubt:
            return row
        if outcome.identity == self.identity:
            write_json(self._row_file, header(KIND, VERSION) | {"row": row})
        else:
            logging.getLogger("secure_gym").warning("%s ran with other code or data, so it is not kept", self.label)
        return row

    def _trace_files(self) -> list[Path]:
        return list(self._traces.glob("episode-*.npz"))
