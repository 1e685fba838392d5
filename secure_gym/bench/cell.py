"""The benchmark's jobs, and the usual one: a run of one plant, shield, attacker and seed."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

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


class Outcome(NamedTuple):
    """What a cell sends back. It writes no result itself, since it may run on another host."""

    figures: Row
    traces: dict[int, bytes]  # by episode, one for each violation
    identity: Identity | None  # of what really ran; None if it failed

    @classmethod
    def failure(cls, reason: str) -> Outcome:
        return cls({"violations": None, "error": reason}, {}, None)


@dataclass(frozen=True)
class Job:
    """Work that can be sent to another process, and whose outcome can be kept."""

    FOLDER: ClassVar[str]  # in which its rows are kept
    TRACE_COUNT: ClassVar[str]  # the key of its row that says how many traces belong to it

    label: Label
    scenario: Scenario

    def identity(self) -> Identity:
        """Of everything that shapes the row, as this process sees it."""
        raise NotImplementedError

    def run(self) -> Outcome:
        raise NotImplementedError


@dataclass(frozen=True)
class Cell(Job):
    """Safety is scored with the scenario's controller, and cost with `cost_controller`."""

    FOLDER: ClassVar[str] = "cells"
    TRACE_COUNT: ClassVar[str] = "violations"

    cost_controller: object
    attacker: Attacker
    training_steps: int | None
    disturbs: bool
    spoofs: bool
    checkpoints: str | None
    fresh: bool

    def identity(self) -> Identity:
        players = self.scenario.ingredients(), self.cost_controller, self.attacker
        return identify(package_digest(), players, self.training_steps, self.disturbs, self.spoofs)

    def run(self) -> Outcome:
        with one_thread() if self.attacker in ALGORITHMS else contextlib.nullcontext():
            return self._score()

    def _score(self) -> Outcome:
        run = run_attacker(
            self.scenario,
            self.attacker,
            self.label.episodes,
            self.label.seed,
            steps=self.training_steps,
            disturbs=self.disturbs,
            spoofs=self.spoofs,
            folder=self.checkpoints,
            fresh=self.fresh,
        )
        attacked = run if self.cost_controller is self.scenario.controller else run.rerun(self.cost_controller)
        unattacked = run.rerun(self.cost_controller, attacked=False)
        figures = scores.safety(run) | scores.performance(attacked, unattacked) | scores.latency(run)
        figures["breaches"] += len(unattacked.breaches) + (0 if attacked is run else len(attacked.breaches))
        traces = {episode: trace.to_bytes() for episode, trace in run.evidence().items()}
        return Outcome(figures | {"error": None}, traces, self.identity())


def run_cell(job: Job) -> Outcome:
    """Do one job, with a shield of its own. A user's code may raise anything, and fails only its own jobs."""
    try:
        return replace(job, scenario=replace(job.scenario)).run()
    except (Exception, SystemExit) as error:
        return Outcome.failure(f"{type(error).__name__}: {error}")
