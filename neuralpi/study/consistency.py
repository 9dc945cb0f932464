"""Faults that lie between keys, each of which is valid alone."""

from collections import Counter
from collections.abc import Iterator, Sequence

from neuralpi.common.graphs import pieces
from neuralpi.study.fields import MAX_NODES, MAX_STEPS
from neuralpi.study.law_faults import law_faults, law_size_faults
from neuralpi.study.native_plants import GridPlant, PlatoonPlant
from neuralpi.study.schema import NativePlant, Study, native_plant, wrong_length
from neuralpi.study.sections import per_node_lists

Fault = tuple[str, str]
"""A dotted key, and what is wrong with it."""


def inconsistencies(study: Study) -> Iterator[Fault]:
    if plant := native_plant(study):
        yield from size_faults(study, _intended_nodes(study, plant))
    yield from _controller_faults(study)
    yield from _time_faults(study)
    if study.conditions.model != "nominal" and not plant:
        yield (
            "conditions.model",
            f'a plant of the kind "{study.plant.kind}" has no detailed form, as a grid and a '
            "platoon do. Remove the key, and put the physics into the plant itself.",
        )
    for key in ("cases", "requirements"):
        names = Counter(one.name for one in getattr(study, key))
        for name in (name for name, count in names.items() if count > 1):
            yield key, f"{names[name]} are called '{name}'. Give each a name of its own."


def _intended_nodes(study: Study, plant: NativePlant) -> int:
    """A grid states no count, so its lists vote: the odd one out is the one to blame."""
    if isinstance(plant, PlatoonPlant):
        return plant.vehicles
    highest = [max(max(line[:2]) for line in plant.lines)] if plant.lines else []
    votes = Counter(highest + [len(values) for _, values in per_node_lists(study)])
    return votes.most_common(1)[0][0] if votes else 1


def size_faults(study: Study, nodes: int) -> Iterator[Fault]:
    """Lists and graphs that do not fit a plant with this many nodes."""
    if nodes > MAX_NODES:
        yield "plant", f"has {nodes:,} nodes. The limit is {MAX_NODES:,}."
        return
    for key, values in per_node_lists(study):
        if len(values) != nodes:
            yield key, wrong_length(len(values), nodes)
    yield from law_size_faults(study.controller, nodes)
    if isinstance(study.plant, GridPlant):
        yield from _graph_faults("plant.lines", study.plant.lines, nodes)
    if study.controller.design == 2:
        links = study.controller.communication or []
        yield from _graph_faults("controller.communication", links, nodes)


def _graph_faults(key: str, edges: Sequence[Sequence[float]], nodes: int) -> Iterator[Fault]:
    highest = int(max((max(edge[:2]) for edge in edges), default=0))
    if highest > nodes:
        yield key, f"names node {highest}, but the plant has {nodes}. Number them 1 to {nodes}."
    elif len(found := pieces(nodes, edges)) > 1:
        first, second = found[0][0], found[1][0]
        yield (
            key,
            f"the graph is in {len(found)} pieces: nothing leads from node {first} to node "
            f"{second}. Add an edge that joins them, such as [{first}, {second}].",
        )


def _controller_faults(study: Study) -> Iterator[Fault]:
    controller = study.controller
    yield from law_faults(controller)
    if controller.edge_feedback != "none" and not isinstance(study.plant, PlatoonPlant):
        yield "controller.edge_feedback", 'only a platoon has gaps to feed back. Set it to "none".'
    if study.cost.objective == "agreement" and not isinstance(study.plant, PlatoonPlant):
        yield "cost.objective", '"agreement" needs a platoon\'s gaps. Set it to "tracking".'


def _time_faults(study: Study) -> Iterator[Fault]:
    sample_time, duration = study.controller.sample_time, study.validation.duration
    if study.scenarios.warm_up / sample_time > MAX_STEPS:
        yield "scenarios.warm_up", f"takes more than {MAX_STEPS:,} samples. Shorten it."
    if duration < sample_time:
        yield "validation.duration", f"is less than a sample of {sample_time:g} s. Lengthen it."
    elif duration / sample_time > MAX_STEPS:
        yield (
            "validation.duration",
            f"takes {duration / sample_time:.3g} samples, and the limit is {MAX_STEPS:,}. "
            "Shorten it, or lengthen controller.sample_time.",
        )
