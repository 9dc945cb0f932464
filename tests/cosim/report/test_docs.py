"""The report's page of the manual."""

import re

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
