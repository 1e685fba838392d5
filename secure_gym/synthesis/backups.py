"""A user's backup controller, as tubes call it."""

from collections.abc import Callable

from .._support import Array, brief
from ..errors import InputError
from ..model.plant import Plant


def as_backup(backup: object, plant: Plant) -> Callable[[Array], Array]:
    """A function from rows of states to rows of secure inputs."""
    if not len(plant.secure):
        raise InputError(f"backup: {plant.name} has no secure input for it to set")
    if not callable(backup):
        raise InputError(
            f"backup: expected a function from rows of states to rows of secure inputs, got {brief(backup)}"
        )
    return backup
