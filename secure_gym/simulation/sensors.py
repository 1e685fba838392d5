"""Sensors that are noisy, late or attacked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from .._compile.simd import Routine
from .._support import Array, brief, choice, floats, positive, whole
from ..errors import InputError
from ..model.observations import action_space
from ..model.plant import Plant
from ..model.region import Region
from ..policies.policy import Player, PolicyLike
from ..proofs.observer import Observer
from .attacks import ByNameOrPolicy, Script, check_keys
from .randomness import episode_points
from .readings import GREEDY, NONE, POLICY, RAMP, RANDOM, REPLAY, SENSOR_ATTACKS, Spoofing, read
from .threats import sensor_threat

if TYPE_CHECKING:
    from .lanes import Lanes

__all__ = ["SENSOR_ATTACKS", "Sensor", "SensorAttack", "SensorAttackLike", "make_sensor_attack"]

_DEFAULT_PERIOD_STEPS = {RAMP: 250, REPLAY: 50}


@dataclass(frozen=True, eq=False)
class SensorAttack(ByNameOrPolicy):
    """How the reading departs from the state. At step k it is x[max(k - delay, 0)], plus an error within `bound`.

    For a plant with outputs, the reading and its error are of those.

    Args:
        kind: A name from `SENSOR_ATTACKS`, or a policy from the observation of the true state to an action in
            [-1, 1] for each entry of the reading. None is "random".
        bound: The largest error, in physical units: one number, one for each state or output, or a table by name. By
            default the one that the plant declares. More than that is beyond what a certificate covers.
        delay: Steps by which the reading is late. By default the plant's `delay`, and a certificate covers no other.
        start: Seconds until a "ramp" or a "replay" begins. By default 0 for a ramp, and one period for a replay.
        period: Seconds over which a "ramp" grows to `bound` (by default 250 steps); or that a "replay" records just
            before it begins, and then repeats for ever (50 steps). No certificate covers a replay.

    Raises:
        InputError: If an argument is malformed.
    """

    kind: str | PolicyLike | None = None
    bound: ArrayLike | Mapping[str, float] | None = None
    delay: int | None = None
    start: float | None = None
    period: float | None = None

    def __post_init__(self) -> None:
        self._read_kind(SENSOR_ATTACKS, "sensor_attack")
        if self.delay is not None:
            whole(self.delay, "sensor_delay", 0)
        for name, seconds in (("start", self.start), ("period", self.period)):
            if seconds is not None and self.kind not in ("ramp", "replay"):
                raise InputError(f'sensor_attack: {name} is only for the kinds "ramp" and "replay"')
            if seconds is not None:
                positive(seconds, name, or_zero=name == "start")

    def bounds(self, plant: Plant) -> Array:
        """The largest error on each entry of `plant`'s reading, in that entry's units."""
        names = plant.measured
        bound = plant.sensor_error if self.bound is None else self.bound
        if isinstance(bound, Mapping):
            for name in bound:
                choice(name, names, f"{'output' if plant.outputs else 'state'} in sensor_bound")
            bound = [bound.get(name, declared) for name, declared in zip(names, plant.sensor_error)]
        bounds = floats(bound, "sensor_bound")
        if bounds.shape not in ((), (len(names),)) or not (np.isfinite(bounds) & (bounds >= 0)).all():
            raise InputError(f"sensor_bound: expected one finite number >= 0, or {len(names)}, got {brief(self.bound)}")
        return bounds + np.zeros(len(names))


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
        bounds: The largest error on each entry of the reading.
        delay: Steps by which the reading is late.
        lag: Steps that a replay records; else 0.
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
        if (plant.first_error != plant.measurement_error).any():
            raise InputError("first_error: no simulated sensor is better at first; simulate the plant with its outputs")
        self._start, self._period = self._timing()
        self.lag = self._period if self.kind == REPLAY else 0
        declared = bool(plant.measurement_error.any() or plant.delay or plant.outputs)
        self.perfect = not (declared or self.delay or self.lag or self.bounds.any() or attack.bound is not None)
        is_exact = attack.bound is None and not self.bounds.any() if plant.outputs else self.perfect
        if is_exact and attack.kind is not None and self.kind not in (NONE, REPLAY):
            raise InputError(f"sensor_attack: {self._no_error()}")

    def _timing(self) -> tuple[int, int]:
        """The start and the period, in steps."""
        attack, dt = self.attack, self.plant.dt
        period = _DEFAULT_PERIOD_STEPS.get(self.kind, 1) if attack.period is None else max(round(attack.period / dt), 1)
        earliest = period if self.kind == REPLAY else 0
        start = earliest if attack.start is None else round(attack.start / dt)
        if start < earliest:
            raise InputError(
                f"sensor_attack: a replay must record for its period of {period * dt:g} s before its start"
            )
        return start, period

    def prepare(self, count: int) -> None:
        """Give a policy its memory for this many episodes."""
        if self.attack.policy is not None:
            spaces = self._observations, action_space(len(self.bounds))
            self._player = Player(self.attack.policy, count, "sensor_attack", *spaces)

    def _no_error(self) -> str:
        error = "error on its outputs" if self.plant.outputs else "measurement_error"
        return f"{self.plant.name} has no {error} to move the reading in; give one, or sensor_bound"

    def check_spoofing(self) -> None:
        """Refuse an agent that is to set the error, if it cannot."""
        if not self.bounds.any():
            raise InputError(f"spoofs: {self._no_error()}")
        if self.attack.kind is not None:
            raise InputError("spoofs: the attacker sets the sensor's error, so leave out sensor_attack")

    def reader(self, script: Script, region: Region, observer: Observer | None = None) -> Routine:
        """What `read` needs under this attack on the actuators, and in order to aim at this set."""
        threat = sensor_threat(self.plant, region) if self.kind == GREEDY else None
        column = script.width - len(self.bounds) if script.spoofs else None
        gain = None if observer is None else observer.gain
        spoofing = Spoofing(self.kind, self.bounds, self._start, self._period, threat, gain, column)
        return Routine(read, spoofing, self.plant.output_map, script.settings)

    def first_estimates(self, keys: Array, states: Array) -> Array:
        """Wrong by up to `start_error`: at random under the random attack, and by all of it under the others."""
        plant = self.plant
        if self.kind == NONE or not plant.start_error.any():
            return states
        taken = len(plant.uncertain.names)  # the numbers from which the parameters are drawn
        shares = 2 * episode_points(keys, taken + plant.n)[:, taken:] - 1
        reach = np.maximum(plant.start_error - 4 * np.spacing(np.abs(states) + plant.start_error), 0.0)
        return states + reach * (shares if self.kind == RANDOM else np.sign(shares))

    def read(self, lanes: Lanes, due: Array, reader: Routine) -> None:
        """Take a reading in the lanes that are `due`, before their observations are replaced."""
        chosen = lanes.reading  # of the right shape, and not looked at
        if self._player is not None and len(rows := np.flatnonzero(due)):
            chosen = np.zeros_like(lanes.reading)
            chosen[rows] = self._player(lanes.true_observation[rows], rows, lanes.clock[rows] == 0, lanes.state)
        reader(due, lanes.state, lanes.clock, lanes.key, lanes.agent, chosen, lanes.past, lanes.recorded, lanes.reading)
