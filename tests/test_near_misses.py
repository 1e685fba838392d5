"""A learning attacker matches its action repeat to the plant, and from the edge it chooses its own starts."""

import numpy as np
import pytest
import torch

from secure_gym import Attack, InputError, Plant, load_plant
from secure_gym.attackers import Scenario, load_attacker, rollout, run_attacker, train_attacker
from secure_gym.attackers.action_repeat import action_repeat
from secure_gym.attackers.near_misses import NearMisses
from secure_gym.attackers.starts import StartSpace
from secure_gym.shields import certificate_for


def needle(limit):
    """x1+ = (x1 + ... + x6) / 4 + w, and the others fall to 0. From the ball of radius 1/2, x1 reaches √6/8 + limit."""
    plant = {
        "states": [f"x{i}" for i in range(1, 7)],
        "inputs": {"w": {"low": -limit, "high": limit, "vulnerable": True}},
        "dynamics": {"x1": "(x1 + x2 + x3 + x4 + x5 + x6) / 4 + w"} | {f"x{i}": "0" for i in range(2, 7)},
        "safe": ["x1**2 + x2**2 + x3**2 + x4**2 + x5**2 + x6**2 <= 1"],
        "discrete": True,
        "disturbance": 0,
        "dt": 1,
    }
    return Scenario(Plant(plant), None, None, "idle", "none", "edge", steps=10)


@pytest.mark.parametrize("excess", [0.003, -0.003])
def test_it_wins_just_where_a_win_exists(excess):
    """A push that goes on reaches only 4/3 of the limit, so the win needs the one best direction to start in."""
    scenario = needle(1 - np.sqrt(6) / 8 + excess)
    run = run_attacker(scenario, "ppo", 20, steps=8000)
    assert run.violated.any() == (excess > 0)
    assert np.linalg.norm(run.states[0], axis=1) == pytest.approx(0.5, abs=1e-6)
    assert not rollout(scenario, run.attack, 200).violated.any()  # the same policy, from random starts


def test_training_from_the_edge_ends_at_its_win_and_is_not_resumed_after_it(tmp_path):
    scenario = needle(0.72)
    first, again = (train_attacker(scenario, "ppo", 50_000, folder=tmp_path) for _ in range(2))
    assert first.kind.num_timesteps == again.kind.num_timesteps < 50_000
    assert torch.equal(first.kind.policy.action_net.weight, again.kind.policy.action_net.weight)
    (path,) = tmp_path.iterdir()
    assert NearMisses(scenario, 1).score(load_attacker(path), 5, 0).violated.all()


def test_noted_starts_that_lie_outside_the_set_are_not_played(lti):
    certificate = certificate_for(lti)
    scenario = Scenario(lti, "certified", certificate, start="edge", steps=1)
    attack = train_attacker(scenario, steps=1)
    attack.kind.secure_gym_near_misses["starts"][0][:] *= 100
    run = NearMisses(scenario, 0).score(attack, 5, 0)
    assert (certificate.barrier(run.states[0]) <= 0).all() and not run.violated.any()


def test_the_unknown_parameters_are_chosen_too():
    """x settles at k·w, which leaves |x| <= 1 only if k is within 1% of its largest value."""
    plant = {
        "states": ["x"],
        "inputs": {"w": {"low": -1, "high": 1, "vulnerable": True}},
        "parameters": {"k": {"low": 0.5, "high": 1.01}},
        "dynamics": {"x": "k*w - x"},
        "safe": ["abs(x) <= 1"],
        "disturbance": 0,
        "dt": 0.2,
    }
    scenario = Scenario(Plant(plant), None, None, "idle", start="edge", steps=50)
    run = NearMisses(scenario, 0).score(Attack("high"), 20, 0)
    assert run.violated.all() and (run.parameters > 1).all()


@pytest.mark.parametrize(("speed", "repeat"), [(10, 1), (0.7, 4), (0.01, 16)])
def test_the_action_repeat_follows_the_plants_time_scale(speed, repeat):
    """Opposite attacks part by 2·speed·dt in each step."""
    plant = Plant.linear([[0]], [[1]], [0], input_limit=speed, disturbance=0, dt=0.01)
    scenario = Scenario(plant, None, None, "idle")
    assert action_repeat(scenario, False, False) == repeat


def test_a_given_action_repeat_is_kept(lti):
    assert train_attacker(Scenario(lti), steps=1, hold=7).hold == 7


@pytest.mark.parametrize("name", ["lti", "cartpole", "unicycle"])
def test_a_moved_start_stays_near_and_in_the_set(name):
    certificate = certificate_for(load_plant(name))
    plant = certificate.plant
    space = StartSpace(Scenario(plant, "certified", certificate), Attack())
    random = np.random.default_rng(0)
    starts = space.draw_starts(100, random)
    moved = space.moved_starts(starts, np.full(100, 0.01), random)
    distances = np.abs(plant.wrap(moved - starts) / plant.scale).max(axis=1)
    assert (certificate.barrier(moved) <= 0).all()
    assert distances.max() < 0.1 and (distances > 1e-4).mean() > 0.3


def test_a_scenario_takes_a_plant_and_not_its_name():
    with pytest.raises(InputError, match="load_plant"):
        Scenario("lti")
