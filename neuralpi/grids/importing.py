"""The steps of an import, in order."""

import os
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from neuralpi.common.errors import InputError
from neuralpi.common.files import PathLike, is_same_file, replacing
from neuralpi.grids.case import Case, checked_base, excerpt, naming
from neuralpi.grids.communication import communication_links
from neuralpi.grids.couplings import choose_lines
from neuralpi.grids.dynamics import Dynamics, read_machine_table
from neuralpi.grids.islands import studied_island
from neuralpi.grids.machines import apply_models, merged_machines
from neuralpi.grids.matpower.files import read_m, read_mat
from neuralpi.grids.pandapower_json import read_pandapower
from neuralpi.grids.power_flow import solve
from neuralpi.grids.psse.dyr import read_dyr
from neuralpi.grids.psse.raw import read_raw
from neuralpi.grids.reduction import reduce
from neuralpi.grids.sizing import size_study
from neuralpi.grids.study_files import study_files, table_paths

_READERS = {".m": read_m, ".mat": read_mat, ".raw": read_raw, ".json": read_pandapower}


@dataclass(frozen=True)
class ImportSummary:
    """What a case held, and what was assumed to make a study of it."""

    buses: int
    """How many buses the file lists."""
    units: int
    """How many generating units are in service."""
    nodes: int
    """How many nodes the study has: one for each bus with a synchronous machine."""
    losses_mw: float
    """The power lost in lines and transformers, in MW."""
    assumptions: list[str]
    """A sentence for each thing that was assumed or left out."""
    study: Path
    """The study that was written."""


def import_case(
    case: PathLike,
    out: PathLike,
    *,
    dyr: PathLike | None = None,
    frequency: float | None = None,
    overwrite: bool = False,
) -> ImportSummary:
    """Write the study `out`, and three CSV tables beside it, from a power-flow case.

    Args:
        case: a MATPOWER `.m` or `.mat` file, a PSS/E `.raw` file, or a pandapower `.json` file.
        out: the study to write.
        dyr: machine data, as a PSS/E `.dyr` file or a `.csv` table.
        frequency: the nominal frequency in Hz, in place of the case's own.
        overwrite: whether the study and its tables may replace files. An input is never replaced.
    """
    study, inputs = Path(out), [Path(path) for path in (case, dyr) if path is not None]
    _check_targets(study, inputs, overwrite)
    grid = read_case(inputs[0])
    if frequency is not None:
        grid.frequency = checked_base(frequency, "the frequency", str(case))
    dynamics = Dynamics() if dyr is None else read_dynamics(Path(dyr), grid)
    with naming(grid.left_out):
        apply_models(grid, dynamics, None if dyr is None else str(dyr))
        flow = solve(grid)
        island = studied_island(flow.case, [u.bus for u in flow.case.units if not u.inverter])
        machines = merged_machines(island, dynamics, flow.generation)
        lines = choose_lines(reduce(island, flow, machines), island)
        sizing = size_study(island, machines, lines)
    buses, units = sum(number >= 0 for number in grid.buses), len(flow.case.units)
    introduction = (
        f"Frequency control of the grid in {' and '.join(path.name for path in inputs)}: {buses} "
        f"buses and {units} units in service, with {flow.losses_mw:.2f} MW of losses, Kron-reduced "
        f"to {len(machines.bus)} nodes."
    )
    links = communication_links(machines.cost, sizing.inertia, lines.stiffness())
    _write_all(study_files(study, introduction, inputs, grid, machines.bus, lines, links, sizing))
    return ImportSummary(buses, units, len(machines.bus), flow.losses_mw, grid.assumptions, study)


def read_case(path: Path) -> Case:
    if reader := _READERS.get(path.suffix.lower()):
        return reader(path)
    raise InputError(
        f"{path}: not a kind of case that is read. Give a MATPOWER .m or .mat file, a PSS/E .raw "
        "file or a pandapower .json file; a .dyr file goes with one of them, after --dyr."
    )


def read_dynamics(path: Path, case: Case) -> Dynamics:
    return (read_machine_table if path.suffix.lower() == ".csv" else read_dyr)(path, case)


def _check_targets(study: Path, inputs: list[Path], overwrite: bool) -> None:
    if not excerpt(study.name, len(study.name)) == study.name != "":
        raise InputError(f"{str(study)!r} is no name for a study. Give one such as grid.toml.")
    for target in filter(os.path.lexists, (study, *table_paths(study).values())):
        if target.is_dir():
            raise InputError(f"{target} is a folder. Give the study a name such as grid.toml.")
        if any(is_same_file(target, path) for path in inputs):
            raise InputError(f"{target} is an input of the import. Give the study another name.")
        if not overwrite:
            raise InputError(f"{target} exists. Give the study another name, or use --overwrite.")


def _write_all(files: dict[Path, str]) -> None:
    """No file takes its place until all are written; then they do so in their order."""
    with ExitStack() as stack:
        for path, text in reversed(files.items()):
            stack.enter_context(replacing(path)).write_bytes(text.encode())
