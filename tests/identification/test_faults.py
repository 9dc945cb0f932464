"""An FMU that takes its process with it, or has a time limit, while it is experimented on."""

import pytest

import neuralpi
import neuralpi_cli
from neuralpi.common.errors import NeuralPIError
from tests.cosim.fmu.drives import drive_fmu
from tests.identification.black_boxes import fitted, study_of

pytestmark = pytest.mark.slow


def drive_study(file):
    plant = {"kind": "fmu", "file": str(file), "outputs": "w", "inputs": "tau"}
    controller = {"sample_time": 0.02, "setpoint": 1.0}
    tables = {"plant": plant, "controller": controller, "validation": {"duration": 8.0}}
    return neuralpi.load_study({"format": 1} | tables)


@pytest.mark.parametrize(("fault", "message"), [("crash", "crashed"), ("hang", "gave no answer")])
def test_it_is_named_and_earlier_experiments_are_kept(tmp_path, monkeypatch, fault, message):
    study = study_of("tanks", tmp_path, {"validation.timeout": 1.5})
    monkeypatch.setenv("TANKS_FAULT", fault)
    with pytest.raises(NeuralPIError, match=f"FMU failed during the exp.*the plant {message}") as e:
        neuralpi_cli.run(study, tmp_path / "run", workers=1)
    assert not isinstance(e.value, neuralpi.InputError)

    def kept():
        return {x: x.stat().st_mtime_ns for x in (tmp_path / "run" / ".experiments").iterdir()}

    before = kept()
    monkeypatch.delenv("TANKS_FAULT")
    assert fitted(study, tmp_path / "run").errors.max() < 0.01
    assert len(before) >= 3 and before.items() < kept().items()

    monkeypatch.setenv("TANKS_FAULT", fault)  # all is on disk now, so it is not even stepped
    assert fitted(study, tmp_path / "run").errors.max() < 0.01


@pytest.mark.parametrize(
    ("fault", "when"),
    [("crash", "fabs(tau) > 20"), ("fatal", "fabs(tau) > 20"), ("error", "time > 7.99")],
)
def test_what_only_some_experiments_meet_does_not_stop_the_fit(tmp_path, fault, when):
    bank = fitted(drive_study(drive_fmu(tmp_path / "drive.fmu", fault, when)), tmp_path)
    assert abs(bank.fits[0].linear.poles()).max() == pytest.approx(0.98019867, rel=1e-6)
