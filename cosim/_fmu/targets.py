"""An FMU's variables as the places of a study's events."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from cosim._fmu.ports import Layout
from cosim._fmu.wiring import Wiring
from fmu_models.reading.names import DRIVE, PRESET_REAL, Element, Names, Selection, refuse_repeats
from fmu_models.reading.settings import Presets, resolve_numbers
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.scenarios.places import Places
from neuralpi.study.fmu_plant import FmuPlant
from neuralpi.study.fmu_values import Draw, Setting
from neuralpi.study.schema import Study, native_plant
from neuralpi.systems.plants import gaps_of, lines_of, native_model

PORT = "fmu"
"""The one port that they all are entries of: a row of `FmuTargets.layout`."""


class FmuTargets:
    """`table` is the key of `config` in the study. Its names are checked even if none is used."""

    def __init__(
        self,
        study: Study,
        table: str,
        config: FmuPlant,
        names: Names,
        wiring: Wiring,
        given: Presets,
    ) -> None:
        self._study, self._table, self._config = study, table, config
        self._names, self._wiring, self._given = names, wiring, given
        self.nodes, self.output_unit = len(wiring.outputs), wiring.outputs.unit
        self.layout = Layout(wiring.written)
        """Every variable that is ever set. It grows as places are handed out."""
        self.elements: dict[int, Element] = {}
        """Those that were handed out, by their column."""
        self._spread = [
            one
            for name in config.spread or []
            for one in names.find(name, PRESET_REAL, f"{table}.spread")
        ]
        self._lines = [
            one for name in config.lines or [] for one in names.find(name, DRIVE, f"{table}.lines")
        ]
        refuse_repeats(self._lines, f"{table}.lines")

    def loads(self, key: str) -> Places:
        if not (loads := self._wiring.loads):
            raise InputError(
                f"{key}: {self._table}.loads is empty, so no variable takes a node's load. "
                "Name them there, or give the event a variable."
            )
        return replace(self._at_nodes(loads), offset=0.0)

    def initial_outputs(self, key: str) -> Places:
        return self._at_nodes(self._wiring.initial_outputs)

    def lines(self, key: str) -> Places:
        lines, grid, table = self._lines, lines_of(self._study), self._table
        if self._config.lines is None and grid:
            lines = self._names.numbered("b", DRIVE)
        if gaps_of(self._study) and not lines:
            raise InputError(f"{key}: a platoon has no lines. Remove it.")
        if not lines:
            raise InputError(
                f"{key} cannot apply to {self._names.file}: no variable is known that trips a "
                f"line. List inputs or tunable parameters that do so at zero in {table}.lines."
            )
        refuse_repeats([*self._wiring.inputs.elements, *lines], f"{table}.inputs and {table}.lines")
        if grid and len(lines) == grid.edges:
            named = Places.at_edges(PORT, "line", grid)
            return replace(named, entries=self._places(lines).entries)
        if self._config.lines is None:
            raise InputError(
                f"{key}: {self._names.file} has {len(lines)} lines b[l], and the study's grid has "
                f"another number. List those that may trip in {table}.lines."
            )
        return self._places(lines)

    def units(self, key: str) -> Places:
        if len(found := self._names.numbered("online", DRIVE)) != self.nodes:
            raise InputError(
                f"{key}: {self._names.file} has no online[i] that trips a node's machine at zero. "
                'Set the variable that does with kind = "parameter", or give the lost power as a '
                "load."
            )
        return self._at_nodes(Selection.of(found))

    def physical_parameters(self, key: str) -> Places:
        named = self._spread
        if self._config.spread is None and native_plant(self._study):
            named = self._own_parameters(key)
        if not named:
            raise self._cannot_spread(key, "nothing says which of its parameters are physical")
        return self._places(list({one.identity: one for one in named}.values()))

    def variable(self, name: str, key: str) -> Places:
        return self._places(self._names.find(name, DRIVE, key))

    def settings(
        self, settings: Mapping[str, Setting], key: str
    ) -> list[tuple[str, Places, list[float] | Draw]]:
        presets = self._given
        if settings is not self._config.parameters:
            presets = resolve_numbers(self._names, settings, key)
        return [(name, self._places(found), value) for name, found, value in presets.numbers]

    def defaults(self) -> dict[str, Array]:
        return {PORT: self.layout.start_values()}

    def _places(self, elements: Sequence[Element]) -> Places:
        self.layout.add(elements)
        columns = self.layout.columns(elements)
        self.elements |= dict(zip(columns.tolist(), elements, strict=True))
        names = [one.name for one in elements]
        return Places(names, [PORT] * len(names), columns, Selection.of(elements).unit)

    def _at_nodes(self, signals: Selection) -> Places:
        named = Places.at_nodes(PORT, self.nodes, signals.unit)
        entries = self._places(signals.elements).entries
        return replace(named, entries=entries, scale=signals.scale, offset=signals.offset)

    def _own_parameters(self, key: str) -> list[Element]:
        """Those of the native model. An FMU may lack the lags, and those of the detailed one."""
        names, found = self._names, list[Element]()
        nominal, detailed = native_model(self._study), native_model(self._study, "detailed")
        assert nominal and detailed
        # Our own FMUs fix the actuators' lags when they are built. Another may let them vary.
        for stem in dict.fromkeys((*nominal.spread, "actuator_lag", *detailed.spread)):
            port = detailed.inputs[stem]
            if port.nodes is None:
                spread = f"{self._table}.spread"
                found += names.find(stem, PRESET_REAL, spread) if names.has(stem) else []
            elif elements := names.numbered(stem, PRESET_REAL):
                found += elements
            elif port.size and stem in nominal.spread:
                raise self._cannot_spread(key, f"it has no parameter {stem}[1]")
        return found

    def _cannot_spread(self, key: str, cause: str) -> InputError:
        return InputError(
            f"{key} cannot apply to {self._names.file}: {cause}. "
            f"List the parameters to vary in {self._table}.spread, or set it to 0."
        )
