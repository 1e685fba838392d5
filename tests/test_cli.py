"""The command line: results, files and exit status."""

import shlex
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import matplotlib.image
import numpy as np
import pytest
import truth

import secure_gym
from secure_gym.cli import main
from secure_gym.cli.arguments import build_parser

STORED = Path(__file__).parent / "stored"

SCALAR = """states = ["x"]
dt = 0.01
safe = ["abs(x) <= 1"]
inputs = { u = { low = -2, high = 2 }, w = { low = -2, high = 2, vulnerable = true } }
dynamics = { x = "x + u + w" }
"""
PLAYERS = """
import numpy as np

def half(observation):
    return [0.5]

class Still:
    def __init__(self, plant):
        self.command = plant.trim + 1
    def __call__(self, states):
        return np.tile(self.command, (len(states), 1))
"""


def assert_drawn(results, count=1):
    pictures = [matplotlib.image.imread(name) for name in results["files"] if name.endswith(".png")]
    assert [picture.std() > 0.03 for picture in pictures] == [True] * count


def test_plants(cli):
    status, results, _ = cli("plants")
    assert (status, [entry["name"] for entry in results["plants"]]) == (0, list(secure_gym.BUILT_IN))
    versions = [version for entry in results["plants"] for version in (entry, entry["v1"]) if version]
    listed = {version[key] for version in versions for key in ("id", "attacker_id")}
    registered = {name for name in gym.registry if name.startswith("Secure") and not name.startswith("SecurePlant")}
    assert listed == registered
    families = {version["id"]: version["family"] for version in versions}
    assert (families["SecureQuadTank-v0"], families["SecureQuadTank-v1"]) == ("ellipsoid", "polytope")


def test_from_a_file_to_a_broken_bound(cli, tmp_path):
    (tmp_path / "p.toml").write_text(SCALAR)
    status, results, _ = cli("certify", "p.toml", "--barrier", "x^2 - 1", "--out", "c.json")
    assert (status, results["attack_bound"]) == (0, [pytest.approx(1, abs=0.02)])
    assert_drawn(results)
    options = ["--family", "polytope", "--min-volume", 0.9, "--time-limit", 30]
    results = cli("certify", "p.toml", *options)[1]
    assert results["family"] == "polytope" and results["volume_fraction"] >= 0.9
    assert cli("verify", "c.json")[1]["status"] == "proved"
    assert cli("verify", "c.json", "--dt", 5)[0] == 1
    assert_drawn(cli("frontier", "p.toml", "--points", 3, "--degree", 2)[1])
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
    assert (results["violations"], results["guaranteed"]) == (violations, not violations)
    assert_drawn(results, 2)


def test_simulate_takes_a_negative_state_and_says_what_was_clamped(tmp_path, capsys):
    def text(*words):
        assert main(["simulate", "lti", "--steps", "10", "--out", str(tmp_path), *words]) == 0
        return capsys.readouterr().out

    assert "clamped u2 on 10 of 10 steps: up to 20 from the trim" in text("--state", "-0.1,0.2,0")
    assert secure_gym.attackers.load_trace(tmp_path / "trace.npz").states[0].tolist() == [-0.1, 0.2, 0]
    within = text("--attack-bound", "5", "--state", "-.9,-0.4,0")
    assert "clamped" not in within and "outside the certified set" in within and "u2 within 12.13" in within


def test_a_result_states_its_claim_and_what_was_assumed(cli):
    np.savez("m.npz", A=[[1.0]], G=[[1.0, 1.0]])
    words = ["certify", "m.npz", "--B", "G", "--vulnerable", "u2", "--attack-bound", 0.5, "--degree", 2]
    for _ in ("synthesised", "cached"):
        results = cli(*words)[1]
        assert len(results["assumed"]) == 4 and all(sentence in results["claim"] for sentence in results["assumed"])
        assert "u2 within 0.5" in results["claim"]
    limits = ["--input-limit", "-3:2,1", "--state-limit", 0.5, "--disturbance", 0, "--dt", 0.02]
    assert cli(*words, *limits)[1]["assumed"] == []
    plant = secure_gym.load_certificate("results/certify/certificate.json").plant
    assert (plant.low.tolist(), plant.high.tolist(), plant.dt, plant.disturbance) == ([-3, -1], [2, 1], 0.02, 0)
    assert plant.safe_set.level([0.5]) == pytest.approx(0)
    status, results, _ = cli("verify", "m.npz", "--B", "G", "--vulnerable", "u2", "--radius", 30, "--attack-bound", 1)
    assert (status, len(results["assumed"])) == (1, 3)


def test_help_shows_defaults_and_an_example_that_parses():
    parser = build_parser()
    (commands,) = parser._subparsers._group_actions
    for name, command in commands.choices.items():
        words = shlex.split(command.format_help().split("example:")[1])
        assert parser.parse_args(words[1:]).command == name
    assert "(default: 100)" in " ".join(commands.choices["bench"].format_help().split())


def test_users_own_attacker_controller_and_certificate(cli):
    Path("players.py").write_text(PLAYERS)
    own = ["--certificate", STORED / "certificate-1-matrix.json", "--controller", "players:Still"]
    cli("simulate", "lti", "--attack", "players:half", "--steps", 3, *own)
    trace = secure_gym.attackers.load_trace("results/simulate/trace.npz")
    assert trace.commands == pytest.approx(np.tile([1, 7.5 / 2], (3, 1)))
    results = cli("attack", "lti", "--attackers", "none,players:half", "--seeds", "0,1", "--episodes", 2, *own)[1]
    assert [(row["attacker"], row["seed"]) for row in results["rows"]][1:3] == [("none", 1), ("players:half", 0)]
    assert results["worst"]["seeds"] == 2
    words = ["bench", "--shields", "clamp", "--attackers", "players:half", "--episodes", 2, "--workers", 1, *own]
    status, results, _ = cli(*words)
    assert (status, results["bounds"][0]["attack_bound"], results["rows"][0]["violations"]) == (0, [7.5], 2)
    assert cli(*words)[1]["reused"] == []  # nothing identifies a user's function
    words = ["bench", "--shields", "clamp", "--attackers", "square", "--episodes", 2, "--workers", 1, *own[:2]]
    assert [cli(*words, *more)[1]["reused"] for more in ([], [], ["--fresh"])] == [[], [0], []]


def test_attack_saves_its_attacker(cli):
    status, results, _ = cli("attack", "lti", "--steps", 1, "--episodes", 5)
    assert (status, results["violations"]) == (0, 0)
    assert secure_gym.attackers.load_attacker(results["files"][0]).kind.num_timesteps > 0


def test_demo(cli):
    status, results, _ = cli("demo", "--steps", 20_000, "--episodes", 30)
    assert (status, [row["violations"] > 0 for row in results["rows"]]) == (0, [False, True, True])
    assert "Another certificate proves ±20," in results["note"]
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
        (
            ["simulate", "spacecraft", "--certificate", STORED / "certificate-1-matrix.json"],
            2,
            "states or inputs differ",
        ),
        (["simulate", "lti", "--delay", 1, "--certificate", STORED / "certificate-1-matrix.json"], 2, "covers a delay"),
        (["verify", STORED / "certificate-1-matrix.json", "--budget", 5], 2, "--budget"),
        (["certify", "lti", "--radius", 2], 2, "only for a file of matrices"),
        (["simulate", "lti", "--sensor-attack", "greedy"], 2, "no measurement_error"),
        (["simulate", "lti", "--attack", "ppo"], 2, "secure-gym attack"),
        (["simulate", "lti", "--controller", "lost.zip"], 2, "lost.zip"),
        (["simulate", "lti", "--disturbance", "none", "--disturbance-mode", "worst"], 2, "says none"),
        (["simulate", STORED / "trace-1.npz", "--dt", 1], 2, "as it was recorded"),
        (["bench", "--attackers", "absent:push"], 2, "cannot import the attacker"),
        (["bench", "--spoofs"], 2, "no measurement_error"),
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
