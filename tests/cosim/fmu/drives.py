"""Small FMUs in C that owe nothing to our own shell, and that misbehave on request.

The drive is  J w' = tau - load - b w,  solved exactly, with J = b = 1 and w_start = 0. The outputs
`point` and `size` are the arguments of its last step, `direct` is `tau` fed through, and
`first_load` is what `load` was when initialisation ended.
"""

import functools
import subprocess
import tempfile
import zipfile
from pathlib import Path
from xml.sax.saxutils import quoteattr

import fmpy

from neuralpi.common.compiler import find_compiler

HERE = Path(__file__).parent
HEADERS = Path(fmpy.__file__).with_name("c-code")
BINARY = f"binaries/{fmpy.platform}/drive{fmpy.sharedLibraryExtension}"

_FIXED = 'causality="parameter" variability="fixed"'
_OUTPUT, _INPUT = 'causality="output"', 'causality="input"'
_VARIABLES = [
    ("w", _OUTPUT, 'unit="rad/s"'),
    ("der(w)", "", 'derivative="1"'),
    ("tau", _INPUT, 'unit="N.m" start="0"'),
    ("load", _INPUT, 'unit="N.m" start="0"'),
    ("J", _FIXED, 'start="1"'),
    ("b", 'causality="parameter" variability="tunable"', 'start="1"'),
    ("w_start", _FIXED, 'start="0"'),
    ("point", _OUTPUT, ""),
    ("size", _OUTPUT, ""),
    ("direct", _OUTPUT, ""),
    ("first_load", _OUTPUT, ""),
    ("w_max", _FIXED, 'start="1e30"'),
    ("kick_time", _FIXED, 'start="1e30"'),
    ("events", _OUTPUT, ""),
]


def drive_fmu(
    file,
    fault="",
    when="1",
    *,
    where="step",
    once=False,
    step=None,
    fixed_step=False,
    interfaces=("CoSimulation",),
    names=None,
    source_only=False,
):
    """Write the drive to `file`, and return its path.

    fault: crash, abort, exit, hang, error, fatal, discard, warning, nan, inf or print. All but the
        last first log "the bearing seized at <time>".
    when: a C condition on `time` (the step's start), `w`, `tau` and `load`.
    where: instantiate, initialise, step, get or free.
    once: it can be instantiated once for each loading of its binary, and says so.
    names: other names for variables, such as {"w": "y[1]"}.
    """
    options = (
        f'#define FAULT "{fault}"\n#define WHEN {when}\n#define WHERE "{where}"\n'
        f"#define ONCE {int(once)}\n"
    )
    sources = {"drive.c": (HERE / "drive.c").read_text(), "options.h": options}
    flags = f'canBeInstantiatedOnlyOncePerProcess="{str(once).lower()}"'
    entries = {"modelDescription.xml": _xml(flags, step, fixed_step, interfaces, names or {})}
    if source_only:
        entries |= {f"sources/{name}": text for name, text in sources.items()}
    else:
        entries[BINARY] = shared_library(tuple(sources.items()))
    return write_zip(file, entries)


@functools.cache
def shared_library(sources, *options):
    """The bytes of a library from pairs of file name and text. The first file is compiled."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources:
            Path(folder, name).write_text(text)
        command = [*find_compiler(), "-shared", "-fPIC", f"-I{HEADERS}", sources[0][0]]
        subprocess.run([*command, "-o", "out", "-lm", *options], cwd=folder, check=True)
        return Path(folder, "out").read_bytes()


def write_zip(file, entries):
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as zipped:
        for name, content in entries.items():
            zipped.writestr(name, content)
    return Path(file)


def read_zip(file):
    with zipfile.ZipFile(file) as zipped:
        return {name: zipped.read(name) for name in zipped.namelist()}


def edit_description(file, *replacements):
    """Replace text in the FMU's XML: pairs of old and new, as text or bytes."""
    entries = read_zip(file)
    for pair in replacements:
        old, new = (text.encode() if isinstance(text, str) else text for text in pair)
        assert old in entries["modelDescription.xml"]
        entries["modelDescription.xml"] = entries["modelDescription.xml"].replace(old, new)
    return write_zip(file, entries)


def _xml(flags, step, fixed_step, interfaces, names):
    varying = f'canHandleVariableCommunicationStepSize="{str(not fixed_step).lower()}"'
    kinds = "\n".join(
        f'<{kind} modelIdentifier="drive" {flags} {varying * (kind == "CoSimulation")}>'
        f'<SourceFiles><File name="drive.c"/></SourceFiles></{kind}>'
        for kind in sorted(interfaces, reverse=True)
    )
    variables = "\n".join(
        f'<ScalarVariable name={quoteattr(names.get(name, name))} valueReference="{number}" '
        f"{role}><Real {value}/></ScalarVariable>"
        for number, (name, role, value) in enumerate(_VARIABLES)
    )
    outputs = "".join(
        f'<Unknown index="{index}" dependencies="{"3" * (name == "direct")}"/>'
        for index, (name, role, _) in enumerate(_VARIABLES, 1)
        if role == _OUTPUT
    )
    experiment = f'<DefaultExperiment stepSize="{step}"/>' if step else ""
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="Drive" guid="drive" numberOfEventIndicators="1">
{kinds}
<UnitDefinitions><Unit name="rad/s"/><Unit name="N.m"/></UnitDefinitions>{experiment}
<ModelVariables>
{variables}
</ModelVariables>
<ModelStructure>
<Outputs>{outputs}</Outputs><Derivatives><Unknown index="2"/></Derivatives>
</ModelStructure>
</fmiModelDescription>
"""
