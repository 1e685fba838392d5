"""A claim with its evidence, and the table that a certificate file holds of them."""

from typing import Any, NamedTuple

from ..files import digest, header
from ..model.plant import Plant
from .arrays import to_hashable
from .claim import Claim, Evidence

KIND = "certificate"
VERSION = 3
ORDERED = (
    "inputs",
    "parameters",
    "definitions",
    "outputs",
)  # tables whose order matters, which JSON tools are free to change


class Submission(NamedTuple):
    """What the checker is given."""

    claim: Claim
    evidence: Evidence

    @property
    def plant(self) -> Plant:
        return self.claim.plant

    def table(self) -> dict[str, Any]:
        """In the oldest version of the format that can hold it. Arrays are left for `arrays.to_json`."""
        claim, evidence = self
        plant = claim.plant.to_dict(assumed=True)
        return header(KIND, max(evidence.first_version, plant["version"])) | {
            "attack_bound": claim.bound.tolist(),
            "continuous": claim.continuous,
            **claim.shape.to_dict(),
            "evidence": {"prover": evidence.prover, **evidence.to_dict()},
            **({} if claim.observer is None else {"observer": claim.observer.to_dict()}),
            "plant": plant,
            "order": {key: list(plant[key]) for key in ORDERED if key in plant},
        }

    def digest(self) -> str:
        return digest(to_hashable(self.table()))
