"""The native vector environments, against Gymnasium's own vectorisation of the single ones."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from secure_gym import Attack, InputError, Plant
from secure_gym.attackers import make_sb3_env
from secure_gym.shields import CertifiedShield, make_shield
from secure_gym.simulation import lanes
from secure_gym.simulation.seeding import keys_for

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


def without_openings(info):
    """After a reset in the same step, the native environment masks the entries that describe a step."""
    for key in {"input", "cost", "margin", "shield_status", "is_success"} & info.keys() if "final_info" in info else ():
        info[f"_{key}"] &= ~info["_final_info"]
        if not info[f"_{key}"].any():
            del info[key], info[f"_{key}"]
    return info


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
        assert_same_info(info, without_openings(expected))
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
    from stable_baselines3.common.env_util import make_vec_env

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


def test_the_sb3_env_keeps_the_per_copy_contract():
    from stable_baselines3.common.env_util import make_vec_env

    options = {"attack": "greedy", "shield": "certified", "max_episode_steps": 3}
    logs = []
    for env in (
        make_sb3_env("SecureLTI-v0", 3, **options),
        make_vec_env(lambda: gym.make("SecureLTI-v0", **options), 3),
    ):
        env.seed(1)
        env.set_options([{"state": [0.1, 0, 0]}, {}, {"state": [0, 0.2, 0]}])
        log = [env.reset(), copy.deepcopy(env.reset_infos)]
        for step in range(7):
            if step == 1:
                log.append(env.env_method("reset", seed=5, indices=[1]))
            *arrays, infos = env.step(np.zeros((3, 2), np.float32))
            assert all(info["episode"].pop("t") >= 0 for info in infos if "episode" in info)
            log += [arrays, infos, copy.deepcopy(env.reset_infos)]
        env.set_attr("label", "mine", indices=2)
        log += [env.get_attr("state", [2, 0]), env.get_attr("label", -1), env.has_attr("label"), env.has_attr("plant")]
        logs.append([*log, env.get_attr("action_space") == [env.action_space] * 3])
    np.testing.assert_equal(*logs)


def test_call_get_attr_and_set_attr_act_on_each_copy():
    results = []
    for mode in ("vector_entry_point", "sync"):
        envs = gym.make_vec("SecureLTI-v0", 2, mode, A=[[0]], B=[[1, 1]], vulnerable=[1], input_limit=5)
        envs.reset(seed=0)
        envs.set_attr("terminate", [True, False])
        ends = np.sum([envs.step(np.ones((2, 2), np.float32))[2] for _ in range(60)], axis=0)
        assert ends[0] > ends[1] == 0
        results.append([ends, envs.get_attr("terminate"), envs.get_attr("state"), envs.call("reset", seed=3)])
    np.testing.assert_equal(*results)

    envs = gym.make_vec("SecureLTI-v0", 2)
    for name in ("attack", "shield", "plant", "state", "num_envs"):
        with pytest.raises(InputError, match="can be set on a running environment"):
            envs.set_attr(name, None)
    with pytest.raises(AttributeError, match="has no attribute 'gravity'"):
        envs.get_attr("gravity")


class RateLimit:
    def reset(self):
        self.last = np.zeros(2)

    def filter(self, state, command):
        self.last = self.last + np.clip(command - self.last, -1, 1)
        return self.last


def test_every_episode_has_its_own_copy_of_a_shield_with_state(lti):
    shield = RateLimit()
    for mode in ("vector_entry_point", "sync"):
        envs = gym.make_vec("SecureLTI-v0", 3, mode, shield=shield)
        envs.reset(seed=0)
        envs.step(np.ones((3, 2), np.float32))
        envs.reset(options={"reset_mask": np.array([False, True, False])})
        assert envs.step(np.ones((3, 2), np.float32))[-1]["input"][:, 0].tolist() == [2, 1, 2]
    assert not vars(shield)

    rows = make_shield(shield, lti)
    commands = np.array([[5.0, 0], [-5, 0], [0.5, 0]])
    assert [rows.filter(np.zeros((3, 3)), commands).input[:, 0].tolist() for _ in "ab"] == [[1, -1, 0.5], [2, -2, 0.5]]
    with pytest.raises(InputError, match="follows 3 rows"):
        rows.filter(np.zeros(3), commands[0])
    rows.reset()
    assert rows.filter(np.zeros(3), commands[0]).input[0] == 1


def test_a_shield_that_keeps_state_without_reset_is_reported():
    class Forgetful:
        last = np.zeros(2)
        filter = RateLimit.filter

    envs = gym.make_vec("SecureLTI-v0", 2, shield=Forgetful())
    envs.reset(seed=0)
    with pytest.warns(UserWarning, match="has no reset"):
        envs.step(np.ones((2, 2), np.float32))


def test_a_subclass_that_overrides_filter_is_called(certificate):
    class Halved(CertifiedShield):
        def filter(self, state, command, intended=None):
            return super().filter(state, command / 2)

    envs = gym.make_vec("SecureLTI-v0", 2, shield=Halved)
    envs.reset(options={"state": [0, 0, 0]})
    np.testing.assert_array_equal(envs.step(np.full((2, 2), 0.25))[-1]["input"], 2.5)


@pytest.mark.parametrize("mode", AutoresetMode)
@pytest.mark.parametrize("role", ["", "Attacker"])
def test_a_shield_is_never_called_on_a_finished_episode(mode, role):
    class SafeStatesOnly:
        def filter(self, state, command):
            assert state @ state <= 1
            return command

    options = {"hold": 7, "controller": "hostile"} if role else {"attack": "greedy"}
    envs = gym.make_vec(f"SecureLTI{role}-v0", 4, shield=SafeStatesOnly(), autoreset_mode=mode, **options)
    envs.reset(seed=0)
    assert np.any([envs.step(np.ones(envs.action_space.shape))[2] for _ in range(60)], axis=0).all()


def test_tensor_wrappers_keep_the_status():
    import torch

    options = {"shield": "certified", "goal": ["x1"], "max_episode_steps": 1}
    envs = [gym.wrappers.NumpyToTorch(gym.make("SecureLTI-v0", **options))]
    for mode in ("vector_entry_point", "sync"):
        envs.append(gym.wrappers.vector.NumpyToTorch(gym.make_vec("SecureLTI-v0", 2, mode, **options)))
    for env in envs:
        env.reset(seed=0, options={"state": [0, 0, 0]})
        info = env.step(torch.zeros(env.action_space.shape))[-1]
        assert isinstance(info["state"], torch.Tensor)
        assert np.all(info["shield_status"] == "passed")


@pytest.mark.parametrize("first", [0, 2**32 - 20, 2**62])
def test_a_range_of_seeds_gives_the_keys_of_numpys_generators(first):
    seeds = range(first, first + 40)
    assert keys_for(seeds).tolist() == [np.random.default_rng(seed).integers(2**63) for seed in seeds]


def test_more_copies_than_memory_holds_are_refused(monkeypatch):
    with pytest.raises(InputError, match=r"10,000,000,000,000 copies need about .* GB"):
        gym.make_vec("SecureLTI-v0", 10**13)
    monkeypatch.setattr(lanes, "available_memory", lambda: 2**28)
    gym.make_vec("SecureLTI-v0", 10**4)
    for options in ({"sensor_delay": 10**4}, {"attack": Attack("replay", period=100)}):
        with pytest.raises(InputError, match="copies fit"):
            gym.make_vec("SecureLTI-v0", 10**4, **options)
