"""A study's baselines, each as the same job with another controller."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from cosim._campaign.baselines import BaselineJob, run_baseline
from cosim._campaign.journal import Journal
from cosim._controller import ControllerInfo
from cosim._law_controller import LawSource
from cosim._loop.job import Job
from cosim._loop.stand_ins import NoActionSource
from cosim._validation.controllers import controller_source, is_fmu, message_stress
from cosim._validation.executor import Executor
from cosim._validation.node_order import check_nodes
from cosim._verdict import BaselineFindings
from cosim._workers.scratch import Scratch
from export.metadata import read_law
from neuralpi.common.errors import InputError
from neuralpi.common.progress import Progress
from neuralpi.study.baselines import Baseline, FileBaseline, GainsBaseline, NoControl
from neuralpi.study.fields import MAX_SCENARIOS
from neuralpi.study.other_controller import OtherController
from neuralpi.study.schema import Study, per_node
from neuralpi.systems.functions import Curve
from neuralpi.systems.law import ControlLaw, Derivative
from neuralpi.systems.untrained import untrained_law

_NAMES = "validation.controller"


def ready_baselines(job: Job, executor: Executor, scratch: Scratch) -> list[BaselineJob]:
    """A worker loads each FMU, so that one which cannot run is refused before any scenario."""
    baselines = baseline_jobs(job)
    for number, one in enumerate(baselines, 1):
        if isinstance(one.config, FileBaseline) and is_fmu(one.config.file):
            with _blaming(f"baselines[{number}]"), executor.dispatcher(one.job, scratch):
                pass
    return baselines


def run_baselines(
    baselines: list[BaselineJob],
    executor: Executor,
    scratch: Scratch,
    journal: Journal | None,
    progress: Progress,
) -> list[BaselineFindings]:
    """Each has workers of its own, so that one which crashes takes nothing else with it."""
    found = []
    for number, one in enumerate(baselines, 1):
        with executor.dispatcher(one.job, scratch) as dispatcher:
            dispatcher.journal = journal.of_baseline(number) if journal else None
            found.append(run_baseline(one, dispatcher, progress))
    return found


def baseline_jobs(job: Job) -> list[BaselineJob]:
    """Refuses what is wrong with any. A plant with controls of its own is always run alone too."""
    baselines, plant = list(job.study.baselines), job.plant.info
    if plant.runs_once:
        if baselines:
            raise InputError(
                "baselines: the plant can be run only once, so no other controller can be tried "
                "on it. Remove them, or let the study launch the plant."
            )
        return []
    if plant.has_own_controls and not any(one.kind == "none" for one in baselines):
        taken = "no control" in [one.name for one in baselines]
        baselines.append(NoControl(kind="none", name="plant alone" if taken else "no control"))
    return [_job_of(job, one, f"baselines[{n}]") for n, one in enumerate(baselines, 1)]


def _job_of(job: Job, config: Baseline, key: str) -> BaselineJob:
    if isinstance(config, FileBaseline):
        with _blaming(key):
            return _of_file(job, config)
    if isinstance(config, GainsBaseline):
        law = _law_of(job.study, config, job.nodes, key)
        changed = replace(job, controller=LawSource(law), law=law)
        return BaselineJob(config, _gains_in_words(config), changed)
    idle = NoActionSource(ControllerInfo(job.nodes, 0, MAX_SCENARIOS), job.initial_action)
    return BaselineJob(config, "No control", replace(job, controller=idle, law=None))


@contextmanager
def _blaming(key: str) -> Iterator[None]:
    """A file is wired by the code for `[validation.controller]`, whose errors name that table."""
    try:
        yield
    except InputError as error:
        text = str(error).replace(f"[{_NAMES}]", key).replace(_NAMES, key)
        raise InputError(text if text.startswith(key) else f"{key}: {text}") from None


def _of_file(job: Job, config: FileBaseline) -> BaselineJob:
    names = {key: getattr(config, key) for key in OtherController.model_fields}
    is_mapped = names != dict(OtherController())
    validation = job.study.validation.model_copy(
        update={"controller": config if is_mapped else None}
    )
    study, file = job.study.model_copy(update={"validation": validation}), config.file
    source = controller_source(study, file, job.plant.info, own=False)
    notes = [*source.info.notes, *check_nodes(study, file, job.plant.info)]
    law = None
    if key := message_stress(study):
        law = None if is_fmu(file) or is_mapped else read_law(file)
        links = study.controller.communication or []
        if law is None or (law.consensus and law.consensus.links.edges != len(links)):
            law = None
            notes.append(f"{key} does not reach any messages inside {file.name}.")
    kind = "controller FMU" if is_fmu(file) else "ONNX file"
    changed = replace(job, controller=source, law=law)
    return BaselineJob(config, f"The {kind} {file.name}", changed, notes)


def _law_of(study: Study, config: GainsBaseline, nodes: int, key: str) -> ControlLaw:
    """It shares with the study's law what the actuators impose, and none of its other terms."""
    kp, ki, kd, lag, filtering, band = (
        per_node(getattr(config, name), nodes, f"{key}.{name}")
        for name in ("kp", "ki", "kd", "derivative_time", "measurement_filter", "dead_band")
    )
    if config.consensus_gain and not (study.controller.communication and ki.any()):
        raise InputError(
            f"{key}.consensus_gain: acts on the integrators, over the links of "
            "controller.communication. Give those and ki, or remove it."
        )
    keys = {"kind": "linear", "integral": True, "edge_feedback": config.edge_feedback}
    shared = {"design": 2, "consensus_gain": config.consensus_gain}
    controller = study.controller.model_copy(
        update=keys | (shared if config.consensus_gain else {"design": 1})
    )
    law = untrained_law(study.model_copy(update={"controller": controller}), nodes)
    if config.edge_feedback != "none" and not law.edge_feedback:
        raise InputError(f"{key}.edge_feedback: only a platoon has gaps to feed back. Remove it.")
    with np.errstate(divide="ignore"):
        pace, measurement_pace = (-np.expm1(-law.sample_time / x) for x in (lag, filtering))
    # On a ramp, q(e) − z comes to q's slope times the error's change in a sample, over the pace.
    derivative = Derivative(Curve.linear(kd * pace / law.sample_time), pace)
    return replace(
        law,
        p=Curve.linear(kp),
        r=Curve.linear(ki),
        integrates=bool(ki.any()),
        derivative=derivative if kd.any() else None,
        measurement_pace=measurement_pace if filtering.any() else None,
        dead_band=band if band.any() else None,
        setpoint_filter=None,
    )


def _gains_in_words(config: GainsBaseline) -> str:
    def span(values: float | list[float]) -> str:
        return " to ".join(dict.fromkeys(f"{end:g}" for end in (np.min(values), np.max(values))))

    keys = [
        f"{key} = {value if isinstance(value, str) else span(value)}"
        for key, value in config
        if key not in ("kind", "name") and value != GainsBaseline.model_fields[key].default
    ]
    return f"Fixed gains: {', '.join(keys) or 'all zero'}"
