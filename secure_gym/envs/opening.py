"""A step's entries of `info` at a reset. Recorders and tensor libraries take the layout of `info` from there."""

import numpy as np

from .._support import Array
from ..shields import Shield
from ..shields.base import OUTSIDE, PASSED, STATUS_ARRAY
from ..simulation import Simulator


def first_statuses(shield: Shield, states: Array) -> Array:
    """Before any command: "outside" for each start that the shield's certificate does not cover, and else "passed"."""
    codes = np.full(len(states), PASSED)
    if shield.certificate is not None:
        codes[shield.certificate.barrier(states) > 0] = OUTSIDE
    return STATUS_ARRAY.take(codes)


def write_opening(info: dict[str, Array], simulator: Simulator, which: Array) -> None:
    """Put the input, the margin and the status of the episodes that have just begun in the rows `which`."""
    info["input"][which] = simulator.plant.trim
    info["margin"][which] = -simulator.plant.safe_set.level(simulator.lanes.state.take(which, axis=0))
    if "shield_status" in info:
        info["shield_status"][which] = STATUS_ARRAY[PASSED]


def opening_info(simulator: Simulator, which: Array, drawn: bool) -> dict[str, Array]:
    """Rows for all episodes, of which those in `which` have just begun. A `drawn` start lies in the certified set."""
    lanes = simulator.lanes
    info = {"input": lanes.input.copy(), "cost": np.zeros(simulator.count), "margin": np.zeros(simulator.count)}
    write_opening(info, simulator, which)
    if (shield := simulator.route.shield) is not None:
        info["shield_status"] = STATUS_ARRAY.take(lanes.status)
        if not drawn:
            info["shield_status"][which] = first_statuses(shield, lanes.state[which])
    if simulator.task is not None:
        info["is_success"] = np.zeros(simulator.count, bool)
    return info
