"""City-block distances between cells. They guide sampling and recovery, and no proof relies on them."""

from typing import NamedTuple

import numpy as np

from ...._compile.jit import kernel
from ...._support import Array
from .lookup import LONGEST_AXIS


class Nearest(NamedTuple):
    """For each cell, how many cells away the nearest marked one is, and that one's label."""

    distance: Array
    label: Array


def nearest(marked: Array, wraps: Array, labels: Array | None = None) -> Nearest:
    """`labels` has a byte for each cell. Where nothing is marked, the distance is `LONGEST_AXIS`."""
    distance = np.where(marked, np.int16(0), np.int16(LONGEST_AXIS))
    label = np.zeros(marked.shape, np.uint8) if labels is None else labels.copy()
    for axis, count in enumerate(marked.shape):
        shape = -1, count, int(np.prod(marked.shape[axis + 1 :]))
        _spread(distance.reshape(shape), label.reshape(shape), 2 if wraps[axis] else 1)
    return Nearest(distance, label)


@kernel
def _spread(distance: Array, label: Array, turns: int) -> None:
    """Carry distances up and down the middle axis."""
    count = distance.shape[1]
    for outer in range(distance.shape[0]):
        for direction in (1, -1):
            source = 0 if direction > 0 else count - 1
            for _ in range(turns * count - 1):
                target = source + direction
                target = 0 if target == count else count - 1 if target < 0 else target
                for inner in range(distance.shape[2]):
                    if distance[outer, source, inner] + 1 < distance[outer, target, inner]:
                        distance[outer, target, inner] = distance[outer, source, inner] + 1
                        label[outer, target, inner] = label[outer, source, inner]
                source = target
