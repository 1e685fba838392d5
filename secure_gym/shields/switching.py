"""A shield that trusts the vulnerable actuators until an attack is detected."""

from __future__ import annotations

import contextlib
import copy
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._support import Array
from ..certificate import Certificate
from ..errors import InputError
from ..families.choosers import chooser_for
from ..files import PathLike
from ..proofs.claim import Unproved
from .base import ALARM, ALL_LANES, chosen_rows
from .certified import CertifiedShield, ProvedShield
from .detector import ResidualDetector
from .gate import Gate

__all__ = ["ResidualDetector", "SwitchingShield"]


class SwitchingShield(ProvedShield):
    """Before an alarm, the monitor opens to the full range on every step that can afford it.

    A step can afford it if some secure input passes the certified test for a full-range attack, so the step
    that an attack needs to show itself is paid for in advance. On other steps, and after an alarm, this is
    the certified shield. Either way the guarantee holds, whatever the detector does.

    It must see every step of an episode, and the controller's command before the attack as `intended`. With a
    delay the monitor stays shut, since a late reading is rolled forward on the word that the attack was bounded.
    So it does with outputs, since the observer never sees the attack; `alarm` is then the observer's own.

    Args:
        certificate: A certificate or its file.
        detector: The default is a `ResidualDetector`.
    """

    _built = ("region", "_wide")

    def __init__(self, certificate: Certificate | PathLike, detector: ResidualDetector | None = None) -> None:
        self._follow(CertifiedShield(certificate), detector)
        if detector is not None and self.reads_outputs:
            raise InputError(f"detector: it needs a reading of every state, and {self.plant.name} has outputs")
        self._forget(1)

    def _follow(self, narrow: CertifiedShield, detector: ResidualDetector | None) -> None:
        proved = narrow.certificate
        super().__init__(proved.plant, None, proved)
        self._narrow = narrow
        self.region = narrow.region
        self.detector = detector or ResidualDetector(proved.plant)
        self.reads_outputs = narrow.reads_outputs
        self._wide: Gate | None = None
        if not (self.plant.delay or self.reads_outputs):
            with contextlib.suppress(Unproved):  # no step can be shown to afford the full range
                test = proved.evidence.filter(proved.claim, self._limits, self.attack_bound)
                self._wide = Gate(proved.claim, proved.evidence, self.attack_bound, test, chooser_for(test))

    def _forget(self, lanes: int) -> None:
        self.alarm = np.zeros(lanes, bool)
        self._expected = np.full((lanes, self.plant.n), np.nan)
        self._narrow = self._narrow.for_lanes(lanes)
        # The inputs that were meant for the steps whose outcome the sensor has yet to show, oldest first.
        self._meant = np.full((self.plant.delay, lanes, self.plant.m), np.nan)

    def __copy__(self) -> Self:
        twin = super().__copy__()
        for name in ("alarm", "_expected", "_meant", "_narrow"):
            setattr(twin, name, copy.copy(getattr(self, name)))
        return twin

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._follow(state["_narrow"], state["detector"])
        self._restore(state)

    def for_lanes(self, count: int) -> SwitchingShield:
        fresh = copy.copy(self)
        fresh._forget(count)
        return fresh

    def reset(self, lanes: Array | slice = ALL_LANES, *, estimate: ArrayLike | None = None) -> None:
        super().reset(lanes, estimate=estimate)
        if self.reads_outputs:
            return
        chosen = chosen_rows(lanes, len(self.alarm))
        self.alarm[chosen] = False
        self._expected[chosen] = np.nan
        self._meant[:, chosen] = np.nan
        self._narrow.reset(chosen)

    def _begin(self, count: int, rows: Array, first: Array) -> None:
        if count != len(self.alarm):
            self._forget(count)
        self.alarm[rows] = False
        self._narrow._begin(count, rows, first)

    def _estimates(self) -> Array:
        return self._narrow._estimates()

    def tube(self, lane: int = 0) -> tuple[Array, Array] | None:
        return self._narrow.tube(lane)

    def apply(self, states: Array, commands: Array, intended: Array, inputs: Array, status: Array) -> None:
        if self.reads_outputs:
            self._narrow.apply(states, commands, intended, inputs, status)
            self.alarm = status == ALARM
            return
        if len(states) != len(self.alarm):
            raise InputError(f"this shield follows {len(self.alarm)} episodes; use for_lanes({len(states)})")
        attacked = self.plant.vulnerable
        narrow = self._narrow
        alarm = self.alarm | (self.detector.residual(states, self._expected) > self.detector.threshold)
        memory = narrow._gate.step(narrow._memory, states, commands, inputs, status)
        low = np.tile(narrow.low, (len(states), 1))
        high = np.tile(narrow.high, (len(states), 1))
        wanted = np.flatnonzero(~alarm & (inputs != commands)[:, attacked].any(axis=1))
        if len(wanted) and self._wide is not None:
            memory, opened = self._wide.retake(memory, wanted, states, commands, inputs, status)
            low[opened] = self.low
            high[opened] = self.high
        meant = inputs.copy()
        meant[:, attacked] = np.clip(np.where(np.isfinite(intended), intended, self.plant.trim), low, high)[:, attacked]
        queue = np.concatenate([self._meant, meant[None]])
        expected = self._predict(states, queue[0])
        # Only now, since a user's detector may raise.
        self.alarm, self._expected, self._meant, narrow._memory = alarm, expected, queue[1:], memory

    def _predict(self, readings: Array, meant: Array) -> Array:
        known = np.isfinite(meant).all(axis=1) & np.isfinite(readings).all(axis=1)
        expected = np.full(readings.shape, np.nan)
        if known.any():
            expected[known] = self.detector.predict(readings[known], meant[known])
        return expected
