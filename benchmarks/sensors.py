"""What an imperfect sensor costs in volume, and attacks on the shields that allow for it."""

import argparse

import numpy as np

from secure_gym import BUILT_IN, Certificate, SensorAttack, SynthesisError, load_plant, synthesize
from secure_gym.attackers import Scenario, rollout, train_attacker
from secure_gym.plots import sensor_figure
from secure_gym.shields import certificate_for

from .measure import OUT, timed

BOUND = 7.5
ERROR = 0.01
ERRORS = (0, 0.005, ERROR, 0.02, 0.04)
SHARE_OF_SCALE = 1e-3
EPISODES = 2000  # of 500 steps
TRAINING_STEPS = 30_000


def attack(label: str, certificate: Certificate) -> None:
    """The reading is wrong by ERROR, whatever the certificate allows for."""
    spoofing = SensorAttack("greedy", bound=ERROR)
    scenario = Scenario(certificate.plant, "certified", certificate, "hostile", start="edge", sensor_attack=spoofing)
    trained = train_attacker(scenario, steps=TRAINING_STEPS, spoofs=True)
    for name, attacker in (("worst signs", "greedy"), ("trained on sensors and actuators", trained)):
        run = rollout(scenario, attacker, EPISODES)
        print(
            f"{label}, {name}: {run.violated.sum()} of {EPISODES} episodes unsafe, {run.live.sum()} steps", flush=True
        )


def on_the_papers_plant() -> None:
    lti = load_plant("lti")
    found = {}
    for error, delay in [*((error, 0) for error in ERRORS), (0, 1)]:
        found[error, delay], seconds = timed(synthesize, lti.replace(measurement_error=error, delay=delay), BOUND)
        print(f"error {error}, delay {delay}: {found[error, delay]} in {seconds:.0f} s", flush=True)
    OUT.mkdir(parents=True, exist_ok=True)
    sensor_figure(found[error, 0] for error in ERRORS).savefig(OUT / "sensor.png")
    attack("declared", found[ERROR, 0])
    attack("undeclared", found[0, 0])


def on_every_plant() -> None:
    """At half of each -v0 bound, with the family that is quickest to prove."""
    for name in BUILT_IN:
        plant = load_plant(name)
        shipped = certificate_for(plant)
        if shipped.family == "tubes":  # for which neither family is meant
            continue
        family = "cells" if shipped.family == "cells" else "polytope"
        shares = []
        for keys in ({}, {"measurement_error": SHARE_OF_SCALE * np.array(plant.scale)}, {"delay": 1}):
            try:
                shares.append(
                    f"{synthesize(plant.replace(**keys), shipped.attack_bound / 2, family=family).volume_fraction:.3g}"
                )
            except SynthesisError as error:
                shares.append(str(error).splitlines()[0])
        print(f"| `{name}` | {family} | {' | '.join(shares)} |", flush=True)


def main() -> None:
    parts = {"lti": on_the_papers_plant, "all": on_every_plant}
    parser = argparse.ArgumentParser("python -m benchmarks.sensors", description=__doc__)
    parser.add_argument("--only", choices=parts)
    only = parser.parse_args().only
    for part in [parts[only]] if only else parts.values():
        part()


if __name__ == "__main__":
    main()
