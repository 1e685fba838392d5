"""What every shield has in common."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._compile.jit import kernel
from .._support import Array, floats
from ..algebra.angles import FARTHEST_ANGLE
from ..certificate import Certificate
from ..errors import InputError
from ..model.plant import Plant
from ..monitor import ALARM, FAILED, FALLBACK, MODIFIED, OUTSIDE, PASSED, REPLACED, UNMONITORED, Status, clamp, fate
from .estimator import Estimator

__all__ = [
    "ALARM",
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


def new_episodes(
    plant: Plant, lanes: Array | slice, count: int, estimate: ArrayLike | None
) -> tuple[int, Array, Array]:
    """From the arguments of `reset`: how many episodes there are now, the rows that begin, and their estimates."""
    if not plant.outputs:
        raise InputError(f"estimate: every state of {plant.name} is measured, so its shield has no observer")
    if estimate is None:
        raise InputError(f"estimate: {plant.name} has outputs, so each episode begins with reset(estimate=...)")
    first = floats(estimate, "estimate")
    if isinstance(lanes, slice) and lanes == ALL_LANES:
        count = len(first) if first.ndim == 2 else max(count, 1)
    rows = chosen_rows(lanes, count)
    if first.shape not in ((plant.n,), (len(rows), plant.n)):
        raise InputError(
            f"estimate: expected {plant.n} states, or a row of them for each lane; got shape {first.shape}"
        )
    if not np.isfinite(first).all() or (np.abs(first[..., plant.periodic]) > FARTHEST_ANGLE).any():
        raise InputError(f"estimate: expected finite numbers, and angles of at most {FARTHEST_ANGLE:g}")
    return count, rows, np.broadcast_to(first, (len(rows), plant.n))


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
        reads_outputs: `apply` takes the plant's outputs. Otherwise it takes estimates of a plant with outputs, which
            come from the certificate's observer.
    """

    threadsafe = False
    reads_outputs = False
    _estimator: Estimator | None = None  # through which `filter` passes outputs to an `apply` that takes estimates
    _is_single = True  # the last call of `filter` or `reset` was for one episode, and not for rows

    def __init__(self, plant: Plant, attack_bound: ArrayLike | None, certificate: Certificate | None = None) -> None:
        self.plant = plant
        self.certificate = certificate
        self.attack_bound = plant.bound(attack_bound)
        self.low, self.high = plant.input_box(self.attack_bound)
        self.region = plant.safe_set
        self._limits = np.array([self.low, self.high, plant.trim, plant.reach])  # the rows that `monitor` names
        self._shapes = (len(plant.measured),), (plant.m,)

    def for_lanes(self, count: int) -> Shield:
        """A shield for parallel episodes.

        Args:
            count: How many.

        Returns:
            This shield, or a fresh copy if it keeps state.
        """
        if not self.plant.outputs:
            return self
        fresh = copy.copy(self)
        fresh._estimator = Estimator.of(self.plant, self.certificate, count)
        return fresh

    def reset(self, lanes: Array | slice = ALL_LANES, *, estimate: ArrayLike | None = None) -> None:
        """Forget the past. Call this at the start of every episode.

        Args:
            lanes: The rows whose episodes begin anew; by default all.
            estimate: For a plant with outputs: the first state, to within `plant.start_error`; or a row for each lane.

        Raises:
            InputError: The plant has outputs and no estimate is given, or the reverse; or an argument does not fit.
        """
        if self.plant.outputs or estimate is not None:
            self._begin(*new_episodes(self.plant, lanes, len(self._estimates()), estimate))
            self._is_single = floats(estimate, "estimate").ndim == 1

    def _begin(self, count: int, rows: Array, first: Array) -> None:
        """For a plant with outputs: follow `count` episodes, of which these rows begin with these estimates."""
        own = self._estimator
        if own is None or len(own.tracks) != count:
            own = Estimator.of(self.plant, self.certificate, count)
        self._estimator = own.begun(rows, first)

    def _estimates(self) -> Array:
        """A row for each episode."""
        return np.zeros((0, self.plant.n)) if self._estimator is None else self._estimator.estimates.copy()

    @property
    def estimate(self) -> Array | None:
        """With outputs, the observer's estimate of the state at the last `filter`, or rows of them; else None."""
        rows = self._estimates()
        return None if not len(rows) else rows[0] if self._is_single and len(rows) == 1 else rows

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
            states: Rows of n states as the sensor reads them. With outputs, see `reads_outputs`.
            commands: Rows of m inputs, after the attack.
            intended: The commands before the attack. Only a detector looks at them.
            inputs: Filled with the inputs to apply.
            status: Filled with a code for each row, which indexes `STATUSES`.
        """
        self.clamp(commands, inputs, status)

    def filter(self, state: ArrayLike, command: ArrayLike, intended: ArrayLike | None = None) -> Filtered:
        """Choose the input for one step. A shield with memory keeps it for each row, until `reset`.

        Args:
            state: The sensor's reading of the n states, or of the plant's outputs, in physical units; or rows of them.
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
            self._is_single = True
            return Filtered(inputs[0], STATUSES[status.item()])
        if (x.shape[1:], u.shape[1:]) != self._shapes or len(x) != len(u):
            raise InputError(
                f"expected {len(self.plant.measured)} {'outputs' if self.plant.outputs else 'states'} "
                f"and a command for all {self.plant.m} inputs, "
                f"or equally many rows of each; got shapes {x.shape} and {u.shape}"
            )
        inputs, status = self._batch(x, u, intended)
        self._is_single = False
        return Filtered(inputs, STATUS_ARRAY.take(status))

    def _batch(self, x: Array, u: Array, intended: ArrayLike | None) -> tuple[Array, Array]:
        before = u if intended is None else floats(intended, "intended")
        if before.size != u.size:
            raise InputError(f"intended: expected the shape of the command, got {before.shape}")
        inputs = np.empty(u.shape)
        status = np.empty(len(u), np.uint8)
        if self.reads_outputs or not self.plant.outputs:
            self.apply(x, u, before.reshape(u.shape), inputs, status)
            return inputs, status
        own = (self._estimator or Estimator.of(self.plant, self.certificate, 0)).read(x)
        self.apply(np.ascontiguousarray(own.estimates), u, before.reshape(u.shape), inputs, status)
        self._estimator = own.advanced(inputs)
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
