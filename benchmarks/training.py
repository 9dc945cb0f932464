"""Training: the generated kernel against PyTorch; scaling; time and memory of a run.

    python benchmarks/training.py [FOLDER]

A rollout here is what the paper trains on: 300 scenarios over the cost's horizon, in float32, from
the free parameters to their gradients. FOLDER, a checkout of release 0.1.0, adds its hand-written
kernel side by side.
"""

import multiprocessing
import os
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import torch

import neuralpi
from neuralpi.training import torch_rollout
from neuralpi.training.episodes import Episodes
from neuralpi.training.fastest import episode_seconds
from neuralpi.training.kernel.rollout import cores_left_to_the_kernel
from neuralpi.training.objective import transient_objective
from neuralpi.training.plants import model_of
from neuralpi.training.problem import Problem
from neuralpi.training.program import Program

EPISODE_OF_0_1 = """
import sys, time, torch, neuralpi
from neuralpi._training.episodes import Episodes
from neuralpi._training.fused.rollout import cores_left_to_the_kernel
from neuralpi._training.plants import model_of

study = neuralpi.load_study(sys.argv[1])
episodes = Episodes(study, model_of(study, None), torch.device("cpu"))
controller, seconds = episodes.first_controller, []
controller.bend(episodes.spans)
with cores_left_to_the_kernel():
    for _ in range(6):
        start = time.perf_counter()
        for episode in range(2):
            losses = episodes.losses(controller(), episode)
            sum(x for x in losses if isinstance(x, torch.Tensor)).backward()
        seconds.append(time.perf_counter() - start)
print(min(seconds[1:]) / 2)
"""


def platoon_of(vehicles, **overrides):
    """The built-in platoon, repeated, with three links at each vehicle."""
    study, half = neuralpi.load_study("platoon"), vehicles // 2
    links = [[i, i % vehicles + 1] for i in range(1, vehicles + 1)]
    links += [[i, i + half] for i in range(1, half + 1)]
    lists = {
        "plant.preferred_speed": study.plant.preferred_speed,
        "plant.rho": study.plant.rho,
        "cost.weight": study.cost.weight,
    }
    keys = {key: np.resize(values, vehicles).tolist() for key, values in lists.items()}
    keys |= {"plant.vehicles": vehicles, "controller.communication": links}
    return neuralpi.load_study("platoon", keys | overrides)


def with_networks(study):
    problem = Problem(study, model_of(study, None))
    problem.first_controller.bend(problem.spans)
    return problem


def rollout_seconds(problem, repeats, *, eager=False):
    """The time to compile, the median of a rollout after one that warms up, and its loss."""
    study, controller = problem.study, problem.first_controller
    objective = transient_objective(study.cost, replace(problem.loop, controller=controller()))
    drawn = problem.draw("training", 0, study.training.batch)
    with tempfile.TemporaryDirectory() as empty, patch.dict(os.environ, NEURALPI_CACHE=empty):
        start = time.perf_counter()
        if eager:
            rollout = torch_rollout.TorchRollout(Program(objective, drawn), "cpu", torch.float32)
        else:
            rollout = problem.rollout(objective, drawn)
        compiling, seconds = time.perf_counter() - start, []
    with nullcontext() if eager else cores_left_to_the_kernel():
        for _ in range(repeats + 1):
            start = time.perf_counter()
            loss = rollout(controller(), drawn).loss
            loss.backward()
            seconds.append(time.perf_counter() - start)
    return compiling, statistics.median(seconds[1:]), loss.item()


def episode_of_0_1(name, folder):
    command = [sys.executable, "-c", EPISODE_OF_0_1, name]
    variables = os.environ | {"PYTHONPATH": "."}
    return float(subprocess.check_output(command, cwd=folder, env=variables))


def whole_run(study):
    """Seconds, and the peak memory of this process in MB."""
    import resource

    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        neuralpi.train(study, folder, device="cpu")
    seconds = time.perf_counter() - start
    if sys.platform == "darwin":
        return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    with open("/proc/self/status") as status:  # noqa: PTH123  (ru_maxrss would count the parent)
        return seconds, next(int(x.split()[1]) for x in status if x.startswith("VmHWM")) * 1024e-6


def compare_paths(folder):
    torch_rollout.STORED_BYTES = float("inf")  # PyTorch keeps everything, and recomputes nothing
    print("| study | eager PyTorch | kernel | eager / kernel | whole episode | in 0.1 |")
    print("|---|---|---|---|---|---|")
    for name in ("ne39", "platoon"):
        problem = with_networks(neuralpi.load_study(name))
        _, kernel, loss = rollout_seconds(problem, 50)
        _, eager, reference = rollout_seconds(problem, 2, eager=True)
        np.testing.assert_allclose(loss, reference, rtol=1e-3)
        whole = episode_seconds(Episodes(problem))
        before = f"{1e3 * episode_of_0_1(name, folder):.1f} ms" if folder else ""
        print(
            f"| {name} | {1e3 * eager:.0f} ms | {1e3 * kernel:.1f} ms | {eager / kernel:.0f} "
            f"| {1e3 * whole:.1f} ms | {before} |",
            flush=True,
        )


def scale():
    print("\n| vehicles | tracing and compiling | rollout | against 20 |\n|---|---|---|---|")
    seconds = {}
    for size, repeats in {20: 50, 200: 10, 2000: 2}.items():
        compiling, seconds[size], _ = rollout_seconds(with_networks(platoon_of(size)), repeats)
        times = f"{compiling:.1f} s | {1e3 * seconds[size]:.1f} ms"
        print(f"| {size:,} | {times} | {seconds[size] / seconds[20]:.1f} |", flush=True)


def whole_runs():
    print("\n| `train`, both stages | time | peak memory of the process |\n|---|---|---|")
    studies = {
        "ne39, in full": neuralpi.load_study("ne39"),
        "2,000 vehicles, 2 episodes on J alone": platoon_of(
            2000, **{"training.episodes": 2, "training.settling_batch": 0}
        ),
    }
    for name, study in studies.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            seconds, megabytes = fresh.submit(whole_run, study).result()
        print(f"| {name} | {seconds:.1f} s | {megabytes:,.0f} MB |", flush=True)


if __name__ == "__main__":
    print(f"{torch.get_num_threads()} threads, PyTorch {torch.__version__}\n")
    compare_paths(sys.argv[1] if sys.argv[1:] else None)
    scale()
    whole_runs()
