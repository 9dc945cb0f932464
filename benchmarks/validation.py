"""Speed of validation on the grid FMU against a plain FMPy loop, and its memory as it grows."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import fmpy
import numpy as np
import onnxruntime
import psutil
from fmpy.fmi2 import FMU2Slave

import cosim
import neuralpi
from cosim._validation.validate import run_campaign
from cosim._workers.pool import usable_cores

# The speed of a controller does not depend on how well it is trained.
TRAINING = {"training.episodes": 30, "training.batch": 32, "training.settling_batch": 16}
SAMPLES = 3000
LOAD_SAMPLE = 50
REQUIREMENTS = [
    {"name": f"{signal} {metric}", "signal": signal, "metric": metric, "max": 1e3} | keys
    for signal, metric, keys in (
        ("y", "min", {}),
        ("y", "rate", {"over": 0.5}),
        ("y", "settling_time", {"band": 0.01}),
        ("y", "time_outside", {"band": 0.02}),
        ("e", "rms", {}),
        ("e", "absolute_integral", {}),
        ("u", "travel", {}),
        ("u", "noise", {}),
        ("u", "integral", {}),
        ("theta", "peak", {}),
    )
]


def plain_loop(run: Path, scenarios: int) -> float:
    """Scenario-steps a second: one instance, one inference a step, and nothing measured."""
    folder = fmpy.extract(run / "plant.fmu")
    model = fmpy.read_model_description(folder)
    references = {variable.name: variable.valueReference for variable in model.modelVariables}
    y, u, d = ([references[f"{name}[{i}]"] for i in range(1, 11)] for name in "yud")
    fmu = FMU2Slave(
        guid=model.guid, unzipDirectory=folder, modelIdentifier=model.coSimulation.modelIdentifier
    )
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(run / "controller.onnx", options)
    fmu.instantiate()
    start = time.perf_counter()
    for scenario in range(scenarios):
        fmu.reset()
        fmu.setupExperiment(startTime=0.0)
        fmu.enterInitializationMode()
        fmu.exitInitializationMode()
        feed = {"y_ref": np.array([[60.0]]), "s": np.zeros((1, 10))}
        for sample in range(SAMPLES):
            if sample == LOAD_SAMPLE:
                fmu.setReal([d[scenario % 10]], [0.5])
            feed["y"] = np.array([fmu.getReal(y)])
            action, feed["s"] = session.run(["u", "s_next"], feed)
            fmu.setReal(u, action[0].tolist())
            fmu.doStep(sample / 100, 0.01)
    seconds = time.perf_counter() - start
    fmu.freeInstance()
    shutil.rmtree(folder)
    return scenarios * SAMPLES / seconds


def campaign(run: Path, scenarios: int, workers: int) -> float:
    """Scenario-steps a second, with the start of the workers and the checks counted in."""
    # The check for chatter would run the scenarios a second time.
    keys = {"validation.scenarios": scenarios, "validation.max_delay_chatter": None}
    start = time.perf_counter()
    run_campaign(run, overrides=keys, workers=workers)
    return scenarios * SAMPLES / (time.perf_counter() - start)


def cost_of_requirements(run: Path) -> float:
    """By what share ten of them raise a campaign's CPU time, at the best of three runs each."""

    def seconds(requirements: list[dict]) -> float:
        keys = {"validation.max_delay_chatter": None, "requirements": requirements}
        start = sum(os.times()[:4])
        run_campaign(run, overrides=keys, workers=1)
        return sum(os.times()[:4]) - start

    without, with_ten = np.min([(seconds([]), seconds(REQUIREMENTS)) for _ in range(3)], axis=0)
    return with_ten / without - 1


def command(run: Path, *settings: str) -> tuple[float, float, float]:
    """The seconds that `neuralpi validate` takes, its peak MB, and that of its largest worker."""
    options = [word for setting in settings for word in ("--set", setting)]
    start = time.perf_counter()
    words = [sys.executable, "-m", "neuralpi_cli", "validate", run, "--quiet", *options]
    process = psutil.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    own = worker = 0
    while process.poll() is None:
        try:
            own = max(own, process.memory_info().rss)
            worker = max([worker, *(child.memory_info().rss for child in process.children())])
        except psutil.Error:
            pass  # it ended between two looks
        time.sleep(0.1)
    if process.returncode not in (0, 1):
        raise SystemExit(f"neuralpi validate ended with status {process.returncode}")
    return time.perf_counter() - start, own / 1e6, worker / 1e6


def memory_by_duration(run: Path) -> None:
    """A whole batch, so that anything kept of each sample of each scenario would show."""
    keys = {"controller.kind": "linear", "controller.kp": 20, "controller.ki": 40}
    keys |= {"validation.scenarios": 1, "validation.max_delay_chatter": None}
    cosim.validate("ne39", run, overrides=keys)
    tables = (", ".join(f"{k} = {json.dumps(v)}" for k, v in one.items()) for one in REQUIREMENTS)
    ten = f"[{', '.join(f'{{{table}}}' for table in tables)}]"
    print("\n| 80 scenarios of ne39 | peak MB | MB of a worker |")
    print("|---|---|---|")
    for duration, requirements in ((30, ten), (300, ten), (300, "[]")):
        settings = f"validation.duration={duration}", f"requirements={requirements}"
        _, own, worker = command(run, "validation.scenarios=80", *settings)
        count = "ten" if requirements == ten else "no"
        print(f"| of {duration} s, with {count} requirements | {own:.0f} | {worker:.0f} |")


def main(run: Path) -> None:
    neuralpi.train(neuralpi.load_study("ne39", TRAINING), run)
    cosim.validate(run, overrides={"validation.scenarios": 1})
    cores, plain = usable_cores(), plain_loop(run, 10)
    print("| ne39, 30 s a scenario | scenario-steps a second | times the plain loop |")
    print("|---|---|---|")
    print(f"| plain FMPy and ONNX Runtime loop | {plain:,.0f} | 1.0 |")
    for scenarios, workers in dict.fromkeys([(300, 1), (300, cores), (1600, cores)]):
        speed = campaign(run, scenarios, workers)
        title = f"campaign of {scenarios:,}, {workers} worker{'s' * (workers > 1)}"
        print(f"| {title} | {speed:,.0f} | {speed / plain:.1f} |")
    print(f"\nTen requirements add {cost_of_requirements(run):.0%} to the CPU time.")
    print("\n| `neuralpi validate` on ne39, with its report | s | peak MB | MB of a worker |")
    print("|---|---|---|---|")
    for scenarios, duration in ((300, 30), (300, 1), (30_000, 1)):
        figures = command(
            run, f"validation.scenarios={scenarios}", f"validation.duration={duration}"
        )
        print(
            "| {:,} scenarios of {} s | {:.1f} | {:.0f} | {:.0f} |".format(
                scenarios, duration, *figures
            )
        )
    memory_by_duration(run.with_name("fixed"))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch) / "run")
