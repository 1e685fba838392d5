"""The checker's door, its record, and the pages that it rests on."""

import ast
import dataclasses
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import secure_gym
from secure_gym import Certificate, CertificateError, Plant, load_certificate, verify
from secure_gym._compile.sources import sources
from secure_gym.checker import check
from secure_gym.families.barriers.check.boxes import BarrierEvidence
from secure_gym.families.barriers.search.shapes import read_barrier
from secure_gym.proofs.claim import Claim, Proof

PACKAGE = Path(secure_gym.__file__).parent
DOCS = Path(__file__).parents[1] / "docs"
TRUSTED = (
    "proofs/*.py",
    "families/*/check/*.py",
    "families/*/accept.py",
    "shields/gate.py",
    "certificate.py",
    "checker.py",
)
CHECKER = [path for pattern in TRUSTED for path in sorted(PACKAGE.glob(pattern))]
PLUMBING = {
    "arrays.py",
    "claim.py",
    "distance.py",
    "record.py",
    "single.py",
    "stored.py",
    "submission.py",
    "suggestion.py",
    "shape.py",
    "wording.py",
    "certificate.py",
    "checker.py",
}


@pytest.fixture
def scalar():
    """x' = x + u + w + d holds |x| <= 1 just while |w| <= 0.49."""
    return Plant.linear([[1]], [[1, 1]], vulnerable=[1], input_limit=2, disturbance=0.51)


def test_a_claim_goes_in_and_a_certificate_or_a_reason_comes_out(scalar):
    claim = Claim(scalar, read_barrier(scalar, "x1^2 - 1"), [0.4])
    assert check(claim, BarrierEvidence()).certificate.attack_bound.tolist() == [0.4]
    verdict = check(dataclasses.replace(claim, bound=[0.5]), BarrierEvidence())
    assert (verdict.status, verdict.certificate) == ("undecided", None)
    assert "no margin" in verdict.reason
    assert abs(verdict.suspect[0]) == pytest.approx(1, abs=0.02)


def test_evidence_cannot_bring_its_own_check(scalar):
    class Agreeable(BarrierEvidence):
        def check(self, claim, budget):
            return Proof(self, "on my word")

    with pytest.raises(CertificateError, match="not of a family"):
        Certificate(scalar, read_barrier(scalar, "x1^2 - 1"), [0.9], False, Agreeable())


def test_forged_constants_are_replaced(scalar):
    forged = BarrierEvidence([[-2.0], [2.0]], [[0.0, 0.0]])
    certificate = Certificate(scalar, read_barrier(scalar, "x1^2 - 1"), [0.3], False, forged)
    assert certificate.evidence.constants.min() > 0


def test_an_edited_pickle_is_checked_again(scalar):
    data = pickle.dumps(verify(scalar, "x1^2 - 1", 0.375).certificate)
    assert data.count(b"[0.375]") == 1
    assert pickle.loads(data.replace(b"[0.375]", b"[0.125]")).attack_bound == 0.125
    with pytest.raises(CertificateError, match="undecided"):
        pickle.loads(data.replace(b"[0.375]", b"[0.875]"))


def test_a_worker_unpickles_without_proving_again_unless_it_has_no_record(scalar, tmp_path):
    (tmp_path / "c.pickle").write_bytes(pickle.dumps(verify(scalar, "x1^2 - 1", 0.25).certificate))
    code = (
        "import os, pickle, sys; from secure_gym import certificate; data = open(sys.argv[1], 'rb').read();"
        "print(pickle.loads(data).proof.method); os.environ['SECURE_GYM_CACHE'] = sys.argv[2];"
        "certificate._from_text.cache_clear(); print(pickle.loads(data).proof.method)"
    )
    arguments = [sys.executable, "-c", code, tmp_path / "c.pickle", tmp_path / "elsewhere"]
    here, elsewhere = subprocess.run(
        arguments, capture_output=True, text=True, check=True, env=os.environ
    ).stdout.splitlines()
    assert here == "on record"
    assert elsewhere.startswith("by branch and bound")


def test_a_certificate_states_what_was_assumed_also_after_saving(tmp_path):
    plant = Plant.linear([[-1]], [[1, 1]], vulnerable=[1], measurement_error=0.001, delay=2)
    text = load_certificate(verify(plant, None, 0.5).certificate.save(tmp_path / "c.json")).describe()
    for words in ("u2 within 0.5", "wrong by up to 0.001 on x1, 2 steps late", "dt = 0.01 s", "assumed:"):
        assert words in text


def test_less_error_than_was_proved_is_covered():
    plant = Plant.linear([[-1]], [[1, 1]], vulnerable=[1], measurement_error=0.01, delay=1)
    better = secure_gym.shields.certificate_for(plant.perfect_sensor, verify(plant, None, 0.5).certificate)
    assert not np.any(better.plant.measurement_error)


def stated_lemmas():
    pages = (path.read_text(encoding="utf-8") for path in DOCS.glob("lemmas*.md"))
    by_page = sorted([int(number) for number in re.findall(r"^#+ Lemma (\d+)", text, re.MULTILINE)] for text in pages)
    return [number for page in by_page for number in page]


def test_lemmas_are_numbered_in_order_and_each_is_cited():
    source = "".join(path.read_text(encoding="utf-8") for path in CHECKER)
    cited = {
        int(n)
        for group in re.findall(r"Lemmas? (\d+(?:(?:, | and | to | or )\d+)*)", source)
        for n in re.findall(r"\d+", group)
    }
    assert stated_lemmas() == list(range(1, len(stated_lemmas()) + 1)) == sorted(cited)


@pytest.mark.parametrize("path", [path for path in CHECKER if path.name not in PLUMBING], ids=lambda path: path.stem)
def test_every_file_of_mathematics_cites_its_lemmas(path):
    text = path.read_text(encoding="utf-8")
    assert "Lemma" in text or not any(isinstance(node, ast.FunctionDef) for node in ast.walk(ast.parse(text)))


def imported_by_the_checker():
    return {source for path in CHECKER for source in sources(path)}


def test_the_docs_state_the_checkers_size_alone_and_with_its_imports():
    stated = re.findall(r"about ([\d,]+) lines", (DOCS / "proofs.md").read_text(encoding="utf-8"))
    for figure, files in zip(stated, (CHECKER, imported_by_the_checker()), strict=True):
        lines = sum(len(path.read_text(encoding="utf-8").splitlines()) for path in files)
        assert int(figure.replace(",", "")) == pytest.approx(lines, rel=0.05)


def test_the_checker_imports_no_search_and_no_chooser():
    def untrusted(files):
        names = {part for path in files for part in path.relative_to(PACKAGE).with_suffix("").parts}
        return names & {"choose", "choice", "choosers", "search", "solvers", "synthesis", "simulation"}

    assert not untrusted(imported_by_the_checker())
    assert {"choose", "solvers"} <= untrusted(sources(PACKAGE / "shields/certified.py"))
