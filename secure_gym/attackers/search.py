"""A model-based attacker: an evolutionary search over starting states and attack sequences."""

from __future__ import annotations

import numpy as np

from .._support import whole
from ..simulation import Attack
from .adjoint import adjoint_plans
from .approaches import Approaches
from .episodes import Rollout, Scenario
from .plans import Plans, PlanSpace

_EFFORT = 200, 10  # the population and the rounds
_EFFORT_IF_COSTLY = 16, 3
_FIRST_ROUND_RANDOM = 2  # times the population, beside as many plans from the adjoint as from the greedy attack
_ELITE_SHARE = 8  # one plan in so many is varied further
_COOLING = 0.8  # by which the variations shrink in each round
_MAX_STATES_RECORDED = 2**24  # numbers in a round of one population, which keeps a large plant within memory
# The search's own episodes have seeds far from those that are scored.
_FIRST_SEARCH_SEED = 10**9
_SEEDS_PER_ROUND = 10**5


def _first_plans(space: PlanSpace, population: int, seed: int, random: np.random.Generator) -> Plans:
    guesses = adjoint_plans(space, population, random)
    guesses.append(space.random_plans(_FIRST_ROUND_RANDOM * population, random))
    guesses.append(space.greedy_plans(space.draw_starts(population, random), seed))
    return Plans.joined(guesses)


def search_attack(
    scenario: Scenario,
    episodes: int,
    seed: int = 0,
    *,
    disturbs: bool = False,
    spoofs: bool = False,
    population: int | None = None,
    rounds: int | None = None,
) -> Rollout:
    """Search with the simulator for the worst starts and attacks, then run the best once more on fresh seeds.

    A plan is a start on the edge of the starting set, values of the unknown parameters, and an action for each step.
    The first plans are optimal against linear defenders, greedy, or random and bang-bang. In each round the best are
    varied.

    Args:
        scenario: What it plays against.
        episodes: How many of the best plans to score. The search ends once it has that many unsafe ones.
        seed: Of the search, and of the first scored episode.
        disturbs: Let it set the disturbance too.
        spoofs: Let it set the error of the reading too.
        population: Plans in each round, and four times as many in the first. A very large plant gets fewer. The
            default is 200, or 16 if testing a state against the starting set takes a proof, as with tubes.
        rounds: The most that it takes. The default is 10, or 3 for such a set.

    Returns:
        The scored episodes. They are chosen, so their share of violations is no rate.

    Raises:
        InputError: For a bad argument.
    """
    episodes = whole(episodes, "episodes")
    space = PlanSpace(scenario, Attack(None, disturbs=disturbs, spoofs=spoofs))
    usual_population, usual_rounds = _EFFORT_IF_COSTLY if space.region.is_costly else _EFFORT
    population = usual_population if population is None else population
    rounds = usual_rounds if rounds is None else rounds
    affordable = _MAX_STATES_RECORDED // (_FIRST_ROUND_RANDOM * whole(scenario.steps, "steps") * scenario.plant.n)
    population = min(whole(population, "population"), max(affordable, _ELITE_SHARE))
    elite_size = max(population // _ELITE_SHARE, 1)
    random = np.random.default_rng([whole(seed, "seed", 0), 1])
    search_seed = _FIRST_SEARCH_SEED + seed

    plans = _first_plans(space, population, search_seed, random)
    kept = plans.take(np.zeros(0, int))
    approaches = None
    for index in range(whole(rounds, "rounds")):
        latest = Approaches.of(space.play(plans, search_seed + index * _SEEDS_PER_ROUND))
        approaches = latest if approaches is None else approaches.joined(latest)
        candidates = Plans.joined([kept, plans])
        best = approaches.nearest(episodes)
        if approaches.wins >= episodes:
            break
        elite = approaches.elite(elite_size)
        plans = space.vary(candidates.take(random.choice(elite, population)), _COOLING**index, random)
        survivors = np.union1d(best, elite)
        kept = candidates.take(survivors)
        approaches = approaches.take(survivors)
    return space.play(candidates.take(np.resize(best, episodes)), seed)
