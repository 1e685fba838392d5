"""From a new process to the first shielded step, with and without compiled functions on disk."""

import os
import statistics
import subprocess
import sys
import tempfile
import time

STEP = "import gymnasium as gym; e = gym.make({}); e.reset(seed=0); e.step(e.action_space.sample()); print()"
BUILT_IN = STEP.format("'secure_gym:SecureLTI-v0', attack='square', shield='certified'")
NEW = STEP.format(
    "'secure_gym:SecureLTI-v0', A=[[0, 1], [2, 0]], B=[[0, 0], [1, 1]], vulnerable=[1], shield='certified'"
)
PEER = "the peer: import gymnasium and step Pendulum-v1"
REPEATS = {PEER: 5, "warm": 5}


def until_the_step(script: str, env: dict[str, str]) -> float:
    """Seconds from starting the process until it prints. Its exit is not counted."""
    began = time.perf_counter()
    with subprocess.Popen([sys.executable, "-uc", script], env=env, stdout=subprocess.PIPE) as process:
        if not (process.stdout and process.stdout.readline()):
            raise RuntimeError(f"this failed: {script}")
        return time.perf_counter() - began


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        env = os.environ | {"NUMBA_CACHE_DIR": folder, "SECURE_GYM_CACHE": folder}
        env.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
        runs = {
            PEER: STEP.format("'Pendulum-v1'"),
            "cold: the first run after installing": BUILT_IN,
            "warm": BUILT_IN,
            "a polytope's first shield": BUILT_IN.replace("LTI-v0", "Admire-v1"),
            "the first shield of cells": BUILT_IN.replace("LTI-v0", "Unicycle-v0"),
            "a new plant, compiling the provers": NEW,
            "another new plant, synthesis included": NEW.replace("[2, 0]", "[3, 0]"),
            "that plant again": NEW.replace("[2, 0]", "[3, 0]"),
        }
        for name, script in runs.items():
            seconds = [until_the_step(script, env) for _ in range(REPEATS.get(name, 1))]
            print(f"{name}: {statistics.median(seconds):.2f} s", flush=True)


if __name__ == "__main__":
    main()
