"""How far the monitor can be loosened before an attacker breaks the certified shield."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support import Array
from ..certificate import Certificate
from ..errors import InputError
from ..progress import bar
from ..shields import CertifiedShield
from .episodes import Scenario
from .roster import run_attacker
from .traces import Trace


@dataclass(frozen=True)
class Probe:
    share: float  # of the way from the certified bound to the full range
    bound: Array
    margin: float  # the least that any attacker left; negative is a violation
    attacker: str
    trace: Trace | None


@dataclass(frozen=True)
class Sweep:
    """The largest bound that this shield withstands is at least `certified` (proved) and below `broken`."""

    certificate: Certificate
    probes: list[Probe]

    @property
    def broken(self) -> Probe | None:
        return next((probe for probe in self.probes if probe.trace), None)

    def to_dict(self) -> dict[str, Any]:
        broken = self.broken
        return {
            "plant": self.certificate.plant.name,
            "certified_bound": self.certificate.attack_bound.tolist(),
            "breaking_bound": broken and broken.bound.tolist(),
            "attacker": broken and broken.attacker,
            "probes": [{"bound": p.bound.tolist(), "margin": p.margin, "attacker": p.attacker} for p in self.probes],
        }


def sweep(
    certificate: Certificate,
    attackers: Sequence[str] = ("greedy", "high", "low", "search"),
    episodes: int = 200,
    seed: int = 0,
    *,
    controller: Any = "hostile",
    progress: bool | None = None,
    **training: Any,
) -> Sweep:
    """Scan the monitor's bound, then bisect. The guarantee is for any controller, so the default is the worst."""
    plant, probes = certificate.plant, []
    if not len(plant.vulnerable):
        raise InputError(f"{plant.name} has no vulnerable input")
    proved, full = certificate.attack_bound, plant.bound(None)

    def probe(share: float) -> bool:
        bound = proved + share * (full - proved)
        scenario = Scenario(plant, CertifiedShield(certificate, monitor=bound), certificate, controller, start="edge")
        runs = {name: run_attacker(scenario, name, episodes, seed, **training).assert_sound() for name in attackers}
        name, run = max(runs.items(), key=lambda item: item[1].peaks.max())
        trace = run.worst() if run.violated.any() else None
        probes.append(Probe(share, bound, float(-run.peaks.max()), name, trace))
        meter.update()
        return trace is not None

    with bar("loosening the monitor", progress, unit="bound") as meter:
        low, high = 0.0, None
        for share in np.linspace(0, 1, 7) ** 2 if (proved < full).any() else [0.0]:
            if probe(share):
                high = share
                break
            low = share
        while high is not None and ((high - low) * (full - proved) > 0.01 * (proved + high * (full - proved))).any():
            middle = (low + high) / 2
            low, high = (low, middle) if probe(middle) else (middle, high)
            if high < 1e-6:
                break
    return Sweep(certificate, sorted(probes, key=lambda p: p.share))
