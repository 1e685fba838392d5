"""A policy with a state has one for each episode, which begins anew at a reset."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from sb3_contrib import RecurrentPPO
from test_policies import CALM, START, STEPS, F, attacked, attacked_by_agent, controlled, inputs_in, same

from secure_gym import Attack, InputError, load_plant, load_policy
from secure_gym.synthesis.backups import as_backup
from secure_gym.wrappers import ActuatorAttack, AttackerView


def recurrent_on(env):
    options = {"net_arch": [], "lstm_hidden_size": 4, "n_lstm_layers": 2}
    model = RecurrentPPO("MlpLstmPolicy", env, seed=0, policy_kwargs=options)
    with torch.no_grad():
        model.policy.action_net.weight *= 100
    return model


def by_hand(model, env, remember=True):
    """The inputs in the loop that sb3-contrib prescribes."""
    observation, state, inputs = env.reset(options=START)[0], None, []
    for step in range(STEPS):
        action, state = model.predict(observation, state if remember else None, np.array([step == 0]), True)
        observation, *_, info = env.step(action)
        inputs.append(info["input"])
    return np.array(inputs)


def test_an_lstm_as_controller(tmp_path):
    model = recurrent_on(controlled())
    expected = by_hand(model, controlled())
    assert np.abs(expected - by_hand(model, controlled(), remember=False)).max() > 0.1
    model.save(tmp_path / "lstm.zip")
    for controller in (model, tmp_path / "lstm.zip"):
        same(inputs_in(pickle.loads(pickle.dumps(attacked_by_agent(controller)))), expected)
        same(inputs_in(AttackerView(gym.make("SecureLTI-v0", **CALM), controller)), expected)
        same(by_hand(load_policy(controller), controlled()), expected)
    with pytest.raises(InputError, match="has memory"):
        as_backup(model, load_plant("lti"))


def test_an_lstm_as_attacker():
    model = recurrent_on(attacked(attack_bound=5))
    expected = by_hand(model, attacked(attack_bound=5))
    same(inputs_in(gym.make("SecureLTI-v0", attack=model, **CALM)), expected)
    same(inputs_in(ActuatorAttack(gym.make("SecureLTI-v0", **CALM), model)), expected)


@pytest.mark.parametrize("role", ["attack", "sensor_attack", "controller"])
def test_copies_out_of_step_follow_single_environments(role):
    name, options = "SecureLTI-v0", {"sensor_bound": 0.1, "terminate": False}
    if role == "controller":
        name, options = "SecureLTIAttacker-v0", options | {"shield": "none", "hold": 2}
    trainings = {"attack": attacked(hold=2), "controller": controlled(), "sensor_attack": controlled()}
    if role == "sensor_attack":
        trainings[role].action_space = gym.spaces.Box(-1, 1, (3,))
    options[role] = recurrent_on(trainings[role]).policy
    batch = gym.make_vec(name, 3, **options)
    batch.set_attr("max_episode_steps", [2, 3, 5])
    looped = gym.vector.SyncVectorEnv([lambda steps=steps: gym.make(name, steps, **options) for steps in (2, 3, 5)])
    same(batch.reset(seed=0)[0], looped.reset(seed=0)[0])
    actions = np.zeros(batch.action_space.shape, F)
    for _ in range(12):
        same(batch.step(actions)[0], looped.step(actions)[0])


class ReturnsItsCount:
    """Pushes by 0.1 for each decision of the episode so far."""

    def predict(self, observation, state=None, episode_start=None, deterministic=True):
        state = {"count": np.zeros(len(observation))} if state is None else {"count": state["count"] + 1}
        return 0.1 * state["count"][:, None], state


class KeepsItsCount:
    def __init__(self):
        self.count = np.zeros(3)

    def predict(self, observation, episode_start, deterministic):
        self.count = np.where(episode_start, 0, self.count + 1)
        return 0.1 * self.count[:, None], None


class CountsNothing:
    def predict(self, observation, **options):
        return observation[:, :1], None


def pushes(predictor, hold):
    """Of three copies whose episodes last 2, 3 and 9 steps. A step that only resets shows the trim, 0."""
    envs = gym.make_vec("SecureLTI-v0", 3, attack=Attack(predictor, bound=10, hold=hold), **CALM)
    envs.set_attr("max_episode_steps", [2, 3, 9])
    envs.reset(seed=0)
    return np.array([envs.step(np.zeros((3, 2), F))[-1]["input"][:, 1] for _ in range(7)]).T


@pytest.mark.parametrize("predictor", [ReturnsItsCount, KeepsItsCount])
def test_any_object_with_a_state(predictor):
    same(pushes(predictor(), 1), [[0, 1, 0, 0, 1, 0, 0], [0, 1, 2, 0, 0, 1, 2], range(7)])


def test_an_action_repeat_needs_the_state_returned():
    same(pushes(ReturnsItsCount(), 2), [[0] * 7, [0, 0, 1, 0, 0, 0, 1], [0, 0, 1, 1, 2, 2, 3]])
    same(pushes(CountsNothing(), 2), pushes(lambda seen: seen[:1], 2))
    with pytest.raises(InputError, match="return its memory as the state"):
        pushes(KeepsItsCount(), 2)
