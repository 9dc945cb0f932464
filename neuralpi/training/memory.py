"""Refusing, before anything is allocated, a study that cannot fit."""

import math
from pathlib import Path

import psutil
import torch

from neuralpi.common.errors import InputError
from neuralpi.study.fields import MAX_STEPS
from neuralpi.study.schema import Study
from neuralpi.training import rollout as reference
from neuralpi.training.fused import rollout as fused
from neuralpi.training.objective import CANDIDATES, settling_steps
from neuralpi.training.plants import Model

_VECTOR_BYTES = 64
_COPIES_OF_A_WEIGHT = 40
"""Parameters, gradients, Adam's moments, autograd's intermediates and the checkpoint."""
_COPIES_OF_A_LOAD = 6


def check_memory(study: Study, model: Model, device: torch.device, is_fused: bool) -> None:
    if settling_steps(study) > 5 * MAX_STEPS:
        raise InputError(
            f"training.settling_time: takes more than {5 * MAX_STEPS:,} samples. Shorten it."
        )
    needs = memory_needs(study, model, is_fused)
    total, free = sum(needs.values()), free_memory(device)
    if total > free:
        key = max(needs, key=lambda name: needs[name])
        raise InputError(
            f"{key}: training would need about {total / 1e9:,.1f} GB of memory, and the "
            f"{device.type} has {free / 1e9:,.1f} GB free. Lower {key}."
        )


def memory_needs(study: Study, model: Model, is_fused: bool) -> dict[str, float]:
    """Bytes, under the key that lowers each part most."""
    config, nodes = study.training, model.nodes
    settling_batch = min(config.settling_batch, config.batch)
    units, weights = study.controller.units, 3 * 4 * nodes * study.controller.units
    if study.controller.kind == "dense":
        weights = 3 * (2 * nodes + units) * units
    needs = {
        "controller.units": 8.0 * _COPIES_OF_A_WEIGHT * weights,
        "training.batch": 8.0 * _COPIES_OF_A_LOAD * config.batch * nodes,
        "training.settling_batch": 8.0 * _COPIES_OF_A_LOAD * CANDIDATES * settling_batch * nodes,
        "cost.steps": 0.0,
        "training.settling_time": 0.0,
    }
    runs = [("training.batch", "cost.steps", config.batch, study.cost.steps, 0)]
    long_run = (
        "training.settling_batch",
        "training.settling_time",
        settling_batch,
        settling_steps(study),
    )
    runs += [(*long_run, delay) for delay in {0, config.delay} if settling_batch]
    for batch_key, steps_key, batch, steps, delay in runs:
        if is_fused:
            shares = min(fused.MOST_SHARES, math.ceil(batch / 16))
            segment = fused.segment_length(nodes, steps, delay, _VECTOR_BYTES)
            frames = (segment + steps / segment) * (4 + 2 * delay) * nodes
            needs[steps_key] += min(shares, torch.get_num_threads()) * frames * _VECTOR_BYTES
            needs["controller.units"] += 8 * shares * weights
        else:
            links = len(study.controller.communication or ())
            stored = 4 * reference.stored_per_sample(model, links, batch)
            segment = reference.segment_length(steps, stored)
            needs[batch_key] += stored * (segment + steps / segment / 4)
    return needs


def free_memory(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    free = psutil.virtual_memory().available
    try:  # a container may have less than its host
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return free
