"""The FMI shell: life cycle, saved states, and the cleanliness of its C."""

import subprocess
from pathlib import Path

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException

from fmu_models import build_plant
from fmu_models._modelica import c_code
from neuralpi import load_study
from neuralpi.common.compiler import find_compiler
from tests.fmu_models.running import build, running

STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-Istandard", "-I."]


@pytest.fixture(scope="module", params=[2, 3])
def fmu(request, tmp_path_factory):
    out = tmp_path_factory.mktemp("plant") / "plant.fmu"
    return build_plant(load_study("ne39"), out, fmi=request.param)


def disturbed(plant):
    return plant.start(d=np.linspace(-1, 1, 10))


def test_reset_restores_parameters_and_repeats_the_run(fmu):
    with running(fmu) as plant:
        first = disturbed(plant).step(0.1, 5)["y"]
        plant["b"] = 0.0
        plant.step(0.1).fmu.reset()
        assert (disturbed(plant).step(0.1, 5)["y"] == first).all()


def test_saved_state_repeats_the_run_in_another_instance(fmu):
    with running(fmu) as plant, running(fmu) as other:
        disturbed(plant).step(0.25, 2)["b[1]"] = 0.0
        state = plant.fmu.getFMUState()
        stored = plant.fmu.serializeFMUState(state)
        expected = plant.step(0.25, 2)["eta"]
        for instance, saved in ((plant, state), (other, other.fmu.deserializeFMUState(stored))):
            instance.fmu.setFMUState(saved)
            instance.fmu.freeFMUState(saved)
            instance.time = 0.5
            assert (instance.step(0.25, 2)["eta"] == expected).all()
        for spoilt in (stored[:-1], b"x" + stored[1:]):
            with pytest.raises(FMICallException):
                other.fmu.deserializeFMUState(spoilt)


def test_instances_of_one_library_are_independent(fmu, tmp_path):
    description = fmpy.read_model_description(fmu)
    references = {v.name: v.valueReference for v in description.modelVariables}
    folder = fmpy.extract(fmu, tmp_path / "unpacked")
    instances = [fmpy.instantiate_fmu(folder, description, "CoSimulation") for _ in range(20)]
    real = "Real" if description.fmiVersion == "2.0" else "Float64"
    for k, instance in enumerate(instances):
        getattr(instance, f"set{real}")([references["d[1]"]], [k / 10])
        instance.enterInitializationMode()
        instance.exitInitializationMode()
    for time in (0.0, 0.5):
        for instance in instances:
            instance.doStep(time, 0.5)
    together = [getattr(i, f"get{real}")([references["y[1]"]])[0] for i in instances]
    for instance in instances:
        instance.freeInstance()
    with running(fmu) as alone:
        for k, found in enumerate(together):
            alone.fmu.reset()
            assert alone.start(**{"d[1]": k / 10}).step(0.5, 2)["y[1]"] == found


def test_wrong_calls_are_refused_with_a_reason_and_change_nothing(fmu):
    def refused(reason, action, *arguments):
        with pytest.raises(FMICallException):
            action(*arguments)
        assert reason in plant.log[-1]

    # FMPy sends the messages of all FMI 2 instances to the logger of the newest.
    with running(fmu) as untouched, running(fmu) as plant:
        refused("not allowed before initialization", plant.step, 0.1)
        refused("not allowed before initialization", plant.__getitem__, "y")
        disturbed(plant).step(0.1)
        refused("not allowed in step mode", plant.fmu.enterInitializationMode)
        refused("u[10] (value", plant.__setitem__, "u", [1.0] * 9 + [np.nan])
        refused("must be finite", plant.__setitem__, "b[1]", np.inf)
        refused("cannot be set in step mode", plant.__setitem__, "angle", 0.0)
        refused("cannot be set at all", plant.__setitem__, "eta", 0.0)
        refused("must be positive", plant.step, -0.1)
        refused("the FMU is at time 0.1", plant.fmu.doStep, 0.3, 0.1)
        assert (plant.step(0.1)["y"] == disturbed(untouched).step(0.1, 2)["y"]).all()
        plant.fmu.terminate()
        refused("after termination", plant.step, 0.1)


BUSY = """
model M
  parameter Real k[9](each min = 0) = ones(9);
  input Real u;
  Real x[9](each start = 1), local[9] = x .* k;
  output Real y = sum(local);
equation
  for i in 1:9 loop
    der(x[i]) = (if time > 0.015 * i then u else 0) - k[i] * x[mod(4 * i, 9) + 1] / 10;
  end for;
  assert(u < 3, "too much");
end M;
"""


@pytest.mark.parametrize(("fmi", "unrolled"), [(2, 10**6), (3, 0)])
def test_c_is_clean_under_random_calls(tmp_path, monkeypatch, fmi, unrolled):
    monkeypatch.setattr(c_code, "MAX_UNROLLED", unrolled)
    monkeypatch.setenv("NEURALPI_CACHE", str(tmp_path))
    sources = Path(fmpy.extract(build(tmp_path, BUSY, fmi=fmi), tmp_path / "unpacked"), "sources")
    checks = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    driver = Path(__file__).with_name("random_calls.c")
    command = [*find_compiler(), *STRICT, *checks, driver, "-o", "calls", "-lm"]
    subprocess.run(command, cwd=sources, check=True)
    ran = subprocess.run([sources / "calls"], capture_output=True, text=True)
    assert (ran.returncode, ran.stdout, ran.stderr) == (0, "", "")


def compile_strictly(fmu, folder):
    sources = Path(fmpy.extract(fmu, folder), "sources")
    command = [*find_compiler(), *STRICT, "-O2", "-c", "fmu.c"]
    return subprocess.run(command, cwd=sources, capture_output=True, text=True).stderr


def test_plant_compiles_without_a_warning(fmu, tmp_path):
    assert compile_strictly(fmu, tmp_path) == ""


@pytest.mark.parametrize("fmi", [2, 3])
def test_model_with_no_state_runs_and_compiles_without_a_warning(tmp_path, fmi):
    fmu = build(tmp_path, "model M output Real y = 2 * time; end M;", fmi=fmi)
    assert compile_strictly(fmu, tmp_path / "unpacked") == ""
    for kind in ("CoSimulation", "ModelExchange"):
        assert fmpy.simulate_fmu(str(fmu), stop_time=1.5, fmi_type=kind)["y"][-1] == 3
