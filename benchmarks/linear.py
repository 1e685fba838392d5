"""Default synthesis on linear plants: volumes and times, beside ampyc's maximal robust invariant set."""

import argparse
import contextlib
import io
import multiprocessing
from pathlib import Path

import numpy as np
from scipy.linalg import expm, solve_discrete_are

from secure_gym import Plant, SynthesisError, load_plant, synthesize
from secure_gym.shields import certificate_for

from .measure import peak_megabytes, timed
from .proving import random_plant

PEER_SECONDS = 60
PEER_STEPS = 1000
PARTS = 32  # of a step
SAMPLES = 200_000
THICKNESS = 1e-5  # of the peer's disturbance set in the directions that nothing pushes, since it must have a volume
PENDULUM = Plant.linear(
    [[0, 1], [1, -0.2]], [[0, 0], [1, 1]], [1], input_limit=[1.5, 1], state_limit=1, disturbance=0, dt=0.1
)


def sampled(plant: Plant, fraction: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """Φ and Γ over this fraction of a step, with states in units of their scale and inputs in units of their reach."""
    A, B = plant.jacobians()
    scaled = np.c_[A * plant.scale, B * plant.reach] / plant.scale[:, None]
    hold = expm(np.r_[scaled, np.zeros((plant.m, plant.n + plant.m))] * plant.dt * fraction)[: plant.n]
    return hold[:, : plant.n], hold[:, plant.n :]


def regulator(flow: np.ndarray, steer: np.ndarray) -> np.ndarray:
    if not steer.size:
        return np.zeros(steer.T.shape)
    value = solve_discrete_are(flow, steer, np.eye(len(flow)), np.eye(steer.shape[1]))
    return -np.linalg.solve(np.eye(steer.shape[1]) + steer.T @ value @ steer, steer.T @ value @ flow)


def witness(plant: Plant, steps: int = 200_000) -> float:
    """The bound that a plain regulator withstands from rest, at samples, if the attack may switch within steps."""
    flow, steer = sampled(plant)
    gain = regulator(flow, steer[:, plant.secure])
    closed = flow + steer[:, plant.secure] @ gain
    pushed = np.array(
        [sampled(plant, fraction)[1][:, plant.vulnerable[0]] for fraction in np.linspace(0, 1, PARTS + 1)]
    )
    response = np.diff(pushed, axis=0).T
    total = 0.0
    for _ in range(steps):
        total = total + np.abs(np.r_[response, gain @ response]).sum(axis=1)
        response = closed @ response
    return float(1 / np.max(total))


def peer_volume(plant: Plant, bound: np.ndarray) -> float:
    """For a plain regulator, at samples only, with the attack held over each step and no disturbance."""
    from ampyc.utils import Polytope, compute_mrpi

    flow, steer = sampled(plant)
    gain = regulator(flow, steer[:, plant.secure])
    low, high = (np.array(plant.box) - plant.equilibrium) / plant.scale
    rows = np.r_[np.eye(plant.n), gain]
    ones = np.ones(len(gain))
    limits = Polytope(A=np.r_[rows, -rows], b=np.r_[high, ones, -low, ones])
    pushes = steer[:, plant.vulnerable] * bound / plant.reach[plant.vulnerable]
    faces = np.linalg.inv(np.c_[pushes, THICKNESS * np.linalg.svd(pushes)[0][:, len(bound) :]])
    attack = Polytope(A=np.r_[faces, -faces], b=np.ones(2 * plant.n))
    with contextlib.redirect_stdout(io.StringIO()):
        found = compute_mrpi(limits, flow + steer[:, plant.secure] @ gain, attack, PEER_STEPS)
    points = np.random.default_rng(0).uniform(low, high, (SAMPLES, plant.n))
    return float((points @ found.A.T <= np.ravel(found.b)).all(axis=1).mean()) if np.size(found.A) else 0.0


def peer(plant: Plant, bound: np.ndarray) -> str:
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            fraction, seconds = pool.apply_async(timed, (peer_volume, plant, bound)).get(PEER_SECONDS)
        except multiprocessing.TimeoutError:
            return f"no answer in {PEER_SECONDS} s"
        except Exception as error:
            return f"failed ({type(error).__name__}: {error})"
    return f"{fraction:.3g} in {seconds:.1f} s"


def ours(plant: Plant, bound: object, **options: object) -> str:
    try:
        certificate, seconds = timed(synthesize, plant, bound, **options)
    except SynthesisError as error:
        return str(error).splitlines()[0]
    per_axis = certificate.volume_fraction ** (1 / plant.n)  # the geometric mean of what is kept along the axes
    kept = f"{certificate.volume_fraction:.3g} of the volume ({per_axis:.2f} along each axis)"
    return f"{certificate.family}, {kept} at {certificate.attack_bound} in {seconds:.1f} s"


def collection(folder: Path) -> None:
    """Files with A and B2: the last input is attacked, and every limit is 1."""
    for path in sorted(folder.glob("*.mat")):
        for dt in (0.01, 0.1):
            plant = load_plant(path, B="B2", vulnerable=[], input_limit=1, state_limit=1, disturbance=0, dt=dt)
            plant = plant.replace(vulnerable=[plant.m - 1])
            try:
                bound = witness(plant) / 2
            except np.linalg.LinAlgError:  # no regulator exists
                bound = None
            print(f"{path.stem}, {plant.n} states, dt = {dt}: {ours(plant, bound)}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.linear", description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="certify its .mat files at half of a regulator's bound")
    folder = parser.parse_args().folder
    synthesize(PENDULUM, 0.1, family="polytope")  # loads the compiled functions
    if folder:
        return collection(folder)
    print(
        f"two states at 0.5: {ours(PENDULUM, 0.5, family='polytope')}; ampyc: {peer(PENDULUM, np.array([0.5]))}",
        flush=True,
    )
    for name in ("platoon", "loadfrequency", "admire"):
        plant = load_plant(name)
        bound = certificate_for(plant).attack_bound
        print(f"{name}: {ours(plant, bound)}; ampyc: {peer(plant, bound)}", flush=True)
    for n in (20, 50, 100, 128):
        print(f"dense, {n} states: {ours(random_plant(n), None)}, {peak_megabytes():.0f} MB so far", flush=True)


if __name__ == "__main__":
    main()
