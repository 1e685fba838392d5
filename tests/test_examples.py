"""Short runs of the examples. Each is safe behind the shield, and unsafe without it."""

import runpy
from pathlib import Path

EXAMPLES = Path(__file__).parents[1] / "examples"


def example(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))["main"]


def test_tracking_a_reference_outside_the_safe_set():
    results = example("track_reference")(steps=4096)
    assert results["certified"].violations == 0 < results["none"].violations
    assert 0.1 < results["certified"].mean_x1 < 1


def test_training_in_turns():
    violations = example("train_in_turns")(rounds=1, steps=512)
    assert violations["certified"] == 0 < violations["none"]


def test_shielding_gymnasiums_pendulum():
    results = example("shield_pendulum")(episodes=5)
    assert (results["certified"].falls, results["clamp"].falls) == (0, 5)
    assert all(result.certified_starts == 5 and result.model_error <= 1 for result in results.values())
