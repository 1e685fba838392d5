"""The built-in plants: a plant file and certificates each, and no code."""

from pathlib import Path
from typing import Any

FOLDER = Path(__file__).parent

# Plant name -> the stem of its environment ids.
BUILT_IN = {
    "lti": "SecureLTI",
    "quadtank": "SecureQuadTank",
    "admire": "SecureAdmire",
    "loadfrequency": "SecureLoadFrequency",
    "spacecraft": "SecureSpacecraft",
    "quadrotor": "SecureQuadrotor",
    "platoon": "SecurePlatoon",
    "unicycle": "SecureUnicycle",
    "cruise": "SecureCruise",
    "cartpole": "SecureCartPole",
    "quadrotor3d": "SecureQuadrotor3D",
    "drone": "SecureDrone",
    "racecar": "SecureRacecar",
    "crowd": "SecureCrowd",
}

# Those that also have -v1 ids, which differ from -v0 in their certificate alone.
WITH_V1 = ("quadtank", "admire", "loadfrequency", "spacecraft", "quadrotor", "platoon", "quadrotor3d")

# The default task of an id, where it is not to stay near the equilibrium.
TASKS: dict[str, dict[str, Any]] = {
    "unicycle": {"goal": ["x", "y"]},
    "drone": {"goal": ["x", "y"]},
    "racecar": {"lap_centre": {"x": 0, "y": 0}},
    "crowd": {"goal": ["x", "y"], "view": "vehicle", "disturbance_mode": "walk"},
}

# The task of a -v1 id that differs from -v0 in that alone.
V1_TASKS: dict[str, dict[str, Any]] = {"unicycle": {"goal": ["x", "y"], "view": "vehicle"}}

# The steps in an episode, where a task needs more than the usual number.
LONG_EPISODES = {"drone": 1000, "racecar": 1000}
