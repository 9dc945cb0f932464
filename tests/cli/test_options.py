"""Options take what a user would first type."""

import fmpy
import pytest

from neuralpi_cli import main

LAG = "model {} input Real u; output Real y; equation der(y) = u - y; end {};"


def test_build_fmu_finds_the_model_as_init_does(tmp_path, capsys):
    source, out = tmp_path / "plant.mo", tmp_path / "plant.fmu"
    command = ["build-fmu", str(source), "--out", str(out)]
    source.write_text(LAG.format("Lag", "Lag"))
    assert main([*command, "--compiler", "Builtin"]) == 0
    assert fmpy.read_model_description(out).modelName == "Lag"

    source.write_text(LAG.format("A", "A") + LAG.format("B", "B"))
    assert main(command) == 2
    assert "holds the models A, B. Name one with --model." in capsys.readouterr().err


def test_choices_may_be_in_any_case(tmp_path, capsys):
    missing = str(tmp_path / "missing")
    for command in (
        ["run", missing, "--master", "FMPy", "--device", "CPU"],
        ["export", missing, "--format", "ONNX"],
    ):
        assert main(command) == 2
        message = capsys.readouterr().err
        assert "missing" in message and "Invalid value" not in message


@pytest.mark.parametrize("command", ["run", "train"])
def test_a_missing_gpu_is_refused_before_any_experiment(tmp_path, monkeypatch, capsys, command):
    monkeypatch.setattr("neuralpi.training.devices.present_devices", lambda: ["cpu"])
    monkeypatch.chdir(tmp_path)
    (tmp_path / "Lag.mo").write_text(LAG.format("Lag", "Lag"))
    (tmp_path / "lag.toml").write_text(
        "format = 1\n"
        'plant = {kind = "modelica", file = "Lag.mo", model = "Lag", outputs = ["y"], '
        'inputs = ["u"]}\n'
        "controller = {sample_time = 0.1, setpoint = 1.0}\n"
    )
    assert main([command, "lag.toml", "--device", "cuda"]) == 2
    message = capsys.readouterr().err
    assert "finds no cuda device" in message and "Probing" not in message
