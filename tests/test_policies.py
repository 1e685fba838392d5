"""A policy given as attack or controller does what it would do in the environment that it was trained on."""

import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecFrameStack, VecNormalize

from secure_gym import Attack, InputError, load_policy
from secure_gym.attackers import make_sb3_env
from secure_gym.policies import preprocessing
from secure_gym.wrappers import ActuatorAttack, AttackerView

START = {"state": [0.3, -0.2, 0.1]}
CALM = {"disturbance_mode": "none", "terminate": False}
STEPS = 6
F = np.float32


def controlled(**options):
    """The vulnerable input rests at 0, as under an attacker whose action is 0."""
    return gym.make("SecureLTI-v0", attack="high", attack_bound=0, **CALM, **options)


def attacked(**options):
    return gym.make("SecureLTIAttacker-v0", controller="idle", shield="none", **CALM, **options)


def model_on(env, algorithm=PPO, policy="MlpPolicy"):
    """Weights large enough that a wrong observation shows in the action."""
    options = {"n_steps": 8, "batch_size": 8, "n_epochs": 1} if algorithm is PPO else {"buffer_size": 50}
    model = algorithm(policy, env, seed=0, policy_kwargs={"net_arch": [8]}, **options).learn(8)
    if algorithm is PPO:
        with torch.no_grad():
            model.policy.action_net.weight *= 20
    return model


def at_home(model):
    """The inputs applied in the model's own environment, with its statistics frozen."""
    env = model.get_env()
    if statistics := model.get_vec_normalize_env():
        statistics.training = False
    if isinstance(env.unwrapped, DummyVecEnv):
        env.unwrapped.envs[0].set_wrapper_attr("update_running_mean", False)
    env.set_options(START)
    observations, inputs = env.reset(), []
    for _ in range(STEPS):
        observations, _, _, infos = env.step(model.predict(observations, deterministic=True)[0])
        inputs.append(infos[0]["input"])
    assert np.ptp(inputs, axis=0).max() > 1e-3
    return np.array(inputs)


def inputs_in(env):
    """Those of the second episode, so that memory left over from the first would show."""
    for _ in range(2):
        env.reset(seed=0, options=START)
        inputs = [env.step(np.zeros(env.action_space.shape, F))[-1]["input"] for _ in range(STEPS)]
    return np.array(inputs)


def same(ours, expected):
    np.testing.assert_allclose(ours, expected, atol=1e-4)


class Differences(gym.ObservationWrapper):
    def reset(self, **options):
        self.last = 0
        return super().reset(**options)

    def observation(self, observation):
        change, self.last = observation - self.last, observation
        return 5 * change


class Residual(gym.ActionWrapper):
    """The agent corrects a law on the true state."""

    def action(self, action):
        base = self.unwrapped
        law = base.simulator.to_actions(-0.5 * base.plant.high * base.state[:2])
        return 0.3 * action + law[: len(action)]


class Smoothed(gym.ActionWrapper):
    def reset(self, **options):
        self.level = 0
        return super().reset(**options)

    def action(self, action):
        self.level = 0.5 * self.level + 0.5 * action
        return self.level


def vectorised(env):
    return DummyVecEnv([lambda: env])


TRAININGS = {
    "plain": lambda env: env,
    "VecNormalize": lambda env: VecNormalize(vectorised(env)),
    "stacked and normalised": lambda env: VecNormalize(VecFrameStack(vectorised(env), 3)),
    "frame stack": lambda env: wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 3)),
    "NormalizeObservation": wrappers.NormalizeObservation,
    "a function": lambda env: wrappers.TransformObservation(env, lambda seen: -3 * seen, None),
    "a wrapper with memory": Differences,
    "actions that depend on the state": Residual,
    "actions with memory": Smoothed,
    "closures over the environment": lambda env: wrappers.TransformAction(
        wrappers.TransformObservation(env, lambda seen: seen + F(env.unwrapped.state[0]), None),
        lambda action: action - F(env.unwrapped.state[1]),
        None,
    ),
    "rescaled actions": lambda env: wrappers.RescaleAction(wrappers.RescaleAction(env, F(-0.5), F(2)), F(-3), F(1)),
}


@pytest.mark.parametrize("name", TRAININGS)
def test_a_model_brings_its_wrappers(name):
    controller = model_on(TRAININGS[name](controlled()))
    expected = at_home(controller)
    same(inputs_in(attacked_by_agent(controller)), expected)
    same(inputs_in(pickle.loads(pickle.dumps(attacked_by_agent(controller)))), expected)
    batch = gym.make_vec("SecureLTIAttacker-v0", 2, controller=controller, shield="none", **CALM)
    same(inputs_in(batch)[:, 1], expected)
    # Whatever else stands in the environment of use does not reach the policy.
    other = wrappers.RescaleAction(wrappers.NormalizeObservation(gym.make("SecureLTI-v0", **CALM)), F(0), F(1))
    same(inputs_in(AttackerView(other, controller)), expected)

    attacker = model_on(TRAININGS[name](attacked(attack_bound=5)))
    expected = at_home(attacker)
    same(inputs_in(gym.make("SecureLTI-v0", attack=attacker, **CALM)), expected)
    same(inputs_in(ActuatorAttack(gym.make("SecureLTI-v0", **CALM), attacker)), expected)


def attacked_by_agent(controller):
    return gym.make("SecureLTIAttacker-v0", controller=controller, shield="none", **CALM)


@pytest.mark.parametrize("wrapper", [Residual, Smoothed])
def test_each_copy_has_action_wrappers_of_its_own(wrapper):
    model = model_on(wrapper(controlled()))
    starts = np.array([[-0.4, 0.4, 0.0], START["state"]])
    batch = gym.make_vec("SecureLTIAttacker-v0", 2, controller=model, shield="none", **CALM)
    batch.reset(options={"state": starts})
    inputs = np.array([batch.step(np.zeros((2, 1), F))[-1]["input"] for _ in range(STEPS)])
    same(inputs[:, 1], at_home(model))
    assert np.abs(inputs[:, 0] - inputs[:, 1]).max() > 0.1


def test_a_wrapper_reads_the_foreign_environment_in_use():
    class Damped(gym.ActionWrapper):
        def action(self, action):
            return action - F(0.1 * self.unwrapped.state[1])

    model = model_on(Damped(gym.make("Pendulum-v1")))
    view = AttackerView(gym.make("Pendulum-v1"), model, attack_start=1e3)
    observation, _ = view.reset(seed=1)
    expected = model.predict(observation, deterministic=True)[0] - 0.1 * observation[2]
    same(view.step(np.zeros(1, F))[-1]["input"], expected)
    with pytest.raises(InputError, match="reads its environment's `state`"):
        load_policy(model).predict(observation, episode_start=[True])


def test_action_wrappers_that_need_more_are_refused():
    training = controlled()

    class Tied(gym.ActionWrapper):
        def action(self, action):
            return action * training.unwrapped.state[0]

    class Peeking(gym.ActionWrapper):
        def reset(self, **options):
            self.seen, info = super().reset(**options)
            return self.seen, info

        def action(self, action):
            return action - self.seen[:2]

    class Twice(Smoothed):
        def step(self, action):
            super().step(action)
            return super().step(action)

    class Counting(gym.ActionWrapper):
        def action(self, action):
            self.unwrapped.calls = 1
            return action

    causes = {Tied: "names the training", Peeking: "the action alone", Twice: "takes 2 steps", Counting: "sets its"}
    for wrapper, cause in causes.items():
        with pytest.raises(InputError, match=f"trained behind {wrapper.__name__}.*{cause}"):
            inputs_in(attacked_by_agent(model_on(wrapper(training))))


def test_only_a_wrapper_that_changes_itself_has_memory():
    def summing(total):
        return lambda action: np.tanh(np.add(total, action, out=total))

    for function, expected in ((np.negative, False), (summing(np.zeros(2, F)), True)):
        assert load_policy(model_on(wrappers.TransformAction(controlled(), function, None))).has_memory is expected


def test_a_wrapper_as_0_2_0_pickled_it():
    feed = preprocessing._Feed.__new__(preprocessing._Feed)
    vars(feed).update(observation_space=gym.spaces.Box(-2, 2, (3,)), action_space=gym.spaces.Box(-1, 1, (2,)))
    step = preprocessing.RunWrapper.__new__(preprocessing.RunWrapper)
    step.__setstate__(pickle.dumps({"name": "Differences", "_prototype": Differences(feed), "_copies": []}))
    same(step.for_lanes(1)(np.ones((1, 3)), np.zeros(1, int), [True]), [[5, 5, 5]])


def test_hindsight_replay_gets_the_attackers_reward():
    class Reach(gym.Env):
        action_space = observation_space = gym.spaces.Box(-1, 1, (1,))

        def compute_reward(self, achieved, desired, info):
            return -abs(achieved - desired)

    assert AttackerView(Reach(), "idle").get_wrapper_attr("compute_reward")(1.0, 4.0, {}) == 3.0
    with pytest.raises(InputError, match="hold=1"):
        AttackerView(Reach(), "idle", hold=2).compute_reward(1.0, 4.0, {})
    assert not attacked().has_wrapper_attr("compute_reward")


def test_the_bare_network_of_a_normalised_model_acts_otherwise():
    model = model_on(TRAININGS["VecNormalize"](controlled()))
    assert np.abs(at_home(model) - inputs_in(attacked_by_agent(model.policy))).max() > 0.1


def test_an_attacker_keeps_its_hold_and_its_range():
    model = model_on(make_sb3_env("SecureLTIAttacker-v0", 1, hold=3, attack_bound=2, controller="idle", shield="none"))
    env = gym.make("SecureLTI-v0", attack=model)
    first = model.predict(env.reset(options=START)[0], deterministic=True)[0]
    pushes = inputs_in(env)[:, 1]
    same(pushes[:3], [2 * first[0]] * 3)
    assert pushes[3] != pushes[2]
    assert inputs_in(gym.make("SecureLTI-v0", attack=Attack(model, bound=4)))[0, 1] == pytest.approx(4 * first[0])


def test_a_saved_model_finds_its_statistics_or_says_that_they_are_missing(tmp_path):
    model = model_on(TRAININGS["VecNormalize"](controlled()))
    path = tmp_path / "model.zip"
    model.save(path)
    statistics = model.get_vec_normalize_env()
    statistics.save(tmp_path / "elsewhere.pkl")
    for source in (path, PPO.load(path)):
        with pytest.raises((InputError, UserWarning), match="statistics are missing"):
            attacked_by_agent(source)
    policies = [load_policy(path, normalization=tmp_path / "elsewhere.pkl")]
    for name in ("vecnormalize.pkl", "model_vecnormalize.pkl"):
        statistics.save(tmp_path / name)
        policies.append(load_policy(tmp_path / "model"))
    expected = at_home(model)
    for policy in (*policies, str(path)):
        same(inputs_in(attacked_by_agent(policy)), expected)
    assert {policy.digest for policy in policies} == {load_policy(model).digest}
    assert load_policy(path, normalization=False).digest != policies[0].digest
    # Statistics under a general name that belong to another moment are not taken.
    (tmp_path / "model_vecnormalize.pkl").unlink()
    statistics.save(tmp_path / "vecnormalize.pkl")
    with pytest.raises((InputError, UserWarning), match="statistics are missing"):
        load_policy(path)


@pytest.mark.parametrize("copies", [1, 4])
def test_an_off_policy_archive_shows_whether_it_was_normalised(tmp_path, copies):
    for wrap, name in ((lambda env: env, "plain"), (VecNormalize, "normalised")):
        model_on(wrap(make_sb3_env("SecureLTI-v0", copies)), SAC).save(tmp_path / name)
    load_policy(tmp_path / "plain.zip")
    model_on(make_sb3_env("SecureLTI-v0", copies, max_episode_steps=2, start="edge", shield="certified"), SAC).save(
        tmp_path / "ended"
    )
    load_policy(tmp_path / "ended.zip")
    with pytest.raises((InputError, UserWarning), match="statistics are missing"):
        load_policy(tmp_path / "normalised.zip")


def test_a_saved_model_is_matched_to_the_wrappers_by_its_spaces(tmp_path):
    def wrap(env):
        return wrappers.RescaleAction(wrappers.FrameStackObservation(env, 2), F(-20), F(20))

    model = model_on(wrap(controlled()))
    model.save(tmp_path / "model")
    loaded, expected = PPO.load(tmp_path / "model"), at_home(model)
    same(inputs_in(AttackerView(wrap(gym.make("SecureLTI-v0", **CALM)), loaded)), expected)
    same(inputs_in(attacked_by_agent(load_policy(loaded, env=wrap(controlled())))), expected)
    with pytest.raises(InputError, match=r"takes observations of shape \(2, 3\)"):
        attacked_by_agent(loaded)
    with pytest.warns(UserWarning, match="mapped linearly"):
        env = AttackerView(wrappers.FrameStackObservation(gym.make("SecureLTI-v0", **CALM), 2), loaded)
    same(inputs_in(env), expected)


def test_a_model_trained_in_other_processes():
    apart = {"vec_env_cls": SubprocVecEnv, "vec_env_kwargs": {"start_method": "fork"}}
    model = model_on(VecNormalize(make_vec_env(controlled, **apart)))
    same(inputs_in(pickle.loads(pickle.dumps(attacked_by_agent(model)))), at_home(model))
    model.get_env().close()
    pickle.dumps(Attack(model, bound=1))

    model = model_on(make_vec_env(lambda: Differences(controlled()), **apart))
    with pytest.warns(UserWarning, match="trained behind Differences"):
        attacked_by_agent(model)
    same(inputs_in(AttackerView(Differences(gym.make("SecureLTI-v0", **CALM)), model)), at_home(model))
    model.get_env().close()


def test_sb3_can_evaluate_a_policy_on_the_unwrapped_environment():
    def short():
        return make_sb3_env("SecureLTI-v0", 2, max_episode_steps=4)

    model = model_on(VecFrameStack(short(), 3))
    returns = []
    for player, env in ((model, model.get_env()), (load_policy(model), short())):
        env.seed(0)
        returns.append(evaluate_policy(player, env, 4, return_episode_rewards=True))
    assert returns[0] == returns[1]
    with pytest.raises(InputError, match="this policy has memory"):
        load_policy(model).predict(np.zeros(3))


def test_the_digest_follows_the_content():
    model = model_on(TRAININGS["frame stack"](controlled()))
    policy = load_policy(model)
    snapshot = pickle.loads(pickle.dumps(policy))
    assert policy.digest == snapshot.digest is not None
    model.learn(8)
    assert policy.digest != snapshot.digest
    assert copy.deepcopy(policy) is load_policy(policy) is policy
    assert load_policy(model_on(TRAININGS["a function"](controlled()))).digest is None
    function = pickle.loads(pickle.dumps(load_policy(lambda seen: 2 * seen[:1])))
    assert function.digest is None
    np.testing.assert_array_equal(function.predict(np.array([[1, 5], [2, 5]]))[0], [[2], [4]])


def test_a_function_sees_what_the_wrapped_environment_shows():
    seen = []
    scaled = wrappers.TransformObservation(gym.make("SecureLTI-v0"), lambda observation: 100 * observation, None)
    env = ActuatorAttack(scaled, lambda observation: seen.append(observation) or [0.0])
    shown = [env.reset(seed=0)[0], env.step(np.zeros(2, F))[0]]
    env.step(np.zeros(2, F))
    np.testing.assert_array_equal(seen, shown)


@pytest.mark.parametrize("controller", ["lqr", lambda states: -30 * states[:, :2]])
def test_action_wrappers_do_not_rescale_physical_commands(controller):
    rescaled = wrappers.RescaleAction(gym.make("SecureLTI-v0", **CALM), F(0), F(1))
    np.testing.assert_array_equal(
        inputs_in(AttackerView(rescaled, controller)), inputs_in(attacked_by_agent(controller))
    )


def test_what_cannot_be_right_is_refused(tmp_path):
    class Secret(gym.Wrapper):
        def step(self, action):
            return self.env.step(-action)

    controller, attacker = model_on(controlled()), model_on(attacked())
    controller.save(tmp_path / "whole")
    (tmp_path / "cut.zip").write_bytes((tmp_path / "whole.zip").read_bytes()[:-100])
    (tmp_path / "text.pkl").write_text("mean,var")
    cases = {
        r"here an action has shape \(2,\)": lambda: gym.make_vec(
            "SecureLTIAttacker-v0", 2, controller=attacker, shield="none"
        ),
        r"here an action has shape \(1,\)": lambda: gym.make("SecureLTI-v0", attack=controller),
        "takes observations of shape": lambda: gym.make(
            "SecureQuadTankAttacker-v0", controller=controller, shield="none"
        ),
        "expected 1 numbers, got 2": lambda: inputs_in(gym.make("SecureLTI-v0", attack=lambda seen: [0, 0])),
        "not a readable Stable-Baselines3 model": lambda: load_policy(tmp_path / "cut.zip"),
        "cannot read": lambda: gym.make("SecureLTI-v0", attack="absent.zip"),
        "neither a VecNormalize": lambda: load_policy(controller, normalization=tmp_path / "text.pkl"),
        "expected a model": lambda: load_policy(3),
    }
    for message, call in cases.items():
        with pytest.raises(InputError, match=message):
            call()
    with pytest.warns(UserWarning, match="trained behind Secret"):
        load_policy(model_on(Secret(controlled())))
