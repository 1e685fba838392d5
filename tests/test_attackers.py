"""The attackers break every shield with a known fault, and never the certified one."""

import tempfile

import gymnasium as gym
import numpy as np
import pytest
import torch
import truth
from stable_baselines3 import PPO

import secure_gym
from secure_gym import InputError, Plant, load_plant, synthesize
from secure_gym.attackers import (
    Scenario,
    load_attacker,
    load_trace,
    make_sb3_env,
    rollout,
    run_attacker,
    sweep,
    train_attacker,
    training,
)
from secure_gym.errors import SoundnessError
from secure_gym.shields import CertifiedShield, certificate_for


@pytest.fixture(scope="module")
def tight():
    """x' = x + u + w + d on its whole safe set. The bound is nearly exact, so every fault can be exploited."""
    plant = Plant.linear([[1]], [[1, 1]], [1], input_limit=2.5, disturbance=0.3, dt=0.1)
    return synthesize(plant, barrier="x1**2 - 1")


def test_a_thousand_hostile_episodes_from_the_edge(lti, certificate):
    run = rollout(Scenario(lti, "certified", certificate, "hostile", "worst", "edge"), "greedy", 1000)
    assert certificate.barrier(run.states[0]).min() > -1e-6
    assert run.live.all() and not run.violated.any() and not len(run.breaches)
    for step in range(500):
        path = truth.flow(truth.lti, run.states[step], run.inputs[step], run.noise[step], lti.dt, 5)
        assert certificate.barrier(path).max() <= 0
        assert (path**2).sum(axis=-1).max() <= 1
        assert np.abs(path[-1] - run.states[step + 1]).max() < 1e-7
    assert rollout(Scenario(lti, "clamp", certificate, "hostile", "worst", "edge"), "greedy", 1000).violated.all()


@pytest.mark.parametrize("name", secure_gym.BUILT_IN)
def test_on_every_plant_the_attack_matters_and_the_shield_holds(name):
    plant = load_plant(name)
    certificate = certificate_for(plant)
    episodes, steps = (4, 60) if certificate.region.is_costly else (50, 500)
    unshielded = Scenario(plant, "none", certificate, "lqr")
    assert run_attacker(unshielded, "search", 20).violated.any()
    assert rollout(unshielded, None, 20).violated.any() != plant.domain.is_convex  # a regulator hits obstacles
    for shield in ("certified", "switching"):
        run = rollout(Scenario(plant, shield, certificate, "hostile", start="edge", steps=steps), "greedy", episodes)
        assert not run.assert_sound().violated.any()


@pytest.mark.parametrize("attacker", ["greedy", "search", "ppo", "sac", "td3"])
@pytest.mark.parametrize("shield", ["faulty-bound", "faulty-disturbance", "faulty-hold", "certified"])
def test_seeded_faults_are_found(tight, shield, attacker):
    scenario = Scenario(tight.plant, shield, tight, "hostile", steps=100)
    run = run_attacker(scenario, attacker, 40, steps=8000 if attacker == "ppo" else 2000)
    assert run.violated.any() == (shield != "certified")


@pytest.mark.parametrize("fault", ["faulty-bound", "faulty-disturbance", "faulty-hold"])
def test_the_search_finds_the_faults_on_the_papers_plant_too(lti, certificate, fault):
    assert run_attacker(Scenario(lti, fault, certificate, "hostile"), "search", 10).violated.all()


@pytest.mark.parametrize("attacker", ["search", "ppo"])
def test_attackers_can_be_given_the_disturbance(tight, attacker):
    scenario = Scenario(tight.plant, "faulty-disturbance", tight, "hostile", "none", steps=100)
    assert run_attacker(scenario, attacker, 40, steps=25_000, disturbs=True).violated.any()
    assert not run_attacker(scenario, "greedy", 40).violated.any()


def test_the_search_finds_what_greedy_attacks_miss(lti, certificate):
    scenario = Scenario(lti, "clamp", certificate, "lqr")
    assert run_attacker(scenario, "search", 50).violated.all()
    assert run_attacker(scenario, "greedy", 50).violated.mean() < 0.2


def test_the_search_is_not_distracted_by_starts_that_touch_a_limit():
    """Many starts begin almost on a limit and recover at once. The weakness of this filter shows only later."""
    certificate = certificate_for(load_plant("loadfrequency"))
    assert run_attacker(Scenario(certificate.plant, "cbf", certificate, "idle", steps=200), "search", 5).violated.all()


def test_a_violation_within_a_certificates_terms_is_a_loud_bug(tight):
    shield = CertifiedShield(tight, monitor=2 * tight.attack_bound)
    shield.attack_bound = tight.attack_bound  # as if the monitor had a bug
    with pytest.raises(SoundnessError, match="BUG in secure-gym"):
        rollout(Scenario(tight.plant, shield, tight, "hostile"), "greedy", 10).assert_sound()


def test_the_sweep_brackets_the_exact_bound(tight):
    result = sweep(tight, episodes=20)
    assert 1.1 < tight.attack_bound[0] < result.broken.bound[0] < 1.02 * (2.5 - 1 - 0.3)
    assert result.broken.trace.replay().violated


def test_the_search_finds_the_resonant_attack_that_breaks_a_polytope():
    """The impulse response shows that this set withstands 1.06 times its bound, and only resonance comes near."""
    plant = Plant.linear([[0, 3], [-3, -0.5]], [[0], [1]], [0], 2, state_limit=1, disturbance=0, dt=0.05)
    certificate = synthesize(plant, 0.37, family="polytope")

    def breaks(attacker, factor):
        shield = CertifiedShield(certificate, monitor=factor * certificate.attack_bound)
        scenario = Scenario(plant, shield, certificate, start="edge", steps=200)
        return run_attacker(scenario, attacker, 5).assert_sound().violated.any()

    assert [breaks("search", 1), breaks("search", 1.09), breaks("greedy", 1.09)] == [False, True, False]


def test_a_trace_replays_exactly(lti, tmp_path):
    trace = rollout(Scenario(lti, "none", None, "idle", "random"), "random", 3).trace(2)
    again = load_trace(trace.save(tmp_path / "t.npz")).replay()
    assert again.violated
    np.testing.assert_array_equal(again.states, trace.states)
    (tmp_path / "cut.npz").write_bytes(trace.to_bytes()[:-40])
    with pytest.raises(InputError, match="not a secure-gym trace"):
        load_trace(tmp_path / "cut.npz")


def test_a_trace_stores_the_reading(lti, tmp_path):
    late = lti.replace(measurement_error=0.01, delay=2)
    trace = rollout(Scenario(late, "none", steps=20, sensor_attack="bias"), None, 1).trace(0)
    stored = load_trace(trace.save(tmp_path / "t.npz"))
    assert np.abs(stored.readings[2:] - stored.states[:-3]) == pytest.approx(0.01)


@pytest.mark.parametrize("attacker", ["search", "ppo"])
def test_a_joint_attacker_does_through_the_sensor_what_the_actuator_cannot(tmp_path, attacker):
    """x' = -5y + w settles at w/5 - error, which leaves |x| <= 1 only if the error helps."""
    plant = Plant.linear([[0]], [[1, 1]], [1], input_limit=[20, 4], disturbance=0, measurement_error=0.9)

    def controller(readings):
        return np.c_[-5 * readings, 0 * readings]

    scenario = Scenario(plant, "none", None, controller, steps=100, sensor_attack="none")
    assert not run_attacker(scenario, "search", 20).violated.any()
    assert run_attacker(scenario, attacker, 20, steps=16_000, spoofs=True, folder=tmp_path).violated.mean() > 0.8
    assert [load_attacker(path).spoofs for path in tmp_path.iterdir()] == [True] * (attacker == "ppo")


def weights(attack):
    return torch.cat([part.flatten() for part in attack.kind.policy.parameters()])


def test_training_is_seeded_and_it_learns():
    """Only pushing away from the centre, for a long time, breaks this plant."""
    scenario = Scenario(Plant.linear([[-1]], [[1]], [0], input_limit=1.1, disturbance=0), None, None, "idle")
    first, second = (train_attacker(scenario, "ppo", 12_000, progress=False) for _ in range(2))
    assert torch.equal(weights(first), weights(second))
    assert rollout(scenario, first, 50).violated.mean() > 0.8
    assert not rollout(scenario, "random", 50).violated.any()


@pytest.mark.parametrize("algorithm", ["ppo", "sac"])
def test_interrupted_training_resumes(lti, tmp_path, monkeypatch, algorithm):
    scenario, save, saved = Scenario(lti), training.save_checkpoint, []

    def interrupt(path, model, meta):
        save(path, model, meta)
        saved.append(model.num_timesteps)
        if len(saved) == 1:
            raise KeyboardInterrupt

    monkeypatch.setattr(training, "_SAVE_EVERY", 0)
    monkeypatch.setattr(training, "save_checkpoint", interrupt)
    with pytest.raises(KeyboardInterrupt):
        train_attacker(scenario, algorithm, 4200, folder=tmp_path)
    attack = train_attacker(scenario, algorithm, 4200, folder=tmp_path)
    assert len(saved) == 2 and saved[0] < 4200 <= saved[1]
    (path,) = tmp_path.iterdir()
    assert torch.equal(weights(load_attacker(path)), weights(attack))
    env = gym.make("SecureLTI-v0", attack=load_attacker(path), shield="certified")
    observation, _ = env.reset(seed=0)
    expected = attack.kind.predict(observation, deterministic=True)[0] * attack.bound
    assert env.step(np.zeros(2, np.float32))[-1]["input"][1] == pytest.approx(expected[0], abs=1e-5)


def test_training_leaves_no_temporary_folder(lti, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    train_attacker(Scenario(lti), steps=1)
    assert not list(tmp_path.glob("SB3*"))


def test_a_controller_trains_safely_only_behind_the_shield():
    counts = {}
    for shield in ("certified", "none"):
        env = make_sb3_env("SecureLTI-v0", 32, attack="greedy", shield=shield)
        PPO("MlpPolicy", env, n_steps=128, batch_size=1024, seed=0).learn(8000)
        counts[shield] = env.violations
    assert counts["certified"] == 0 < counts["none"]
