"""The robot among people: one certificate for every layout, people who walk, and the vehicle's view."""

import pickle

import gymnasium as gym
import numpy as np
import pytest
import truth
from stable_baselines3 import PPO

from secure_gym import InputError, Plant, load_plant
from secure_gym.attackers import Scenario, rollout
from secure_gym.shields import CertifiedShield, certificate_for

BOUND = 0.3
PEOPLE, CRATE = [[4, 5], [6, 7]], [8, 9]
BEAMS = np.exp(2j * np.pi * np.arange(12) / 12)


def room(dynamics, *limits, **keys):
    inputs = {name: {"low": -1, "high": 1} for name in "uv"}
    safe = ["abs(x) <= 5", "abs(y) <= 5", *limits]
    return Plant({"states": list(dynamics), "dt": 0.1, "safe": safe, "inputs": inputs, "dynamics": dynamics, **keys})


def seen(plant, state, goal=(0, 0), **options):
    env = gym.make("SecurePlant-v0", plant=plant, goal=["x", "y"], view="vehicle", **options)
    return env.reset(seed=0, options={"state": state, "goal": goal})[0]


def paths(steps, env_id="SecureCrowd-v0", **options):
    """Of 16 episodes in which the controller does nothing."""
    envs = gym.make_vec(env_id, 16, terminate=False, max_episode_steps=-1, view="world", **options)
    states = [envs.reset(seed=0, options={"state": envs.unwrapped.plant.equilibrium, "goal": [4, 4]})[1]["state"]]
    return np.array(states + [envs.step(np.zeros(envs.action_space.shape))[-1]["state"] for _ in range(steps)])


def charge(shielded):
    """The robot drives at the crate or at a person, with the attacker's help, and both people walk straight at it.

    Returns the least distance to the crate, the highest speed near a person, and the number of episodes with one near.
    """
    certificate = certificate_for(load_plant("crowd"))
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, (40, 10)) * [2, 2, 1, 1, 3, 3, 3, 3, 2, 2]
    x = x[certificate.barrier(x) <= 0][:12]
    assert len(x) == 12
    rows = np.arange(len(x))[:, None]
    targets = np.array([CRATE, CRATE, PEOPLE[0]])[rows[:, 0] % 3]
    shield = CertifiedShield(certificate)
    path = []
    for _ in range(100):
        way = x[rows, targets] - x[:, :2]
        wanted = 0.9 * way / np.linalg.norm(way, axis=1, keepdims=True)
        u = np.c_[np.clip(8 * (wanted - x[:, 2:4]), -2, 2), BOUND * np.sign(way[:, 0])]
        u = shield.filter(x, u).input if shielded else u
        for _ in range(2):  # the people turn within a step too
            gaps = x[:, None, :2] - x[:, PEOPLE]
            noise = np.zeros_like(x)
            noise[:, PEOPLE] = 0.5 * gaps / np.abs(gaps).max(axis=2, keepdims=True)
            path += list(truth.flow(truth.crowd, x, u, noise, 0.025, 4))
            x = path[-1]
    path = np.array(path)
    near = (np.linalg.norm(path[:, :, None, :2] - path[:, :, PEOPLE], axis=-1) < 0.6).any(axis=-1)
    to_crate = np.linalg.norm(path[..., :2] - path[..., CRATE], axis=-1)
    return to_crate.min(), np.linalg.norm(path[..., 2:4], axis=-1)[near].max(), near.any(axis=0).sum()


def test_one_certificate_serves_every_layout():
    to_crate, speed, meetings = charge(shielded=True)
    assert 0.8 <= to_crate < 0.9
    assert speed <= 0.1
    assert meetings >= 10


def test_without_the_shield_both_rules_are_broken():
    to_crate, speed, _ = charge(shielded=False)
    assert to_crate < 0.8 and speed > 0.1


def test_each_episode_has_its_own_layout_and_a_goal_outside_its_crate():
    _, info = gym.make_vec("SecureCrowd-v0", 500).reset(seed=0)
    assert (info["state"][:, 4:].std(axis=0) > 1.5).all() and (info["goal"].std(axis=0) > 2).all()
    assert 0.8 <= np.linalg.norm(info["goal"] - info["state"][:, CRATE], axis=1).min() < 1


def test_people_walk_within_their_bound_and_stay_in_the_hall():
    path = paths(1000)
    people = path[..., 4:8]
    assert np.abs(np.diff(people, axis=0)).max() <= 0.5 * 0.05 + 1e-12
    assert np.abs(people).max() <= 5
    assert np.ptp(people, axis=0).mean() > 5 > 1 > np.ptp(paths(1000, disturbance="random")[..., 4:8], axis=0).mean()
    assert (path[..., CRATE] == path[0][:, CRATE]).all()


def test_people_who_chase_walk_straight_at_the_robot():
    env = gym.make("SecureCrowd-v0", disturbance_mode="chase")
    env.reset(seed=0, options={"state": [1, 1, 0, 0, -3, -1, 2, 5, 3, -3], "goal": [-4, 4]})
    states = [env.step(np.zeros(3, np.float32))[-1]["state"] for _ in range(200)]
    np.testing.assert_allclose(states[39][4:8], [-2, -0.5, 1.75, 4], atol=1e-9)
    np.testing.assert_allclose(states[-1][4:8], 1, atol=0.03)


@pytest.mark.parametrize("mode", ["walk", "chase"])
def test_a_walker_in_discrete_time_with_a_lopsided_disturbance(mode):
    plant = room(
        {"x": "x + u", "y": "y + v", "p": "p"},
        "hypot(x - p, y) >= 0.5",
        discrete=True,
        disturbance={"p": [-0.1, 0.3]},
        range={"p": [1, 4]},
        equilibrium={"x": 0, "y": 0, "p": 3},
    )
    walker = paths(100, "SecurePlant-v0", plant=plant, disturbance_mode=mode, goal=["x", "y"])[..., 2]
    moves = np.diff(walker, axis=0)
    assert moves.min() >= -0.1 - 1e-12 and moves.max() <= 0.3 + 1e-12
    assert 1 - 1e-12 <= walker.min() < 1.5 and walker.max() <= 4


def test_the_range_finder_agrees_with_geometry_even_when_the_robot_has_stopped():
    observation = seen("crowd", [4, 0, 0, 0.05, 4, 1.2, -4, 4, 2.5, 0], goal=[1, 4])
    np.testing.assert_allclose(observation[:5], [-0.6, 0.8, 1, 0, 0.05], atol=1e-6)
    ranges = np.where(BEAMS.real > 0.1, 1 / BEAMS.real, np.inf)  # the wall
    ranges[[3, 6]] = 0.6, 0.7  # a person, and the crate
    beams = [0, 1, 3, 6, 8, 9, 10, 11]  # the others graze a circle
    np.testing.assert_allclose(observation[5:][beams], np.maximum(1 - ranges / 1.5, 0)[beams], atol=0.01)


def test_a_box_written_with_or_blocks_only_the_beams_that_hit_it():
    plant = room({"x": "u", "y": "v"}, "x <= 1 or x >= 2 or abs(y) >= 0.3")
    np.testing.assert_allclose(seen(plant, [0, 0], goal=[3, 3])[3:], [1 / 3, *[0] * 11], atol=1e-6)


@pytest.mark.parametrize(("along", "sense"), [(("cos", "sin"), 1), (("sin", "cos"), -1)])
def test_the_view_turns_with_a_heading_of_either_sense(along, sense):
    plant = room({"x": f"u*{along[0]}(h)", "y": f"u*{along[1]}(h)", "h": "v"}, periodic=["h"])
    east = seen(plant, [4, 0, 0.3], goal=[1, 1])
    north = seen(plant, [0, 4, 0.3 + sense * np.pi / 2], goal=[-1, 1])
    assert east.shape == (15,) and east[3:].max() > 0.2
    np.testing.assert_allclose(east, north, atol=1e-6)


def test_an_angle_that_is_no_heading_is_shown_as_usual():
    plant = room({"x": "u", "y": "v", "h": "u - v"}, periodic=["h"])
    np.testing.assert_allclose(seen(plant, [0, 0, 1], goal=[0, 2])[:5], [0, 1, 0.4, np.cos(1), np.sin(1)], atol=1e-6)


def test_the_view_is_of_the_reading():
    env = gym.make("SecureUnicycle-v1", sensor_bound=0.2)
    observation, info = env.reset(seed=0)
    np.testing.assert_allclose(observation, seen("unicycle", info["reading"], info["goal"]), atol=1e-6)
    assert np.abs(observation - seen("unicycle", info["state"], info["goal"])).max() > 0.01


def test_with_outputs_the_view_is_of_the_estimate():
    plant = room({"x": "u", "y": "v"})
    measured = plant.replace(outputs={name + "_seen": {"value": name, "error": 0.2} for name in "xy"})
    env = gym.make("SecurePlant-v0", plant=measured, goal=["x", "y"], view="vehicle")
    env.reset(seed=0)
    for _ in range(3):
        observation, *_, info = env.step(np.ones(2, np.float32))
    np.testing.assert_allclose(observation, seen(plant, info["estimate"], info["goal"]), atol=1e-6)
    assert (info["estimate"] != info["state"]).all()
    with pytest.raises(InputError, match="estimate"):
        seen(measured, [0, 0], observe="outputs")


@pytest.mark.filterwarnings("ignore:.*is out of date")
def test_the_unicycles_versions_differ_in_the_observation_alone():
    results = []
    for version in ("v0", "v1"):
        env = gym.make(f"SecureUnicycle-{version}", attack="random")
        env.reset(seed=3)
        observation, reward, *_, info = env.step(np.ones(3, np.float32))
        results.append((len(observation), reward, *info["state"], *info["goal"]))
    assert (results[0][0], results[1][0]) == (8, 15) and results[0][1:] == results[1][1:]


@pytest.mark.parametrize("env_id", ["SecureCrowd-v0", "SecureCrowdAttacker-v0"])
def test_single_batched_and_pickled_episodes_agree(env_id):
    env, envs = gym.make(env_id, shield="certified"), gym.make_vec(env_id, 3, shield="certified")
    env.reset(seed=2)
    envs.reset(seed=0)
    env = pickle.loads(pickle.dumps(env))
    for _ in range(10):
        observation, *_, info = env.step(np.ones(env.action_space.shape, np.float32))
        np.testing.assert_array_equal(observation, envs.step(np.ones(envs.action_space.shape))[0][2])
        assert info["cost"] == 0 and observation in env.observation_space


@pytest.mark.parametrize(("name", "env_id"), [("crowd", "SecureCrowd-v0"), ("unicycle", "SecureUnicycle-v1")])
def test_a_policy_keeps_its_view_in_the_benchmarks_episodes(name, env_id):
    model = PPO("MlpPolicy", gym.make(env_id), seed=0)
    scenario = Scenario(load_plant(name), "none", controller=model, steps=3)
    assert scenario.simulator(1, None).observation_space == model.observation_space
    assert rollout(scenario, "greedy", 2).live[0].all()


def test_a_frame_shows_the_robot_the_people_the_crate_and_the_goal():
    env = gym.make("SecureCrowd-v0", render_mode="rgb_array")
    env.reset(seed=0, options={"state": [0, 0, 0, 0, -3, 2, 3, 3, 2, -2], "goal": [-3, -3]})
    frame = env.render().astype(int)
    axes = env.unwrapped._renderer._panels.phase

    def colour(*point):
        across, up = axes.transData.transform(point).astype(int)
        return frame[-up, across]

    assert (colour(0, 3) == 255).all()
    for point in ((0, 0), (-3, 2), (3, 3)):
        assert colour(*point)[0] > colour(*point)[2] + 80
    assert np.ptp(colour(2, -2)) == 0 and colour(2, -2)[0] < 220
    assert colour(-3, -3).argmax() == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"view": "vehicel"}, "did you mean 'vehicle'"),
        ({"goal": None}, "needs a goal"),
        ({"goal": ["x"]}, "two states"),
        ({"goal": ["x", "heading"]}, "no angles"),
        ({"disturbance_mode": "walk"}, "only the disturbance moves"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(InputError, match=message):
        gym.make("SecureUnicycle-v1", **options)
