"""Plants of which only outputs are measured: the description, the observer's proof, the shield and its alarm."""

import copy
import json
import pickle
from dataclasses import replace

import control
import gymnasium as gym
import numpy as np
import pytest
from scipy.io import savemat
from scipy.linalg import expm

import secure_gym
from secure_gym import CertificateError, InputError, Plant, SensorAttack, SynthesisError, load_certificate, load_plant
from secure_gym.attackers import Scenario, load_trace, rollout
from secure_gym.families.observers import design_observer, narrower_box, widest_box
from secure_gym.monitor import ALARM, OUTSIDE
from secure_gym.plots import alarm_figure, trace_figure
from secure_gym.proofs.claim import Claim, Unproved
from secure_gym.proofs.estimation import check_observer
from secure_gym.proofs.prediction import Flow, Mismatch
from secure_gym.shields import CbfShield, CertifiedShield, SwitchingShield, make_shield
from secure_gym.shields.tracker import tracker
from secure_gym.simulation.integrator import integrator
from secure_gym.wrappers import ActuatorAttack, SafetyShield

CART = {
    "name": "cart",
    "states": ["x", "v"],
    "dt": 0.05,
    "safe": ["abs(x) <= 1", "abs(v) <= 1"],
    "disturbance": {"v": 0.05},
    "inputs": {"u": {"low": -2, "high": 2}, "a": {"low": -1, "high": 1, "vulnerable": True}},
    "dynamics": {"x": "v", "v": "u + a"},
    "outputs": {"encoder": {"value": "x", "error": 0.002}},
}
BOUND = 0.3
PROMISES = ("passed", "modified", "replaced", "fallback")
VARIANTS = {
    "plain": {},
    "late": {"delay": 2, "start_error": [0.05, 0.02]},
    "discrete": {"discrete": True, "dynamics": {"x": "x + dt*v", "v": "v + dt*(u + a)"}, "disturbance": {"v": 0.002}},
    "curved": {"dynamics": {"x": "v + 0.2*sin(x)*v", "v": "(u + a)*cos(0.3*x) - 0.1*v*abs(v)"}},
    "unknown": {"parameters": {"k": {"low": 0.95, "high": 1.05}}, "dynamics": {"x": "v", "v": "k*u + tanh(a)"}},
}


def cart(**keys):
    return Plant(CART | keys)


@pytest.fixture(scope="module")
def proof():
    return secure_gym.synthesize(cart(), BOUND, family="polytope")


def hostile(certificate, shield="certified", episodes=64, steps=120, **keys):
    keys.setdefault("sensor_attack", "greedy")
    scenario = Scenario(certificate.plant, shield, certificate, "hostile", start="edge", steps=steps, **keys)
    return rollout(scenario, "greedy", episodes)


# The description


def test_outputs_are_part_of_the_plant():
    plant = cart(outputs={"v": {"value": "2*v - x/4 + 1", "error": 0.1}, "x": {"value": "x"}}, start_error={"v": 0.2})
    assert plant.measure([4, 1]).tolist() == [2, 4] and plant.output_error.tolist() == [0.1, 0]
    assert any("output x is exact" in sentence for sentence in plant.assumed)
    assert pickle.loads(pickle.dumps(plant)) == plant and plant.to_dict()["version"] == 3
    whole = Plant({key: value for key, value in CART.items() if key != "outputs"})
    others = [whole, cart(), plant, plant.replace(start_error=0)]
    assert len({other.fingerprint for other in others}) == 4
    assert plant.perfect_sensor.fingerprint == whole.fingerprint
    assert whole.replace(outputs=CART["outputs"]).fingerprint == cart().fingerprint


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"outputs": {"y": {"value": "x*v"}}}, "not affine"),
        ({"outputs": {"y": {"value": "x - x"}}}, "depends on no state"),
        ({"outputs": {"y": {"value": "x + u"}}}, "involves an input"),
        ({"outputs": {"y": {"value": "k*x"}}, "parameters": {"k": {"low": 1, "high": 2}}}, "unknown parameter"),
        ({"outputs": {"y": {"value": "x", "error": -1}}}, "must not be negative"),
        ({"outputs": {"y": {"error": 1}}}, "outputs.y.value"),
        ({"outputs": {"start_error": 0.1}}, "above the first"),
        ({"measurement_error": 0.1}, "each output has its own"),
        ({"outputs": {}, "start_error": 0.1}, "needs .outputs"),
    ],
)
def test_bad_outputs_are_refused(keys, complaint):
    with pytest.raises(InputError, match=complaint):
        cart(**keys)


def test_c_counts_only_with_an_output_error(tmp_path):
    A, B, C = [[0, 1], [2, 0]], [[0, 0], [1, 1]], [[1, 0]]
    savemat(tmp_path / "plant.mat", {"A": A, "B": B, "C": C, "D": [[0, 0]]})
    readers = [
        lambda **keys: Plant.linear(A, B, [1], C=C, **keys),
        lambda **keys: Plant.from_statespace(control.ss(A, B, C, 0), [1], **keys),
        lambda **keys: load_plant(tmp_path / "plant.mat", vulnerable=[1], **keys),
    ]
    for read in readers:
        assert not read().outputs and any("every state is measured" in sentence for sentence in read().assumed)
        assert read(output_error=0.01).measure([3, 4]).tolist() == [3]
    with pytest.raises(InputError, match="D: is not zero"):
        Plant.from_statespace(control.ss(A, B, C, [[1, 0]]), [1], output_error=0.01)
    with pytest.raises(InputError, match="C: missing"):
        Plant.linear(A, B, [1], output_error=0.01)


# The proof


def test_the_bound_is_the_worst_case_of_a_linear_plant(proof):
    """The worst case is the sum of the sizes of the impulse responses, here by quadrature."""
    plant, gain = proof.plant, proof.claim.observer.gain
    A = plant.jacobians()[0]
    kept = np.eye(2) - gain @ [[1, 0]]
    powers = np.array([np.linalg.matrix_power(kept @ expm(A * plant.dt), k) for k in range(200)])
    within_a_step = np.array([expm(A * s)[:, 1] for s in (np.arange(200) + 0.5) / 200 * plant.dt]).T
    worst = np.abs(powers @ kept @ within_a_step).mean(axis=2).sum(axis=0) * plant.dt * (BOUND + 0.05)
    worst += np.abs(powers @ gain).sum(axis=0)[:, 0] * 0.002
    assert (worst <= proof.estimation_error).all() and (proof.estimation_error < 1.05 * worst).all()


@pytest.mark.parametrize("second_order", [False, True])
def test_one_prediction_misses_by_no_more_than_is_proved(second_order):
    plant = cart(dynamics={"x": "v*cos(x) + 0.3*x*u", "v": "u + a*(1 + x/2) - v*v*v"})
    bound = plant.bound(0.02)
    observer = replace(design_observer(plant, bound), second_order=[second_order] * 2, first_gain=np.zeros((2, 1)))
    random = np.random.default_rng(0)
    error = np.array([0.002, 0.01])
    states = random.uniform(-0.85, 0.85, (2000, 2))
    misreadings = error * random.choice([-1, 1], states.shape)
    inputs = random.choice([-1, 1], states.shape) * [2, 0.02]
    own = tracker(plant, observer)
    tracks = own.read(own.begun(own.start(2000), np.arange(2000), states + misreadings), plant.measure(states))
    own.advance(tracks, inputs, np.zeros(2000, np.uint8))
    later = integrator(plant)(states, inputs, plant.disturbance_box * random.choice([-1, 1], states.shape))[0]
    flow, mismatch = Flow(plant, observer.A), Mismatch(plant, bound, observer)
    missed = np.abs(tracks[:, 2:4] - later - misreadings @ flow.transition.mid.T).max(axis=0)
    rates, jumps = mismatch.pushes(error)
    steady = flow.spread(flow.transition.of(np.eye(2)), mismatch.columns) @ rates
    assert (missed <= steady + jumps).all() and (missed > 0.15 * (steady + jumps)).all()
    assert second_order or (missed > steady).any()  # the twin: without the motion within the step


@pytest.mark.parametrize(
    ("key", "factor"), [("error", 0.98), ("threshold", 0.9), ("gain", 0.5), ("gain", 0), ("gain", 3), ("A", 0.9)]
)
def test_an_observer_is_not_taken_at_its_word(proof, key, factor, tmp_path):
    table = proof.to_dict()
    table["observer"][key] = (factor * np.array(table["observer"][key])).tolist()
    with pytest.raises(Unproved):
        check_observer(proof.plant, proof.attack_bound, proof.claim.observer.read(table["observer"], proof.plant))
    (tmp_path / "edited.json").write_text(json.dumps(table))
    with pytest.raises(CertificateError):
        load_certificate(tmp_path / "edited.json")


def test_a_certificate_keeps_its_observer(proof, tmp_path):
    for same in (load_certificate(proof.save(tmp_path / "proof.json")), pickle.loads(pickle.dumps(proof))):
        assert same.digest == proof.digest
    assert "measures only encoder = x" in proof.describe() and "estimate:" in proof.describe()
    assert secure_gym.union([proof, proof]).estimation_error.tolist() == proof.estimation_error.tolist()
    with pytest.raises(Unproved):
        check_observer(proof.plant, 1.1 * proof.attack_bound, proof.claim.observer)
    with pytest.raises(InputError, match="observer"):
        Claim(proof.plant, proof.candidate, proof.attack_bound)
    whole = load_certificate(tmp_path / "proof.json", proof.plant.perfect_sensor)
    assert "every state is measured" in whole.describe()
    with pytest.raises(CertificateError, match="every state is measured"):
        CertifiedShield(load_certificate(whole.save(tmp_path / "whole.json"), proof.plant))


def test_tubes_are_proved_behind_an_observer():
    certificate = secure_gym.synthesize(cart(), BOUND, family="tubes")
    run = hostile(certificate, sensor_attack="greedy")
    assert certificate.volume_fraction > 0.3
    assert not run.violated.any() and (run.statuses < OUTSIDE).all()

    shield = CertifiedShield(certificate)
    shield.reset(estimate=np.zeros((3, 2)))
    for outputs in (np.zeros((3, 1)), [[0.0], [0.1], [np.nan]]):
        statuses = shield.filter(outputs, np.zeros((3, 2))).status
    assert list(statuses[1:]) == ["alarm", "outside"]
    assert [shield.tube(lane) is None for lane in range(3)] == [False, True, True]


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_estimate_keeps_its_bound_and_the_plant_its_limits(variant):
    certificate = secure_gym.synthesize(cart(**VARIANTS[variant]), BOUND, family="polytope")
    for sensor_attack in ("greedy", "random"):
        run = hostile(certificate, sensor_attack=sensor_attack)
        assert not run.violated.any() and (run.statuses < OUTSIDE).all()
        shares = np.abs(run.estimates - run.states[:-1]) / certificate.estimation_error
        assert 0.5 < shares.max() <= 1


def test_the_twin_that_takes_the_estimate_as_exact_fails(proof):
    exact = secure_gym.synthesize(proof.plant.perfect_sensor, BOUND, family="polytope")

    class Trusting:
        def __init__(self):
            self.shield = CertifiedShield(exact)

        def reset(self):
            self.shield.reset()

        def filter(self, estimate, command):
            return self.shield.filter(estimate, command)

    assert hostile(proof, Trusting(), episodes=8).violated.any()


def test_barrier_functions_take_outputs_too():
    plant = cart(outputs={"encoder": {"value": "x", "error": 0.0002}})
    verdict = secure_gym.verify(plant, "x^2 + (0.5*x + v)^2 - 0.5", 0.1)
    run = hostile(verdict.certificate, steps=60)
    assert verdict.certificate.plant == plant and not run.violated.any() and (run.statuses < OUTSIDE).all()


def test_an_angle_may_be_read_in_any_turn():
    outputs = {"degrees": {"value": "x*180/pi", "error": 0.1}}
    plant = cart(periodic=["x"], safe="abs(v) <= 1", dynamics={"x": "v", "v": "u + a + 0.3*sin(x)"}, outputs=outputs)
    observer = design_observer(plant, plant.bound(BOUND))
    own = tracker(plant, observer)
    state, inputs = np.array([[3.0, 0.8]]), np.array([[0.0, BOUND]])
    tracks = own.begun(own.start(1), [0], state + np.array([4 * np.pi, 0]))
    for step in range(20):
        tracks = own.read(tracks, plant.measure(state) + 360 * (step % 5 - 2) + 0.099 * (-1) ** step)
        assert (np.abs(plant.wrap(tracks[:, :2] - state)) <= observer.error).all()
        inputs[0, 0] = -BOUND - 0.3 * np.sin(state[0, 0])
        own.advance(tracks, inputs, status := np.zeros(1, np.uint8))
        state = integrator(plant)(state, inputs, np.zeros((1, 2)))[0]
    assert state[0, 0] < 0 and not status.any()


def test_a_narrower_box_binds_the_shield(proof):
    plant = cart(dynamics={"x": "v*(1 + 0.6*x)", "v": "u + a"})
    bound = plant.bound(0.05)
    box = widest_box(plant)
    wide = design_observer(plant, bound, box)
    narrow = design_observer(plant, bound, narrower_box(plant, bound, box, wide) * [1, 1, 0.9])
    assert narrow.error[1] < 0.8 * wide.error[1]
    found = secure_gym.synthesize(narrow.presented(plant), bound, family="polytope")
    certificate = secure_gym.Certificate(plant, found.candidate, bound, False, found.evidence, observer=narrow)
    run = hostile(certificate)
    assert np.abs(run.states[..., 0]).max() <= narrow.within[1, 0] < 0.7 and (run.statuses < OUTSIDE).all()
    assert np.abs(run.inputs[..., 0]).max() <= narrow.input_range[1, 0] < 2 and "also keeps" in certificate.describe()


def test_a_state_that_cannot_be_told_is_named():
    with pytest.raises(SynthesisError, match=r"x cannot be told from the outputs \(speed\).*proved with a sensor on x"):
        secure_gym.synthesize(cart(outputs={"speed": {"value": "v", "error": 0.001}}), BOUND, family="polytope")


def test_the_largest_bound_allows_for_its_own_estimate():
    plant = cart(inputs=CART["inputs"] | {"a": {"low": -3, "high": 3, "vulnerable": True}})
    found = secure_gym.synthesize(plant, family="polytope", min_volume=0.5)
    assert found.volume_fraction >= 0.5 and BOUND < found.attack_bound[0] < 2


# The shield


@pytest.mark.parametrize("name", ["certified", "switching", "cbf", "clamp"])
def test_every_shield_takes_outputs_and_has_the_same_estimate(proof, name):
    run = hostile(proof, name, episodes=1, steps=20, sensor_attack="random")
    shield = make_shield(name, proof.plant, proof)
    with pytest.raises(InputError, match="each episode begins"):
        shield.filter([0.0], [0.0, 0.0])
    with pytest.raises(InputError, match="each episode begins"):
        shield.reset()
    shield.reset(estimate=run.first_estimates[0])
    for step, (reading, command) in enumerate(zip(run.readings[:, 0], run.commands[:, 0])):
        shield = [copy.copy, copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))][step % 3](original := shield)
        original.filter(reading + 1, command)
        assert shield.filter(reading, command).input.tolist() == run.inputs[step, 0].tolist()
        assert shield.estimate.tolist() == run.estimates[step, 0].tolist()


def test_an_estimate_needs_outputs(certificate):
    with pytest.raises(InputError, match="no observer"):
        CertifiedShield(certificate).reset(estimate=np.zeros(3))
    assert CertifiedShield(certificate).estimate is None


def test_a_lapse_lasts_until_the_next_estimate(proof):
    shield = CertifiedShield(proof, monitor=1)
    shield.reset(estimate=np.zeros(2))
    readings, commands = np.zeros((4, 1)), np.zeros((4, 2))
    shield.filter(readings, commands)
    status = shield.filter([[0], [np.nan], [0.1], [0]], [[0, 0]] * 3 + [[0, 0.9]]).status
    assert status.tolist() == ["passed", "outside", "alarm", "unmonitored"]
    for _ in range(30):
        status = shield.filter(readings, commands).status
    assert status.tolist() == ["passed", "outside", "alarm", "outside"] and np.isfinite(shield.estimate).all()
    shield.reset(np.array([1, 2]), estimate=np.zeros(2))
    assert shield.filter(readings, commands).status.tolist() == ["passed"] * 3 + ["outside"]


def test_the_switching_shield_stays_shut(proof):
    shield = SwitchingShield(proof)
    shield.reset(estimate=np.zeros(2))
    assert shield.filter([0], [0, 1]).input[1] == BOUND and not shield.alarm.any()
    assert shield.filter([0.5], [0, 0]).status == "alarm" and shield.alarm.all()


def test_the_alarm_catches_a_replay_and_misses_a_slow_ramp(proof):
    scenario = Scenario(
        proof.plant, "certified", proof, "lqr", steps=60, sensor_attack=SensorAttack("replay", period=1)
    )
    replay = rollout(scenario, "greedy", 16, states=[0.5, 0.2])
    assert (replay.readings[20:30] == replay.readings[:10]).all() and not scenario.guaranteed
    assert (replay.statuses[:20] < OUTSIDE).all() and (replay.statuses[20] == ALARM).all()
    ramp = hostile(proof, steps=250, sensor_attack=SensorAttack("ramp", 0.1))
    assert ramp.violated.any() and not (ramp.statuses[ramp.live] == ALARM).any()
    jump = hostile(proof, sensor_attack=SensorAttack("bias", 0.1))
    assert (jump.statuses[0] == ALARM).all()
    assert [axes.get_title() for axes in alarm_figure([ramp, jump]).axes] == ["ramp", "bias"]


# Environments


def test_an_environment_shows_the_outputs_or_the_estimate(proof):
    for keys, shown in (({}, "reading"), ({"observe": "estimate"}, "estimate")):
        env = gym.make("SecurePlant-v0", plant=proof.plant, shield=proof, attack="random", **keys)
        envs = gym.make_vec(
            "SecurePlant-v0", 3, plant=proof.plant, shield=proof, attack="random", max_episode_steps=7, **keys
        )
        env.reset(seed=1), envs.reset(seed=0)
        for step in range(20):
            observation, *_, info = env.step(np.ones(2, np.float32))
            observations, *_, infos = envs.step(np.ones((3, 2), np.float32))
            np.testing.assert_allclose(observation, info[shown], atol=1e-6)
            assert step >= 7 or observations[1].tolist() == observation.tolist()
            assert (np.abs(infos["estimate"] - infos["state"]) <= proof.estimation_error).all()
            assert set(infos["shield_status"]) <= set(PROMISES)
    with pytest.raises(InputError, match="observe"):
        gym.make("SecureLTI-v0", observe="estimate")


def test_a_wrapper_brings_its_certificates_observer(proof):
    keyed = gym.make("SecurePlant-v0", plant=proof.plant, shield=proof, observe="estimate")
    wrapped = SafetyShield(gym.make("SecurePlant-v0", plant=proof.plant, observe="estimate"), proof)
    for env in (keyed, wrapped):
        env.reset(seed=0)
    for _ in range(5):
        assert keyed.step(np.ones(2, np.float32))[0].tolist() == wrapped.step(np.ones(2, np.float32))[0].tolist()
    assert CbfShield(proof.plant).for_lanes(2).estimate.shape == (2, 2)


def test_an_attacker_spoofs_the_outputs(proof):
    env = gym.make("SecurePlantAttacker-v0", plant=proof.plant, certificate=proof, spoofs=True)
    env.reset(seed=0)
    info = env.step(np.array([0, -1], np.float32))[-1]
    assert info["reading"] - info["state"][0] == pytest.approx([-0.002])
    assert not secure_gym.attackers.search_attack(
        Scenario(proof.plant, certificate=proof, steps=20), 8, spoofs=True
    ).violated.any()


def test_a_trace_stores_the_outputs(proof, tmp_path):
    trace = hostile(proof, episodes=2, steps=10).worst()
    again = load_trace(trace.save(tmp_path / "trace.npz"))
    assert again.readings.shape == (10, 1) and (again.estimates == trace.estimates).all()
    assert (again.first_estimate == trace.states[0]).all() and trace_figure(again).axes


class Cart(gym.Env):
    """Shows only its position."""

    action_space = gym.spaces.Box(-3.0, 3.0, (1,))
    observation_space = gym.spaces.Box(-np.inf, np.inf, (1,), np.float64)

    def __init__(self, push=0.0):
        self.push = push

    def reset(self, *, seed=None, options=None):
        self.x, self.v = 0.5, 0.0
        return np.array([self.x]), {}

    def step(self, action):
        force = float(action[0]) + self.push
        self.x, self.v = self.x + 0.05 * self.v + 0.05**2 / 2 * force, self.v + 0.05 * force
        return np.array([self.x]), 0.0, False, False, {}


def test_a_foreign_environment_gives_its_outputs_in_the_observation(proof):
    def run(push, shield="certified"):
        keys = {"outputs": lambda seen: seen, "estimate": lambda seen: [seen[0], 0]}
        env = ActuatorAttack(SafetyShield(Cart(push), shield, proof, **keys), "greedy", bound=BOUND)
        env.reset(seed=0)
        steps = [env.step(np.array([2.0], np.float32)) for _ in range(60)]
        return max(step[0][0] for step in steps), steps[-1][-1]["shield_status"]

    farthest, status = run(0.0)
    assert 0.9 < farthest <= 1 < run(0.0, "clamp")[0] and status in PROMISES
    with pytest.warns(UserWarning, match="contradict the model"):
        assert run(20.0)[1] == "alarm"
    with pytest.raises(InputError, match="give both"):
        SafetyShield(Cart(), certificate=proof, outputs=lambda seen: seen)
