"""A user's own module with the name of one of our packages."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


def python(folder, *arguments):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2])}
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.mark.parametrize(
    ("own", "script"),
    [
        ("export.py", "import cosim; cosim.validate"),
        ("neuralpi.py", "import export; export.export_controller"),
        ("cosim/__init__.py", "import neuralpi_cli; neuralpi_cli.run"),
    ],
)
def test_the_error_names_the_file_that_hides_a_package(tmp_path, own, script):
    (tmp_path / own).parent.mkdir(exist_ok=True)
    (tmp_path / own).touch()
    (tmp_path / "script.py").write_text(script)
    last_line = python(tmp_path, "script.py").stderr.splitlines()[-1]
    assert last_line.startswith(f"ImportError: {tmp_path / Path(own).parts[0]} hides neuralpi's")


def test_a_script_that_needs_no_hidden_package_runs_with_a_warning(tmp_path):
    (tmp_path / "export.py").write_text("import neuralpi; print(neuralpi.load_study('ne39').name)")
    (tmp_path / "cosim").mkdir()  # a folder of data hides nothing
    done = python(tmp_path, "export.py")
    [warning] = done.stderr.splitlines()
    assert done.stdout == "ne39\n" and "export.py hides neuralpi's package 'export'" in warning


def test_the_command_calls_it_bad_input(tmp_path):
    (tmp_path / "export.py").touch()
    done = python(tmp_path, "-m", "neuralpi_cli", "export", "run")
    assert done.returncode == 2 and "Rename it" in done.stderr.splitlines()[-1]
