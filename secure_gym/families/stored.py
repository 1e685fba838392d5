"""Reading a claim and its evidence from the table of a certificate file. Nothing here is proved."""

from collections.abc import Mapping
from typing import Any

from .._support import choice, vector
from ..errors import InputError
from ..files import digest
from ..model.plant import Plant
from ..proofs.arrays import to_hashable
from ..proofs.claim import Claim, Evidence, Shape, Table, Unproved
from ..proofs.observer import Observer
from ..proofs.submission import ORDERED, Submission
from .registry import FAMILIES


def _in_order(table: Table, names: list[str]) -> dict[str, Any]:
    if sorted(table) != sorted(names):
        raise InputError(f"order: lists {names}, and the plant has {list(table)}")
    return {name: table[name] for name in names}


def _read_family(table: Table, plant: Plant) -> tuple[Shape, Evidence]:
    return FAMILIES[choice(table["evidence"]["prover"], FAMILIES, "prover")].read(table, plant)


def read_submission(table: Table, plant: Plant | None = None) -> Submission:
    """`plant` is the table's own, if it is built already. Bad data raises KeyError, TypeError or ValueError."""
    stored = table["plant"]
    ordered = {key: _in_order(stored[key], table["order"][key]) for key in ORDERED if key in stored}
    plant = plant or Plant(stored | ordered)
    if not isinstance(table["continuous"], bool):
        raise InputError("continuous: expected true or false")
    bound = vector(table["attack_bound"], len(plant.vulnerable), "attack_bound")
    observer = Observer.read(table["observer"], plant) if plant.outputs else None
    shape, evidence = _read_family(table, plant if observer is None else observer.presented(plant))
    return Submission(Claim(plant, shape, bound, table["continuous"], observer), evidence)


def read_back(claim: Claim, evidence: Evidence | Table) -> tuple[Submission, str]:
    """The submission as it is read from its own table, and that table's digest, which so covers every value in it.

    The plant is not built again: its constructor takes nothing but a table, and keeps it with every value filled in.
    """
    try:
        if isinstance(evidence, Mapping):
            evidence = _read_family(claim.shape.to_dict() | {"evidence": evidence}, claim.presented.plant)[1]
        table = Submission(claim, evidence).table()
        return read_submission(table, claim.plant), digest(to_hashable(table))
    except (KeyError, TypeError, ValueError) as error:
        raise Unproved(f"the evidence does not fit the plant and the set ({error})") from None
