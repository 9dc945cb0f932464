"""Refusing, before anything large is allocated, a study that cannot fit."""

from collections.abc import Mapping
from pathlib import Path

import psutil
import torch

from neuralpi.common.errors import InputError
from neuralpi.study.controller import Controller

_COPIES_OF_A_WEIGHT = 72
"""Parameters, gradients and their shares, Adam's moments, intermediates and the checkpoint."""


def weight_bytes(config: Controller, nodes: int) -> float:
    units = config.units
    weights = 3 * (2 * nodes + units) * units if config.kind == "dense" else 3 * 4 * nodes * units
    return 8.0 * _COPIES_OF_A_WEIGHT * weights


def check_memory(needs: Mapping[str, float], device: torch.device) -> None:
    """`needs` are bytes, under the key that lowers each part most."""
    total, free = sum(needs.values()), free_memory(device)
    if total > free:
        key = max(needs, key=lambda name: needs[name])
        raise InputError(
            f"{key}: training would need about {total / 1e9:,.1f} GB of memory, and the "
            f"{device.type} has {free / 1e9:,.1f} GB free. Lower {key}."
        )


def free_memory(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    free = psutil.virtual_memory().available
    try:  # a container may have less than its host
        return min(free, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return free
