"""The paper's experiments: its controllers trained, exported and validated side by side."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import cosim
import export
import neuralpi
from cosim.commands import (
    Comparison,
    Contender,
    Experiment,
    check_can_validate,
    refuse_foreign_comparison,
    refuse_foreign_files,
    replay_findings,
    typical_scenario,
    write_comparison,
)
from neuralpi.analysis import check_equilibrium
from neuralpi.common.errors import InputError, TrainingDivergedError
from neuralpi.common.files import PathLike
from neuralpi.common.progress import Progress, silent
from neuralpi.runs.folder import default_folder, locked, refuse_other_run
from neuralpi.study.reading import StudyLike
from neuralpi.study.schema import Study, native_plant
from neuralpi.systems.plants import gaps_of

_log = logging.getLogger(__name__)

_LEARNED = {"controller.kp": None, "controller.ki": None, "controller.kd": None}
_NO_DERIVATIVE = {"controller.derivative": False, "controller.derivative_time": None}
_TOGETHER = _LEARNED | {"controller.design": 2}
_ALONE = _LEARNED | {
    "controller.design": 1,
    "validation.max_cost_excess": None,
    "validation.stress.message_loss": None,
    "validation.stress.lost_links": None,
    "conditions.message_loss": None,
    "conditions.message_period": None,
    "conditions.message_delay": None,
    "conditions.lost_links": None,
}
_GAPS_ONLY = (
    _ALONE
    | _NO_DERIVATIVE
    | {
        "controller.setpoint_filter": None,
        "controller.sensor_nodes": None,
        "controller.kind": "none",
        "cost.objective": "agreement",
        # Without external control nothing seeks the set point, to which these thresholds refer.
        "validation.max_transient_cost": None,
        "validation.max_deviation": None,
    }
)
_PID = "LinearPID-Comm"
_CONTROLLERS = {
    "NeuralPI-Comm": _TOGETHER | {"controller.kind": "neural"},
    "NeuralPI-WoComm": _ALONE | {"controller.kind": "neural"},
    "LinearPI-Comm": _TOGETHER | _NO_DERIVATIVE | {"controller.kind": "linear"},
    _PID: _TOGETHER | {"controller.kind": "linear"},
    "DenseNN-Comm": _TOGETHER | {"controller.kind": "dense"},
}
_EDGE_FUNCTIONS = {
    f"Edge-{kind}": _GAPS_ONLY | {"controller.edge_feedback": kind}
    for kind in ("learned", "tanh", "cbrt")
}


def compare(
    study: StudyLike,
    out: PathLike | None = None,
    *,
    device: str = "auto",
    overrides: Mapping[str, Any] | None = None,
    progress: Progress = silent,
) -> Comparison:
    """Train the paper's four controllers, and validate them on one plant and the same scenarios.

    With a derivative term the linear PID is compared too, and for a platoon edge feedback alone.
    All are trained under the study's conditions and requirements. Each has a run folder of its own
    in `out`, and a call that was interrupted goes on when it is repeated.

    Args:
        study: a study of a grid or a platoon, its file, or the name of a built-in one.
        out: the folder; left out, one under `runs/`.
        device: where to train: "auto", "cpu", "cuda" or "mps".
        overrides: new values by dotted key of the study.
        progress: is told of each controller's stages.
    """
    study = neuralpi.load_study(study, overrides)
    nodes = _comparable_nodes(study)
    wanted = [name for name in _CONTROLLERS if name != _PID or study.controller.derivative]
    controllers = _variants(study, {name: _CONTROLLERS[name] for name in wanted})
    edges = _variants(study, _EDGE_FUNCTIONS) if gaps_of(study) else {}
    check_can_validate(controllers["NeuralPI-Comm"], None)
    folder = _folder(study, controllers | edges, out)
    with locked(folder):
        run = partial(_experiment, folder=folder, device=device, progress=progress)
        experiments = run(controllers, "LinearPI-Comm"), run(edges, "Edge-tanh") if edges else None
        progress("Writing the comparison")
        return write_comparison(folder, study, nodes, *experiments)


def _comparable_nodes(study: Study) -> int:
    if (plant := native_plant(study)) is None:
        raise InputError(
            f'plant.kind: compare takes a "grid" or a "platoon", and this is "{study.plant.kind}". '
            'Run the study with controller.kind = "linear", and give its controller.onnx to the '
            'neural study as one of [[baselines]], with kind = "file".'
        )
    if not study.controller.communication:
        raise InputError(
            "controller.communication: three of the four controllers exchange messages, and the "
            "study has no links. Give rows of [from, to] that join all nodes."
        )
    if not study.controller.integral:
        raise InputError(
            "controller.integral: three of the four controllers share effort through the integral "
            "term. Set it to true."
        )
    return plant.nodes


def _variants(study: Study, keys: Mapping[str, Mapping[str, Any]]) -> dict[str, Study]:
    """All are checked before any is trained."""
    studies = {
        name: neuralpi.load_study(study, {"name": f"{study.name[:180]} {name}", **changes})
        for name, changes in keys.items()
    }
    for variant in studies.values():
        if variant.controller.needs_training:
            check_equilibrium(variant)
    return studies


def _folder(study: Study, variants: Mapping[str, Study], out: PathLike | None) -> Path:
    """`out`, or else the first folder under `runs/` that is free or holds this comparison."""
    stem = default_folder(study.model_copy(update={"name": f"{study.name[:45]}-comparison"}))
    folder, attempts = Path(out) if out is not None else stem, count(2)
    while True:
        try:
            for name, variant in variants.items():
                refuse_other_run(folder / name, variant)
                refuse_foreign_files(folder / name, variant)
            refuse_foreign_comparison(folder)
            return folder
        except InputError:
            if out is not None:
                raise
            folder = Path(f"{stem}-{next(attempts)}")


def _experiment(
    variants: Mapping[str, Study], reference: str, folder: Path, device: str, progress: Progress
) -> Experiment:
    contenders = {
        name: _contender(name, study, folder / name, device, _named(name, progress))
        for name, study in variants.items()
    }
    number = typical_scenario(contenders[reference].report)
    for name, one in contenders.items():
        findings = replay_findings(one.run, number, progress=_named(name, progress))
        contenders[name] = replace(one, trace=findings.worst)
    return Experiment(list(contenders.values()), contenders[reference], contenders.get(_PID))


def _contender(name: str, study: Study, folder: Path, device: str, progress: Progress) -> Contender:
    note = ""
    if study.controller.needs_training:
        try:
            neuralpi.train(study, folder, device=device, progress=progress)
        except TrainingDivergedError as error:
            # That is a result too, and the last good weights show what such a controller does.
            note = f"Training stopped early. {error}"
            _log.warning("%s: %s", name, note)
        export.export_controller(folder, progress=progress)
    report = cosim.validate(study, folder, progress=progress)
    # A network with no guarantee may drive the plant to fail, and that too is a result.
    if report.plant_fault and study.controller.kind != "dense":
        raise neuralpi.NeuralPIError(f"{name}: {report.plant_fault} See {report.path}.")
    note = f"{note} {report.plant_fault or ''}".strip()
    return Contender(name, neuralpi.open_run(folder), report, note)


def _named(name: str, progress: Progress) -> Progress:
    def tell(stage: str, done: int = 0, total: int | None = None, note: str = "") -> None:
        progress(f"{name}: {stage}", done, total, note)

    return tell
