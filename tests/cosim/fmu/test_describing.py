"""What `inspect` and `init` make of an FMU."""

import json
import re

import pytest

from cosim._fmu import describe_fmu, draft_study, fmu_source
from neuralpi.common.errors import InputError
from neuralpi.study.reading import load_study
from tests.cosim.fmu.drives import drive_fmu, edit_description
from tests.cosim.fmu.running import response


def drafted(file, out, edit=str):
    out.parent.mkdir(exist_ok=True)
    out.write_text(edit(draft_study(file, out)), encoding="utf-8")
    return load_study(out)


def test_the_description_is_json(tanks):
    edit_description(tanks, ('start="1e30"', 'start="INF"'))
    found = json.loads(json.dumps(describe_fmu(tanks), allow_nan=False))
    variables = {variable["name"]: variable for variable in found["variables"]}
    assert found["interfaces"] == ["co-simulation", "model-exchange"]
    assert found["capabilities"]["variable_step"] and found["feedthrough"] == {"gauge": None}
    assert (variables["leak"]["shape"], variables["leak"]["start"]) == ([3], [1, 1, 1])
    assert variables["gauge"]["type"] == "Float32" and variables["reversed"]["start"] is False


def test_neither_runs_any_code(tmp_path):
    file = drive_fmu(tmp_path / "deadly.fmu", "abort", where="instantiate", once=True)
    assert describe_fmu(file)["capabilities"]["one_instance_per_process"]
    assert fmu_source(drafted(file, tmp_path / "study.toml"), None).info.nodes == 1


def test_a_draft_runs_from_another_folder_with_all_its_examples_switched_on(tanks, tmp_path):
    def uncommented(text):
        assert 'file = "../réservoirs 3.fmu"' in text
        return re.sub(r'^# (\[\[|"\w+" = |\w+ = [^k])', r"\1", text, flags=re.MULTILINE)

    study = drafted(tanks, tmp_path / "studies" / "tanks.toml", uncommented)
    assert study.plant.parameters["leak"] == [1, 1, 1] and study.plant.disturbances
    assert (response(fmu_source(study, None), 5, 1.0)[-1] > 0).all()


def test_a_draft_fits_a_fixed_step(tmp_path):
    file = drive_fmu(tmp_path / "fixed.fmu", step=0.003, fixed_step=True)
    study = drafted(file, tmp_path / "study.toml")
    assert study.controller.sample_time == 0.009
    assert "3 steps" in fmu_source(study, None).info.notes[0]


def test_the_fmus_text_stays_text(tmp_path):
    evil = 'a"\\\nseed = 7 #\u2028'
    names = {name: name + evil for name in ("w", "tau", "load", "J", "size")}
    file = drive_fmu(tmp_path / 'it\'s "mine".fmu', names=names)
    edit_description(file, ('valueReference="0"', 'valueReference="0" description="&#10;seed = 8"'))
    study = drafted(file, tmp_path / "study.toml")
    assert study.seed == 0 and fmu_source(study, None).info.signals.node_names == (names["w"],)


def test_an_fmu_that_takes_no_input_gets_no_draft(drive, tmp_path):
    edit_description(drive, ('"input"', '"local"'), ('"tunable"', '"fixed"'))
    with pytest.raises(InputError, match="has no numeric input"):
        draft_study(drive, tmp_path / "study.toml")
