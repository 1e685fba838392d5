"""What a command hands back, and tables for the terminal."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..errors import InputError


class Outcome(NamedTuple):
    data: dict[str, Any]
    text: str
    status: int = 0


def table(headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Aligned columns. The last cell of a short row runs on."""
    lines = [list(headings), *([str(cell) for cell in row] for row in rows)]
    aligned = [line if len(line) == len(headings) else line[:-1] for line in lines]
    widths = [max(len(line[i]) for line in aligned if i < len(line)) for i in range(len(headings))]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("  ".join(cell.ljust(width) for cell, width in zip(line, widths)).rstrip() for line in lines)


def numbers(values: Iterable[float]) -> str:
    return ", ".join(f"{value:.4g}" for value in values) or "none"


def with_files(outcome: Outcome, files: Sequence[Path]) -> Outcome:
    names = [str(path) for path in files]
    return outcome._replace(
        data=outcome.data | {"files": names}, text="\n".join([outcome.text, *(f"wrote {n}" for n in names)])
    )


def folder(path: str) -> Path:
    """The output folder, made now so that a bad one is known before the work and not after it."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out: cannot use {path} as a folder: {error.strerror}") from None
    return Path(path)


def target(path: str, name: str) -> Path:
    """--out may name the main file itself, or a folder for it."""
    return (
        folder(str(Path(path).parent)) / Path(path).name
        if Path(path).suffix == Path(name).suffix
        else folder(path) / name
    )
