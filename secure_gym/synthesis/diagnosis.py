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
from ..families.strategy import OUT_OF_TIME, breakdowns
from ..model.plant import Plant
from . import range_rule
from .obstructions import obstruction
from .registry import STRATEGIES

_SHORTER_STEPS = (10, 1000)
_SMALLER_BOUNDS = (0.5, 0.1, 0.0)
_WIDER = 4  # times, of the ranges or of the secure inputs' limits

_Change = tuple[str, Mapping[str, object], Array]


def refuse_if_impossible(plant: Plant, bound: Array | None) -> None:
    if reason := obstruction(plant, bound):
        raise SynthesisError(f"a certificate for {plant.name} is impossible: {reason}.")


def is_provable(plant: Plant, bound: Array) -> bool:
    proposals = (strategy.any_set(plant, bound) for strategy in STRATEGIES.values())
    return any(found and check(*found) for found in proposals)


def _widened(low: float, centre: float, high: float) -> list[float]:
    return [centre + _WIDER * (low - centre), centre + _WIDER * (high - centre)]


def _wider_ranges(plant: Plant) -> dict[str, list[float]]:
    centre = dict(zip(plant.states, plant.equilibrium.tolist()))
    return {state: _widened(low, centre[state], high) for state, (low, high) in range_rule.ranges(plant).items()}


def _wider_inputs(plant: Plant) -> dict[str, dict]:
    inputs = dict(plant.to_dict()["inputs"])
    for entry in inputs.values():
        if not entry["vulnerable"]:
            entry["low"], entry["high"] = _widened(entry["low"], entry["trim"], entry["high"])
    return inputs


def _changes(plant: Plant, bound: Array, restricted: bool) -> Iterator[_Change]:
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
    if range_rule.open_sides(plant).any():
        words = f"a set must stay within `[range]`, which is too narrow: one was proved with {_WIDER} times the width"
        yield words, {"range": _wider_ranges(plant)}, bound
    for fraction in _SMALLER_BOUNDS if bound.any() else ():
        attack = f"{fraction:g} times this bound" if fraction else "no attack"
        yield f"the attack bound is too large for it: a set was proved with {attack}", {}, fraction * bound
    if plant.disturbance_box.any():
        yield "the disturbance is too large for it: a set was proved with none", {"disturbance": 0}, bound
    if len(plant.secure):
        words = f"the secure inputs are too weak for it: a set was proved with limits {_WIDER} times as wide"
        yield words, {"inputs": _wider_inputs(plant)}, bound
    ideal: dict[str, float] = {"disturbance": 0, "measurement_error": 0, "delay": 0}
    ideal |= {} if plant.discrete else {"dt": plant.dt / _SHORTER_STEPS[-1]}
    yield (
        "no one change helped, but a set was proved with no attack, no disturbance and an ideal, fast sensor",
        ideal,
        0 * bound,
    )


def _remedy(plant: Plant, changes: Iterator[_Change]) -> str | None:
    for words, keys, smaller in changes:
        clock.check()
        with contextlib.suppress(InputError, *breakdowns()):  # a change may leave no valid plant
            if is_provable(plant.replace(**keys) if keys else plant, smaller):
                return words
    return None


def range_in_the_way(plant: Plant, bound: Array) -> str | None:
    """A finding on the rule that states stay within their ranges, if it was shown to be a cause in the time left."""
    with contextlib.suppress(clock.OutOfTime):
        return range_rule.driven_out(plant, bound) or range_rule.kept_but_for_the_rule(plant, bound)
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


def not_found(
    plant: Plant, bound: Array, tried: Mapping[str, str], restricted: bool, cause: str | None
) -> SynthesisError:
    """`tried` has the failure of each family. With `restricted`, the user chose them. A `cause` may be known."""
    late = [name for name, failure in tried.items() if failure == OUT_OF_TIME]
    changes = (change for change in _changes(plant, bound, restricted) if not cause or "range" in change[1])
    remedy, is_unfinished = None, False
    try:
        remedy = _remedy(plant, changes)
    except clock.OutOfTime:
        is_unfinished = not cause
    findings = [finding for finding in (cause, remedy, None if cause else _imbalance(plant)) if finding]
    if late:
        findings.append(f"the time ran out before every family was searched ({', '.join(late)})")
    elif is_unfinished:
        findings.append("the time ran out while a cause was sought")
    lines = [
        f"a certificate for {plant.name} was not found: {'; also, '.join(findings) or 'no cause was established'}."
    ]
    lines += ["A longer `time_limit` may help."] * (bool(late) and not cause)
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
