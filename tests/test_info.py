"""`info` has one layout at a reset and at a step, which recorders and tensor libraries rely on."""

import sys
from types import ModuleType

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.vector import AutoresetMode
from torch.utils._pytree import tree_map

from secure_gym import Plant, load_plant, parallel_env
from secure_gym.attackers import make_sb3_env
from secure_gym.shields import Status, certificate_for
from secure_gym.wrappers import ActuatorAttack, AttackerView, SafetyShield

UNKNOWN_MASS = Plant(
    {
        "name": "cart",
        "dt": 0.1,
        "states": ["x"],
        "parameters": {"m": {"low": 1, "high": 2}},
        "dynamics": {"x": "-x + (u + a)/m"},
        "inputs": {"u": {"low": -1, "high": 1}, "a": {"low": -1, "high": 1, "vulnerable": True}},
        "safe": ["x**2 <= 1"],
    }
)
OPTIONS = {
    "plain": {},
    "shielded": {"shield": "certified"},
    "goal and sensor": {"shield": "clamp", "goal": ["x1"], "sensor_bound": 0.01},
    "laps": {"lap_centre": {"x1": 0, "x2": 0}},
    "parameters": {"plant": UNKNOWN_MASS},
}


def layout(value):
    if isinstance(value, dict):
        return {key: layout(entry) for key, entry in value.items()}
    return type(value), getattr(value, "dtype", None), np.shape(value)


def assert_one_layout(env):
    env.action_space.seed(0)
    first = layout(env.reset(seed=0)[1])
    for _ in range(3):
        assert layout(env.step(env.action_space.sample())[-1]) == first


@pytest.mark.parametrize("name", OPTIONS)
def test_every_kind_of_environment(name):
    options = {"shield": "none", "terminate": False} | OPTIONS[name]
    for env_id, own in (("SecureLTI-v0", {}), ("SecureLTIAttacker-v0", {"controller": "idle", "hold": 2})):
        assert_one_layout(gym.make(env_id, **options, **own))
        assert_one_layout(gym.make_vec(env_id, 2, max_episode_steps=1, **options, **own))
    env = make_sb3_env("SecureLTI-v0", 2, **options)
    env.reset()
    assert layout(env.step(np.zeros((2, 2)))[-1][0]) == layout(env.reset_infos[0] | {"TimeLimit.truncated": False})

    for numeric in (False, True):
        game = parallel_env(**options, numeric_info=numeric)
        first = game.reset(seed=0)[1]
        assert layout(game.step({agent: game.action_space(agent).sample() for agent in game.agents})[-1]) == layout(
            first
        )
    assert all(torch.as_tensor(value).numel() for value in first["attacker"].values())


class Foreign(gym.Env):
    action_space = gym.spaces.Box(-20, 20, (2,))
    observation_space = gym.spaces.Box(-2, 2, (3,))

    def __init__(self, start):
        self.x = np.array(start, np.float32)

    def reset(self, *, seed=None, options=None):
        return self.x, {}

    def step(self, action):
        return self.x, 0.0, False, False, {}


def shielded_foreign(start):
    return SafetyShield(Foreign(start), certificate=certificate_for(load_plant("lti")), state=lambda env: env.x)


@pytest.mark.filterwarnings("ignore:the environment contradicts")
def test_wrappers():
    assert_one_layout(SafetyShield(ActuatorAttack(gym.make("SecureLTI-v0"), "square")))
    assert_one_layout(ActuatorAttack(gym.make("Pendulum-v1"), "square"))
    assert_one_layout(AttackerView(gym.make("Pendulum-v1"), "idle", hold=2))
    assert_one_layout(ActuatorAttack(shielded_foreign([0, 0, 0]), "square"))


def test_a_reset_describes_its_start():
    starts = np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 0.5], [0.0, 0.0, 2.0]])
    batch = gym.make_vec("SecureLTI-v0", 3, shield="certified").reset(options={"state": starts})[1]
    single = gym.make("SecureLTI-v0", shield="certified")
    for row, (start, status) in enumerate(zip(starts, ("passed", "passed", "outside"))):
        infos = single.reset(options={"state": start})[1], shielded_foreign(start).reset()[1]
        for info in (*infos, {key: rows[row] for key, rows in batch.items()}):
            assert info["margin"] == pytest.approx(1 - start @ start)  # the safe set is the unit ball
            assert (info["cost"], info["shield_status"], info["input"].tolist()) == (0, status, [0, 0])


def test_a_reset_in_the_same_step_hides_no_violation():
    envs = gym.make_vec("SecureLTI-v0", 2, autoreset_mode=AutoresetMode.SAME_STEP)
    envs.reset(options={"state": [[0, 0, 0], [0, 0, 2]]})
    info = envs.step(np.zeros((2, 2)))[-1]
    assert info["cost"].tolist() == info["final_info"]["cost"].tolist() == [0, 1]


def test_torchrl_is_given_numbers(monkeypatch):
    """It passes a vector environment's `info` through `tree_map`, and makes a tensor of each entry."""
    monkeypatch.setitem(sys.modules, "torchrl", ModuleType("torchrl"))
    envs = gym.make_vec("SecureLTI-v0", 2, shield="certified")
    info = envs.reset(options={"state": [[0, 0, 0], [0, 0, 2]]})[1]
    indices = tree_map(torch.as_tensor, info)["shield_status"]
    assert [list(Status)[index] for index in indices] == info["shield_status"].tolist() == ["passed", "outside"]

    envs = gym.make_vec("SecurePlant-v0", 2, plant=UNKNOWN_MASS, max_episode_steps=1, autoreset_mode="SameStep")
    envs.reset(options={"parameters": {"m": [1.25, 1.5]}})
    last = tree_map(lambda entry: entry, envs.step(np.zeros((2, 2)))[-1])["final_info"]
    assert last["parameters"].tolist() == [[1.25], [1.5]]
