"""The exported controller as a federate in somebody else's HELICS federation."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cosim._campaign.tables import trace_table
from cosim._controller import Controller
from cosim._plant import PlantInfo
from cosim._simulators.helics_link import Link
from cosim._simulators.helics_wiring import Wiring, wiring_of
from cosim._validation.controllers import controller_source, missing_files
from cosim._validation.request import request_for_run
from cosim._verdict import Trace
from neuralpi.common.errors import InputError, NeuralPIError, import_extra
from neuralpi.common.leftovers import temporary_folder
from neuralpi.common.progress import Progress, silent
from neuralpi.runs.folder import CONTROLLER_ONNX, Run, RunLike, open_run, train_command
from neuralpi.scenarios.draws import first_sample_at
from neuralpi.study.reading import load_study
from neuralpi.study.schema import Study
from neuralpi.study.simulators import HelicsPlant


def run_federate(
    run: RunLike,
    *,
    broker: str | None = None,
    duration: float | None = None,
    timeout: float | None = None,
    overrides: Mapping[str, Any] | None = None,
    progress: Progress = silent,
) -> pd.DataFrame:
    """Join a running HELICS broker with the run's `controller.onnx`, and return the trace.

    Keys and units come from the study's HELICS table, or are that table's defaults. The trace has
    the columns of `trace.csv`. Nothing is judged, and nothing is written.

    Args:
        run: a run, or its folder.
        broker: "host:port", in place of the study's.
        duration: the simulated time in s, in place of the study's.
        timeout: how long to wait for a peer, in s of real time, in place of the study's.
        overrides: new values by dotted key of the study.
        progress: is told of each sample.
    """
    import_extra("helics", "helics")
    run = open_run(run)
    study, config = _settings(run, overrides, duration, broker=broker, timeout=timeout)
    if study.events or study.cases:
        logging.getLogger(__name__).warning(
            "A federate applies none of the study's events and cases. Use validate to run them."
        )
    wiring = wiring_of(study, config, with_scenarios=False)
    controller = _controller(run, study, wiring)
    link = Link(config, wiring, study.controller.sample_time)
    try:
        progress(f"Joining the broker at {config.broker}")
        link.join()
        trace = _exchange(study, link, controller, progress)
    finally:
        link.close()
        controller.close()
    return trace_table(trace, len(link.y))


def _settings(
    run: Run, overrides: Mapping[str, Any] | None, duration: float | None, **given: Any
) -> tuple[Study, HelicsPlant]:
    """The arguments go through the study's reader, to be checked like its keys."""
    study = request_for_run(run, overrides).study
    changes: dict[str, Any] = {} if duration is None else {"validation.duration": duration}
    table = "validation.plant"
    if not isinstance(study.validation.plant, HelicsPlant):
        own = isinstance(study.plant, HelicsPlant)
        config = study.plant.model_dump(exclude_none=True) if own else {"kind": "helics"}
        changes[table] = config
    changes |= {f"{table}.{key}": value for key, value in given.items() if value is not None}
    study = load_study(study, changes)
    assert isinstance(study.validation.plant, HelicsPlant)
    return study, study.validation.plant


def _controller(run: Run, study: Study, wiring: Wiring) -> Controller:
    nodes, edges = len(wiring.outputs.keys), len(wiring.gaps.keys)
    plant = PlantInfo(nodes, edges, wiring.signals, max_lanes=1, varies=False)
    with temporary_folder() as stage:
        made = missing_files(study, run, stage, nodes)
        file = made.get(CONTROLLER_ONNX, run.path / CONTROLLER_ONNX)
        if not file.is_file():
            raise InputError(f"{run.path} holds no trained controller. Run: {train_command(run)}")
        return controller_source(study, file, plant, own=True).open(file.parent)


def _exchange(study: Study, link: Link, controller: Controller, progress: Progress) -> Trace:
    sample_time = study.controller.sample_time
    last = first_sample_at(study.validation.duration, sample_time)
    y, u, w = np.empty((3, last + 1, len(link.y)))
    eta = np.empty((last + 1, len(link.eta)))
    controller.start(1)
    for sample in range(last + 1):
        y[sample], eta[sample] = link.y, link.eta
        controller.step(sample, link.y[None], link.eta[None])
        u[sample], w[sample] = controller.u[0], controller.w[0]
        if not all(np.isfinite(values[sample]).all() for values in (y, eta, u)):
            raise NeuralPIError(
                f"At {sample * sample_time:g} s a measurement or an action is not finite, so the "
                "controller has left the federation. Check the plant, and the signs of its inputs."
            )
        if sample < last:
            link.advance(sample, u[sample])
        progress("Running in the federation", sample, last)
    times = np.round(sample_time * np.arange(last + 1), 9)  # HELICS counts in nanoseconds
    return Trace(1, times, y, u, w, None, eta)
