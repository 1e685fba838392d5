"""A claim in plain words."""

from collections.abc import Iterable

from .._support import Array
from ..model.plant import Plant
from .claim import BetweenSteps, Claim

_MOST_LISTED = 12
_LONGEST_LIMIT = 120  # characters


def _listed(parts: Iterable[str], separator: str = ", ") -> str:
    parts = list(parts)
    more = len(parts) - _MOST_LISTED
    return separator.join(parts[:_MOST_LISTED]) + (f"{separator}and {more} more" if more > 0 else "")


def _quantity(plant: Plant, name: str, value: float) -> str:
    return f"{value:.6g} {plant.units.get(name, '')}".strip()


def _attack(claim: Claim) -> str:
    plant = claim.plant
    parts = []
    for j, bound in zip(plant.vulnerable, claim.bound):
        name = plant.inputs[j]
        whole = " (its full range)" if bound >= plant.reach[j] else ""
        parts.append(f"{name} within {_quantity(plant, name, bound)} of its trim {plant.trim[j]:.6g}{whole}")
    return _listed(parts, "; ") or "no input"


def _defence(plant: Plant) -> str:
    names = [plant.inputs[j] for j in plant.secure]
    ranges = zip(names, plant.low[plant.secure], plant.high[plant.secure])
    parts = (f"{name} from {low:.6g} to {_quantity(plant, name, high)}" for name, low, high in ranges)
    return _listed(parts) or "no input"


def _disturbance(plant: Plant) -> str:
    if not plant.disturbance_box.any():
        return "none"
    where = "added at each step" if plant.discrete else "added to the derivatives"
    if isinstance(plant.disturbance, float):
        return f"up to {plant.disturbance:.6g} in the Euclidean norm, {where}"
    if plant.uncertain.middle.any():
        ranges = zip(plant.states, *plant.uncertain.disturbance_range)
        parts = (f"from {low:.6g} to {high:.6g} on {name}" for name, low, high in ranges if low or high)
        return f"{_listed(parts)}, {where}"
    bounds = _listed(f"{size:.6g} on {name}" for name, size in zip(plant.states, plant.disturbance_box) if size)
    return f"up to {bounds}, {where}"


def _unknown(plant: Plant) -> str:
    ranges = zip(plant.uncertain.names, *plant.uncertain.box)
    parts = _listed(f"{name} from {low:.6g} to {high:.6g}" for name, low, high in ranges)
    return f"{parts}; limits and trims use the nominal values"


def _accuracy(plant: Plant, names: Iterable[str], errors: Array) -> str:
    sizes = _listed(f"{_quantity(plant, name, size)} on {name}" for name, size in zip(names, errors) if size)
    return f"wrong by up to {sizes}" if errors.any() else "exact"


def _sensor(plant: Plant) -> str:
    values = {name: entry["value"] for name, entry in plant.to_dict().get("outputs", {}).items()}
    outputs = _listed(name if name == value else f"{name} = {value[:_LONGEST_LIMIT]}" for name, value in values.items())
    measured = f"measures only {outputs}" if outputs else "every state is measured"
    timing = f"{plant.delay} step{'s' * (plant.delay > 1)} late" if plant.delay else "with no delay"
    at_first = (plant.first_error != plant.measurement_error).any()
    first = f"; the first reading is {_accuracy(plant, plant.states, plant.first_error)}" * bool(at_first)
    return f"{measured}; {_accuracy(plant, plant.measured, plant.sensor_error)}, {timing}{first}"


def _observer(claim: Claim, error: Array) -> list[tuple[str, str]]:
    plant = claim.plant
    if claim.observer is None:
        return []
    first = _accuracy(plant, plant.states, plant.start_error)
    gaps = zip(plant.outputs, claim.observer.threshold)
    thresholds = _listed(f"{_quantity(plant, name, size)} on {name}" for name, size in gaps)
    narrowed = claim.presented.plant
    limits = claim.observer.walls(plant)
    if (narrowed.low != plant.low).any() or (narrowed.high != plant.high).any():
        limits.append(_defence(narrowed))
    return [
        *([("also keeps", f"{_listed(limits, '; ')}, which the observer's proof needs")] if limits else []),
        ("estimate", f"{_accuracy(plant, plant.states, error)}, if the first one is {first}"),
        ("alarm", f"when an output is further from its prediction than {thresholds}"),
    ]


def _timing(claim: Claim) -> str:
    plant = claim.plant
    if plant.discrete:
        return f"a discrete-time model with dt = {plant.dt:g} s: nothing is claimed between its samples"
    if claim.continuous:
        return "continuous: inputs that are held for a step are not covered"
    return f"secure inputs held for dt = {plant.dt:g} s; the attack may change at any instant"


def describe_claim(claim: Claim, family: str, share: str, between_steps: BetweenSteps, error: Array) -> str:
    """`error` bounds that of the estimate."""
    plant = claim.plant
    when = "at every sample" if plant.discrete else "at every instant"
    stays = "in that set" if between_steps == "set" else "safe (it may leave that set for a while)"
    limits = (text[:_LONGEST_LIMIT] + " ..." * (len(text) > _LONGEST_LIMIT) for text in plant.to_dict()["safe"])
    of = "the safe set" if plant.domain is plant.safe_set else "the safe set within the plant's range"
    lines = [
        ("attacked", _attack(claim)),
        ("secure", _defence(plant)),
        ("safe set", _listed(limits, "; ")),
        ("disturbance", _disturbance(plant)),
        *([("unknown", _unknown(plant))] if plant.uncertain.names else []),
        ("sensor", _sensor(plant)),
        *_observer(claim, error),
        ("time", _timing(claim)),
        ("certified set", f"{family}, {share} of {of}"),
        ("guarantee", f"from any state of the certified set, the shielded plant stays {stays} {when}"),
        *claim.shape.notes(claim.region).items(),
        *(("assumed", sentence) for sentence in plant.assumed),
    ]
    width = max(len(label) for label, _ in lines) + 1
    return "\n".join(f"{label + ':':<{width}} {text}" for label, text in lines)
