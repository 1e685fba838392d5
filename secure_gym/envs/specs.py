"""Environment specs that can be copied and written as JSON, whichever of our objects their arguments hold."""

from __future__ import annotations

import dataclasses
import enum
import os
import sys
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from .._support import brief
from ..certificate import Certificate
from ..errors import InputError
from ..files import write_json
from ..model.plant import Plant
from ..policies.policy import is_sb3_model, load_policy
from ..simulation import Attack, Goal, SensorAttack
from ..synthesis.store import load_certificate


def copyable(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments, with a `Policy` for each model. Gymnasium deep-copies specs, which a model does not survive."""
    with warnings.catch_warnings(action="ignore"):  # they are given where the policy is put to use
        return {key: load_policy(value) if is_sb3_model(value) else value for key, value in arguments.items()}


def as_data(value: Any, name: str) -> Any:
    """JSON data that our environments and wrappers take in place of the argument `name`."""
    if isinstance(value, enum.Enum):
        return value.value
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Certificate) and value.candidate.backup is not None:
        raise InputError(f"{name}: its backup controller is your own, and cannot be written as JSON; pickle the spec")
    if isinstance(value, Plant | Certificate):
        return value.to_dict()
    if isinstance(value, Attack | SensorAttack | Goal):
        return {field.name: as_data(getattr(value, field.name), name) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {key: as_data(part, name) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return [as_data(part, name) for part in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if name == "shield" and isinstance(value, type):
        module, title = value.__module__, value.__name__
        if getattr(sys.modules.get(module), title, None) is value:
            return f"{module}:{title}"
    raise InputError(
        f"{name}: {brief(value)} cannot be written as JSON; give a name, or the path of a saved policy, "
        'or "module:Class" for a shield'
    )


def read_certificate(value: Any) -> Any:
    """A certificate that `as_data` wrote, checked as any file is. Anything else is returned as it is."""
    if not isinstance(value, Mapping):
        return value
    with tempfile.TemporaryDirectory() as folder:
        return load_certificate(write_json(Path(folder) / "certificate.json", dict(value)))


def _fields(spec: EnvSpec) -> dict[str, Any]:
    return {field.name: getattr(spec, field.name) for field in dataclasses.fields(spec) if field.init}


class PortableSpec(EnvSpec):
    """A spec whose `to_json` writes plants, certificates, attacks and arrays as data."""

    @classmethod
    def of(cls, spec: EnvSpec | None) -> PortableSpec | None:
        return None if spec is None else cls(**_fields(spec) | {"kwargs": copyable(spec.kwargs)})

    def to_json(self) -> str:
        def written(arguments: Mapping[str, Any]) -> dict[str, Any]:
            return {name: as_data(value, name) for name, value in arguments.items()}

        wrappers = tuple(
            dataclasses.replace(wrapper, kwargs=wrapper.kwargs and written(wrapper.kwargs))
            for wrapper in self.additional_wrappers
        )
        return EnvSpec(**_fields(self) | {"kwargs": written(self.kwargs), "additional_wrappers": wrappers}).to_json()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EnvSpec) and _fields(self) == _fields(other)


class HasPortableSpec:
    """Keeps the spec that `gymnasium.make` assigns as a `PortableSpec`."""

    _spec: EnvSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        """The arguments that make this environment again."""
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = PortableSpec.of(spec)
