"""A block as a co-simulation FMU, on the same shell as the plants."""

from collections.abc import Iterator

from export._block import Block, entry_name
from export._c_source import FIXED_SOURCES, c_source, members
from export._symbols import incidence
from export.metadata import as_text
from fmu_models.shell.model import Model, Variable
from neuralpi.systems.functions import DenseNetwork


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
        private_values=1,
        scratch_values=source.size,
        step_size=block.law.sample_time,
        metadata=as_text(block.metadata),
    )


def _variables(block: Block) -> Iterator[Variable]:
    law, inputs = block.law, block.inputs
    edges = law.edge_feedback
    starts = {"y": law.setpoint, "y_ref": law.setpoint, "eta": edges.rest if edges else 0.0}
    sources, terminals = _initial_sources(block), block.terminals
    for port, descriptions in members(block).items():
        unit = block.metadata["units"].get(port, "")
        for index, what in enumerate(descriptions):
            name = entry_name(port, index)
            text = (
                f"{what}. Connect as {terminals[name].formula(name)}" if name in terminals else what
            )
            if port == "s":
                yield Variable(name, "local", 0.0, unit, text, "discrete")
            elif port in inputs:
                yield Variable(name, "input", starts.get(port, 0.0), unit, text)
            else:
                limit = float(law.limit[index]) if port == "w" and law.limit is not None else None
                yield Variable(
                    name,
                    "output",
                    unit=unit,
                    description=text,
                    variability="discrete",
                    minimum=limit and -limit,
                    maximum=limit,
                    depends_on=(),  # held between samples, whatever the inputs do
                    initially_depends_on=sources.get(name),
                )


def _initial_sources(block: Block) -> dict[str, list[str]]:
    """What fixes each output before the first step. An output that is left out may need all."""
    law, edges = block.law, block.law.edge_feedback
    if isinstance(law.p, DenseNetwork):
        return {}
    sources = {"message_out": ["s[1]"]}
    at_nodes = incidence(edges.graph) if edges else None
    for node in range(law.nodes):
        own = [entry_name("y", node), "y_ref", entry_name("s", node)]
        gaps = at_nodes.edges[at_nodes.at(node)] if at_nodes else []
        sources[entry_name("w", node)] = own
        sources[entry_name("u", node)] = own + [entry_name("eta", edge) for edge in gaps]
    return sources
