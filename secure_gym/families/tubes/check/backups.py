"""Backup controllers, as the tables that `plans.prove` follows.

No step's safety rests on anything here. That a start of the set is taken on needs only that a controller gives the same
plan whenever it is shown the same state (Lemma 37).
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ...._support import Array, floats
from ....algebra import expr as e
from ....algebra.tape import Tape
from ....errors import InputError
from ....model.plant import Plant
from .coordinates import Coordinates
from .model import TURN
from .plans import Problem

RISE = 4.0  # steps in which a tube nears its width
_FARTHEST = 3.0  # widths of the domain, beyond which a path is lost


class Controller(Protocol):
    """Its plans have at most `steps` steps."""

    @property
    def steps(self) -> int: ...

    def tables(self, problem: Problem, starts: Array, firsts: Array) -> tuple[Array, Array, Array]:
        """The gain of a `Backup`, and its targets and inputs for each start. `firsts` are the first inputs, or NaN."""


class LinearBackup(NamedTuple):
    """u = resting inputs + gain @ (state - target), where target = resting point + lead @ (start - resting point)."""

    gain: Array
    lead: Array
    steps: int

    def tables(self, problem: Problem, starts: Array, firsts: Array) -> tuple[Array, Array, Array]:
        tracked = len(self.lead)
        point = problem.rest.point[:tracked]
        offsets = differences(starts[:, :tracked], point, problem.model.states[TURN, :tracked])
        targets = point + (offsets[:, None] * self.lead).sum(axis=2)  # a matrix product may round by the number of rows
        return self.gain, targets[:, None], problem.rest.inputs[None, None].repeat(len(starts), 0)


class UsersBackup:
    """A user's function, run on the model with no attack. Its inputs leave `room` for the tube's feedback."""

    def __init__(
        self, function: Callable[[Array], Array] | None, coordinates: Coordinates, bound: Array, room: Array, steps: int
    ) -> None:
        plant = coordinates.plant
        self.steps = steps
        self._function = function
        self._coordinates = coordinates
        self._room = room
        self._step = Tape(nominal_step(plant, middle_inputs(plant, bound)), plant.n + len(plant.secure))

    def tables(self, problem: Problem, starts: Array, firsts: Array) -> tuple[Array, Array, Array]:
        own = self._coordinates
        plant = own.plant
        low, high = problem.model.input_range
        states = np.empty((len(starts), self.steps, plant.n))
        inputs = np.empty((len(starts), self.steps, len(low)))
        now = own.physical(starts)
        width = plant.box[1] - plant.box[0]
        for k in range(self.steps):
            room = self._room * -np.expm1(-k / RISE)
            wanted = np.clip(self._inputs(now), low + room, high - room)
            states[:, k] = now
            inputs[:, k] = wanted if k else np.where(np.isnan(firsts), wanted, firsts)
            after = self._step(np.c_[now, inputs[:, k]])
            is_near = np.abs(plant.wrap(after) - plant.equilibrium) <= _FARTHEST * width
            now = np.where(is_near.all(axis=1, keepdims=True), after, now)  # the function is never shown a lost path
        return problem.model.gain, own.scaled(states)[..., : own.tracked], inputs

    def _inputs(self, states: Array) -> Array:
        if self._function is None:
            raise InputError("backup: this set is that of your own backup controller, which has not been given")
        inputs = floats(self._function(self._coordinates.plant.wrap(states)), "backup")
        expected = len(states), len(self._room)
        if inputs.shape != expected and not (inputs.shape == expected[:1] and expected[1] == 1):
            raise InputError(
                f"backup: expected a row of secure inputs for each state, of shape {expected}; got {inputs.shape}"
            )
        return inputs.reshape(expected)


def differences(states: Array, references: Array, turn: Array) -> Array:
    """The shorter way round, for the angles. `turn` is 0 for the other states."""
    apart = states - references
    if not turn.any():
        return apart
    return apart - turn * np.rint(apart / np.where(turn > 0, turn, np.inf))


def middle_inputs(plant: Plant, bound: Array) -> Array:
    """The trims, with the attack in mid-range."""
    inputs = plant.trim.copy()
    inputs[plant.vulnerable] = np.mean(plant.input_box(bound), axis=0)[plant.vulnerable]
    return inputs


def nominal_step(plant: Plant, inputs: Array, steps: int = 1) -> list[e.Expr]:
    """A held step by the midpoint rule, in the states and the secure inputs. The other inputs are as given."""
    x = e.variables(plant.n)
    u = e.variables(plant.m, plant.n)
    given: dict[e.Expr, e.Term] = dict(zip(u, inputs.tolist()))
    given |= dict(zip((u[j] for j in plant.secure), e.variables(len(plant.secure), plant.n)))
    field = e.substitute(plant.uncertain.in_mid_range(plant.uncertain.field), given)
    time = steps * plant.dt

    def moved(rates: list[e.Expr], duration: float) -> list[e.Expr]:
        return [state + duration * rate for state, rate in zip(x, rates)]

    if plant.discrete:
        return moved(field, time)
    return moved(e.substitute(field, dict(zip(x, moved(field, time / 2)))), time)
