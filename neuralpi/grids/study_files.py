"""The imported study as text: a short TOML file, and its tables as CSV."""

import textwrap
from collections.abc import Iterable, Sequence
from pathlib import Path

from neuralpi.grids.case import Case, excerpt
from neuralpi.grids.couplings import Couplings
from neuralpi.grids.sizing import HORIZON, Sizing
from neuralpi.study.sources import source_file
from neuralpi.study.writing import toml_value

_TABLES = ("nodes", "lines", "links")
_WIDTH = 100
_CHATTER_MW = 0.1
_BATCH_LINES = 300 * 250  # scenarios times lines that an episode takes on
_BATCH_RANGE = (32, 300)

_STUDY = """\
{heading}
format = 1
name = {name}
seed = 0

[plant]
kind = "grid"
frequency = {frequency} # Hz
base_mva = {base_mva} # powers are per unit of this
# A row for each of the {node_count} nodes. A key that names this file reads the column of its name.
bus = {nodes}
inertia = {nodes} # p.u. s/Hz
damping = {nodes} # p.u./Hz
angle = {nodes} # rad
lines = {lines} # {line_count} lines

[controller]
kind = "neural"
sample_time = {sample_time} # s; the fastest swing mode is at {fastest_mode:.2f} Hz
setpoint = {frequency}
limit = {nodes} # p.u.
communication = {links} # {link_count} links

[cost]
steps = {steps} # {horizon:g} s
peak = 1.0
deviation = {deviation:g}
power = 2
weight = {nodes}

[scenarios]
# Steps of up to {largest_step:.4g} MW, and less at machines that are light or loosely tied.
load_step = {nodes}
load_nodes = [1, {stepped_nodes}]
load_time = 0.5

[training]
episodes = 300
batch = {batch}
settling_time = 20.0 # before the checks, since weakly tied areas are slow to share effort
settling_error = 1e-4

[validation]
scenarios = 300
duration = 30.0
max_final_error = 1e-3
max_cost_excess = 0.01
max_deviation = 0.2
max_model_error = 1e-3
max_delay_chatter = {chatter:g} # p.u.

[origin] # for the report
files = {sources}
assumptions = {assumptions}
"""


def table_paths(study: Path) -> dict[str, Path]:
    return {name: study.with_name(f"{study.stem}_{name}.csv") for name in _TABLES}


def study_files(
    study: Path,
    introduction: str,
    sources: Sequence[Path],
    case: Case,
    buses: list[int],
    lines: Couplings,
    links: list[tuple[int, int]],
    sizing: Sizing,
) -> dict[Path, str]:
    """The text of each file, with the study last, so that it never appears without its tables."""
    paths = table_paths(study)
    nodes = {
        "node": range(1, len(buses) + 1),
        "bus": buses,
        "inertia": sizing.inertia,
        "damping": sizing.damping,
        "angle": lines.angle,
        "limit": sizing.limit,
        "weight": sizing.weight,
        "load_step": sizing.load_step,
    }
    text = _STUDY.format(
        heading=_heading(introduction, case.assumptions),
        name=toml_value(excerpt(study.stem, 100) or "grid"),
        frequency=toml_value(float(sizing.frequency)),
        base_mva=toml_value(float(case.base_mva)),
        sources=_one_to_a_line(map(source_file, sources)),
        assumptions=_one_to_a_line(excerpt(text, len(text)) for text in case.assumptions),
        node_count=len(buses),
        line_count=len(lines.b),
        link_count=len(links),
        sample_time=sizing.sample_time,
        fastest_mode=sizing.fastest_mode,
        steps=round(HORIZON / sizing.sample_time),
        horizon=HORIZON,
        deviation=sizing.deviation,
        largest_step=sizing.load_step.max() * case.base_mva,
        chatter=_CHATTER_MW / case.base_mva,
        stepped_nodes=sizing.stepped_nodes,
        batch=min(max(_BATCH_LINES // len(lines.b), _BATCH_RANGE[0]), _BATCH_RANGE[1]),
        **{name: toml_value(path.name) for name, path in paths.items()},
    )
    line_rows = zip(lines.heads + 1, lines.tails + 1, lines.b, strict=True)
    return {
        paths["nodes"]: _csv(list(nodes), zip(*nodes.values(), strict=True)),
        paths["lines"]: _csv(["from", "to", "b"], line_rows),
        paths["links"]: _csv(["from", "to"], ((head + 1, tail + 1) for head, tail in links)),
        study: text,
    }


def _one_to_a_line(entries: Iterable[object]) -> str:
    return "[\n" + "".join(f"    {toml_value(entry)},\n" for entry in entries) + "]"


def _heading(introduction: str, assumptions: list[str]) -> str:
    lines = [*_comment(introduction, "# "), "#", "# Assumptions:"]
    return "\n".join(lines + [line for text in assumptions for line in _comment(text, "# - ")])


def _comment(text: str, first: str) -> list[str]:
    """Names come from the user's files, and must not be able to end the comment."""
    indent = "#".ljust(len(first))
    printable = excerpt(text, len(text))
    return textwrap.TextWrapper(_WIDTH, first, indent, break_on_hyphens=False).wrap(printable)


def _csv(header: list[str], rows: Iterable[Sequence[float]]) -> str:
    def cell(value: float) -> str:
        return f"{value:.7g}" if isinstance(value, float) else str(value)

    return "".join(",".join(row) + "\n" for row in [header, *(map(cell, row) for row in rows)])
