"""The compiled parts of a step: action to command, the attack, the disturbance, and the observation."""

import numpy as np

from .._jit import inlined, kernel
from .._support import Array
from ..algebra.tape import BLOCK, load, registers, run
from .attacks import AGENT, BIAS, GREEDY, HIGH, LOW, NONE, RANDOM, REPLAY, SINE, SQUARE, STEALTHY
from .randomness import ATTACK_SLOT, NOISE_SLOT, START_SLOT, uniform

DISTURBANCES = ("none", "random", "worst")
CALM, GUSTY, WORST = range(3)
OBSERVATION_LIMIT = 2.0


@inlined
def _span(action: float, low: float, high: float) -> float:
    """[-1, 1] onto [low, high]. What is not finite stays so, for the shield to report."""
    value = 0.5 * (low + high) + 0.5 * (high - low) * action
    return min(max(value, low), high) if np.isfinite(action) else np.nan


@inlined
def _disturb(noise: Array, i: int, bounds: Array, stretch: bool) -> None:
    """Map row i from the cube onto the disturbance set, or with `stretch` from any vector onto its surface.

    `bounds` has the per-state bounds, then 1 if they stand for a Euclidean ball.
    """
    n, length, largest = noise.shape[1], 0.0, 0.0
    for j in range(n):
        length, largest = length + noise[i, j] ** 2, max(largest, abs(noise[i, j]))
    if not 0 < length < np.inf:
        for j in range(n):
            noise[i, j] = 0.0
    elif bounds[n]:
        factor = bounds[0] * (1 - 1e-15) * (1.0 if stretch else largest) / np.sqrt(length)
        for j in range(n):
            noise[i, j] *= factor
    else:
        for j in range(n):
            noise[i, j] = bounds[j] * (np.sign(noise[i, j]) if stretch else noise[i, j])


@kernel
def issue(
    code: Array,
    settings: Array,
    table: Array,
    bounds: Array,
    weather: int,
    states: Array,
    actions: Array,
    clocks: Array,
    keys: Array,
    agent: Array,
    history: Array,
    intended: Array,
    commands: Array,
    noise: Array,
) -> None:
    """Fill `intended` from the actions, `commands` with the attack laid over it, and `noise`."""
    n, m = states.shape[1], actions.shape[1]
    kind, earliest, latest, period = int(settings[0]), settings[1], settings[2], settings[3]
    attacked = int(table[6].sum())
    aimed = kind in (GREEDY, STEALTHY) or weather == WORST
    r = registers(code, len(states))
    for start in range(0, len(states), BLOCK):
        width = min(BLOCK, len(states) - start)
        if aimed:
            load(r, 0, states, start, width)
            run(code, r, width)
        for lane in range(width):
            i, top = start + lane, n
            clock, key = clocks[i], keys[i]
            if aimed:  # at the surface nearest to being crossed
                for k in range(n + 1 + n + attacked, n + int(code[0, 1]), 1 + n + attacked):
                    top = k if r[k, lane] > r[top, lane] else top
            onset = earliest + (latest - earliest) * uniform(key, 0, START_SLOT) if latest > earliest else earliest
            live, phase = kind != NONE and clock >= onset - 1e-9, (clock - onset + 1e-9) / period
            slot = 0
            for j in range(m):
                value = intended[i, j] = _span(actions[i, j], table[0, j], table[1, j])
                if table[6, j]:
                    low, high = table[3, j], table[4, j]
                    if kind == REPLAY:
                        past = clock % history.shape[1]
                        old = history[i, past, slot] if clock >= history.shape[1] else table[2, j]
                        history[i, past, slot], value = value, old if live else value
                    if live:
                        if kind in (HIGH, LOW):
                            value = high if kind == HIGH else low
                        elif kind == GREEDY:
                            value = low if r[top + 1 + n + slot, lane] < 0 else high
                        elif kind == SQUARE:
                            value = high if phase - np.floor(phase) < 0.5 else low
                        elif kind == SINE:
                            value = _span(np.sin(2 * np.pi * phase), low, high)
                        elif kind == RANDOM:
                            value = low + (high - low) * uniform(key, clock, ATTACK_SLOT + slot)
                        elif kind == AGENT:
                            value = _span(agent[i, slot], low, high)
                        elif kind == BIAS:
                            value += table[5, j]
                        elif kind == STEALTHY:
                            value += -table[5, j] if r[top + 1 + n + slot, lane] < 0 else table[5, j]
                        value = min(max(value, low), high) if np.isfinite(value) else np.nan
                    slot += 1
                commands[i, j] = value
            steered = settings[4] != 0 and live
            for j in range(n):
                if steered:
                    noise[i, j] = min(max(agent[i, attacked + j], -1.0), 1.0)
                elif weather == WORST:
                    noise[i, j] = r[top + 1 + j, lane]
                else:
                    noise[i, j] = 2 * uniform(key, clock, NOISE_SLOT + j) - 1 if weather == GUSTY else 0.0
            _disturb(noise, i, bounds, weather == WORST and not steered)


@kernel
def observe(scales: Array, states: Array, inputs: Array, tick: Array, clocks: Array, seen: Array, costs: Array) -> None:
    """Observations and control costs; clocks advance where `tick` is set. `scales` is (centre, 1/scale)."""
    n, m = states.shape[1], inputs.shape[1]
    for i in range(len(states)):
        away, effort = 0.0, 0.0
        for j in range(n):
            value = (states[i, j] - scales[0, j]) * scales[1, j]
            seen[i, j] = min(max(value, -OBSERVATION_LIMIT), OBSERVATION_LIMIT)
            away += value * value
        for j in range(m):
            effort += ((inputs[i, j] - scales[0, n + j]) * scales[1, n + j]) ** 2
        costs[i] = away + 0.1 * effort
        clocks[i] += tick[i]
