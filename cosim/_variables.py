"""The plant's own variables that a study requires or records, or that a controller observes."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from neuralpi.common.errors import InputError, suggestion
from neuralpi.common.patterns import matcher, natural_key
from neuralpi.study.other_controller import observed_signal
from neuralpi.study.requirements import loop_signal
from neuralpi.study.schema import Study

Find = Callable[[str, str], Mapping[str, str]]
"""`find(pattern, key)`: the names that it stands for, in order, each with its unit."""


@dataclass(frozen=True)
class Variables:
    """The columns of `Plant.variables`."""

    names: tuple[str, ...] = ()
    units: tuple[str, ...] = ()
    columns: dict[str, list[int]] = field(default_factory=dict)
    """Those of each name or pattern in the study."""

    @classmethod
    def of(cls, study: Study, find: Find) -> "Variables":
        found = {pattern: find(pattern, key) for key, pattern in _wanted(study)}
        units = {name: unit for each in found.values() for name, unit in each.items()}
        place = {name: column for column, name in enumerate(units)}
        columns = {pattern: [place[name] for name in each] for pattern, each in found.items()}
        return cls(tuple(units), tuple(units.values()), columns)


def among(offered: Mapping[str, str], plant: str) -> Find:
    """For a plant that offers these names. `a` stands for all of `a[1]`, `a[2]` and so on."""

    def find(pattern: str, key: str) -> dict[str, str]:
        matches = matcher(pattern)
        found = [name for name in offered if matches(name) or matches(name.partition("[")[0])]
        if not found:
            stems = list(dict.fromkeys(name.partition("[")[0] for name in offered))
            hint = suggestion(pattern, [*stems, *offered]) or f" It has {', '.join(stems[:12])}."
            raise InputError(f"{key}: {plant} has no variable '{pattern}'.{hint}")
        return {name: offered[name] for name in sorted(found, key=natural_key)}

    return find


def _wanted(study: Study) -> Iterator[tuple[str, str]]:
    named = [(f"requirements[{n}].signal", x.signal) for n, x in enumerate(study.requirements, 1)]
    named += [("validation.record", pattern) for pattern in study.validation.record]
    yield from ((key, pattern) for key, pattern in named if not loop_signal(pattern))
    others = {f"baselines[{n}]": one for n, one in enumerate(study.baselines, 1)}
    for key, config in (others | {"validation.controller": study.validation.controller}).items():
        for one in getattr(config, "observations", None) or []:
            if not observed_signal(one.name):
                yield f"{key}.observations", one.name
