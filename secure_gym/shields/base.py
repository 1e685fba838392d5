"""What every shield has in common."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._compile.jit import kernel
from .._support import Array, floats
from ..certificate import Certificate
from ..errors import InputError
from ..model.plant import Plant
from ..monitor import FAILED, FALLBACK, MODIFIED, OUTSIDE, PASSED, REPLACED, UNMONITORED, Status, clamp, fate

__all__ = [
    "ALL_LANES",
    "FAILED",
    "FALLBACK",
    "MODIFIED",
    "OUTSIDE",
    "PASSED",
    "REPLACED",
    "STATUSES",
    "STATUS_ARRAY",
    "UNMONITORED",
    "Filtered",
    "Shield",
    "Status",
]

STATUSES = tuple(Status)
STATUS_ARRAY = np.array(STATUSES, dtype=object)
ALL_LANES = slice(None)


def chosen_rows(lanes: Array | slice, count: int) -> Array:
    """The indices of these lanes among `count`, or an `InputError` if there are no such lanes."""
    try:
        return np.atleast_1d(np.arange(count)[lanes])
    except IndexError as error:
        raise InputError(f"lanes: this shield follows {count} episodes ({error})") from None


class Filtered(NamedTuple):
    """A shield's answer.

    Attributes:
        input: All m inputs to apply, in physical units; rows of them for rows of states.
        status: What the shield did: a `Status`, or an array of them for rows of states.
    """

    input: Array
    status: Status | Array


class Shield:
    """The monitor alone: clamps the vulnerable inputs to the bound. Subclasses also set the secure ones.

    Args:
        plant: The plant.
        attack_bound: The most that a vulnerable input may differ from its trim, in its own units: one number, or one
            for each. None is the actuator's full range.
        certificate: A certificate, in whose set episodes start.

    Raises:
        InputError: If the bound is negative or has the wrong length.

    Attributes:
        low: The least value of each input that the monitor lets through.
        high: The greatest.
        region: The set that it defends, which a greedy attacker aims to leave.
        threadsafe: `apply` is compiled and keeps no state, so threads may share a batch.
    """

    threadsafe = False

    def __init__(self, plant: Plant, attack_bound: ArrayLike | None, certificate: Certificate | None = None) -> None:
        self.plant = plant
        self.certificate = certificate
        self.attack_bound = plant.bound(attack_bound)
        self.low, self.high = plant.input_box(self.attack_bound)
        self.region = plant.safe_set
        self._limits = np.array([self.low, self.high, plant.trim, plant.reach])  # the rows that `monitor` names
        self._shapes = (plant.n,), (plant.m,)

    def for_lanes(self, count: int) -> Shield:
        """A shield for parallel episodes.

        Args:
            count: How many.

        Returns:
            This shield, or a fresh copy if it keeps state.
        """
        return self

    def reset(self, lanes: Array | slice = ALL_LANES) -> None:
        """Forget the past. Call this at the start of every episode.

        Args:
            lanes: The rows whose episodes begin anew; by default all.
        """

    def tube(self, lane: int = 0) -> tuple[Array, Array] | None:
        """Where the plant would go if the shield fell back on its stored plan from now on, whatever the attack.

        Args:
            lane: The row of the episode.

        Returns:
            The lowest and the highest value of each state, in physical units, with a row for each step. The first
            holds the state that the last input led to, and the last holds it for ever after. Angles are not wrapped.
            None unless the shield keeps such a plan, as one with a certificate of tubes does.
        """
        return None

    def clamp(self, commands: Array, inputs: Array, status: Array) -> None:
        """Apply the monitor alone.

        Args:
            commands: Rows of m inputs, in physical units.
            inputs: Filled with the clamped commands. The trim replaces what is not finite.
            status: Filled with a code for each row, which indexes `STATUSES`.
        """
        _clamp(self._limits, commands, inputs, status)

    def apply(self, states: Array, commands: Array, intended: Array, inputs: Array, status: Array) -> None:
        """Filter a batch in place, without checks. Environments call this once per step, with rows in a fixed order.

        Args:
            states: Rows of n states as the sensor reads them.
            commands: Rows of m inputs, after the attack.
            intended: The commands before the attack. Only a detector looks at them.
            inputs: Filled with the inputs to apply.
            status: Filled with a code for each row, which indexes `STATUSES`.
        """
        self.clamp(commands, inputs, status)

    def filter(self, state: ArrayLike, command: ArrayLike, intended: ArrayLike | None = None) -> Filtered:
        """Choose the input for one step. A shield with memory keeps it for each row, until `reset`.

        Args:
            state: The n states as the sensor reads them, in physical units; or rows of them.
            command: All m inputs after the attack, in physical units; or as many rows of them.
            intended: The command before the attack, for a detector. By default `command`.

        Returns:
            The input to apply, and the status.

        Raises:
            InputError: If the shapes do not fit the plant or each other.
        """
        x = floats(state, "state")
        u = floats(command, "command")
        if (x.shape, u.shape) == self._shapes:
            inputs, status = self._batch(x[None], u[None], intended)
            return Filtered(inputs[0], STATUSES[status.item()])
        if (x.shape[1:], u.shape[1:]) != self._shapes or len(x) != len(u):
            raise InputError(
                f"expected {self.plant.n} states and a command for all {self.plant.m} inputs, "
                f"or equally many rows of each; got shapes {x.shape} and {u.shape}"
            )
        inputs, status = self._batch(x, u, intended)
        return Filtered(inputs, STATUS_ARRAY.take(status))

    def _batch(self, x: Array, u: Array, intended: ArrayLike | None) -> tuple[Array, Array]:
        before = u if intended is None else floats(intended, "intended")
        if before.size != u.size:
            raise InputError(f"intended: expected the shape of the command, got {before.shape}")
        inputs = np.empty(u.shape)
        status = np.empty(len(u), np.uint8)
        self.apply(x, u, before.reshape(u.shape), inputs, status)
        return inputs, status


@kernel
def _clamp(limits: Array, commands: Array, inputs: Array, status: Array) -> None:
    for i in range(len(commands)):
        outcome = PASSED
        for j in range(commands.shape[1]):
            command = commands[i, j]
            inputs[i, j] = clamp(limits, j, command)
            outcome = max(outcome, fate(command, inputs[i, j]))
        status[i] = outcome
