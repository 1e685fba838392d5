"""Files in released formats keep opening. Never regenerate those in stored/: add new ones beside them."""

from pathlib import Path

import numpy as np
import pytest

from secure_gym import load_certificate
from secure_gym.attackers import load_trace

STORED = Path(__file__).parent / "stored"


@pytest.mark.parametrize("prover", ["boxes", "matrix"])
def test_certificate_version_1(lti, prover):
    certificate = load_certificate(STORED / f"certificate-1-{prover}.json")
    assert certificate.plant.fingerprint == lti.fingerprint
    assert certificate.attack_bound.tolist() == [7.5]
    assert certificate.volume_fraction == pytest.approx(0.68, abs=0.01)


def test_trace_version_1():
    trace = load_trace(STORED / "trace-1.npz")
    assert trace.replay().violated
    np.testing.assert_allclose(trace.replay().states, trace.states, atol=1e-9)
