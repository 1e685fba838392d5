"""Reading a claim and its evidence from the table of a certificate file. Nothing here is proved."""

from typing import Any

from .._support import choice, vector
from ..errors import InputError
from ..model.plant import Plant
from ..proofs.claim import Claim, Evidence, Table
from ..proofs.submission import ORDERED, Submission
from .registry import FAMILIES


def _in_order(table: Table, names: list[str]) -> dict[str, Any]:
    if sorted(table) != sorted(names):
        raise InputError(f"order: lists {names}, and the plant has {list(table)}")
    return {name: table[name] for name in names}


def read_family(table: Table) -> type[Evidence]:
    return FAMILIES[choice(table["evidence"]["prover"], FAMILIES, "prover")]


def read_submission(table: Table) -> Submission:
    """Bad data raises KeyError, TypeError or ValueError."""
    stored = table["plant"]
    plant = Plant(stored | {key: _in_order(stored[key], table["order"][key]) for key in ORDERED if key in stored})
    if not isinstance(table["continuous"], bool):
        raise InputError("continuous: expected true or false")
    bound = vector(table["attack_bound"], len(plant.vulnerable), "attack_bound")
    shape, evidence = read_family(table).read(table, plant)
    return Submission(Claim(plant, shape, bound, table["continuous"]), evidence)
