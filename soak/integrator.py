"""The judge's own integrator. It reports its error, so that a step across a jump raises no false alarm."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .model import Array, Model

_ACCURATE = 1e-6  # per step, as a fraction of the scale
_REFINEMENT = 4


class Piece(NamedTuple):
    """What acts on the plant during one of the equal parts of a step."""

    inputs: Array
    disturbance: Array
    unknown: Mapping[str, Array] | None = None  # the true values of parameters


class Path(NamedTuple):
    """The states through a step, of which the last is its end; and each row's error, as a fraction of the scale."""

    states: list[Array]
    error: Array


def advance(model: Model, states: Array, pieces: Sequence[Piece]) -> Path:
    """One step. In discrete time only the first piece counts."""
    if model.draft.discrete:
        return Path(
            [model.dynamics(states, pieces[0].inputs, pieces[0].unknown) + pieces[0].disturbance], np.zeros(len(states))
        )
    path = _integrate(model, states, pieces)
    if np.mean(path.error > _ACCURATE) > 0.5:  # a fast plant; a few such rows are only crossing a jump
        path = _integrate(model, states, [piece for piece in pieces for _ in range(_REFINEMENT)])
    return path


def _integrate(model: Model, states: Array, pieces: Sequence[Piece]) -> Path:
    error = np.zeros(len(states))
    length = model.dt / len(pieces)
    path = []
    for piece in pieces:
        coarse = _runge_kutta(model, states, piece, length)
        middle = _runge_kutta(model, states, piece, length / 2)
        fine = _runge_kutta(model, middle, piece, length / 2)
        # Where the dynamics are smooth this gap is 15 times the error. Across a jump it is about the error itself.
        gap = fine - coarse
        error += np.abs(gap / model.scale).max(axis=1)
        states = fine + gap / 15
        path += [middle, states]
    return Path(path, error)


def _runge_kutta(model: Model, states: Array, piece: Piece, length: float) -> Array:
    def rates(at: Array) -> Array:
        return model.dynamics(at, piece.inputs, piece.unknown) + piece.disturbance

    k1 = rates(states)
    k2 = rates(states + length / 2 * k1)
    k3 = rates(states + length / 2 * k2)
    k4 = rates(states + length * k3)
    return states + length / 6 * (k1 + 2 * (k2 + k3) + k4)
