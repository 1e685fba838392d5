"""Choosing a range for each state that the limits leave unbounded, and for each input that has no limit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._support import Array
from ...algebra import expr as e
from ...algebra.expr import Expr
from ...algebra.tape import Jacobian, Tape
from ..geometry import even_points
from .extent import Box, axis_distances, obstacle_box

_BEYOND_A_LIMIT = 2.0  # a state that meets a limit at the distance d gets the half-width 2d
_KEEPS_ITS_SIGN = 0.25  # a range stays above zero if the operating value is this share of its half-width
_SHORTEST_HORIZON = 100  # steps
_NEGLIGIBLE = 1e-6  # of the operating value; a state that moves less is taken as constant
_RUNAWAY = 1e9  # of the operating value, or of 1; a response beyond this says nothing
_SAMPLES = 256
_OCTAVES = 24  # responses are followed from dt/16 to a million steps
_TIMES_PER_OCTAVE = 8
_BRISK_STEPS = 20  # in which an unlimited input can take a bounded state to its limit
_AUTHORITY = 4.0  # times all else that acts on the rate which it drives


@dataclass(frozen=True)
class Surroundings:
    """What a plant's ranges are chosen from. A point is the states followed by the inputs."""

    field: Sequence[Expr]
    limits: Sequence[Expr]
    box: Box  # on a point; infinite for the states that need a range
    point: Array  # the operating point and the trims
    secure: Array  # a mask of the inputs
    noise: Array  # the largest disturbance on each rate
    dt: float


def proposed_box(plant: Surroundings) -> Box:
    """A finite box on the states, around the operating point.

    A state that meets a limit gets twice its distance from that limit, and room to pass every obstacle. One that
    drives a state whose size is known, as a velocity drives a position, gets what it can reach while that state
    crosses its range. Any other gets what it can reach in the time that the slowest known state needs to cross.
    """
    n = len(plant.field)
    centre = plant.point[:n]
    known = Box(plant.box.low[:n], plant.box.high[:n])
    obstacles = obstacle_box(plant.limits, centre)
    has_obstacle = obstacles.low < obstacles.high
    distance = np.where(has_obstacle, obstacles.reach(centre), axis_distances(plant.limits, centre).min(axis=0))
    distance[distance <= _NEGLIGIBLE * np.maximum(np.abs(centre), _NEGLIGIBLE)] = np.inf
    half = np.where(known.bounded, known.reach(centre), _BEYOND_A_LIMIT * distance)
    while not np.isfinite(half).all():
        half[~np.isfinite(half)] = _next_half_widths(plant, half)
    is_positive = (centre >= _KEEPS_ITS_SIGN * half) & ~has_obstacle
    low = np.where(is_positive, np.maximum(centre - half, 0), centre - half)
    return Box(
        np.where(np.isfinite(known.low), known.low, low), np.where(np.isfinite(known.high), known.high, centre + half)
    )


def _next_half_widths(plant: Surroundings, half: Array) -> Array:
    """For the states whose half-width is still infinite, what the others imply. At least one becomes finite."""
    n = len(half)
    point = plant.point
    unknown = ~np.isfinite(half)
    spread = np.r_[np.where(unknown, 0, half), np.full(len(plant.secure), np.inf)]
    low = np.maximum(plant.box.low, point - spread)
    widths = np.minimum(plant.box.high, point + spread) - low
    samples = low + widths * even_points(len(point), _SAMPLES)
    widths = widths[:n][~unknown]

    rates = Tape(plant.field, len(point))
    push = _largest(rates(np.where(np.r_[np.ones(n, bool), plant.secure], samples, point)))
    push = np.where(push > 0, push, _largest(rates(samples))) + plant.noise  # the attack counts if nothing else acts
    slopes = Jacobian(plant.field, len(point))
    A = np.nan_to_num(slopes(point)[:, :n], posinf=0, neginf=0)
    times, reach, travel = _responses(A[np.ix_(unknown, unknown)], push[unknown], plant.dt)

    gains = _largest(slopes(samples))[:, :n][np.ix_(~unknown, unknown)]
    drives = gains.any(axis=0)
    with np.errstate(all="ignore"):
        if drives.any():
            ends = (travel < (widths[:, None] / gains).min(axis=0)).sum(axis=0)
        else:
            crossings = widths / push[~unknown]
            duration = crossings[np.isfinite(crossings)].max(initial=_SHORTEST_HORIZON * plant.dt)
            ends = np.full(len(drives), np.searchsorted(times, duration))
    reached = reach[np.minimum(ends, len(times) - 1), np.arange(len(ends))]
    size = np.maximum(np.abs(point[:n][unknown]), 1)
    reached = np.where(
        (reached > _NEGLIGIBLE * np.abs(point[:n][unknown])) & (reached < _RUNAWAY * size), reached, size
    )
    reached = np.where(_angles(plant.field, n)[unknown], np.minimum(reached, np.pi), reached)
    return np.where(drives, reached, np.inf) if drives.any() else reached


def working_range(plant: Surroundings, variable: int) -> list[float]:
    """For an input with no limit: enough to outweigh all else that acts where it does, and to move briskly."""
    from scipy.linalg import expm

    n = len(plant.field)
    point = plant.point
    size = np.maximum(np.abs(point), 1)
    low = np.where(np.isfinite(plant.box.low), plant.box.low, point - size)
    high = np.where(np.isfinite(plant.box.high), plant.box.high, point + size)
    samples = low + (high - low) * even_points(len(point), _SAMPLES)
    slopes = Jacobian(plant.field, len(point))
    gains = np.median(np.abs(np.nan_to_num(slopes(samples)[:, :, variable], posinf=0, neginf=0)), axis=0)
    samples[:, n:][:, plant.secure] = point[n:][plant.secure]
    needs = (_largest(Tape(plant.field, len(point))(samples)) + plant.noise) / gains

    linear = np.nan_to_num(slopes(point), posinf=0, neginf=0)
    generator = np.r_[np.c_[linear[:, :n], linear[:, variable]], np.zeros((1, n + 1))]
    response = np.abs(expm(_BRISK_STEPS * plant.dt * generator)[:n, n])
    brisk = plant.box.reach(point)[:n] / response
    wanted = [part[np.isfinite(part) & (part > 0)] for part in (_AUTHORITY * needs, brisk)]
    half = max((part.min() for part in wanted if len(part)), default=size[variable])
    return round_range(float(point[variable] - half), float(point[variable]), float(point[variable] + half))


def _largest(samples: Array) -> Array:
    return np.abs(np.nan_to_num(samples, posinf=0, neginf=0)).max(axis=0)


def _angles(field: Sequence[Expr], n: int) -> Array:
    """A mask of the states of which a sine, cosine or tangent is taken."""
    arguments = {node.args[0] for node in e.walk(field) if node.args and e.OPERATIONS[node.op].periods}
    return np.array([x in arguments for x in e.variables(n)])


def _responses(A: Array, push: Array, dt: float) -> tuple[Array, Array, Array]:
    """Times, and by each the most that x' = Ax + w reaches for constant |w| <= push, and the integral of that."""
    from scipy.linalg import expm

    n = len(A)
    generator = np.block([[A, np.diag(push)], [np.zeros((n, 2 * n))]])
    times = dt / 16 * 2 ** (np.arange(_OCTAVES * _TIMES_PER_OCTAVE) / _TIMES_PER_OCTAVE)
    reached = []
    with np.errstate(all="ignore"):
        flows = expm(times[:_TIMES_PER_OCTAVE, None, None] * generator)
        for _ in range(_OCTAVES):
            reached.append(np.abs(flows[:, :n, n:]).sum(axis=2))
            flows = flows @ flows
        reach = np.maximum.accumulate(np.concatenate(reached))
        return times, reach, np.cumsum(reach * np.diff(times, prepend=0)[:, None], axis=0)


def round_range(low: float, centre: float, high: float) -> list[float]:
    """The range, widened to about two significant digits of its half-width, with the centre strictly inside."""
    digits = 1 - math.floor(math.log10((high - low) / 2))
    unit = 10.0**-digits
    # An end that is round but for its last bits stays.
    first = min(math.floor(low / unit + _NEGLIGIBLE), math.ceil(centre / unit - _NEGLIGIBLE) - 1)
    last = max(math.ceil(high / unit - _NEGLIGIBLE), math.floor(centre / unit + _NEGLIGIBLE) + 1)
    return [round(first * unit, digits), round(last * unit, digits)]
