"""Modelica as written. What cannot be built is kept as `Unsupported`, and refused only if used."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

Expression = Any
"""One of the expression tuples below."""
Indices = tuple[tuple[str, Expression], ...]
"""The names and ranges of a loop."""


class Unsupported(NamedTuple):
    construct: str


class Literal(NamedTuple):
    value: Any


class Reference(NamedTuple):
    """`a[1].b`: names, each with its subscripts. A subscript of None is a colon."""

    parts: tuple[tuple[str, tuple[Expression | None, ...]], ...]
    is_global: bool = False

    @property
    def name(self) -> str:
        return "." * self.is_global + ".".join(name for name, _ in self.parts)


class Call(NamedTuple):
    function: str
    arguments: tuple[Expression, ...]
    named: dict[str, Expression]


class Chain(NamedTuple):
    """Binary operators, applied from left to right."""

    first: Expression
    rest: tuple[tuple[str, Expression], ...]


class Unary(NamedTuple):
    operator: str
    operand: Expression


class Range(NamedTuple):
    bounds: tuple[Expression, ...]


class Vector(NamedTuple):
    items: tuple[Expression, ...]


class Matrix(NamedTuple):
    rows: tuple[tuple[Expression, ...], ...]


class Comprehension(NamedTuple):
    body: Expression
    indices: Indices


class Reduction(NamedTuple):
    """`sum(x[i] for i in 1:n)`."""

    function: str
    terms: Comprehension


class Choice(NamedTuple):
    """An if-expression, if-equation or if-statement. The last branch is the `else`."""

    conditions: tuple[Expression, ...]
    branches: tuple[Any, ...]


class Equality(NamedTuple):
    """An equation, or in a function an assignment."""

    left: Expression
    right: Expression


class Connect(NamedTuple):
    first: Reference
    second: Reference


class Loop(NamedTuple):
    indices: Indices
    body: tuple["Clause", ...]


class Clause(NamedTuple):
    place: str
    content: Equality | Connect | Loop | Choice | Call | Reduction | Unsupported


@dataclass
class Modification:
    """`(start = 1) = 2`."""

    value: Expression | None = None
    children: dict[str, "Modification"] = field(default_factory=dict)
    each: bool = False
    final: bool = False


@dataclass
class Declaration:
    name: str
    type_name: str
    prefixes: frozenset[str]
    dimensions: tuple[Expression | None, ...]
    modification: Modification
    description: str
    place: str


class Base(NamedTuple):
    name: str
    modification: Modification
    place: str
    prefixes: frozenset[str] = frozenset()


@dataclass(eq=False)
class Class:
    name: str
    kind: str
    place: str
    parent: "Class | None" = None
    description: str = ""
    partial: bool = False
    is_short: bool = False
    """Written as `model B = A(...)`."""
    classes: dict[str, "Class"] = field(default_factory=dict)
    declarations: dict[str, Declaration] = field(default_factory=dict)
    bases: list[Base] = field(default_factory=list)
    imports: dict[str, str] = field(default_factory=dict)
    wildcard_imports: list[str] = field(default_factory=list)
    equations: list[Clause] = field(default_factory=list)
    initial_equations: list[Clause] = field(default_factory=list)
    statements: list[Clause] = field(default_factory=list)
    refusals: list[tuple[str, str]] = field(default_factory=list)
    """The places and names of constructs that make the class unusable."""
