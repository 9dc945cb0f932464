"""`neuralpi init` for an FMU or a Modelica model."""

import tomllib
from pathlib import Path

import pytest

import fmu_models
import neuralpi
import neuralpi_cli
from tests.identification.black_boxes import HERE, tanks_fmu

COOLER = """model Cooler "Slow, in kelvin, and its output falls with its input"
  input Real cooling;
  output Real T(start = 300, fixed = true);
equation
  6e5 * der(T) = 100 * (320 - T) - cooling;
end Cooler;"""


def drafted(source, folder, **options):
    return neuralpi.load_study(neuralpi_cli.init_study(source, folder / "study.toml", **options))


def names(signals):
    return [one.name for one in signals]


def test_the_description_gives_the_nodes_and_the_set_point(tmp_path):
    study = drafted(tanks_fmu(tmp_path / "tanks.fmu"), tmp_path)
    assert (names(study.plant.outputs), names(study.plant.inputs)) == (
        ["h1", "h2"],
        ["pump1", "pump2"],
    )
    assert study.controller.needs_training

    (tmp_path / "study.toml").unlink()
    study = drafted(HERE / "Plants.mo", tmp_path, model="Plants.Shaft", probe=False)
    assert names(study.plant.inputs) == [f"i_ref[{k}]" for k in range(1, 5)]
    assert study.controller.setpoint == 100


@pytest.mark.slow
def test_runs_give_the_sign_and_the_time_scale_and_the_draft_passes(tmp_path):
    Path(tmp_path, "Cooler.mo").write_text(COOLER)
    fmu_models.build_fmu(tmp_path / "Cooler.mo", "Cooler", tmp_path / "cooler.fmu")
    study = drafted(tmp_path / "cooler.fmu", tmp_path, probe=True)
    assert (study.plant.inputs[0].scale, study.controller.setpoint) == (-1, 300)
    assert 6 <= study.controller.sample_time <= 180  # the time constant is 6,000 s
    assert neuralpi_cli.run(study, tmp_path / "run", workers=1).passed


ROOM = """model Room "It starts with its heater off, and can get 20 K warmer"
  input Real heat(min = 0, max = 1000);
  output Real T(start = 280, fixed = true);
equation
  50 * der(T) = 50 * (280 - T) + heat;
end Room;"""


def test_every_set_point_of_a_draft_is_within_reach(tmp_path):
    Path(tmp_path, "Room.mo").write_text(ROOM)
    draft = neuralpi_cli.init_study(tmp_path / "Room.mo", tmp_path / "study.toml")
    tables = tomllib.loads(draft.read_text())
    low, high = (
        tables["controller"]["setpoint"] * x for x in tables["events"][0]["factor"]["uniform"]
    )
    assert 281 < low < high - 2 < 297
