"""Time the import of made-up grids of growing size.

python benchmarks/grid_import.py              the table
python benchmarks/grid_import.py --write big.m    the case of 2,000 buses and 400 machines
"""

import argparse
import re
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.spatial import Delaunay, KDTree

from neuralpi.grids import import_case

SIZES = ((250, 50), (1000, 200), (2000, 400))


def synthetic_case(buses: int, machines: int, seed: int = 0) -> str:
    """A MATPOWER case: a meshed grid on a plane, where each machine supplies the nearest loads."""
    random = np.random.default_rng(seed)
    towns = buses - machines
    place = random.random((towns, 2)) * np.sqrt(towns)
    triangles = Delaunay(place).simplices
    ends = np.unique(np.sort(triangles[:, [0, 1, 1, 2]].reshape(-1, 2)), axis=0)
    reactance = 0.01 + 0.04 * np.linalg.norm(place[ends[:, 0]] - place[ends[:, 1]], axis=1)
    load = random.uniform(10, 90, towns)
    site = random.choice(towns, machines, replace=False)
    output = 1.003 * np.bincount(KDTree(place[site]).query(place)[1], load, machines)
    rating = output * random.uniform(1.3, 1.8, machines)

    kinds = [1] * towns + [2] * machines
    kinds[towns + output.argmax()] = 3
    demand = [*load, *[0] * machines]
    bus = [
        (number, kind, p, p / 4, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9)
        for number, (kind, p) in enumerate(zip(kinds, demand, strict=True), 1)
    ]
    gen = [
        (number, p, 0, s / 2, -s / 2, 1.03, s, 1, 0.9 * s, 0)
        for number, (p, s) in enumerate(zip(output, rating, strict=True), towns + 1)
    ]
    lines = [(i + 1, j + 1, x / 10, x, 0.03) for (i, j), x in zip(ends, reactance, strict=True)]
    step_ups = [(site[k] + 1, towns + k + 1, 0, 12 / rating[k], 0) for k in range(machines)]
    branch = [(*row, 0, 0, 0, 0, 0, 1, -360, 360) for row in lines + step_ups]
    tables = "".join(map(_table, ("bus", "gen", "branch"), (bus, gen, branch)))
    return f"function mpc = synthetic\nmpc.version = '2';\nmpc.baseMVA = 100;\n{tables}"


def _table(name: str, rows: list[tuple[float, ...]]) -> str:
    body = "".join("\t".join(f"{value:.6g}" for value in row) + ";\n" for row in rows)
    return f"mpc.{name} = [\n{body}];\n"


def print_table() -> None:
    print("| buses | machines | lines kept | bound on swing frequencies | import, s |")
    print("|---|---|---|---|---|")
    for buses, machines in SIZES:
        with tempfile.TemporaryDirectory() as folder:
            case = Path(folder, "grid.m")
            case.write_text(synthetic_case(buses, machines))
            start = time.perf_counter()
            summary = import_case(case, case.with_suffix(".toml"))
            seconds = time.perf_counter() - start
            lines = Path(folder, "grid_lines.csv").read_text().count("\n") - 1
        bound = re.search(r"-[\d.]+% or \+[\d.]+%", " ".join(summary.assumptions))
        print(f"| {buses} | {machines} | {lines} | {bound[0] if bound else 0} | {seconds:.1f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Time the import of made-up grids.")
    parser.add_argument("--write", type=Path, help="write the largest case to this file instead")
    if target := parser.parse_args().write:
        target.write_text(synthetic_case(*SIZES[-1]))
    else:
        print_table()
