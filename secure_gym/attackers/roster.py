"""Every attacker by name."""

from .._support import choice
from ..files import PathLike
from ..simulation import ATTACKS, Attack
from .episodes import Rollout, Scenario, rollout
from .search import search_attack
from .training import ALGORITHMS, train_attacker

ATTACKERS = (*ATTACKS, "search", *ALGORITHMS)


def run_attacker(
    scenario: Scenario,
    name: str,
    episodes: int,
    seed: int = 0,
    *,
    steps: int | None = None,
    disturbs: bool = False,
    folder: PathLike | None = None,
    progress: bool | None = False,
) -> Rollout:
    """Prepare an attacker against this very scenario, and score it on episodes that it has not seen."""
    first = seed * 10**6
    if choice(name, ATTACKERS, "attacker") == "search":
        return search_attack(scenario, episodes, first, disturbs=disturbs)
    if name in ALGORITHMS:
        attack = train_attacker(scenario, name, steps, seed, disturbs=disturbs, folder=folder, progress=progress)
    else:
        attack = Attack(name)
    return rollout(scenario, attack, episodes, first)
