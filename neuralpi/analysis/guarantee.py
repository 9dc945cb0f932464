"""The outcome of checking one guarantee."""

from dataclasses import dataclass, field
from typing import Any, Literal

CAVEAT = (
    "The theorems are for continuous time. They cover neither sampling nor saturation, "
    "and they need damping above zero at every node."
)


@dataclass(frozen=True)
class Guarantee:
    name: str
    status: Literal["holds", "fails", "not checkable"]
    detail: str
    values: dict[str, Any] = field(default_factory=dict)
    """The figures behind `detail`, as JSON can hold them."""


def checked(name: str, holds: Any, detail: str, **values: Any) -> Guarantee:
    return Guarantee(name, "holds" if holds else "fails", detail, values)


def unknown(reason: str, *names: str) -> list[Guarantee]:
    return [Guarantee(name, "not checkable", reason) for name in names]
