"""An installed copy runs the main job away from the checkout, with nothing cached."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.cli.test_main_job import RUN_FILES, SMALL

ROOT = Path(__file__).parents[2]
PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-build-isolation", "--no-index"]


def wheel(folder):
    subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", folder, ROOT], check=True)
    return next(folder.glob("neuralpi-*.whl"))


def repository(_):
    if not (ROOT / ".git").exists():
        pytest.skip("not a git checkout")
    return f"git+{ROOT.as_uri()}"


@pytest.mark.slow
@pytest.mark.parametrize("source", [wheel, repository])
def test_an_installed_copy_runs_the_main_job(tmp_path, source):
    site = tmp_path / "site"
    subprocess.run([*PIP, "install", *OFFLINE, "--target", site, source(tmp_path)], check=True)
    environment = os.environ | {"PYTHONPATH": str(site), "NEURALPI_CACHE": str(tmp_path / "cache")}

    def python(*arguments):
        command = [sys.executable, *arguments]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    assert python("-c", "import cosim; print(cosim.__file__)").startswith(str(site))
    packages = [file.parent.name for file in site.glob("*/py.typed")]
    assert len(packages) == 5
    if source is wheel:  # also the files that this run does not open
        files = [file for name in packages for file in (ROOT / name).rglob("*.*")]
        wanted = [file.relative_to(ROOT) for file in files if file.suffix != ".pyc"]
        assert [file for file in wanted if not (site / file).exists()] == []
    assert "PASSED" in python(site / "bin" / "neuralpi", "run", "ne39", *SMALL)
    assert {file.name for file in (tmp_path / "runs" / "ne39").iterdir()} >= RUN_FILES
