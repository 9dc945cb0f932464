"""From a run folder to the file that was asked for."""

from collections.abc import Sequence
from pathlib import Path

from export._block import Block
from export._metadata import describe
from export._onnx import onnx_bytes
from export._self_check import probe
from neuralpi._checkpoint import read_checkpoint
from neuralpi._files import PathLike, write_whole
from neuralpi._progress import Progress, silent
from neuralpi._run import CHECKPOINT, CONTROLLER_ONNX, RunLike, locked, open_run, trained_law


def export_controller(
    run: RunLike,
    out: PathLike | None = None,
    *,
    format: str = "onnx",
    per_node: bool = False,
    platforms: Sequence[str] | None = None,
    progress: Progress = silent,
) -> Path:
    """Write a run's controller as ONNX."""
    run = open_run(run)
    law, reference = trained_law(run), None
    if run.study.controller.needs_training:
        from neuralpi._training.reference import torch_step

        reference = torch_step(run)
    block = Block(law, describe(run.study, read_checkpoint(run.path / CHECKPOINT)))
    content = onnx_bytes(block, probe(law, reference))
    with locked(run.path):
        return write_whole(out or run.path / CONTROLLER_ONNX, content)
