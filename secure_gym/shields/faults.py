"""Shields with one protection removed on purpose. An attacker that cannot break these proves little."""

from dataclasses import replace

from ..certificate import Certificate
from ..families.barriers.accept import RowFilter
from ..families.barriers.check import conditions
from ..families.barriers.check.rates import WorstCaseRates
from ..proofs.claim import Filter
from .base import Shield
from .certified import CertifiedShield

FAULTS = ("faulty-bound", "faulty-disturbance", "faulty-hold")
_OVERSTATED = 1.5


class _WithoutHold(CertifiedShield):
    """The continuous-time condition, applied at samples only."""

    def _online_test(self) -> Filter:
        plant = self.certificate.claim.presented.plant
        test = conditions.continuous_test(WorstCaseRates.at(plant, self.attack_bound), self.region.scaled, plant.dt)
        return RowFilter(plant, test, self._limits)


class _WithoutDisturbance(CertifiedShield):
    def _online_test(self) -> Filter:
        claim = self.certificate.claim.presented
        calm = claim.plant.replace(disturbance=0)
        region = claim.shape.as_barriers(claim.region)
        if region is None:
            return self.certificate.evidence.filter(replace(claim, plant=calm), self._limits, claim.bound)
        table = conditions.step_constants(calm, claim.bound, region, region.extent)
        test = conditions.held_test(WorstCaseRates.at(calm, claim.bound), region.scaled, table)
        return RowFilter(calm, test, self._limits)


def faulty_shield(certificate: Certificate, fault: str) -> Shield:
    """The certified shield with its bound overstated by half, no disturbance term, or no allowance for the hold."""
    if fault == "faulty-bound":
        return CertifiedShield(certificate, monitor=_OVERSTATED * certificate.attack_bound)
    return (_WithoutHold if fault == "faulty-hold" else _WithoutDisturbance)(certificate)
