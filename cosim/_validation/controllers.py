"""The controller that is validated: the run's own, or a file that the user gives."""

import math
import zipfile
from pathlib import Path

import numpy as np

from cosim._controller import ControllerInfo, ControllerSource
from cosim._observations import Observations, observing
from cosim._onnx_controller import onnx_source
from cosim._plant import PlantInfo
from export.metadata import is_export, read_law, read_metadata, weights_sha256
from neuralpi.common.errors import InputError
from neuralpi.common.files import write_whole
from neuralpi.runs.checkpoint import read_checkpoint
from neuralpi.runs.folder import CHECKPOINT, CONTROLLER_ONNX, STUDY, Run
from neuralpi.runs.law_storage import flatten_law
from neuralpi.scenarios.plan import Plan
from neuralpi.scenarios.spellings import links_of
from neuralpi.study.other_controller import OtherController
from neuralpi.study.schema import Study, per_node
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.untrained import untrained_law


def missing_files(study: Study, home: Run | None, stage: Path, nodes: int) -> dict[str, Path]:
    """Make in `stage` what the run lacks or has only for older weights, without training."""
    from export.untrained import export_untrained, law_onnx

    if home and (home.path / CONTROLLER_ONNX).is_file() and not _is_stale(home.path):
        return {}
    if home and (home.path / CHECKPOINT).is_file():
        return {CONTROLLER_ONNX: write_whole(stage / CONTROLLER_ONNX, law_onnx(home))}
    if study.controller.needs_training:
        return {}
    onnx = export_untrained(Run(stage, home.study if home else study), nodes)
    return {CONTROLLER_ONNX: onnx, CHECKPOINT: stage / CHECKPOINT}


def _is_stale(folder: Path) -> bool:
    """A file that somebody has changed is not: it is judged as it is."""
    file = folder / CONTROLLER_ONNX
    if not (folder / CHECKPOINT).is_file():
        return False
    saved = read_checkpoint(folder / CHECKPOINT)
    try:
        metadata = read_metadata(file)
    except InputError:
        return False
    stated = metadata.get("weights_sha256"), metadata.get("finished")
    return stated != (weights_sha256(saved.law), saved.finished) and is_export(file)


def doubts_about(study: Study, onnx: Path, checkpoint_file: Path | None) -> list[str]:
    """Why the run's own controller may not be the one that its user has in mind."""
    if checkpoint_file is None:
        return []
    checkpoint = read_checkpoint(checkpoint_file)
    if not (study.controller.needs_training or _is_fixed_by(study, checkpoint.law)):
        raise InputError(
            f"The {STUDY} in {checkpoint_file.parent} was edited after its controller was made. "
            f"Undo that, or remove {CHECKPOINT} and {CONTROLLER_ONNX} to have them made anew."
        )
    if read_metadata(onnx).get("weights_sha256") != weights_sha256(checkpoint.law):
        return [f"{CONTROLLER_ONNX} was not exported from the run's present {CHECKPOINT}."]
    return [] if checkpoint.finished else ["The training of this controller was not finished."]


def _is_fixed_by(study: Study, law: ControlLaw) -> bool:
    """To rounding, as another machine may take a root differently."""
    (outline, arrays), (wanted, values) = map(flatten_law, (law, untrained_law(study, law.nodes)))
    return outline == wanted and all(
        arrays[name].shape == array.shape and np.allclose(arrays[name], array, rtol=1e-12, atol=0)
        for name, array in values.items()
    )


def controller_source(study: Study, file: Path, plant: PlantInfo, *, own: bool) -> ControllerSource:
    source: ControllerSource
    if is_fmu(file):
        from cosim._fmu.controller import controller_source

        source = controller_source(study, file)
    else:
        source = _onnx(study, file, plant, None if own else study.validation.controller)
    controller, sample_time = source.info, study.controller.sample_time
    if controller.nodes != plant.nodes:
        raise InputError(
            f"The plant has {plant.nodes} outputs, but the controller {file} takes "
            f"{controller.nodes}. Map one output and one input of the plant to each of its nodes."
            + " Or list its observations under [validation.controller]."
            * (not (own or is_fmu(file)))
        )
    if controller.edges not in (0, plant.edges):
        raise InputError(
            f"The plant offers {plant.edges} gaps, but the controller {file} takes "
            f"{controller.edges}. Name a variable of the plant for each, as `gaps`."
        )
    if not math.isclose(controller.sample_time or sample_time, sample_time, rel_tol=1e-9):
        raise InputError(
            f"controller.sample_time: is {sample_time:g} s, but {file} was made for "
            f"{controller.sample_time:g} s. Validate it with a study of that sample time."
        )
    if plant.plan:
        _refuse_setpoints(plant.plan, controller, file)
    return source


def _onnx(
    study: Study, file: Path, plant: PlantInfo, names: OtherController | None
) -> ControllerSource:
    setpoint = study.controller.setpoint
    if not (names and (names.observations or names.drives)):
        return onnx_source(file, names, setpoint, plant)
    layout = Observations.of(names, plant)
    columns = len(layout.observed.places), len(layout.driven.places)
    action = per_node(study.controller.initial_action or 0.0, plant.nodes, "initial_action")
    inner = onnx_source(file, names, setpoint, plant, columns)
    return observing(inner, layout, plant.nodes, setpoint, action)


def _refuse_setpoints(plan: Plan, controller: ControllerInfo, file: Path) -> None:
    for change in (one for one in plan.changes if "y_ref" in one.places.by_port):
        if controller.setpoints == 0:
            raise InputError(
                f"{change.key}: changes the set point, and {file} takes none. Name the input for "
                "it as validation.controller.setpoint."
            )
        if change.time is not None and not controller.can_move:
            raise InputError(
                f"{change.key}: moves the set point, which {file} fixes at its start. Export it "
                "with the set point as an input or a tunable parameter."
            )


def law_for_stresses(study: Study, file: Path) -> ControlLaw | None:
    if not (key := message_stress(study)):
        return None
    if is_fmu(file) or (law := read_law(file)) is None:
        raise InputError(
            f"{key}: the messages inside {file} cannot be reached. "
            "Validate an ONNX file that neuralpi exported, or do without the key."
        )
    refuse_message_stress(study, law)
    return law


def refuse_message_stress(study: Study, law: ControlLaw) -> None:
    if not (key := message_stress(study)):
        return
    if law.consensus is None:
        off = 1 if key.endswith("period") else 0
        raise InputError(f"{key}: this controller's nodes exchange no messages. Set it to {off}.")
    stated = np.array(links_of(study)).reshape(-1, 2) - 1
    ends = np.c_[law.consensus.links.heads, law.consensus.links.tails]
    if ".message_" not in key and not np.array_equal(stated, ends):
        raise InputError(
            f"{key}: the controller's links are not those of controller.communication. "
            "List its own there."
        )


def message_stress(study: Study) -> str | None:
    """A key that disturbs messages: one that names links, if there is any."""
    tables = {"events": study.events}
    tables |= {f"cases[{n}].events": case.events for n, case in enumerate(study.cases, 1)}
    keys = [key for key, events in tables.items() if any(e.kind == "link_failure" for e in events)]
    keys += [
        f"{table}.{key}"
        for key in ("lost_links", "message_loss", "message_period", "message_delay")
        for table, config in (
            ("validation.stress", study.validation.stress),
            ("conditions", study.conditions),
        )
        if getattr(config, key, 0) > (1 if key == "message_period" else 0)
    ]
    return keys[0] if keys else None


def is_fmu(file: Path) -> bool:
    return file.suffix.lower() == ".fmu" or zipfile.is_zipfile(file)
