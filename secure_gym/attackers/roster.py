"""Preparing any attacker against a scenario, and scoring it."""

from .._support import whole
from ..files import PathLike
from ..simulation.attacks import make_attack
from .checkpoints import ALGORITHMS
from .episodes import Rollout, Scenario, rollout
from .near_misses import NearMisses
from .players import instance_for, resolve_attacker
from .search import search_attack
from .training import chooses_starts, one_thread, train_attacker

_EPISODE_SEEDS_PER_SEED = 10**6  # so that no two seeds share an episode


def run_attacker(
    scenario: Scenario,
    name: object,
    episodes: int,
    seed: int = 0,
    *,
    steps: int | None = None,
    disturbs: bool = False,
    spoofs: bool = False,
    folder: PathLike | None = None,
    fresh: bool = False,
    progress: bool | None = False,
) -> Rollout:
    """Prepare an attacker against this very scenario, and score it on episodes that it has not seen.

    Args:
        scenario: What it plays against.
        name: One of `ATTACKERS`, or your own: an `Attack`, a callable from an observation to actions in [-1, 1], a
            policy, a saved policy's .zip file, a class that makes one of these from the plant, or "module:name".
        episodes: How many to score.
        seed: Of the training or the search, and of the episodes.
        steps: Decisions for which "ppo", "sac" and "td3" train.
        disturbs: Let those and "search" set the disturbance too.
        spoofs: Let them set the error of the reading too.
        folder: Where training is saved and resumed.
        fresh: Train anew whatever the folder holds.
        progress: Whether to show the training's progress; None means on a terminal.

    Returns:
        The scored episodes. "search" chooses their starts, and so do "ppo", "sac" and "td3" if the scenario starts on
        the edge. The fraction with a violation is then no rate.

    Raises:
        InputError: For a bad argument.
    """
    attacker = instance_for(scenario.plant, resolve_attacker(name))
    episodes = whole(episodes, "episodes")
    first_seed = whole(seed, "seed", 0) * _EPISODE_SEEDS_PER_SEED
    if attacker == "search":
        return search_attack(scenario, episodes, first_seed, disturbs=disturbs, spoofs=spoofs)
    if isinstance(attacker, str) and attacker in ALGORITHMS:
        trained = train_attacker(
            scenario,
            attacker,
            steps,
            seed,
            hold=None,
            disturbs=disturbs,
            spoofs=spoofs,
            folder=folder,
            fresh=fresh,
            progress=progress,
        )
        if not chooses_starts(scenario):
            return rollout(scenario, trained, episodes, first_seed)
        with one_thread():
            return NearMisses(scenario, first_seed).score(trained, episodes, first_seed)
    return rollout(scenario, make_attack(attacker), episodes, first_seed)
