"""The plants that the paper's results are about."""

from ..errors import InputError
from ..model.plant import Plant
from ..model.readers.loading import load_plant


def _refuse(plant: Plant, departures: dict[str, bool]) -> None:
    found = [text for text, present in departures.items() if present]
    if found:
        raise InputError(
            f"the paper's method does not cover the plant {plant.name!r}, which {' and '.join(found)}; "
            "use secure_gym.synthesize or secure_gym.verify"
        )


def _geometric_departures(plant: Plant) -> dict[str, bool]:
    return {
        "has periodic states": len(plant.periodic) > 0,
        "relies on a [range] to bound its safe set": "range" in plant.to_dict(),
    }


def compact_plant(plant: Plant | str) -> Plant:
    """The plant, if its safe set is a compact set in Euclidean space."""
    plant = load_plant(plant)
    _refuse(plant, _geometric_departures(plant))
    return plant


def covered_plant(plant: Plant | str) -> Plant:
    """The plant, if it also runs in continuous time and the defender sees its true state at once."""
    plant = load_plant(plant)
    departures = {
        "is in discrete time": plant.discrete,
        "has a measurement error": bool(plant.measurement_error.any()),
        "has outputs": bool(plant.outputs),
        "has a delay": plant.delay > 0,
        str(plant.beyond_control_affine): bool(plant.beyond_control_affine),
        "has a one-sided disturbance": bool(plant.uncertain.middle.any()),
    }
    _refuse(plant, departures | _geometric_departures(plant))
    return plant
