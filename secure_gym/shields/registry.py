"""Shields by name."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from .._support import Array, choice
from ..certificate import Certificate
from ..errors import InputError
from ..files import PathLike
from ..model.plant import Plant
from .base import Shield
from .baselines import CbfShield, PaperShield, barrier_gains
from .certified import CertifiedShield
from .custom import CustomShield, imported
from .defaults import certificate_for
from .faults import FAULTS, faulty_shield
from .predictive import PredictiveShield
from .switching import SwitchingShield

Setting = dict[str, float]  # keywords of a baseline

_BASELINES: dict[str, Callable[..., Shield]] = {
    "clamp": Shield,
    "cbf": CbfShield,
    "paper": PaperShield,
    "predictive": PredictiveShield,
}
_KEYWORDS = {"cbf": ("gain", "margin"), "paper": ("gain", "margin"), "predictive": ("horizon", "margin")}
_DEFAULT_MARGINS = {"cbf": 0.02, "paper": 0.0, "predictive": 0.02}
_WIDER_MARGINS = (0.1, 0.3)
_HORIZON_FACTORS = (1, 4)
_PROVED: dict[str, Callable[[Certificate], Shield]] = {"certified": CertifiedShield, "switching": SwitchingShield}
SHIELDS = ("none", *_BASELINES, *_PROVED)


def check_name(name: str) -> None:
    """Raise an `InputError` unless this is a built-in shield or a "module:Class" that can be imported."""
    if imported(name, "shield") is name:
        choice(name, [*SHIELDS, *FAULTS], "shield")


def is_tunable(spec: object) -> bool:
    """Whether this names a baseline that has settings."""
    return isinstance(spec, str) and spec in _KEYWORDS


def settings_to_try(spec: object, plant: Plant) -> list[Setting]:
    """A baseline's default setting and then others, by rising margin. Any other shield has one, which is empty.

    Raises:
        InputError: If the baseline cannot serve the plant.
    """
    if not is_tunable(spec):
        return [{}]
    name = str(spec)
    if name == "predictive":
        horizon = PredictiveShield(plant).horizon
        values = [factor * horizon for factor in _HORIZON_FACTORS]
    else:
        values = barrier_gains(plant, name)
    margins = _DEFAULT_MARGINS[name], *_WIDER_MARGINS
    return [dict(zip(_KEYWORDS[name], (value, margin))) for margin in margins for value in values]


class _Function:
    """A user's function of the state and the command, as a shield."""

    def __init__(self, function: Callable[[Array, Array], Any]) -> None:
        self.filter = function


def _is_filter_function(spec: object) -> bool:
    """Whether it needs two arguments. One that makes a shield needs only the certificate."""
    if isinstance(spec, type) or not callable(spec) or hasattr(spec, "filter"):
        return False
    try:
        inspect.signature(spec).bind(None)
    except TypeError:
        return True
    except ValueError:  # it has no signature
        pass
    return False


def _from_table(table: Mapping[str, Any], plant: Plant, certificate: Certificate) -> Shield:
    setting = dict(table)
    name = choice(setting.pop("kind", None), _KEYWORDS, "kind of shield")
    for key in setting:
        choice(key, _KEYWORDS[name], f"option of the {name} shield")
    return _BASELINES[name](plant, certificate.attack_bound, certificate, **setting)


def _built(spec: Any, plant: Plant, certificate: Certificate) -> object:
    if isinstance(spec, Mapping):
        return _from_table(spec, plant, certificate)
    if not isinstance(spec, str):
        return spec(certificate)
    if spec in _PROVED:
        return _PROVED[spec](certificate)
    if spec in _BASELINES:
        return _BASELINES[spec](plant, certificate.attack_bound, certificate)
    if spec in FAULTS:
        return faulty_shield(certificate, spec)
    found = imported(spec, "shield")
    return found(certificate) if _makes_a_shield(found) else found


def _makes_a_shield(spec: object) -> bool:
    return isinstance(spec, type) or (callable(spec) and not hasattr(spec, "filter") and not _is_filter_function(spec))


def make_shield(spec: Any, plant: Plant, certificate: Certificate | PathLike | None = None) -> Shield | None:
    """Make a shield from whatever stands for one.

    Every named shield takes its bound from the certificate, so that they are compared on equal terms.

    Args:
        spec: One of `SHIELDS`; a baseline with its setting, such as `{"kind": "cbf", "gain": 2, "margin": 0.1}`; a
            certificate; a result of the paper's Algorithm 1; or your own: an object with `filter(state, command)`,
            a function of those two, a class or a function that makes one from the certificate, or "module:name".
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
    if isinstance(spec, str | Mapping) or _makes_a_shield(spec):
        certificate = certificate_for(plant, certificate)
        spec = _built(spec, plant, certificate)
    if _is_filter_function(spec):
        spec = _Function(spec)
    if not isinstance(spec, Shield):
        return CustomShield(plant, spec, None if certificate is None else certificate_for(plant, certificate))
    if spec.plant.fingerprint != plant.fingerprint:
        raise InputError(f"shield: it was built for {spec.plant}, which is not the environment's {plant}")
    return spec
