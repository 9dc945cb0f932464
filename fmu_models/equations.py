"""A model's equations, between the inputs and outputs that a loop has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from fmu_models._modelica.flattening import FlatModel, flatten
from fmu_models._modelica.formulas import FormulaWriter
from fmu_models._modelica.graph import Node, Scalar, Value, make, scalars_in, substitute
from fmu_models._modelica.lookup import find_model
from fmu_models._modelica.parsing import parse
from fmu_models._modelica.system import explicit_system
from fmu_models.study_models import compiled
from neuralpi.common.text import read_text
from neuralpi.study.modelica_plant import ModelicaPlant
from neuralpi.systems.plants.equations import INITIALISED, STATE, Equations
from neuralpi.systems.system import Ports


class Source(NamedTuple):
    """`scale` times an entry of an input, which is added to a variable of the model."""

    port: str
    entry: int
    scale: float = 1.0


class Reading(NamedTuple):
    variable: str
    scale: float = 1.0
    offset: float = 0.0


@dataclass(frozen=True)
class Boundary:
    """Variables go by their names in the FMU. One that is not named here keeps its start value."""

    inputs: Ports
    outputs: Ports
    readings: Mapping[str, Sequence[Reading]]
    """For each entry of each output."""
    values: Mapping[str, float] = field(default_factory=dict)
    """What variables are while their sources are zero."""
    sources: Mapping[str, Sequence[Source]] = field(default_factory=dict)


def model_equations(config: ModelicaPlant, boundary: Boundary) -> Equations:
    """For a study's model that the built-in compiler covers."""
    request, _ = compiled(config)
    root = parse(read_text(request.source), str(request.source))
    return equations_of(flatten(find_model(root, request.model), request.parameters), boundary)


def equations_of(flat: FlatModel, boundary: Boundary) -> Equations:
    system = explicit_system(flat)
    leaves: dict[Node, tuple[str, int]] = {}

    def leaf(port: str, entry: int) -> Scalar:
        leaves[made := Scalar(f"{port}[{entry}]", "input")] = port, entry
        return made

    given: dict[Scalar, Value] = {}
    for scalar, start in system.starts.items():
        given[scalar] = float(boundary.values.get(scalar.name, start))
        for port, entry, scale in boundary.sources.get(scalar.name, ()):
            given[scalar] = make("+", given[scalar], make("*", float(scale), leaf(port, entry)))

    # Initialisation finds the states, and the parameters that no later change of an input moves.
    found = [x for x in system.initial if x.role == "parameter"]
    at_start = system.parameters | given | system.initial
    at_start[flat.time] = float(boundary.values.get("time", 0.0))
    first = dict(zip(found, substitute(list(found), at_start), strict=True))
    kept = [x for x in found if isinstance(first[x], Node)]
    running = system.values | system.parameters | given | first
    running |= {x: leaf(INITIALISED, k) for k, x in enumerate(kept)}
    running |= {x: leaf(STATE, k) for k, x in enumerate(system.states)}

    derivatives = [x.derivative for x in system.states if x.derivative]
    by_name = {x.name: x for x in (flat.time, *flat.scalars, *derivatives)}
    read = [
        make("+", make("*", float(scale), by_name[name]), float(offset))
        for readings in boundary.readings.values()
        for name, scale, offset in readings
    ]
    values = substitute([*derivatives, *read], running)
    states, rates, read = (
        list(system.states),
        values[: len(derivatives)],
        values[len(derivatives) :],
    )
    if flat.time in scalars_in(*values):
        leaves[flat.time] = STATE, len(states)
        states, rates = [*states, flat.time], [*rates, 1.0]

    writer = FormulaWriter(leaves)
    results = iter(writer.write(read))
    return Equations(
        writer.formulas,
        boundary.inputs,
        boundary.outputs,
        [state.name for state in states],
        writer.write(rates),
        writer.write(substitute(list(states), at_start)),
        writer.write([first[x] for x in kept]),
        {name: [next(results) for _ in listed] for name, listed in boundary.readings.items()},
    )
