"""The same verdict on the product's own vector environment, whose simulator then moves the plant."""

import gymnasium as gym
import numpy as np

from secure_gym import Certificate

from .dice import Dice
from .findings import PROMISES, UNSAFE, WITHDRAWN, Findings
from .model import Model
from .starts import Starts
from .trial import STEPS

_COPIES = 32
_SIMULATOR_ERROR = 1e-4  # as a fraction of the scale


def run_environment(model: Model, certificate: Certificate, starts: Starts, dice: Dice, findings: Findings) -> None:
    options = {
        "shield": dice.pick(["certified", "switching"]),
        "attack": dice.pick(["greedy", "random", "high", "low"]),
    }
    if model.reading_error.any():
        options["sensor_attack"] = dice.pick(["greedy", "random", "bias"])
    envs = gym.make_vec("SecurePlant-v0", _COPIES, plant=certificate.plant, certificate=certificate, **options)
    try:
        first = starts.states[:_COPIES]
        envs.reset(seed=0, options={"state": first})
        actions = dice.signs((_COPIES, model.m)).astype(np.float32)
        for step in range(STEPS):
            info = envs.step(actions)[-1]
            status = info["shield_status"].astype(str)
            promised = np.isin(status, PROMISES)
            unsafe = (info["cost"] > 0) | model.is_surely_unsafe(info["state"], _SIMULATOR_ERROR)
            for k in np.flatnonzero(unsafe | ~promised):
                evidence = f"environment with {options}, step {step} from {first[k].tolist()}: status {status[k]}"
                findings.add(UNSAFE if promised[k] else WITHDRAWN, f"{evidence}, state {info['state'][k].tolist()}")
            if unsafe.any():
                return
    finally:
        envs.close()
