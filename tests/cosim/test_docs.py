"""The commands and snippets of docs/validation.md."""

import shlex
import shutil
import subprocess
import sys
import tomllib

import pytest

from neuralpi import load_study
from neuralpi.study.stress import Stress
from neuralpi.study.writing import study_toml
from tests.cosim.test_controllers import NAMES
from tests.docs.blocks import ROOT, code_blocks

PAGE = "docs/validation.md"


@pytest.fixture
def workplace(validated_grid, tmp_path, monkeypatch):
    study = shutil.copytree(validated_grid, tmp_path / "runs" / "ne39") / "study.toml"
    quick = {"validation.scenarios": 1, "validation.max_delay_chatter": None}
    study.write_text(study_toml(load_study(study, quick)), encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.slow
def test_the_commands_pass(workplace):
    for line in "".join(code_blocks(PAGE, "sh")).splitlines():
        words = [sys.executable, "-m", "neuralpi_cli", *shlex.split(line)[1:]]
        done = subprocess.run(words, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
    assert "The largest validation.stress.delay that passes is" in done.stdout
    assert (workplace / "junit.xml").is_file()
    assert (workplace / "runs" / "late" / "trace-3.csv").is_file()


@pytest.mark.slow
def test_the_script_runs(workplace):
    names = {}
    exec(*code_blocks(PAGE, "python"), names)
    assert names["report"].passed and names["again"].passed


def test_the_table_of_names_is_the_one_that_is_tested():
    table = code_blocks("docs/other-controllers.md", "toml")[1]
    assert tomllib.loads(table) == {"validation": {"controller": NAMES}}


def test_every_stress_is_described():
    text = (ROOT / PAGE).read_text(encoding="utf-8")
    assert [key for key in Stress.model_fields if f"`{key}`" not in text] == []
