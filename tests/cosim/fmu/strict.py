"""An FMU that refuses every illegal call: x' = u - x and y = x + gain u, with `time` as well."""

import json
import os
import tempfile
from pathlib import Path

import fmpy

from tests.cosim.fmu.drives import HERE, shared_library, write_zip

COMPLAINTS = Path(tempfile.gettempdir(), f"strict-fmu-{os.getpid()}.txt")
BOTH = ("ModelExchange", "CoSimulation")


def take_complaints():
    text = COMPLAINTS.read_text() if COMPLAINTS.exists() else ""
    COMPLAINTS.unlink(missing_ok=True)
    return text


def strict_fmu(
    file,
    fmi=2,
    *,
    gain=0,
    interfaces=BOTH,
    fixed_step=0,
    event_mode=False,
    fatal_when="0",
    ends_at_stop=False,
    work_file=False,
    experiment="",
):
    """`fatal_when` is a C condition on `time` and `u`. `experiment` holds XML attributes."""
    values = {
        "FMI": fmi,
        "COMPLAINTS": json.dumps(str(COMPLAINTS)),
        "GAIN_START": gain,
        "FIXED_STEP": fixed_step,
        "EVENT_MODE": int(event_mode),
        "FATAL_WHEN": fatal_when,
        "ENDS_AT_STOP": int(ends_at_stop),
        "WORK_FILE": int(work_file),
    }
    options = "".join(f"#define {name} {value}\n" for name, value in values.items())
    binary = shared_library((("strict.c", (HERE / "strict.c").read_text()), ("options.h", options)))
    stepping = f'canHandleVariableCommunicationStepSize="{str(not fixed_step).lower()}"'
    stepping += ' hasEventMode="true"' * event_mode
    kinds = "".join(
        f'<{kind} modelIdentifier="strict" {stepping * (kind == "CoSimulation")}/>'
        for kind in interfaces
    )
    folder = fmpy.platform if fmi == 2 else fmpy.platform_tuple
    return write_zip(
        file,
        {
            "modelDescription.xml": _xml(fmi, f"{kinds}<DefaultExperiment {experiment}/>", gain),
            f"binaries/{folder}/strict{fmpy.sharedLibraryExtension}": binary,
        },
    )


def _xml(fmi, head, gain):
    variables = [
        ("u", 'causality="input"', 'start="0"'),
        ("y", 'causality="output"', ""),
        ("x", "", ""),
        ("der(x)", "", f'derivative="{3 if fmi == 2 else 2}"'),
        ("gain", 'causality="parameter" variability="fixed"', f'start="{gain}"'),
        ("time", 'causality="independent"', ""),
    ]
    if fmi == 2:
        line = '<ScalarVariable name="{}" valueReference="{k}" {}><Real {}/></ScalarVariable>'
        structure = (
            f'<Outputs><Unknown index="2" dependencies="{"1" * bool(gain)}"/></Outputs>'
            '<Derivatives><Unknown index="4"/></Derivatives>'
        )
    else:
        line = '<Float64 name="{}" valueReference="{k}" {} {}/>'
        structure = (
            f'<Output valueReference="1" dependencies="{"0" * bool(gain)}"/>'
            '<ContinuousStateDerivative valueReference="3"/>'
        )
    listed = "".join(line.format(*variable, k=k) for k, variable in enumerate(variables))
    token = "guid" if fmi == 2 else "instantiationToken"
    return (
        f'<fmiModelDescription fmiVersion="{fmi}.0" modelName="strict" {token}="strict">{head}'
        f"<ModelVariables>{listed}</ModelVariables><ModelStructure>{structure}</ModelStructure>"
        "</fmiModelDescription>"
    )
