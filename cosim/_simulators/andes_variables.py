"""The states and algebraic variables of a system in ANDES, named like `Bus.v[7]`."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from neuralpi.common.arrays import Array


def offered(system: Any) -> dict[str, str]:
    """Each with its unit, where ANDES states one."""
    return {name: unit for name, unit, _ in _each(system)}


class VariableReader:
    def __init__(self, system: Any, names: Sequence[str]) -> None:
        addresses = {name: address for name, _, address in _each(system)} if names else {}
        self._system, self._addresses = system, [addresses[name] for name in names]

    def __call__(self) -> Array:
        return np.concatenate([self._system.dae.x, self._system.dae.y])[None, self._addresses]


def _each(system: Any) -> Iterator[tuple[str, str, int]]:
    for model_name, model in system.models.items():
        for variables, offset in ((model.states, 0), (model.algebs, system.dae.n)):
            for name, variable in variables.items():
                for idx, address in zip(model.idx.v if model.n else [], variable.a, strict=False):
                    yield f"{model_name}.{name}[{idx}]", variable.unit or "", offset + int(address)
