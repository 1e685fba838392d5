"""A saved model acts as it was trained to, or is refused."""

import os
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from sb3_contrib import ARS, TQC, TRPO, CrossQ
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.callbacks import BaseCallback, CheckpointCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize
from test_policies import CALM, F, at_home, attacked, controlled, inputs_in, model_on, same, vectorised

from secure_gym import Attack, InputError, load_plant, load_policy, parallel_env
from secure_gym.attackers import Scenario, make_sb3_env, train_attacker
from secure_gym.policies.inert_pickle import numbers_in, read_inert
from secure_gym.wrappers import AttackerView, SafetyShield

TRAINED = {"attack_bound": 2, "hold": 3, "disturbs": True}
SETTINGS = {"bound": [2.0], "hold": 3, "disturbs": True, "spoofs": False}
ALONE = {"controller": "idle", "shield": "none", **TRAINED}
ATTACKER_ENVS = {
    "id": lambda: attacked(**TRAINED),
    "native": lambda: make_sb3_env("SecureLTIAttacker-v0", 2, **ALONE),
    "DummyVecEnv": lambda: make_vec_env(lambda: attacked(**TRAINED), 2),
    "view": lambda: AttackerView(gym.make("SecureLTI-v0"), "idle", **TRAINED),
    "new observation space": lambda: wrappers.FlattenObservation(attacked(**TRAINED)),
    "new action space": lambda: wrappers.RescaleAction(attacked(**TRAINED), F(-1), F(1)),
}


def saved(model, folder):
    model.save(folder / "model.zip")
    return folder / "model.zip"


@pytest.mark.parametrize("name", ATTACKER_ENVS)
def test_a_saved_attacker_keeps_its_settings(name, tmp_path):
    model = model_on(ATTACKER_ENVS[name]())
    path = saved(model, tmp_path)
    expected = inputs_in(gym.make("SecureLTI-v0", attack=Attack(model, **SETTINGS)))
    assert expected[0, 1] == expected[2, 1] != expected[3, 1]
    for attack in (path, PPO.load(path), Attack(path, start=0.0), {"kind": str(path)}):
        same(inputs_in(gym.make("SecureLTI-v0", attack=attack)), expected)
    assert load_policy(path).attack_settings == SETTINGS
    assert Attack(path, hold=1).hold == 1


def test_the_model_from_train_attacker_can_be_saved_plainly(tmp_path):
    trained = train_attacker(Scenario(load_plant("lti")), "sac", 8, hold=3)
    attack = Attack(saved(trained.kind, tmp_path))
    assert (attack.policy.attack_settings["bound"], attack.hold) == (trained.bound, 3)


def test_the_record_has_the_range_of_a_shield_outside_the_view(tmp_path):
    env = SafetyShield(AttackerView(gym.make("SecureLTI-v0"), "idle"))
    bound = load_policy(saved(model_on(env), tmp_path)).attack_settings["bound"]
    assert bound == env.shield.attack_bound.tolist() < [20]


def test_the_games_attacker_keeps_its_settings(tmp_path):
    game = parallel_env(attack_bound=2, spoofs=True, sensor_bound=0.01)
    env = gym.Env()
    env.observation_space, env.action_space = game.observation_space("attacker"), game.action_space("attacker")
    attack = Attack(saved(PPO("MlpPolicy", env), tmp_path))
    assert (attack.policy.attack_settings["bound"], attack.spoofs, attack.disturbs) == ([2], True, False)


def test_an_attacker_without_a_record_is_not_taken_silently(tmp_path):
    hidden = wrappers.FlattenObservation(attacked(attack_bound=2))
    path = saved(model_on(wrappers.RescaleAction(hidden, F(-1), F(1))), tmp_path)
    with pytest.warns(UserWarning, match="does not record the range"):
        Attack(path)
    assert Attack(path, bound=2).hold == 1
    with pytest.raises(InputError, match="does not record the range"):
        Attack(saved(model_on(wrappers.RescaleAction(hidden, F(0), F(1))), tmp_path))


@pytest.mark.parametrize("algorithm", [ARS, TRPO, TQC, CrossQ])
def test_models_of_sb3_contrib(algorithm, tmp_path):
    options = {ARS: {"zero_policy": False}, TRPO: {"use_sde": True}}.get(algorithm, {"buffer_size": 10})
    model = algorithm("MlpPolicy", attacked(attack_bound=20), seed=0, policy_kwargs={"net_arch": [8]}, **options)
    path = saved(model, tmp_path)
    same(inputs_in(gym.make("SecureLTI-v0", attack=path, **CALM)), at_home(model))
    assert load_policy(path).digest == load_policy(model).digest


def in_parts(env):
    box = gym.spaces.Box
    space = gym.spaces.Dict({"first": box(-2, 2, (2,)), "last": box(-2, 2, (1,))})
    return wrappers.TransformObservation(env, lambda seen: {"first": seen[:2], "last": seen[2:]}, space)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
@pytest.mark.parametrize("keys", [None, ["first"]])
def test_dict_observations_keep_their_normalisation(algorithm, keys, tmp_path):
    statistics = VecNormalize(make_vec_env(lambda: in_parts(controlled()), 4), norm_obs_keys=keys)
    model = model_on(statistics, algorithm, "MultiInputPolicy")
    path = saved(model, tmp_path)
    with pytest.raises((InputError, UserWarning), match="statistics are missing"):
        load_policy(path)
    statistics.save(tmp_path / "vecnormalize.pkl")
    seen = {"first": F([0.3, -0.2]), "last": F([0.1])}
    same(load_policy(path).predict(seen)[0], model.predict(statistics.normalize_obs(seen), deterministic=True)[0])
    same(inputs_in(AttackerView(in_parts(gym.make("SecureLTI-v0", **CALM)), path)), at_home(model))
    with pytest.raises(InputError, match="it is for observations of shape"):
        load_policy(path, normalization=VecNormalize(vectorised(controlled())))


@pytest.mark.parametrize("name", ["vecnormalize.pkl", "vec_normalize.pkl", "model_vecnormalize.pkl"])
def test_a_file_that_is_only_found_is_never_run(name, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    (tmp_path / name).write_bytes(pickle.dumps(Trap()))
    load_policy(saved(model_on(controlled()), tmp_path))
    model = model_on(VecNormalize(vectorised(controlled())))
    path = saved(model, tmp_path)
    with pytest.raises(InputError, match="statistics"):
        load_policy(path)
    statistics = model.get_vec_normalize_env()
    statistics.extra = Trap()
    statistics.save(tmp_path / name)
    assert load_policy(path).digest == load_policy(model).digest
    assert not (tmp_path / "sprung").exists()
    load_policy(path, normalization=tmp_path / name)
    assert (tmp_path / "sprung").exists()


@pytest.mark.parametrize("protocol", [3, 4, 5])
def test_numbers_are_read_from_every_protocol(protocol):
    values = {"rows": np.arange(6.0).reshape(2, 3).T, "swapped": np.arange(2, dtype=">f4"), "one": np.float64(0.1)}
    np.testing.assert_equal(numbers_in(read_inert(pickle.dumps(values, protocol))), values)


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_statistics_that_a_callback_saved(algorithm, tmp_path):
    class Keep(BaseCallback):
        def _on_step(self):
            if self.n_calls == 11:
                self.model.save(tmp_path / "best_model")
                self.training_env.save(tmp_path / "vecnormalize.pkl")
                self.digest = load_policy(self.model).digest
            return True

    def train(seed, *callbacks):
        options = {"n_steps": 8, "batch_size": 8, "n_epochs": 1} if algorithm is PPO else {"buffer_size": 100}
        env = VecNormalize(make_sb3_env("SecureLTI-v0", 4))
        return algorithm("MlpPolicy", env, seed=seed, **options).learn(64, list(callbacks)).get_env()

    keep = Keep()
    later = train(0, keep, CheckpointCallback(11, tmp_path, save_vecnormalize=True))
    for name in ("best_model.zip", "rl_model_44_steps.zip"):
        assert load_policy(tmp_path / name).digest == keep.digest
    best = (tmp_path / "best_model.zip").read_bytes()
    train(1, Keep())  # the same step of another training
    (tmp_path / "best_model.zip").write_bytes(best)
    for _ in range(2):
        with pytest.raises((InputError, UserWarning), match="statistics are missing"):
            load_policy(tmp_path / "best_model.zip")
        later.save(tmp_path / "vecnormalize.pkl")
