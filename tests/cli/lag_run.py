"""A run that passes in a moment: a drive under a fixed PI controller."""

import json
from pathlib import Path

from fmu_models import build_fmu
from tests.cosim.studies import DRIVE_MODEL

STUDY = """\
# My own remark.
format = 1
[plant]
kind = "fmu"
file = "drive.fmu"
outputs = ["w"]
inputs = ["tau"]
[controller]
kind = "linear"
sample_time = 0.01
setpoint = 1.0
kp = 5.0
ki = 10.0
[validation]
duration = 4.0
"""
RESULTS = ("report.json", "report.html", "scenarios.csv", "trace.csv")


def write_studies(folder):
    (folder / "Drive.mo").write_text(DRIVE_MODEL)
    build_fmu(folder / "Drive.mo", "Drive", folder / "drive.fmu")
    (folder / "good.toml").write_text(STUDY)
    (folder / "weak.toml").write_text(STUDY.replace("5.0", "0.01").replace("10.0", "0.01"))


def contents(folder):
    files = [file for file in Path(folder).rglob("*") if file.is_file() and file.name != ".lock"]
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def record(folder):
    return json.loads(Path(folder, "report.json").read_bytes())


def edit(file, old, new):
    text = Path(file).read_text("utf-8")
    assert old in text
    Path(file).write_text(text.replace(old, new), "utf-8")
