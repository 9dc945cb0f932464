"""Names, patterns, conversions and parameters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from neuralpi.common.errors import InputError
from neuralpi.study.reading import load_study
from neuralpi.study.writing import study_toml
from tests.cosim.fmu.drives import drive_fmu, edit_description
from tests.cosim.fmu.running import response, source_of, study_of
from tests.scenarios.stored_draws import validation_scenarios

RISE = 1 - np.exp(-0.1)


def test_signals_are_converted_in_the_direction_in_which_they_flow(drive):
    source = source_of(
        drive,
        outputs=[{"name": "w", "scale": 1 / (2 * np.pi), "offset": 50}],
        inputs=[{"name": "tau", "scale": -100, "offset": 3}],
    )
    assert_allclose(response(source, 10, 0.5)[-1], 50 + (3 - 50) * RISE / (2 * np.pi))
    assert source.info.signals.output_unit == ""
    assert source_of(drive).info.signals.output_unit == "rad/s"


def test_patterns_expand_in_natural_order_and_brackets_are_plain_text(tmp_path):
    outputs = {"w": "y[10]", "point": "y[2]", "size": "y[1]", "direct": "y1", "J": "y[3]"}
    inputs = {"tau": "gen10.u", "load": "gen9.u", "b": "gen1.b"}
    file = drive_fmu(tmp_path / "named.fmu", names=outputs | inputs)
    source = source_of(file, outputs="y[*]", inputs=["gen*.u", "gen?.b"])
    assert source.info.signals.node_names == ("y[1]", "y[2]", "y[10]")
    assert [one.name for one in source.wiring.inputs.elements] == ["gen9.u", "gen10.u", "gen1.b"]
    assert source_of(file, outputs="y[1]", inputs="gen9.u").info.signals.node_names == ("y[1]",)


def test_a_pattern_with_many_stars_comes_to_an_end(tmp_path):
    file = drive_fmu(tmp_path / "long.fmu", names={"J": "a" * 200})
    with pytest.raises(InputError, match="has no variable"):
        source_of(file, outputs="*a" * 30 + "*b")


def test_an_input_can_be_named_by_its_fmi2_alias(drive):
    alias = '<ScalarVariable name="shaft.tau" valueReference="2"><Real/></ScalarVariable>'
    edit_description(drive, ("</ModelVariables>", alias + "</ModelVariables>"))
    assert_allclose(response(source_of(drive, inputs="shaft.tau"), 10, 1.0)[-1], RISE)
    with pytest.raises(InputError, match=r"'shaft\.tau' is named twice \(once as its alias 'tau'"):
        source_of(drive, outputs=["w", "size"], inputs=["tau", "shaft.tau"])


def test_dotted_parameters_work_quoted_or_not_and_later_ones_win(tmp_path):
    file = drive_fmu(tmp_path / "dotted.fmu", names={"J": "rotor.J", "b": "rotor.b"})
    study = study_of(file, {"plant.parameters.rotor.J": 4}, parameters={"rotor.*": 2})
    assert study.plant.parameters == {"rotor.*": 2, "rotor.J": 4}
    source = source_of(file, parameters=study.plant.parameters)
    assert_allclose(response(source, 10, 1.0)[-1], (1 - np.exp(-0.1 * 2 / 4)) / 2)


def test_scenarios_reach_the_variables_that_are_mapped_for_them(drive):
    keys = {"scenarios.load_step": 2.0, "scenarios.initial_output": [5, 6]}
    mapping = {
        "loads": [{"name": "load", "scale": -1}],
        "initial_outputs": [{"name": "w_start", "scale": 10}],
        "parameters": {"load": 0.5},
    }
    source = source_of(drive, keys, **mapping)
    drawn = validation_scenarios(study_of(drive, keys, **mapping), 1, [7, 3])
    y = response(source, 60, numbers=[7, 3])
    assert source.info.varies and not source_of(drive).info.varies
    assert_allclose(y[0], 10 * drawn.initial_output)
    assert_allclose(y[60], -0.5 + (y[0] + 0.5) * np.exp(-0.6) + drawn.load * RISE)


def test_scenarios_are_never_dropped_in_silence(drive):
    keys = {"scenarios.load_step": 1.0}
    with pytest.raises(InputError, match=r"plant\.loads: .*set plant\.loads = \[\]"):
        source_of(drive, keys)
    assert "load steps are not applied" in source_of(drive, keys, loads=[]).info.notes[0]
    with pytest.raises(InputError, match=r"plant\.initial_outputs: .*y_start\[i\]"):
        source_of(drive, {"scenarios.initial_output": [0, 1]})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"inputs": "tua"},
            r"plant\.inputs: drive\.fmu has no variable 'tua'\. Did you mean 'tau'",
        ),
        ({"outputs": "speed*"}, "Its outputs are 'w', 'point'"),
        ({"outputs": None}, r"has no output y\[1\]\. Its outputs are 'w'"),
        ({"inputs": "w"}, r"'w' \(continuous output\) in drive\.fmu cannot be set during a run"),
        ({"inputs": "J"}, r"\(fixed parameter\)"),
        ({"inputs": ["tau", "load"]}, "has 2 of these .* The controller has 1 node:"),
        ({"parameters": {"j": 1}}, r"plant\.parameters: .*Did you mean 'J'"),
        ({"outputs": [{"name": "w", "scale": 0}]}, "erase the signal"),
        ({"outputs": [{"name": "w", "sacle": 2}]}, "sacle"),
        ({"parameters": {"J": {"uniform": [2, 1]}}}, "out of order"),
        ({"parameters": {"J": float("nan")}}, "finite"),
        ({"spread": "Jay"}, r"plant\.spread: .*no variable 'Jay'"),
    ],
)
def test_a_bad_mapping_names_its_cause(drive, keys, message):
    with pytest.raises(InputError, match=message):
        source_of(drive, **keys)


def test_every_key_survives_being_written_into_a_run(drive, tmp_path):
    (series := tmp_path / "load.csv").write_text("time,load\n0,1\n")
    drawn = {"uniform": [0.5, 2]}
    study = study_of(
        drive,
        inputs=[{"name": "tau", "scale": 2}],
        loads=[],
        parameters={"a.b": drawn, 'q"[1]': [1, 2.5], "on": True, "text": "é\n", "n": 3},
        disturbances=[
            {"kind": "step", "variable": "load", "size": drawn, "time": drawn},
            {"kind": "random", "variable": "load", "size": {"normal": [0, 1]}},
            {"kind": "series", "variable": "load", "file": str(series)},
        ],
    )
    (tmp_path / "study.toml").write_text(study_toml(study), encoding="utf-8")
    assert load_study(tmp_path / "study.toml") == study == load_study(study)
