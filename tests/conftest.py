import json
import os

import pytest
from hypothesis import settings

import secure_gym
from secure_gym.cli import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")
os.environ["MPLBACKEND"] = "Agg"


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
