"""The shield with a proof."""

from __future__ import annotations

import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._support import DOUBLE, Array
from ..certificate import Certificate
from ..families.choice import COMPILED
from ..families.choosers import chooser_for
from ..files import PathLike
from ..proofs.claim import Filter
from ..synthesis.store import held_certificate
from .base import ALL_LANES, OUTSIDE, STATUSES, Filtered, Shield, chosen_rows
from .gate import Gate, Memory
from .output_gate import OutputGate, OutputMemory
from .tracker import LAPSE

_new_tuple = tuple.__new__  # a named tuple's own constructor takes twice as long


class ProvedShield(Shield):
    """A shield whose gates are built from its certificate: shared by its copies, and built anew by a pickle."""

    certificate: Certificate
    _built: tuple[str, ...]  # the attributes that are so built, or that an earlier release built

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = ProvedShield.__copy__(self)
        vars(twin).update(copy.deepcopy(ProvedShield.__getstate__(self), memo))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._built}

    def _restore(self, state: dict[str, Any]) -> None:
        """After `__init__`, take back what it did not set, such as a subclass's own attributes."""
        for name in state.keys() - {*vars(self), *self._built}:
            vars(self)[name] = state[name]


class CertifiedShield(ProvedShield):
    """Keeps the plant safe from every state of the certified set, whatever the attacker does within the bound.

    If the plant has a measurement error or a delay, or `certificate.between_steps` is "safe", the shield remembers
    each row of `filter` as one episode: call it once a step, and `reset()` when the episodes end. If the plant has
    outputs, `filter` takes those, and each episode begins with `reset(estimate=...)`.

    Args:
        certificate: A certificate or its file. One for continuous time is proved again for held inputs.
        solver: "compiled", or for polytopes and barrier functions the name of a qpsolvers back end.
        monitor: Another bound for the clamp, for experiments. Inputs beyond the proved one are flagged.

    Raises:
        CertificateError: The certificate cannot be read, or does not hold for held inputs.
    """

    _built = ("region", "online", "_gate", "_direct", "_delay", "_remembers", "_proved_box")

    def __init__(
        self, certificate: Certificate | PathLike, solver: str = "compiled", monitor: ArrayLike | None = None
    ) -> None:
        proved = held_certificate(certificate)
        bound = proved.attack_bound
        super().__init__(proved.plant, bound if monitor is None else monitor, proved)
        self.region = proved.candidate.as_barriers(proved.region) or proved.plant.safe_set
        self.solver = solver
        proved_for = proved.claim.presented.plant  # an observer may need narrower inputs
        self._limits[:, proved_for.secure] = np.array(
            [proved_for.low, proved_for.high, proved_for.trim, proved_for.reach]
        )[:, proved_for.secure]
        self.online = self._online_test()
        self.reads_outputs = bool(proved.plant.outputs)
        gate = OutputGate if self.reads_outputs else Gate
        self._gate: Any = gate(proved.claim, proved.evidence, bound, self.online, chooser_for(self.online, solver))
        if solver != COMPILED:
            self.rows(proved.plant.equilibrium[None])  # a test that has no rows says so now
        self._memory = self._gate.start(0)
        self.threadsafe = solver == COMPILED and not self._gate.remembers
        self._direct = not self._gate.remembers and type(self) is CertifiedShield

    def _online_test(self) -> Filter:
        claim = self.certificate.claim.presented
        return self.certificate.evidence.filter(claim, self._limits, claim.bound)

    def __setstate__(self, state: dict[str, Any]) -> None:
        CertifiedShield.__init__(self, state["certificate"], state["solver"], state["attack_bound"])
        self._restore(state)
        memory = state["_memory"]
        if isinstance(memory, Memory | OutputMemory):
            self._memory = memory
        elif memory.any() or (state["_delay"] and state["_delay"]._age.any()):  # 0.2.0's, within episodes
            self._memory = self._gate.lost(len(memory))

    def for_lanes(self, count: int) -> Self:
        if not self._gate.remembers:
            return self
        fresh = copy.copy(self)
        fresh._memory = self._gate.start(count)
        return fresh

    def reset(self, lanes: Array | slice = ALL_LANES, *, estimate: ArrayLike | None = None) -> None:
        super().reset(lanes, estimate=estimate)
        if isinstance(self._memory, Memory) and (count := len(self._memory.own)):
            self._memory = self._memory.reset(chosen_rows(lanes, count))

    def _begin(self, count: int, rows: Array, first: Array) -> None:
        memory = self._memory if len(self._memory.own) == count else self._gate.start(count)
        self._memory = self._gate.begun(memory, rows, first)

    def _estimates(self) -> Array:
        return self._gate.estimates(self._memory) if self.reads_outputs else super()._estimates()

    def tube(self, lane: int = 0) -> tuple[Array, Array] | None:
        if not (count := len(self._memory.own)):
            return None
        row = chosen_rows(np.array(lane), count).item()
        if isinstance(self._memory, OutputMemory) and self._memory.tracks[row, LAPSE] >= OUTSIDE:
            return None  # the plan rests on the observer's bound, which is void (Lemma 45)
        return self.online.tube(self._memory.own[row])

    def rows(self, states: Array) -> Array:
        """The test at each state: (states, rows, 1 + 2m), each row [c, a, q] asking c + a·v + q·v² <= 0.

        v holds the m secure inputs as (u - trim)/reach. With outputs, the reach is that of `claim.presented.plant`.

        Args:
            states: Rows of n states, in physical units.
        """
        return self.online.rows(self._gate.chart.lift(np.array(states, dtype=np.float64)))

    def filter(self, state: ArrayLike, command: ArrayLike, intended: ArrayLike | None = None) -> Filtered:
        # Copying and checking the arguments takes longer than the QP, so the usual ones go straight to it.
        if (
            self._direct
            and type(state) is type(command) is np.ndarray
            and state.dtype is command.dtype is DOUBLE
            and (state.shape, command.shape) == self._shapes
        ):
            applied = command.copy()
            return _new_tuple(Filtered, (applied, STATUSES[self._gate.step_one(state, applied)]))
        return super().filter(state, command, intended)

    def apply(self, states: Array, commands: Array, intended: Array, inputs: Array, status: Array) -> None:
        self._memory = self._gate.step(self._memory, states, commands, inputs, status)
