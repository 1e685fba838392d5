"""The benchmark: its figures, its reports, and where it runs."""

import csv
import html.parser
import json
import subprocess
import sys
import time

import numpy as np
import pytest
from distributed import LocalCluster
from scipy.stats import binomtest

from secure_gym import InputError, Plant
from secure_gym.attackers import load_trace
from secure_gym.bench import run_benchmark, runner, write_reports
from secure_gym.bench.cell import wilson
from secure_gym.shields import SHIELDS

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
    results = run_benchmark(["lti"], SHIELDS, ["greedy"], 20, out=tmp_path, workers=1)
    for row in results["rows"]:
        assert (row["violations"] == 0) == (row["shield"] in ("certified", "switching")) == (row["least_margin"] > 0)
        assert row["cost_attacked"] > row["cost_unattacked"] > 0
        if row["violations"]:
            traces = [load_trace(path).replay() for path in (tmp_path / row["traces"]).iterdir()]
            assert [trace.violated for trace in traces] == [True] * row["violations"]
            assert np.median([len(trace.inputs) for trace in traces]) * 0.01 == pytest.approx(row["time_to_violation"])
    assert results["versions"]["numpy"] == np.__version__


# Dask leaves sockets and threads to the garbage collector.
@pytest.mark.filterwarnings("ignore")
def test_processes_and_a_cluster_give_equal_results():
    options = {"shields": ["clamp", "certified"], "attackers": ["random", "ppo"], "episodes": 5, "training_steps": 1}
    here = figures(run_benchmark(workers=1, **options))
    assert not any(row["error"] for row in here)
    assert figures(run_benchmark(workers=2, **options)) == here
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **local) as cluster:
        assert figures(run_benchmark(scheduler=cluster.scheduler_address, **options)) == here


def test_finished_cells_survive_a_kill(tmp_path, monkeypatch):
    words = ["bench", "--shields", "none,certified", "--attackers", "high,search", "--episodes", "5", "--workers", "1"]
    with subprocess.Popen([sys.executable, "-m", "secure_gym", *words, "--out", tmp_path]) as process:
        while process.poll() is None and not list(tmp_path.glob("cells/*.json")):
            time.sleep(0.01)
        process.kill()
    done, ran, run = len(list(tmp_path.glob("cells/*.json"))), [], runner.run_locally
    monkeypatch.setattr(runner, "run_locally", lambda cells, workers: ran.extend(cells) or run(cells, workers))
    results = run_benchmark(["lti"], ["none", "certified"], ["high", "search"], 5, out=tmp_path, workers=1)
    assert 0 < done == 4 - len(ran)
    assert [row["violations"] for row in results["rows"]] == [5, 5, 0, 0]


def test_a_users_broken_shield_fails_its_own_cells_only(cli, tmp_path):
    (tmp_path / "mine.py").write_text(USERS)
    shields = "mine:Raising,mine:NotANumber,mine:Dying,mine:Passing,certified"
    status, results, errors = cli("bench", "--shields", shields, "--attackers", "high", "--episodes", 3, "--workers", 2)
    assert status == 0
    assert [row["violations"] for row in results["rows"]] == [None, None, None, 3, 0]
    assert "3 of 5 cells failed" in errors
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
