"""The stresses that act on the plant itself: parameter spread and line outages."""

import numpy as np

from fmu_models.reading.names import DRIVE, PRESET_REAL, Element, Names, refuse_repeats
from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.common.graphs import Graph
from neuralpi.scenarios.draws import random_stream
from neuralpi.study.fmu_plant import FmuPlant
from neuralpi.study.native_plants import GridPlant, PlatoonPlant
from neuralpi.study.schema import Study, native_plant

_OUTAGES = "validation.stress.line_outages"
_DETAIL = ("actuator_lag", "governor_gain")
_SCALAR_DETAIL = ("governor_lag", "turbine_lag", "engine_lag", "drag")


def spread_elements(study: Study, config: FmuPlant, names: Names, key: str) -> list[Element]:
    """The parameters to vary. The names are checked even while the stress is off."""
    named = [
        element
        for name in config.spread or []
        for element in names.find(name, PRESET_REAL, f"{key}.spread")
    ]
    if not study.validation.stress.parameter_spread:
        return []
    if config.spread is None and native_plant(study):
        named = _own_parameters(study, names, key)
    if not named:
        raise _cannot_spread(names, "nothing says which of its parameters are physical", key)
    return list({element.identity: element for element in named}.values())


def _own_parameters(study: Study, names: Names, key: str) -> list[Element]:
    stems = ["kappa", "rho", "preferred_speed"]
    if isinstance(study.plant, GridPlant):
        stems = ["inertia", "damping", *["b"] * bool(study.plant.lines)]
    for stem in stems:
        if not names.numbered(stem, PRESET_REAL):
            raise _cannot_spread(names, f"it has no parameter {stem}[1]", key)
    found = [one for stem in (*stems, *_DETAIL) for one in names.numbered(stem, PRESET_REAL)]
    for name in filter(names.has, _SCALAR_DETAIL):
        found += names.find(name, PRESET_REAL, f"{key}.spread")
    return found


def _cannot_spread(names: Names, cause: str, key: str) -> InputError:
    return InputError(
        f"validation.stress.parameter_spread cannot apply to {names.file}: {cause}. "
        f"List the parameters to vary in {key}.spread, or set the stress to 0."
    )


def spread_factors(study: Study, count: int, numbers: list[int]) -> Array:
    spread = study.validation.stress.parameter_spread
    streams = (random_stream(study.seed, "parameter spread", number) for number in numbers)
    return np.array([random.uniform(1 - spread, 1 + spread, count) for random in streams])


def line_elements(study: Study, config: FmuPlant, names: Names, key: str) -> list[Element]:
    """The variables that stand for the lines, where any line is to trip."""
    lines = [one for name in config.lines or [] for one in names.find(name, DRIVE, f"{key}.lines")]
    refuse_repeats(lines, f"{key}.lines")
    stress, grid = study.validation.stress, study.plant
    if not stress.line_outages:
        return []
    if config.lines is None and isinstance(grid, GridPlant):
        lines = names.numbered("b", DRIVE)
    if isinstance(grid, PlatoonPlant) and not lines:
        raise InputError(f"{_OUTAGES}: a platoon has no lines. Set it to 0.")
    if not lines:
        raise InputError(
            f"{_OUTAGES} cannot apply to {names.file}: no variable is known that trips a line. "
            f"List inputs or tunable parameters that do so at zero in {key}.lines, or set it to 0."
        )
    spare, reason = len(lines), f"{key}.lines names"
    if isinstance(grid, GridPlant) and len(lines) == len(grid.lines):
        spare, reason = len(lines) - grid.nodes + 1, "can trip without islanding a machine"
    elif config.lines is None:
        raise InputError(
            f"{_OUTAGES}: {names.file} has {len(lines)} lines b[l], and the study's grid has "
            f"another number. List those that may trip in {key}.lines."
        )
    if stress.line_outages > spare:
        raise InputError(
            f"{_OUTAGES}: {stress.line_outages} is more than the {spare} lines that {reason}. "
            f"Give at most {spare}."
        )
    return lines


def knows_topology(study: Study, lines: int) -> bool:
    return isinstance(study.plant, GridPlant) and lines == len(study.plant.lines)


def tripped_lines(study: Study, lines: int, number: int) -> list[int]:
    """Lines trip in a random order, except for those whose loss would split the grid."""
    order = random_stream(study.seed, "line outages", number).permutation(lines).tolist()
    if isinstance(study.plant, GridPlant) and knows_topology(study, lines):
        needed = _spanning_tree(Graph.from_pairs(study.plant.nodes, study.plant.lines), order[::-1])
        order = [line for line in order if line not in needed]
    return order[: study.validation.stress.line_outages]


def _spanning_tree(graph: Graph, preferred: list[int]) -> set[int]:
    from scipy.cluster.hierarchy import DisjointSet  # slow to import, and seldom needed

    pieces = DisjointSet(range(graph.nodes))
    heads, tails = graph.heads.tolist(), graph.tails.tolist()
    return {line for line in preferred if pieces.merge(heads[line], tails[line])}
