"""Certificates with every feature that an export must carry."""

import functools

import numpy as np
from examples_cells import limits, plant_of

import secure_gym

INPUTS = {"u": limits(-2, 2), "a": limits(-1, 1, True)}
ARC = {"safe": ["cos(heading - 2.4) >= cos(0.9)"], "dt": 0.05, "equilibrium": {"heading": 2.4}}
BOX = ["abs(x) <= 1", "abs(v) <= 1"]
CART = {"x": "v", "v": "u + a - 0.2*v"}
POSITION = {"y": {"value": "2*x + 1", "error": 0.002}}
CHAIN = {f"x{i}": f"x{i + 1} - 2*x{i}" for i in range(1, 5)} | {"x5": "u + a + 0.1*x1"}

# Name -> the family, the dynamics, and the other keys of the plant.
FEATURES = {
    "late angle, ellipsoid": ("ellipsoid", {"heading": "u + a"}, ARC | {"measurement_error": 0.05, "delay": 2}),
    "late angle, polytope": ("polytope", {"heading": "u + a"}, ARC | {"measurement_error": 0.05, "delay": 2}),
    "round faces, noisy": ("polytope", CART, {"safe": ["x^2 + v^2 <= 1"], "measurement_error": 0.01}),
    "discrete, late": ("polytope", {"x": "x + 0.05*v", "v": "v + 0.05*(u + a)"}, {"discrete": True, "delay": 1}),
    "unknown mass, switch, one-sided, unlimited, late": (
        "polytope",
        {"x": "v", "v": "(u + a)/m + 0.1*sin(x) + where(v <= 0, 0.02, -0.02)"},
        {
            "parameters": {"m": {"low": 1, "high": 1.1}},
            "disturbance": {"v": [0, 0.05]},
            "inputs": INPUTS | {"u": limits(-np.inf, np.inf)},
            "delay": 1,
        },
    ),
    "outputs, polytope": ("polytope", CART, {"outputs": POSITION, "start_error": 0.01}),
    "late outputs, ellipsoid": ("ellipsoid", CART, {"outputs": POSITION, "delay": 1}),
    "an angle as output": (
        "polytope",
        {"heading": "u + a"},
        ARC | {"outputs": {"y": {"value": "heading", "error": 0.01}}},
    ),
    "an observer in tables": (
        "ellipsoid",
        CHAIN,
        {
            "safe": [f"abs({state}) <= 1" for state in CHAIN],
            "outputs": {"y": {"value": "x1", "error": 0.001}, "z": {"value": "x5", "error": 0.001}},
        },
    ),
}


@functools.cache
def featuring(name):
    family, dynamics, keys = FEATURES[name]
    keys = {"inputs": INPUTS, "safe": BOX, "dt": 0.05} | keys
    plant = plant_of(dynamics, keys.pop("inputs"), keys.pop("safe"), keys.pop("dt"), **keys)
    return secure_gym.synthesize(plant, 0.2, family=family)
