"""`kind = "modelica"`: the model is compiled, and validated as an FMU is."""

import shutil

import fmpy
import pytest
from numpy.testing import assert_allclose

import cosim
from export import export_controller
from fmu_models.study_models import as_fmu
from neuralpi import InputError, load_study
from neuralpi_cli import init_study
from tests.cosim.studies import DRIVE_MODEL, drive_by_hand, drive_study
from tests.fmu_models.openmodelica import need_omc

BANK = """
model Bank
  parameter Integer n = 2;
  parameter Real T[n] = {1, 2}, K[n, n] = identity(n), gain = 1, unset;
  input Real u[n]; output Real y[n]; Real x(start = 1);
equation
  T .* der(y) = gain * K * u - y; der(x) = unset;
end Bank;
"""


def study_for(file, text=None, **plant):
    if text:
        file.write_text(text)
    study = drive_study(file)
    study["plant"] |= {"kind": "modelica", "model": file.stem} | plant
    return study


def test_the_run_folder_holds_the_model(tmp_path):
    study = study_for(tmp_path / "Drive.mo", DRIVE_MODEL)
    report = cosim.validate(study, tmp_path / "run")
    assert report.passed
    assert_allclose(report.trace.iloc[:, 1], drive_by_hand(400)[0], atol=1e-7)
    assert "The Modelica model Drive of Drive.mo" in report.path.read_text()

    (tmp_path / "Drive.mo").unlink()
    moved = shutil.move(tmp_path / "run", tmp_path / "moved")
    assert cosim.validate(moved).passed
    assert export_controller(moved, format="ssp").is_file()


@pytest.mark.parametrize(
    ("given", "left", "outputs"),
    [
        ({"gain": 2, "T": 3, "x": 5, "y[1]": 1}, {"gain", "T", "x", "y[1]"}, 2),
        ({"n": 3, "T": [1, 2, 3], "gain": {"uniform": [1, 2]}, "x": 5}, {"gain", "x"}, 3),
        ({"n": 1, "T": [4], "K": [[2]]}, set(), 1),
    ],
)
def test_the_compiler_gets_only_what_the_fmu_cannot_set(tmp_path, given, left, outputs):
    study = study_for(
        tmp_path / "Bank.mo", BANK.replace(", unset", ", unset = 0"), parameters=given
    )
    plant = as_fmu(load_study(study).plant)
    assert set(plant.parameters) == left
    assert len(fmpy.read_model_description(plant.file).outputs) == outputs


def test_a_parameter_with_no_value_but_the_studys(tmp_path):
    study = study_for(tmp_path / "Bank.mo", BANK)
    with pytest.raises(InputError, match=r"Bank\.mo:4: the parameter 'unset' has no value"):
        as_fmu(load_study(study).plant)
    assert as_fmu(load_study(study, {"plant.parameters": {"unset": 1}}).plant).file.is_file()
    with pytest.raises(InputError, match="Did you mean 'gain'"):
        as_fmu(load_study(study, {"plant.parameters": {"unset": 1, "gian": 2}}).plant)


def test_init_finds_the_model(tmp_path):
    file = tmp_path / "plants.mo"
    file.write_text(
        f"package P {DRIVE_MODEL} model Heavy extends Drive(inertia = 2); end Heavy; end P;"
    )
    plant = load_study(init_study(file, tmp_path / "a.toml")).plant
    assert (plant.kind, plant.file, plant.model) == ("modelica", file, "P.Heavy")
    assert [one.name for one in (*plant.outputs, *plant.inputs)] == ["w", "tau"]

    file.write_text(DRIVE_MODEL + DRIVE_MODEL.replace("Drive", "Other"))
    with pytest.raises(InputError, match=r"holds the models Drive, Other\. Name one with --model"):
        init_study(file, tmp_path / "b.toml")
    assert load_study(init_study(file, tmp_path / "b.toml", model="Other")).plant.model == "Other"


@pytest.mark.slow
def test_a_model_in_a_package_with_a_library(tmp_path):
    need_omc()
    files = {
        "Site/package.mo": "package Site end Site;",
        "Site/Base.mo": "within Site; model Base extends Parts.Drive; end Base;",
        "Site/Mine.mo": "within Site; model Mine extends Base; end Mine;",
        "lib/Parts.mo": f"package Parts {DRIVE_MODEL} end Parts;",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    study = study_for(tmp_path / "Site/Mine.mo", libraries=[str(tmp_path / "lib")])
    cosim.validate(study, tmp_path / "run")
    report = cosim.validate(tmp_path / "run", overrides={"validation.duration": 5.0})
    assert report.passed
    assert_allclose(report.trace.iloc[:, 1], drive_by_hand(500)[0], atol=1e-6)
