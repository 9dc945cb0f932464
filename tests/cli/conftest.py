import shutil
from dataclasses import dataclass

import pytest

import cosim
from neuralpi_cli import main
from tests.cli.lag_run import write_studies


@dataclass
class Outcome:
    status: int
    out: str
    err: str


@pytest.fixture
def neuralpi(capsys, tmp_path, monkeypatch):
    """The command, run in this process from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def passed_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("passed")
    write_studies(folder)
    cosim.validate(folder / "good.toml", folder / "a", junit=folder / "junit.xml", workers=1)
    return folder


@pytest.fixture
def passed(passed_once, neuralpi):
    """The working folder holds two studies, the run `a` of the good one, and its JUnit file."""
    shutil.copytree(passed_once, ".", dirs_exist_ok=True)
