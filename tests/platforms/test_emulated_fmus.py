"""FMUs for Windows under Wine, and for ARM under qemu-user, against the same loop on Linux."""

import io
from pathlib import Path

import fmpy
import numpy as np
import pytest
from numpy.testing import assert_allclose

from cosim._fmu import lockstep
from export import export_controller
from fmu_models import build_plant
from tests.export.laws import run_of, study_of

pytestmark = pytest.mark.slow


def header(fmi, study, descriptions):
    lines = [
        f"#define FMI {fmi}",
        f"#define NODES {study.plant.nodes}",
        f"#define SETPOINT {study.plant.frequency}",
        f"#define SAMPLE_TIME {study.controller.sample_time}",
        "#define SAMPLES 300",
    ]
    for role, description in descriptions.items():
        lines.append(f'#define {role.upper()}_TOKEN "{description.guid}"')
        references = {one.name: one.valueReference for one in description.modelVariables}
        for stem in "yud" if role == "plant" else "yu":
            listed = (str(references[f"{stem}[{k + 1}]"]) for k in range(study.plant.nodes))
            lines.append(f"static const unsigned {role}_{stem}[] = {{{', '.join(listed)}}};")
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("fmi", [2, 3])
def test_the_loop_runs_as_on_linux(host, emulated, fmi, tmp_path):
    study, names = study_of("grid"), [host.platform.name, emulated.platform.name]
    run = run_of(study, tmp_path / "run")
    files = {
        "plant": build_plant(study, tmp_path / "plant.fmu", fmi=fmi, platforms=names),
        "controller": export_controller(run, format=f"fmu{fmi}", platforms=names),
    }
    descriptions = {role: fmpy.read_model_description(file) for role, file in files.items()}
    (tmp_path / "loop.h").write_text(header(fmi, study, descriptions))
    for role, file in files.items():
        fmpy.extract(file, tmp_path / role)

    def trace(machine):
        name = machine.platform.name
        folder = {"x86_64-linux": "linux64", "x86_64-windows": "win64"}.get(name, name)
        pattern = f"binaries/{folder if fmi == 2 else name}/*"
        binaries = [
            next(tmp_path.glob(f"{role}/{pattern}")).relative_to(tmp_path) for role in files
        ]
        source = Path(__file__).with_name("closed_loop.c")
        program = machine.compile(
            tmp_path, f"-I{tmp_path}", f"-I{Path(lockstep.__file__).parent}", source
        )
        return np.loadtxt(io.StringIO(machine.run(program, *binaries)))

    expected = trace(host)
    assert expected.shape == (300, 2 * study.plant.nodes) and np.ptp(expected, axis=0).min() > 1e-4
    assert_allclose(trace(emulated), expected, rtol=0, atol=1e-10)
