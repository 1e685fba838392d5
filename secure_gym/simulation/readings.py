"""The sensor, for a `Routine`: a late state, with an error."""

import numpy as np

from .._compile.simd import Number, Row, Value, clip, larger, select
from .._support import Array
from ..algebra.tape import Tape
from .randomness import SENSOR_SLOT, uniform
from .signals import Moment, Settings, nearest_surface

SENSOR_ATTACKS = ("none", "random", "bias", "greedy")
NONE, RANDOM, BIAS, GREEDY, POLICY = range(len(SENSOR_ATTACKS) + 1)
_ROUNDING = 4 * np.finfo(float).eps  # of the sum of a state and its error, and of wrapping an angle


def _shares(kind: int, threat: Tape | None, state: Row, clock: Value, key: Value, chosen: Row) -> list[Number]:
    """The error on each state, as a share of its bound."""
    n = len(state)
    if kind == RANDOM:
        return [2 * uniform(key, clock, SENSOR_SLOT + j) - 1 for j in range(n)]
    if kind == BIAS:
        return [np.sign(uniform(key, 0, SENSOR_SLOT + j) - 0.5) for j in range(n)]
    if kind == GREEDY and threat:
        return [-np.sign(slope) for slope in nearest_surface(threat, list(state), n)]
    return list(chosen) if kind == POLICY else [0.0] * n


def read(
    kind: int,
    bounds: Array,
    threat: Tape | None,
    attack: Settings,
    spoof_column: int | None,
    due: Row,
    state: Row,
    clock: Row,
    key: Row,
    agent: Row,
    chosen: Row,
    past: Row,
    reading: Row,
) -> None:
    """If it is `due`, fill `reading`, and note the state in the ring `past`, which holds delay + 1 of them.

    `threat` is from `threats.sensor_threat`, and `chosen` has a sensor policy's action. With a `spoof_column`, an
    agent whose `attack` has begun sets the error with its action from that column on.
    """
    is_due = due[()]
    step: Number = clock[()]
    shares = _shares(kind, threat, state, step, key[()], chosen)
    if spoof_column is not None:
        spoofed = (step > 0) & (Moment.of(attack, key[()], step - 1).age >= 0)
        shares = [select(spoofed, agent[spoof_column + j], share) for j, share in enumerate(shares)]

    depth = len(past)
    newest = np.fmod(step, depth)
    oldest = np.fmod(larger(step - depth + 1, 0), depth)
    for j, (share, bound) in enumerate(zip(shares, bounds)):
        past.put((newest, j), state[j], where=is_due)
        late = past[oldest, j]
        reach = larger(bound - _ROUNDING * (abs(late) + bound), 0.0)
        reading.put(j, late + select(np.isnan(share), 0.0, clip(share, -1.0, 1.0)) * reach, where=is_due)
