"""Which states the outputs do not tell, and which further sensors would."""

from collections.abc import Iterable

import numpy as np
import scipy

from .._support import Array
from ..algebra import expr as e
from ..model.plant import Plant
from ..proofs.estimation import output_map
from ..solvers.regulator import scaled_model

GOOD_SENSOR = 1e-3  # the error of a sensor that is proposed, as a fraction of its state's scale
_RANK = 1e-9  # a smaller singular value, as a fraction of the largest, is none
_DECAY = 1e-7  # a slower mode, as a fraction of the fastest, does not die out
_INVOLVED = 1e-3  # the least fraction of a state in a mode


def _hidden_modes(plant: Plant, C: Array) -> Array:
    """Orthonormal columns, in scaled states: the modes of the linearisation that neither show in C nor die out."""
    A = np.nan_to_num(scaled_model(plant)[0], nan=0.0, posinf=0.0, neginf=0.0)
    speed = np.linalg.norm(A, 2) or 1.0
    still = e.variables(plant.n) if plant.discrete else [e.ZERO] * plant.n
    rates = zip(plant.transition or plant.field, still, plant.disturbance_box)
    known = [rate is same and not size for rate, same, size in rates]  # a constant keeps its first estimate
    rows = np.r_[C * plant.scale, np.eye(plant.n)[known]]
    hidden = scipy.linalg.null_space(rows / np.linalg.norm(rows, axis=1, keepdims=True), _RANK)
    while hidden.size:  # keep the part that A does not carry out of it
        moved = A @ hidden / speed
        _, sizes, axes = np.linalg.svd(moved - hidden @ (hidden.T @ moved))
        if sizes.max() <= _RANK:
            break
        hidden = hidden @ axes[sizes <= _RANK].T
    if not hidden.size:
        return hidden

    def lasts(real: float, imaginary: float) -> bool:
        pole = complex(real, imaginary)
        return bool(abs(1 + plant.dt * pole) > 1 - _DECAY if plant.discrete else pole.real > -_DECAY * speed)

    _, axes, count = scipy.linalg.schur(hidden.T @ A @ hidden, sort=lasts)
    return hidden @ axes[:, :count]


def hidden_states(plant: Plant) -> tuple[list[int], list[int]]:
    """The states in those modes, and a few states whose sensors would show them all."""
    C = output_map(plant).C
    shares = np.linalg.norm(_hidden_modes(plant, C), axis=1)
    involved = np.flatnonzero(shares > _INVOLVED).tolist()
    eye = np.eye(plant.n)
    sensors: list[int] = []

    def left(more: list[int]) -> int:
        return _hidden_modes(plant, np.r_[C, eye[sensors + more]]).shape[1]

    while len(sensors) < len(involved) and left([]):
        sensors.append(min((i for i in involved if i not in sensors), key=lambda i: (left([i]), -shares[i])))
    return involved, sorted(sensors)


def with_sensors(plant: Plant, states: Iterable[int]) -> Plant:
    """The plant with a good sensor on each of these states too."""
    outputs = plant.to_dict()["outputs"]
    for i in states:
        name = plant.states[i]
        while name in outputs:
            name += "_2"
        outputs[name] = {"value": plant.states[i], "error": GOOD_SENSOR * plant.scale[i]}
    return plant.replace(outputs=outputs)
