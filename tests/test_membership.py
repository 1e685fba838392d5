"""Where `barrier` is at most 0, the state is in the proved set, however badly that is scaled."""

import json

import numpy as np
import pytest
from released import CERTIFICATES, STORED

from secure_gym import CertificateError, Plant, load_certificate, verify
from secure_gym.families.barriers.check import shape as barriers
from secure_gym.families.barriers.check.shape import Candidate
from secure_gym.families.unions.check.evidence import UnionShape
from secure_gym.model.polytope import Faces, Polytope
from secure_gym.shields import CertifiedShield

LINE = Plant.linear([[-1]], [[1]], state_limit=1)
NEAR_ONE = 1 + np.r_[0, np.geomspace(1e-16, 0.5, 60), -np.geomspace(1e-16, 0.5, 60)]
STATES = np.r_[NEAR_ONE, -NEAR_ONE, 0, 30, 1e160, np.inf, -np.inf, np.nan][:, None]
UNIT_INTERVALS = {
    "underflow": "1e-200*(1e-120*(x1^2 - 1))",
    "cancellation": "(x1^2 + 1e8) - 100000001",
    "underflow far away": "(x1^2 - 1)*exp(-x1^2)",
    "overflow far away": f"({2.0**-300}*x1)^2 - {2.0**-601}*x1^2 - {2.0**-601}",
}


@pytest.mark.parametrize("fault", UNIT_INTERVALS)
def test_rounding_puts_no_state_into_a_set_of_barriers(fault):
    shape = Candidate((UNIT_INTERVALS[fault],), False, [0], [[1]])
    region = shape.region(LINE)
    size = np.abs(STATES[:, 0])
    for barrier in (shape.barrier(region, STATES), (union := UnionShape((shape,))).barrier(union.region(LINE), STATES)):
        assert (barrier[~(size <= 1)] > 0).all()
        assert (barrier[size < 1 - 1e-9] <= 0).all()
    assert (region.tape(STATES)[size > 1] <= 0).any()  # the twin: plain evaluation does


@pytest.mark.parametrize("text", ["x1^2 - 1", "1e-200*(x1^2 - 1)", "1e200*(x1^2 - 1)"])
def test_a_polynomial_set_is_exact_up_to_its_edge(text):
    shape = Candidate((text,), False, [0], [[1]])
    region = shape.region(LINE)
    np.testing.assert_array_equal(shape.barrier(region, STATES) <= 0, np.abs(STATES[:, 0]) <= 1)
    assert shape.barrier(region, np.ones(1)) == 0


def disc(size):
    faces = Faces(size * np.eye(2)[None], size * np.array([[0.25, 0]]), size * np.array([0.75]))
    return Polytope([0, 0], [1, 1], [[-1, -1], [1, 1]], Faces.none(1, 2), faces)


def test_the_size_of_a_round_face_does_not_matter(monkeypatch):
    points = np.random.default_rng(0).uniform(-1, 1, (500, 2))
    inside = np.hypot(points[:, 0] - 0.25, points[:, 1]) <= 0.75
    for size in 10.0 ** np.arange(-300, 301, 50):
        np.testing.assert_array_equal(disc(size).level(points) <= 0, inside)
    monkeypatch.setattr(Polytope, "unit_round", property(lambda polytope: polytope.round))
    assert (disc(1e-100).level(points)[~inside] <= 0).any()


@pytest.mark.parametrize("size", [1e-310, 1e300])
def test_a_box_in_which_underflow_could_matter_is_refused(size, tmp_path):
    table = json.loads((STORED / CERTIFICATES["polytope"]).read_text())
    table["polytope"]["box"][1][0] = size
    (tmp_path / "c.json").write_text(json.dumps(table))
    with pytest.raises(CertificateError, match="each side must be"):
        load_certificate(tmp_path / "c.json")


@pytest.mark.parametrize("family", CERTIFICATES)
def test_no_set_holds_a_state_that_is_not_finite_or_is_huge(family):
    certificate = load_certificate(STORED / CERTIFICATES[family])
    centre = certificate.region.centre
    assert certificate.barrier(centre) < 0
    for i in range(len(centre)):
        huge = [] if i in certificate.plant.periodic else [1.7e308, -1e160]
        states = np.tile(centre, (3 + len(huge), 1))
        states[:, i] = [np.nan, np.inf, -np.inf, *huge]
        assert (certificate.barrier(states) > 0).all()


@pytest.mark.parametrize("protected", [True, False])
def test_the_shield_passes_no_state_that_rounding_puts_into_the_set(protected, monkeypatch):
    plant = Plant.linear([[-1]], [[1]], [0], input_limit=1, state_limit=2, disturbance=0, dt=0.01)
    certificate = verify(plant, "(x1^2 + 1e10) - 1e10 - 1", 0.1).certificate
    if not protected:
        monkeypatch.setattr(barriers, "_drift", lambda *_: 0.0)
    shield = CertifiedShield(certificate)
    assert shield.filter([0.999], [0]).status == "passed"
    assert shield.filter([1 + 2e-7], [0]).status == ("outside" if protected else "passed")
