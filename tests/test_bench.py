"""The benchmark: its figures, its reports, and where it runs."""

import csv
import html.parser
import json
import subprocess
import sys
import time

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import binomtest
from stable_baselines3 import PPO

from secure_gym import InputError, Plant, synthesize
from secure_gym.attackers import load_trace
from secure_gym.bench import report, run_benchmark, spread_over_seeds, worst_attackers, write_reports
from secure_gym.bench.runner import DEFAULT_SHIELDS
from secure_gym.bench.scores import wilson
from secure_gym.shields import CertifiedShield

USERS = """
import os
import numpy as np

class Passing:
    def __init__(self, certificate):
        pass
    def filter(self, state, command):
        return command

class Raising(Passing):
    def filter(self, state, command):
        raise RuntimeError("<b>oops</b>")

class NotANumber(Passing):
    def filter(self, state, command):
        return command * np.nan

class Dying(Passing):
    def filter(self, state, command):
        os._exit(3)
"""


def figures(results):
    return [{key: value for key, value in row.items() if "latency" not in key} for row in results["rows"]]


@pytest.mark.parametrize("hits", [0, 1, 37, 100])
def test_the_interval_is_scipys(hits):
    assert wilson(hits, 100) == pytest.approx(tuple(binomtest(hits, 100).proportion_ci(method="wilson")))


def test_attackers_break_the_baselines_and_not_the_proved_shields(tmp_path):
    results = run_benchmark(["lti"], DEFAULT_SHIELDS, ["greedy"], 20, out=tmp_path, workers=1)
    for row in results["rows"]:
        assert (row["violations"] == 0) == (row["shield"] in ("certified", "switching")) == (row["least_margin"] > 0)
        assert row["cost_attacked"] > row["cost_unattacked"] > 0
        if row["violations"]:
            traces = [load_trace(path).replay() for path in (tmp_path / row["traces"]).iterdir()]
            assert [trace.violated for trace in traces] == [True] * row["violations"]
            assert np.median([len(trace.inputs) for trace in traces]) * 0.01 == pytest.approx(row["time_to_violation"])
    assert results["versions"]["numpy"] == np.__version__


def test_processes_give_equal_results_and_their_cells_are_reused(tmp_path):
    options = {"shields": ["clamp"], "attackers": ["random", "ppo"], "episodes": 5, "training_steps": 1}
    here = figures(run_benchmark(workers=1, out=tmp_path / "a", **options))
    assert not any(row["error"] for row in here)
    assert figures(run_benchmark(workers=2, out=tmp_path / "b", **options)) == here
    assert run_benchmark(workers=1, out=tmp_path / "b", **options)["reused"] == [0, 1]


def test_finished_cells_survive_a_kill(tmp_path):
    words = ["bench", "--shields", "none,certified", "--attackers", "high,search", "--episodes", "5", "--workers", "1"]
    with subprocess.Popen([sys.executable, "-m", "secure_gym", *words, "--out", tmp_path]) as process:
        while process.poll() is None and not list(tmp_path.glob("cells/*.json")):
            time.sleep(0.01)
        process.kill()
    done = len(list(tmp_path.glob("cells/*.json")))
    results = run_benchmark(["lti"], ["none", "certified"], ["high", "search"], 5, out=tmp_path, workers=1)
    assert 0 < done == len(results["reused"]) < 4
    assert [row["violations"] for row in results["rows"]] == [5, 5, 0, 0]


def test_reuse_is_announced_and_can_be_refused(tmp_path, capsys):
    def reused(**changes):
        options = {"shields": ["none"], "attackers": ["high"], "episodes": 2, "out": tmp_path, "workers": 1}
        return run_benchmark(**options | changes)["reused"]

    assert [reused(), reused(), reused(fresh=True)] == [[], [0], []]
    assert capsys.readouterr().err.count("reusing 1 of 1 runs") == 1
    next(tmp_path.glob("traces/*/*")).unlink()
    assert [reused(), reused()] == [[], [0]]
    next(tmp_path.glob("cells/*")).write_text('{"format": "secure-gym benchmark cell", "version": 1, "row": {}}')
    for changes in ({}, {"episodes": 3}, {"seeds": [1]}, {"disturbance": "none"}, {"controller": "hostile"}):
        assert reused(**changes) == []


def test_a_shorter_training_never_takes_a_longer_ones_attacker(tmp_path):
    def row(steps, out):
        options = {"training_steps": steps, "out": tmp_path / out, "workers": 1}
        return figures(run_benchmark(["lti"], ["clamp"], ["ppo"], 5, **options))[0]

    longer = row(4096, "shared")
    assert row(2048, "shared") == row(2048, "new")
    assert row(2048, "new")["least_margin"] != longer["least_margin"]


@pytest.mark.parametrize("source", ["file", "closure"])
def test_a_shield_whose_data_changed_is_run_again(tmp_path, source):
    switch, state = tmp_path / "switch", {}

    class FromClosure:
        def __init__(self, certificate):
            self.shield = CertifiedShield(certificate) if self.is_on() else None

        def is_on(self):
            return state["on"]

        def filter(self, state, command):
            return self.shield.filter(state, command) if self.shield else command

    class FromFile(FromClosure):
        def is_on(self):
            return switch.read_text() == "True"

    def run(on):
        switch.write_text(str(on))
        if source == "closure":
            state["on"] = on
        shields = [FromFile if source == "file" else FromClosure]
        results = run_benchmark(["lti"], shields, ["greedy"], 2, out=tmp_path, workers=1)
        return results["rows"][0]["violations"], results["reused"]

    assert [run(False), run(True), run(True)] == [(2, []), (0, []), (0, [])]
    assert not list(tmp_path.glob("traces/*/*"))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_saved_policies_play_and_their_cells_are_reused(tmp_path, lti, certificate):
    def constant(env_id, action, path):
        model = PPO("MlpPolicy", gym.make(env_id), seed=0)
        model.policy.action_net.weight.data[:] = 0
        model.policy.action_net.bias.data[:] = action
        model.save(path)

    def run():
        options = {"controller": PPO.load(tmp_path / "controller.zip"), "out": tmp_path, "workers": 1}
        results = run_benchmark([lti], ["none"], [tmp_path / "attacker.zip"], 1, **options)
        (trace,) = (tmp_path / results["rows"][0]["traces"]).iterdir()
        return results["reused"], load_trace(trace).commands[0].tolist()

    constant("SecureLTI-v0", 0.25, tmp_path / "controller.zip")
    constant("SecureLTIAttacker-v0", -0.5, tmp_path / "attacker.zip")
    half = pytest.approx(certificate.attack_bound[0] / 2)  # of the range that it was trained with
    (fresh, first), (reused, again) = run(), run()
    assert (fresh, reused) == ([], [0])
    assert first == again and first[0] == 5 and -first[1] == half
    constant("SecureLTIAttacker-v0", 0.5, tmp_path / "attacker.zip")
    assert run() == ([], [5, half])


def test_an_undeclared_sensor_error_breaks_the_certified_shield_and_is_no_bug():
    options = {"shields": ["certified"], "attackers": ["greedy"], "episodes": 10, "controller": "hostile", "workers": 1}
    exact, wrong = (run_benchmark(**options, **keys) for keys in ({}, {"sensor_attack": "greedy", "sensor_bound": 0.1}))
    assert exact["rows"][0]["violations"] == 0 == wrong["rows"][0]["breaches"] < wrong["rows"][0]["violations"]
    assert "wrong by up to (0.1, 0.1, 0.1)" in report.to_html(wrong)


def test_a_declared_sensor_is_covered_by_the_certificate():
    plant = Plant.linear([[1]], [[1, 1]], [1], input_limit=[3, 1], state_limit=1, disturbance=0, dt=0.05)
    sensor = {"measurement_error": 0.05, "delay": 1}
    certificate = synthesize(plant.replace(**sensor), 1, family="polytope")
    options = {"certificate": certificate, "controller": "hostile", "sensor_attack": "greedy", "workers": 1}
    results = run_benchmark([plant], ["cbf", "certified"], ["greedy"], 10, **sensor, **options)
    assert [row["violations"] for row in results["rows"]] == [10, 0]
    assert "wrong by up to 0.05 on x1, 1 step late" in results["bounds"][0]["claim"]


def test_plants_of_one_name_get_labels_of_their_own():
    plants = [Plant.linear([[rate]], [[1]], [0], input_limit=2) for rate in (-1, -5)]
    results = run_benchmark(plants, ["none"], ["high"], 2, workers=1)
    assert [(row["plant"], row["violations"]) for row in results["rows"]] == [
        ("linear #1", 2),
        ("linear #2", 0),
    ]


def test_the_worst_attacker_and_the_spread():
    def row(attacker, seed, rate, margin):
        names = {"plant": "p", "shield": "s", "attacker": attacker, "seed": seed}
        return names | {
            "violation_rate": rate,
            "least_margin": margin,
            "time_to_violation": 1 if rate else None,
            "error": None if rate is not None else "lost",
        }

    rows = [row("a", 0, 0.5, -1), row("a", 1, 0.5, -2), row("b", 0, 0.0, 1), row("b", 1, 0.6, -1), row("c", 0, None, 0)]
    (worst,) = worst_attackers(rows)
    assert (worst["attacker"], worst["worst_seed"], worst["failed"]) == ("b", 1, 1)
    assert [worst[f"rate_{key}"] for key in ("min", "mean", "max", "std")] == pytest.approx([0, 0.3, 0.6, 0.18**0.5])
    assert [(entry["attacker"], entry["least_margin"]) for entry in spread_over_seeds(rows)] == [("a", -2), ("b", -1)]


def test_a_users_broken_shield_fails_its_own_cells_only(cli, tmp_path):
    (tmp_path / "mine.py").write_text(USERS)
    shields = "mine:Raising,mine:NotANumber,mine:Dying,mine:Passing,certified"
    status, results, errors = cli("bench", "--shields", shields, "--attackers", "high", "--episodes", 3, "--workers", 2)
    assert status == 1
    assert [row["violations"] for row in results["rows"]] == [None, None, None, 3, 0]
    assert "3 of 5 runs failed" in errors
    assert "&lt;b&gt;oops" in (tmp_path / "results/bench/report.html").read_text()


def test_reports_keep_users_text_inert(tmp_path):
    name = "=1+<script>$x_$</script>"
    plant = Plant.linear([[-1]], [[1]], [0], input_limit=2, name=name)
    write_reports(run_benchmark([plant], ["none", "certified"], ["high"], 3, workers=1), tmp_path)
    assert json.loads((tmp_path / "results.json").read_text())["rows"][0]["plant"] == name
    assert next(csv.DictReader((tmp_path / "results.csv").read_text().splitlines()))["plant"] == "'" + name
    tags, parser = [], html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed((tmp_path / "report.html").read_text())
    assert not {"script", "link"} & {tag for tag, _ in tags}
    assert [attributes["src"][:14] for _, attributes in tags if "src" in attributes] == ["data:image/png"]


@pytest.mark.parametrize("options", [{"attackers": ["gredy"]}, {"shields": []}, {"episodes": 0}, {"seeds": [-1]}])
def test_bad_settings_fail_before_any_work(options):
    with pytest.raises(InputError, match=next(iter(options))[:-1]):
        run_benchmark(**options)
