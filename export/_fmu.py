"""A block as an FMU, on the same shell as the plants."""

import math
from collections.abc import Iterator
from itertools import pairwise

from export._block import Block, starts
from export._c_source import FIXED_SOURCES, c_source
from export._structure import dependencies, value_range
from export.metadata import as_text
from fmu_models.shell.model import Model, Variable


def controller_model(block: Block) -> Model:
    source = c_source(block)
    clock = (FIXED_SOURCES / "model.c").read_text(encoding="ascii")
    return Model(
        block.name,
        list(_variables(block)),
        source.files | {"model.c": clock},
        description=(
            f"Controller of the study {block.metadata['study']}, "
            f"sampled every {block.law.sample_time:g} s"
        ),
        private_values=3,
        scratch_values=source.size,
        step_size=block.law.sample_time,
        metadata=as_text(block.metadata),
    )


def _variables(block: Block) -> Iterator[Variable]:
    sources, terminals = _initial_sources(block), block.terminals
    for port, signal in block.signals.items():
        unit, names = block.metadata["units"].get(port, ""), block.variables(port)
        texts = [
            f"{what}. Connect as {terminals[name].formula(name)}" if name in terminals else what
            for name, what in zip(names, block.descriptions(port), strict=True)
        ]
        ranges = _range(block, port)
        for name, text, start, ends in zip(names, texts, starts(signal), ranges, strict=True):
            if port in block.states:
                yield Variable(name, "local", start, unit, text, "discrete")
            elif port in block.inputs:
                yield Variable(name, "input", start, unit, text)
            else:
                yield Variable(
                    name,
                    "output",
                    unit=unit,
                    description=text,
                    variability="discrete",
                    minimum=ends[0],
                    maximum=ends[1],
                    depends_on=(),  # held between samples, whatever the inputs do
                    initially_depends_on=sources.get(name),
                )


def _range(block: Block, port: str) -> list[list[float | None]]:
    """The least and the greatest value of each entry. Only `w`, to which limits apply, has any."""
    if port != "w":
        return [[None, None]] * block.signals[port].size
    ends = value_range(block.step.outputs[port]).T.tolist()
    return [[end + 0.0 if math.isfinite(end) else None for end in pair] for pair in ends]


def _initial_sources(block: Block) -> dict[str, list[str]]:
    """What fixes each output before the first step. An output that is left out may need all."""
    known = [name for port in block.arguments for name in block.variables(port)]
    widths = {name: port.size for name, port in block.arguments.items()}
    return {
        name: [known[column] for column in pattern.indices[start:end]]
        for port, pattern in dependencies(block.preview, widths).items()
        if pattern is not None
        for name, (start, end) in zip(block.variables(port), pairwise(pattern.indptr), strict=True)
    }
