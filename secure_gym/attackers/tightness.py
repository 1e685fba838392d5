"""How far the monitor can be loosened before an attacker breaks the certified shield."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support import Array
from ..certificate import Certificate
from ..errors import InputError
from ..shields import CertifiedShield
from ..simulation.sensors import SensorAttackLike
from ..synthesis.progress import bar
from .episodes import Scenario
from .players import label_of, resolve_attacker
from .roster import run_attacker
from .traces import Trace

SWEEP_ATTACKERS = ("greedy", "high", "low", "search")
_SCANNED_SHARES = np.linspace(0, 1, 7) ** 2  # denser near the proved bound, where a tight shield breaks
_RELATIVE_ACCURACY = 0.01  # of the bound that breaks it
_LEAST_SHARE = 1e-6  # ends the bisection if the proved bound is 0


@dataclass(frozen=True)
class Probe:
    """The attackers' best at one setting of the monitor.

    Attributes:
        share: Of the way from the certified bound to the full range.
        bound: What the monitor let through, for each vulnerable input.
        margin: The least that any attacker left; negative is a violation.
        attacker: The one that left it.
        trace: Its worst episode, if that was a violation.
    """

    share: float
    bound: Array
    margin: float
    attacker: str
    trace: Trace | None


@dataclass(frozen=True)
class Sweep:
    """The largest bound that this shield withstands is at least the certificate's, and below that of `broken`.

    Attributes:
        certificate: The shield's.
        probes: Every setting that was tried, by rising bound.
    """

    certificate: Certificate
    probes: list[Probe]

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
            "probes": [
                {"bound": probe.bound.tolist(), "margin": probe.margin, "attacker": probe.attacker}
                for probe in self.probes
            ],
        }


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
        attackers: Whatever `run_attacker` takes. At each bound they are tried in turn until one succeeds.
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
    named = [(label_of(spec), resolve_attacker(spec)) for spec in attackers]
    proved = certificate.attack_bound
    spare = plant.bound(None) - proved
    probes = []

    def breaks(share: float) -> bool:
        bound = proved + share * spare
        shield = CertifiedShield(certificate, monitor=bound)
        scenario = Scenario(plant, shield, certificate, controller, disturbance, "edge", sensor_attack=sensor_attack)
        tried = []
        for name, attacker in named:
            run = run_attacker(scenario, attacker, episodes, seed, **training).assert_sound()
            trace = run.worst() if run.violated.any() else None
            tried.append(Probe(share, bound, float(-run.peaks.max()), name, trace))
            if trace:
                break
        probes.append(min(tried, key=lambda probe: probe.margin))
        meter.update()
        return probes[-1].trace is not None

    def is_accurate(held: float, broken: float) -> bool:
        widths = (broken - held) * spare
        return broken < _LEAST_SHARE or bool((widths <= _RELATIVE_ACCURACY * (proved + broken * spare)).all())

    with bar("loosening the monitor", progress, unit="bound") as meter:
        held = 0.0
        broken = None
        for share in _SCANNED_SHARES.tolist() if spare.any() else [0.0]:
            if breaks(share):
                broken = share
                break
            held = share
        while broken is not None and not is_accurate(held, broken):
            middle = (held + broken) / 2
            if breaks(middle):
                broken = middle
            else:
                held = middle
    return Sweep(certificate, sorted(probes, key=lambda probe: probe.share))
