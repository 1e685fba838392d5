"""The benchmark's sweep, its prices and its baselines' settings, against plants whose answers have closed forms."""

import json
from dataclasses import replace

import numpy as np
import pytest

from secure_gym import Attack, InputError, Plant, load_plant, plots, synthesize
from secure_gym.attackers import Scenario, load_trace, tightness
from secure_gym.bench import report, run_benchmark, write_reports
from secure_gym.bench.price import price
from secure_gym.bench.tables import bug_notice
from secure_gym.bench.withstood import over_proved
from secure_gym.cli import main
from secure_gym.cli.benchmarking import summary
from secure_gym.shields import CbfShield, CertifiedShield, Shield, certificate_for, make_shield

# x' = -x + u1 + u2 on |x| <= 1. Alone it withstands |u2| <= 1, and with |u1| <= 1 defending, 2.
STABLE = {"input_limit": [1, 4], "state_limit": 1, "disturbance": 0, "dt": 0.02}
PROVED = 1.5


@pytest.fixture(scope="module")
def proof():
    return synthesize(Plant.linear([[-1]], [[1, 1]], [1], **STABLE), PROVED, family="polytope")


def swept(proof, shields, attackers=("high",), **options):
    options = {"sweep": True, "certificate": proof, "workers": 1, "progress": False} | options
    results = run_benchmark([proof.plant], shields, attackers, 4, **options)
    return results, {entry["shield"]: entry for entry in results["withstood"]}


def test_each_shield_breaks_at_its_exact_bound_and_the_sweep_is_reused(proof, tmp_path, monkeypatch):
    shields = ["none", "clamp", "cbf", "certified", "switching"]
    results, found = swept(proof, shields, seeds=[0, 1], out=tmp_path)
    # The certified filter is not shown the attack, and may defend no harder than its own bound needs.
    for name, (low, high) in zip(shields, [(1, 1.02), (1, 1.02), (2, 2.04), (PROVED, 2), (PROVED, 2)]):
        assert low < found[name]["bound"][0] == pytest.approx(PROVED * found[name]["broken_at"])
        assert found[name]["bound"][0] < high and not found[name]["own_monitor"]
        (path,) = (tmp_path / found[name]["traces"]).iterdir()
        trace = load_trace(path)
        assert trace.replay().violated and np.abs(trace.inputs[:, 1]).max() == found[name]["bound"][0]
    monkeypatch.setattr(tightness, "run_attacker", None)
    assert swept(proof, shields, seeds=[0, 1], out=tmp_path)[1] == found

    write_reports(results, tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert page.index("against its price") < page.index("<table>")
    points = [line.get_xydata()[0].tolist() for line in plots.withstood_figure(results["withstood"]).axes[0].lines[:5]]
    assert points == [[entry["price"], entry["broken_at"]] for entry in found.values()]
    assert json.loads((tmp_path / "results.json").read_text())["withstood"] == results["withstood"]


def test_users_shields_meet_an_attack_of_the_swept_size(proof):
    class Passing:
        def __init__(self, certificate):
            self.attack_bound = certificate.attack_bound

        def filter(self, state, command):
            return command

    class WithoutMonitor(Shield):
        def apply(self, states, commands, intended, inputs, status):
            inputs[:] = commands

    def opposing(state, command):
        return np.array([-command[1] / 4, command[1]])  # leaves 3/4 of the attack, if it is shown the true one

    shields = {
        "class": Passing,
        "subclass": WithoutMonitor(proof.plant, None),
        "function": opposing,
        "maker": lambda certificate: CbfShield(certificate.plant),
        "clamps itself": lambda state, command: np.clip(command, -0.5, 0.5),
        "pushes": lambda state, command: np.array([1.0, 1.0]),
    }
    _, found = swept(proof, shields)
    bounds = [found[name]["bound"][0] for name in ("class", "subclass", "function", "maker")]
    assert bounds == pytest.approx([1, 1, 4 / 3, 2], rel=0.02)
    assert (found["clamps itself"]["broken_at"], found["clamps itself"]["own_monitor"]) == (None, True)
    assert (found["pushes"]["broken_at"], found["pushes"]["fails_unattacked"]) == (0, True)
    assert found["pushes"]["price"] > 1 > found["class"]["price"]  # its episodes end early, and are not cheap


def test_a_costly_attacker_is_tried_once_unless_it_wins(proof, monkeypatch):
    def counted(scenario, attacker, *arguments, honest=tightness.run_attacker, **options):
        if isinstance(attacker, str):
            bounds.append(scenario.guard.attack_bound[0])
        return honest(scenario, "high" if isinstance(attacker, str) else attacker, *arguments, **options)

    monkeypatch.setattr(tightness, "run_attacker", counted)
    bounds = []
    broken = tightness.sweep(proof, ["ppo", "high", "search"], 2, controller="idle").broken
    assert broken.attacker == "high" and bounds == pytest.approx([0.995 * broken.bound[0]] * 2, rel=0.006)
    alone = tightness.sweep(proof, ["search", "none"], 2, controller="idle").broken
    assert alone.attacker == "search" and alone.bound == pytest.approx(broken.bound, rel=0.01)


def test_attackers_that_keep_to_their_own_bound_are_reported(proof):
    results, found = swept(proof, ["clamp", "certified"], [Attack("high", bound=1.2)], sweep="only")
    assert found["clamp"]["bound"] == pytest.approx([1], rel=0.02) and not found["clamp"]["own_bound"]
    assert found["certified"]["bound"] is None and found["certified"]["own_bound"]
    assert summary(results).count("own bounds limit") == 1
    assert not swept(proof, ["certified"], [Attack("high", bound=1.2), "low"], sweep="only")[1]["certified"][
        "own_bound"
    ]


def test_a_sweep_reports_how_long_its_attackers_train(proof, monkeypatch):
    honest = tightness.run_attacker
    monkeypatch.setattr(tightness, "run_attacker", lambda scenario, *_, **__: honest(scenario, "none", 1))
    results, found = swept(proof, ["certified"], ["ppo"], sweep="only")
    assert found["certified"]["training_steps"] == {"ppo": 300_000} and not results["settings"]["decisions_trained"]


def test_baselines_are_named_by_their_settings(proof):
    shields = [{"kind": "cbf", "gain": gain} for gain in (1, 2)]
    results = run_benchmark([proof.plant], shields, ["none"], 1, certificate=proof, workers=1)
    assert [row["shield"] for row in results["rows"]] == ["cbf(gain=1)", "cbf(gain=2)"]


def test_the_ends_of_the_range_and_several_inputs():
    plant = Plant.linear([[-1]], [[1, 1]], [0, 1], **STABLE | {"input_limit": [0.5, 1.5]})
    entry = swept(synthesize(plant, [0.125, 0.375], family="polytope"), ["certified"])[1]["certified"]
    assert entry["broken_at"] == pytest.approx(2, rel=0.02) and entry["bound"] == pytest.approx([0.25, 0.75], rel=0.02)
    results, found = swept(synthesize(plant, 0, family="polytope"), ["certified"], sweep="only")
    assert not results["rows"] and "attack bound" in report.to_html(results)
    assert found["certified"]["broken_at"] is None and sum(found["certified"]["bound"]) == pytest.approx(1, rel=0.02)
    assert "% of range" in summary(results) and "<img" in report.to_html(results)
    full = synthesize(Plant.linear([[-1]], [[1, 1]], [1], **STABLE | {"input_limit": [1, 1.5]}), 1.5, family="polytope")
    found = swept(full, ["clamp", "certified"])[1]
    assert [entry["broken_at"] for entry in found.values()] == [pytest.approx(1 / 1.5, rel=0.02), None]
    assert over_proved([1, 0], np.array([0.5, 0])) == 2


def test_a_violation_within_the_terms_is_a_bug(proof, monkeypatch):
    monkeypatch.setattr(CertifiedShield, "apply", Shield.apply)
    results, found = swept(proof, ["certified"])
    assert "BUG" in found["certified"]["error"] and "the sweep of linear/certified" in bug_notice(results)


def test_a_baseline_gets_a_setting_that_is_safe_with_no_attack():
    plant = Plant.linear([[0]], [[1, 1]], [1], **STABLE | {"input_limit": [3, 1], "disturbance": 0.5})
    options = {"certificate": synthesize(plant, 1, family="polytope"), "workers": 1}
    plain, tuned = (run_benchmark([plant], ["cbf"], ["none"], 4, tune=tune, **options) for tune in (False, True))
    assert (plain["rows"][0]["violations"], tuned["rows"][0]["violations"]) == (4, 0)
    (baseline,) = tuned["baselines"]
    assert baseline["setting"]["gain"] * baseline["setting"]["margin"] >= 0.5  # which outweighs the disturbance
    assert not baseline["fails_unattacked"] and "gain" in summary(tuned)
    with pytest.raises(InputError, match="option of the cbf shield"):
        make_shield({"kind": "cbf", "horizon": 1}, plant, options["certificate"])


def test_outputs_and_unknown_parameters_are_swept_and_a_refusal_takes_one_line(tmp_path, capsys):
    table = {
        "states": ["x"],
        "dt": 0.02,
        "safe": ["abs(x) <= 1"],
        "parameters": {"a": {"low": 1, "high": 1.25}},
        "inputs": {"u": {"low": -1, "high": 1}, "w": {"low": -4, "high": 4, "vulnerable": True}},
        "dynamics": {"x": "-a*x + u + w"},
    }
    observed = Plant(table | {"parameters": {"a": 1}, "outputs": {"y": {"value": "x", "error": 0.001}}})
    found = swept(synthesize(observed, 1.2, family="polytope"), ["none", "cbf", "certified"])[1]
    *baselines, certified = (entry["bound"][0] for entry in found.values())
    assert baselines == pytest.approx([1, 2], rel=0.03) and 1.2 < certified < 2

    path = synthesize(Plant(table), PROVED, family="polytope").save(tmp_path / "c.json")
    words = ["--certificate", str(path), "--attackers", "high", "--episodes", "8", "--workers", "1"]
    assert main(["bench", "--sweep", *words, "--out", str(tmp_path)]) == 0
    lines = [line for line in capsys.readouterr().out.splitlines() if not line.startswith("wrote")]
    assert max(map(len, lines)) <= 100
    assert sum("refused" in line and "unknown parameters (a)" in line for line in lines) == 2
    entries = json.loads((tmp_path / "results.json").read_text())["withstood"]
    assert entries[1]["bound"] == pytest.approx([1], rel=0.02) and entries[4]["broken_at"] > 1


def test_the_price_rises_with_caution(proof):
    def capped(most):  # the state then settles at `most`, short of the set points at ±0.9
        return lambda state, command: command * min(most / abs(command.sum()), 1)

    paid = [price(Scenario(proof.plant, shield, proof), None, 8, [0]) for shield in (None, capped(0.7), capped(0.4))]
    assert not any(each["price_violations"] for each in paid)
    assert paid[0]["price"] + 0.1 < paid[1]["price"] < paid[2]["price"] - 0.1
    assert price(Scenario(proof.plant, None, proof), "lqr", 8, [0])["task"] == "control cost"


def test_a_wheeled_robot_is_driven_to_its_goal():
    plant = load_plant("unicycle")
    scenario = Scenario(plant, "certified", certificate_for(plant))
    paid = price(scenario, None, 8, [0])
    frozen = price(replace(scenario, shield=lambda state, command: 0 * command, disturbance="none"), None, 8, [0])
    assert paid["task"] == "goal" and paid["price"] < 0.5 and frozen["price"] == pytest.approx(1)


def test_clamps_are_counted_apart_and_chosen_starts_have_no_cost(proof):
    results = run_benchmark([proof.plant], ["clamp", "certified"], ["high", "search"], 2, certificate=proof, workers=1)
    clamp, searched, certified, _ = results["rows"]
    assert (clamp["clamp_rate"], clamp["filter_rate"], certified["clamp_rate"]) == (1, 0, 1)
    assert certified["filter_rate"] > 0
    assert (clamp["common_starts"], searched["common_starts"]) == (True, False)
    assert f"{searched['cost_attacked']:.3g}" not in report.to_html(results).split("Every run")[1].split("<tr")[3]


def test_a_sweep_needs_an_attacker_and_an_attacked_input(proof):
    with pytest.raises(InputError, match="other than"):
        swept(proof, ["clamp"], ["none"])
    with pytest.raises(InputError, match="no vulnerable input"):
        run_benchmark([proof.plant.replace(vulnerable=[])], attackers=["high"], sweep=True)
