"""`synthesize`: a stored answer, or a search."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from ..certificate import Certificate
from ..model.plant import Plant
from ..model.readers.loading import load_plant
from ..proofs import record
from . import store
from .progress import bar
from .request import Request, log


def synthesize(
    plant: Plant | str,
    attack_bound: ArrayLike | None = None,
    barrier: str | Sequence[str] | None = None,
    degree: int | None = None,
    continuous: bool = False,
    *,
    family: str | None = None,
    prover: str = "auto",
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
        continuous: Ask the paper's continuous-time question, which does not cover held inputs.
        family: "polytope", "cells", "union", "braking" or "ellipsoid"; or with a degree, "cuts" or "polynomial".
        prover: "boxes" for branch and bound or "matrix" for matrix inequalities, which both ask for barrier functions.
        min_volume: The share of the safe set to keep. The default is the plant's own, or else half of what is kept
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
    request = Request(load_plant(plant), barrier, degree, bool(continuous), family, prover, min_volume, time_limit)
    bound = None if attack_bound is None else request.plant.bound(attack_bound)
    key = request.given() | ({} if bound is None else {"attack_bound": bound.tolist()})
    key |= {name: float(key[name]) for name in ("degree", "min_volume", "time_limit") if name in key}
    if cache and (stored := store.recall(request.plant, key)):
        return stored

    from .solving import Solver  # here, since the searches import SciPy

    with request.running(), bar(f"certifying {request.plant.name}", progress) as meter:
        solver = Solver(request, meter)
        certificate = solver.solve(bound)
    if solver.cut_short:
        log.warning("the time limit cut the search short (%s): a longer one may give more", ", ".join(solver.cut_short))
    record.share(certificate.digest)
    if cache:
        store.keep(certificate, key)
    return certificate
