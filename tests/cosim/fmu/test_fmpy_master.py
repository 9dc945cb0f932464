"""FMPy as the master, and as the witness of every verdict on an FMU."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from cosim import validate
from cosim._masters import USES_FMPY
from neuralpi.common.errors import InputError
from neuralpi.study.writing import study_toml
from neuralpi_cli import main
from tests.cosim.fmu.drives import drive_fmu, read_zip, write_zip
from tests.cosim.fmu.running import response, source_of, study_of
from tests.docs.blocks import ROOT

KICK = {"kind": "step", "variable": "load", "time": 1.0, "size": {"uniform": [-1, 1]}}
COARSE = {"controller.sample_time": 0.05}
IN_FMPY = 'getenv("STEPPED_BY_FMPY")'


def changed_drive(file, old, new):
    entries = read_zip(drive_fmu(file, source_only=True))
    assert old.encode() in entries["sources/drive.c"]
    entries["sources/drive.c"] = entries["sources/drive.c"].replace(old.encode(), new.encode())
    return write_zip(file, entries)


@pytest.fixture
def spy(tmp_path, monkeypatch):
    """Has each worker tell the FMU, through its environment, while FMPy is stepping it."""
    (folder := tmp_path / "spy").mkdir()
    (folder / "sitecustomize.py").write_text(
        """
import os, sys
if "cosim._workers.serve" in " ".join(sys.orig_argv):
    from fmpy.fmi2 import FMU2Slave
    def step(*arguments, original=FMU2Slave.doStep):
        os.environ["STEPPED_BY_FMPY"] = "1"
        try:
            original(*arguments)
        finally:
            del os.environ["STEPPED_BY_FMPY"]
    FMU2Slave.doStep = step
"""
    )
    monkeypatch.syspath_prepend(folder)


def record(folder):
    return json.loads((folder / "report.json").read_text("utf-8"))


def test_both_masters_give_the_same_tables(tmp_path, spy):
    keys = COARSE | {"validation.scenarios": 4}
    files = {
        "lockstep": drive_fmu(tmp_path / "any.fmu"),
        "fmpy": drive_fmu(tmp_path / "only.fmu", "error", f"!{IN_FMPY}"),
    }
    for master, file in files.items():
        study = tmp_path / f"{master}.toml"
        study.write_text(study_toml(study_of(file, keys, disturbances=[KICK])), "utf-8")
        flags = ["--master", master, "--workers", "1", "--out", str(tmp_path / master)]
        assert main(["validate", str(study), *flags]) == 0
    for table in ("scenarios.csv", "trace.csv"):
        ours, theirs = (pd.read_csv(tmp_path / master / table) for master in files)
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)
    ours, theirs = (record(tmp_path / master) for master in files)
    replay = {"scenario": ours["traced_scenario"], "confirmed": True, "difference": 0}
    assert (ours["tested"]["master"], ours["tested"]["fmpy_replay"]) == ("lockstep", replay)
    assert (theirs["tested"]["master"], theirs["tested"]["fmpy_replay"]) == ("fmpy", None)
    again = validate(tmp_path / "lockstep", overrides={"validation.master": "fmpy"}, workers=1)
    assert again.passed and not again.not_validated


def test_a_result_that_fmpy_does_not_share_voids_the_verdict(tmp_path, spy):
    file = changed_drive(tmp_path / "d.fmu", "+ d->kick;", f"+ ({IN_FMPY} ? 1e-6 : 0);")
    report = validate(study_of(file, COARSE), tmp_path / "a", workers=1)
    assert not report.passed and "differently through FMPy" in report.plant_fault
    assert validate(
        study_of(file, COARSE | {"validation.fmpy_replay": False}), tmp_path / "b"
    ).passed


def test_an_fmu_that_is_random_keeps_its_verdict(tmp_path):
    file = changed_drive(tmp_path / "d.fmu", "+ d->kick;", "+ 1e-4 * rand() / RAND_MAX;")
    assert validate(study_of(file, COARSE), tmp_path / "a", workers=1).passed
    found = record(tmp_path / "a")
    assert not found["tested"]["fmpy_replay"]["confirmed"] and "random" in found["notes"][-1]


def test_fmpy_is_refused_where_there_is_no_fmu(tmp_path):
    pytest.importorskip("libsumo")
    with pytest.raises(InputError, match="FMPy has nothing to step"):
        validate(
            ROOT / "examples/sumo/trucks.toml", tmp_path, overrides={"validation.master": "fmpy"}
        )


@pytest.mark.parametrize("interface", ["co-simulation", "model-exchange"])
def test_fmpy_moves_arrays_and_every_type(tanks, interface):
    parameters = {"n": 2, "h0": [1, 2], "pumps": 3, "reversed": True, "label": "né"}
    keys = {"interface": interface, "parameters": parameters | {"trim": 0.25}}
    source = source_of(tanks, outputs=["level[1]", "gauge[2]"], inputs="q", **keys)
    before = USES_FMPY.set(True)
    try:
        found = response(source, 20, 1.0)
    finally:
        USES_FMPY.reset(before)
    assert np.array_equal(found, response(source, 20, 1.0))
    assert_allclose(found[-1, 0], -2.75 + np.array([3.75, 4.75]) * np.exp(-0.2), rtol=1e-3)
