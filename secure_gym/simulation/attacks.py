"""What an attacker writes to the vulnerable inputs."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._support import Array, brief, choice, floats, positive, whole
from ..algebra import expr as e
from ..algebra.tape import Tape
from ..errors import InputError
from ..model.plant import Plant
from ..model.region import Region
from ..shields import ResidualDetector, Shield

ATTACKS = ("none", "high", "low", "square", "sine", "random", "greedy", "replay", "bias", "stealthy")
NONE, HIGH, LOW, SQUARE, SINE, RANDOM, GREEDY, REPLAY, BIAS, STEALTHY, AGENT = range(len(ATTACKS) + 1)


@dataclass(frozen=True, eq=False)
class Attack:
    """An attack by name, or by a policy: a callable or SB3 model from observations to actions in [-1, 1].

    start: seconds until it begins; a (low, high) pair or "random" (the first 250 steps) draws it per episode.
    bound: its range about the trim. By default the actuator's full range; for a policy, the monitor's.
    period: seconds, of the square and sine waves (default 100 steps) and of the replay's delay (50 steps).
    offset: what "bias" adds to the command; by default half the range.
    hold: steps for which a policy's action is kept.
    disturbs: a policy's action has n more entries, which set the disturbance.
    """

    kind: Any = "none"
    start: Any = 0.0
    bound: Any = None
    period: float | None = None
    offset: Any = None
    hold: int = 1
    disturbs: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.kind, str):
            choice(self.kind, ATTACKS, "attack")
        elif not (self.kind is None or callable(self.kind) or hasattr(self.kind, "predict")):
            raise InputError(f"attack: expected a name, a callable or a policy, got {brief(self.kind)}")
        if self.period is not None:
            positive(self.period, "period")
        whole(self.hold, "hold")
        self.window(1.0)

    def window(self, dt: float) -> tuple[float, float]:
        """The range of start times, in steps."""
        if isinstance(self.start, str):
            choice(self.start, ["random"], "start")
            return 0.0, 250.0
        times = floats(self.start, "start").ravel()
        if len(times) not in (1, 2) or not 0 <= times[0] <= times[-1] < np.inf:
            raise InputError(f"start: expected a time >= 0, a (low, high) pair or 'random', got {brief(self.start)}")
        return times[0] / dt, times[-1] / dt

    def __deepcopy__(self, memo: Any) -> Attack:
        return self


def make_attack(spec: Any, **options: Any) -> Attack | None:
    options = {key: value for key, value in options.items() if value is not None}
    if spec is None:
        return None
    return replace(spec, **options) if isinstance(spec, Attack) else Attack(spec, **options)


class Script:
    """An attack worked out for one plant and shield, as the arrays that the kernel reads.

    An attack whose `kind` is None takes its actions from outside, as `AttackerView` supplies them.
    """

    def __init__(self, attack: Attack | None, plant: Plant, shield: Shield | None) -> None:
        attack = attack or Attack()
        named = isinstance(attack.kind, str)
        self.kind = ATTACKS.index(attack.kind) if named else AGENT
        if self.kind != NONE and not len(plant.vulnerable):
            raise InputError(f"attack: {plant.name} has no vulnerable input")
        self.policy, self.hold = None if named else attack.kind, attack.hold
        bound = shield.attack_bound if attack.bound is None and shield and not named else plant.bound(attack.bound)
        offset = bound / 2 if attack.offset is None else floats(attack.offset, "offset")
        if offset.shape not in ((), bound.shape) or not np.isfinite(offset).all():
            raise InputError(f"offset: expected one finite number, or {len(bound)}, got {brief(attack.offset)}")
        if self.kind == STEALTHY:
            offset = (getattr(shield, "detector", None) or ResidualDetector(plant)).blind_spot
        period = (50 if self.kind == REPLAY else 100) if attack.period is None else attack.period / plant.dt
        self.memory = max(round(period), 1) if self.kind == REPLAY else 0
        self.width = len(bound) + plant.n * attack.disturbs
        self.settings = np.array([self.kind, *attack.window(plant.dt), period, attack.disturbs and not named])
        self.table = np.zeros((7, plant.m))  # actuator limits, trim, attack range, offset, vulnerable
        self.table[:5] = plant.low, plant.high, plant.trim, *plant.input_box(bound)
        self.table[5, plant.vulnerable], self.table[6, plant.vulnerable] = offset, 1.0

    def ask(self, observations: Array) -> Array:
        """The policy's actions for rows of observations."""
        assert self.policy is not None
        if hasattr(self.policy, "predict"):
            answer = self.policy.predict(observations, deterministic=True)[0]
        else:
            answer = [self.policy(observation) for observation in observations]
        actions = floats(answer, "the attack's action").reshape(len(observations), -1)
        if actions.shape[1] != self.width:
            raise InputError(f"the attack's action: expected {self.width} numbers, got {actions.shape[1]}")
        return actions


@functools.lru_cache(maxsize=32)
def threat(plant: Plant, region: Region) -> Array:
    """A tape that gives, per surface, its value and which way each disturbance and attacked input raises it.

    An input or disturbance that acts on a surface only indirectly is judged by the first derivative it reaches.
    """
    roots = []
    for surface in region.scaled:
        pushes = e.gradient(surface, e.variables(plant.n))
        for i in np.flatnonzero(plant.disturbance) if not isinstance(plant.disturbance, float) else ():
            if pushes[i] is e.ZERO and plant.n <= 12:
                pushes[i] = e.lever(surface, plant.drift, np.eye(plant.n)[i].tolist())
        roots += [surface, *pushes, *(e.lever(surface, plant.drift, plant.columns[j]) for j in plant.vulnerable)]
    return Tape(roots, plant.n).code
