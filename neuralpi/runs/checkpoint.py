"""`checkpoint.safetensors`: the law, the loss so far, and what resuming needs. Free of torch."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.common.files import write_whole
from neuralpi.systems.law import ControlLaw
from neuralpi.runs.law_storage import flatten_law, rebuild_law

_FORMAT = 1
_RESUME = "resume."
_BASELINE = "baseline."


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


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    outline, arrays = flatten_law(checkpoint.law)
    arrays["losses"] = checkpoint.losses
    arrays |= {_RESUME + name: array for name, array in checkpoint.resume.items()}
    header = {"format": _FORMAT, "finished": checkpoint.finished, "law": outline}
    if checkpoint.baseline:
        header["baseline"], linear = flatten_law(checkpoint.baseline)
        arrays |= {_BASELINE + name: array for name, array in linear.items()}
    packed = {name: np.array(array, order="C") for name, array in arrays.items()}
    write_whole(path, safetensors.numpy.save(packed, {"neuralpi": json.dumps(header)}))


def read_checkpoint(path: Path) -> Checkpoint:
    try:
        with safetensors.safe_open(path, "numpy") as file:
            header = json.loads(file.metadata()["neuralpi"])
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if header["format"] != _FORMAT:
            raise InputError(f"{path} has format {header['format']}. Upgrade neuralpi to open it.")
        baseline = None
        if "baseline" in header:
            baseline = rebuild_law(header["baseline"], arrays_under(_BASELINE, arrays))
        resume = arrays_under(_RESUME, arrays)
        law = rebuild_law(header["law"], arrays)
        return Checkpoint(law, arrays["losses"], header["finished"], resume, baseline)
    except (safetensors.SafetensorError, OSError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"{path} is damaged, or is no checkpoint of neuralpi ({error}). "
            "Restore it, or remove it and train again."
        ) from None


def arrays_under(prefix: str, arrays: dict[str, Any]) -> dict[str, Any]:
    return {k.removeprefix(prefix): array for k, array in arrays.items() if k.startswith(prefix)}
