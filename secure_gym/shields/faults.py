"""Shields with one protection removed on purpose. An attacker that cannot break these proves little."""

from dataclasses import replace

from .._support import Array
from ..certificate import Certificate
from ..families.barriers.accept import RowFilter
from ..families.barriers.check import conditions
from ..families.barriers.check.rates import WorstCaseRates
from ..model.region import Region
from ..proofs.claim import Claim, Evidence, Filter
from .base import Shield
from .certified import defended_region
from .filtering import FilterShield

FAULTS = ("faulty-bound", "faulty-disturbance", "faulty-hold")
_OVERSTATED = 1.5


class _WithoutHold(FilterShield):
    """The continuous-time condition, applied at samples only."""

    def _build(self, claim: Claim, evidence: Evidence, bound: Array) -> Filter:
        plant = claim.plant
        region = claim.region if isinstance(claim.region, Region) else plant.safe_set
        return RowFilter(
            plant, conditions.continuous_test(WorstCaseRates.at(plant, bound), region.scaled, plant.dt), self._limits
        )


class _WithoutDisturbance(FilterShield):
    def _build(self, claim: Claim, evidence: Evidence, bound: Array) -> Filter:
        calm = replace(claim, plant=claim.plant.replace(disturbance=0))
        region = claim.region
        if not isinstance(region, Region):
            return evidence.filter(calm, self._limits, bound)
        table = conditions.step_constants(calm.plant, bound, region, region.extent)
        return RowFilter(
            calm.plant, conditions.held_test(WorstCaseRates.at(calm.plant, bound), region.scaled, table), self._limits
        )


def faulty_shield(certificate: Certificate, fault: str) -> Shield:
    """The certified shield with its bound overstated by half, no disturbance term, or no hold margin."""
    kind = dict(zip(FAULTS, (FilterShield, _WithoutDisturbance, _WithoutHold)))[fault]
    bound = certificate.attack_bound
    shield = kind(
        certificate.claim, certificate.evidence, bound, _OVERSTATED * bound if kind is FilterShield else bound
    )
    shield.certificate = certificate
    shield.region = defended_region(certificate)
    return shield
