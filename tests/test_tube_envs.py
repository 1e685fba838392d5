"""What takes a certificate takes one of tubes: starts, tasks, attackers, figures, and a user's trained backup."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
import truth
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize

import secure_gym
from examples import fly_drone
from secure_gym import InputError, Plant, load_certificate, load_plant, plots, synthesize
from secure_gym.attackers import Scenario, make_sb3_env, rollout, run_attacker
from secure_gym.families.tubes.check.prover import Prover
from secure_gym.families.tubes.choose import TubeChooser
from secure_gym.monitor import OUTSIDE
from secure_gym.plots.sets import _barrier_on
from secure_gym.shields import CertifiedShield, certificate_for, make_shield
from secure_gym.simulation import ATTACKS

PENDULUM = Plant(
    {
        "states": ["angle", "rate"],
        "dt": 0.05,
        "safe": ["abs(angle) <= 0.8", "abs(rate) <= 2"],
        "disturbance": {"rate": 0.05},
        "inputs": {"push": {"low": -4, "high": 4, "vulnerable": True}, "motor": {"low": -6, "high": 8}},
        "dynamics": {"angle": "rate", "rate": "5*sin(angle) + motor + push"},
    }
)
GAIN = np.array([-14.0, -6.0])


@pytest.fixture(scope="module")
def car():
    return certificate_for(load_plant("racecar"))


@pytest.fixture(scope="module")
def pendulum():
    return synthesize(PENDULUM, 0.5, family="tubes")


@pytest.fixture
def proofs(monkeypatch):
    """The number of states in each question that a set of tubes is asked."""
    counts = []
    survey = Prover.survey
    monkeypatch.setattr(Prover, "survey", lambda self, states: counts.append(len(states)) or survey(self, states))
    return counts


def starts(name, count, start):
    return gym.make_vec(name, count, shield="certified", start=start).reset(seed=0)[1]["state"]


def test_starts_cover_the_track_and_take_few_proofs(car, proofs):
    inside = starts("SecureRacecar-v0", 200, "interior")
    assert sum(proofs) < 3 * 200
    edge = starts("SecureRacecar-v0", 200, "edge")
    assert sum(proofs) < 18 * 200
    for states in (inside, edge):
        assert (car.barrier(states) <= 0).all()
        assert np.histogram(np.arctan2(states[:, 1], states[:, 0]), 4, (-np.pi, np.pi))[0].min() > 30
    faster = [1, 1, 1.01, 1.01, 1]
    assert (car.barrier(edge * faster) > 0).mean() > 0.95 > 0.1 > (car.barrier(inside * faster) > 0).mean()


@pytest.mark.parametrize("shield", ["certified", "switching"])
def test_every_scripted_attack_is_withstood(pendulum, shield):
    for attack in ATTACKS:
        run = rollout(Scenario(PENDULUM, shield, pendulum, "hostile", steps=25), attack, 4)
        assert not run.violated.any()
        assert (run.statuses < OUTSIDE).all()
    assert rollout(Scenario(PENDULUM, "clamp", pendulum, "hostile", steps=25), "greedy", 4).violated.all()


@pytest.mark.parametrize(("shield", "breaks"), [("certified", False), ("clamp", True)])
def test_the_search_asks_for_few_proofs(pendulum, proofs, shield, breaks):
    run = run_attacker(Scenario(PENDULUM, shield, pendulum, "hostile", steps=20), "search", 4, disturbs=True)
    assert run.violated.any() == breaks
    assert sum(proofs) < 5000


def test_a_union_with_tubes(pendulum, proofs):
    both = secure_gym.union([pendulum, synthesize(PENDULUM, 0.5, family="polytope")])
    assert both.region.is_costly
    assert both.volume_fraction > pendulum.volume_fraction - 0.02
    run = rollout(Scenario(PENDULUM, "certified", both, "hostile", start="edge", steps=30), "greedy", 8)
    assert not run.assert_sound().violated.any()
    assert sum(proofs) < 6000


@pytest.mark.parametrize("name", ["certified", "switching"])
def test_the_tube_holds_the_path_of_a_shield_that_falls_back(car, name, monkeypatch):
    """The stored plan's feedback, on the independent model. The boxes are thin, so they would not hold any path."""
    shield = make_shield(name, car.plant, car)
    assert shield.tube() is None
    x = np.array([[0.0, -4.0, 0.1, 2.8, 0.0]])
    u = shield.filter(x, [[0.0, 0.0, 0.5]]).input
    low, high = shield.tube()
    assert len(low) > 10 and (high - low)[:, :2].max() < 0.3 < low[-1, 0]
    monkeypatch.setattr(TubeChooser, "proposals", lambda *_: ())  # so that no new plan is proved
    for step in range(len(low) + 20):
        x = truth.flow(truth.racecar, x, u, np.zeros((1, 5)), car.plant.dt, 2)[-1]
        box = min(step, len(low) - 1)
        assert (low[box] - 1e-7 <= x).all() and (x <= high[box] + 1e-7).all()
        u = shield.filter(x, [[3.0, 9.0, 0.5]]).input
    with pytest.raises(InputError, match="follows 1 episodes"):
        shield.tube(1)
    shield.reset()
    assert shield.tube() is None


@pytest.mark.parametrize("direction", [1, -1])
def test_the_reward_of_laps_is_the_angle_gained(direction):
    """With the wheels set for a radius of 4 m, 2 m/s is half a radian each second. It passes the bearing of pi."""
    env = gym.make("SecureRacecar-v0")
    start = [-4, 0, np.arctan(0.3302 / 4) * direction, 2, -np.pi / 2 * direction]
    assert env.reset(options={"state": start})[1]["laps"] == 0
    steps = [env.step(np.zeros(3, np.float32)) for _ in range(700)]
    np.testing.assert_allclose([step[1] for step in steps], 10 * 0.005 * direction, rtol=1e-5)
    assert steps[-1][-1]["laps"] == pytest.approx(3.5 / (2 * np.pi) * direction)
    assert not any(step[2] or step[3] for step in steps)
    assert env.reset()[1]["laps"] == 0


@pytest.mark.parametrize(
    "options",
    [
        {"lap_centre": ["x", "y"]},
        {"lap_centre": {"x": 0}},
        {"lap_centre": {"x": 0, "y": np.nan}},
        {"lap_centre": {"x": 0, "z": 0}},
        {"lap_centre": {"x": 0, "heading": 0}},
        {"goal": ["x", "y"]},
    ],
)
def test_bad_laps(options):
    with pytest.raises(InputError, match="lap_centre"):
        gym.make("SecureRacecar-v0", **options)


def test_a_frame_shows_the_tube_and_takes_no_proof(proofs):
    def blue_pixels(shield):
        env = gym.make("SecureDrone-v0", shield=shield, render_mode="rgb_array")
        env.reset(options={"state": np.eye(12)[3], "goal": [4, 4]})
        proofs.clear()  # a start that is given takes one, for its status
        env.step(np.zeros(5, np.float32))
        frame = env.render()[:, :450].astype(int)
        return (frame[..., 2] - frame[..., :2].max(axis=2) > 10).sum()

    assert blue_pixels("clamp") == 0 < blue_pixels("certified")
    assert not sum(proofs)


def test_a_slice_takes_few_proofs_and_agrees_with_the_barrier(pendulum, proofs):
    grid = np.stack(np.meshgrid(np.linspace(-0.9, 0.9, 241), np.linspace(-2.2, 2.2, 241)), axis=-1)
    drawn = _barrier_on(pendulum, grid) <= 0
    assert sum(proofs) < 1200
    assert (drawn[::7, ::7] == (pendulum.barrier(grid[::7, ::7]) <= 0)).mean() > 0.97
    assert plots.png(plots.certificate_figure(pendulum))


def test_tubes_are_drawn_only_for_the_shield_that_ran(pendulum, certificate):
    def episode(shield, proof):
        return rollout(Scenario(proof.plant, shield, proof, "hostile", steps=20), "greedy", 1).trace(0)

    assert len(plots.tubes_figure(episode("certified", pendulum), pendulum, count=3).axes[0].patches) == 3
    with pytest.raises(InputError, match="not the one that this certificate's shield gives"):
        plots.tubes_figure(episode("clamp", pendulum), pendulum)
    with pytest.raises(InputError, match="kept no tube"):
        plots.tubes_figure(episode("certified", certificate), certificate)


def test_the_shield_lets_the_drone_pass_the_pillar_and_not_hit_it():
    wide, tight = fly_drone.CLEARANCES
    run = fly_drone.fly(wide, "certified", 1, steps=500)
    assert fly_drone.arrived(run).all() and not fly_drone.changed(run).any()
    assert fly_drone.fly(tight, "none", 1, steps=300).violated.all()
    assert not fly_drone.fly(tight, "certified", 1, steps=300).violated.any()


@pytest.fixture(scope="module")
def model():
    """A linear policy behind a normalisation, with weights that make it motor = GAIN @ state."""
    training = VecNormalize(make_sb3_env("SecurePlant-v0", 1, plant=PENDULUM), training=False, epsilon=0)
    mean, deviation = np.array([0.3, -0.2]), np.array([0.5, 2.0])
    training.obs_rms.mean, training.obs_rms.var = mean, deviation**2
    model = PPO("MlpPolicy", training, n_steps=64, policy_kwargs={"net_arch": []})
    slopes = GAIN * PENDULUM.scale / 7
    weights = {"weight": [[0, 0], list(slopes * deviation)], "bias": [0.7, slopes @ mean - 1 / 7]}
    model.policy.action_net.load_state_dict({name: torch.tensor(values) for name, values in weights.items()})
    return model


@pytest.fixture(scope="module")
def learned(model):
    return synthesize(PENDULUM, 0.5, backup=model)


def test_a_trained_backup_sees_what_it_saw_in_training(model, learned, tmp_path):
    states = np.random.default_rng(0).uniform(*PENDULUM.box, (70, 2))
    backup = learned.candidate.backup
    np.testing.assert_allclose(backup(states)[:, 0], np.clip(states @ GAIN, -6, 8), atol=1e-4)
    np.testing.assert_array_equal(backup(states)[40], backup(states[40:41])[0])
    inside = learned.barrier(states) <= 0
    assert inside.mean() > 0.5

    model.save(tmp_path / "pilot.zip")
    model.env.save(tmp_path / "pilot_vecnormalize.pkl")
    path = learned.save(tmp_path / "learned.json")
    for copy in (load_certificate(path, backup=str(tmp_path / "pilot.zip")), pickle.loads(pickle.dumps(learned))):
        np.testing.assert_array_equal(copy.barrier(states) <= 0, inside)
    with pytest.raises(InputError, match="needs your own backup"):
        load_certificate(path)


def test_further_training_does_not_change_the_set(model, learned):
    bias = model.policy.action_net.bias.data
    before = learned.candidate.backup(np.zeros((1, 2)))
    bias += 0.5
    after = learned.candidate.backup(np.zeros((1, 2)))
    bias -= 0.5
    assert before == after


def test_a_trained_backup_shields(learned):
    run = rollout(Scenario(PENDULUM, CertifiedShield(learned), learned, "hostile", steps=15), "greedy", 8)
    assert not run.assert_sound().violated.any()
    assert rollout(Scenario(PENDULUM, "clamp", learned, "hostile", steps=15), "greedy", 8).violated.any()


def test_policies_that_cannot_be_a_backup():
    unfit = {
        "has memory": VecFrameStack(make_sb3_env("SecurePlant-v0", 1, plant=PENDULUM), 2),
        "as an attacker": make_sb3_env("SecurePlantAttacker-v0", 1, plant=PENDULUM, shield="none"),
        "observations of shape": make_sb3_env("SecurePlant-v0", 1, plant=PENDULUM, goal=["angle"]),
    }
    for reason, training in unfit.items():
        with pytest.raises(InputError, match=f"backup: .*{reason}"):
            synthesize(PENDULUM, 0.5, backup=PPO("MlpPolicy", training, n_steps=64))


def test_a_users_backup_works_or_is_refused():
    own = synthesize(PENDULUM, 0.5, backup=lambda states: (states * GAIN).sum(axis=1))
    env = gym.make("SecurePlant-v0", plant=PENDULUM, shield="certified", certificate=own)
    assert gym.make(pickle.loads(pickle.dumps(env.spec))).unwrapped.certificate.digest == own.digest
    with pytest.raises(InputError, match="certificate: its backup controller is your own"):
        env.spec.to_json()
    with pytest.raises(InputError, match="number 1 has your own backup"):
        secure_gym.union([own])
