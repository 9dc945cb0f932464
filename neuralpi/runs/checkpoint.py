"""`checkpoint.safetensors`: the law, the loss so far, and what resuming needs. Free of torch."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.common.files import refuse_foreign, write_whole
from neuralpi.runs.law_storage import flatten_law, rebuild_law
from neuralpi.runs.results import withdraw_report
from neuralpi.systems.law import ControlLaw

_FORMAT = 1
_RESUME = "resume."
_BASELINE = "baseline."
_STUDY_KEYS: ContextVar[Mapping[str, str] | None] = ContextVar("study_keys", default=None)


@dataclass(frozen=True, eq=False)
class Checkpoint:
    law: ControlLaw
    losses: Array
    """The mean transient cost of each episode so far, in the stage that `law` belongs to."""
    finished: bool
    resume: dict[str, Any] = field(default_factory=dict)
    """The free parameters and the optimiser's state, as arrays by name."""
    baseline: ControlLaw | None = None
    """The tuned linear law from which the networks started."""
    device: str = ""
    """Where its last episodes ran: "cpu", "cuda" or "mps". Release 0.1.0 recorded none."""


@contextmanager
def made_by(keys: Mapping[str, str]) -> Iterator[None]:
    """Each checkpoint that is written within this block records these digests of a study's keys."""
    token = _STUDY_KEYS.set(keys)
    try:
        yield
    finally:
        _STUDY_KEYS.reset(token)


def recorded_keys(path: Path) -> dict[str, str] | None:
    """Of the study that made a checkpoint. Release 0.1.0 recorded none."""
    with _opened(path) as (_, header):
        return header.get("study")


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    """A report on the weights that are replaced is withdrawn first."""
    outline, arrays = flatten_law(checkpoint.law)
    arrays["losses"] = checkpoint.losses
    arrays |= {_RESUME + name: array for name, array in checkpoint.resume.items()}
    header: dict[str, Any] = {"format": _FORMAT, "finished": checkpoint.finished, "law": outline}
    if keys := _STUDY_KEYS.get():
        header["study"] = keys
    if checkpoint.device:
        header["device"] = checkpoint.device
    if checkpoint.baseline:
        header["baseline"], linear = flatten_law(checkpoint.baseline)
        arrays |= {_BASELINE + name: array for name, array in linear.items()}
    packed = {name: np.array(array, order="C") for name, array in arrays.items()}
    content = safetensors.numpy.save(packed, {"neuralpi": json.dumps(header)})
    if not path.is_file() or path.read_bytes() != content:
        refuse_foreign(path, _is_checkpoint)
        withdraw_report(path.parent)
        write_whole(path, content)


def read_checkpoint(path: Path) -> Checkpoint:
    with _opened(path) as (file, header):
        arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        baseline = None
        if "baseline" in header:
            baseline = rebuild_law(header["baseline"], arrays_under(_BASELINE, arrays))
        resume = arrays_under(_RESUME, arrays)
        law = rebuild_law(header["law"], arrays)
        device = str(header.get("device", ""))
        return Checkpoint(law, arrays["losses"], header["finished"], resume, baseline, device)


def _is_checkpoint(path: Path) -> bool:
    with _opened(path):
        return True


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, dict[str, Any]]]:
    try:
        with safetensors.safe_open(path, "numpy") as file:
            header = json.loads(file.metadata()["neuralpi"])
            if (format := header["format"]) != _FORMAT:
                raise InputError(f"{path} has format {format}. Upgrade neuralpi to open it.")
            yield file, header
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged, or is no checkpoint of neuralpi ({error}). "
            "Restore it, or remove it and train again."
        ) from None


def arrays_under(prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    return {k.removeprefix(prefix): array for k, array in arrays.items() if k.startswith(prefix)}
