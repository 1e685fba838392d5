"""Which actuator to protect first: the attack that can be allowed on each input, as in the paper's Remark 1."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._support import Array, whole
from ..certificate import Certificate
from ..errors import InputError, SynthesisError
from ..files import PathLike, header
from ..model.plant import Plant
from ..model.readers.loading import load_plant
from ..plants import BUILT_IN
from .entry import synthesize
from .obstructions import obstruction
from .progress import bar
from .request import Request

KIND = "ranking"
VERSION = 1
_MAX_CHOICES = 200  # each takes a synthesis of its own
_KEPT = 0.5  # by default, of the smallest set that an input leaves when it is stuck at its trim
_STATUSES = ("impossible", "not found", "proved")  # in the order of the ranking

Choice = tuple[str, ...]


def attacked_in_turn(plant: Plant, most: int) -> dict[Choice, Plant]:
    """The plant for every choice of up to `most` attacked inputs, with all its other inputs secure."""
    if not plant.m:
        raise InputError("the plant has no input that could be attacked")
    sizes = range(1, min(whole(most, "k"), plant.m) + 1)
    count = sum(math.comb(plant.m, size) for size in sizes)
    if count > _MAX_CHOICES:
        raise InputError(f"{count} choices of attacked inputs are more than the limit of {_MAX_CHOICES}")
    choices = (names for size in sizes for names in itertools.combinations(plant.inputs, size))
    return {names: plant.replace(vulnerable=names, min_volume=None) for names in choices}


def fraction_of_range(plant: Plant, bound: Array) -> float:
    """Of the attacked input that is allowed least."""
    return float((bound / plant.bound(None)).min())


class RankedInput(NamedTuple):
    """The attack that one input tolerates while the others defend.

    Attributes:
        input: Its name.
        status: "proved"; "not found", which leaves open whether a certificate exists; or "impossible".
        fraction: The proved bound over the input's range, which is from its trim to its farther limit; or None.
        certificate: The proof, of the family that gave the largest bound; or None.
        reason: Why there is none, or why its bound is 0; else None.
    """

    input: str
    status: str
    fraction: float | None = None
    certificate: Certificate | None = None
    reason: str | None = None


@dataclass(frozen=True)
class Ranking:
    """The inputs, least tolerant first. It can be iterated and indexed, and printing it shows the table.

    Attributes:
        plant: The plant.
        min_volume: The fraction of the safe set that every certificate keeps. None if no input has one.
        inputs: A `RankedInput` for each.
    """

    plant: Plant
    min_volume: float | None
    inputs: list[RankedInput]

    def __iter__(self) -> Iterator[RankedInput]:
        return iter(self.inputs)

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, place: int) -> RankedInput:
        return self.inputs[place]

    def to_dict(self) -> dict[str, Any]:
        """The content of ranking.json."""
        rows = [
            {
                "input": name,
                "status": status,
                "fraction": fraction,
                "attack_bound": proof and proof.attack_bound.item(),
                "range": float(self.plant.reach[self.plant.inputs.index(name)]),
                "family": proof and proof.family,
                "volume_fraction": proof and proof.volume_fraction,
                "volume_is_estimate": proof and proof.volume_is_estimate,
                "reason": reason,
            }
            for name, status, fraction, proof, reason in self
        ]
        terms = {"plant": self.plant.name, "min_volume": self.min_volume, "assumed": list(self.plant.assumed)}
        return header(KIND, VERSION) | terms | {"inputs": rows}

    def __str__(self) -> str:
        labels = [self.plant.label(entry.input) for entry in self]
        width = max(map(len, ["input", *labels]))
        lines = [f"{'input':<{width}}  {'of its range':>12}  {'bound':>9}  {'family':<10}  volume kept"]
        for label, (_, status, fraction, proof, _) in zip(labels, self):
            figures = f"{status:>12}"
            if proof:
                volume = f"{100 * proof.volume_fraction:.3g}%" + " (estimate)" * proof.volume_is_estimate
                figures = f"{fraction:>12.1%}  {proof.attack_bound.item():>9.4g}  {proof.family:<10}  {volume}"
            lines.append(f"{label:<{width}}  {figures}")
        lines += ["", "Each input is attacked alone, and all the others defend."]
        if self.min_volume is not None:
            lines.append(f"Each set keeps at least {100 * self.min_volume:.3g}% of the safe set; less may allow more.")
        lines += [f"{entry.input}: {entry.reason.splitlines()[0]}" for entry in self if entry.reason]
        if any(entry.status == "not found" for entry in self):
            lines.append('"not found" is not "impossible": a longer search or a smaller volume may prove a bound.')
        lines += [f"assumed: {sentence}" for sentence in self.plant.assumed]
        return "\n".join(lines)


def _attempt(plant: Plant, bound: Array | None, **options: Any) -> RankedInput:
    name = plant.inputs[plant.vulnerable.item()]
    try:
        proof = synthesize(plant, bound, progress=False, **options)
    except SynthesisError as error:
        return RankedInput(name, "impossible" if obstruction(plant, bound) else "not found", reason=str(error))
    return RankedInput(name, "proved", fraction_of_range(plant, proof.attack_bound), proof)


def _urgency(entry: RankedInput) -> tuple[int, float, float]:
    """Of two inputs that tolerate as much, the one that leaves the smaller set comes first."""
    volume = entry.certificate.volume_fraction if entry.certificate else 0.0
    return _STATUSES.index(entry.status), entry.fraction or 0.0, volume


def rank(
    plant: Plant | PathLike,
    *,
    min_volume: float | None = None,
    family: str | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    cache: bool = False,
) -> Ranking:
    """Order the inputs by how little an attack on each can be allowed.

    Each input is taken as the only vulnerable one, and gets the largest bound that `synthesize` proves. A bound depends
    on the volume that its set keeps, so all keep the same.

    Args:
        plant: A plant, a plant file or the name of a built-in one. Which inputs it calls vulnerable plays no part.
        min_volume: The fraction of the safe set to keep. The default is the plant's own, or else half of the smallest
            set that an input leaves when it is stuck at its trim, which takes one more search for each input.
        family: As for `synthesize`. By default the best for each input.
        time_limit: Seconds for each search.
        progress: Show a progress bar. The default is to do so on a terminal.
        cache: Use cached answers, and cache new ones.

    Returns:
        The ranking. Inputs with no certificate come first.

    Raises:
        InputError: An argument is malformed, or the plant has no input.
    """
    is_file = not isinstance(plant, Plant) and plant not in BUILT_IN
    plant = load_plant(plant, vulnerable=()) if is_file else load_plant(plant)  # a file of matrices may name none
    floor = Request(plant, family=family, min_volume=min_volume, time_limit=time_limit).min_volume or plant.min_volume
    options = {"family": family, "time_limit": time_limit, "cache": cache}
    plants = list(attacked_in_turn(plant, 1).values())
    with bar(f"ranking the inputs of {plant.name}", progress, len(plants) * (1 if floor else 2), "search") as meter:

        def attempt(attacked: Plant, bound: Array | None = None, **request: Any) -> RankedInput:
            found = _attempt(attacked, bound, **request, **options)
            meter.update()
            return found

        stuck = {} if floor else {attacked: attempt(attacked, attacked.bound(0)) for attacked in plants}
        if volumes := [entry.certificate.volume_fraction for entry in stuck.values() if entry.certificate]:
            floor = _KEPT * min(volumes) or None
        entries = []
        for attacked in plants:
            calm = stuck.get(attacked)
            entry = calm if calm and not calm.certificate else attempt(attacked, min_volume=floor)
            entries.append(calm._replace(reason=entry.reason) if calm and not entry.certificate else entry)
    return Ranking(plant, floor, sorted(entries, key=_urgency))
