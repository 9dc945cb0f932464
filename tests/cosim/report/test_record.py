"""`report.json`, and the `Report` that scripts get."""

import hashlib
import html
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import cosim
import export
from cosim._verdict import Check
from neuralpi import InputError, load_study
from tests.cosim.report.findings import (
    GAINS,
    figures_of,
    noisy_findings,
    report_of,
    strict_record,
)

STUDY = load_study("ne39", GAINS)


def small(**changes):
    return noisy_findings(STUDY, 10, scenarios=5, samples=20, **changes)


def test_checks_have_their_margins_and_nothing_that_json_lacks(tmp_path):
    checks = [
        Check("upper", np.True_, np.float64(1), 4.0, advice="Not needed."),
        Check("lower", False, 0.25, 1.0, "at least", worst_scenario=np.int64(3), advice="Try."),
        Check("lost", False, np.nan, 1.0),
        Check("endless", True, np.inf, None),
    ]
    report = report_of(STUDY, small(checks=checks, pass_rate=(np.nan,) * 3), tmp_path)
    record = strict_record(tmp_path / "report.json")
    assert (record["format"], record["passed"], report.passed) == (1, False, False)
    keys = ("name", "passed", "value", "limit", "margin", "worst_scenario", "advice")
    assert [tuple(check[key] for key in keys) for check in record["checks"]] == [
        ("upper", True, 1, 4, 3, None, ""),
        ("lower", False, 0.25, 1, -0.75, 3, "Try."),
        ("lost", False, None, 1, None, None, ""),
        ("endless", True, None, None, None, None, ""),
    ]
    assert report.checks.loc["lower", "margin"] == -0.75
    assert "failed (lower, lost)" in repr(report)


def test_provenance_has_the_hashes_of_the_files(passing):
    provenance = strict_record(passing.path.with_suffix(".json"))["provenance"]
    assert set(provenance["files"]) == {"study", "checkpoint", "controller", "plant"}
    for file in provenance["files"].values():
        content = passing.path.with_name(file["name"]).read_bytes()
        assert file["sha256"] == hashlib.sha256(content).hexdigest()
    assert provenance["versions"]["numpy"] == np.__version__


def test_a_moved_run_opens_with_the_same_frames(passing, tmp_path):
    moved = cosim.open_report(shutil.copytree(passing.path.parent, tmp_path / "moved"))
    assert (moved.passed, moved.path) == (True, tmp_path / "moved" / "report.html")
    for frame in ("checks", "guarantees", "scenarios", "trace"):
        pd.testing.assert_frame_equal(getattr(moved, frame), getattr(passing, frame))
    assert (len(moved.scenarios), len(moved.trace)) == (12, 3001)
    assert moved.guarantees.loc["Nodes are strictly passive", "status"] == "holds"


def test_a_report_keeps_its_scenarios_when_the_run_is_validated_again(tmp_path):
    first = report_of(STUDY, small(), tmp_path)
    report_of(STUDY, noisy_findings(STUDY, 10, scenarios=7, samples=20), tmp_path)
    assert (len(first.scenarios), len(cosim.open_report(tmp_path).scenarios)) == (5, 7)


def test_a_notebook_gets_the_whole_page(passing):
    source = passing._repr_html_().split('srcdoc="')[1].split('"')[0]
    assert html.unescape(source) == passing.path.read_text(encoding="utf-8")


@pytest.mark.parametrize("victim", ["report.html", "report.json"])
def test_a_full_disk_leaves_the_earlier_pair(tmp_path, monkeypatch, victim):
    report_of(STUDY, small(), tmp_path)
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    write_bytes = Path.write_bytes

    def run_out(path, content):
        if victim not in path.name:
            return write_bytes(path, content)
        write_bytes(path, content[:10])
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", run_out)
    with pytest.raises(InputError, match=f"{victim}: No space left"):
        report_of(STUDY, small(checks=[Check("late", False, 2.0, 1.0)]), tmp_path)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, "has no report.json. Validate it"),
        ('{"format": 1, "pas', "is damaged"),
        ("[]", "is damaged"),
        ('{"format": 1, "passed": true}', "is damaged"),
        ('{"format": 2}', "Upgrade neuralpi"),
    ],
)
def test_what_is_no_report_is_refused_in_a_line(tmp_path, content, message):
    if content:
        (tmp_path / "report.json").write_text(content)
    with pytest.raises(InputError, match=message) as refusal:
        cosim.open_report(tmp_path)
    assert "\n" not in str(refusal.value)


def test_training_is_shown_only_for_the_weights_that_it_gave(passing, tmp_path):
    folder = shutil.copytree(passing.path.parent, tmp_path / "run")
    study = load_study(folder / "study.toml")
    other = cosim.validate(STUDY, tmp_path / "other", overrides={"validation.scenarios": 1})
    files = {
        "own FMU": export.export_controller(folder, format="fmu2"),
        "other ONNX": other.path.with_name("controller.onnx"),
        "other FMU": export.export_controller(other.path.parent, format="fmu2"),
    }
    shown = {}
    for name, file in files.items():
        report = report_of(study, replace(small(), files={"controller": file}), folder)
        shown[name] = (
            set(figures_of(report.path)) & {"Training", "Integral part"},
            report.guarantees.loc["Gain margin", "status"],
        )
    assert shown == {
        "own FMU": ({"Training", "Integral part"}, "holds"),
        "other ONNX": ({"Integral part"}, "holds"),
        "other FMU": (set(), "not checkable"),
    }
