"""The paper's feedback law, and Remark 3: what switching on a detector wins back."""

from typing import TypedDict

import numpy as np
from numpy.typing import ArrayLike

from ..attackers import Rollout, Scenario, rollout
from ..certificate import Certificate
from ..model.plant import Plant
from ..model.readers.loading import load_plant
from ..model.region import Region
from ..shields import ClfCbfController, certificate_for
from ..simulation import Attack
from .scope import covered_plant

_NOTICEABLE_LOSS = 1e-3  # of the unshielded cost; a fraction of any less would be noise


class Remark3Result(TypedDict):
    """What `remark3` measures."""

    plant: str
    cost: dict[str, float]
    won_back: float | None
    violations: dict[str, int]


def qp(
    plant: Plant | str, attack_bound: ArrayLike | None, region: Region | None = None, q: float = 1.0
) -> ClfCbfController:
    """The CLF-CBF QP of Theorem 2 with V = |x|²/2, corrected to be feasible at the origin.

    Args:
        plant: A plant, or a name or path for `load_plant`.
        attack_bound: One bound, or one per vulnerable input, in physical units. None is the full range.
        region: The set to keep. By default the safe set.
        q: The rate of convergence that the QP aims for, per second.

    Returns:
        A controller from states to inputs, in physical units. It carries no guarantee for held inputs.

    Raises:
        InputError: The paper does not cover the plant, or an argument is malformed.
    """
    return ClfCbfController(covered_plant(plant), attack_bound, region, q, printed=True)


def remark3(
    plant: Plant | str, certificate: Certificate | None = None, episodes: int = 200, seed: int = 0
) -> Remark3Result:
    """Measure what the certified shield costs the LQR controller, and how much of that switching wins back.

    Args:
        plant: A plant, or a name or path for `load_plant`.
        certificate: The certificate behind both shields. By default the plant's own.
        episodes: The number of episodes in each run. They start on the certified set's edge.
        seed: The seed of every run.

    Returns:
        A dict of estimates. `cost` has the mean cost per step with no attack, by shield. `won_back` is the fraction of
        the certified shield's extra cost that the switching shield removes, or None if there is none. `violations`
        counts the unsafe episodes behind the switching shield, by attack.

    Raises:
        SynthesisError: No certificate was given and none was found.
        InputError: One of the shields cannot serve the plant.
    """
    plant = load_plant(plant)
    proof = certificate_for(plant, certificate)

    def run(shield: str, attack: Attack | None) -> Rollout:
        scenario = Scenario(plant, shield, proof, "lqr", "random", "edge")
        return rollout(scenario, attack, episodes, seed, terminate=False).assert_sound()

    costs = {shield: float(run(shield, None).costs.mean()) for shield in ("none", "certified", "switching")}
    lost = costs["certified"] - costs["none"]
    attacked = {name: run("switching", Attack(name, "random")) for name in ("greedy", "stealthy")}
    return {
        "plant": plant.name,
        "cost": costs,
        "won_back": (costs["certified"] - costs["switching"]) / lost
        if lost > _NOTICEABLE_LOSS * costs["none"]
        else None,
        "violations": {name: int(np.sum(result.violated)) for name, result in attacked.items()},
    }
