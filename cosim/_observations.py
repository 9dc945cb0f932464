"""A controller that takes other observations than one output a node, or drives only some nodes."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cosim._controller import Controller, ControllerInfo, ControllerSource
from cosim._plant import PlantInfo
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.study.fmu_plant import Mapped
from neuralpi.study.other_controller import OtherController, observed_signal

_KEY = "validation.controller"


class Columns(NamedTuple):
    """Places in a row of signals, each with its own conversion."""

    places: Any
    scale: Array
    offset: Array

    @classmethod
    def of(cls, parts: list[tuple[Any, Mapped]]) -> "Columns":
        each = [(place, one.scale, one.offset) for places, one in parts for place in places]
        places, scale, offset = map(np.array, zip(*each, strict=True))
        return cls(places, scale, offset)


@dataclass(frozen=True, eq=False)
class Observations:
    """`observed` picks from y, e, y_ref, u and the gaps, then the plant's `variables`."""

    observed: Columns
    driven: Columns
    variables: tuple[int, ...]

    @classmethod
    def of(cls, names: OtherController, plant: PlantInfo) -> "Observations":
        nodes, variables = plant.nodes, list[int]()
        starts = {name: k * nodes for k, name in enumerate(("y", "e", "y_ref", "u", "gaps"))}
        observed = []
        for one in names.observations or [Mapped(name="y")]:
            if found := observed_signal(one.name):
                count = plant.edges if found[0] == "gaps" else nodes
                places = starts[found[0]] + _entries(one.name, found[1], count, "observations")
            else:
                columns = plant.variables.columns[one.name]
                places = 4 * nodes + plant.edges + len(variables) + np.arange(len(columns))
                variables += columns
            observed.append((places, one))
        drives = [(_driven(one, nodes), one) for one in names.drives or [Mapped(name="u")]]
        driven = Columns.of(drives)
        if len(set(driven.places)) < len(driven.places):
            raise InputError(f"{_KEY}.drives: names a node twice. Give each node one action.")
        return cls(Columns.of(observed), driven, tuple(variables))


def _driven(one: Mapped, nodes: int) -> Any:
    if not (found := observed_signal(one.name)) or found[0] != "u":
        raise InputError(
            f'{_KEY}.drives: \'{one.name}\' is no action. Give "u", or such as "u[1]".'
        )
    return _entries(one.name, found[1], nodes, "drives")


def _entries(name: str, number: int | None, count: int, key: str) -> Any:
    if (number or 1) > count:
        raise InputError(
            f"{_KEY}.{key}: there is no '{name}': the plant has {count} of those. Correct the name."
        )
    return np.array([number - 1]) if number else np.arange(count)


@dataclass(eq=False)
class ObservingSource:
    info: ControllerInfo
    files: dict[str, Path]
    inner: ControllerSource
    observations: Observations
    setpoint: Any
    initial_action: Array

    def open(self, folder: Path) -> Controller:
        return _Observing(self, self.inner.open(folder))


def observing(
    inner: ControllerSource, layout: Observations, nodes: int, setpoint: Any, action: Array
) -> ObservingSource:
    """With the set point among its observations, it takes as many as there may be."""
    info = replace(inner.info, nodes=nodes, variables=layout.variables)
    if not info.setpoints and np.isin(layout.observed.places // nodes, (1, 2)).any():
        info = replace(info, setpoints=None)
    return ObservingSource(info, inner.files, inner, layout, setpoint, action)


class _Observing:
    def __init__(self, source: ObservingSource, inner: Controller) -> None:
        self._source, self._inner = source, inner
        self.s: Array | None = None
        self.failures: dict[int, str] = {}

    def start(self, lanes: int) -> None:
        self._inner.start(lanes)
        self._idle = np.tile(self._source.initial_action, (lanes, 1))
        self._y_ref = np.asarray(self._source.setpoint) + np.zeros_like(self._idle)
        self.u = self.w = self._idle
        self.failures = self._inner.failures

    def aim(self, y_ref: Array) -> None:
        self._y_ref = y_ref + np.zeros_like(self._idle)
        self._inner.aim(y_ref)

    def step(self, sample: int, y: Array, eta: Array) -> None:
        """`eta` holds the plant's edges, and after them the variables that it observes."""
        layout, inner = self._source.observations, self._inner
        places, scale, offset = layout.observed
        row = np.concatenate([y, self._y_ref - y, self._y_ref, self.u, eta], axis=1)
        inner.step(sample, row[:, places] * scale + offset, eta[:, : self._source.info.edges])
        self.u, self.w = self._spread(inner.u), self._spread(inner.w)

    def _spread(self, actions: Array) -> Array:
        places, scale, offset = self._source.observations.driven
        whole = self._idle.copy()
        whole[:, places] = actions * scale + offset
        return whole

    def close(self) -> None:
        self._inner.close()
