"""Ordinary plants that a proof must not stumble over: off-centre limits, conserved quantities, and jumps."""

import numpy as np
import pytest
from examples_cells import cells_for, limits, plant_of, run, starts

from secure_gym import synthesize
from secure_gym.checker import check
from secure_gym.families.polytopes.search.limits import convex_limits
from secure_gym.families.polytopes.search.set_point import central_equilibrium
from secure_gym.proofs.claim import Claim
from secure_gym.proofs.conserved import conserved
from secure_gym.proofs.sensor import predictor, reading_error
from secure_gym.shields import CertifiedShield, Shield

INPUTS = {"u": limits(-1, 1), "a": limits(-1, 1, True)}
SQUARE = ["abs(x) <= 1", "abs(y) <= 1"]
SENSORS = {"exact": {}, "wrong": {"measurement_error": 0.02}, "late": {"measurement_error": 0.01, "delay": 2}}


def in_square(x):
    return (np.abs(x) <= 1).all(axis=1)


def assert_needs_its_shield(certificate, rates, is_safe):
    arguments = certificate.plant, rates, is_safe, starts(certificate, 200)
    shielded = run(CertifiedShield(certificate), *arguments)
    assert shielded.guaranteed
    assert not shielded.unsafe.any()
    assert run(Shield(certificate.plant, certificate.attack_bound), *arguments).unsafe.any()


@pytest.mark.parametrize("corridor", [(-2, 2), (-0.3, 3.7), (-3.95, 0.05)])
def test_a_corridor_keeps_its_braking_set_wherever_it_lies(corridor):
    """Braking at 1 - 0.4 takes v²/1.2, so the kernel lacks two corners of area 1/3.6."""
    plant = plant_of({"x": "y", "y": "u + a"}, INPUTS, ["{} <= x <= {}".format(*corridor), "abs(y) <= 1"], 0.02)
    kernel = 1 - 2 / 3.6 / 8
    assert 0.9 * kernel < synthesize(plant, 0.4, family="polytope").volume_fraction <= kernel


@pytest.mark.parametrize(
    ("dynamics", "safe", "centre"),
    [
        ({"x": "y", "y": "u + a"}, ["(x - 0.9)^2 + y^2 <= 1"], [0.9, 0, 0]),
        # The middle needs no input.
        ({"x": "y", "y": "sin(x - 1) + u + a"}, ["-0.1 <= x <= 2.1", "abs(y) <= 1"], [1, 0, 0]),
        # With u = x, (x + 0.5)(1 - x) and 1 - u² have their largest product at the root of 4x² + 2.5x - 0.5.
        ({"x": "y", "y": "u + a - x"}, ["-0.5 <= x <= 1", "abs(y) <= 1"], np.array([1, 0, 1]) * (14.25**0.5 - 2.5) / 8),
    ],
)
def test_the_set_point_is_the_equilibrium_with_the_most_room(dynamics, safe, centre):
    plant = plant_of(dynamics, INPUTS, safe)
    found = central_equilibrium(plant, convex_limits(plant, plant.equilibrium))
    np.testing.assert_allclose(found[:3], centre, atol=1e-5)


CONSERVED = {
    "a constant": ({"x": "u + y", "y": "0"}, {}, [[0]]),
    "unequal tanks": ({"x": "(u - tanh(x - y))/3", "y": "(tanh(x - y) - u)/7"}, {}, [[3 / 7]]),
    "products written apart": ({"x": "-0.3*x*y + u", "y": "y*(0.6*x) - 2*u"}, {}, [[2]]),
    "discrete": ({"x": "0.75*x + 0.25*y + u", "y": "0.25*x + 0.75*y - u"}, {"discrete": True}, [[1]]),
    "a leak in the last digit": ({"x": "y - x + u", "y": "x - 1.0000000000000002*y - u"}, {}, []),
    "an attack on the sum": ({"x": "y - x + u + 1e-14*a", "y": "x - y - u"}, {}, []),
    "a disturbance": ({"x": "y - x + u", "y": "x - y - u"}, {"disturbance": {"x": 1e-12}}, []),
    "a disturbed constant": ({"x": "u + y", "y": "0"}, {"disturbance": {"y": 1e-12}}, []),
}


@pytest.mark.parametrize("case", CONSERVED)
def test_only_what_cancels_exactly_is_conserved(case):
    dynamics, keys, weights = CONSERVED[case]
    assert conserved(plant_of(dynamics, INPUTS, SQUARE, **keys)).weights.tolist() == weights


def exchange(x, u):
    flow = u.sum(axis=1) + 0.3 * np.sin(x[:, 0] - x[:, 1])
    return np.c_[flow, -flow / 2]


def tanks(leak="0", **keys):
    flow = "(u + a + 0.3*sin(x - y))"
    return plant_of({"x": flow, "y": f"-{flow}/2 + {leak}"}, INPUTS, SQUARE, **keys)


@pytest.mark.parametrize("sensor", ["exact", "late"])
def test_a_polytope_holds_every_level_of_a_conserved_sum(sensor):
    """The pump outweighs the rest, so the kernel is the whole square."""
    certificate = synthesize(tanks(**SENSORS[sensor]), 0.2, family="polytope")
    assert certificate.volume_fraction > 0.75
    assert_needs_its_shield(certificate, exchange, in_square)


def test_the_proof_for_a_conserved_sum_does_not_serve_a_plant_that_leaks():
    claim, evidence = (certificate := synthesize(tanks(), 0.2, family="polytope")).claim, certificate.evidence
    assert check(claim, evidence)
    assert not check(Claim(tanks("1e-9*a"), claim.shape, claim.bound), evidence)


def biased(x, u):
    return np.c_[x[:, 0] + u.sum(axis=1) + 2 * x[:, 1], np.zeros(len(x))]


@pytest.mark.parametrize("sensor", SENSORS)
def test_cells_keep_the_kernel_of_each_value_of_a_constant(sensor):
    """The kernel is |x + 2y| <= 0.8, which is 0.4 of the square. For |y| > 0.9 no state can be kept."""
    plant = plant_of({"x": "x + u + a + 2*y", "y": "0"}, INPUTS, SQUARE, **SENSORS[sensor])
    certificate = cells_for(plant, 0.2)
    assert (0.36 if sensor == "exact" else 0.2) < certificate.volume_fraction <= 0.4
    assert_needs_its_shield(certificate, biased, in_square)
    drifting = plant.replace(disturbance={"y": 1e-9})
    assert not check(Claim(drifting, certificate.claim.shape, certificate.attack_bound), certificate.evidence)


def test_a_misread_constant_needs_the_shields_memory():
    plant = plant_of({"x": "u + a", "y": "0"}, INPUTS, SQUARE, measurement_error={"y": 0.05})
    shield = CertifiedShield(cells_for(plant, 0.2))
    near, beyond, command = np.array([0, 0.94]), np.array([0, 0.98]), np.zeros(2)  # both may be readings of 0.95
    assert shield.filter(near, command).status != "outside"
    assert shield.filter(beyond, command).status != "outside"
    shield.reset()
    assert shield.filter(beyond, command).status == "outside"


JUMPS = {
    "friction": ("10*u + a - 0.1*sign(x)", lambda x, u, a: 10 * u + a - 0.1 * np.sign(x)),
    "under a varying mass": (
        "(10*u + a - 0.1*sign(x))/(1 + 0.01*x^2)",
        lambda x, u, a: (10 * u + a - 0.1 * np.sign(x)) / (1 + 0.01 * x**2),
    ),
    "an orifice": (
        "10*u + a - 0.1*sign(x - 0.5)*sqrt(abs(x - 0.5))",
        lambda x, u, a: 10 * u + a - 0.1 * np.sign(x - 0.5) * np.abs(x - 0.5) ** 0.5,
    ),
}


@pytest.mark.parametrize("case", JUMPS)
def test_a_jump_adds_a_few_times_its_height_to_a_late_reading(case):
    text, rate = JUMPS[case]
    plant = plant_of({"x": text}, INPUTS, ["abs(x) <= 1"], delay=1)
    start, u, a = (part.ravel() for part in np.meshgrid(np.linspace(-0.4, 0.4, 800), [-1, -0.1, 0.1, 1], [-0.1, 0.1]))
    x = start
    for _ in range(500):
        x = x + plant.dt / 500 * rate(x, u, a)
    worst = np.abs(predictor(plant).step(start[:, None], np.c_[u, 0 * u])[:, 0] - x).max()
    assert plant.dt * 0.1 < worst  # the attack alone does not explain it
    assert worst <= reading_error(plant, plant.bound(0.1), plant.box)[0] < 0.05


def test_friction_with_a_delay_is_held():
    text, rate = JUMPS["friction"]
    certificate = cells_for(plant_of({"x": text}, INPUTS, ["abs(x) <= 1"], delay=1), 0.1)
    assert certificate.volume_fraction > 0.9
    assert_needs_its_shield(certificate, lambda x, u: rate(x, u[:, :1], u[:, 1:]), in_square)
