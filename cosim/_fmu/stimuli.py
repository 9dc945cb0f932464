"""All that a scenario does to a plant FMU, apart from the controller's actions."""

from collections.abc import Iterator

import numpy as np

from cosim._fmu.clock import Clock
from cosim._fmu.effects import Effect, Playback, Step, drawn_effect
from cosim._fmu.ports import Layout
from cosim._fmu.series import read_series
from cosim._fmu.starts import StartValues, refuse_unknown
from cosim._fmu.stress import knows_topology, spread_factors, tripped_lines
from cosim._fmu.wiring import Wiring
from cosim._fmu.wording import amount_in_words, disturbance_in_words
from cosim._occurrences import Occurrences, Stimulus, is_too_late
from fmu_models.reading.names import Element, Selection
from fmu_models.reading.settings import Presets
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.scenarios.draws import first_sample_at, random_stream, validation_scenarios
from neuralpi.study.fmu_disturbances import SeriesDisturbance
from neuralpi.study.fmu_plant import FmuPlant
from neuralpi.study.fmu_values import Draw
from neuralpi.study.schema import Study

_RARE = 3.0
"""Standard deviations. A normal draw has no latest time, and the rare late one is counted."""


class Stimuli:
    """Made and checked in the parent. A scenario depends on the seed and its own number alone."""

    def __init__(
        self, study: Study, config: FmuPlant, wiring: Wiring, presets: Presets, key: str
    ) -> None:
        self._study, self._config, self._wiring = study, config, wiring
        self.layout = Layout([*wiring.written, *presets.elements])
        self._starts = StartValues(self.layout, presets, study.seed, "parameter")
        self._series = {
            index: read_series(one)
            for index, one in enumerate(config.disturbances)
            if isinstance(one, SeriesDisturbance)
        }
        self._refuse_idle_disturbances(key)
        self._refuse_overridden(presets, key)
        row = self.base([1])[0]
        refuse_unknown(self.layout, row, f"{key}.parameters")
        if wiring.spread and not row[self.layout.columns(wiring.spread)].any():
            raise InputError(
                f"{key}.spread: these parameters are all zero, so a spread changes nothing. "
                "Name others, or set validation.stress.parameter_spread to 0."
            )

    @property
    def varies(self) -> bool:
        wiring = self._wiring
        is_drawn = any(
            isinstance(value, Draw) for one in self._config.disturbances for _, value in one
        )
        is_stressed = wiring.spread or wiring.lines
        is_posed = wiring.loads or wiring.initial_outputs
        return bool(is_drawn or is_stressed or is_posed or self._starts.varies)

    def base(self, numbers: list[int]) -> Array:
        """[lanes, values]: what each variable is with no action and no disturbance."""
        wiring, columns = self._wiring, self.layout.columns
        rows = self._starts.of(numbers)
        if wiring.spread:
            rows[:, columns(wiring.spread)] *= spread_factors(
                self._study, len(wiring.spread), numbers
            )
        if wiring.initial_outputs:
            starts = validation_scenarios(self._study, len(wiring.outputs), numbers).initial_output
            assert starts is not None
            rows[:, columns(wiring.initial_outputs.elements)] = wiring.initial_outputs.convert(
                starts
            )
        for index in self._series:
            rows[:, columns(wiring.disturbed[index])] = 0.0
        rows[:, columns(wiring.inputs.elements)] = wiring.inputs.offset
        rows[:, columns(wiring.loads.elements)] += wiring.loads.offset
        return rows

    def effects(
        self, numbers: list[int], base: Array, clock: Clock
    ) -> Iterator[tuple[str, list[Element], Effect]]:
        """Each with the name by which it is counted."""
        study, wiring = self._study, self._wiring
        if wiring.loads:
            batch = validation_scenarios(study, len(wiring.outputs), numbers)
            step = Step(batch.load * wiring.loads.scale, batch.load_sample)
            yield "load_step", wiring.loads.elements, step
        if wiring.lines:
            outages = self._outages(numbers, base[:, self.layout.columns(wiring.lines)])
            yield "line_outages", wiring.lines, outages
        for index, config in enumerate(self._config.disturbances):
            name, elements = f"disturbance {index + 1}", wiring.disturbed[index]
            if isinstance(config, SeriesDisturbance):
                yield name, elements, Playback(self._series[index], clock)
            else:
                streams = [random_stream(study.seed, f"disturbance {index}", n) for n in numbers]
                yield name, elements, drawn_effect(config, streams, len(elements), clock)

    def count_starts(self, numbers: list[int], occurrences: Occurrences) -> None:
        """Count what `base` draws."""
        wiring = self._wiring
        if wiring.spread:
            factors = spread_factors(self._study, len(wiring.spread), numbers)
            occurrences.hold("parameter_spread", 0, factors - 1)
        occurrences.count("initial_output", len(wiring.initial_outputs))
        for name, columns, _ in self._starts.drawn:
            occurrences.count(f"parameter {name}", len(columns))

    def declared(self) -> Iterator[Stimulus]:
        for name, _, value in self._starts.drawn:
            yield Stimulus(f"parameter {name}", amount_in_words(value), "values drawn")
        for index, config in enumerate(self._config.disturbances):
            elements, series = self._wiring.disturbed[index], self._series.get(index)
            unit = Selection.of(elements).unit
            size = disturbance_in_words(config, unit, series)
            yield Stimulus(f"disturbance {index + 1}", size, "onsets", unit)

    def notes(self) -> Iterator[str]:
        study, wiring = self._study, self._wiring
        if np.any(study.scenarios.load_step) and not wiring.loads:
            yield "The scenarios' load steps are not applied: the study maps no `loads`."
        if study.scenarios.initial_output and not wiring.initial_outputs:
            yield "The plant starts from its own state: the study maps no `initial_outputs`."
        if wiring.lines and not knows_topology(study, len(wiring.lines)):
            yield "Any of the listed lines may trip: whether that islands a machine is not known."
        for index, series in self._series.items():
            first, last = series.times[0], series.times[-1]
            if first > 0 or last < study.validation.duration:
                yield (
                    f"The series for '{self._config.disturbances[index].variable}' covers "
                    f"{first:g} s to {last:g} s; outside, its first or last value is held."
                )

    def _outages(self, numbers: list[int], values: Array) -> Effect:
        study, change = self._study, np.zeros_like(values)
        for lane, number in enumerate(numbers):
            tripped = tripped_lines(study, values.shape[1], number)
            change[lane, tripped] = -values[lane, tripped]
        fault_time = study.validation.stress.fault_time
        return Step(change, first_sample_at(fault_time, study.controller.sample_time))

    def _refuse_idle_disturbances(self, key: str) -> None:
        duration = self._study.validation.duration
        for index, config in enumerate(self._config.disturbances):
            time = self._series[index].times[0] if index in self._series else dict(config)["time"]
            earliest = latest = time
            if isinstance(time, Draw):
                mean, deviation = time.normal or (0.0, 0.0)
                earliest, latest = time.uniform or (mean, mean + _RARE * deviation)
            # A draw may range up to the end, which it then never quite reaches.
            if latest > duration or is_too_late(self._study, earliest):
                begins = "may begin" if earliest < latest else "begins"
                raise InputError(
                    f"{key}.disturbances: entry {index + 1} {begins} at {latest:g} s, when the "
                    f"scenario of {duration:g} s is over. Begin it earlier, counting seconds from "
                    "0, or lengthen validation.duration."
                )

    def _refuse_overridden(self, presets: Presets, key: str) -> None:
        """A value that the study gives by name must not be replaced in silence."""
        wiring = self._wiring
        owners = {one.identity: "the controller" for one in wiring.inputs.elements}
        owners |= {one.identity: "each scenario" for one in wiring.initial_outputs.elements}
        for index in self._series:
            owners |= {one.identity: "a time series" for one in wiring.disturbed[index]}
        for name, elements, _ in presets.numbers:
            if all(element.identity in owners for element in elements):
                raise InputError(
                    f"{key}.parameters: '{name}' is set by {owners[elements[0].identity]}. "
                    "Remove it here; an `offset` on that signal gives it a constant part."
                )
