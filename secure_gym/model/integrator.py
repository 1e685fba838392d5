"""One step of a plant with held inputs, watching the safe set's limits all the way."""

import functools

import numpy as np

from .._jit import inlined, kernel
from .._support import Array
from ..algebra import expr as e
from ..algebra.expr import Expr
from ..algebra.tape import BLOCK, Tape, load, registers, run
from .plant import Plant
from .region import directions

VIOLATION = 1e-12  # a level above this is outside the safe set; the allowance is for a start on its very edge


class Integrator:
    """Runge-Kutta 4, in substeps short against the fastest mode, with a cubic through each limit's values."""

    def __init__(self, plant: Plant) -> None:
        n, m = plant.n, plant.m
        linear = all(row.degree <= 1 for row in plant.field)
        states = plant.equilibrium[None] if linear else plant.safe_set.edge(directions(n, 40))
        slopes = np.array([plant.jacobians(states, u)[0] for u in (plant.low, plant.high)])
        speeds = np.linalg.norm(
            np.nan_to_num(slopes, posinf=0, neginf=0) * plant.scale / plant.scale[:, None], 2, (2, 3)
        )
        self.substeps = int(np.clip(np.ceil(plant.dt * np.quantile(speeds, 0.9) / 0.15), 1, 100_000))
        h = plant.dt / self.substeps

        x, u, d = e.variables(n), e.variables(m, n), e.variables(n, n + m)
        offsets = [part - trim for part, trim in zip(u, plant.trim)]
        # Grouped so that what the four stages share is computed once.
        field = [f + (e.dot(offsets, (g[i] for g in plant.columns)) + d[i]) for i, f in enumerate(plant.drift)]

        def at(roots: list[Expr], time: float, velocity: list[Expr]) -> list[Expr]:
            return e.substitute(roots, {part: part + time * v for part, v in zip(x, velocity)})

        second = at(field, h / 2, field)
        third = at(field, h / 2, second)
        mean = [(a + z) + 2 * (b + c) for a, b, c, z in zip(field, second, third, at(field, h, third))]
        watch = [part for limit in plant.safe_set.scaled for part in (limit, h * e.lie(limit, field))]
        self._code = Tape([*at(x, h / 6, mean), *watch, *at(watch, h / 6, mean)], 2 * n + m).code

    def advance(self, states: Array, inputs: Array, noise: Array, active: Array, levels: Array) -> None:
        """Move the active rows of `states` on by dt, and write the highest level that each reached."""
        advance(self._code, self.substeps, states, inputs, noise, active, levels)

    def __call__(self, states: Array, inputs: Array, noise: Array) -> tuple[Array, Array]:
        """The next states and the levels, for rows of states, inputs and disturbances."""
        states, inputs, noise = (np.array(a, dtype=np.float64, order="C") for a in (states, inputs, noise))
        levels = np.empty(len(states))
        self.advance(states, inputs, noise, np.ones(len(states), bool), levels)
        return states, levels


@functools.lru_cache(maxsize=16)
def integrator(plant: Plant) -> Integrator:
    return Integrator(plant)


@inlined
def _peak(start: float, rise: float, end: float, final_rise: float) -> float:
    """The maximum on [0, 1] of the cubic with these end values and slopes."""
    top = max(start, end)
    if (rise > 0 > final_rise) or top + 0.15 * (abs(rise) + abs(final_rise)) > 0:
        b, a = 3 * (end - start) - 2 * rise - final_rise, 2 * (start - end) + rise + final_rise
        root = np.sqrt(b * b - 3 * a * rise)
        t = rise / (root - b) if b < 0 else -(b + root) / (3 * a)
        if 0 < t < 1:
            top = max(top, start + t * (rise + t * (b + t * a)))
    return top


@kernel
def advance(
    code: Array, substeps: int, states: Array, inputs: Array, noise: Array, active: Array, levels: Array
) -> None:
    n, first = states.shape[1], int(code[0, 0])
    count = (int(code[0, 1]) - n) // 2
    r = registers(code, len(states))
    for start in range(0, len(states), BLOCK):
        width = min(BLOCK, len(states) - start)
        load(r, n, inputs, start, width)
        load(r, first - n, noise, start, width)
        for substep in range(substeps):
            load(r, 0, states, start, width)
            run(code, r, width)
            for lane in range(width):
                i = start + lane
                if not active[i]:
                    continue
                level, check = levels[i] if substep else -np.inf, 0.0
                for k in range(first + n, first + n + count, 2):
                    level = max(level, _peak(r[k, lane], r[k + 1, lane], r[k + count, lane], r[k + count + 1, lane]))
                    check += r[k + count, lane]
                for j in range(n):
                    check += r[first + j, lane]
                if np.isfinite(check):
                    for j in range(n):
                        states[i, j] = r[first + j, lane]
                # The dynamics are defined on the whole safe set, so an undefined step has left it.
                levels[i] = level if np.isfinite(check) else 1.0
