"""Shields that see only outputs: what they keep, the worst attack on their observers, their cost, and the alarm."""

import argparse
import functools
import time
import timeit
from collections.abc import Callable

import gymnasium as gym
import numpy as np
from scipy.linalg import expm

from secure_gym import Certificate, Plant, SensorAttack, load_plant, synthesize
from secure_gym.attackers import Scenario, rollout
from secure_gym.plots import alarm_figure
from secure_gym.shields import CertifiedShield
from secure_gym.shields.base import OUTSIDE
from secure_gym.shields.estimator import Estimator
from secure_gym.simulation import Simulator
from secure_gym.simulation.integrator import VIOLATION, integrator

from .measure import OUT, timed

CASES = {  # the attack bound, and the states that are measured
    "cartpole": (1.0, ("x", "theta")),
    "quadtank": (0.5, ("h1", "h2")),
    "loadfrequency": (0.02, ("w1", "w2")),
    "quadrotor3d": (0.002, ("x", "y", "z", "roll", "pitch", "yaw")),
}
SHARE_OF_SCALE = 1e-3
EPISODES = 2500
STEPS = 400
TIMED = 200  # steps
AIM = 40  # steps in which the adversary builds up one error, before it turns to another
SPOOFING = (1, 2, 3, 5, 10, 20, 50, 100, 300)  # times the declared error


def with_outputs(name: str) -> Plant:
    plant = load_plant(name)
    errors = dict(zip(plant.states, SHARE_OF_SCALE * plant.scale))
    return plant.replace(outputs={state: {"value": state, "error": errors[state]} for state in CASES[name][1]})


@functools.cache
def polytope(name: str) -> Certificate:
    return synthesize(with_outputs(name), CASES[name][0], family="polytope")


def volumes() -> None:
    for name in CASES:
        found, seconds = timed(polytope, name)
        worst = (found.estimation_error / found.plant.scale).max()
        print(f"{found}, worst error {worst:.1%} of scale, in {seconds:.0f} s", flush=True)


def worst_signs(certificate: Certificate) -> list[np.ndarray]:
    """Of the attack, the disturbance and the sensors' errors that raise each state's error most after `AIM` steps.

    Each is of shape (AIM, n, sources), and follows from the linearisation.
    """
    plant, observer = certificate.plant, certificate.claim.observer
    assert observer is not None and plant.output_map is not None
    A, B = plant.jacobians()
    kept = np.eye(plant.n) - observer.gain @ plant.output_map.C
    powers = np.array([np.linalg.matrix_power(kept @ expm(A * plant.dt), k) for k in reversed(range(AIM))])
    pushed = -powers @ kept @ expm(A * plant.dt / 2)
    return [np.sign(effect) for effect in (pushed @ B[:, plant.vulnerable], pushed, powers @ observer.gain)]


def worst_case(label: str, observed: Certificate, shielding: Certificate) -> None:
    """From the edge of the set that is shielded, with commands at their limits."""
    plant = observed.plant
    random = np.random.default_rng(0)
    simulator = Simulator(shielding.plant, EPISODES, certificate=shielding, start="edge")
    simulator.seed(range(EPISODES))
    simulator.reset()
    states = simulator.lanes.state
    shield = CertifiedShield(shielding)
    shield.reset(estimate=states if shielding.plant.outputs else None)
    estimator = Estimator.of(plant, observed, EPISODES).begun(np.arange(EPISODES), states)
    commands = np.where(random.random((EPISODES, plant.m)) < 0.5, plant.low, plant.high)
    inputs, status = np.empty(commands.shape), np.empty(EPISODES, np.uint8)
    signs = worst_signs(observed)
    errors = np.zeros((EPISODES, len(plant.outputs)))
    safe = np.ones(EPISODES, bool)
    largest, void = 0.0, 0
    for step in range(STEPS):
        outputs = plant.measure(states) + (1 - 1e-9) * plant.output_error * errors
        estimator = estimator.read(outputs)
        if step % AIM == 0:
            aimed, side = random.integers(plant.n, size=EPISODES), random.choice([-1, 1], (EPISODES, 1))
        attack, disturbance, errors = (side * each[step % AIM, aimed] for each in signs)
        commands[:, plant.vulnerable] = plant.trim[plant.vulnerable] + observed.attack_bound * attack
        shield.apply(outputs if shield.reads_outputs else estimator.estimates, commands, commands, inputs, status)
        estimates = shield.estimate if shield.reads_outputs else estimator.estimates
        largest = max(largest, (np.abs(estimates - states) / observed.estimation_error)[safe].max())
        void += int((status[safe] >= OUTSIDE).sum())
        estimator = estimator.advanced(inputs)
        levels = np.zeros(EPISODES)
        integrator(plant).advance(states, inputs, plant.disturbance_box * disturbance, safe, levels)
        safe &= levels <= VIOLATION
    print(
        f"{plant.name}, {label}: {(~safe).sum()} of {EPISODES} episodes of {STEPS} steps unsafe, {void} steps without "
        f"the guarantee; the estimate's error reached {largest:.1%} of its bound",
        flush=True,
    )


def attacks() -> None:
    for name in ("cartpole", "loadfrequency"):
        observed = polytope(name)
        worst_case("proved", observed, observed)
        worst_case("estimate taken as exact", observed, synthesize(name, observed.attack_bound, family="polytope"))


def _steps(certificate: Certificate, observed: Certificate, count: int) -> dict[str, Callable[[], object]]:
    """Runs of an environment, and of the shield alone on the outputs or the estimates of the `observed` plant's run."""

    def environment_of(proof: Certificate) -> gym.Env | gym.vector.VectorEnv:
        keys = {"plant": proof.plant, "shield": proof, "attack": "random", "sensor_attack": "none"}
        return (
            gym.make_vec("SecurePlant-v0", count, threads=1, **keys)
            if count > 1
            else gym.make("SecurePlant-v0", **keys)
        )

    plant, env, recorded = certificate.plant, environment_of(certificate), environment_of(observed)
    actions = np.random.default_rng(0).uniform(-1, 1, (TIMED, *(env.action_space.shape or ()))).astype(np.float32)
    infos = [recorded.reset(seed=0)[1], *(recorded.step(action)[-1] for action in actions)]
    readings = [info["reading" if plant.outputs else "estimate"] for info in infos]
    applied = np.array([info["input"] for info in infos[1:]])
    commands = np.where(np.isin(range(plant.m), plant.vulnerable), applied, plant.trim + actions * plant.reach)
    shield = CertifiedShield(certificate)

    def environment() -> None:
        env.reset(seed=0, options={"state": infos[0]["state"]})
        for action in actions:
            env.step(action)

    def filtering() -> None:
        shield.reset(estimate=infos[0]["state"] if plant.outputs else None)
        for reading, command in zip(readings, commands):
            shield.filter(reading, command)

    return {"environment": environment, "filter": filtering}


def cost() -> None:
    """Against the same polytope on a plant that measures every state as well as the observer does."""
    observed = polytope("cartpole")
    plant = observed.plant.replace(outputs={}, measurement_error=observed.estimation_error)
    direct = Certificate(plant, observed.candidate, observed.attack_bound, False, observed.evidence)
    for count in (1, 1024):
        ours, peers = (_steps(proof, observed, count) for proof in (observed, direct))
        for work in ours:
            timers = [timeit.Timer(runs[work], timer=time.thread_time) for runs in (ours, peers)]
            times = [[timer.timeit(1) for timer in timers] for _ in range(25 if count == 1 else 4)]
            with_it, without = 1e6 * np.min(times, axis=0) / TIMED
            print(f"{work}, {count} at once: {with_it:.1f} µs against {without:.1f} µs: {with_it / without - 1:+.0%}")


def alarm() -> None:
    certificate = polytope("cartpole")
    plant = certificate.plant
    runs = []
    for kind in ("greedy", "bias", "ramp"):
        for factor in SPOOFING:
            spoofing = SensorAttack(kind, factor * plant.output_error)
            scenario = Scenario(plant, "certified", certificate, "hostile", start="edge", sensor_attack=spoofing)
            runs.append(run := rollout(scenario, "greedy", 100))
            void = (run.live & (run.statuses >= OUTSIDE)).any(axis=0)
            print(f"{kind} at {factor}: {run.violated.sum()} of 100 unsafe, {(run.violated & ~void).sum()} unannounced")
    OUT.mkdir(parents=True, exist_ok=True)
    alarm_figure(runs).savefig(OUT / "alarm.png", dpi=80)


def main() -> None:
    parts = {"volumes": volumes, "attacks": attacks, "cost": cost, "alarm": alarm}
    parser = argparse.ArgumentParser("python -m benchmarks.outputs", description=__doc__)
    parser.add_argument("--only", choices=parts, nargs="+")
    for name in parser.parse_args().only or parts:
        parts[name]()


if __name__ == "__main__":
    main()
