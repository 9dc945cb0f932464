"""From an FMU to a trained run: fit, train, compare the closed loops, and refit if they differ.

Every step is repeatable and keeps what it finds in the run folder, so a second call goes through
the same steps, and works only where the first one stopped.
"""

import logging
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from cosim._controller import ControllerInfo
from cosim._identification import record
from cosim._identification.bank import Bank, Identifier
from cosim._identification.bench import Bench
from cosim._identification.diagnosis import pairing_doubts
from cosim._identification.fitting import Fitter
from cosim._identification.reach import reach_doubts
from cosim._identification.under_test import PlantUnderTest
from cosim._loop.job import Job
from cosim._loop.stand_ins import NoActionSource
from cosim._validation.executor import Executor
from cosim._workers.scratch import Scratch
from neuralpi.common.errors import InputError
from neuralpi.common.files import file_sha256, refuse_foreign, write_whole
from neuralpi.common.progress import Progress, silent
from neuralpi.common.version import __version__
from neuralpi.runs.checkpoint import read_checkpoint
from neuralpi.runs.fitted import Fit, is_fit, model_identity, read_fit, write_fit
from neuralpi.runs.folder import Run, locked, refuse_other_run, refuse_to_store
from neuralpi.runs.layout import CHECKPOINT, EXPERIMENTS, MODEL
from neuralpi.study.identity import digests, keys_of
from neuralpi.study.modelica_plant import ModelicaPlant
from neuralpi.study.schema import Study
from neuralpi.systems.law import ControlLaw

_LOG = logging.getLogger(__name__)
MOST_REFITS = 2
_AGREES, _AGREES_AT_PEAK = 0.04, 0.005
"""Relative errors in closed loop. The second holds too where the study has requirements."""


def train_on_fitted_model(
    study: Study,
    folder: Path,
    train: Callable[..., Run],
    *,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Progress = silent,
) -> Run:
    """`train` trains the study into `folder`, on the model that it is given as `plant`."""
    refuse_other_run(folder, study)
    refuse_to_store(folder, study)
    refuse_foreign(folder / MODEL, is_fit)
    with locked(folder):
        stored, identity = read_fit(folder), model_identity(study)
        is_begun = (folder / CHECKPOINT).is_file()
        if is_begun and stored and stored.identity != identity:
            raise InputError(
                f"{folder} holds a run that was trained for another FMU, or with other keys in "
                "[plant]. Choose another --out, or judge that controller with `neuralpi validate`."
            )
        if not is_begun or (stored and not stored.finished):
            under_test = PlantUnderTest(study)
            with opened_bench(under_test, folder, Executor(scheduler, workers), progress) as bench:
                if not _trained_on_own_equations(under_test, bench, folder, identity, train):
                    _Procedure(under_test, bench, folder, identity, train).carry_out()
        shutil.rmtree(folder / EXPERIMENTS, ignore_errors=True)
        return train()


def _trained_on_own_equations(
    under_test: PlantUnderTest, bench: Bench, folder: Path, identity: str, train: Callable[..., Run]
) -> bool:
    """Where the plant is a Modelica model that our own compiler has built."""
    config, tool = under_test.study.plant, under_test.source.fmu.setup.program.tool
    if not isinstance(config, ModelicaPlant) or not tool.startswith("neuralpi"):
        return False
    from cosim._identification.own_procedure import OwnProcedure

    procedure = OwnProcedure(under_test, config, bench)
    try:
        plant = procedure.plant()
    except InputError:  # the study must change, and the experiments with it
        shutil.rmtree(folder / EXPERIMENTS, ignore_errors=True)
        raise
    if plant:
        procedure.carry_out(plant, folder, identity, train)
    return plant is not None


@contextmanager
def opened_bench(
    under_test: PlantUnderTest, folder: Path, executor: Executor, progress: Progress
) -> Iterator[Bench]:
    study, source = under_test.study, under_test.source
    keys = digests(keys_of(study))
    keys = {
        key: keys[key] for key in keys if not key.startswith(("name", "training", "validation"))
    }
    identity = str([__version__, keys, *map(file_sha256, source.files.values())])
    job = Job(study, source, NoActionSource(ControllerInfo(source.info.nodes, 0, max_lanes=1)))
    with Scratch() as scratch, executor.dispatcher(job, scratch) as dispatcher:
        yield Bench(dispatcher, folder / EXPERIMENTS, identity, len(source.read), progress)


class _Procedure:
    def __init__(
        self,
        under_test: PlantUnderTest,
        bench: Bench,
        folder: Path,
        identity: str,
        train: Callable[..., Run],
    ) -> None:
        self._study, self._bench, self._folder = under_test.study, bench, folder
        self._identity, self._train, self._under_test = identity, train, under_test
        self._strict = bool(self._study.requirements)
        fitter = Fitter(bench, under_test.scenarios, under_test.names)
        self._identifier = Identifier(fitter, under_test.model, self._strict)
        self._comparisons: list[dict[str, Any]] = []

    def carry_out(self) -> None:
        study, identifier = self._study, self._identifier
        bank, notes = self._first_bank()
        for refits in range(MOST_REFITS + 1):
            law = self._trained(bank, refits)
            comparison = identifier.compare(bank, law, refits)
            self._comparisons.append(record.of_comparison(study, comparison))
            if refits == MOST_REFITS:
                break
            unforeseen = comparison.unforeseen(study.validation.max_final_error)
            poor = (comparison.errors() > _AGREES) | (
                np.bincount(comparison.chosen, unforeseen) > 0
            )
            if self._strict and comparison.peak_error() > _AGREES_AT_PEAK:
                poor |= comparison.errors() >= 0.5 * comparison.errors().max()
            gaps = identifier.uncovered(bank, law, refits)
            better = identifier.refitted(bank, comparison, poor, gaps)
            if not better:
                break
            bank = better
        found = self._record(bank) | {"worst_run": record.worst_run(study, comparison)}
        if poor_fit := record.poor_fit(found):
            _LOG.warning("%s", poor_fit)
        notes += identifier.notes
        if deaths := self._bench.deaths:
            notes.append(f"The FMU took its process with it in some experiments. {deaths[0]}")
        found |= {"poor": bool(poor_fit), "notes": [*filter(None, [poor_fit]), *notes]}
        write_fit(self._folder, Fit(bank.plant, self._identity, found, refits, finished=True))

    def _first_bank(self) -> tuple[Bank, list[str]]:
        try:
            bank = self._identifier.first_bank()
        except InputError:  # the study must change, and the experiments with it
            shutil.rmtree(self._folder / EXPERIMENTS, ignore_errors=True)
            raise
        first, under_test = bank.fits[0], self._under_test
        notes = pairing_doubts(
            first.linear, first.hold.settling, under_test.scenarios.acts, under_test.names
        )
        notes += reach_doubts(self._bench, under_test.scenarios, first.hold.gains, under_test.names)
        if first.hold.gains[2].any() and not self._study.controller.derivative:
            notes.append(
                "Only a loop with a derivative term was found to hold the plant, so training may "
                "fail. Set controller.derivative = true, or close an inner loop in the plant."
            )
        for note in notes:
            _LOG.warning("%s", note)
        return bank, notes

    def _trained(self, bank: Bank, refits: int) -> ControlLaw:
        """Each controller is kept, since the next model is fitted to what it did."""
        checkpoint, stored = self._folder / CHECKPOINT, read_fit(self._folder)
        kept = self._folder / EXPERIMENTS / f"controller-{refits}.safetensors"
        is_begun = stored and checkpoint.is_file()
        if stored and is_begun and stored.refits > refits and kept.is_file():
            return read_checkpoint(kept).law
        if not (stored and is_begun and stored.refits == refits):
            checkpoint.unlink(missing_ok=True)
            write_fit(self._folder, Fit(bank.plant, self._identity, self._record(bank), refits))
        stored = read_fit(self._folder)
        assert stored
        self._train(plant=stored.plant)
        return read_checkpoint(write_whole(kept, checkpoint.read_bytes())).law

    def _record(self, bank: Bank) -> dict[str, Any]:
        return record.of_fit(bank, self._bench) | {"comparisons": list(self._comparisons)}
