"""From a run folder to the files that were asked for."""

import logging
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress
from pathlib import Path

from export._block import Block
from export._checksum import with_checksum
from export._destination import DEFAULT_NAMES, destination, suffix
from export._fmu import controller_model
from export._modelica import block_name, modelica_bytes
from export._nodes import MANIFEST, manifest, split
from export._onnx import onnx_bytes
from export._provenance import describe
from export._self_check import Cases, probe
from export.metadata import is_export, read_metadata, weights_sha256
from fmu_models.shell.pack import fmu_bytes
from fmu_models.shell.platforms import choose_platforms
from neuralpi.common.errors import InputError, suggestion
from neuralpi.common.files import PathLike, refuse_foreign, write_whole
from neuralpi.common.progress import Progress, silent
from neuralpi.runs.checkpoint import Checkpoint, read_checkpoint
from neuralpi.runs.folder import (
    CHECKPOINT,
    CONTROLLER_ONNX,
    STUDY,
    Run,
    RunLike,
    locked,
    open_run,
    refuse_edited_study,
    train_command,
    trained_law,
)


def export_controller(
    run: RunLike,
    out: PathLike | None = None,
    *,
    format: str = "onnx",
    per_node: bool = False,
    platforms: Sequence[str] | None = None,
    progress: Progress = silent,
) -> Path:
    """Write a run's controller, after checking it, and return the path of the file or folder.

    The same run gives the same bytes. Only an earlier export is replaced. Whether these weights
    passed validation is told by `neuralpi_cli.describe`.

    Args:
        run: a run, or its folder.
        out: the file or folder to write; left out, the result goes into the run folder.
        format: "onnx", "fmu2", "fmu3", "modelica" for a block that is named as its file, or "ssp"
            for the whole loop with its plant.
        per_node: give each node a file of its own, in a folder with a manifest or inside the SSP.
        platforms: an FMU's binaries, such as "linux64", "win64" or "aarch64-darwin"; left out,
            this machine's.
        progress: is told of each file that is built.
    """
    _check_options(format, platforms)
    run = open_run(run)
    refuse_edited_study(run)
    target = destination(run, out, format, per_node)
    is_in_run = run.path.resolve() in target.resolve().parents
    with locked(run.path) if is_in_run else nullcontext():
        progress(_stage(format))
        joint, cases = _controller_of(run, with_torch=format == "onnx")
        parts = list(split(joint, cases)) if per_node else [(joint, cases)]
        if format == "ssp":
            from export._ssp import ssp_bytes
            from export._ssp_plant import plant_of

            plant = plant_of(run.study, joint, platforms)
            files = _files(parts, "fmu2", platforms, progress)
            return write_whole(target, with_checksum(ssp_bytes(run.study, joint, plant, files)))
        if format == "modelica":
            files = [_modelica_file(*part, None if per_node else target) for part in parts]
        else:
            files = _files(parts, format, platforms, progress)
        _warn_of_conversions(joint)
        if not per_node:
            return write_whole(target, files[0][2])
        for _, name, _ in files:
            refuse_foreign(target / name, is_export)
        for _, name, content in files:
            write_whole(target / name, content)
        write_whole(target / MANIFEST, manifest(joint, format, files))
        return target


def _stage(format: str) -> str:
    return f"Exporting as {format}"


def _check_options(format: str, platforms: Sequence[str] | None) -> None:
    if format not in DEFAULT_NAMES:
        raise InputError(
            f"Unknown format '{format}'. Choose among {', '.join(DEFAULT_NAMES)}."
            + suggestion(str(format), DEFAULT_NAMES)
        )
    has_binary = format not in ("onnx", "modelica")
    if platforms and not has_binary:
        kind = "An ONNX" if format == "onnx" else "A Modelica"
        raise InputError(
            f"{kind} file holds no binary, and runs on every platform. "
            "Leave out --platform, or choose --format fmu2, fmu3 or ssp."
        )
    if has_binary:
        for platform in choose_platforms(platforms):
            platform.compiler()  # says how to get one, before any work is done


def _controller_of(run: Run, with_torch: bool) -> tuple[Block, Cases]:
    trained_law(run)  # says what to do where there is no checkpoint
    checkpoint, reference = read_checkpoint(run.path / CHECKPOINT), None
    _refuse_other_seed(run, checkpoint)
    if not checkpoint.finished:
        logging.getLogger(__name__).warning(
            "The training of %s is not finished, and the export holds its weights so far. "
            "To finish it: %s",
            *(run.path, train_command(run)),
        )
    if with_torch and run.study.controller.needs_training:
        from neuralpi.training.reference import torch_step

        reference = torch_step(run)
    return Block(checkpoint.law, describe(run.study, checkpoint)), probe(checkpoint.law, reference)


def _refuse_other_seed(run: Run, checkpoint: Checkpoint) -> None:
    """A checkpoint of release 0.1.0 does not know its study, but its earlier export does."""
    earlier = {}
    with suppress(InputError):
        earlier = read_metadata(run.path / CONTROLLER_ONNX)
    is_same = earlier.get("weights_sha256") == weights_sha256(checkpoint.law)
    if is_same and run.study.controller.needs_training and earlier["seed"] != run.study.seed:
        raise InputError(
            f"seed: {run.path / STUDY} was edited after its controller was trained. "
            f"Set it back to {earlier['seed']}, or train into another folder."
        )


def _warn_of_conversions(joint: Block) -> None:
    formulas = [one.formula(entry) for entry, one in joint.terminals.items() if one.converts]
    if formulas:
        logging.getLogger(__name__).warning(
            "The study's scales and offsets are not inside the exported controller. Apply them "
            "where you connect it: %s%s. `neuralpi inspect --json` lists them.",
            *("; ".join(formulas[:4]), "; ..." * (len(formulas) > 4)),
        )


def _modelica_file(block: Block, cases: Cases, target: Path | None) -> tuple[Block, str, bytes]:
    name = block_name(target.stem) if target else block.name
    return block, f"{name}.mo", modelica_bytes(block, cases, name)


def _files(
    parts: Sequence[tuple[Block, Cases]],
    format: str,
    platforms: Sequence[str] | None,
    progress: Progress,
) -> list[tuple[Block, str, bytes]]:
    """Each block with its file's name and checked content."""

    def build(part: tuple[Block, Cases]) -> bytes:
        if format == "onnx":
            return onnx_bytes(*part)
        return with_checksum(fmu_bytes(controller_model(part[0]), int(format[-1]), platforms))

    contents: list[bytes] = []
    pool = ThreadPoolExecutor(os.cpu_count())  # each thread mostly waits for a compiler
    try:
        for content in pool.map(build, parts):
            contents.append(content)
            progress(_stage(format), len(contents), len(parts))
    finally:
        pool.shutdown(cancel_futures=True)
    built = list(zip(parts, contents, strict=True))
    if format != "onnx" and any(platform.is_host for platform in choose_platforms(platforms)):
        from export._fmu_check import check_fmu

        # FMPy changes the working directory while it loads a binary, so no thread runs by now.
        for (block, cases), content in built:
            check_fmu(content, block, cases)
    return [(block, block.name + suffix(format), content) for (block, _), content in built]
