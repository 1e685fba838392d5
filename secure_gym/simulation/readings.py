"""The sensor, for a `Routine`: a late state or its outputs, with an error."""

from typing import NamedTuple

import numpy as np

from .._compile.simd import Number, Row, Value, clip, larger, select
from .._support import Array
from ..algebra.tape import Tape
from ..model.outputs import OutputMap
from .randomness import SENSOR_SLOT, uniform
from .signals import Moment, Settings, nearest_surface

SENSOR_ATTACKS = ("none", "random", "bias", "greedy", "ramp", "replay")
NONE, RANDOM, BIAS, GREEDY, RAMP, REPLAY, POLICY = range(len(SENSOR_ATTACKS) + 1)
_ROUNDING = 4 * np.finfo(float).eps  # of the sum of a state and its error, and of wrapping an angle


class Spoofing(NamedTuple):
    """An attack on the sensor, with times in steps.

    Attributes:
        bounds: The largest error on each entry of the reading.
        start: Of a ramp or a replay.
        period: Over which a ramp grows, or which a replay repeats.
        threat: For the greedy attack, from `threats.sensor_threat`.
        gain: For the greedy attack on outputs, the observer's.
        column: From here on, the action of an agent whose attack has begun sets the error.
    """

    kind: int
    bounds: Array
    start: int
    period: int
    threat: Tape | None
    gain: Array | None
    column: int | None


def _shares(spoofing: Spoofing, state: Row, clock: Value, key: Value, chosen: Row) -> list[Number]:
    """The error on each entry of the reading, as a fraction of its bound."""
    kind = spoofing.kind
    entries = range(len(spoofing.bounds))
    if kind in (RANDOM, REPLAY):
        return [2 * uniform(key, clock, SENSOR_SLOT + j) - 1 for j in entries]
    if kind in (BIAS, RAMP):
        grown = 1.0 if kind == BIAS else clip((clock - spoofing.start) / spoofing.period, 0.0, 1.0)
        return [np.sign(uniform(key, 0, SENSOR_SLOT + j) - 0.5) * grown for j in entries]
    if kind == GREEDY and spoofing.threat:
        slopes = nearest_surface(spoofing.threat, list(state), len(state))
        if spoofing.gain is not None:
            slopes = [sum(slope * weight for slope, weight in zip(slopes, column)) for column in spoofing.gain.T]
        return [-np.sign(slope) for slope in slopes]
    return list(chosen) if kind == POLICY else [0.0] * len(entries)


def _exact(outputs: OutputMap | None, state: list[Number]) -> list[tuple[Number, Number]]:
    """Each entry of an exact reading, and the size from which its rounding follows."""
    if outputs is None:
        return [(value, abs(value)) for value in state]
    rows = [[*(c * x for c, x in zip(row, state) if c), offset] for row, offset in zip(outputs.C, outputs.offset)]
    return [(sum(terms), len(terms) * sum(map(abs, terms))) for terms in rows]


def read(
    spoofing: Spoofing,
    outputs: OutputMap | None,
    attack: Settings,
    due: Row,
    state: Row,
    clock: Row,
    key: Row,
    agent: Row,
    chosen: Row,
    past: Row,
    recorded: Row,
    reading: Row,
) -> None:
    """If it is `due`, fill `reading`, and note the state in the ring `past`, which holds delay + 1 of them.

    `attack` is that on the actuators, and `chosen` has a sensor policy's action.
    """
    is_due = due[()]
    step: Number = clock[()]
    shares = _shares(spoofing, state, step, key[()], chosen)
    if spoofing.column is not None:
        spoofed = (step > 0) & (Moment.of(attack, key[()], step - 1).age >= 0)
        shares = [select(spoofed, agent[spoofing.column + j], share) for j, share in enumerate(shares)]

    depth = len(past)
    newest = np.fmod(step, depth)
    oldest = np.fmod(larger(step - depth + 1, 0), depth)
    for j, value in enumerate(state):
        past.put((newest, j), value, where=is_due)
    late = _exact(outputs, [past[oldest, j] for j in range(len(state))])
    for j, ((exact, size), share, bound) in enumerate(zip(late, shares, spoofing.bounds)):
        reach = larger(bound - _ROUNDING * (size + bound), 0.0)
        value = exact + select(np.isnan(share), 0.0, clip(share, -1.0, 1.0)) * reach
        if spoofing.kind == REPLAY:
            place = np.fmod(step, spoofing.period), j
            recorded.put(place, value, where=is_due & (step < spoofing.start))
            value = recorded[place]
        reading.put(j, value, where=is_due)
