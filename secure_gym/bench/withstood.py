"""The benchmark's sweep: the least bound at which an attacker breaks each shield."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from .._support import Array
from ..attackers import Scenario
from ..attackers.checkpoints import ALGORITHMS
from ..attackers.identity import Identity, identify, package_digest
from ..attackers.players import Attacker
from ..attackers.tightness import sweep_scenario
from ..attackers.training import training_steps_of
from ..errors import SoundnessError
from .cell import Job, Label, Outcome
from .dispatch import Dispatcher
from .scores import Row

Pair = tuple[str, str]  # the names of a plant and a shield

# Once the monitor is moved to a bound, these are the same shields, and share a sweep.
_SWEPT_AS = {"none": "clamp", "switching": "certified"}


@dataclass(frozen=True)
class SweepJob(Job):
    """One shield's sweep on one seed. `training` has the keywords of `run_attacker`."""

    FOLDER: ClassVar[str] = "sweeps"
    TRACE_COUNT: ClassVar[str] = "broken"

    attackers: dict[str, Attacker]
    training: dict[str, Any]

    def identity(self) -> Identity:
        return identify(package_digest(), self.scenario.ingredients(), self.attackers, self.training)

    def _training_steps(self) -> dict[str, int]:
        """The most decisions for which each learned attacker trains at one bound."""
        played = replace(self.scenario, shield=self.scenario.guard or "clamp", start="edge")
        learned = {name: str(attacker) for name, attacker in self.attackers.items() if attacker in ALGORITHMS}
        return {name: training_steps_of(kind, self.training["steps"], played) for name, kind in learned.items()}

    def run(self) -> Outcome:
        try:
            found = sweep_scenario(self.scenario, self.attackers, self.label.episodes, self.label.seed, **self.training)
        except SoundnessError as bug:
            return Outcome({"breaches": 1, "error": str(bug)}, {}, None)
        broken = found.broken
        figures = {
            "broken": broken is not None,
            "bound": broken and broken.bound.tolist(),
            "winner": broken and broken.attacker,
            "own_monitor": any(probe.overridden for probe in found.probes),
            "own_bound": found.own_bound,
            "training_steps": self._training_steps(),
            "probes": found.to_dict()["probes"],
            "error": None,
        }
        return Outcome(figures, {0: broken.trace.to_bytes()} if broken and broken.trace else {}, self.identity())


def over_proved(bound: Sequence[float] | None, proved: Array) -> float | None:
    """The least multiple of the proved bound that contains `bound`. None if there is none."""
    if bound is None or np.any(bound, where=proved == 0):
        return None
    return float(np.divide(bound, proved, out=np.zeros(len(proved)), where=proved > 0).max())


def _entry(trial: Row, sweeps: Mapping[int, Row], scenario: Scenario) -> Row:
    """A shield's entry in the results, from its trial with no attack and its sweep on each seed."""
    assert scenario.certificate is not None
    proved = scenario.certificate.attack_bound
    full_range = scenario.plant.bound(None)
    parts = [trial, *sweeps.values()]
    wins = {seed: row for seed, row in sweeps.items() if row.get("broken")}
    seed = min(wins, key=lambda seed: wins[seed]["bound"], default=None)
    least: Row = {} if seed is None else wins[seed]
    if trial.get("fails_unattacked"):
        least = {"bound": [0.0] * len(proved), "winner": "none", "traces": trial["traces"]}
    bound = least.get("bound")
    return {
        "plant": trial["plant"],
        "shield": trial["shield"],
        "broken_at": over_proved(bound, proved),
        "bound": bound,
        "proved_bound": proved.tolist(),
        "full_range": full_range.tolist(),
        "attacker": least.get("winner"),
        "seed": seed,
        "traces": least.get("traces"),
        **{key: trial.get(key) for key in ("fails_unattacked", "setting", "task", "price", "price_violations")},
        "own_monitor": any(row.get("own_monitor") for row in parts),
        "own_bound": any(row.get("own_bound") for row in parts),
        "training_steps": next((row.get("training_steps") for row in sweeps.values()), None),
        "sweeps": [{"seed": seed} | {key: row.get(key) for key in ("bound", "probes")} for seed, row in sweeps.items()],
        "breaches": sum(row.get("breaches", 0) for row in parts),
        "refused": trial.get("refused", False),
        "error": next((row["error"] for row in parts if row["error"]), None),
    }


def sweep_shields(
    scenarios: Mapping[Pair, Scenario],
    trials: Mapping[Pair, Row],
    attackers: Mapping[str, Attacker],
    seeds: Sequence[int],
    training: dict[str, Any],
    dispatcher: Dispatcher,
) -> list[Row]:
    """Sweep each shield that passed its trial, and return an entry for every one."""
    attacking = {name: attacker for name, attacker in attackers.items() if attacker != "none"}
    jobs: dict[object, SweepJob] = {}
    keys: dict[Pair, dict[int, object]] = {pair: {} for pair in scenarios}
    for (plant, name), scenario in scenarios.items():
        trial = trials[plant, name]
        is_named = isinstance(scenario.shield, str)
        shield = _SWEPT_AS.get(str(scenario.shield), scenario.shield) if is_named else scenario.shield
        for seed in () if trial["error"] or trial["fails_unattacked"] else seeds:
            label = Label(plant, str(shield) if is_named else name, "sweep", seed, trial["episodes"])
            key = keys[plant, name][seed] = label, is_named
            jobs[key] = SweepJob(label, replace(scenario, shield=shield), attacking, training)
    finished, _ = dispatcher.finish(jobs, "sweeps")
    return [
        _entry(trials[pair], {seed: finished[key] for seed, key in keys[pair].items()}, scenario)
        for pair, scenario in scenarios.items()
    ]
