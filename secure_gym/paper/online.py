"""The paper's feedback law, and Remark 3: what switching on a detector wins back."""

from typing import Any

import numpy as np

from ..attackers import Scenario, rollout
from ..certificate import Certificate
from ..model.loading import load_plant
from ..model.plant import Plant
from ..model.region import Region
from ..shields import ClfCbfController, certificate_for
from ..simulation import Attack


def qp(plant: Plant | str, attack_bound: Any, region: Region | None = None, q: float = 1.0) -> ClfCbfController:
    """The CLF-CBF QP of Theorem 2 with V = |x|²/2, corrected to be feasible at the origin: states -> inputs."""
    return ClfCbfController(load_plant(plant), attack_bound, region, q, printed=True)


def remark3(
    plant: Plant | str, certificate: Certificate | None = None, episodes: int = 200, seed: int = 0
) -> dict[str, Any]:
    """Mean cost per step of the LQR controller from the certified set's edge, behind each shield, with no attack.

    `won_back` is the share of the certified shield's extra cost that the switching shield removes.
    """
    plant = load_plant(plant)
    proof = certificate_for(plant, certificate)

    def run(shield: str, attack: Attack | None) -> Any:
        scenario = Scenario(plant, shield, proof, "lqr", "random", "edge")
        return rollout(scenario, attack, episodes, seed, terminate=False).assert_sound()

    costs = {shield: float(run(shield, None).costs.mean()) for shield in ("none", "certified", "switching")}
    lost = costs["certified"] - costs["none"]
    attacked = {name: run("switching", Attack(name, "random")) for name in ("greedy", "stealthy")}
    return {
        "plant": plant.name,
        "cost": costs,
        "won_back": (costs["certified"] - costs["switching"]) / lost if lost > 1e-3 * costs["none"] else None,
        "violations": {name: int(np.sum(result.violated)) for name, result in attacked.items()},
    }
