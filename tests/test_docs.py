"""The examples in the README and the docs run, and print what the pages show."""

import re
from pathlib import Path

import pytest

import secure_gym
from tools.guides import GUIDES, run_guide
from tools.notebook import NOTEBOOK, TUTORIAL, notebook
from tools.pages import agrees, run_page

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, scratch):
    run_page(page, run_commands=page == TUTORIAL)


@pytest.mark.parametrize("guide", GUIDES, ids=lambda guide: guide.name)
def test_a_guide_prints_and_draws_what_it_shows(guide, scratch):
    pictures = run_guide(guide)
    assert pictures
    assert all(picture.read_bytes().startswith(b"\x89PNG") for picture in pictures)


@pytest.mark.parametrize("page", PAGES + GUIDES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https://)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_a_wrong_output_fails_the_page(scratch):
    page = scratch / "page.md"
    page.write_text("```python\nprint(1, 'unsafe')\n```\n\n```text\n0 unsafe\n```\n")
    with pytest.raises(AssertionError, match="It printed:\n1 unsafe"):
        run_page(page)


def test_a_wrong_output_of_c_fails_the_page(scratch):
    page = scratch / "page.md"
    program = '/* one.c */\n#include <stdio.h>\nint main(void) { return puts("1 unsafe") < 0; }\n'
    page.write_text(f"```c\n{program}```\n\n```sh\ncc one.c && ./a.out\n```\n\n```text\n0 unsafe\n```\n")
    with pytest.raises(AssertionError, match="It printed:\n1 unsafe"):
        run_page(page, run_commands=True)


@pytest.mark.parametrize(
    ("shown", "printed", "expected"),
    [
        ("about 65% of x1", "about  64.2% of x1", True),
        ("about 65% of x1", "about 45% of x1", False),
        ("about 65% of x11", "about 65% of x12", False),
        ("0/100", "1/100", False),
        ("proved", "refuted", False),
        ("a\n...\nd", "a\nb\nc\nd", True),
        ("a\n...\nd", "a\nd\ne", False),
        ("ppo 0/20 ...", "ppo 0/20 0.0013", True),
        ("ppo 0/20 ...", "ppo 1/20 -0.1", False),
        ("~300 violations", "41 violations", True),
        ("~300 violations", "0 violations", False),
        ("margin ~0.2", "margin -0.2", False),
    ],
)
def test_outputs_may_differ_in_their_last_digits_alone(shown, printed, expected):
    assert agrees(shown, printed) == expected


def test_the_notebook_is_the_tutorial():
    expected = notebook(TUTORIAL.read_text(encoding="utf-8"))
    assert NOTEBOOK.read_text(encoding="utf-8") == expected, "run `python -m tools.notebook`"


def test_the_citation_has_this_version():
    assert f"\nversion: {secure_gym.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
