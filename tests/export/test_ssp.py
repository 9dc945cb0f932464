import json
import sys
import zipfile
from pathlib import Path

import fmpy.ssp.ssd
import numpy as np
import pytest
from lxml import etree

from cosim import replay
from export import export_controller
from export.metadata import read_metadata
from export.untrained import export_untrained
from fmu_models import build_fmu
from neuralpi import InputError, load_study
from neuralpi.runs.folder import writing_run
from tests.export.drivers import run
from tests.export.laws import THREE_VEHICLES, run_of
from tests.scenarios.stored_draws import validation_scenarios

DRIVE = """
model Drive
  parameter Real J = 1;
  parameter Real friction = 0;
  input Real torque;
  output Real rpm(start = 0, fixed = true);
  Real hidden = 2 * rpm;
equation
  J * der(rpm) = torque - friction * rpm;
end Drive;
"""


def in_libcosim(package, folder, **request):
    """Row k holds the values after k + 1 steps."""
    script = Path(__file__).with_name("in_libcosim.py")
    run(sys.executable, script, package, folder / "rows.npy", json.dumps(request), cwd=folder)
    return np.load(folder / "rows.npy")


def assert_valid(package):
    root = etree.fromstring(zipfile.ZipFile(package).read("SystemStructure.ssd"))
    fmpy.ssp.ssd.validate_tree(root, "SystemStructureDescription.xsd")


def test_libcosim_gives_our_masters_result_with_a_sample_of_delay(runs, exported, tmp_path):
    package, grid = exported("grid", "ssp"), runs("grid")
    assert_valid(package)
    assert read_metadata(package) == read_metadata(exported("grid"))
    scenario, names = validation_scenarios(grid.study, 10, [1]), [f"y[{i}]" for i in range(1, 11)]
    loads = {f"d[{i}]": load for i, load in enumerate(scenario.load[0], 1)}
    theirs = in_libcosim(
        package, tmp_path, steps=300, read=names, set=[scenario.load_sample, loads]
    )

    def distance(delay):
        keys = {"validation.stress.delay": delay, "validation.duration": 4}
        return abs(replay(grid, 1, overrides=keys).trace[names].to_numpy()[1:301] - theirs).max()

    assert distance(1) < 1e-10 < 1e-5 < distance(0)


@pytest.mark.slow
def test_a_system_of_nodes_runs_like_the_joint_one(tmp_path):
    name = 'Zürich "Süd" <&>'
    platoon = run_of(load_study("platoon", THREE_VEHICLES | {"name": name}), tmp_path / "run")
    results = []
    for per_node in (False, True):
        package = export_controller(platoon, format="ssp", per_node=per_node)
        assert_valid(package)
        assert read_metadata(package)["study"] == name
        results.append(in_libcosim(package, tmp_path, steps=200, read=["y[1]", "y[3]", "eta[2]"]))
    assert len(zipfile.ZipFile(package).namelist()) == 1 + 1 + 3 + 1  # the last is the checksum
    assert abs(results[0] - results[1]).max() < 1e-10
    assert abs(results[0][-1, 0] - 5.2) < 0.4 < abs(results[0][0, 0] - 5.2)


def drive_run(folder, fmi=2, **keys):
    (folder / "drive.mo").write_text(DRIVE)
    plant = {
        "kind": "fmu",
        "file": str(build_fmu(folder / "drive.mo", "Drive", folder / "drive.fmu", fmi=fmi)),
        "outputs": [{"name": "r?m", "scale": 0.5, "offset": 0.25}],
        "inputs": [{"name": "torque", "scale": 3}],
        "parameters": {"J": {"uniform": [1, 3]}},
    }
    controller = {"kind": "linear", "sample_time": 0.01, "setpoint": 1, "kp": 5, "ki": 10}
    study = load_study({"format": 1, "plant": plant | keys, "controller": controller})
    with writing_run(study, folder / "run") as made:
        export_untrained(made, 1)
    return made


def test_a_studys_own_fmu_comes_with_its_mapping_and_parameters(tmp_path):
    package = export_controller(drive_run(tmp_path), format="ssp")
    assert_valid(package)
    rpm, s, wanted = 0.0, 0.0, []
    u = 5 * (1 - 0.25)
    for _ in range(100):
        error = 1 - (0.5 * rpm + 0.25)
        rpm += 0.01 * 3 * u / 2
        u, s = 5 * error + 10 * s, s + 0.01 * error
        wanted.append([rpm])
    np.testing.assert_allclose(in_libcosim(package, tmp_path, steps=100, read=["rpm"]), wanted)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fmi": 3}, "holds only FMI 2"),
        ({"outputs": ["hidden"]}, "plant.outputs: 'hidden' is no real output"),
        ({"inputs": ["torqe"]}, "Did you mean 'torque'"),
    ],
)
def test_a_plant_that_ssp_cannot_hold_is_refused(keys, message, tmp_path):
    with pytest.raises(InputError, match=message):
        export_controller(drive_run(tmp_path, **keys), format="ssp")
