"""A proved claim: from every state of a set, the shield keeps the plant safe under a bounded attack."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ._support import Array, floats
from .errors import InputError
from .files import PathLike, header, write_json
from .model.plant import Plant
from .proofs import conditions, matrix
from .proofs.conditions import Game, StepTest
from .search.shapes import Candidate

KIND, VERSION = "certificate", 1
ORDERED = ("inputs", "parameters")  # tables whose order matters, which JSON tools are free to change


class Certificate:
    """Made by `synthesize`, `verify` and `load_certificate`, never directly.

    `evidence` is what the shield's test is built from: for the "boxes" prover, the box in y that holds the
    set and the remainder constants; for the "matrix" prover, the law.
    """

    def __init__(
        self, plant: Plant, candidate: Candidate, bound: Array, continuous: bool, evidence: Mapping[str, Any]
    ) -> None:
        self._plant, self._candidate, self._continuous = plant, candidate, continuous
        self._bound, self._evidence = plant.bound(bound), dict(evidence)
        self.region = candidate.region(plant)

    @property
    def plant(self) -> Plant:
        return self._plant

    @property
    def candidate(self) -> Candidate:
        return self._candidate

    @property
    def attack_bound(self) -> Array:
        """The proved bound on |u - trim|, one per vulnerable input."""
        return self._bound.copy()

    @property
    def continuous(self) -> bool:
        """True if the proof is for continuous time, and so does not cover held inputs."""
        return self._continuous

    @property
    def prover(self) -> str:
        return str(self._evidence["prover"])

    @cached_property
    def volume_fraction(self) -> float:
        """The set's share of the safe set's volume; see `volume_is_estimate`."""
        return float(min(np.exp(self.region.log_volume - self.plant.safe_set.log_volume), 1.0))

    @property
    def volume_is_estimate(self) -> bool:
        """Volumes have a closed form only for ellipsoids and boxes."""
        return not all(r.ellipsoid is not None or r.is_box for r in (self.region, self.plant.safe_set))

    def barrier(self, states: Any) -> Array:
        """(..., n) -> (...); <= 0 inside the certified set."""
        states = floats(states, "state")
        if states.shape[-1:] != (self.plant.n,):
            raise InputError(f"state: expected {self.plant.n} values per state, got shape {states.shape}")
        if self.candidate.clipped:  # the limits have units of their own
            return self.region.level(states)
        return self.region.tape(states).max(axis=-1)

    def step_test(self, attack_bound: Any) -> StepTest:
        """Rows that make one step safe under this bound. They are sure to be feasible only at the proved one."""
        plant, region, bound = self.plant, self.region, self.plant.bound(attack_bound)
        own = bool((bound <= self._bound).all())
        if not len(plant.secure) and own:  # nothing to choose: the monitor's clamp is the whole shield
            return StepTest(region.scaled, [])
        if self.prover == "matrix":
            law = read_law(self._evidence, plant)
            if not own:  # the multipliers were tuned for the proved bound
                zeros = (np.zeros_like(law.weights[0]), np.zeros_like(law.weights[1]))
                law = replace(law, weights=zeros, step=plant.dt)
            return matrix.step_test(plant, region, self._bound if own else bound, law, feasible=own)
        if own:
            return conditions.held_test(Game.at(plant, self._bound), region.scaled, self._evidence["remainders"])
        game, (lo, hi) = Game.at(plant, bound), np.array(self._evidence["box"])
        return conditions.held_test(game, region.scaled, conditions.remainders(game, region, (lo, hi)))

    def to_dict(self) -> dict[str, Any]:
        plant = self.plant.to_dict()
        return header(KIND, VERSION) | {
            "attack_bound": self._bound.tolist(),
            "continuous": self.continuous,
            "barriers": list(self.candidate.barriers),
            "clipped": self.candidate.clipped,
            "centre": self.candidate.centre.tolist(),
            "frame": self.candidate.frame.tolist(),
            "volume_fraction": self.volume_fraction,
            "evidence": self._evidence,
            "plant": plant,
            "order": {key: list(plant[key]) for key in ORDERED},
        }

    def save(self, path: PathLike) -> Path:
        return write_json(path, self.to_dict())

    def __reduce__(self) -> tuple[Any, ...]:
        return Certificate, (self.plant, self.candidate, self._bound, self.continuous, self._evidence)

    def __deepcopy__(self, memo: Any) -> Certificate:
        return self

    def __repr__(self) -> str:
        return (
            f"Certificate({self.plant.name!r}, attack_bound={self._bound}, "
            f"volume_fraction={self.volume_fraction:.3g}, {'continuous' if self.continuous else 'held'})"
        )


def write_law(law: matrix.Law) -> dict[str, Any]:
    return {
        "prover": "matrix",
        "gain": law.gain.tolist(),
        "authority": law.authority,
        "weights": [part.tolist() for part in law.weights],
        "step": law.step,
    }


def read_law(evidence: Mapping[str, Any], plant: Plant) -> matrix.Law:
    first, second = (floats(part, "weights") for part in evidence["weights"])
    gain = floats(evidence["gain"], "gain").reshape(len(plant.secure), plant.n)
    return matrix.Law(gain, float(evidence["authority"]), (first, second), float(evidence["step"]))
