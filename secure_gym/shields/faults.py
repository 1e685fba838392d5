"""Shields with one protection removed on purpose. An attacker that cannot break these proves little."""

from ..certificate import Certificate
from ..proofs import conditions
from ..proofs.conditions import Game
from .base import Shield
from .certified import RowShield

FAULTS = ("faulty-bound", "faulty-disturbance", "faulty-hold")


def faulty_shield(certificate: Certificate, fault: str) -> Shield:
    """The certified shield with its bound overstated by half, no disturbance term, or no hold margin."""
    plant, region, bound = certificate.plant, certificate.region, certificate.attack_bound
    if fault == "faulty-bound":
        shield = RowShield(plant, certificate.step_test(bound), 1.5 * bound)
    elif fault == "faulty-hold":
        shield = RowShield(plant, conditions.continuous_test(Game.at(plant, bound), region.scaled, plant.dt), bound)
    else:
        game = Game.at(plant.replace(disturbance=0), bound)
        constants = conditions.remainders(game, region, region.extent)
        shield = RowShield(plant, conditions.held_test(game, region.scaled, constants), bound)
    shield.certificate, shield.region = certificate, region
    return shield
