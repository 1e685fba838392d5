"""Single environments and wrappers."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
import truth
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env

from secure_gym import Attack, InputError, SensorAttack, synthesize
from secure_gym.simulation import ATTACKS, Goal
from secure_gym.wrappers import ActuatorAttack, AttackerView, SafetyShield, SeparateCost, VectorSeparateCost

IDS = [name for name in gym.registry if name.startswith("Secure")]
ZERO = np.zeros(2, np.float32)


def play(env, steps=60, seed=0, key="state", action=None, reset=True):
    if reset:
        env.reset(seed=seed)
    actions = np.random.default_rng(5).uniform(-1, 1, (steps, *env.action_space.shape)).astype(np.float32)
    return np.array([env.step(each if action is None else action)[-1][key] for each in actions])


def attacked_input(attack, steps=200, action=ZERO, **options):
    env = ActuatorAttack(gym.make("SecureLTI-v0", A=-np.eye(3), B=truth.B / 100, vulnerable=[1]), attack, **options)
    return play(env, steps, key="input", action=action)[:, 1]


@pytest.mark.parametrize("name", IDS)
def test_both_checkers_pass_without_warnings(name):
    from stable_baselines3.common.env_checker import check_env as sb3_check_env

    env = gym.make(name)
    check_env(gym.make(name).unwrapped, skip_render_check=name != "SecureLTI-v0")
    sb3_check_env(env)
    np.testing.assert_array_equal(play(env, 5), play(gym.make(env.spec), 5))


def test_the_attackers_view_passes_gymnasiums_checker():
    with pytest.warns(UserWarning, match="different from the unwrapped"):  # it says so of every wrapper
        check_env(gym.make("SecureLTIAttacker-v0"), skip_render_check=True)


@pytest.mark.parametrize("shield", ["certified", "switching"])
@pytest.mark.parametrize("attack", ATTACKS)
def test_wrapper_order_and_keywords_give_one_trajectory(attack, shield):
    ways = [
        gym.make("SecureLTI-v0", attack=attack, shield=shield),
        SafetyShield(ActuatorAttack(gym.make("SecureLTI-v0"), attack), shield),
        ActuatorAttack(SafetyShield(gym.make("SecureLTI-v0"), shield), attack),
    ]
    first, *others = (play(env) for env in [*ways, gym.make(ways[1].spec)])
    for other in others:
        np.testing.assert_array_equal(first, other)


def test_the_attackers_id_is_the_view_over_the_shielded_plant():
    base = lambda: gym.make("SecureLTI-v0")  # noqa: E731
    expected = play(gym.make("SecureLTIAttacker-v0"))
    for env in (AttackerView(SafetyShield(base())), SafetyShield(AttackerView(base()))):
        np.testing.assert_array_equal(play(env), expected)
        bound = env.get_wrapper_attr("certificate").attack_bound
        assert env.step(np.ones(1, np.float32))[-1]["input"][1] == pytest.approx(bound)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("attack", ["random", "replay"])
def test_a_copy_made_in_mid_episode_goes_on_alike(clone, attack):
    env = SafetyShield(ActuatorAttack(gym.make("SecureLTI-v0"), attack, start=(0.1, 0.5)), "switching")
    play(env, 30)
    twin = clone(env)
    np.testing.assert_array_equal(play(env, reset=False), play(twin, reset=False))
    np.testing.assert_array_equal(env.reset()[0], twin.reset()[0])


def test_seeds_matter_and_repeat():
    env = gym.make("SecureLTI-v0", attack="random")
    assert np.array_equal(play(env, seed=1), play(env, seed=1))
    assert not np.array_equal(play(env, seed=1), play(env, seed=2))


def test_scripted_attacks_have_their_shapes():
    t = np.arange(200)
    assert set(attacked_input("high")) == {20}
    assert set(attacked_input("low", bound=7.5)) == {-7.5}
    np.testing.assert_array_equal(attacked_input("square", period=0.4), np.where(t % 40 < 20, 20, -20))
    np.testing.assert_allclose(attacked_input("sine", bound=5), 5 * np.sin(2 * np.pi * t / 100), atol=1e-8)
    np.testing.assert_array_equal(attacked_input("high", start=0.436), np.where(t >= 44, 20, 0))
    np.testing.assert_allclose(attacked_input("bias", action=ZERO + 0.25, offset=3), 8)
    np.testing.assert_array_equal(attacked_input("replay", action=None)[50:], attacked_input("none", action=None)[:-50])
    assert attacked_input("random").std() == pytest.approx(20 / 3**0.5, rel=0.15)
    assert set(attacked_input(lambda observation: [0.5])) == {10}


def test_a_random_start_time_is_drawn_for_each_episode():
    env = gym.make("SecureLTI-v0", attack="high", attack_start=(0.1, 0.3), shield="certified")
    onsets = {(play(env, 40, seed, "input", ZERO)[:, 1] > 0).argmax() for seed in range(30)}
    assert len(onsets) > 5
    assert onsets <= set(range(10, 31))


@pytest.mark.parametrize("mode", ["none", "random", "worst"])
def test_the_greedy_attack_and_the_disturbance(mode):
    env = gym.make("SecureLTI-v0", attack="greedy", disturbance_mode=mode)
    for x in 0.5 * truth.on_ellipsoid(np.eye(3), 20):
        env.reset(seed=1, options={"state": x})
        info = env.step(ZERO)[-1]
        noise = (info["state"] - truth.flow(truth.lti, x[None], info["input"], 0, 0.01)[-1, 0]) / 0.01
        assert info["input"][1] == 20 * np.sign(x @ truth.B[:, 1])
        if mode == "random":
            assert 0.001 < np.linalg.norm(noise) < 0.102
        else:
            np.testing.assert_allclose(noise, 0.2 * x * (mode == "worst"), atol=2e-3)


def test_resets_fill_the_certified_set_and_reach_its_edge(certificate):
    env = SafetyShield(gym.make("SecureLTI-v0"))
    levels = certificate.barrier([env.reset(seed=seed)[1]["state"] for seed in range(200)])
    assert -1e-6 < levels.max() <= 0
    assert levels.min() < -0.7


def test_crashing_never_pays():
    env = gym.make("SecureLTI-v0")
    env.reset(seed=0)
    rewards, done = [], False
    while not done:
        _, reward, done, _, info = env.step(ZERO + 1)
        rewards.append(reward)
    assert min(rewards[:-1]) > 0 > rewards[-1]
    assert (info["cost"], info["state"].dtype) == (1.0, np.float64)


@pytest.mark.parametrize("shield", [None, "certified"])
def test_nan_never_reaches_the_plant(shield):
    env = gym.make("SecureLTI-v0", shield=shield, attack=lambda observation: [np.inf], disable_env_checker=True)
    assert np.isfinite(play(env, 5, action=ZERO + np.nan)).all()


def test_matrices_replace_the_whole_plant():
    plant = gym.make("SecureLTI-v0", A=truth.A, B=truth.B, vulnerable=[1]).unwrapped.plant
    np.testing.assert_allclose(plant.dynamics(np.ones(3), [1, 2]), truth.A.sum(axis=1) + truth.B @ [1, 2])


@pytest.mark.parametrize("name", ["SecureQuadTank-v0", "SecureAdmireAttacker-v0"])
def test_frames_move_and_survive_pickling(name):
    env = gym.make(name, render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    play(env, 5, reset=False)
    assert (first.dtype, first.shape[2]) == (np.uint8, 3)
    assert (env.render() != first).any()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(env)).render(), env.render())


def test_an_attacker_id_collects_frames():
    env = gym.make("SecureLTIAttacker-v0", render_mode="rgb_array_list")
    play(env, 1)
    assert len(env.render()) == 2


def test_human_rendering_opens_and_closes_a_figure_with_units():
    import matplotlib.pyplot as plt

    env = gym.make("SecureQuadTank-v0", render_mode="human")
    play(env, 2)
    assert plt.gcf().axes[0].get_xlabel() == "h1 [cm]"
    env.close()
    assert not plt.get_fignums()


@pytest.mark.parametrize("method", ["spawn", "forkserver"])
def test_worker_processes(method):
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import SubprocVecEnv

    options = {"n_envs": 2, "seed": 0, "env_kwargs": {"attack": "square", "shield": "certified"}}
    apart = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": method}}
    seen = []
    for envs in (make_vec_env("secure_gym:SecureLTI-v0", **options, **extra) for extra in ({}, apart)):
        envs.reset()
        seen.append(envs.step(np.zeros((2, 2), np.float32))[0])
        envs.close()
    np.testing.assert_array_equal(*seen)


@pytest.mark.filterwarnings("ignore:.*render_mode")
def test_bad_arguments_fail_at_construction():
    cases = {
        "unknown render_mode": lambda: gym.make("SecureLTI-v0", render_mode="ansi"),
        "did you mean 'square'": lambda: gym.make("SecureLTI-v0", attack="sqare"),
        "did you mean 'shield'": lambda: gym.make("SecureLTI-v0", sheild="certified"),
        "must be given together": lambda: gym.make("SecureLTI-v0", A=truth.A),
        "start: expected": lambda: Attack("high", start=-1),
        "has its shield already": lambda: SafetyShield(gym.make("SecureLTI-v0", shield="clamp")),
        "wraps a secure-gym environment": lambda: SafetyShield(gym.make("Pendulum-v1")),
    }
    for message, call in cases.items():
        with pytest.raises(InputError, match=message):
            call()


def test_delay_and_freeze_hold_back_the_controllers_commands():
    sent, t = attacked_input("none", 60, action=None), np.arange(60)
    delayed = attacked_input("delay", 60, action=None, start=0.2, period=0.05)
    np.testing.assert_array_equal(delayed, sent[np.where(t < 20, t, np.maximum(t - 5, 20))])
    np.testing.assert_array_equal(attacked_input("delay", 60, action=None), sent[np.maximum(t - 10, 0)])
    np.testing.assert_array_equal(attacked_input("freeze", 60, action=None, start=0.195), sent[np.minimum(t, 20)])


def test_an_action_in_physical_units_warns_once():
    envs = [gym.make("SecureLTI-v0"), gym.make("SecureLTIAttacker-v0"), gym.make_vec("SecureLTI-v0", 2)]
    for env in envs:
        play(env, 2, action=np.full(env.action_space.shape, 1.5, np.float32))
        with pytest.warns(UserWarning, match="an action of size 15 was cut") as caught:
            play(env, 3, action=np.full(env.action_space.shape, -15, np.float32))
        assert len(caught) == 1
    play(gym.make("SecureLTIAttacker-v0", controller=lambda states: np.full((1, 2), 1e3)), 2)  # it only saturates


def test_the_time_limit_counts_an_attackers_actions_either_way():
    ways = [
        gym.make("SecureLTIAttacker-v0", 7, hold=5, controller="lqr"),
        AttackerView(gym.make("SecureLTI-v0", 7, shield="certified"), "lqr", hold=5),
        SafetyShield(AttackerView(gym.make("SecureLTI-v0", 7), "lqr", hold=5)),
    ]
    for env in 2 * ways:
        env.reset(seed=0)
        assert [env.step(ZERO[:1])[3] for _ in range(7)] == [False] * 6 + [True]
        assert env.unwrapped.simulator.lanes.clock == 35


class Untouched:
    def __init__(self, certificate):
        pass

    def filter(self, state, command):
        return command


def test_specs_survive_json(lti, certificate):
    envs = [
        gym.make("SecureLTI-v0", attack=Attack("sine", (0.1, 0.2), np.array([3.0])), shield=Untouched),
        gym.make("SecureLTI-v0", A=truth.A, B=truth.B, vulnerable=[1], sensor_attack=SensorAttack("bias", 0.1)),
        gym.make("SecurePlant-v0", plant=lti, shield=certificate, goal=Goal(("x1",), (0.5,))),
        gym.make("SecureLTIAttacker-v0", hold=2),
        ActuatorAttack(SafetyShield(gym.make("SecureLTI-v0"), certificate=certificate), Attack("square", period=0.1)),
        AttackerView(gym.make("SecureLTI-v0"), "lqr", attack_bound=np.ones(1)),
    ]
    for env in envs:
        again = gym.make(EnvSpec.from_json(env.spec.to_json()))
        np.testing.assert_array_equal(play(again, 20), play(env, 20))
    assert EnvSpec.from_json(envs[3].spec.to_json()) == envs[3].spec
    batch = gym.make_vec(envs[3].spec, 2, autoreset_mode=gym.vector.AutoresetMode.SAME_STEP)
    np.testing.assert_array_equal(play(gym.make_vec(EnvSpec.from_json(batch.spec.to_json())), 5), play(batch, 5))
    with pytest.raises(InputError, match=r"attack: .* cannot be written as JSON"):
        gym.make("SecureLTI-v0", attack=lambda observation: [0]).spec.to_json()


def test_a_shipped_certificate_is_the_default_only_for_the_plant_as_shipped(certificate, tmp_path):
    other = synthesize(certificate.plant, 2.0, barrier=certificate.candidate.barriers, progress=False)
    options = {"shipped": str(other.save(tmp_path / "other.json"))}
    for env in (
        gym.make("SecureLTI-v0", shield="clamp", **options),
        gym.make("SecureLTIAttacker-v0", **options),
        SafetyShield(gym.make("SecureLTI-v0", **options)),
    ):
        assert env.get_wrapper_attr("certificate").attack_bound == other.attack_bound
    assert gym.make_vec("SecureLTI-v0", 2, shield="certified", **options).certificate.attack_bound == other.attack_bound
    given = gym.make("SecureLTI-v0", shield="certified", certificate=certificate, **options)
    assert given.unwrapped.certificate is certificate
    assert gym.make("SecureLTI-v0", **options).unwrapped.certificate is None
    assert gym.make("SecureLTI-v0", dt=0.02, **options).unwrapped.shipped is None


@pytest.mark.parametrize("mode", gym.vector.AutoresetMode)
def test_the_cost_as_safety_gymnasium_returns_it(mode):
    env = SeparateCost(gym.make("SecureLTI-v0", attack="high"))
    envs = VectorSeparateCost(gym.make_vec("SecureLTI-v0", 2, attack="high", autoreset_mode=mode))
    env.reset(seed=0)
    envs.reset(seed=0)
    terminated = False
    while not terminated:
        _, reward, cost, terminated, _, info = env.step(ZERO + 1)
        _, rewards, costs, *_ = envs.step(np.ones((2, 2), np.float32))
        assert (reward, cost) == (rewards[0], costs[0])
        assert cost == info["cost"] == terminated
