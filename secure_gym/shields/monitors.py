"""Moving a shield's monitor to another bound, to see how large an attack its filter withstands."""

import copy

from .._support import Array
from ..certificate import Certificate
from ..model.plant import Plant
from .base import Shield
from .certified import CertifiedShield
from .switching import SwitchingShield


def with_monitor(shield: Shield | None, plant: Plant, certificate: Certificate | None, bound: Array) -> Shield:
    """A copy whose monitor lets through `bound`, and whose filter is still designed for the bound that it had.

    No shield becomes the monitor alone. A clamp inside a user's own `filter` is out of reach, and stays as it is.
    """
    if shield is None:
        return Shield(plant, bound, certificate)
    if type(shield) is SwitchingShield:  # opening the monitor further would let through more than `bound`
        shield = shield._narrow
    twin = copy.copy(shield)
    if isinstance(twin, CertifiedShield):
        CertifiedShield.__init__(twin, twin.certificate, twin.solver, bound)
    else:
        Shield.__init__(twin, plant, bound, shield.certificate)
        twin.region = shield.region
    return twin
