"""The trade between certified volume and attack bound."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._support import Array, whole
from ..certificate import Certificate
from ..checker import check
from ..errors import InputError, SynthesisError
from ..model.plant import Plant
from ..model.readers.loading import load_plant
from .progress import bar
from .request import Request

_LEAST_SHARE = 1e-5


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
    from .obstructions import obstruction
    from .solving import Solver

    plant = load_plant(plant)
    if not len(plant.vulnerable):
        raise InputError(f"{plant.name} has no vulnerable input")
    points = whole(points, "points", 2)
    options.pop("cache", None)  # the searches themselves are kept from bound to bound
    request = Request(plant, **options)
    full = plant.bound(None)
    with bar(f"frontier of {plant.name}", progress, unit="bound") as meter, bar("", False) as silent:
        solver = Solver(request, silent)
        with request.running():
            found: dict[float, Certificate | None] = {0.0: solver.solve(0 * full)}

        def attempt(share: float) -> Certificate | None:
            if share not in found:
                found[share] = None
                if request.continuous or not obstruction(plant, share * full):
                    with request.running():
                        found[share] = _quietly(solver, share * full)
                meter.update()
            return found[share]

        top = 1.0
        while top > _LEAST_SHARE and not attempt(top) and not attempt(top / 2):
            top /= 2
        shares = np.linspace(0, top, points).tolist()
        best = None
        for share in reversed(shares):
            best = found[share] = _no_smaller(attempt(share), best, share * full)
        return [(share * full, found[share]) for share in shares]


def _quietly(solver: Any, bound: Array) -> Certificate | None:
    """Without the search for a cause, which takes longer than the search for a set."""
    try:
        found = solver.solve(bound) if solver.request.barrier is not None else solver.search(bound)
    except SynthesisError:
        return None
    return found if found and found.volume_fraction >= (solver.request.min_volume or 0) else None


def _no_smaller(found: Certificate | None, larger: Certificate | None, bound: Array) -> Certificate | None:
    """The set that was proved for a larger bound serves this one too, if the search found less."""
    if larger is None or (found and found.region.log_volume >= larger.region.log_volume):
        return found
    return check(replace(larger.claim, bound=bound), larger.evidence).certificate or found
