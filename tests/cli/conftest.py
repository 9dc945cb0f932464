from dataclasses import dataclass

import pytest

from neuralpi_cli import main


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
