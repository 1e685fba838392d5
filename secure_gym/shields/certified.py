"""The shield with a proof."""

import numpy as np
from numpy.typing import ArrayLike

from .._support import DOUBLE, Array
from ..certificate import Certificate
from ..families.barriers.accept import RowFilter
from ..files import PathLike
from ..model.region import Region
from ..monitor import OUTSIDE, UNMONITORED
from ..synthesis.store import held_certificate
from .base import STATUSES, Filtered
from .filtering import FilterShield

_new_tuple = tuple.__new__  # a named tuple's own constructor takes twice as long


def defended_region(certificate: Certificate) -> Region:
    """The surfaces that an attacker should aim at: the set's own if it has any, and else the plant's limits."""
    return certificate.region if isinstance(certificate.region, Region) else certificate.plant.safe_set


class CertifiedShield(FilterShield):
    """Keeps the plant safe from every state of the certified set, whatever the attacker does within the bound.

    If the plant has a delay, or `certificate.between_steps` is "safe", the shield remembers each row of `filter` as
    one episode: call it once a step, and `reset()` when the episodes end.

    Args:
        certificate: A certificate or its file. One for continuous time is proved again for held inputs.
        solver: "compiled", or the name of a qpsolvers back end.
        monitor: Another bound for the clamp, for experiments. Inputs beyond the proved one are flagged.

    Raises:
        CertificateError: The certificate cannot be read, or does not hold for held inputs.
    """

    certificate: Certificate

    def __init__(
        self, certificate: Certificate | PathLike, solver: str = "compiled", monitor: ArrayLike | None = None
    ) -> None:
        proved = held_certificate(certificate)
        bound = proved.attack_bound
        super().__init__(proved.claim, proved.evidence, bound, bound if monitor is None else monitor, solver)
        self.certificate = proved
        self.region = defended_region(proved)
        self._proved_box = proved.plant.input_box(bound) if (self.attack_bound > bound).any() else None
        plain = self.threadsafe and self._proved_box is None and type(self) is CertifiedShield
        self._direct = self.online if plain and isinstance(self.online, RowFilter) else None

    def filter(self, state: ArrayLike, command: ArrayLike, intended: ArrayLike | None = None) -> Filtered:
        # Copying and checking the arguments takes longer than the QP, so the usual ones go straight to it.
        if (
            self._direct
            and type(state) is type(command) is np.ndarray
            and state.dtype is command.dtype is DOUBLE
            and (state.shape, command.shape) == self._shapes
        ):
            applied = command.copy()
            return _new_tuple(Filtered, (applied, STATUSES[self._direct.apply_one(state, applied)]))
        return super().filter(state, command, intended)

    def apply(self, states: Array, commands: Array, intended: Array, inputs: Array, status: Array) -> None:
        if self._direct:
            return self.online.apply(states, commands, self._memory, inputs, status)
        super().apply(states, commands, intended, inputs, status)
        if self._proved_box is not None:
            beyond = ((inputs < self._proved_box[0]) | (inputs > self._proved_box[1])).any(axis=1)
            status[beyond & (status < OUTSIDE)] = UNMONITORED
            if self.online.memory:
                self._memory[beyond] = 0  # what was proved of the steps to come no longer holds
