"""An attacker's settings, written on its spaces. These are all that a saved model keeps of its environment."""

import copy
from collections.abc import Mapping
from typing import Any, TypeVar

import gymnasium as gym

from ..files import check_header, header

Space = TypeVar("Space", bound=gym.Space[Any])

ATTACK_SETTINGS = ("bound", "hold", "disturbs", "spoofs")
_KIND = "attack settings"
_VERSION = 1
_ATTRIBUTE = "secure_gym_attack"  # plain data, so that the model still loads without this package


def with_attack(space: Space, settings: Mapping[str, Any]) -> Space:
    """An equal space that records these settings. Mark both of an attacker's spaces, as a wrapper may replace one."""
    marked = copy.deepcopy(space)
    setattr(marked, _ATTRIBUTE, header(_KIND, _VERSION) | dict(settings))
    return marked


def recorded_attack(*spaces: gym.Space[Any]) -> dict[str, Any]:
    """The settings on the first of these spaces that has any."""
    for space in spaces:
        if (record := getattr(space, _ATTRIBUTE, None)) is not None:
            check_header(record, _KIND, _VERSION, "the model's record of its attack")
            return {key: record[key] for key in ATTACK_SETTINGS}
    return {}
