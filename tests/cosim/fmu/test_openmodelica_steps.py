"""FMUs of OpenModelica declare a step of 2 ms, and leak."""

import re

import pytest

import cosim
from tests.cosim.fmu.drives import drive_fmu, edit_description, read_zip, write_zip
from tests.cosim.fmu.running import source_of
from tests.cosim.studies import drive_study

BOTH = ("CoSimulation", "ModelExchange")


@pytest.mark.parametrize(
    ("solver", "interfaces", "sample_time", "keys", "steps", "note"),
    [
        ("cvode", BOTH, 0.01, {}, 5, "events up to 0.002 s late"),
        ("cvode", BOTH, 120.0, {}, 20, "events up to 6 s late"),
        ("cvode", BOTH, 120.0, {"step": 1.0}, 120, "events up to 1 s late"),
        ("euler", BOTH, 1.0, {}, 500, "Euler's method, here in steps of 0.002 s"),
        ("euler", BOTH, 120.0, {}, 1, "model exchange"),
        ("euler", BOTH[:1], 600.0, {}, 1000, "Euler's method, here in steps of 0.6 s"),
    ],
)
def test_a_long_sample_takes_few_calls(
    tmp_path, solver, interfaces, sample_time, keys, steps, note
):
    file = drive_fmu(tmp_path / "drive.fmu", step=0.002, interfaces=interfaces)
    edit_description(file, ("guid=", 'generationTool="OpenModelica Compiler v1.26.3" guid='))
    if solver == "cvode":
        write_zip(file, read_zip(file) | {"resources/drive_flags.json": '{\n  "s" : "cvode"\n}'})
    timing = {"controller.sample_time": sample_time, "validation.duration": 1200.0}
    source = source_of(file, timing, **keys)
    assert source.setup.program.clock.substeps == steps
    assert note in " ".join(source.info.notes)


def test_a_worker_is_renewed_before_a_leak_fills_the_memory(tmp_path):
    study = drive_study(drive_fmu(tmp_path / "drive.fmu", "leak", "time == 0"), scenarios=7)
    study["plant"] |= {"max_instances": 1, "parameters": {"J": {"uniform": [0.5, 0.6]}}}
    report = cosim.validate(study, tmp_path / "run", workers=1)
    assert report.plant_fault is None
    leaks = re.findall(r"leaked in process (\d+)", (tmp_path / "run" / "plant.log").read_text())
    assert len(leaks) >= 7
    assert max(map(leaks.count, leaks)) <= 3  # of 110 MB each
