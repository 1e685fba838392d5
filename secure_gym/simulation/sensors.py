"""Sensors that are noisy, late or attacked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from .._compile.simd import Routine
from .._support import Array, brief, choice, floats, whole
from ..errors import InputError
from ..model.observations import action_space
from ..model.plant import Plant
from ..model.region import Region
from ..policies.policy import Player, PolicyLike
from .attacks import ByNameOrPolicy, Script, check_keys
from .readings import GREEDY, NONE, POLICY, RANDOM, SENSOR_ATTACKS, read
from .threats import sensor_threat

if TYPE_CHECKING:
    from .lanes import Lanes

__all__ = ["SENSOR_ATTACKS", "Sensor", "SensorAttack", "SensorAttackLike", "make_sensor_attack"]


@dataclass(frozen=True, eq=False)
class SensorAttack(ByNameOrPolicy):
    """How the reading departs from the state. At step k it is x[max(k - delay, 0)], plus an error within `bound`.

    Args:
        kind: A name from `SENSOR_ATTACKS`, or a policy from the observation of the true state to n actions in
            [-1, 1]. None is "random".
        bound: The largest error, in the states' units: one number, one for each state, or a table by name. By
            default the plant's `measurement_error`. More than that is beyond what a certificate covers.
        delay: Steps by which the reading is late. By default the plant's `delay`, and a certificate covers no other.

    Raises:
        InputError: If an argument is malformed.
    """

    kind: str | PolicyLike | None = None
    bound: ArrayLike | Mapping[str, float] | None = None
    delay: int | None = None

    def __post_init__(self) -> None:
        self._read_kind(SENSOR_ATTACKS, "sensor_attack")
        if self.delay is not None:
            whole(self.delay, "sensor_delay", 0)

    def bounds(self, plant: Plant) -> Array:
        """The largest error on each state of `plant`, in that state's units."""
        bound = plant.measurement_error if self.bound is None else self.bound
        if isinstance(bound, Mapping):
            for name in bound:
                choice(name, plant.states, "state in sensor_bound")
            bound = [bound.get(name, declared) for name, declared in zip(plant.states, plant.measurement_error)]
        bounds = floats(bound, "sensor_bound")
        if bounds.shape not in ((), (plant.n,)) or not (np.isfinite(bounds) & (bounds >= 0)).all():
            raise InputError(f"sensor_bound: expected one finite number >= 0, or {plant.n}, got {brief(self.bound)}")
        return bounds + np.zeros(plant.n)


SensorAttackLike = SensorAttack | str | PolicyLike | Mapping[str, Any]


def make_sensor_attack(spec: SensorAttackLike | None, **options: Any) -> SensorAttack:
    """A sensor attack from its kind, a table of its fields, or itself, changed by the options that are not None."""
    options = {key: value for key, value in options.items() if value is not None}
    if isinstance(spec, SensorAttack):
        return replace(spec, **options) if options else spec
    if isinstance(spec, Mapping):
        check_keys(spec, SensorAttack, "sensor_attack")
        return SensorAttack(**{**spec, **options})
    return SensorAttack(spec, **options)


class Sensor:
    """A sensor attack worked out for one plant.

    Attributes:
        bounds: The largest error on each state.
        delay: Steps by which the reading is late.
        perfect: The reading is the state itself, and `read` need not be called.
    """

    def __init__(self, attack: SensorAttack, plant: Plant, observations: Box) -> None:
        self.attack = attack
        self.plant = plant
        self.bounds = attack.bounds(plant)
        self.delay = plant.delay if attack.delay is None else attack.delay
        self._observations = observations
        self._player: Player | None = None
        if attack.policy is not None:
            self.kind = POLICY
        else:
            self.kind = RANDOM if attack.kind is None else SENSOR_ATTACKS.index(str(attack.kind))
        declared = bool(plant.measurement_error.any() or plant.delay)
        self.perfect = not (declared or self.delay or self.bounds.any() or attack.bound is not None)
        if self.perfect and attack.kind is not None and self.kind != NONE:
            raise InputError(f"sensor_attack: {self._no_error()}")

    def prepare(self, count: int) -> None:
        """Give a policy its memory for this many episodes."""
        if self.attack.policy is not None:
            spaces = self._observations, action_space(self.plant.n)
            self._player = Player(self.attack.policy, count, "sensor_attack", *spaces)

    def _no_error(self) -> str:
        return f"{self.plant.name} has no measurement_error to move the reading in; give one, or sensor_bound"

    def check_spoofing(self) -> None:
        """Refuse an agent that is to set the error, if it cannot."""
        if not self.bounds.any():
            raise InputError(f"spoofs: {self._no_error()}")
        if self.attack.kind is not None:
            raise InputError("spoofs: the attacker sets the sensor's error, so leave out sensor_attack")

    def reader(self, script: Script, region: Region) -> Routine:
        """What `read` needs under this attack on the actuators, and in order to aim at this set."""
        threat = sensor_threat(self.plant, region) if self.kind == GREEDY else None
        spoof_column = script.width - self.plant.n if script.spoofs else None
        return Routine(read, self.kind, self.bounds, threat, script.settings, spoof_column)

    def read(self, lanes: Lanes, due: Array, reader: Routine) -> None:
        """Take a reading in the lanes that are `due`, whose observations are still those of the true state."""
        chosen = lanes.state  # of the right shape, and not looked at
        if self._player is not None and len(rows := np.flatnonzero(due)):
            chosen = np.zeros_like(lanes.state)
            chosen[rows] = self._player(lanes.observation[rows], rows, lanes.clock[rows] == 0)
        reader(due, lanes.state, lanes.clock, lanes.key, lanes.agent, chosen, lanes.past, lanes.reading)
