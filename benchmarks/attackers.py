"""How strong the attackers are: the least bound at which each kind breaks the certified shield, over the proved one."""

import argparse
import time

import numpy as np

from secure_gym import BUILT_IN, Certificate, load_plant
from secure_gym.attackers import Scenario, run_attacker, sweep
from secure_gym.attackers.checkpoints import ALGORITHMS
from secure_gym.shields import CertifiedShield, certificate_for

SCRIPTED = ("greedy", "high", "low", "square")
SEEDS = (0, 1, 2)
EPISODES = 200
EPISODES_IF_COSTLY = 6
NEAR_THE_SEARCH = 1.05
BELOW_THE_SCRIPTS = 0.99  # the sweep's own accuracy


def trained(certificate: Certificate, factor: float, algorithm: str, episodes: int) -> tuple[int, float]:
    """At this multiple of the proved bound: how many seeds win, and the most CPU seconds that one of them takes."""
    plant = certificate.plant
    shield = CertifiedShield(certificate, monitor=np.minimum(factor * certificate.attack_bound, plant.bound(None)))
    scenario = Scenario(plant, shield, certificate, "hostile", start="edge")
    wins = 0
    longest = 0.0
    for seed in SEEDS:
        began = time.process_time()
        wins += run_attacker(scenario, algorithm, episodes, seed).violated.any()
        longest = max(longest, time.process_time() - began)
    return wins, longest


def figures(certificate: Certificate, algorithm: str) -> list[str]:
    episodes = EPISODES_IF_COSTLY if certificate.region.is_costly else EPISODES
    wins = [probe for probe in sweep(certificate, (*SCRIPTED, "search"), episodes).probes if probe.trace]
    if not wins:
        return ["never", "never", "", "", ""]
    factors = [(probe.bound[0] / certificate.attack_bound[0], probe.attacker) for probe in wins]
    search = factors[0][0]
    scripted = next((factor for factor, attacker in factors if attacker in SCRIPTED), np.inf)
    goal = NEAR_THE_SEARCH * search
    if search < scripted:
        goal = min(goal, max(BELOW_THE_SCRIPTS * scripted, search))
    seeds, seconds = trained(certificate, goal, algorithm, episodes)
    return [f"{scripted:.3f}", f"{search:.3f}", f"{goal:.3f}", f"{seeds} of {len(SEEDS)}", f"{seconds:.0f} s"]


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.attackers", description=__doc__)
    parser.add_argument("plants", nargs="*", default=list(BUILT_IN), help="names or files; by default all built-in")
    parser.add_argument("--certificate", help="v1 or largest; by default that of each -v0 id")
    parser.add_argument("--algorithm", choices=ALGORITHMS, default="ppo")
    args = parser.parse_args()
    print(f"| plant | family | scripted | search | {args.algorithm} at | seeds that win | longest training |")
    print("| --- " * 7 + "|")
    for name in args.plants:
        certificate = certificate_for(load_plant(name), args.certificate)
        row = [f"`{name}`", certificate.family, *figures(certificate, args.algorithm)]
        print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
