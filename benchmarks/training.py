"""Training: an episode in eager PyTorch, compiled and fused; scaling; time and memory of a run.

An episode here is what the paper trains on: 300 scenarios over the cost's horizon, in float32,
from the free parameters to their gradients. All three paths compute the same loss.
"""

import multiprocessing
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext

import numpy as np
import torch
from neuralpi.training.fused.rollout import FusedRollout, cores_left_to_the_kernel

import neuralpi
from neuralpi.scenarios.draws import training_scenarios
from neuralpi.training import rollout as reference
from neuralpi.training.episodes import Episodes
from neuralpi.training.objective import transient_objective
from neuralpi.training.plants import model_of
from neuralpi.training.replay import compiled_step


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


def episode(study, path, repeats):
    """The median seconds of an episode after a first one that warms up, and its loss."""
    model = model_of(study, None)
    episodes = Episodes(study, model, torch.device("cpu"))
    controller, objective = episodes.first_controller, transient_objective(study, model.nodes)
    controller.bend(episodes.spans)
    if path == "fused":
        rollout = FusedRollout(model, objective)
    else:
        step = compiled_step() if path == "compiled" else reference.advance
        rollout = reference.ReferenceRollout(model, objective, step=step)
    seconds = []
    with cores_left_to_the_kernel() if path == "fused" else nullcontext():
        for _ in range(repeats + 1):
            start = time.perf_counter()
            loss = rollout(controller(), training_scenarios(study, model.nodes, 0)).loss
            loss.backward()
            seconds.append(time.perf_counter() - start)
    return statistics.median(seconds[1:]), loss.item()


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


def compare_paths():
    reference.STORED_BYTES = float("inf")  # the baselines keep everything, and recompute nothing
    print("| study | eager | torch.compile | fused | eager / fused | compiled / fused |")
    print("|---|---|---|---|---|---|")
    for name in ("ne39", "platoon"):
        study = neuralpi.load_study(name)
        paths = {"fused": 50, "eager": 3, "compiled": 5}
        seconds, losses = zip(*(episode(study, *path) for path in paths.items()), strict=True)
        np.testing.assert_allclose(losses, losses[0], rtol=1e-3)
        fused, eager, compiled = (1e3 * each for each in seconds)
        print(
            f"| {name} | {eager:.0f} ms | {compiled:.0f} ms | {fused:.1f} ms "
            f"| {eager / fused:.0f} | {compiled / fused:.1f} |",
            flush=True,
        )


def scale():
    print("\n| vehicles | fused episode | against 20 |\n|---|---|---|")
    sizes = {20: 50, 200: 10, 2000: 2}
    seconds = {size: episode(platoon_of(size), "fused", n)[0] for size, n in sizes.items()}
    for size, each in seconds.items():
        print(f"| {size:,} | {1e3 * each:.1f} ms | {each / seconds[20]:.1f} |", flush=True)


def whole_runs():
    print("\n| `train`, both stages | time | peak memory of the process |\n|---|---|---|")
    studies = {
        "ne39, in full": neuralpi.load_study("ne39"),
        "2,000 vehicles, 2 episodes": platoon_of(2000, **{"training.episodes": 2}),
    }
    for name, study in studies.items():
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            seconds, megabytes = fresh.submit(whole_run, study).result()
        print(f"| {name} | {seconds:.1f} s | {megabytes:,.0f} MB |", flush=True)


if __name__ == "__main__":
    print(f"{torch.get_num_threads()} threads, PyTorch {torch.__version__}\n")
    compare_paths()
    scale()
    whole_runs()
