"""The buffers of a user's plant that a study varies, which take the names of the FMU's."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from neuralpi.common.errors import InputError
from neuralpi.common.patterns import matcher
from neuralpi.study.fmu_plant import FmuPlant
from neuralpi.study.schema import Study

_TAKEN = frozenset(
    "x u d y y_start y_ref e w r s eta case available link_up delay bias seed sample".split()  # noqa: SIM905
)
"""The loop's own signals and draws."""


def varied_buffers(plant: nn.Module, study: Study) -> tuple[list[str], list[str]]:
    """Those that the scenarios change, and those among them that a spread does."""
    sizes = {name: x.numel() for name, x in plant.named_buffers() if x.is_floating_point()}

    def found(key: str, pattern: str, entries: Callable = any) -> list[str]:
        matches = matcher(pattern)
        names = [
            name
            for name, size in sizes.items()
            if matches(name) or entries(matches(f"{name}[{k + 1}]") for k in range(size))
        ]
        if taken := _TAKEN.intersection(names):
            raise InputError(
                f"{key}: '{min(taken)}' is also a signal of the loop. Rename the parameter, in "
                f"{type(plant).__name__} and in the FMU."
            )
        if not names:
            raise InputError(
                f"{key}: {type(plant).__name__} has no {'whole ' * (entries is all)}buffer "
                f"'{pattern}'. Register the parameter as a buffer of the name that the FMU gives "
                f"it. Its buffers are: {', '.join(sizes) or 'none'}."
            )
        return names

    spread: list[str] = []
    if study.conditions.parameter_spread:
        if not isinstance(study.plant, FmuPlant) or not study.plant.spread:
            raise InputError(
                "conditions.parameter_spread: nothing says which parameters are physical. "
                "Name them in plant.spread."
            )
        spread = [x for one in study.plant.spread for x in found("plant.spread", one, all)]
    ports = [f"{name}[{k + 1}]" for name in ("u", "d", "y_start") for k in range(plant.nodes)]  # type: ignore[arg-type]
    ports += ["u", "d", "y_start"]
    named = [
        name
        for key, pattern in _patterns(study)
        if not any(map(matcher(pattern), ports))
        for name in found(key, pattern)
    ]
    return list(dict.fromkeys(spread + named)), list(dict.fromkeys(spread))


def _patterns(study: Study) -> Iterator[tuple[str, str]]:
    tables = {"events": study.events}
    for number, case in enumerate(study.cases, 1):
        yield from ((f"cases[{number}].parameters", name) for name in case.parameters)
        tables[f"cases[{number}].events"] = case.events
    for key, events in tables.items():
        for number, event in enumerate(events, 1):
            if event.variable:
                yield f"{key}[{number}].variable", event.variable


def with_buffers(plant: nn.Module, names: list[str]) -> Callable[..., Tensor]:
    """`forward`, with these buffers as further arguments. It sees them in their own shapes."""
    shapes = [plant.get_buffer(name).shape for name in names]

    def one(x: Tensor, u: Tensor, d: Tensor, *values: Tensor) -> Tensor:
        buffers = dict(zip(names, map(torch.reshape, values, shapes), strict=True))
        return torch.func.functional_call(plant, buffers, (x[None], u[None], d[None]))

    return lambda *arguments: torch.cat(list(map(one, *arguments)))
