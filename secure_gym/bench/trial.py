"""A shield with no attack: whether it keeps the plant safe, at which setting, and at what price."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from typing import ClassVar

from ..attackers import Scenario, run_attacker
from ..attackers.identity import Identity, identify, package_digest
from ..errors import InputError
from ..shields.registry import Setting, settings_to_try
from .cell import Job, Outcome
from .price import price
from .scores import Row

_STARTS = ("edge", "mixed")  # those of the sweep, and those of the table


def with_setting(scenario: Scenario, setting: Setting) -> Scenario:
    """The scenario with its baseline at this setting."""
    return replace(scenario, shield={"kind": scenario.shield, **setting}) if setting else replace(scenario)


def refusal(scenario: Scenario) -> Row | None:
    """Why a built-in baseline cannot serve the plant, if it cannot."""
    try:
        settings_to_try(scenario.shield, scenario.plant)
    except InputError as error:
        return {"refused": True, "error": f"InputError: {error}"}
    return None


@dataclass(frozen=True)
class Trial(Job):
    """A baseline gets the first of its settings that keeps every episode safe, or else its default.

    Attributes:
        seeds: Of the episodes.
        tuned: Whether to try a baseline's settings.
        priced: Whether to measure the price too.
        price_controller: The user's controller, or None for the task's own.
    """

    FOLDER: ClassVar[str] = "trials"
    TRACE_COUNT: ClassVar[str] = "fails_unattacked"

    seeds: tuple[int, ...]
    tuned: bool
    priced: bool
    price_controller: object

    def identity(self) -> Identity:
        options = self.seeds, self.tuned, self.priced, self.price_controller
        return identify(package_digest(), self.scenario.ingredients(), options)

    def run(self) -> Outcome:
        settings = settings_to_try(self.scenario.shield, self.scenario.plant) if self.tuned else [{}]
        tried = []
        for setting in settings:
            tried.append(self._attempt(setting))
            if not tried[-1][0]["fails_unattacked"]:
                break
        figures, traces = tried[0] if tried[-1][0]["fails_unattacked"] else tried[-1]
        if self.priced:
            scenario = with_setting(self.scenario, figures["setting"])
            paid = price(scenario, self.price_controller, self.label.episodes, self.seeds)
            figures |= paid | {"breaches": figures["breaches"] + paid["breaches"]}
        return Outcome(figures | {"settings_tried": len(tried), "error": None}, traces, self.identity())

    def _attempt(self, setting: Setting) -> tuple[Row, dict[int, bytes]]:
        scenario = with_setting(self.scenario, setting)
        scenario = replace(scenario, shield=scenario.guard, sensor_attack=None)
        for start, seed in itertools.product(_STARTS, self.seeds):
            run = run_attacker(replace(scenario, start=start), "none", self.label.episodes, seed)
            if run.violated.any() or len(run.breaches):
                break
        fails = bool(run.violated.any())
        figures = {"setting": setting, "fails_unattacked": fails, "breaches": len(run.breaches)}
        return figures, {0: run.worst().to_bytes()} if fails else {}
