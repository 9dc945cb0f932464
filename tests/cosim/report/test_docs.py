"""The manual's pages on the report and the results."""

import re
import shlex
import subprocess
import sys

import pytest

from tests.cosim.report.findings import strict_record
from tests.docs.blocks import ROOT, code_blocks

PAGE = "docs/report.md"


def documented(heading):
    """The names in the first column of the table whose first heading is given."""
    text = (ROOT / PAGE).read_text(encoding="utf-8")
    rows = text.split(f"| {heading} |")[1].split("\n\n")[0].splitlines()[2:]
    return {name for row in rows for name in re.findall(r"`(\w+)`", row.split("|")[1])}


def test_the_snippet_runs_and_the_keys_are_those_of_the_record(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(*code_blocks(PAGE, "python"), {})
    assert "final_error" in capsys.readouterr().out
    assert documented("key") == set(strict_record(tmp_path / "runs/fixed/report.json"))


@pytest.mark.long
@pytest.mark.parametrize("study", ["ne39", "platoon"])
def test_the_commands_of_the_results_give_their_rows(tmp_path, study):
    """At a small size: it is the command that is tested, not the figures."""
    lines = code_blocks("docs/results.md", "sh")[0].splitlines()
    command = next(shlex.split(line) for line in lines if f"compare {study}" in line)
    small = {"episodes": 2, "batch": 4, "settling_batch": 0}
    settings = [f"training.{key}={value}" for key, value in small.items()]
    settings += ["validation.scenarios=2", "validation.duration=6"]
    arguments = [*command[1:], *(f"--set={setting}" for setting in settings)]
    done = subprocess.run(
        [sys.executable, "-m", "neuralpi_cli", *arguments],
        cwd=tmp_path,
        capture_output=True,
        encoding="utf-8",
    )
    assert done.returncode == 0, done.stderr
    rows = re.findall(r"^(\w+-\w+) ", done.stdout, flags=re.MULTILINE)
    assert len(rows) == {"ne39": 4, "platoon": 7}[study]
    page = (ROOT / "docs/results.md").read_text(encoding="utf-8")
    assert all(f"| {row} |" in page for row in rows)
    assert (tmp_path / f"runs/{study}-comparison/comparison.html").is_file()
