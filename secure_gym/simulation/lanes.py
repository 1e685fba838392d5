"""The arrays of a batch of episodes, and whether they fit in memory."""

import contextlib
import os
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from .._support import Array
from ..errors import InputError
from ..model.plant import Plant

# With its spaces and results, a vector environment takes about 1.6 times its lanes. The rest is for its user.
_PEAK_OVER_LANES = 3
_ALWAYS_FITS = 2**26  # bytes, below which the system is not asked


class Lanes(NamedTuple):
    """A row per episode. The signal path is action → intended → command → input."""

    state: Array
    reading: Array  # of the states, or of the outputs; for a perfect sensor, the very array `state`
    estimate: Array  # what the controller is shown: with outputs the observer's, and else the very array `reading`
    first_estimate: Array  # with outputs, that from which the observer began
    past: Array  # a ring of the last states, for a late sensor
    recorded: Array  # a ring of readings, for a replay
    action: Array
    clock: Array  # steps since the reset
    key: Array  # of the episode's random numbers
    agent: Array  # an attacking agent's action
    history: Array  # a ring of the last commands, for the attacks that repeat them
    intended: Array
    command: Array
    noise: Array  # the disturbance
    input: Array
    status: Array
    active: Array  # the others stand still
    level: Array  # the highest in the last step: -1 at the equilibrium, 0 on the safe set's edge
    observation: Array
    true_observation: Array  # of the true state. Without outputs it is the very array `observation`, until the reading
    cost: Array
    goal: Array
    distance: Array  # to the goal, in fractions of the states' scales
    progress: Array  # by how much the last step shortened that distance, or the angle that it gained on a lap
    parameters: Array  # the values of those that are unknown to the shield

    def one(self, row: int) -> "Lanes":
        """A view of one episode, without the axis of rows. Keeping it is quicker than indexing on every step."""
        return Lanes(*(array[row, ...] for array in self))

    def part(self, rows: slice) -> "Lanes":
        """A view of some episodes."""
        return Lanes(*(array[rows] for array in self))


def available_memory() -> float:
    """Bytes that this process can still take, as far as the system tells."""
    limits = [np.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for path, pattern, unit in (
        ("/proc/meminfo", r"MemAvailable:\s+(\d+)", 1024),
        ("/proc/self/limits", r"Max address space\s+(\d+)", 1),
        ("/sys/fs/cgroup/memory.max", r"(\d+)", 1),
        ("/sys/fs/cgroup/memory/memory.limit_in_bytes", r"(\d+)", 1),
    ):
        with contextlib.suppress(OSError):
            limits += [int(number) * unit for number in re.findall(pattern, Path(path).read_text())]
    return min(limits)


def check_memory(count: int, bytes_each: int) -> None:
    """Refuse a batch that would not fit. The system itself would grant it, and fail only once it is used."""
    if count * bytes_each > _ALWAYS_FITS and count * bytes_each > (available := available_memory()):
        raise InputError(
            f"num_envs: {count:,} copies need about {count * bytes_each / 1e9:,.1f} GB of memory, and "
            f"{available / 1e9:,.1f} GB are available; at most about {int(available // bytes_each):,} copies fit"
        )


def make_lanes(plant: Plant, count: int, widths: tuple[int, int], delay: int | None, lag: int, goal_size: int) -> Lanes:
    """Lanes at the equilibrium.

    `widths` are of the observation and the true one, `delay` is None for a perfect sensor, and `lag` is a replay's.
    """
    n, m = plant.n, plant.m
    measured = len(plant.measured)
    attacked = len(plant.vulnerable)

    def build(size: int) -> Lanes:
        def rows(*shape: int, dtype: DTypeLike = np.float64) -> Array:
            return np.zeros((size, *shape), dtype)

        state = rows(n) + plant.equilibrium
        reading = state if delay is None else plant.measure(state)
        observation = rows(widths[0], dtype=np.float32)
        return Lanes(
            state=state,
            reading=reading,
            estimate=state.copy() if plant.outputs else reading,
            first_estimate=rows(n if plant.outputs else 0),
            recorded=rows(lag, measured),
            past=rows(0 if delay is None else delay + 1, n),
            action=rows(m),
            clock=rows(dtype=np.int64),
            key=rows(dtype=np.uint64),
            agent=rows(attacked + n + measured),
            history=rows(0, attacked),
            intended=rows(m),
            command=rows(m),
            noise=rows(n),
            input=rows(m),
            status=rows(dtype=np.uint8),
            active=~rows(dtype=bool),
            level=rows(),
            observation=observation,
            true_observation=rows(widths[1], dtype=np.float32) if plant.outputs else observation,
            cost=rows(),
            goal=rows(goal_size),
            distance=rows(),
            progress=rows(),
            parameters=rows(len(plant.uncertain.names)) + plant.uncertain.nominal,
        )

    one = build(1)
    rings = one.past.nbytes + one.recorded.nbytes
    check_memory(count, _PEAK_OVER_LANES * (sum({id(array): array.nbytes for array in one}.values()) - rings) + rings)
    return build(count)
