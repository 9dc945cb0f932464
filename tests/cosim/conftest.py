import shutil

import pytest

import cosim
from fmu_models import build_fmu
from tests.cosim import lags
from tests.cosim.studies import DRIVE_MODEL, GRID, Bench


@pytest.fixture(scope="session")
def drive_fmu(tmp_path_factory):
    folder = tmp_path_factory.mktemp("drive")
    (folder / "Drive.mo").write_text(DRIVE_MODEL)
    return build_fmu(folder / "Drive.mo", "Drive", folder / "drive.fmu")


@pytest.fixture(scope="session")
def validated_grid(tmp_path_factory):
    """A run that tests must leave as it is."""
    return cosim.validate(
        "ne39", tmp_path_factory.mktemp("grid") / "run", overrides=GRID
    ).path.parent


@pytest.fixture
def grid_copy(validated_grid, tmp_path):
    return shutil.copytree(validated_grid, tmp_path / "run")


@pytest.fixture
def bench(tmp_path):
    made = []

    def make(source, overrides=None, **files):
        made.append(Bench(tmp_path, source, overrides, **files))
        return made[-1]

    yield make
    for each in made:
        each.close()


@pytest.fixture(scope="session")
def lags_fmu(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lags")
    (folder / "Lags.mo").write_text(lags.MODEL)
    return build_fmu(folder / "Lags.mo", "Lags", folder / "lags.fmu")
