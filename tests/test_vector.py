"""The native vector environments, against Gymnasium's own vectorisation of the single ones."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode
from stable_baselines3.common.env_util import make_vec_env

from secure_gym import Plant
from secure_gym.attackers import make_sb3_env

IDS = [name for name in gym.registry if name.startswith("Secure")]


def assert_same_info(ours, theirs):
    assert {key for key in ours if not key.startswith("_") and ours[f"_{key}"].any()} == {
        key for key in theirs if not key.startswith("_")
    }
    for key, mask in ((key[1:], mask) for key, mask in theirs.items() if key.startswith("_")):
        np.testing.assert_array_equal(ours[f"_{key}"], mask)
        if key == "final_info":
            assert_same_info(ours[key], theirs[key])
        else:
            np.testing.assert_array_equal(np.stack(ours[key][mask]), np.stack(theirs[key][mask]))


def assert_agree(name, mode=AutoresetMode.NEXT_STEP, steps=45, **options):
    native = gym.make_vec(name, 3, autoreset_mode=mode, max_episode_steps=20, **options)
    looped = gym.vector.SyncVectorEnv([lambda: gym.make(name, 20, **options)] * 3, autoreset_mode=mode)
    assert type(native).__module__.startswith("secure_gym")
    np.testing.assert_array_equal(native.reset(seed=7)[0], looped.reset(seed=7)[0])
    native.action_space.seed(0)
    for _ in range(steps):
        actions = native.action_space.sample()
        (*ours, info), (*theirs, expected) = native.step(actions), looped.step(actions)
        for mine, other in zip(ours, theirs):
            np.testing.assert_array_equal(mine, other)
        assert_same_info(info, expected)
        if mode is AutoresetMode.DISABLED and (done := ours[2] | ours[3]).any():
            np.testing.assert_array_equal(*(e.reset(options={"reset_mask": done})[0] for e in (native, looped)))


@pytest.mark.parametrize("name", IDS)
def test_every_id_agrees_with_single_copies(name):
    assert_agree(name, **({} if "Attacker" in name else {"attack": "greedy", "shield": "certified"}))


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize(("attack", "shield"), [("random", None), ("replay", "switching"), ("sine", "cbf")])
def test_autoreset_modes(mode, attack, shield):
    assert_agree("SecureLTI-v0", mode, attack=attack, shield=shield, attack_start=(0, 0.1), steps=90)


def test_a_users_plant():
    plant = Plant.linear([[0, 1], [1, 0]], [[0, 0], [1, 1]], [1], input_limit=3)
    assert_agree("SecurePlant-v0", plant=plant, attack="square", shield="certified")


def test_threads_do_not_change_the_result():
    states = []
    for threads in (1, 3):
        envs = gym.make_vec("SecureLTI-v0", 500, attack="random", shield="certified", threads=threads)
        envs.reset(seed=0)
        states.append([envs.step(np.ones((500, 2), np.float32))[-1]["state"] for _ in range(20)])
    np.testing.assert_array_equal(*states)


def test_the_sb3_env_agrees_with_sb3s_own():
    options = {"attack": "random", "max_episode_steps": 15}
    ours, theirs = make_sb3_env("SecureLTI-v0", 3, **options), make_vec_env("SecureLTI-v0", 3, env_kwargs=options)
    for env in (ours, theirs):
        env.seed(3)
    np.testing.assert_array_equal(ours.reset(), theirs.reset())
    for actions in np.random.default_rng(0).uniform(-1, 1, (100, 3, 2)).astype(np.float32):
        (*mine, infos), (*other, expected) = ours.step(actions), theirs.step(actions)
        for pair in zip(mine, other):
            np.testing.assert_array_equal(*pair)
        for info, wanted in (pair for pair in zip(infos, expected) if "episode" in pair[1]):
            np.testing.assert_array_equal(info["terminal_observation"], wanted["terminal_observation"])
            assert info["TimeLimit.truncated"] == wanted["TimeLimit.truncated"]
            assert info["episode"]["r"] == pytest.approx(wanted["episode"]["r"], abs=1e-5)
    assert ours.violations > 0
