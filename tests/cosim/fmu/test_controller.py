"""Controller FMUs in lockstep, against the law that they stand for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cosim._controller import ControllerInfo
from cosim._fmu.controller import controller_source
from cosim._onnx_controller import onnx_source
from export import export_controller
from export.untrained import export_untrained
from neuralpi.common.errors import InputError
from neuralpi.runs.folder import writing_run
from neuralpi.study.reading import load_study
from tests.cosim.fmu.drives import drive_fmu
from tests.cosim.fmu.running import FIXED_GAINS, opened, study_of

NO_GAPS = np.zeros((2, 0))
LAG = {"measurements": "tau", "setpoint": "load", "actions": "w"}


@pytest.mark.parametrize(("name", "format"), [("ne39", "fmu2"), ("platoon", "fmu3")])
@pytest.mark.parametrize("interface", ["auto", "model-exchange"])
def test_our_fmu_decides_as_its_onnx_file_does(tmp_path, name, format, interface):
    edge = {"controller.edge_feedback": "tanh"} if name == "platoon" else {}
    study = load_study(name, FIXED_GAINS | edge)
    nodes, setpoint = study.plant.nodes, study.controller.setpoint
    with writing_run(study, tmp_path) as run:
        onnx = export_untrained(run, nodes)
    study = load_study(study, {"validation.controller.interface": interface})
    source = controller_source(study, export_controller(run, format=format))
    edges = nodes - 1 if edge else 0
    assert source.info == ControllerInfo(
        nodes, edges, 256, study.controller.sample_time, setpoints=1
    )
    random = np.random.default_rng(0)
    with opened(source) as fmu, opened(onnx_source(onnx, None, setpoint, source.info)) as reference:
        for lanes in (3, 2):
            fmu.start(lanes)
            reference.start(lanes)
            for sample in range(60):
                y = setpoint + random.normal(0, 0.05, (lanes, nodes))
                eta = random.uniform(1, 3, (lanes, edges))
                assert_allclose(fmu.s, reference.s, rtol=0, atol=1e-10)
                fmu.step(sample, y, eta)
                reference.step(sample, y, eta)
                assert_allclose([fmu.u, fmu.w], [reference.u, reference.w], rtol=0, atol=1e-10)
            assert fmu.u.any() and not fmu.failures


def lag_as_controller(file, **keys):
    return controller_source(study_of(file, {"validation.controller": LAG | keys}), file)


@pytest.mark.parametrize("interface", ["co-simulation", "model-exchange"])
@pytest.mark.parametrize(("read", "steps"), [("after_step", 5), ("before_step", 4)])
def test_another_fmu_is_mapped_and_read_when_the_study_says(drive, interface, read, steps):
    source = lag_as_controller(
        drive,
        measurements={"name": "tau", "scale": 2},
        actions={"name": "w", "scale": -1, "offset": 7},
        parameters={"J": 0.5},
        read=read,
        interface=interface,
        tolerance=1e-10,
    )
    y = np.array([[3.0], [0.0]])
    with opened(source) as controller:
        controller.start(2)
        for sample in range(5):
            controller.step(sample, y, NO_GAPS)
        assert_allclose(controller.u, 7 - (2 * y - 1) * (1 - np.exp(-0.02 * steps)))
        assert np.array_equal(controller.w, controller.u) and controller.s is None


def test_a_controller_that_fails_costs_one_lane(tmp_path):
    with opened(lag_as_controller(drive_fmu(tmp_path / "c.fmu", "error", "tau > 2"))) as controller:
        controller.start(2)
        controller.step(0, np.array([[2.0], [3.0]]), NO_GAPS)
        assert list(controller.failures) == [1] and "bearing seized" in controller.failures[1]
        assert_allclose(controller.u[0], 1 - np.exp(-0.01))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"measurements": None}, r"controller\.measurements: .* Its inputs are 'tau', 'load'"),
        ({"setpoint": None}, r"has no y_ref.*setpoint = \[\]"),
        ({"actions": ["w", "size"]}, "one for each of the 1 measurements"),
        ({"setpoint": "tau"}, "named twice"),
        ({"parameters": {"J": {"uniform": [1, 2]}}}, "Give fixed values"),
        ({"states": {"w": "w"}}, "only for an ONNX file"),
    ],
)
def test_a_bad_mapping_names_its_cause(drive, keys, message):
    with pytest.raises(InputError, match=message):
        lag_as_controller(drive, **keys)
