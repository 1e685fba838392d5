"""What a command hands back, and tables for the terminal."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ..bench.tables import claim_in_words
from ..bench.tables import numbers as numbers
from ..certificate import Certificate
from ..errors import InputError
from ..model.plant import Plant

SUCCESS = 0
FAILURE = 1
BAD_INPUT = 2
INTERRUPTED = 130  # as a shell reports SIGINT


class Result(NamedTuple):
    """What is printed with --json and without it, and the exit status."""

    data: dict[str, Any]
    text: str
    status: int = SUCCESS

    def with_files(self, files: Sequence[Path]) -> Result:
        names = [str(path) for path in files]
        lines = [self.text, *(f"wrote {name}" for name in names)]
        return self._replace(data=self.data | {"files": names}, text="\n".join(lines))


def table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Aligned columns. The last cell of a short row runs on."""
    lines = [list(headings), *([str(cell) for cell in row] for row in rows)]
    aligned = [line if len(line) == len(headings) else line[:-1] for line in lines]
    widths = [max(len(line[i]) for line in aligned if i < len(line)) for i in range(len(headings))]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join("  ".join(cell.ljust(width) for cell, width in zip(line, widths)).rstrip() for line in lines)


def volume(certificate: Certificate) -> str:
    return f"{100 * certificate.volume_fraction:.3g}%" + " (estimate)" * certificate.volume_is_estimate


def terms(plant: Plant, certificate: Certificate | None) -> Result:
    """What a result rests on: the certificate's claim if there is one, and every value that was assumed."""
    data: dict[str, Any] = {
        "plant": plant.name,
        "vulnerable": [plant.inputs[j] for j in plant.vulnerable],
        "dt": plant.dt,
        "assumed": list(plant.assumed),
    }
    if certificate is not None:
        data |= {
            "attack_bound": certificate.attack_bound.tolist(),
            "volume_fraction": certificate.volume_fraction,
            "volume_is_estimate": certificate.volume_is_estimate,
            "continuous": certificate.continuous,
            "prover": certificate.prover,
            "family": certificate.family,
            "between_steps": certificate.between_steps,
        }
    text = claim_in_words(plant, certificate)
    return Result(data | {"claim": text if certificate else None}, text)


def paragraphs(*texts: str) -> str:
    return "\n\n".join(text for text in texts if text)


def folder(path: str) -> Path:
    """The output folder, made now so that a bad one is known before the work and not after it."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"--out: cannot use {path} as a folder: {error.strerror}") from None
    return Path(path)


def target(out: str, name: str) -> Path:
    """--out may name the main file itself, or a folder for it."""
    path = Path(out)
    if path.suffix == Path(name).suffix:
        return folder(str(path.parent)) / path.name
    return folder(out) / name
