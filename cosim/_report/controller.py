"""What can be known of the controller that was validated."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from export.metadata import holds_weights, read_law, weights_sha256
from neuralpi.common.arrays import Array
from neuralpi.runs.checkpoint import Checkpoint, read_checkpoint
from neuralpi.runs.folder import CHECKPOINT, CONTROLLER_ONNX, Run
from neuralpi.runs.goals import Unmet, unmet_goals
from neuralpi.systems.law import ControlLaw

_KINDS = {
    "neural": "Neural-PI controller",
    "linear": "Linear PI controller",
    "dense": "Dense neural network, with no guarantee",
    "none": "No external control",
}


@dataclass(frozen=True, eq=False)
class KnownController:
    law: ControlLaw | None
    """None for someone else's controller."""
    description: str
    losses: Array = field(default_factory=lambda: np.zeros(0))
    linear: ControlLaw | None = None
    """The tuned linear law from which training started."""
    is_the_runs: bool = False
    """Whether it is the one that the run would ship."""
    unmet: list[Unmet] = field(default_factory=list)
    """What its training could not meet."""


def examine(run: Run, file: Path | None) -> KnownController:
    """The run's training counts only if it gave the very weights that `file` holds."""
    checkpoint = _checkpoint(run)
    trained = weights_sha256(checkpoint.law) if checkpoint else None
    law = None
    if file and file.suffix.lower() == ".onnx":
        law = read_law(file)
    elif file and checkpoint and holds_weights(file, checkpoint.law):
        law = checkpoint.law
    is_only_one = checkpoint is None and file == run.path / CONTROLLER_ONNX
    if law is None:
        description = "A controller whose weights cannot be read"
        return KnownController(None, description, is_the_runs=is_only_one)
    if checkpoint is None or weights_sha256(law) != trained:
        description = "A controller with other weights than this run's"
        return KnownController(law, description, is_the_runs=is_only_one)
    description = _KINDS[run.study.controller.kind]
    terms = {
        "communication": law.consensus,
        "a derivative term": law.derivative,
        "no integral term": not law.integrates,
    }
    if present := [words for words, term in terms.items() if term]:
        description += f", with {' and '.join(present)}"
    if not checkpoint.finished:
        description += ", its training unfinished"
    return KnownController(
        law, description, checkpoint.losses, checkpoint.baseline, True, unmet_goals(checkpoint)
    )


def _checkpoint(run: Run) -> Checkpoint | None:
    file = run.path / CHECKPOINT
    return read_checkpoint(file) if file.is_file() else None
