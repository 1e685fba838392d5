import json
import os

import pytest
from hypothesis import settings

import secure_gym
from secure_gym._compile import store
from secure_gym.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "Agg"


def pytest_addoption(parser):
    parser.addoption("--compiled", action="store_true", help="fail if `secure-gym compile` left something to compile")


@pytest.fixture(scope="session", autouse=True)
def nothing_left_to_compile(request, own_cache):
    def stored():
        keys = store.keys_in(store.folders()[0])
        return {(key["function"], key["types"], key["sources"]) for key in keys if "secure_gym." in key["function"]}

    before = stored() if request.config.getoption("compiled") else None
    yield
    added = [] if before is None else [f"{function}({types})" for function, types, _ in stored() - before]
    assert not added, "convert the arguments to the usual types, or add a job to secure_gym/cli/exercises.py"


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    os.environ["SECURE_GYM_CACHE"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(scope="session")
def lti():
    return secure_gym.load_plant("lti")


@pytest.fixture(scope="session")
def certificate(lti):
    return secure_gym.shields.certificate_for(lti)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command with --json in a scratch folder: (status, results, standard error)."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)

    def run(*words):
        status = main([*map(str, words), "--json"])
        output = capsys.readouterr()
        return status, json.loads(output.out), output.err

    return run
