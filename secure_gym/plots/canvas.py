"""Making and saving figures."""

import io
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from ..files import PathLike, write_atomic


def panels(rows: int, columns: int, width: float = 4.0, height: float = 3.2, **options: Any) -> tuple[Figure, Any]:
    """A figure and its 2-D array of axes; the sizes are per panel."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **options)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def save(figure: Figure, path: PathLike) -> Path:
    return write_atomic(path, png(figure))
