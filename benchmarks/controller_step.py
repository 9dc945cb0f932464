"""What one step of an exported controller costs, in C, through FMI and in ONNX Runtime.

    python benchmarks/controller_step.py [RUN ...]

With no run, the built-in studies are trained for a few episodes: a step costs the same for any
weights. Inputs change at every step and cover all pieces of the curves. Times are the least CPU
time of several repeats, on one thread.
"""

import subprocess
import sys
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import onnxruntime

from export import export_controller
from export._self_check import probe
from neuralpi import Run, load_study, open_run, train
from neuralpi.common.compiler import find_compiler
from neuralpi.runs.folder import trained_law

BATCHES = (1, 75, 150)
PROGRAM = r"""
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "controller.h"
#include "fmi2Functions.h"
#include "variables.h"

enum { INPUTS = CONTROLLER_NODES + 1 + CONTROLLER_EDGES, STEPS = 200000 };
static double rows[ROWS][INPUTS + CONTROLLER_NODES]; /* y, y_ref, eta, then s */

static void plain(void) {
    static Controller c;
    for (long k = 0; k < STEPS; k++) {
        memcpy(&c, rows[k % ROWS], INPUTS * sizeof(double));
        memcpy(c.s, rows[k % ROWS] + INPUTS, sizeof c.s);
        if (controller_step(&c)) exit(1);
    }
}

static void through_fmi(void) {
    fmi2Component fmu = fmi2Instantiate("c", fmi2CoSimulation, MODEL_TOKEN, "", NULL, 0, 0);
    fmi2ValueReference references[INPUTS + CONTROLLER_NODES];
    double u[CONTROLLER_NODES];
    for (int k = 0; k < INPUTS + CONTROLLER_NODES; k++) references[k] = k + 1;
    if (fmi2EnterInitializationMode(fmu) || fmi2ExitInitializationMode(fmu)) exit(1);
    for (long k = 0; k < STEPS; k++)
        if (fmi2SetReal(fmu, references, INPUTS, rows[k % ROWS]) ||
            fmi2DoStep(fmu, k * CONTROLLER_SAMPLE_TIME, CONTROLLER_SAMPLE_TIME, 1) ||
            fmi2GetReal(fmu, references + INPUTS, CONTROLLER_NODES, u))
            exit(1);
    fmi2FreeInstance(fmu);
}

int main(void) {
    if (fread(rows, sizeof rows, 1, stdin) != 1) return 1;
    for (int repeat = 0; repeat < 10; repeat++) {
        const clock_t start = clock();
        (repeat % 2 ? through_fmi : plain)();
        printf("%g\n", 1e6 * (double)(clock() - start) / CLOCKS_PER_SEC / STEPS);
    }
    return 0;
}
"""


def c_times(fmu: Path, inputs: dict, folder: Path) -> list[float]:
    zipfile.ZipFile(fmu).extractall(folder)
    sources = folder / "sources"
    (sources / "main.c").write_text(PROGRAM)
    rows = np.hstack([inputs[name] for name in ("y", "y_ref", "eta", "s") if name in inputs])
    flags = ["-std=c99", "-O2", "-ffp-contract=off", "-Istandard", f"-DROWS={len(rows)}"]
    flags.append("-DFMI2_OVERRIDE_FUNCTION_PREFIX")
    files = ["main.c", "controller.c", "fmu.c"]
    subprocess.run([*find_compiler(), *flags, *files, "-lm", "-o", "main"], cwd=sources, check=True)
    printed = subprocess.check_output([sources / "main"], input=rows.tobytes())
    return np.array(printed.split(), dtype=float).reshape(-1, 2).min(axis=0).tolist()


def onnx_time(file: Path, inputs: dict, batch: int) -> float:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(file, options)
    feeds = [{k: np.roll(v, 7 * n, axis=0)[:batch] for k, v in inputs.items()} for n in range(200)]
    times = []
    for _ in range(20):
        start = time.process_time()
        for feed in feeds:
            session.run(None, feed)
        times.append(time.process_time() - start)
    return 1e6 * min(times) / len(feeds) / batch


def row(run: Run, folder: Path) -> str:
    inputs = probe(trained_law(run)).inputs
    onnx = export_controller(run, folder / "controller.onnx")
    fmu = export_controller(run, folder / "controller.fmu", format="fmu2")
    times = c_times(fmu, inputs, folder) + [onnx_time(onnx, inputs, batch) for batch in BATCHES]
    sizes = [f"{file.stat().st_size / 1000:.0f}" for file in (fmu, onnx)]
    return " | ".join(["", run.study.name, *sizes, *(f"{t:.2f}" for t in times), ""]).strip()


def main() -> None:
    headings = ["study", "FMU (kB)", "ONNX (kB)", "C (µs)", "FMI set, step, get (µs)"]
    headings += [f"ONNX at batch {batch} (µs a row)" for batch in BATCHES]
    print("|", " | ".join(headings), "|\n" + "|---" * len(headings) + "|")
    with tempfile.TemporaryDirectory() as scratch:
        brief = {"training.episodes": 4, "training.batch": 8}
        runs = [open_run(path) for path in sys.argv[1:]] or [
            train(load_study(name, brief), Path(scratch, name)) for name in ("ne39", "platoon")
        ]
        for number, run in enumerate(runs):
            print(row(run, Path(scratch, str(number))))


if __name__ == "__main__":
    main()
