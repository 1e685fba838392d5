"""Why a plant has no certificate, and what to try. These are findings of a search, not proofs."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._support import Array
from ..model.plant import Plant
from ..model.regulator import scaled_model
from ..search.lmi import Search

if TYPE_CHECKING:
    from .designer import Designer


def _feasible(plant: Plant, bound: Array, continuous: bool) -> bool:
    """Whether the linearised plant has an invariant ellipsoid."""
    return Search(plant, continuous, linear=True).run(bound, first=True) is not None


def _unreached_mode(plant: Plant) -> str | None:
    """The Popov-Belevitch-Hautus test, on the modes that do not decay."""
    A, B = scaled_model(plant)
    B, speed = B[:, plant.secure], np.linalg.norm(A, 2) or 1.0
    for value in sorted(np.linalg.eigvals(A), key=lambda value: -value.real):
        left, sizes, _ = np.linalg.svd(np.c_[(A - value * np.eye(plant.n)) / speed, B / (np.linalg.norm(B) or 1)])
        if value.real > -1e-7 * speed and sizes[-1] < 1e-7:
            weights = np.abs(left[:, -1])
            names = ", ".join(name for name, w in zip(plant.states, weights) if w > 0.3 * weights.max())
            return (
                f"there is an unstable mode that no secure input reaches (growth rate {max(value.real, 0):.3g}/s, "
                f"mostly in {names}). Make an input that drives it secure, or leave out the states that cannot be held"
            )
    return None


def _imbalance(plant: Plant) -> str | None:
    A, B = scaled_model(plant)
    rate = plant.dynamics(plant.equilibrium, plant.trim)
    worst = int(np.abs(rate / plant.scale).argmax())
    if abs(rate / plant.scale)[worst] <= 1e-3 * (np.linalg.norm(A, 2) or np.linalg.norm(B, 2)):
        return None
    return (
        f"the operating point is not an equilibrium: {plant.states[worst]}' = {rate[worst]:.4g} there. "
        "Set [equilibrium] and the inputs' trim so that every derivative is zero"
    )


def _cause(plant: Plant, bound: Array, designer: Designer, floor: float | None) -> str:
    continuous, none = designer.continuous, 0 * bound
    if floor is not None and (unattacked := designer.ellipsoid(none, None)):
        return (
            f"even with no attack only {unattacked.volume_fraction:.3g} of the safe set's volume was certified, and "
            f"{np.exp(floor - plant.safe_set.log_volume):.3g} is asked for. Lower min_volume, or raise the degree"
        )
    if structural := [cause for cause in (_imbalance(plant), _unreached_mode(plant)) if cause]:
        return ". Also, ".join(structural)
    if not _feasible(plant, bound, continuous):
        calm = plant.replace(disturbance=0)
        too_long = f"dt = {plant.dt:g} is too long: a set exists in continuous time. Shorten dt"
        too_noisy = (
            "the disturbance is too large: a set exists without it. Lower it, or widen the input limits or `safe`"
        )
        if not continuous and _feasible(plant, bound, True):
            return too_long
        if bound.any() and _feasible(plant, none, continuous):
            return "the attack bound is too large: a set exists with no attack. Leave it out to get the largest bound"
        if not continuous and bound.any() and _feasible(plant, none, True):
            return too_long + ", and lower the attack bound"
        if _feasible(calm, none, continuous):
            return too_noisy
        if not continuous and _feasible(calm, none, True):
            return f"{too_long}. Also, {too_noisy}"
        return "the secure inputs barely reach an unstable mode. Widen their limits, or make more inputs secure"
    return (
        f"the linearised plant has one, but no set was proved{f' ({designer.setback})' if designer.setback else ''}. "
        "The nonlinear terms may be too strong, or dt too long: try a smaller attack bound, disturbance or dt"
    )


def diagnose(plant: Plant, bound: Array, designer: Designer, floor: float | None) -> str:
    return f"no certificate for {plant.name}: {_cause(plant, bound, designer, floor)}."
