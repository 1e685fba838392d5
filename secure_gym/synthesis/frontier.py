"""The trade between certified volume and attack bound."""

from typing import Any

import numpy as np

from .._support import Array, whole
from ..certificate import Certificate
from ..errors import InputError, SynthesisError
from ..model.loading import load_plant
from ..model.plant import Plant
from ..progress import bar
from .request import synthesize


def frontier(
    plant: Plant | str, points: int = 7, progress: bool | None = None, **options: Any
) -> list[tuple[Array, Certificate | None]]:
    """Certificates for evenly spaced bounds, from zero to about where they give out. `options` go to `synthesize`."""
    plant = load_plant(plant)
    if not len(plant.vulnerable):
        raise InputError(f"{plant.name} has no vulnerable input")
    full, points = plant.bound(None), whole(points, "points", 2)
    found: dict[float, Certificate | None] = {0.0: synthesize(plant, 0, progress=False, **options)}
    with bar(f"frontier of {plant.name}", progress, unit="bound") as meter:

        def attempt(share: float) -> Certificate | None:
            if share not in found:
                try:
                    found[share] = synthesize(plant, share * full, progress=False, **options)
                except SynthesisError:
                    found[share] = None
                meter.update()
            return found[share]

        top = 1.0
        while top > 1e-5 and not attempt(top) and not attempt(top / 2):
            top /= 2
        shares = np.linspace(0, top, points).tolist()
        return [(share * full, attempt(share)) for share in shares]
