"""What an attacker writes to the vulnerable inputs."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, Protocol, cast

import numpy as np
from numpy.typing import ArrayLike

from .._support import Array, brief, choice, floats, positive, whole
from ..errors import InputError
from ..model.observations import action_space
from ..model.plant import Plant
from ..policies.policy import Policy, PolicyLike, is_policy, is_sb3_model, load_policy
from ..shields import ResidualDetector, Shield
from .signals import AGENT, ATTACKS, DELAY, FREEZE, GREEDY, NONE, REPLAY, STEALTHY, Channel, Settings

__all__ = ["ATTACKS", "Attack", "AttackLike", "Script", "make_attack"]

RANDOM_START_STEPS = 250.0  # the first half of an episode
_WAVE_STEPS = 100
_DEFAULT_LAG_STEPS = {REPLAY: 50, DELAY: 10}


class _Default(int):
    """A number that can be told from the same one given on purpose."""


_AS_TRAINED = _Default(1)


class ByNameOrPolicy:
    """A frozen dataclass whose `kind` is a name, a policy, or None."""

    kind: Any
    policy: Policy | None

    def _read_kind(self, names: tuple[str, ...], argument: str) -> None:
        kind = self.kind
        if isinstance(kind, str) and not is_policy(kind):
            choice(kind, names, argument)
        elif not (kind is None or is_policy(kind)):
            raise InputError(f"{argument}: expected a name, a callable or a policy, got {brief(kind)}")
        object.__setattr__(self, "policy", load_policy(kind) if is_policy(kind) else None)

    def __deepcopy__(self, memo: dict[int, Any]) -> ByNameOrPolicy:
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A model holds its environment, which may not pickle. The policy made from it does."""
        replaced = is_sb3_model(self.kind) or (self.policy is not None and self.policy.function is not None)
        return self.__dict__ | ({"kind": self.policy} if replaced else {})


@dataclass(frozen=True, eq=False)
class Attack(ByNameOrPolicy):
    """An attack on the vulnerable inputs.

    Args:
        kind: A name from `ATTACKS`; or a policy from observations to actions in [-1, 1], as `load_policy` takes
            it; or None if the actions are supplied from outside, as `AttackerView` does.
        start: Seconds until it begins. A (low, high) pair, or "random" for the first 250 steps, draws the time for
            each episode.
        bound: Its range about the trim, in the inputs' units. By default the actuator's full range; for a policy,
            the range that it was trained with if that is known, and else the monitor's.
        period: Seconds, of the square and sine waves (by default 100 steps), of a replay (50) and of a delay (10).
        offset: What "bias" adds to the command; by default half the range.
        hold: The action repeat: steps for which a policy's action is kept. By default as it was trained, or else 1.
        disturbs: A policy's action has n more entries, which set the disturbance.
        spoofs: A policy's action ends in an entry for each of the reading's, which set the next one's error.
            If neither this nor `disturbs` is set, both are as the policy was trained.

    Raises:
        InputError: If an argument is malformed.
    """

    kind: str | PolicyLike | None = "none"
    start: float | tuple[float, float] | str = 0.0
    bound: ArrayLike | None = None
    period: float | None = None
    offset: ArrayLike | None = None
    hold: int = _AS_TRAINED
    disturbs: bool = False
    spoofs: bool = False

    def __post_init__(self) -> None:
        self._read_kind(ATTACKS, "attack")
        self._take_trained_settings()
        if self.spoofs and self.policy is None and self.kind is not None:
            raise InputError("spoofs: this is for a policy; beside a scripted attack, give sensor_attack")
        if self.period is not None:
            positive(self.period, "period")
        whole(self.hold, "hold")
        self.window(1.0)

    def _take_trained_settings(self) -> None:
        trained = self.policy.attack_settings if self.policy else {}
        if self.hold is _AS_TRAINED:
            object.__setattr__(self, "hold", trained.get("hold", 1))
        if not (self.disturbs or self.spoofs):
            for name in ("disturbs", "spoofs"):
                object.__setattr__(self, name, trained.get(name, False))
        training = self.policy.training if self.policy else None
        if training is None or training.complete or trained or self.bound is not None:
            return
        gap = "attack: the model does not record the range and the action repeat that it was trained with"
        advice = "give Attack(model, bound=..., hold=...), or load_policy(model, env=...) its training environment"
        actions = training.action_space
        if actions != action_space(int(np.prod(actions.shape or 0))):
            raise InputError(f"{gap}, and it acts in {actions}, not [-1, 1]; {advice}")
        message = f"{gap}. It gets the monitor's range, or else the actuator's, and hold={self.hold}; {advice}"
        warnings.warn(message, stacklevel=2)

    def window(self, dt: float) -> tuple[float, float]:
        """The range of start times.

        Args:
            dt: Seconds in a step.

        Returns:
            The earliest and the latest start, in steps.
        """
        if isinstance(self.start, str):
            choice(self.start, ["random"], "start")
            return 0.0, RANDOM_START_STEPS
        times = floats(self.start, "start").ravel()
        if len(times) not in (1, 2) or not 0 <= times[0] <= times[-1] < np.inf:
            raise InputError(f"start: expected a time >= 0, a (low, high) pair or 'random', got {brief(self.start)}")
        return times[0] / dt, times[-1] / dt


AttackLike = Attack | str | PolicyLike | Mapping[str, Any]


def check_keys(given: Mapping[str, Any], record: Any, argument: str) -> None:
    """Refuse a key that is no field of the dataclass `record`."""
    for key in given:
        choice(key, [field.name for field in fields(record)], f"option of {argument}")


def make_attack(spec: object, **options: Any) -> Attack | None:
    """An attack from its kind, a table of its fields, or an `Attack`, changed by the options that are not None."""
    if spec is None:
        return None
    options = {key: value for key, value in options.items() if value is not None}
    check_keys(options, Attack, "attack")
    if isinstance(spec, Attack):
        return replace(spec, **options) if options else spec
    if isinstance(spec, Mapping):
        check_keys(spec, Attack, "attack")
        return Attack(**{**spec, **options})
    if isinstance(spec, str | os.PathLike | Policy) or is_sb3_model(spec):
        policy = load_policy(spec) if is_policy(spec) else None
        if policy is not None:
            return Attack(policy, **(policy.attack_settings | options))
    return Attack(cast(PolicyLike, spec), **options)  # which checks it


class Actuators(Protocol):
    """What an attack needs to know of a plant, or of another environment's action space."""

    @property
    def name(self) -> str: ...
    @property
    def n(self) -> int: ...
    @property
    def measured(self) -> tuple[str, ...]: ...
    @property
    def dt(self) -> float: ...
    @property
    def low(self) -> Array: ...
    @property
    def high(self) -> Array: ...
    @property
    def trim(self) -> Array: ...
    @property
    def vulnerable(self) -> Array: ...
    def bound(self, attack_bound: ArrayLike | None) -> Array: ...
    def input_box(self, attack_bound: ArrayLike | None) -> tuple[Array, Array]: ...


class Script:
    """An attack worked out for one plant and shield.

    Attributes:
        bound: The attack's range about the trim.
        width: The size of an attacking agent's action.
        memory: How many of the controller's commands it keeps.
        aimed: It needs to know which way is out.
    """

    def __init__(self, attack: Attack | None, plant: Actuators, shield: Shield | None) -> None:
        attack = attack or Attack()
        scripted = attack.policy is None and attack.kind is not None
        self.kind = ATTACKS.index(str(attack.kind)) if scripted else AGENT
        self.policy = attack.policy
        self.hold = attack.hold
        self.disturbs = attack.disturbs and not scripted
        self.spoofs = attack.spoofs
        self.width = len(plant.vulnerable) + plant.n * self.disturbs + len(plant.measured) * self.spoofs
        if self.kind != NONE and not self.width:
            raise InputError(f"attack: {plant.name} has no vulnerable input")

        bound = attack.bound
        if bound is None and self.policy is not None:
            bound = self.policy.attack_settings.get("bound")
        self.bound = shield.attack_bound if bound is None and shield and not scripted else plant.bound(bound)

        default = _DEFAULT_LAG_STEPS.get(self.kind, _WAVE_STEPS)
        period = default if attack.period is None else attack.period / plant.dt
        lag = max(round(period), 1) if self.kind in _DEFAULT_LAG_STEPS else 0
        self.memory = lag + 1 if self.kind in (REPLAY, DELAY, FREEZE) else 0

        self.aimed = self.kind in (GREEDY, STEALTHY)
        low, high = plant.input_box(self.bound)
        offsets = np.broadcast_to(self._offset(attack, plant, shield), self.bound.shape)
        channels = [Channel(j, plant.trim[j], low[j], high[j], x) for j, x in zip(plant.vulnerable.tolist(), offsets)]
        self.settings = Settings(self.kind, *attack.window(plant.dt), period, lag, self.disturbs, tuple(channels))

    def _offset(self, attack: Attack, plant: Actuators, shield: Shield | None) -> Array:
        offset = self.bound / 2 if attack.offset is None else floats(attack.offset, "offset")
        if offset.shape not in ((), self.bound.shape) or not np.isfinite(offset).all():
            raise InputError(f"offset: expected one finite number, or {len(self.bound)}, got {brief(attack.offset)}")
        if self.kind == STEALTHY:
            assert isinstance(plant, Plant)
            return (getattr(shield, "detector", None) or ResidualDetector(plant)).blind_spot
        return offset

    @property
    def agent_settings(self) -> dict[str, Any]:
        """The arguments of `Attack` that give an agent's actions the meaning that they have here."""
        return {"bound": self.bound.tolist(), "hold": self.hold, "disturbs": self.disturbs, "spoofs": self.spoofs}
