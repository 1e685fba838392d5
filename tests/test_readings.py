"""Sensors that are noisy, late or attacked, as the environments simulate them."""

from fractions import Fraction

import gymnasium as gym
import numpy as np
import pytest
from test_vector import assert_agree

from secure_gym import InputError, Plant, SensorAttack, load_plant, synthesize
from secure_gym.attackers import Scenario, rollout
from secure_gym.simulation import SENSOR_ATTACKS, Attack

ERROR = np.array([0.01, 0.02, 0.0])
NOISY = load_plant("lti", measurement_error=ERROR)


def episode(env, steps=40, seed=0, action=None):
    """Observations, states and readings from the reset on."""
    observation, info = env.reset(seed=seed)
    rows = [(observation, info["state"], info["reading"])]
    for random in np.random.default_rng(1).uniform(-0.3, 0.3, (steps, *env.action_space.shape)):
        observation, *_, info = env.step(np.float32(random if action is None else action))
        rows.append((observation, info["state"], info["reading"]))
    return [np.array(column) for column in zip(*rows)]


@pytest.mark.parametrize("delay", [0, 3])
@pytest.mark.parametrize("kind", [None, *SENSOR_ATTACKS])
def test_the_reading_is_the_late_state_within_the_error(kind, delay):
    env = gym.make("SecureLTI-v0", measurement_error=ERROR, delay=delay, sensor_attack=kind)
    episode(env, 7)
    observations, states, readings = episode(env)
    late = states[np.maximum(np.arange(41) - delay, 0)]
    exact = np.vectorize(Fraction)
    assert (abs(exact(readings) - exact(late)) <= exact(ERROR)).all()
    np.testing.assert_allclose(observations, readings, atol=1e-6)
    shares = (readings - late)[:, :2] / ERROR[:2]
    if kind == "none":
        assert not shares.any()
    elif kind == "bias":
        np.testing.assert_allclose(shares, np.sign(shares[[0] * 41]))
    elif kind == "greedy":  # towards the middle of the ball, so that the state looks safer
        np.testing.assert_allclose(shares, -np.sign(states[:, :2]))
    elif kind == "ramp":
        np.testing.assert_allclose(shares, np.sign(shares[-1]) * np.arange(41)[:, None] / 250, atol=1e-9)
    else:  # a replay has not begun
        assert shares.std() == pytest.approx(3**-0.5, rel=0.2)


def test_the_shield_and_the_controller_get_the_reading_and_the_rest_the_truth():
    shielded, controlled = [], []

    class Spy:
        def filter(self, state, command):
            shielded.append(state)
            return command

    def controller(states):
        controlled.append(states[0])
        return np.zeros((1, 2))

    env = gym.make("SecureLTIAttacker-v0", plant=NOISY, delay=1, shield=Spy(), controller=controller)
    readings = episode(env, 5)[2]
    np.testing.assert_array_equal(shielded, readings[:-1])
    np.testing.assert_array_equal(controlled, readings[:-1])

    results = []
    for options in ({}, {"sensor_bound": 0.5, "sensor_delay": 2}):
        env = gym.make("SecureLTI-v0", attack="greedy", terminate=False, **options)
        env.reset(seed=0)
        steps = [env.step(np.ones(2, np.float32)) for _ in range(40)]
        results.append([[reward, info["cost"], info["margin"], *info["state"]] for _, reward, _, _, info in steps])
        assert ("reading" in steps[0][-1]) == bool(options)
    np.testing.assert_array_equal(*results)
    assert np.array(results[0])[:, 1].any()


def test_a_policy_sees_the_truth_and_sets_the_error():
    env = gym.make("SecureLTI-v0", sensor_attack=lambda seen: seen / 2, sensor_bound={"x1": 0.2})
    _, states, readings = episode(env, 5)
    np.testing.assert_allclose(readings, states * [1.1, 1, 1], atol=1e-7)


def test_one_agent_attacks_actuators_and_sensors():
    action = [0.5, 1, -0.5, 1]
    agent = gym.make("SecureLTIAttacker-v0", plant=NOISY, spoofs=True, shield="none", controller="idle")
    policy = gym.make("SecureLTI-v0", plant=NOISY, attack=Attack(lambda seen: action, spoofs=True))
    _, states, readings = episode(agent, 5, action=action)
    np.testing.assert_allclose((readings - states)[1:], [[0.01, -0.01, 0]] * 5, atol=1e-12)
    np.testing.assert_array_equal(episode(policy, 5, action=[0, 0])[2], readings)
    assert agent.step(np.float32(action))[-1]["input"][1] == 10


@pytest.mark.parametrize("mode", gym.vector.AutoresetMode)
def test_a_batch_reads_as_single_copies_do(mode):
    assert_agree("SecureLTI-v0", mode, plant=NOISY, delay=2, attack="greedy", sensor_attack="random")
    assert_agree("SecureLTIAttacker-v0", mode, plant=NOISY, spoofs=True, disturbs=True, hold=3, shield="none")


def test_an_undeclared_error_or_delay_breaks_the_shield(certificate):
    def violations(**sensor):
        options = {"attack": "greedy", "shield": "certified", "start": "edge", "disturbance_mode": "worst"}
        envs = gym.make_vec("SecureLTI-v0", 50, **options, **sensor)
        envs.reset(seed=0)
        commands = np.random.default_rng(0).choice([-1.0, 1.0], (50, 2))
        return sum(envs.step(commands)[-1]["cost"].sum() for _ in range(200))

    assert violations() == violations(sensor_attack="none", sensor_bound=0.2) == 0
    assert violations(sensor_attack="greedy", sensor_bound=0.2) > 0
    assert violations(sensor_delay=3) > 0


def test_a_shield_for_a_declared_error_and_delay_holds_across_resets():
    exact = Plant.linear([[1]], [[1, 1]], [1], input_limit=[3, 0.5], disturbance=0, dt=0.05)

    def violations(plant, **sensor):
        certificate = synthesize(plant, 0.5, family="polytope", progress=False)
        options = {"shield": certificate, "start": "edge", "attack": "greedy", "sensor_attack": "greedy"}
        envs = gym.make_vec("SecurePlant-v0", 20, plant=plant, max_episode_steps=30, **options, **sensor)
        envs.set_attr("max_episode_steps", list(range(20, 40)))
        envs.reset(seed=0)
        commands = np.random.default_rng(0).choice([-1.0, 1.0], (20, 2))
        return sum(envs.step(commands)[-1]["cost"].sum() for _ in range(100))

    assert violations(exact.replace(measurement_error=0.02, delay=2)) == 0
    assert violations(exact, sensor_bound=0.02, sensor_delay=2) > 0


def test_an_angles_reading_wraps():
    table = {"states": ["a", "x"], "periodic": ["a"], "dt": 0.1, "safe": ["abs(x) <= 1"], "measurement_error": 0.3}
    env = gym.make("SecurePlant-v0", plant=Plant(table | {"dynamics": {"a": "2", "x": "-x"}}))
    _, states, readings = episode(env, 80)
    assert np.abs(readings[:, 0]).max() <= np.pi < np.abs(readings - states).max()
    assert np.cos(readings - states)[:, 0].min() >= np.cos(0.3)


def test_rollouts_simulate_the_declared_sensor():
    exact, noisy = (rollout(Scenario(plant, "none", steps=5), None, 2) for plant in (load_plant("lti"), NOISY))
    assert 0 < np.abs(exact.states - noisy.states).max() < 0.1


def test_a_sensor_attack_takes_effect_or_raises():
    cases = {
        "has no measurement_error": {"sensor_attack": "greedy"},
        "did you mean 'bias'": {"sensor_attack": "bais"},
        "did you mean 'x1'": {"sensor_bound": {"x11": 1}},
        "one finite number >= 0, or 3": {"sensor_attack": SensorAttack("bias", bound=[1, 2])},
        "sensor_delay: expected a whole number": {"sensor_delay": -1},
        "spoofs: lti has no measurement_error": {"attack": Attack(print, spoofs=True)},
        "leave out sensor_attack": {"plant": NOISY, "attack": Attack(print, spoofs=True), "sensor_attack": "bias"},
    }
    for message, options in cases.items():
        with pytest.raises(InputError, match=message):
            gym.make("SecureLTI-v0", **options)
