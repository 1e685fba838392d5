"""What to say when no certificate was found: what was tried, and which change is proved to give one."""

import contextlib
from collections.abc import Iterator, Mapping

import numpy as np

from .. import clock
from .._support import Array
from ..algebra.tape import Tape
from ..certificate import Certificate
from ..checker import check
from ..errors import InputError, SynthesisError
from ..families.strategy import breakdowns
from ..model.plant import Plant
from .obstructions import obstruction
from .registry import STRATEGIES

_SHORTER_STEPS = (10, 1000)
_SMALLER_BOUNDS = (0.5, 0.1, 0.0)


def refuse_if_impossible(plant: Plant, bound: Array | None) -> None:
    if reason := obstruction(plant, bound):
        raise SynthesisError(f"a certificate for {plant.name} is impossible: {reason}.")


def _is_provable(plant: Plant, bound: Array) -> bool:
    proposals = (strategy.any_set(plant, bound) for strategy in STRATEGIES.values())
    return any(found and check(*found) for found in proposals)


def _changes(plant: Plant, bound: Array, restricted: bool) -> Iterator[tuple[str, Mapping[str, object], Array]]:
    """Each with its cause in words, its changed keys and its bound. The mildest come first."""
    if restricted:
        yield "another family serves: a set was proved without `family` and its options", {}, bound
    for factor in () if plant.discrete else _SHORTER_STEPS:
        dt = plant.dt / factor
        yield f"dt = {plant.dt:g} is too long for it: a set was proved with dt = {dt:g}", {"dt": dt}, bound
    if plant.delay:
        yield "the delay is too long for it: a set was proved with none", {"delay": 0}, bound
    if plant.measurement_error.any():
        yield "the measurement error is too large for it: a set was proved with none", {"measurement_error": 0}, bound
    for fraction in _SMALLER_BOUNDS if bound.any() else ():
        attack = f"{fraction:g} times this bound" if fraction else "no attack"
        yield f"the attack bound is too large for it: a set was proved with {attack}", {}, fraction * bound
    if plant.disturbance_box.any():
        yield "the disturbance is too large for it: a set was proved with none", {"disturbance": 0}, bound
    ideal: dict[str, float] = {"disturbance": 0, "measurement_error": 0, "delay": 0}
    ideal |= {} if plant.discrete else {"dt": plant.dt / _SHORTER_STEPS[-1]}
    yield (
        "no one change helped, but a set was proved with no attack, no disturbance and an ideal, fast sensor",
        ideal,
        0 * bound,
    )


def _remedy(plant: Plant, bound: Array, restricted: bool) -> str | None:
    with contextlib.suppress(clock.OutOfTime):
        for words, keys, smaller in _changes(plant, bound, restricted):
            clock.check()
            with contextlib.suppress(InputError, *breakdowns()):  # a change may leave no valid plant
                if _is_provable(plant.replace(**keys) if keys else plant, smaller):
                    return words
    return None


def _imbalance(plant: Plant) -> str | None:
    if plant.at_rest:
        return None
    rate = Tape(plant.drift, plant.n)(plant.equilibrium)
    worst = int(np.abs(rate / plant.scale).argmax())
    return (
        f"the operating point is not an equilibrium ({plant.states[worst]}' = {rate[worst]:.4g} there), "
        "which most families need"
    )


def not_found(plant: Plant, bound: Array, tried: Mapping[str, str], restricted: bool) -> SynthesisError:
    """`tried` has the failure of each family. With `restricted`, the user chose them."""
    timed_out = clock.left() < 0 or "the time ran out" in tried.values()
    findings = [finding for finding in (_imbalance(plant), _remedy(plant, bound, restricted)) if finding]
    advice = (
        "; also, ".join(findings)
        or "no cause was established. Try wider input limits, or narrower limits around the operating point"
    )
    lines = [f"a certificate for {plant.name} was not found: {advice}."]
    lines += ["A longer `time_limit` may help."] * timed_out
    lines += [f"  {name}: {failure or 'it promised no set'}" for name, failure in tried.items()]
    return SynthesisError("\n".join(lines))


def too_small(found: Certificate, asked: float, unattacked: bool) -> SynthesisError:
    """For a request to keep a volume fraction. What was `found` keeps less, or is for no attack."""
    kept = found.volume_fraction
    digits = next((digits for digits in range(4, 17) if f"{kept:.{digits}g}" != f"{asked:.{digits}g}"), 17)
    cause = f": {'even with no attack, ' * unattacked}the largest set proved keeps {kept:.{digits}g}. Lower min_volume."
    if kept >= asked:
        cause = f" for any attack, although one keeps {kept:.4g} with none. Lower min_volume, or give an attack bound."
    opening = f"a certificate for {found.plant.name} that keeps {asked:.{digits}g} of the safe set was not found"
    return SynthesisError(opening + cause)
