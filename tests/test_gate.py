"""The gate, under every family. Each safety test has a twin with the protection removed."""

import copy
import functools
import pickle
from fractions import Fraction

import numpy as np
import pytest
from examples_cells import GUARANTEED, cells_for, example_union, limits, plant_of, polytope_at

import secure_gym
from secure_gym import InputError
from secure_gym.algebra import angles
from secure_gym.algebra import expr as e
from secure_gym.algebra.enclosure import DRIFT, Enclosure
from secure_gym.checker import check
from secure_gym.families.polytopes.check.evidence import PolytopeEvidence
from secure_gym.monitor import FAILED, LOW, PASSED
from secure_gym.proofs.chart import Chart
from secure_gym.proofs.claim import Claim, Filter, Unproved
from secure_gym.proofs.sensor import reading_error
from secure_gym.shields import CertifiedShield, ResidualDetector, SwitchingShield, gate, make_shield

PI = Fraction("3.14159265358979323846264338327950288419716939937510")
DT, ERROR, DELAY, BOUND = 0.05, 0.1, 2, 0.2
MIDDLE, HALF_ARC = 2.4, 0.9
FAMILIES = ("matrix", "boxes", "polytope", "cells", "union")

every_family = pytest.mark.parametrize("family", FAMILIES)


def turning(safe, **keys):
    """An angle that is steered by its rate."""
    return plant_of({"heading": "u + a"}, {"u": limits(-2, 2), "a": limits(-30, 30, True)}, safe, DT, **keys)


@functools.cache
def arc(family, error=ERROR, delay=DELAY):
    """The safe arc passes pi. Each set ends just short of pi, so a wrong reading passes it too."""
    safe = [f"cos(heading - {MIDDLE}) >= cos({HALF_ARC})"]
    plant = turning(safe, equilibrium={"heading": MIDDLE}, measurement_error=error, delay=delay)
    if family == "union":
        return secure_gym.union([arc("polytope", error, delay), arc("cells", error, delay)])
    if family in ("polytope", "cells"):
        return polytope_at(plant, [MIDDLE], BOUND) if family == "polytope" else cells_for(plant, BOUND)
    return secure_gym.verify(plant, f"(heading - {MIDDLE})^2 - 0.73^2", BOUND, prover=family).certificate


def is_safe(x):
    return np.cos(x - MIDDLE) >= np.cos(HALF_ARC)


def starts(certificate):
    x = np.linspace(MIDDLE - HALF_ARC, np.pi, 200)[:, None]
    return x[certificate.barrier(x) <= 0]


def drive(shield, x, commands, read=lambda step, reading: reading, error=0.99 * ERROR):
    """The states after each step, and whether its status promised safety. The steps are exact for this plant."""
    path = [x]
    promised = []
    for step, command in enumerate(commands):
        reading = read(step, path[max(step - shield.plant.delay, 0)] + error)
        applied, status = shield.filter(reading, np.broadcast_to(command, (len(x), 2)))
        path.append(path[-1] + DT * applied.sum(axis=1, keepdims=True))
        promised.append(np.isin(status.astype(str), GUARANTEED))
    return np.array(path[1:])[..., 0], np.array(promised)


def within_pi(step, reading):
    return np.arctan2(np.sin(reading), np.cos(reading))


@every_family
@pytest.mark.parametrize("read", [within_pi, lambda step, reading: reading + 2 * np.pi * (step % 7 - 3)])
def test_a_reading_may_lie_in_any_turn(family, read):
    certificate = arc(family)
    commands = [[2, BOUND]] * 30
    path, promised = drive(CertifiedShield(certificate), starts(certificate), commands, read)
    assert promised.all()
    assert is_safe(path).all()
    if family not in ("cells", "union"):  # a lookup may tip over at the last digit
        np.testing.assert_allclose(path, drive(CertifiedShield(certificate), starts(certificate), commands)[0])


@pytest.mark.parametrize("family", FAMILIES[:3])
def test_wrapping_to_pi_would_mislead_the_shield(family, monkeypatch):
    certificate = arc(family)
    monkeypatch.setattr(gate, "chart_of", lambda *_: Chart(np.array([0]), np.zeros(1)))
    path, _ = drive(CertifiedShield(certificate), starts(certificate), [[2, BOUND]] * 30, within_pi)
    assert not is_safe(path).all()


@every_family
def test_barrier_and_shield_agree_on_every_turn(family):
    certificate = arc(family, 0.0, 0)
    for turns in (-1, 1, 10**6):
        x = starts(certificate)[1:-1] + 2 * np.pi * turns
        assert (certificate.barrier(x) <= 0).all()
        path, promised = drive(CertifiedShield(certificate), x, [[-2, -BOUND]] * 20, error=0)
        assert promised.all()
        assert is_safe(path).all()
    too_far = [MIDDLE + 2 * np.pi * 10**9]
    assert not certificate.barrier(too_far) <= 0
    assert CertifiedShield(certificate).filter(too_far, [0, 0]).status == "outside"


@pytest.mark.parametrize("centre", [0.0, 2.5, -np.pi])
def test_the_lift_is_as_accurate_as_the_proofs_assume(centre):
    rng = np.random.default_rng(0)
    near_the_ends = centre + np.pi * (2 * rng.integers(-(10**7), 10**7, 300) + 1)
    given = np.r_[near_the_ends, rng.uniform(-1, 1, 300) * np.geomspace(1, angles.FARTHEST_ANGLE, 300)]
    lifted = angles.lift(given, centre)
    assert ((centre - np.pi <= lifted) & (lifted < centre + np.pi)).all()
    gaps = [(Fraction(a) - Fraction(b) + PI) % (2 * PI) - PI for a, b in zip(given, lifted)]
    assert max(map(abs, gaps)) < angles.LIFT_ROUNDING / 2
    form = Enclosure(angles.as_lifted(e.variables(1), [0]), 1).forms([centre - 1e-3], [centre + 1e-3])
    assert form[0, DRIFT] >= angles.LIFT_ROUNDING


@pytest.mark.parametrize("prover", ["matrix", "boxes"])
def test_a_set_whose_ends_a_reading_cannot_tell_apart_is_refused(prover):
    def verdict(radius, error):
        plant = turning(["cos(heading) >= -2"], measurement_error=error)
        return secure_gym.verify(plant, f"heading^2 - {radius}^2", BOUND, prover=prover)

    assert verdict(3.1, 0)
    assert verdict(3.0, 0.1)
    assert "span a whole turn" in verdict(3.1, 0.1).reason


def test_the_searches_keep_clear_of_a_whole_turn():
    plant = turning(["cos(heading) >= -2"], measurement_error=0.05)
    assert polytope_at(plant, [0], BOUND).volume_fraction > 0.9
    assert secure_gym.synthesize(plant, BOUND, family="ellipsoid").volume_fraction > 0.9
    exact = polytope_at(plant.perfect_sensor, [0], BOUND)
    assert not check(Claim(plant, exact.candidate, [0]), exact.evidence)


@every_family
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_command_that_is_not_finite_is_replaced_and_then_tested(family, bad):
    certificate = arc(family)
    path, promised = drive(CertifiedShield(certificate), starts(certificate), [[bad, BOUND], [2, bad]] * 15)
    assert promised.all()
    assert is_safe(path).all()


class Answering(Filter):
    """Proved for a range that does not hold the trim. It passes the command, or else the chooser's number."""

    def __init__(self, limits):
        self.limits = limits.copy()
        self.limits[LOW, 0] = 0.5

    def apply(self, states, inputs, memory, verdicts, chooser):
        assert np.isfinite(states).all()
        if chooser is not None:
            inputs[:] = chooser
        verdicts[:] = PASSED


@pytest.mark.parametrize("answer", [None, 0.25, 3.0, np.nan])
def test_only_inputs_of_the_proved_range_are_applied(answer):
    certificate = arc("boxes", 0.0, 0)
    test = Answering(CertifiedShield(certificate)._limits)
    door = gate.Gate(certificate.claim, certificate.evidence, certificate.attack_bound, test, answer)
    inputs, status = np.empty((3, 2)), np.empty(3, np.uint8)
    readings = np.array([[MIDDLE], [MIDDLE], [np.nan]])
    door.step(door.start(3), readings, np.array([[np.nan, 0.1], [-1, 0.1], [2, 0.1]]), inputs, status)
    assert inputs.tolist() == [[0.5, 0.1]] * 3
    assert ((status[:2] == FAILED) == (answer is not None)).all()


@every_family
def test_a_lapse_voids_the_estimates_that_are_rolled_over_it(family):
    def lost_reading(step, reading):
        return reading * np.nan if step == 3 else reading

    x = np.array([[MIDDLE]])
    unmonitored = drive(CertifiedShield(arc(family), monitor=30), x, [[0, 0]] * 3 + [[0, 1]] + [[0, 0]] * 5)
    unread = drive(CertifiedShield(arc(family)), x, [[0, 0]] * 9, lost_reading)
    for _, promised in (unmonitored, unread):
        assert promised[:, 0].tolist() == [True] * 3 + [False] * (1 + DELAY) + [True] * 3


@every_family
@pytest.mark.parametrize(("delay", "protected"), [(0, True), (DELAY, True), (DELAY, False)])
def test_no_status_promises_safety_to_a_state_that_was_thrown_out(family, delay, protected, monkeypatch):
    if not protected:
        monkeypatch.setattr(gate, "next_doubt", lambda doubt, *_: 0 * doubt)
    certificate = arc(family, ERROR, delay)
    kicks = np.c_[np.zeros(300), np.linspace(0.5, 30, 300)]
    commands = [kicks] + [[2, BOUND]] * 6 + [[-1, 0]] * 15
    path, promised = drive(CertifiedShield(certificate, monitor=30), np.full((300, 1), MIDDLE), commands, error=-ERROR)
    assert is_safe(path[promised]).all() == protected
    assert promised[-1].any()
    if protected and certificate.between_steps == "set":
        assert (certificate.barrier(path[promised][:, None]) <= 0).all()


def answers(shield, x, steps=4):
    return [part.tolist() for part in drive(shield, x, [[2, BOUND]] * steps)]


def under_way(kind, family):
    """Two like shields, a few steps into some episodes."""
    x = starts(arc(family))
    shields = [kind(arc(family)).for_lanes(len(x)) for _ in range(2)]
    for shield in shields:
        answers(shield, x, 3)
    return x, *shields


@every_family
def test_a_call_that_raises_changes_nothing(family, monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    x, shield, reference = under_way(CertifiedShield, family)
    with pytest.raises(InputError, match="remembers"):
        shield.filter(x[0], [0, 0])
    with pytest.raises(InputError, match="lanes"):
        shield.reset(np.array([0, len(x)]))
    with monkeypatch.context() as patch:
        patch.setattr(shield._gate.line, "pushed", interrupted)  # the last thing that a step does
        with pytest.raises(KeyboardInterrupt):
            shield.filter(x + 1, np.zeros((len(x), 2)))
    assert answers(shield, x) == answers(reference, x)
    reference.reset()
    assert answers(shield, x) != answers(reference, x)


def test_a_detector_that_raises_changes_nothing(monkeypatch):
    x, shield, reference = under_way(SwitchingShield, "cells")
    with monkeypatch.context() as patch:
        patch.setattr(ResidualDetector, "predict", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            shield.filter(x + 1, np.zeros((len(x), 2)))
    assert shield.alarm.tolist() == reference.alarm.tolist()
    assert answers(shield, x) == answers(reference, x)


@every_family
@pytest.mark.parametrize("kind", [CertifiedShield, SwitchingShield])
def test_copies_carry_the_memory_and_do_not_share_it(family, kind):
    x, shield, reference = under_way(kind, family)
    expected = answers(reference, x)
    for twin in (copy.copy(shield), copy.deepcopy(shield), pickle.loads(pickle.dumps(shield))):
        assert answers(twin, x) == expected
        twin.reset()
    assert answers(shield, x) == expected


def test_a_copy_of_a_users_shield_does_not_share_its_memory(lti):
    class Counting:
        def reset(self):
            self.calls = 0

        def filter(self, state, command):
            self.calls += 1
            return [self.calls, 0]

    shield = make_shield(Counting(), lti).for_lanes(1)
    copy.copy(shield).filter([0, 0, 0], [0, 0])
    assert shield.filter([0, 0, 0], [0, 0]).input[0] == 1


def test_a_pickle_holds_no_filter_and_keeps_the_monitor():
    data = pickle.dumps(CertifiedShield(arc("polytope"), monitor=3))
    assert b"Filter" not in data
    assert pickle.loads(data).filter([MIDDLE], [0, 9]).input[1] == 3


@pytest.mark.parametrize("family", FAMILIES[2:])
def test_another_number_of_rows_does_not_drop_the_memory_silently(family):
    shield = CertifiedShield(arc(family, ERROR, 0))
    shield.filter(np.full((2, 1), MIDDLE), np.zeros((2, 2)))
    shield.reset()
    x = starts(shield.certificate)
    answers(shield, x)
    with pytest.warns(UserWarning, match=f"remembers {len(x)} episodes, and was given 1"):
        assert shield.filter([MIDDLE], [0, 0]).status == "passed"


def test_a_union_does_not_rely_on_its_chooser():
    shield = CertifiedShield(example_union())
    shield._gate._chooser.nominate = lambda in_charge, step: np.zeros((3, len(in_charge)), bool)
    assert (shield.filter([[-2, 0], [1, 2.4], [2.9, 0]], np.zeros((3, 3))).status == "passed").all()


def test_an_open_step_leaves_the_same_member_in_charge_when_another_has_no_test(monkeypatch):
    certificate = example_union()
    usual = PolytopeEvidence.filter

    def choosy(self, claim, limits, bound):
        if self is certificate.evidence.members[0] and (bound > claim.bound).any():
            raise Unproved("no test")
        return usual(self, claim, limits, bound)

    monkeypatch.setattr(PolytopeEvidence, "filter", choosy)
    x = [[-2, 0], [1, 2.4], [2.9, 0]]
    switching, certified = SwitchingShield(certificate).for_lanes(3), CertifiedShield(certificate)
    assert switching.filter(x, [[0, 0, 0.9]] * 3).input[:, 2].tolist() == [0.4, 0.9, 0.9]
    certified.filter(x, np.zeros((3, 3)))
    assert switching._narrow._memory.own[:, 1].tolist() == certified._memory.own[:, 1].tolist() == [1, 2, 3]


def test_a_late_angle_whose_dynamics_may_be_undefined_is_refused_with_the_reason():
    table = {
        "states": ["angle"],
        "periodic": ["angle"],
        "dynamics": {"angle": "u + sqrt(cos(angle))"},
        "inputs": {"u": {"low": -2, "high": 2}},
        "safe": ["abs(angle) <= 1"],
        "dt": 0.1,
        "delay": 1,
    }
    with pytest.raises(Unproved, match="may be undefined"):
        reading_error(secure_gym.Plant(table), np.zeros(0), (np.array([-3.0]), np.array([3.0])))
