"""The built-in plants: a plant file and a certificate each, and no code."""

from pathlib import Path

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
}
