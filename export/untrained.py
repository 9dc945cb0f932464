"""Exports that need no torch: fixed gains, and a law as its checkpoint states it."""

from pathlib import Path

import numpy as np

from export._block import Block
from export._onnx import onnx_bytes
from export._provenance import describe
from export._self_check import probe
from neuralpi.common.errors import InputError
from neuralpi.common.files import write_whole
from neuralpi.runs.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from neuralpi.runs.folder import (
    CHECKPOINT,
    CONTROLLER_ONNX,
    Run,
    locked,
    train_command,
    trained_law,
)
from neuralpi.runs.shaping import labelling_checkpoints
from neuralpi.systems.untrained import untrained_law


def export_untrained(run: Run, nodes: int) -> Path:
    """Write the run's checkpoint and `controller.onnx`, and return the path of the latter."""
    if run.study.controller.needs_training:
        raise InputError(
            f"The controller of {run.path} has weights to learn. Train first: {train_command(run)}"
        )
    checkpoint = Checkpoint(untrained_law(run.study, nodes), np.zeros(0), finished=True)
    block = Block(checkpoint.law, describe(run.study, checkpoint))
    content = onnx_bytes(block, probe(block.law))
    with locked(run.path), labelling_checkpoints(run.study):
        write_checkpoint(run.path / CHECKPOINT, checkpoint)
        return write_whole(run.path / CONTROLLER_ONNX, content)


def law_onnx(run: Run) -> bytes:
    """The bytes that `export_controller` writes as ONNX, checked against NumPy instead of torch."""
    block = Block(trained_law(run), describe(run.study, read_checkpoint(run.path / CHECKPOINT)))
    return onnx_bytes(block, probe(block.law))
