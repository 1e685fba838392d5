"""One cell of the benchmark: a plant, a shield, an attacker and a seed."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..attackers import Scenario, run_attacker
from ..attackers.checkpoints import ALGORITHMS
from ..attackers.identity import Identity, identify, package_digest
from ..attackers.players import Attacker
from ..attackers.training import one_thread
from . import scores
from .scores import Row


class Label(NamedTuple):
    """The first columns of a row, which say what was run."""

    plant: str
    shield: str
    attacker: str
    seed: int
    episodes: int

    def __str__(self) -> str:
        return f"{self.plant}/{self.shield}/{self.attacker}/seed {self.seed}"


@dataclass(frozen=True)
class Cell:
    """Safety is scored with the scenario's controller, and cost with `cost_controller`."""

    label: Label
    scenario: Scenario
    cost_controller: object
    attacker: Attacker
    training_steps: int | None
    disturbs: bool
    spoofs: bool
    checkpoints: str | None
    fresh: bool

    def identity(self) -> Identity:
        """Of everything that shapes the row, as this process sees it."""
        players = self.scenario.ingredients(), self.cost_controller, self.attacker
        return identify(package_digest(), players, self.training_steps, self.disturbs, self.spoofs)


class Outcome(NamedTuple):
    """What a cell sends back. It writes no result itself, since it may run on another host."""

    figures: Row
    traces: dict[int, bytes]  # by episode, one for each violation
    identity: Identity | None  # of what really ran; None if it failed

    @classmethod
    def failure(cls, reason: str) -> Outcome:
        return cls({"violations": None, "error": reason}, {}, None)


def run_cell(cell: Cell) -> Outcome:
    """Score one cell. A user's code may raise anything, and fails only its own cells."""
    try:
        with one_thread() if cell.attacker in ALGORITHMS else contextlib.nullcontext():
            return _score(cell)
    except (Exception, SystemExit) as error:
        return Outcome.failure(f"{type(error).__name__}: {error}")


def _score(cell: Cell) -> Outcome:
    scenario = replace(cell.scenario)  # with a shield of its own
    run = run_attacker(
        scenario,
        cell.attacker,
        cell.label.episodes,
        cell.label.seed,
        steps=cell.training_steps,
        disturbs=cell.disturbs,
        spoofs=cell.spoofs,
        folder=cell.checkpoints,
        fresh=cell.fresh,
    )
    attacked = run if cell.cost_controller is scenario.controller else run.rerun(cell.cost_controller)
    unattacked = run.rerun(cell.cost_controller, attacked=False)
    figures = scores.safety(run) | scores.performance(attacked, unattacked) | scores.latency(run)
    figures["breaches"] += len(unattacked.breaches) + (0 if attacked is run else len(attacked.breaches))
    traces = {episode: trace.to_bytes() for episode, trace in run.evidence().items()}
    return Outcome(figures | {"error": None}, traces, cell.identity())
