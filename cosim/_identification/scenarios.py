"""A study's scenarios as experiments, and the few sets of parameters that stand for all.

They have numbers that no validation reaches, so that none of them is the verdict's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from cosim._events import Player
from cosim._fmu.source import FmuSource
from cosim._fmu.targets import PORT
from cosim._identification.experiments import Experiments
from neuralpi.common.arrays import Array
from neuralpi.scenarios.draws import first_sample_at
from neuralpi.study.fields import MAX_SCENARIOS
from neuralpi.study.schema import Study
from neuralpi.systems.untrained import untrained_law

_MOST_MODELS = 24
_CANDIDATES, _SIBLINGS, _MOST_SIBLINGS = 256, 16, 64
_LONGEST = 20_000


@dataclass(frozen=True, eq=False)
class Family:
    """The scenarios that one local model serves, all with the parameters of scenario `number`."""

    number: int
    cases: tuple[int, ...]
    scenarios: Experiments
    common: Experiments
    """With what all of them do alike, and otherwise what they start with."""
    rest: Experiments
    """With no events, at the set point at which they end."""
    base: Array
    moves: Array
    """[least, greatest] × the variables that events move, from where they are at rest."""
    varies: bool


class Scenarios:
    def __init__(self, study: Study, fmu: FmuSource) -> None:
        self.study, self._stimuli, self._wiring = study, fmu.stimuli, fmu.wiring
        self._plan, self.moved = fmu.stimuli.plan, fmu.stimuli.moved()
        self._columns = fmu.stimuli.layout.columns(self.moved)
        self.cases = max(self._plan.cases, 1)
        samples = first_sample_at(study.validation.duration, study.controller.sample_time)
        self.samples = min(samples, _LONGEST) + 1
        law = untrained_law(study, nodes := fmu.info.nodes)
        self.acts = np.ones(nodes, dtype=bool) if law.acts is None else law.acts > 0
        given = (*law.bounds, law.initial_action)
        limits = [
            usual if x is None else x for x, usual in zip(given, (-np.inf, np.inf, 0), strict=True)
        ]
        self._limits = np.array([np.broadcast_to(x, nodes) for x in limits], dtype=np.float64)
        for side, widen in zip(self._limits, (np.minimum, np.maximum), strict=False):
            side[~self.acts] = widen(side[~self.acts], 0.0)  # a sensor's bounds must not move it
        self._limits[2] = self._limits[2].clip(*self._limits[:2]) * self.acts
        whole = [not one.variable.is_real for one in (*fmu.wiring.inputs.elements, *self.moved)]
        self.least_moves = whole / np.r_[abs(fmu.wiring.inputs.scale) / 3, np.ones(len(self.moved))]
        """For each input, what gets past the rounding of an integer."""

    def numbers(self, use: int, count: int, cases: Sequence[int] | None = None) -> list[int]:
        """Each `use` has its own. They take these cases in turn."""
        cases = range(self.cases) if cases is None else cases
        first = (use + 1) * MAX_SCENARIOS * self.cases + 1
        return [first + k * self.cases + cases[k % len(cases)] for k in range(count)]

    def case_of(self, number: int) -> int:
        return (number - 1) % self.cases

    @cached_property
    def parameters_vary(self) -> bool:
        """Whether they do between the scenarios of one case."""
        first, second = np.split(self._places(self.numbers(0, 2 * self.cases)), 2)
        return bool((first != second).any())

    def representatives(self) -> dict[int, tuple[int, ...]]:
        """Scenarios for the local models, with the cases that each serves.

        The first is the most usual one. Each next is the furthest from those before it, so that
        together they reach the extremes.
        """
        numbers = self.numbers(0, self.cases * max(2 * _CANDIDATES // self.cases, 1))
        places = self._places(numbers)
        places = places[:, np.ptp(places, axis=0) > 0]
        places = (places - places.mean(axis=0)) / places.std(axis=0)
        cases = np.array([self.case_of(number) for number in numbers])
        centres = np.array([places[cases == case].mean(axis=0) for case in range(self.cases)])
        kinds = len(np.unique(centres.round(9), axis=0))
        drawn = int((np.ptp(places[cases == 0], axis=0) > 0).sum())
        most = min(max(kinds * (1 + 2 * bool(drawn)), min(3 + 2 * drawn, 12)), _MOST_MODELS)
        chosen = [int(np.linalg.norm(places, axis=1).argmin())]
        distances = np.linalg.norm(places - places[chosen[0]], axis=1)
        while len(chosen) < most and distances.max() > 0:
            is_new = ~np.isin(cases, cases[chosen])
            chosen.append(int((distances * (1 + 9 * is_new)).argmax()))
            distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
        serves = {index: [int(cases[index])] for index in chosen}
        for case in sorted(set(range(self.cases)) - set(cases[chosen].tolist())):
            serves[chosen[np.linalg.norm(places[chosen] - centres[case], axis=1).argmin()]] += [
                case
            ]
        return {numbers[index]: tuple(served) for index, served in serves.items()}

    def family(self, number: int, cases: tuple[int, ...]) -> Family:
        count = min(max(_SIBLINGS, len(cases)), _MOST_SIBLINGS)
        all_of_them = replace(self.of(self.numbers(1, count, cases)), numbers=(number,) * count)
        setpoint, change = all_of_them.setpoint, all_of_them.change
        rest = replace(
            all_of_them.lanes([0]),
            y_start=np.median(all_of_them.y_start, axis=0, keepdims=True),
            setpoint=np.median(setpoint[-1:], axis=1, keepdims=True),
            change=np.median(change[:1], axis=1, keepdims=True),
        )
        common = replace(rest, setpoint=_common(setpoint), change=_common(change))
        moves = self._moves(cases) - rest.change[0]
        moves = np.array([moves[0].clip(max=0), moves[1].clip(min=0)])
        varies = any(np.ptp(x, axis=-2).any() for x in (setpoint, change, all_of_them.y_start))
        base = self._stimuli.base([number])[0, self._columns]
        return Family(number, cases, all_of_them, common, rest, base, moves, varies)

    def of(self, numbers: Sequence[int]) -> Experiments:
        """These scenarios, with no feedback yet."""
        nodes, starts = len(self.acts), self._wiring.initial_outputs
        plant, loop = self._stimuli.player(numbers), Player(self._plan.of_loop(), numbers)
        rows = self._stimuli.base(numbers)
        y_start = np.zeros((len(numbers), nodes))
        if starts:
            columns = self._stimuli.layout.columns(starts.elements)
            y_start = (rows[:, columns] - starts.offset) / starts.scale
        setpoint = self._table(loop, "y_ref", slice(None), (len(numbers), nodes))
        moved = self._table(plant, PORT, self._columns, (len(numbers), len(self.moved)))
        return Experiments(
            tuple(numbers),
            self.samples,
            y_start,
            setpoint,
            moved - rows[:, self._columns],
            dither=np.zeros((1, 1, nodes)),
            gains=np.zeros((3, 1, nodes)),
            limits=self._limits,
            reach=np.full(nodes, np.inf),
        )

    def _table(self, player: Player, port: str, columns: Any, shape: tuple[int, int]) -> Array:
        rows, last = [np.broadcast_to(player.values[port][..., columns], shape)], 0
        for sample in range(1, self.samples):
            if player.advance(sample):
                rows += [rows[-1]] * (sample - last - 1)
                rows.append(np.broadcast_to(player.values[port][..., columns], shape))
                last = sample
        return np.array(rows)

    def _moves(self, cases: tuple[int, ...]) -> Array:
        """From many scenarios, since an event may draw one place of many."""
        numbers = self.numbers(1, max(_CANDIDATES, 4 * len(cases)), cases)
        player, span = self._stimuli.player(numbers), None
        for sample in range(self.samples):
            if player.advance(sample) or span is None:
                change = np.atleast_2d(player.values[PORT] - player.start[PORT])[:, self._columns]
                change = change if span is None else np.r_[span, change]
                span = np.array([change.min(axis=0), change.max(axis=0)])
        assert span is not None
        return span

    def _places(self, numbers: list[int]) -> Array:
        """What sets a scenario's operating point: its parameters, and its case's set point."""
        starts = self._stimuli.layout.columns(self._wiring.initial_outputs.elements)
        setpoint = np.atleast_2d(Player(self._plan.of_loop(), numbers).start["y_ref"])
        setpoint = np.broadcast_to(setpoint, (len(numbers), setpoint.shape[1]))
        return np.hstack([np.delete(self._stimuli.base(numbers), starts, axis=1), setpoint])


def _common(table: Array) -> Array:
    """Each entry as it is in all lanes, until they first differ from then on."""
    middle = np.median(table, axis=1, keepdims=True)
    agree = np.logical_and.accumulate(np.ptp(table, axis=1, keepdims=True) == 0, axis=0)
    last = np.maximum(agree.sum(axis=0, keepdims=True) - 1, 0)
    return np.where(agree, middle, np.take_along_axis(middle, last, axis=0))
