"""The time that proofs and synthesis take, and how it grows with the number of states."""

import numpy as np

from secure_gym import Plant, paper, synthesize, verify
from secure_gym.paper.experiments import stable_variant

from .measure import peak_megabytes, timed

ELLIPSOID = "1.62*x1^2 + 1.16*x2^2 + 1.38*x3^2 + 2*(0.29*x1*x2 + 0.47*x1*x3 + 0.22*x2*x3) - 1"


def random_plant(n: int) -> Plant:
    """Dense and unstable, with n/4 secure inputs (at least one) and one that is attacked."""
    random, m = np.random.default_rng(n), max(n // 4, 1) + 1
    A = random.normal(size=(n, n)) / n**0.5
    A += (0.3 - np.linalg.eigvals(A).real.max()) * np.eye(n)
    return Plant.linear(A, random.normal(size=(n, m)) / n**0.5, [m - 1], disturbance=0.01)


def main() -> None:
    synthesize("lti", 1, degree=2)  # loads the compiled functions
    for name, barrier, bound in (("sphere", None, 7.5), ("ellipsoid", ELLIPSOID, 7.4), ("ellipsoid", ELLIPSOID, 7.5)):
        verdict, seconds = timed(verify, "lti", barrier, bound, continuous=True)
        print(f"verify the {name} at {bound}: {verdict.status} in {seconds:.2f} s")
    requests = [("lti", None, "auto"), ("lti", 7.5, "auto"), ("quadrotor", None, "auto"), ("quadrotor", None, "matrix")]
    for name, bound, prover in requests:
        print(
            "{}, prover={}: {} in {:.1f} s".format(
                bound, prover, *timed(synthesize, name, bound, degree=2, prover=prover)
            )
        )
    for n in (2, 3, 4, 5, 6):
        plant = random_plant(n)
        certificate = synthesize(plant, prover="matrix")
        barrier, bound = certificate.candidate.barriers, 0.8 * certificate.attack_bound
        verdict, seconds = timed(verify, plant, barrier, bound, prover="boxes")
        print(f"boxes, verify, n = {n}: {verdict.status} after {verdict.boxes} boxes in {seconds:.2f} s", flush=True)
    for n in (5, 10, 20, 30, 50):
        certificate, seconds = timed(synthesize, random_plant(n), prover="matrix")
        print(f"matrix, synthesis: {certificate} for n = {n} in {seconds:.1f} s, {peak_megabytes():.0f} MB", flush=True)
    for name in ("lti", "quadtank", "quadrotor", "cartpole", "quadrotor3d"):
        print("default: {} in {:.1f} s".format(*timed(synthesize, name)), flush=True)
    for points in (600_000, 2_400_000):
        print("Algorithm 1: {} in {:.1f} s".format(*timed(paper.algorithm1, stable_variant(), n_c0=points)))


if __name__ == "__main__":
    main()
