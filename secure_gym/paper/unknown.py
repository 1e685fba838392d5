"""Remark 1: one set, and bounds that hold whichever inputs turn out to be attacked.

The shield need not know whether or when an attack comes. It must know which inputs may be attacked: the
monitor clamps those, and the others must stay free to defend. It then uses that choice's certificate.
"""

import contextlib
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypedDict, Unpack, cast

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .. import clock
from .._support import Array, choice, suggest
from ..certificate import Certificate
from ..errors import InputError, SynthesisError
from ..families.barriers.search.ellipsoids import Ellipsoids
from ..families.barriers.search.lmi import EllipsoidSearch
from ..families.barriers.search.shapes import Candidate, ellipsoid
from ..model.plant import Plant
from ..synthesis import synthesize
from ..synthesis.progress import bar
from ..synthesis.ranking import Choice, attacked_in_turn, fraction_of_range
from .algorithm import Algorithm1Result, algorithm1, schedule, shrinking_bounds, until_success
from .scope import covered_plant

Proof = Certificate | Algorithm1Result

_OPTIONS = {"default": ("continuous",), "algorithm1": ("eps1", "eps2", "n_c0", "n_max", "barrier")}
_HARDEST_CHOICES = 3  # whose own sets are tried as the common one
_KEPT_VOLUME = 0.5  # of the set that needs to withstand no attack; the rest is traded for bound
_FIRST_SHARE = 0.02  # of the attack, which a set shaped for none should withstand
_LEVEL_SET_SIZES = (0.9, 0.5, 0.25)


class Options(TypedDict, total=False):
    """The first is for the default method, and the others are those of `algorithm1`."""

    continuous: bool
    eps1: float | None
    eps2: float | None
    n_c0: int | None
    n_max: int | None
    barrier: str | None


class Tolerance(TypedDict):
    """The fraction of these inputs' range that is proved tolerable on the common set, and on a set of their own."""

    attacked: Choice
    common: float | None
    alone: float | None


class _Proofs(NamedTuple):
    """One for each choice. `common` is empty unless a set was found that suits them all."""

    alone: Sequence[Proof | None]
    common: Sequence[Proof] = ()


@dataclass(frozen=True)
class Remark1Result:
    """One set for every choice of attacked inputs. Printing it shows the table.

    Attributes:
        attack_bound: One bound per input, in its units, valid on the common set in every choice that includes the
            input. None if no common set was found.
        results: Each choice's proof for that set, by the names of its inputs.
        table: A `Tolerance` for each choice, the most dangerous first.
    """

    attack_bound: Array | None
    results: dict[Choice, Proof]
    table: list[Tolerance]

    @property
    def found(self) -> bool:
        """A common set was found."""
        return self.attack_bound is not None

    def __str__(self) -> str:
        def percent(share: float | None) -> str:
            return "none" if share is None else f"{share:.1%}"

        lines = [f"{'attacked':<24}{'on the common set':>20}{'on its own set':>18}"]
        for row in self.table:
            lines.append(f"{', '.join(row['attacked']):<24}{percent(row['common']):>20}{percent(row['alone']):>18}")
        return "\n".join(lines)


def _share(plant: Plant, proof: Proof | None) -> float | None:
    if proof is None or proof.attack_bound is None:
        return None
    return fraction_of_range(plant, proof.attack_bound)


def _by_algorithm1(plants: list[Plant], options: Options) -> _Proofs:
    """Invariance is not monotone in c, so each candidate c is checked against every choice."""
    eps1 = options.get("eps1")
    steps = options.get("eps2"), options.get("n_c0"), options.get("n_max")
    alone = [algorithm1(plant, eps1, *steps, options.get("barrier")) for plant in plants]
    if not all(result.found for result in alone):
        return _Proofs(alone)
    conditions = [result.condition for result in alone]
    for points, level in schedule(conditions[0], *steps):
        mesh = conditions[0].mesh(level, points)
        common = [
            Algorithm1Result(until_success(each.check(mesh, level, shrinking_bounds(each.plant, eps1))), each)
            for each in conditions
        ]
        if all(result.found for result in common):
            return _Proofs(alone, common)
    return _Proofs(alone)


def _candidate(certificate: Certificate) -> Candidate:
    """An ellipsoid's certificate always has its set in this form."""
    return cast(Candidate, certificate.candidate)


def _joint_set(search: Ellipsoids, plants: list[Plant], frame: Array) -> list[Candidate]:
    """The ellipsoid with the largest common fraction of the bounds, if one is found."""
    unattacked = search.common_ellipsoid(plants, [plant.bound(0) for plant in plants], None, frame, 1.0)
    if not unattacked:
        return []
    region = unattacked[0].region
    floor = region.log_volume + math.log(_KEPT_VOLUME)
    full_bounds = [plant.bound(None) for plant in plants]
    attacked = search.common_ellipsoid(plants, full_bounds, floor, region.frame, _FIRST_SHARE)
    return [_candidate((attacked or unattacked)[0])]


def _candidates(searches: list[Ellipsoids], alone: list[Certificate]) -> Iterator[Candidate]:
    """Sets that may suit every choice, the most promising first."""
    first = searches[0]
    if first.by_boxes and len(searches) > 1:
        smallest = min((certificate.region for certificate in alone), key=lambda region: region.log_volume)
        yield from _joint_set(first, [search.plant for search in searches], smallest.frame)
    with contextlib.suppress(SynthesisError):  # a set that needs no defender suits any choice
        undefended = first.plant.replace(vulnerable=first.plant.inputs)
        yield _candidate(synthesize(undefended, degree=2, continuous=first.continuous, progress=False))
    hardest = sorted(alone, key=lambda certificate: _share(certificate.plant, certificate) or 0)[:_HARDEST_CHOICES]
    yield from map(_candidate, hardest)
    # An optimal set has no slack for another choice; a regulator's level sets have plenty.
    for certificate, size in itertools.product(hardest, _LEVEL_SET_SIZES):
        plant = certificate.plant
        yield ellipsoid(plant, plant.equilibrium, size * EllipsoidSearch(plant, first.continuous).frame)


def _by_default_prover(plants: list[Plant], continuous: bool, meter: tqdm) -> _Proofs:
    alone: list[Certificate | None] = []
    for plant in plants:
        try:
            alone.append(synthesize(plant, degree=2, continuous=continuous, progress=False))
        except SynthesisError:
            alone.append(None)
        meter.update()
    found = [certificate for certificate in alone if certificate is not None]
    if len(found) < len(alone):
        return _Proofs(alone)
    searches = [Ellipsoids(plant, plant.bound(None), continuous) for plant in plants]
    for candidate in _candidates(searches, found):
        if all(search.decide(candidate, search.bound(0.0)) for search in searches):  # quick, before any bisection
            common = [proof for search in searches if (proof := search.largest_bound_for(candidate))]
            if len(common) == len(searches):
                return _Proofs(alone, common)
    return _Proofs(alone)


def _ranking(choices: list[Choice], plants: list[Plant], proofs: _Proofs) -> list[Tolerance]:
    table = [
        Tolerance(attacked=names, common=_share(plant, common), alone=_share(plant, alone))
        for names, plant, alone, common in itertools.zip_longest(choices, plants, proofs.alone, proofs.common)
    ]
    return sorted(table, key=lambda row: [-1 if share is None else share for share in (row["common"], row["alone"])])


def remark1(
    plant: Plant | str, k: int = 1, method: str = "default", progress: bool | None = None, **options: Unpack[Options]
) -> Remark1Result:
    """Find one set, and a bound for each input, that hold for every choice of up to k attacked inputs.

    Args:
        plant: A plant, or a name or path for `load_plant`. Its own vulnerable inputs and `min_volume` play no part.
        k: The most inputs that are attacked at once.
        method: "default" for ellipsoids with certificates, or "algorithm1".
        progress: Whether to show a progress bar. By default only on a terminal.
        **options: `continuous` for the default method, as in `synthesize`, or the options of `algorithm1`.

    Returns:
        The result, whether or not a common set was found.

    Raises:
        InputError: The paper does not cover the plant, an option does not suit the method, or there are more than
            200 choices.
    """
    plant = covered_plant(plant)
    known = _OPTIONS[choice(method, _OPTIONS, "method")]
    for name in options:
        if name not in known:
            raise InputError(f"the method {method!r} has no option {name!r}; {suggest(name, known)}")
    by_choice = attacked_in_turn(plant, k)
    choices, plants = list(by_choice), list(by_choice.values())
    with bar("every choice of attacked inputs", progress) as meter, clock.reporting(meter.update), threadpool_limits(1):
        if method == "algorithm1":
            proofs = _by_algorithm1(plants, options)
        else:
            proofs = _by_default_prover(plants, options.get("continuous", False), meter)
    table = _ranking(choices, plants, proofs)
    if not proofs.common:
        return Remark1Result(None, {}, table)
    bound = plant.reach.copy()
    for attacked, proof in zip(plants, proofs.common):
        assert proof.attack_bound is not None
        bound[attacked.vulnerable] = np.minimum(bound[attacked.vulnerable], proof.attack_bound)
    return Remark1Result(bound, dict(zip(choices, proofs.common)), table)
