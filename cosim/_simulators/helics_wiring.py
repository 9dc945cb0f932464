"""Under which keys, and in which units, a study's signals travel in a federation."""

from dataclasses import dataclass

import numpy as np

from cosim._simulators.refusals import table_name
from neuralpi.common.errors import InputError
from neuralpi.scenarios.spellings import has_loads
from neuralpi.study.schema import Study, native_plant, wrong_length
from neuralpi.study.simulators import HelicsPlant
from neuralpi.systems.plants import gaps_of
from neuralpi.systems.signals import Signals, signals_of

_HELICS_UNITS = {"p.u.": "pu"}


@dataclass(frozen=True)
class Channel:
    keys: tuple[str, ...] = ()
    unit: str = ""


@dataclass(frozen=True)
class Wiring:
    """A channel with no keys is not used."""

    signals: Signals
    outputs: Channel
    gaps: Channel
    inputs: Channel
    loads: Channel
    starts: Channel
    variables: Channel = Channel()
    """Further keys that the plant publishes, which the study requires or records."""


def wiring_of(study: Study, keys: HelicsPlant, with_scenarios: bool) -> Wiring:
    """`with_scenarios` adds the channels on which a validation tells the plant what it drew."""
    table, native = table_name(study), native_plant(study)
    nodes = native.nodes if native else len(keys.outputs or keys.inputs or [])
    if not nodes:
        raise InputError(f"{table}.outputs: is missing. List the keys that the plant publishes.")
    signals = signals_of(study, nodes)
    if not native:
        names = tuple(keys.outputs or signals.node_names)
        units = keys.output_unit or "", keys.input_unit or ""
        signals = Signals(names, "output", *units, action_names=tuple(keys.inputs or ()))
    output_unit = signals.output_unit if keys.output_unit is None else keys.output_unit
    input_unit = keys.input_unit
    if input_unit is None:
        input_unit = _HELICS_UNITS.get(signals.action_unit, signals.action_unit)

    def channel(
        key: str, symbol: str, unit: str, used: object = True, size: int = nodes
    ) -> Channel:
        given = getattr(keys, key) or [f"{symbol}[{i}]" for i in range(1, size + 1)]
        if not used:
            return Channel()
        if len(given) != size:
            gaps = f"has {len(given)} entries. Give one for each of the {size} gaps."
            fault = wrong_length(len(given), nodes) if size == nodes else gaps
            raise InputError(f"{table}.{key}: {fault}")
        return Channel(tuple(given), unit)

    has_gaps = gaps_of(study) is not None
    if keys.gaps and not has_gaps:
        raise InputError(f"{table}.gaps: only a platoon has gaps. Remove it.")
    reads_gaps = has_gaps and (with_scenarios or study.controller.edge_feedback != "none")
    scenarios = study.scenarios
    channels = [
        channel("outputs", "y", output_unit),
        channel("gaps", "eta", "m", reads_gaps, nodes - 1),
        channel("inputs", "u", input_unit),
        channel("loads", "d", input_unit, with_scenarios and has_loads(study)),
        channel("starts", "y0", output_unit, with_scenarios and scenarios.initial_output),
    ]
    _refuse_shared_keys(table, [key for each in channels for key in each.keys])
    return Wiring(signals, *channels)


def _refuse_shared_keys(table: str, keys: list[str]) -> None:
    names, counts = np.unique(keys, return_counts=True)
    if counts.max() > 1:
        twice = str(names[counts.argmax()])
        raise InputError(f"{table}: the key {twice!r} stands for two signals. Give each its own.")
