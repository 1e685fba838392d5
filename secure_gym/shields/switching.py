"""A shield that trusts the vulnerable actuators until an attack is detected."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np

from .._support import Array, positive
from ..certificate import Certificate
from ..errors import InputError
from ..files import PathLike
from ..model.integrator import integrator
from ..model.plant import Plant
from ..model.region import directions
from ..proofs.matrix import Unproved
from .base import OUTSIDE, Shield
from .certified import CertifiedShield, RowShield


class ResidualDetector:
    """Alarms when the state is further from its one-step prediction than the disturbance can explain.

    Distances are in units of the safe set. The threshold is `factor` times an estimate of the most that the
    disturbance can do in a step, and at least 2% of what a full attack can do. No guarantee rests on it.
    """

    def __init__(self, plant: Plant, factor: float = 2.0) -> None:
        self.plant = plant
        A, B = plant.jacobians(np.r_[[plant.equilibrium], plant.safe_set.edge(directions(plant.n, 100))])
        speed = np.linalg.norm(np.nan_to_num(A[0] * plant.scale / plant.scale[:, None]), 2)
        spread = plant.dt * np.exp(min(float(speed) * plant.dt, 50) / 2)
        noise = plant.disturbance_box / plant.scale
        self.noise = spread * float(noise.max() if isinstance(plant.disturbance, float) else np.linalg.norm(noise))
        self.levers = spread * np.linalg.norm(B / plant.scale[:, None], axis=1).max(axis=0)[plant.vulnerable]
        self.threshold = max(positive(factor, "factor") * self.noise, 0.02 * self.levers @ plant.bound(None), 1e-9)

    @property
    def blind_spot(self) -> Array:
        """Per vulnerable input, an offset that stays under the threshold whatever the disturbance does."""
        reach = self.plant.bound(None)
        return 0.95 * max(self.threshold - self.noise, 0.0) * reach / max(self.levers @ reach, 1e-300)

    def predict(self, states: Array, inputs: Array) -> Array:
        return integrator(self.plant)(states, inputs, np.zeros_like(states))[0]

    def residual(self, states: Array, predicted: Array) -> Array:
        return np.linalg.norm((states - predicted) / self.plant.scale, axis=-1)


class SwitchingShield(Shield):
    """Before an alarm, the monitor opens to the full range on every step that can afford it.

    A step can afford it if some secure input passes the certified test for a full-range attack, so the step
    that an attack needs to show itself is paid for in advance. On other steps, and after an alarm, this is
    the certified shield. Either way the state stays in the certified set, whatever the detector does.

    It must see every step of an episode, and the controller's command before the attack as `intended`.
    """

    certificate: Certificate

    def __init__(self, certificate: Certificate | PathLike, detector: ResidualDetector | None = None) -> None:
        self._narrow = CertifiedShield(certificate)
        proved = self._narrow.certificate
        super().__init__(proved.plant, None, proved)
        self.region, self.detector = proved.region, detector or ResidualDetector(proved.plant)
        self._wide: Shield | None
        try:
            self._wide = RowShield(self.plant, proved.step_test(None), None)
        except Unproved:  # no step can be shown to afford the full range
            self._wide = None
        self._forget(1)

    def _forget(self, lanes: int) -> None:
        self.alarm, self._expected = np.zeros(lanes, bool), np.full((lanes, self.plant.n), np.nan)

    def for_lanes(self, count: int) -> SwitchingShield:
        fresh = copy.copy(self)
        fresh._forget(count)
        return fresh

    def reset(self, lanes: Any = slice(None)) -> None:
        self.alarm[lanes], self._expected[lanes] = False, np.nan

    def apply(self, states: Array, commands: Array, intended: Array, inputs: Array, status: Array) -> None:
        if len(states) != len(self.alarm):
            raise InputError(f"this shield follows {len(self.alarm)} episodes; use for_lanes({len(states)})")
        narrow, attacked = self._narrow, self.plant.vulnerable
        self.alarm |= self.detector.residual(states, self._expected) > self.detector.threshold
        narrow.apply(states, commands, intended, inputs, status)
        low, high = np.tile(narrow.low, (len(states), 1)), np.tile(narrow.high, (len(states), 1))
        wanted = np.flatnonzero(~self.alarm & (inputs != commands)[:, attacked].any(axis=1))
        if len(wanted) and self._wide is not None:
            opened, outcome = inputs[wanted], status[wanted]
            self._wide.apply(states[wanted], commands[wanted], intended[wanted], opened, outcome)
            afforded = outcome < OUTSIDE
            lanes = wanted[afforded]
            inputs[lanes], status[lanes], low[lanes], high[lanes] = (
                opened[afforded],
                outcome[afforded],
                self.low,
                self.high,
            )
        expected = inputs.copy()
        expected[:, attacked] = np.clip(np.where(np.isfinite(intended), intended, self.plant.trim), low, high)[
            :, attacked
        ]
        self._expected = self.detector.predict(states, expected)
