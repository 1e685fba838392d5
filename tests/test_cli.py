"""The command line: results, files and exit status."""

import subprocess
import sys
from pathlib import Path

import matplotlib.image
import pytest
import truth

import secure_gym

SCALAR = """states = ["x"]
dt = 0.01
safe = ["abs(x) <= 1"]
inputs = { u = { low = -2, high = 2 }, w = { low = -2, high = 2, vulnerable = true } }
dynamics = { x = "x + u + w" }
"""


def assert_drawn(results, count=1):
    pictures = [matplotlib.image.imread(name) for name in results["files"] if name.endswith(".png")]
    assert [picture.std() > 0.03 for picture in pictures] == [True] * count


def test_plants(cli):
    status, results, _ = cli("plants")
    assert (status, [entry["name"] for entry in results["plants"]]) == (0, list(secure_gym.BUILT_IN))


def test_from_a_file_to_a_broken_bound(cli, tmp_path):
    (tmp_path / "p.toml").write_text(SCALAR)
    status, results, _ = cli("certify", "p.toml", "--barrier", "x^2 - 1", "--out", "c.json")
    assert (status, results["attack_bound"]) == (0, [pytest.approx(1, abs=0.02)])
    assert_drawn(results)
    assert cli("verify", "c.json")[1]["status"] == "proved"
    assert cli("verify", "c.json", "--dt", 5)[0] == 1
    assert_drawn(cli("frontier", "p.toml", "--points", 3)[1])
    status, results, _ = cli("attack", "p.toml", "--sweep", "--certificate", "c.json", "--attackers", "greedy")
    assert results["certified_bound"][0] < results["breaking_bound"][0] < 1.02
    assert_drawn(results)
    assert cli("simulate", results["files"][-1])[1].items() >= {"exact": True, "violated": True}.items()


@pytest.mark.parametrize(("bound", "status", "verdict"), [(7.4, 0, "proved"), (7.5, 1, "refuted")])
def test_verify(cli, bound, status, verdict):
    outcome = cli("verify", "lti", "--barrier", truth.ELLIPSOID, "--attack-bound", bound, "--continuous")
    assert (outcome[0], outcome[1]["status"], outcome[1]["counterexample"] is None) == (status, verdict, not status)


@pytest.mark.parametrize(("shield", "violations"), [("certified", 0), ("none", 5)])
def test_simulate(cli, shield, violations):
    _, results, _ = cli("simulate", "quadrotor", "--shield", shield, "--episodes", 5)
    assert results["violations"] == violations
    assert_drawn(results)


def test_attack_saves_its_attacker(cli):
    status, results, _ = cli("attack", "lti", "--steps", 1, "--episodes", 5)
    assert (status, results["violations"]) == (0, 0)
    assert secure_gym.attackers.load_attacker(results["files"][0]).kind.num_timesteps > 0


def test_demo(cli):
    status, results, _ = cli("demo", "--steps", 20_000, "--episodes", 30)
    assert (status, [row["violations"] > 0 for row in results["rows"]]) == (0, [False, True, True])
    assert_drawn(results)


def test_paper(cli):
    status, results, _ = cli("paper")
    sphere, certified = (list(times.values()) for times in results["violation_time"].values())
    assert (status, results["sphere"]["status"]) == (0, "refuted")
    assert sphere[2] is not None
    assert certified[2:] == [None] * 4
    assert_drawn(results, 6)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["certify", "missing.toml"], 2, "not a file"),
        (["certify", "bad.toml"], 2, "dynamics.x: unknown name 'y'"),
        (["certify", "p.toml", "--out", "p.toml"], 2, "--out"),
        (["certify", "p.toml", "--vulnerable", "u,w"], 1, "unstable mode"),
        (["verify", "p.json"], 2, "cannot read"),
        (["simulate", "lti", "--state", "1,2"], 2, "expected 3"),
        (["attack", "lti", "--attackers", "pop"], 2, "unknown attacker"),
        (["bench", "--shields", "certifed"], 2, "did you mean"),
    ],
)
def test_failures_have_a_message_and_a_status(cli, words, status, message):
    Path("p.toml").write_text(SCALAR)
    Path("bad.toml").write_text(SCALAR.replace("x + u", "y + u"))
    outcome = cli(*words)
    assert outcome[0] == status
    assert message in outcome[1]["error"]
    assert message in outcome[2]


def test_without_the_rl_extra_only_training_is_missing(tmp_path):
    script = """
import sys
sys.modules["stable_baselines3"] = None
from secure_gym.cli import main
assert main(["simulate", "lti", "--steps", "5"]) == 0 and "torch" not in sys.modules
sys.exit(main(["attack", "lti"]))
"""
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 2
    assert "'rl' extra" in result.stderr
    assert "Traceback" not in result.stderr
