"""One episode, stored so that it replays exactly."""

from __future__ import annotations

import contextlib
import io
import json
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from .._support import Array, floats
from ..errors import InputError
from ..files import PathLike, check_header, header, read_bytes, write_atomic
from ..model.plant import Plant
from ..simulation.integrator import VIOLATION, integrator

KIND = "trace"
VERSION = 3  # version 1 has no readings, since its sensors were perfect. Only a plant of version 3 needs version 3
_MAX_BYTES = 2**28
_MAX_UNPACKED_BYTES = 2**30
# An attacker may send NaN, and outside the safe set a limit or an observer's model may overflow.
_MAY_BE_UNDEFINED = ("commands", "levels", "estimates")


@dataclass(frozen=True)
class Trace:
    """One episode, with a row for each step, in physical units.

    Attributes:
        plant: The plant.
        states: The true states, one more than the steps.
        commands: What reached the shield, the attack included.
        inputs: What the shield applied.
        noise: The disturbance.
        levels: The safe set's highest level within each step: -1 at the operating point and 0 on its edge.
        readings: What the sensor gave: of the outputs if the plant has some, else of the states. By default exact.
        parameters: The values of the plant's unknown parameters, in their order. By default the nominal ones.
        estimates: What the controller was shown: with outputs the observer's estimates, and else the readings.
        first_estimate: With outputs, that from which the observer began. By default the first state.
    """

    plant: Plant
    states: Array
    commands: Array
    inputs: Array
    noise: Array
    levels: Array
    readings: Array | None = None
    parameters: Array | None = None
    estimates: Array | None = None
    first_estimate: Array | None = None

    def __post_init__(self) -> None:
        has_outputs = bool(self.plant.outputs)
        if self.readings is None:
            object.__setattr__(
                self, "readings", self.plant.measure(self.states[:-1]) if has_outputs else self.states[:-1]
            )
        if self.estimates is None:
            object.__setattr__(self, "estimates", self.states[:-1] if has_outputs else self.readings)
        if self.first_estimate is None and has_outputs:
            object.__setattr__(self, "first_estimate", self.states[0])
        if self.parameters is None:
            object.__setattr__(self, "parameters", self.plant.uncertain.nominal)

    @property
    def violated(self) -> bool:
        """Whether it left the safe set."""
        return bool((self.levels > VIOLATION).any())

    def replay(self) -> Trace:
        """The trace with its states and levels integrated again, from its first state, inputs and disturbances."""
        states = [self.states[:1]]
        levels = []
        for applied, noise in zip(self.inputs, self.noise):
            state, level = integrator(self.plant)(states[-1], applied[None], noise[None], np.array([self.parameters]))
            states.append(state)
            levels.append(level[0])
        return replace(self, states=np.concatenate(states), levels=np.array(levels))

    def to_bytes(self) -> bytes:
        """The content of its .npz file."""
        content = io.BytesIO()
        table = self.plant.to_dict()
        meta = header(KIND, max(table["version"], 2)) | {"plant": table}
        arrays = {name: getattr(self, name) for name in _shapes(self.plant, len(self.levels))}
        np.savez_compressed(content, meta=json.dumps(meta), **arrays)
        return content.getvalue()

    def save(self, path: PathLike) -> Path:
        """Write it to `path` as an .npz file, which is replaced in one step, and return the path."""
        return write_atomic(path, self.to_bytes())


def _shapes(plant: Plant, steps: int) -> dict[str, tuple[int, ...]]:
    observer: dict[str, tuple[int, ...]] = {"estimates": (steps, plant.n), "first_estimate": (plant.n,)}
    shapes = {
        "states": (steps + 1, plant.n),
        "commands": (steps, plant.m),
        "inputs": (steps, plant.m),
        "noise": (steps, plant.n),
        "levels": (steps,),
        "readings": (steps, len(plant.measured)),
    } | ({"parameters": plant.uncertain.nominal.shape} if plant.uncertain.names else {})
    return shapes | (observer if plant.outputs else {})


def is_trace(path: PathLike) -> bool:
    """Whether an .npz file holds a trace, and not a plant's matrices."""
    with contextlib.suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return {"meta.npy", "levels.npy"} <= set(archive.namelist())
    return False


def _unpack(content: bytes) -> dict[str, Array]:
    if sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist()) > _MAX_UNPACKED_BYTES:
        raise MemoryError
    return dict(np.load(io.BytesIO(content), allow_pickle=False))


def load_trace(path: PathLike) -> Trace:
    """Read a trace.

    Args:
        path: A file that `Trace.save` wrote, in this release or an earlier one.

    Returns:
        The trace, with its plant.

    Raises:
        InputError: If the file is missing, damaged or of another kind.
    """
    content = read_bytes(path, _MAX_BYTES)
    try:
        stored = _unpack(content)
        meta = json.loads(str(stored["meta"]))
        has_readings = meta.get("version") != 1
    except MemoryError:
        raise InputError(f"{path} unpacks to more than the limit of {_MAX_UNPACKED_BYTES // 2**20} MiB") from None
    except Exception:  # the archive reader raises many types on damaged files
        raise InputError(f"{path} is not a secure-gym trace") from None
    check_header(meta, KIND, VERSION if has_readings else 1, str(path))
    plant = Plant(meta.get("plant"))
    shapes = _shapes(plant, np.size(stored.get("levels", ())))
    if not has_readings:
        del shapes["readings"]
    arrays = {name: floats(stored.get(name), name) for name in shapes}
    for name, array in arrays.items():
        if array.shape != shapes[name] or not len(array):
            raise InputError(f"{path}: its {name} do not fit its plant and its length")
        if name not in _MAY_BE_UNDEFINED and not np.isfinite(array).all():
            raise InputError(f"{path}: its {name} are not all finite")
    return Trace(plant, **arrays)
