"""Figures show the numbers that they claim to."""

import io
from types import SimpleNamespace

import matplotlib.image
import numpy as np
import pytest

from secure_gym import InputError, Plant, load_plant, plots
from secure_gym.attackers import Scenario, rollout

ROOM = {
    "states": ["heading", "x", "y"],
    "periodic": ["heading"],
    "dt": 0.1,
    "safe": ["abs(x) <= 4", "abs(y) <= 4", "(x - 2)^2 + y^2 >= 1"],
    "inputs": {"w": {"low": -2, "high": 2, "vulnerable": True}},
    "dynamics": {"heading": "w", "x": "cos(heading)", "y": "sin(heading)"},
}


def color_at(figure, point):
    pixels = matplotlib.image.imread(io.BytesIO(plots.png(figure)))
    across, up = figure.transFigure.inverted().transform(figure.axes[0].transData.transform(point))
    return pixels[int((1 - up) * pixels.shape[0]), int(across * pixels.shape[1]), :3]


def test_a_trace_is_drawn_in_the_units_of_its_labels():
    plant = load_plant("quadtank")
    trace = rollout(Scenario(plant, "none", steps=5), "high", 1).trace(0)
    panels = {axes.get_ylabel(): axes for axes in plots.trace_figure(trace).axes}
    np.testing.assert_array_equal(panels["h2 [cm]"].lines[-1].get_ydata(), trace.states[:, 1])


def test_paths_are_drawn_among_the_obstacles():
    scenario = Scenario(Plant(ROOM), "none", controller="idle", steps=30)
    run = rollout(scenario, "none", 2, states=[[0, -1, 0], [np.pi / 2, -3, -1]])
    figure = plots.paths_figure(run)
    (axes,) = figure.axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("x", "y")
    assert "1 of 2 episodes unsafe" in axes.get_title()
    np.testing.assert_array_equal(axes.lines[0].get_xydata(), run.trace(0).states[:, 1:])
    assert color_at(figure, (2, 0.5)).max() < 0.9 < color_at(figure, (2, 2)).min()
    with pytest.raises(InputError, match="unknown state"):
        plots.paths_figure(run, ["x", "z"])


def test_a_path_is_broken_where_an_angle_wraps():
    run = rollout(Scenario(Plant(ROOM), "none", controller="idle", steps=5), "high", 1, states=[2.8, -2, 0])
    angles = plots.paths_figure(run, ["heading", "x"]).axes[0].lines[0].get_xdata()
    assert np.isnan(angles).sum() == 1 and np.nanmax(np.abs(np.diff(angles))) < 0.3


def test_a_slice_goes_through_the_chosen_state(certificate):
    for depth, inside in [(0, True), (0.95, False)]:
        red, _, blue = color_at(plots.certificate_figure(certificate, ["x3", "x1"], [0, depth, 0]), (0.3, 0.3))
        assert (blue > red + 0.05) == inside == (certificate.barrier([0.3, depth, 0.3]) <= 0)


def test_volume_against_error(lti):
    def stand_in(error, share):
        plant = lti.replace(measurement_error=error)
        return SimpleNamespace(plant=plant, attack_bound=[7.5], volume_fraction=share, volume_is_estimate=False)

    (line,) = plots.sensor_figure([stand_in(0.02, 0.5), stand_in(0, 0.75)]).axes[0].lines
    assert line.get_xydata().tolist() == [[0, 75], [0.02, 50]]


def test_the_cost_under_attack_leaves_out_the_absent_attacker_and_chosen_starts():
    shared = {"shield": "s", "seed": 0, "violation_rate": 0, "cost_unattacked": 1, "latency_median_us": 3}
    rows = [shared | {"attacker": name, "cost_attacked": cost} for name, cost in [("none", 1), ("a", 4), ("b", 6)]]
    rows.append(shared | {"attacker": "search", "cost_attacked": 50, "cost_unattacked": 40})
    rows.append(shared | {"attacker": "ppo", "cost_attacked": 60, "cost_unattacked": 30, "common_starts": False})
    rates, costs, latencies = plots.benchmark_figure(rows).axes
    assert [bar.get_width() for bar in costs.patches] == [1, 5]
    assert (rates.get_xlabel(), rates.get_ylabel(), latencies.get_xscale()) == ("attacker", "shield", "log")
