"""Shields by name."""

from collections.abc import Callable
from typing import Any

from .._support import Array, choice
from ..certificate import Certificate
from ..errors import InputError
from ..files import PathLike
from ..model.plant import Plant
from .base import Shield
from .baselines import CbfShield, PaperShield
from .certified import CertifiedShield
from .custom import CustomShield, imported
from .defaults import certificate_for
from .faults import FAULTS, faulty_shield
from .predictive import PredictiveShield
from .switching import SwitchingShield

_BASELINES: dict[str, Callable[[Plant, Array, Certificate], Shield]] = {
    "clamp": Shield,
    "cbf": CbfShield,
    "paper": PaperShield,
    "predictive": PredictiveShield,
}
_PROVED: dict[str, Callable[[Certificate], Shield]] = {"certified": CertifiedShield, "switching": SwitchingShield}
SHIELDS = ("none", *_BASELINES, *_PROVED)


def check_name(name: str) -> None:
    """Raise an `InputError` unless this is a built-in shield or a "module:Class" that can be imported."""
    if imported(name, "shield") is name:
        choice(name, [*SHIELDS, *FAULTS], "shield")


def _from_name(name: str | type, plant: Plant, certificate: Certificate) -> object:
    if isinstance(name, type):
        return name(certificate)
    if name in _PROVED:
        return _PROVED[name](certificate)
    if name in _BASELINES:
        return _BASELINES[name](plant, certificate.attack_bound, certificate)
    if name in FAULTS:
        return faulty_shield(certificate, name)
    return imported(name, "shield")(certificate)


def make_shield(spec: Any, plant: Plant, certificate: Certificate | PathLike | None = None) -> Shield | None:
    """Make a shield from whatever stands for one.

    Every named shield takes its bound from the certificate, so that they are compared on equal terms.

    Args:
        spec: One of `SHIELDS`, a certificate, a result of the paper's Algorithm 1, a shield, any object with
            `filter(state, command)`, or a class or "module:Class", which is called with the certificate.
        plant: The plant to shield.
        certificate: A certificate or its file. By default the plant's own.

    Returns:
        The shield, or None for None and "none".

    Raises:
        InputError: If `spec` is no shield, or was built for another plant, or cannot serve this one.
    """
    if isinstance(spec, str):
        check_name(spec)
    if spec is None or (isinstance(spec, str) and spec == "none"):
        return None
    if isinstance(spec, Certificate):
        certificate = spec
        spec = "certified"
    if hasattr(certificate, "paper_shield"):
        if spec != "paper":
            raise InputError('a result of Algorithm 1 is for continuous time, and suits only shield="paper"')
        spec = certificate
    if hasattr(spec, "paper_shield"):
        spec = spec.paper_shield()
    if isinstance(spec, str | type):
        certificate = certificate_for(plant, certificate)
        spec = _from_name(spec, plant, certificate)
    if not isinstance(spec, Shield):
        return CustomShield(plant, spec, None if certificate is None else certificate_for(plant, certificate))
    if spec.plant.fingerprint != plant.fingerprint:
        raise InputError(f"shield: it was built for {spec.plant}, which is not the environment's {plant}")
    return spec
