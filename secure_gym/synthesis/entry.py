"""`synthesize`: a stored answer, or a search."""

import logging
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ..certificate import Certificate
from ..errors import InputError
from ..model.plant import Plant
from ..model.readers.loading import load_plant
from ..proofs import record
from . import store
from .backups import as_backup
from .observed import portfolio_for
from .progress import bar
from .request import Request

_log = logging.getLogger("secure_gym")


def synthesize(
    plant: Plant | str,
    attack_bound: ArrayLike | None = None,
    barrier: str | Sequence[str] | None = None,
    degree: int | None = None,
    continuous: bool = False,
    *,
    family: str | None = None,
    prover: str = "auto",
    backup: object = None,
    min_volume: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    cache: bool = False,
) -> Certificate:
    """Find and prove a set of starting states and a bound on the attack.

    With `attack_bound`, the largest set that is found for it. With `barrier`, the largest bound for that set. With
    neither, the largest bound whose set keeps `min_volume`. Unless `degree`, `family` or `prover` chooses, every
    family that suits the plant is tried, and the best is returned.

    Args:
        plant: A plant, a plant file or the name of a built-in one.
        attack_bound: On |u - trim|, in the inputs' units: one number, or one per vulnerable input.
        barrier: An expression in the states, or a list of them, that is <= 0 on the set.
        degree: 2 for an ellipsoid. Above 2, the safe set cut by degree/2 quadrics, or one polynomial of that degree.
            For those two families the default is 4.
        continuous: Prove for continuous time, as the paper does. That does not cover a zero-order hold.
        family: Any name that `Certificate.family` reports, such as "polytope", "cells" or "cuts". There is a warning if
            the best set that its search proves is of another family.
        prover: "boxes" for branch and bound or "matrix" for matrix inequalities, which both ask for barrier functions.
        backup: Your own backup controller, which asks for tubes: a function from rows of states to rows of secure
            inputs, in the plant's units; or a trained controller, as `load_policy` takes it. It is not trusted, but
            must bring the plant to rest.
        min_volume: The volume fraction to keep. The default is the plant's own, or else half of what is kept
            with no attack. With `attack_bound` or `barrier`, a smaller set is an error.
        time_limit: Seconds, after which the best set proved by then is returned, with a warning in the log. The
            default is 50 for up to 4 states, or 110 to finish a proof that doubles the set; 280 for more states; and
            none for a barrier, a degree or a prover.
        progress: Show a progress bar. The default is to do so on a terminal.
        cache: Use a shipped or cached answer if there is one, and cache a new one.

    Returns:
        The certificate. `describe()` states its claim.

    Raises:
        InputError: An argument is malformed, or two contradict each other.
        SynthesisError: There is none. The message says "impossible" and why, or "not found" and what to try.
    """
    plant = load_plant(plant)
    options: dict[str, object] = {"barrier": barrier, "degree": degree, "prover": prover}
    options["backup"] = None if backup is None else as_backup(backup, plant)
    request = Request(plant, continuous, family, min_volume, time_limit, **options)
    bound = None if attack_bound is None else request.plant.bound(attack_bound)
    if bound is not None and not len(bound) and np.any(attack_bound):
        warnings.warn(f"attack_bound has no effect: {request.plant.name} has no vulnerable input", stacklevel=2)
    key = request.given() | ({} if bound is None else {"attack_bound": bound.tolist()})
    if cache and any(map(callable, key.values())):
        raise InputError("cache: an answer cannot be looked up by a function")
    certificate = store.recall(request.plant, key) if cache else None
    if certificate is None:
        with request.running(), bar(f"certifying {request.plant.name}", progress) as meter:
            portfolio = portfolio_for(request, bound, meter)
            certificate = portfolio.solve()
        if names := ", ".join(strategy.name for strategy in portfolio.strategies if strategy.cut_short):
            _log.warning("the time limit cut the search short (%s): a longer one may give more", names)
        record.share(certificate.digest)
        if cache:
            store.keep(certificate, key)
    request.warn_of_another_family(certificate)
    return certificate
