import pytest

from cosim._masters import USES_FMPY
from tests.cosim.fmu.drives import drive_fmu
from tests.cosim.fmu.tanks import tanks_fmu


@pytest.fixture
def drive(tmp_path):
    return drive_fmu(tmp_path / "drive.fmu", interfaces=("CoSimulation", "ModelExchange"))


@pytest.fixture
def tanks(tmp_path):
    return tanks_fmu(tmp_path / "réservoirs 3.fmu")


@pytest.fixture(params=["C", "Python", "FMPy"])
def each_loop(request, monkeypatch):
    """Runs a test with the compiled loop, as on a machine with no compiler, and through FMPy."""
    if request.param == "Python":
        monkeypatch.setattr("cosim._fmu.lanes.compiled_loop", lambda: None)
    before = USES_FMPY.set(request.param == "FMPy")
    yield
    USES_FMPY.reset(before)
