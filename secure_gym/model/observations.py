"""What an agent sees of a state, and the control cost. `show` and `observe` are for a `Routine`."""

import numpy as np
from gymnasium.spaces import Box

from .._compile.simd import Number, Row, Value, clip, only_if
from ..algebra.angles import lift
from .plant import Plant

OBSERVATION_LIMIT = 2.0  # twice the extent of the plant's domain
EFFORT_WEIGHT = 0.1  # of the inputs in the control cost, against the states


def observation_space(width: int) -> Box:
    """The space of observations with this many entries."""
    return Box(-OBSERVATION_LIMIT, OBSERVATION_LIMIT, (width,), np.float32)


def action_space(width: int) -> Box:
    """The space of actions with this many entries."""
    return Box(-1.0, 1.0, (width,), np.float32)


def wrapped(angle: Number) -> Value:
    """The same angle in [-pi, pi). Most are there already, and skip the work."""
    return only_if(abs(angle) >= np.pi, lambda: [lift(angle, 0.0)], [angle])[0]


def limited(value: Value) -> Value:
    return clip(value, -OBSERVATION_LIMIT, OBSERVATION_LIMIT)


def show(plant: Plant, reading: Row, observation: Row) -> Number:
    """Write the observation, wrap the reading's angles, and return its squared scaled distance from the equilibrium."""
    entries: list[Number] = []
    squares: Number = 0.0
    for j, (origin, gain) in enumerate(zip(plant.equilibrium, 1 / plant.scale)):
        if j in plant.periodic:
            angle = reading[j] = wrapped(reading[j])
            value = wrapped(angle - origin) * gain
            entries += [np.cos(angle), np.sin(angle)]
        else:
            value = (reading[j] - origin) * gain
            entries.append(limited(value))
        squares += value * value
    observation.fill(entries[: len(observation)])  # a vehicle's view, which is written over these, may be narrower
    return squares


def output_width(plant: Plant) -> int:
    """How many entries `show_outputs` writes."""
    return 0 if plant.output_map is None else len(plant.outputs) + int((plant.output_map.radian > 0).sum())


def show_outputs(plant: Plant, reading: Row, observation: Row) -> None:
    """Write the observation of the outputs, which lie in [-1, 1] over the plant's domain."""
    outputs = plant.output_map
    assert outputs is not None
    entries: list[Number] = []
    scales = np.abs(outputs.C) @ plant.scale
    for value, origin, scale, radian in zip(reading, outputs(plant.equilibrium), scales, outputs.radian):
        entries += (
            [np.cos(value / radian), np.sin(value / radian)] if radian else [limited((value - origin) * (1 / scale))]
        )
    observation.fill(entries)


def observe(plant: Plant, state: Row, applied: Row, tick: Row, clock: Row, observation: Row, cost: Row) -> None:
    """As `show`, with the control cost too. The clock advances if `tick` is set."""
    effort = sum(np.square((u - trim) * gain) for u, trim, gain in zip(applied, plant.trim, 1 / plant.reach))
    cost[()] = show(plant, state, observation) + EFFORT_WEIGHT * effort
    clock[()] += tick[()]
