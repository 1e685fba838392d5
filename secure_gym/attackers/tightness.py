"""The least bound on the attack at which an attacker breaks a shield."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._support import Array
from ..certificate import Certificate
from ..errors import InputError
from ..shields import CertifiedShield, Shield
from ..shields.monitors import with_monitor
from ..simulation.attacks import Script, make_attack
from ..simulation.sensors import SensorAttackLike
from ..synthesis.progress import bar
from .checkpoints import ALGORITHMS
from .episodes import Rollout, Scenario
from .players import Attacker, instance_for, label_of, resolve_attacker
from .roster import run_attacker
from .traces import Trace

SWEEP_ATTACKERS = ("greedy", "high", "low", "search")
_COSTLY = ("search", *ALGORITHMS)  # in the order in which they are tried
_SHARES_BELOW = (-1.0, -0.5)
_SHARES_ABOVE = tuple(np.linspace(0, 1, 7) ** 2)  # denser near the proved bound, where a tight shield breaks
_RELATIVE_ACCURACY = 0.01  # of the bound that breaks it
_LEAST_FRACTION = 1e-6  # of the range: ends a bisection that tends to 0


@dataclass(frozen=True)
class Probe:
    """The attackers' best at one setting of the monitor.

    Attributes:
        share: Of the way from the certified bound to the full range; if negative, of the way down to 0.
        bound: What the monitor let through, for each vulnerable input.
        margin: The least that any attacker left; negative is a violation.
        attacker: The one that left it.
        trace: Its worst episode, if that was a violation.
        overridden: The shield itself changed attacked inputs that the monitor had let through.
    """

    share: float
    bound: Array
    margin: float
    attacker: str
    trace: Trace | None
    overridden: bool = False


@dataclass(frozen=True)
class Sweep:
    """The largest bound that a shield withstands is below that of `broken`. A certified one withstands its own.

    Attributes:
        certificate: The shield's.
        probes: Every setting that was tried, by rising bound.
        own_bound: Every attacker kept to a bound of its own, below that of `broken` or else the actuators' range.
            The shield may then withstand less than it seems to.
    """

    certificate: Certificate
    probes: list[Probe]
    own_bound: bool = False

    @property
    def broken(self) -> Probe | None:
        """The least bound at which an attacker succeeded, if any did."""
        return next((probe for probe in self.probes if probe.trace), None)

    def to_dict(self) -> dict[str, Any]:
        """The bounds and the margins, as JSON can hold them."""
        broken = self.broken
        return {
            "plant": self.certificate.plant.name,
            "certified_bound": self.certificate.attack_bound.tolist(),
            "breaking_bound": broken and broken.bound.tolist(),
            "attacker": broken and broken.attacker,
            "own_bound": self.own_bound,
            "probes": [
                {"bound": probe.bound.tolist(), "margin": probe.margin, "attacker": probe.attacker}
                for probe in self.probes
            ],
        }


def _is_costly(attacker: object) -> bool:
    return isinstance(attacker, str) and attacker in _COSTLY


def _confined(attacker: Attacker, shield: Shield) -> Any:
    """The attacker with no more range than the monitor's, since a user's filter sees the command before that."""
    if _is_costly(attacker):  # these take their range from the shield
        return attacker
    attack = make_attack(instance_for(shield.plant, attacker))
    own = Script(attack, shield.plant, shield).bound
    return make_attack(attack, bound=np.minimum(own, shield.attack_bound))


def _falls_short(attacker: Attacker, shield: Shield) -> bool:
    """Whether the monitor lets through more than the attacker's own bound, such as the one that it was trained with."""
    return not _is_costly(attacker) and bool((_confined(attacker, shield).bound < shield.attack_bound).any())


def _is_overridden(run: Rollout, shield: Shield) -> bool:
    changed = run.inputs != np.clip(run.commands, shield.low, shield.high)
    return bool((changed & np.isfinite(run.commands))[run.live][:, shield.plant.vulnerable].any())


class _Bisection:
    """Keeps the probes of one scenario. A bound is named by its share, as in `Probe`."""

    def __init__(self, scenario: Scenario, proved: Array, play: Callable[[Scenario, object], Rollout]) -> None:
        self.scenario = replace(scenario, shield=scenario.guard, start="edge")
        self.proved = proved
        self.full_range = scenario.plant.bound(None)
        self.play = play
        self.probes: dict[float, Probe] = {}
        below = () if self._scenario_at(0.0).guaranteed or not proved.any() else _SHARES_BELOW
        self.scanned = [*below, *(map(float, _SHARES_ABOVE) if (proved < self.full_range).any() else [0.0])]

    def _bound(self, share: float) -> Array:
        return self.proved + share * (self.proved if share < 0 else self.full_range - self.proved)

    def _scenario_at(self, share: float) -> Scenario:
        scenario = self.scenario
        shield = with_monitor(scenario.guard, scenario.plant, scenario.certificate, self._bound(share))
        return replace(scenario, shield=shield)

    def _breaks(self, share: float, attackers: Mapping[str, Attacker]) -> bool:
        """Try them in turn until one wins, and the last winner first."""
        scenario = self._scenario_at(share)
        shield = scenario.guard
        assert shield is not None
        winners = [probe.attacker for probe in self.probes.values() if probe.trace][-1:]
        for name in sorted(attackers, key=lambda name: name not in winners):
            run = self.play(scenario, _confined(attackers[name], shield)).assert_sound()
            trace = run.worst() if run.violated.any() else None
            probe = Probe(share, self._bound(share), float(-run.peaks.max()), name, trace, _is_overridden(run, shield))
            self.probes[share] = min(self.probes.get(share, probe), probe, key=lambda each: each.margin)
            if trace:
                return True
        return False

    def _is_accurate(self, held: float, broken: float) -> bool:
        low, high = self._bound(held), self._bound(broken)
        return bool((high - low <= np.maximum(_RELATIVE_ACCURACY * high, _LEAST_FRACTION * self.full_range)).all())

    def _narrow(self, held: float, broken: float, attackers: Mapping[str, Attacker]) -> float:
        """Bisect, and return the highest share that they did not break."""
        while not self._is_accurate(held, broken):
            middle = (held + broken) / 2
            held, broken = (held, middle) if self._breaks(middle, attackers) else (middle, broken)
        return held

    def scan(self, attackers: Mapping[str, Attacker]) -> float | None:
        """From the least bound up, since a shield may notice a large attack and miss a small one.

        Returns the share just below the least that they broke, or the highest of all; None if they broke the least.
        """
        held = None
        for share in self.scanned:
            if self._breaks(share, attackers):
                return None if held is None else self._narrow(held, share, attackers)
            held = share
        return held

    def undercut(self, share: float, attackers: Mapping[str, Attacker]) -> float | None:
        """Try them at a share that has held so far, and lower only if they win there. Returns as `scan` does."""
        if not self._breaks(share, attackers):
            return share
        least = self.scanned[0]
        is_zero = not self._bound(least).any()  # a bisection would take long to get there
        if share == least or (is_zero and self._breaks(least, attackers)):
            return None
        held = self._narrow(least, share, attackers)
        return None if held == least and not is_zero and self._breaks(least, attackers) else held


def sweep_scenario(
    scenario: Scenario,
    attackers: Mapping[str, Attacker],
    episodes: int,
    seed: int,
    progress: bool | None = False,
    **training: Any,
) -> Sweep:
    """As `sweep`, for any shield. One that no proof covers is tried below the scenario's certified bound too."""
    certificate = scenario.certificate
    assert certificate is not None
    cheap = {name: attacker for name, attacker in attackers.items() if not _is_costly(attacker)}
    costly = [{name: kind} for kind in _COSTLY for name, attacker in attackers.items() if attacker == kind]
    with bar("moving the monitor", progress, unit="attack") as meter:

        def play(moved: Scenario, attacker: object) -> Rollout:
            meter.update()
            return run_attacker(moved, attacker, episodes, seed, **training)

        bisection = _Bisection(scenario, certificate.attack_bound, play)
        held = bisection.scan(cheap) if cheap else bisection.scanned[-1]
        for attacker in costly:
            held = None if held is None else bisection.undercut(held, attacker)
    found = Sweep(certificate, sorted(bisection.probes.values(), key=lambda probe: probe.share))
    monitor = Shield(scenario.plant, found.broken.bound if found.broken else None)
    short = [_falls_short(attacker, monitor) for attacker in attackers.values() if attacker != "none"]
    return replace(found, own_bound=bool(short) and all(short))


def sweep(
    certificate: Certificate,
    attackers: Sequence[object] = SWEEP_ATTACKERS,
    episodes: int = 200,
    seed: int = 0,
    *,
    controller: object = "hostile",
    disturbance: str = "worst",
    sensor_attack: SensorAttackLike | None = None,
    progress: bool | None = None,
    **training: Any,
) -> Sweep:
    """Loosen the certified shield's monitor step by step, then bisect for the least bound that an attacker breaks.

    Episodes start on the certified set's edge.

    Args:
        certificate: The shield's.
        attackers: Whatever `run_attacker` takes. At each bound they are tried in turn until one succeeds. The search,
            and then each that trains, is tried just below the least bound so far, and lower only if it wins there.
        episodes: For each attacker and bound.
        seed: Of the episodes, the search and the training.
        controller: The guarantee is for any controller, so the default is the worst.
        disturbance: "none", "random" or "worst".
        sensor_attack: As for `Scenario`.
        progress: Whether to show a progress bar, by default on a terminal.
        **training: Keywords of `run_attacker`, such as `steps`, `disturbs` and `spoofs`.

    Returns:
        The probes. The bound that breaks the shield is found to within 1%, for these attackers.

    Raises:
        InputError: For a bad argument, or a plant with no vulnerable input.
        SoundnessError: If an attack succeeds within the proved bound, which is a bug in secure-gym.
    """
    plant = certificate.plant
    if not len(plant.vulnerable):
        raise InputError(f"{plant.name} has no vulnerable input")
    if isinstance(attackers, str) or not len(attackers):
        raise InputError("attackers: expected a list with at least one entry")
    named: dict[str, Attacker] = {}
    for place, spec in enumerate(attackers, 1):
        name = label_of(spec)
        named[f"{name} #{place}" if name in named else name] = resolve_attacker(spec)
    shield = CertifiedShield(certificate)
    scenario = Scenario(plant, shield, certificate, controller, disturbance, sensor_attack=sensor_attack)
    return sweep_scenario(scenario, named, episodes, seed, progress, **training)
