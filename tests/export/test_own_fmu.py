"""What an export says of its signals when the plant is the study's own FMU."""

import fmpy
import pytest
from fmpy.validation import validate_fmu

from export import export_controller
from export.metadata import read_metadata
from export.untrained import export_untrained
from neuralpi import load_study
from neuralpi.runs.folder import writing_run
from tests.cosim.fmu.drives import drive_fmu, edit_description
from tests.cosim.fmu.running import study_of
from tests.docs.blocks import ROOT
from tests.export.laws import GAINS


@pytest.fixture
def drive(tmp_path):
    return drive_fmu(tmp_path / "drive.fmu")


def run_for(study, folder, nodes=1):
    with writing_run(study, folder) as run:
        export_untrained(run, nodes)
    return run


def variables(file):
    return {one.name: one for one in fmpy.read_model_description(file).modelVariables}


def test_names_and_units_come_from_the_fmu_and_stay_text(drive, tmp_path, caplog):
    name, unit = 'é "w" */ <', "*/ ° <"
    edit_description(
        drive, ('name="w"', "name='é \"w\" */ &lt;'"), ('unit="N.m"', 'unit="*/ ° &lt;"')
    )
    run = run_for(study_of(drive, outputs=name), tmp_path / "run")
    file = export_controller(run, format="fmu2")
    found = variables(file)
    assert [found[port].unit for port in ("y[1]", "y_ref", "u[1]")] == ["rad/s", "rad/s", unit]
    assert found["y[1]"].description.endswith(f"y[1] = {name} (in rad/s)")
    assert read_metadata(run.path / "controller.onnx") == read_metadata(file)
    assert read_metadata(file)["names"] == [name]
    assert not validate_fmu(file) and not caplog.records


def test_scales_and_offsets_are_stated_and_each_node_has_its_own(drive, tmp_path, caplog):
    outputs = [{"name": "w", "scale": 0.5, "offset": -0.25}, "direct"]
    study = study_of(drive, outputs=outputs, inputs=["tau", {"name": "load", "scale": -2}])
    run = run_for(study, tmp_path / "run", nodes=2)
    found = variables(export_controller(run, format="fmu2"))
    for port, formula in {
        "y[1]": "y[1] = 0.5 * w (in rad/s) - 0.25",
        "u[2]": "load (in N.m) = -2.0 * u[2]",
    }.items():
        assert found[port].description.endswith(formula) and formula in caplog.text
        assert found[port].unit is None
    assert read_metadata(export_controller(run, per_node=True) / "node_2.onnx")["wiring"] == {
        "y": [{"variable": "direct", "unit": "", "scale": 1, "offset": 0}],
        "u": [{"variable": "load", "unit": "N.m", "scale": -2, "offset": 0}],
    }
    assert "`wiring`" in (ROOT / "docs/deploy.md").read_text(encoding="utf-8")


def test_keys_that_fit_only_a_swapped_plant_do_not_stop_the_export(drive, tmp_path):
    run = run_for(study_of(drive, outputs="speed"), tmp_path / "run")
    assert "wiring" not in read_metadata(export_controller(run))


def test_the_plant_of_the_validation_does_not_change_the_file(drive, tmp_path):
    other = {"validation.plant": {"kind": "fmu", "file": str(drive)}}
    first, second = (
        run_for(load_study("ne39", GAINS | keys), tmp_path / name, 10).path / "controller.onnx"
        for name, keys in (("a", {}), ("b", other))
    )
    assert first.read_bytes() == second.read_bytes()
