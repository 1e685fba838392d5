"""Time and memory for 1, 1,024 and 10,240 attacked and shielded copies, with one plant for each family of sets."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import gymnasium as gym

from secure_gym import Certificate, Plant, synthesize

from .measure import peak_megabytes, race
from .stepping import OPTIONS, batch, prepared, single

STEPS = 200
ROOM = {
    "states": ["x", "y"],
    "dynamics": {"x": "u1 + w", "y": "u2"},
    "inputs": {name: {"low": -1, "high": 1, "vulnerable": name == "w"} for name in ("u1", "u2", "w")},
    "safe": ["abs(x) <= 5", "abs(y) <= 5", "(x - 2)^2 + y^2 >= 1"],
    "dt": 0.05,
}


def measure(name: str, copies: int, options: dict[str, Any]) -> tuple[str, float, float]:
    """The family, microseconds per copy and step on one thread, and the peak megabytes of this process."""
    name = f"secure_gym:{name}"
    options = options | OPTIONS
    env: Any = gym.make(name, **options) if copies == 1 else gym.make_vec(name, copies, threads=1, **options)
    _, actions = prepared(env, 10)
    (seconds,) = race(partial(single if copies == 1 else batch, env, actions * (STEPS // 10)), rounds=3)
    certificate: Certificate = env.unwrapped.certificate
    return certificate.family, seconds / STEPS / copies * 1e6, peak_megabytes()


def main() -> None:
    union = synthesize(Plant(ROOM), 0.5, family="union")
    cases: dict[str, tuple[str, dict[str, Any]]] = {
        "lti": ("SecureLTI-v0", {}),
        "lti, largest": ("SecureLTI-v0", {"certificate": "largest"}),
        "admire": ("SecureAdmire-v1", {}),
        "unicycle": ("SecureUnicycle-v0", {}),
        "a point in a room": ("SecurePlant-v0", {"plant": union.plant, "certificate": union}),
    }
    print("| plant | family | one environment | 1,024 copies | 10,240 copies |\n" + "| --- " * 5 + "|")
    # A process for each, so that its peak memory is its own.
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for plant, (name, options) in cases.items():
            pool.submit(measure, name, 1, options).result()  # compiles what it needs
            rows = [pool.submit(measure, name, copies, options).result() for copies in (1, 1024, 10240)]
            cells = [f"{time:.2g} µs, {memory:.0f} MB" for _, time, memory in rows]
            print(f"| {plant} | {rows[0][0]} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
