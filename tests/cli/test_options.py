"""Options take what a user would first type."""

import fmpy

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
