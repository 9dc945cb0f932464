"""A HELICS federate as the plant of a validation."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cosim._events import Player
from cosim._occurrences import Occurrences
from cosim._plant import PlantInfo
from cosim._simulators.helics_launch import LOOPBACK, Broker, Peer, command_line
from cosim._simulators.helics_link import FederationError, Link
from cosim._simulators.helics_wiring import Channel, Wiring, wiring_of
from cosim._simulators.refusals import refuse_detail, table_name
from cosim._simulators.targets import SimulatorTargets
from cosim._variables import Variables
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError, import_extra
from neuralpi.scenarios.draws import warm_up_samples
from neuralpi.scenarios.places import Places
from neuralpi.scenarios.planning import plan_of
from neuralpi.study.schema import Study
from neuralpi.study.simulators import HelicsPlant


@dataclass(eq=False)
class HelicsSource:
    study: Study
    config: HelicsPlant
    wiring: Wiring
    info: PlantInfo
    files: dict[str, Path]

    def open(self, folder: Path) -> "FederatePlant":
        return FederatePlant(self, folder)


def helics_source(study: Study, config: HelicsPlant) -> HelicsSource:
    import_extra("helics", "helics")
    refuse_detail(study, "HELICS")
    wiring = wiring_of(study, config, with_scenarios=True)
    note = f"The plant was a federate of the running HELICS broker at {config.broker}."
    starts = Places.at_nodes("y_start", len(wiring.outputs.keys))
    plan = plan_of(study, SimulatorTargets("HELICS", wiring.signals, starts), stressed=True)
    drawn = plan.of_plant().is_drawn
    if config.command:
        _check_command(table_name(study), config)
        note = f"The plant was a HELICS federate, started as: {' '.join(config.command)}"
    variables = Variables.of(study, _published)
    wiring = replace(wiring, variables=Channel(variables.names))
    info = PlantInfo(
        nodes=len(wiring.outputs.keys),
        edges=len(wiring.gaps.keys),
        signals=wiring.signals,
        model="A HELICS federate",
        variables=variables,
        max_lanes=1,
        varies=bool(config.command) and (drawn or "{scenario}" in " ".join(config.command or [])),
        plan=plan,
        max_workers=None if config.command else 1,
        notes=(note,),
        runs_once=not config.command,
        least_timeout=3 * config.timeout + 30,  # joining has three waits, and leaving takes time
    )
    return HelicsSource(study, config, wiring, info, {file.name: file for file in config.files})


def _published(name: str, key: str) -> dict[str, str]:
    """Whether the plant publishes it shows only as the federates join."""
    if "*" in name or "?" in name:
        raise InputError(f"{key}: HELICS takes no pattern. Give one key that the plant publishes.")
    return {name: ""}


def _check_command(table: str, config: HelicsPlant) -> None:
    program = command_line(config, config.files, config.broker, 1)[0]
    # The command runs in a worker's folder, from which a relative path leads nowhere.
    is_relative = Path(program).name != program and not Path(program).is_absolute()
    if Path(program) not in config.files and (is_relative or not shutil.which(program)):
        raise InputError(
            f"{table}.command: there is no program {program!r}. "
            "Give one on the PATH or its full path, or list it in files and write {1}."
        )
    if len({file.name for file in config.files}) < len(config.files):
        raise InputError(f"{table}.files: two have one name, and they share a folder. Rename one.")
    if "{broker}" not in " ".join(config.command or []):
        raise InputError(
            f"{table}.command: does not tell the plant where the broker is. "
            "Put {broker} among its arguments."
        )


class FederatePlant:
    """One scenario at a time. With a command, each scenario is a new federation."""

    def __init__(self, source: HelicsSource, folder: Path) -> None:
        self._source, self._folder = source, folder.absolute()
        self._link: Link | None = None
        self._broker: Broker | None = None
        self._peer: Peer | None = None
        self.y, self.eta = np.zeros((1, source.info.nodes)), np.zeros((1, source.info.edges))
        self.failures: dict[int, str] = {}

    def start(self, numbers: Sequence[int]) -> None:
        (number,) = numbers
        self.close()
        source, study = self._source, self._source.study
        assert source.info.plan
        self._player = Player(source.info.plan.of_plant(), numbers)
        self.failures, self.occurrences = {}, self._player.count_in(Occurrences(1))
        config = self._launch(number) if source.config.command else source.config
        self._link = link = Link(config, source.wiring, study.controller.sample_time, self._check)
        self.y, self.eta = link.y[None], link.eta[None]
        self._variables = link.variables[None]
        try:
            link.join(self._player.start["y_start"].ravel() if source.wiring.starts.keys else None)
        except FederationError as error:
            self._fail(error)

    def step(self, sample: int, u: Array) -> None:
        if self.failures or not self._link:
            return
        self._player.advance(sample)
        taken = sample + warm_up_samples(self._source.study)
        try:
            self._link.advance(taken, u[0], self._player.values["d"].ravel())
        except FederationError as error:
            self._fail(error)

    def variables(self) -> Array:
        return self._variables

    def counts(self) -> dict[str, Array]:
        return {}

    def close(self) -> None:
        self._leave(patient=True)

    def _launch(self, number: int) -> HelicsPlant:
        """Start a broker and the plant, and return the keys that lead to them."""
        config = self._source.config
        self._broker = Broker(config.core, config.federates + 1)
        files = [self._folder / name for name in self._source.files]
        command = command_line(config, files, self._broker.address, number)
        if (program := Path(command[0])) in files:
            program.chmod(0o700)  # a copy has lost the permission to run
        self._peer = Peer(command, self._folder)
        return config.model_copy(update={"broker": self._broker.address, "interface": LOOPBACK})

    def _check(self) -> None:
        if self._peer:
            self._peer.check()

    def _fail(self, error: FederationError) -> None:
        last_lines = self._leave(patient=False)
        self.failures[0] = f"{error} It last wrote: {last_lines}" if last_lines else str(error)

    def _leave(self, patient: bool) -> str:
        link, peer, broker = self._link, self._peer, self._broker
        self._link = self._peer = self._broker = None
        if link and patient:
            link.close()
        if peer and patient:
            peer.wait()
        last_lines = peer.close() if peer else ""
        if link:
            link.close()
        if broker:
            broker.close()
        return last_lines
