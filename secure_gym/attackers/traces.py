"""One episode, stored so that it replays exactly."""

import contextlib
import io
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._support import Array, floats
from ..errors import InputError
from ..files import PathLike, check_header, header, read_bytes, write_atomic
from ..model.integrator import VIOLATION, integrator
from ..model.plant import Plant

KIND, VERSION = "trace", 1
_ARRAYS = ("states", "commands", "inputs", "noise", "levels")


@dataclass(frozen=True)
class Trace:
    """Per step: the command after the attack, the input after the shield, the disturbance, and the level."""

    plant: Plant
    states: Array
    commands: Array
    inputs: Array
    noise: Array
    levels: Array

    @property
    def violated(self) -> bool:
        return bool((self.levels > VIOLATION).any())

    def replay(self) -> "Trace":
        """Integrate the stored inputs and disturbances again from the first state."""
        states, levels = [self.states[:1]], []
        for applied, noise in zip(self.inputs, self.noise):
            state, level = integrator(self.plant)(states[-1], applied[None], noise[None])
            states.append(state)
            levels.append(level[0])
        return Trace(self.plant, np.concatenate(states), self.commands, self.inputs, self.noise, np.array(levels))

    def to_bytes(self) -> bytes:
        buffer, meta = io.BytesIO(), header(KIND, VERSION) | {"plant": self.plant.to_dict()}
        np.savez_compressed(buffer, meta=json.dumps(meta), **{name: getattr(self, name) for name in _ARRAYS})
        return buffer.getvalue()

    def save(self, path: PathLike) -> Path:
        return write_atomic(path, self.to_bytes())


def is_trace(path: PathLike) -> bool:
    """Whether an .npz file holds a trace, and not a plant's matrices."""
    with contextlib.suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "meta.npy" in archive.namelist()
    return False


def load_trace(path: PathLike) -> Trace:
    data = io.BytesIO(read_bytes(path, 2**28))
    try:
        stored = dict(np.load(data, allow_pickle=False))
        meta = json.loads(str(stored["meta"]))
    except Exception:  # the archive reader raises many types on damaged files
        raise InputError(f"{path} is not a secure-gym trace") from None
    check_header(meta, KIND, VERSION, str(path))
    plant, arrays = Plant(meta.get("plant")), [floats(stored.get(name), name) for name in _ARRAYS]
    steps = arrays[-1].size
    shapes = [(steps + 1, plant.n), (steps, plant.m), (steps, plant.m), (steps, plant.n), (steps,)]
    if [array.shape for array in arrays] != shapes or not steps:
        raise InputError(f"{path}: its arrays do not fit its plant")
    return Trace(plant, *arrays)
