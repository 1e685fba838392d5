"""One seed: draw a plant, have it certified, and put the certificate on trial."""

import logging
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from secure_gym import Certificate, Plant, SecureGymError

from . import features, uses
from .dice import Dice
from .draft import Unsuited
from .environment import run_environment
from .families import FAMILIES, Request
from .findings import CHANGED, Findings
from .model import Model
from .shields import SHIELDS
from .starts import Starts, find_starts
from .trial import Trial

_HURRIED = 0.4  # a search that took this fraction of its time limit may have been changed by it
_IN_AN_ENVIRONMENT = 0.25  # of the plants


@dataclass(frozen=True)
class Settings:
    """Naming the family that a seed would draw changes nothing. `without` has features and uses to leave out."""

    family: str | None = None
    time_limit: float = 3.0  # seconds for each search
    without: frozenset[str] = frozenset()


@dataclass
class Case:
    """What became of one seed.

    Attributes:
        setback: Why no episode was run, or empty.
        proved_as: The family that the certificate reports.
        promises: How many steps were judged under a status that promises safety.
    """

    seed: int
    settings: Settings
    family: str
    features: list[str]
    table: dict[str, Any]
    setback: str = ""
    proved_as: str = ""
    bound: list[float] = field(default_factory=list)
    uses: set[str] = field(default_factory=set)
    promises: int = 0
    findings: Findings = field(default_factory=Findings)
    hurried: bool = False
    cpu_seconds: float = 0.0


def quieten() -> None:
    """Many searches meet their time limit, and each would say so."""
    logging.getLogger("secure_gym").setLevel(logging.ERROR)


def draw_plant(seed: int, settings: Settings) -> tuple[str, Model, list[str]]:
    """The family, the plant and its features."""
    weights = [entry.weight for entry in FAMILIES.values()]
    family = settings.family or Dice(seed, "family").pick(list(FAMILIES), weights)
    n = Dice(seed, "size").pick([1, 2, 3], FAMILIES[family].sizes)
    draft, names = features.draw(seed, n, {**FAMILIES[family].probabilities, **dict.fromkeys(settings.without, 0.0)})
    return family, Model(draft), names


def run_case(seed: int, settings: Settings) -> Case:
    began = time.process_time()
    family, model, names = draw_plant(seed, settings)
    case = Case(seed, settings, family, names, model.table())
    with warnings.catch_warnings(action="ignore"), case.findings.no_error("certifying"):
        if certificate := _certify(case, model):
            with np.errstate(all="ignore"):  # episodes that have lost the guarantee may overflow
                _judge(case, model, certificate)
    case.cpu_seconds = time.process_time() - began
    return case


def _certify(case: Case, model: Model) -> Certificate | None:
    time_limit = case.settings.time_limit
    began = time.monotonic()
    try:
        request = Request(model, Plant(case.table), Dice(case.seed, "request"), time_limit)
        model.adopt_working_ranges(request.plant.low, request.plant.high)
        certificate = FAMILIES[case.family].certify(request)
    except SecureGymError as error:
        case.setback = f"{type(error).__name__}: {error}"
        return None
    finally:
        case.hurried = time.monotonic() - began > _HURRIED * time_limit
    case.proved_as = certificate.family
    case.bound = certificate.attack_bound.tolist()
    return certificate


def _judge(case: Case, model: Model, certificate: Certificate) -> None:
    seed, findings = case.seed, case.findings
    starts = find_starts(model, certificate, Dice(seed, "starts"), findings)
    if starts is None:
        case.setback = "the certified set is too small to hit"
        return
    for name, duplicate in _draw_uses(case, uses.ON_CERTIFICATES, "certificate").items():
        with findings.no_error(name):
            certificate = duplicate(certificate)
            if not (certificate.barrier(starts.states) <= 0).all():
                findings.add(CHANGED, f"{name} has lost states of its set")

    with findings.no_error("the certified shield"):
        _try_shield(case, model, certificate, starts, "certified")
    for name in Dice(seed, "shield").shuffled([name for name in SHIELDS if name != "certified"]):
        if SHIELDS[name].simulates and model.may_slide:
            continue
        with findings.no_error(f"the {name} shield"), suppress(Unsuited):
            _try_shield(case, model, certificate, starts, name)
            break  # one other shield for each plant

    dice = Dice(seed, "environment")
    if dice.chance(_IN_AN_ENVIRONMENT) and not model.may_slide:
        case.uses.add("environment")
        with findings.no_error("the environment"):
            run_environment(model, certificate, starts, dice, findings)


def _try_shield(case: Case, model: Model, certificate: Certificate, starts: Starts, name: str) -> None:
    trial = Trial(model, certificate, SHIELDS[name], starts, Dice(case.seed, name), case.findings)
    between_steps = _draw_uses(case, uses.BETWEEN_STEPS, name)
    on_calls = _draw_uses(case, uses.ON_CALLS, name)
    case.uses.add(name)
    trial.run(list(between_steps.values()), list(on_calls.values()))
    case.promises += trial.promises


def _draw_uses(case: Case, stage: uses.Uses, purpose: str) -> dict[str, Callable[..., Any]]:
    drawn = {
        name: apply
        for name, (apply, probability) in stage.items()
        if name not in case.settings.without and Dice(case.seed, f"{purpose} {name}").chance(probability)
    }
    case.uses.update(drawn)
    return drawn
