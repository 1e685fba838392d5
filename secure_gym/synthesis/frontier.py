"""The trade between certified volume and attack bound."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from .._support import Array, whole
from ..certificate import Certificate
from ..checker import check
from ..errors import InputError, SynthesisError
from ..families.strategy import log_volume
from ..model.plant import Plant
from ..model.readers.loading import load_plant
from .diagnosis import refuse_if_impossible
from .observed import portfolio_for
from .progress import bar
from .request import Request

_LEAST_FRACTION = 1e-5


def frontier(
    plant: Plant | str, points: int = 7, progress: bool | None = None, **options: Any
) -> list[tuple[Array, Certificate | None]]:
    """Certificates for evenly spaced bounds, from zero to about where they give out.

    The searches are shared between the bounds, and a smaller bound never has a smaller set.

    Args:
        plant: A plant, a plant file or the name of a built-in one.
        points: The number of bounds.
        progress: Show a progress bar. The default is to do so on a terminal.
        **options: For `synthesize`. A `time_limit` is for each bound, and `min_volume` says where they give out.

    Returns:
        Pairs of a bound, in the inputs' units, and its certificate or None, from the smallest bound up.

    Raises:
        InputError: The plant has no vulnerable input, or an option is malformed.
        SynthesisError: There is no certificate even with no attack.
    """
    plant = load_plant(plant)
    if not len(plant.vulnerable):
        raise InputError(f"{plant.name} has no vulnerable input")
    points = whole(points, "points", 2)
    options.pop("cache", None)  # the searches themselves are kept from bound to bound
    request = Request(plant, **options)
    full = plant.bound(None)
    with bar(f"frontier of {plant.name}", progress, unit="bound") as meter, bar("", False) as silent:
        portfolio = portfolio_for(request, 0 * full, silent)
        with request.running():
            found: dict[float, Certificate | None] = {0.0: portfolio.solve()}

        def attempt(fraction: float) -> Certificate | None:
            """Without the search for a cause, which takes longer than the search for a set."""
            if fraction not in found:
                found[fraction] = None
                with request.running(), contextlib.suppress(SynthesisError):
                    if not request.continuous:
                        refuse_if_impossible(plant, fraction * full)
                    certificate = portfolio.largest_set(fraction)
                    if certificate and certificate.volume_fraction >= (request.min_volume or 0):
                        found[fraction] = certificate
                meter.update()
            return found[fraction]

        last = 1.0
        while last > _LEAST_FRACTION and not attempt(last) and not attempt(last / 2):
            last /= 2
        fractions = np.linspace(0, last, points).tolist()
        best = None
        for fraction in reversed(fractions):
            best = found[fraction] = _no_smaller(attempt(fraction), best, fraction * full)
            if best:
                request.warn_of_another_family(best)
        return [(fraction * full, found[fraction]) for fraction in fractions]


def _no_smaller(found: Certificate | None, larger: Certificate | None, bound: Array) -> Certificate | None:
    """The set that was proved for a larger bound serves this one too, if the search found less."""
    if larger is None or log_volume(found) >= log_volume(larger):
        return found
    return check(replace(larger.claim, bound=bound), larger.evidence).certificate or found
