"""Plants that training knows only as FMUs, each with a study that leaves [training] as it is."""

import copy
from pathlib import Path

import fmpy

import fmu_models
import neuralpi
from cosim._identification.bank import Identifier
from cosim._identification.fitting import Fitter
from cosim._identification.procedure import opened_bench
from cosim._identification.under_test import PlantUnderTest
from cosim._validation.executor import Executor
from neuralpi.common.progress import silent
from tests.cosim.fmu.drives import shared_library, write_zip

HERE = Path(__file__).parent


def _step(variable, time, size):
    return {"kind": "step", "variable": variable, "time": time, "size": {"uniform": size}}


STUDIES = {
    "shaft": {
        "plant": {
            "outputs": "w*",
            "inputs": "i_ref*",
            "disturbances": [_step("load*", 0.2, [0.0, 8.0])],
        },
        "controller": {"sample_time": 0.002, "setpoint": 100.0, "limit": 25.0},
        "cost": {"weight": 0.001},
        "validation": {"duration": 3.0},
    },
    "tanks": {
        "plant": {
            "outputs": "h*",
            "inputs": "pump*",
            "disturbances": [_step("draw*", 200.0, [0.0, 0.8])],
        },
        "controller": {"sample_time": 1.0, "setpoint": 1.0, "limit": 8.0},
        "cost": {"weight": 0.001},
        "validation": {"duration": 1200.0, "max_final_error": 0.002},
    },
    "buses": {
        "plant": {
            "outputs": "v*",
            "inputs": "i_ref*",
            "disturbances": [_step("load*", 0.04, [-2000.0, 4000.0])],
        },
        "controller": {"sample_time": 0.0002, "setpoint": 400.0, "limit": 60.0},
        "cost": {"weight": 0.001},
        "validation": {"duration": 0.4, "max_final_error": 0.05},
    },
    "drum": {
        "plant": {
            "outputs": "level",
            "inputs": "feed",
            "disturbances": [_step("steam", 1000.0, [-0.001, 0.002])],
        },
        "controller": {"sample_time": 5.0, "setpoint": 5e5},
        "cost": {"weight": 1e8},
        "validation": {"duration": 8000.0, "max_final_error": 100.0},
    },
    "reactor": {
        "plant": {
            "outputs": "T",
            "inputs": "heat",
            "disturbances": [_step("upset", 40.0, [-0.2, 0.2])],
        },
        "controller": {"sample_time": 0.25, "setpoint": 350.0, "limit": 150.0},
        "cost": {"weight": 1e-5},
        "validation": {"duration": 400.0},
    },
    "lag": {
        "plant": {"outputs": "y", "inputs": "u", "disturbances": [_step("load", 1.0, [-1.0, 1.0])]},
        "controller": {"sample_time": 0.02, "setpoint": 1.0},
        "cost": {"weight": 0.01, "steps": 100},
        "validation": {"duration": 6.0},
    },
    "mass": {
        "plant": {
            "outputs": "x",
            "inputs": "force",
            "disturbances": [_step("load", 2.0, [-1.0, 1.0])],
        },
        "controller": {"sample_time": 0.01, "setpoint": 0.1, "limit": 30.0},
        "cost": {"weight": 1e-4},
        "validation": {"duration": 12.0, "max_final_error": 0.001},
    },
}


def setpoint_step(name):
    """The keys for a step of the set point, late enough for the start to be over, that must not
    overshoot by more than 2% and must settle in time."""
    time, size, settling = {
        "shaft": (0.3, 5.0, 0.25),
        "tanks": (150.0, 0.2, 60.0),
        "buses": (0.04, 10.0, 0.02),
    }[name]
    shared = {"signal": "y", "window": [time]}
    return {
        "plant.disturbances": [],
        "events": [{"kind": "setpoint", "time": time, "size": {"uniform": [size / 2, size]}}],
        "requirements": [
            {"name": "no_overshoot", "metric": "overshoot", "max": 0.02} | shared,
            {"name": "settles", "metric": "settling_time", "band": size / 50, "max": settling}
            | shared,
        ],
    }


def study_of(name, folder, overrides=None):
    """Build the plant in `folder`, and return its study."""
    file = Path(folder, f"{name}.fmu")
    if name == "tanks":
        tanks_fmu(file)
    else:
        fmu_models.build_fmu(HERE / "Plants.mo", f"Plants.{name.title()}", file)
    tables = copy.deepcopy(STUDIES[name])
    tables["plant"] |= {"kind": "fmu", "file": str(file)}
    return neuralpi.load_study({"format": 1, "name": name} | tables, overrides)


def fitted(study, folder):
    """The local models of a study, with nothing trained on them."""
    under_test = PlantUnderTest(study)
    with opened_bench(under_test, folder, Executor(workers=1), silent) as bench:
        fitter = Fitter(bench, under_test.scenarios, under_test.names)
        return Identifier(fitter, under_test.model, bool(study.requirements)).first_bank()


def tanks_fmu(file):
    fixed = 'causality="parameter" variability="fixed"'
    variables = [
        *((f"h{k}", 'causality="output"', 'unit="m"') for k in (1, 2)),
        *((f"der(h{k})", "", f'derivative="{k}"') for k in (1, 2)),
        *(
            (name, 'causality="input"', 'start="0"')
            for name in ("pump1", "pump2", "draw1", "draw2")
        ),
        ("dead_time", fixed, 'start="4"'),
        ("outflow", fixed, 'start="2"'),
        ("area", fixed, 'start="150"'),
        ("level_at_start", fixed, 'start="0.2"'),
        ("lie", fixed, 'start="1"'),
        ("between", "", ""),
    ]
    listed = "\n".join(
        f'<ScalarVariable name="{name}" valueReference="{number}" {role}><Real {value}/>'
        "</ScalarVariable>"
        for number, (name, role, value) in enumerate(variables)
    )
    xml = f"""<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="Tanks" guid="tanks">
<CoSimulation modelIdentifier="tanks" canHandleVariableCommunicationStepSize="true"
  providesDirectionalDerivative="true"/>
<UnitDefinitions><Unit name="m"/></UnitDefinitions>
<ModelVariables>{listed}</ModelVariables>
<ModelStructure>
<Outputs><Unknown index="1" dependencies=""/><Unknown index="2" dependencies=""/></Outputs>
<Derivatives><Unknown index="3"/><Unknown index="4"/></Derivatives>
<InitialUnknowns>{"".join(f'<Unknown index="{k}"/>' for k in range(1, 5))}</InitialUnknowns>
</ModelStructure>
</fmiModelDescription>
"""
    library = shared_library((("tanks.c", (HERE / "tanks.c").read_text()),))
    binary = f"binaries/{fmpy.platform}/tanks{fmpy.sharedLibraryExtension}"
    return write_zip(file, {"modelDescription.xml": xml, binary: library})
