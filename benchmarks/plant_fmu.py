"""What a plant FMU costs to build, and to step from C.

    python benchmarks/plant_fmu.py

Each step sets all actions, advances one sample time and reads all outputs. The actions are a
proportional feedback and the loads change every 4 s, so the plant never comes to rest. Times are
CPU times on one thread; a build includes the C compiler and starts from an empty cache.
"""

import itertools
import os
import subprocess
import tempfile
import zipfile
from pathlib import Path

import fmpy
import numpy as np

from fmu_models import build_plant
from neuralpi import Study, load_study
from neuralpi.common.compiler import find_compiler

PROGRAM = r"""
#include <stdio.h>
#include <stdlib.h>
#include <time.h>

#include "fmi2Functions.h"

int main(void) {
    static fmi2ValueReference u[NODES], d[NODES], y[NODES];
    static double action[NODES], output[NODES], rest[NODES];
    fmi2Component fmu = fmi2Instantiate("p", fmi2CoSimulation, TOKEN, "", NULL, 0, 0);
    for (int i = 0; i < NODES; i++)
        if (scanf("%u %u %u", u + i, d + i, y + i) != 3) return 1;
    if (fmi2EnterInitializationMode(fmu) || fmi2ExitInitializationMode(fmu) ||
        fmi2GetReal(fmu, y, NODES, rest))
        return 1;
    const clock_t start = clock();
    long k = 0;
    do {
        const double load = 2.0 * rand() / RAND_MAX - 1;
        if (fmi2SetReal(fmu, d + rand() % NODES, 1, &load)) return 1;
        for (const long end = k + 400; k < end; k++) {
            if (fmi2SetReal(fmu, u, NODES, action) || fmi2DoStep(fmu, k * STEP, STEP, 1) ||
                fmi2GetReal(fmu, y, NODES, output))
                return 1;
            for (int i = 0; i < NODES; i++) action[i] = 3 * (rest[i] - output[i]);
        }
    } while (clock() - start < CLOCKS_PER_SEC);
    printf("%g\n", 1e6 * (double)(clock() - start) / CLOCKS_PER_SEC / k);
    return 0;
}
"""


def large_study(plant: dict) -> Study:
    controller = {"kind": "linear", "sample_time": 0.01, "setpoint": 1.0, "kp": 1.0, "ki": 1.0}
    return load_study({"format": 1, "plant": plant, "controller": controller})


def studies() -> dict[str, Study]:
    random = np.random.default_rng(0)
    pairs = itertools.combinations(range(1, 401), 2)
    grid = {
        "kind": "grid",
        "inertia": random.uniform(0.5, 2, 400).tolist(),
        "damping": 0.3,
        "angle": random.uniform(-0.3, 0.3, 400).tolist(),
        "lines": [[i, j, random.uniform(0.01, 0.06)] for i, j in pairs],
    }
    platoon = {"kind": "platoon", "vehicles": 2000, "preferred_speed": 5.5}
    detailed = {"validation.model": "detailed"}
    return {
        "ne39": load_study("ne39"),
        "ne39, detailed": load_study("ne39", detailed),
        "platoon": load_study("platoon"),
        "platoon, detailed": load_study("platoon", detailed),
        "2,000 vehicles": large_study(platoon),
        "400 machines, 79,800 lines": large_study(grid),
    }


def step_time(study: Study, fmu: Path, folder: Path) -> float:
    with zipfile.ZipFile(fmu) as archive:
        archive.extractall(folder)
    description = fmpy.read_model_description(fmu, validate=False)
    references = {v.name: v.valueReference for v in description.modelVariables}
    nodes = range(1, study.plant.nodes + 1)
    (folder / "main.c").write_text(PROGRAM)
    options = [f"-DNODES={len(nodes)}", f"-DSTEP={study.controller.sample_time}"]
    options += [f'-DTOKEN="{description.guid}"', "-Isources/standard", "-O2", "-o", "main"]
    [binary] = folder.glob("binaries/*/*")
    subprocess.run([*find_compiler(), *options, "main.c", binary], cwd=folder, check=True)
    wiring = " ".join(str(references[f"{name}[{i}]"]) for i in nodes for name in "udy")
    return float(subprocess.check_output([folder / "main"], input=wiring, text=True))


def main() -> None:
    print("| plant | build, s | FMU, kB | step, µs |\n|---|---:|---:|---:|")
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["NEURALPI_CACHE"] = scratch
        for k, (name, study) in enumerate(studies().items()):
            before = sum(os.times()[:4])
            fmu = build_plant(study, Path(scratch, f"{k}.fmu"))
            build = sum(os.times()[:4]) - before
            step = step_time(study, fmu, Path(scratch, str(k)))
            print(
                f"| {name} | {build:.1f} | {fmu.stat().st_size / 1e3:,.0f} | {step:,.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
