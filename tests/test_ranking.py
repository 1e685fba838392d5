"""Ranking the inputs, against the balance of forces on a scalar plant."""

import json
from pathlib import Path

import numpy as np
import pytest

from secure_gym import InputError, Plant, plots, rank

SCALAR = {"input_limit": 1, "state_limit": 1, "disturbance": 0, "dt": 0.01}


def test_the_strongest_input_tolerates_least():
    """On |x| <= r, x' = x + b·u needs r + b_j·bound <= the sum of the other b."""
    ranking = rank(Plant.linear([[1]], [[0.5, 2, 1]], **SCALAR), min_volume=0.8, family="polytope")
    assert ranking[0].input == "u2" and 0.95 * 0.35 < ranking[0].fraction <= 0.35
    assert all(entry.certificate.volume_fraction >= 0.8 for entry in ranking)
    assert "at least 80%" in str(ranking)
    assert [bar.get_width() for bar in plots.ranking_figure(ranking).axes[0].patches] == [
        100 * ranking[0].fraction,
        100,
        100,
    ]


def test_an_input_with_no_certificate_comes_first():
    ranking = rank(Plant.linear([[1]], [[0.2, 2]], **SCALAR), min_volume=0.8, family="polytope")
    assert [(entry.input, entry.fraction) for entry in ranking] == [("u2", None), ("u1", 1)]
    assert ranking[0].status == "not found" and 'is not "impossible"' in str(ranking)


def test_all_sets_keep_half_of_the_smallest_by_default(cli):
    inputs = "\n".join(f"{name} = {{ low = -1, high = 1 }}" for name in "ab")
    Path("p.toml").write_text(
        f'states = ["x"]\ndt = 0.01\nsafe = ["abs(x) <= 1"]\n[inputs]\n{inputs}\n[dynamics]\nx = "x + 0.5*a + b"\n'
    )
    status, results, _ = cli("rank", "p.toml", "--family", "polytope")
    assert status == 0 and results["min_volume"] == pytest.approx(0.25, rel=0.05)
    assert [(row["input"], row["fraction"]) for row in results["inputs"]] == [
        ("b", pytest.approx(0.225, abs=0.025)),
        ("a", 1),
    ]  # at most 0.5 - 0.25
    assert json.loads(Path(results["files"][0]).read_text())["format"] == "secure-gym ranking"
    assert Path(results["files"][1]).read_bytes().startswith(b"\x89PNG")


def test_a_file_of_matrices_need_not_name_an_attacked_input(cli):
    """On |x| <= 1, x' = -x + u1 + 2·u2 with |u| <= 20 withstands all of u1, and |u2| <= 10.5."""
    np.savez("p.npz", A=[[-1.0]], B=[[1.0, 2.0]], disturbance=0)
    ranking = rank("p.npz", min_volume=0.5, family="polytope")
    assert [entry.fraction for entry in ranking] == [pytest.approx(10.5 / 20, rel=0.05), 1]
    assert "assumed: every input is limited to ±20" in str(ranking)
    status, results, _ = cli("rank", "p.npz", "--min-volume", "0.5", "--family", "polytope")
    assert status == 0 and results["inputs"] == ranking.to_dict()["inputs"]


def test_bad_input():
    with pytest.raises(InputError, match="min_volume"):
        rank("lti", min_volume=2)
