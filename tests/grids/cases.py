"""One small grid, written as MATPOWER tables and as a PSS/E file of any version."""

import numpy as np
from pypower.api import ppoption, runpf

from neuralpi.grids.importing import read_case
from neuralpi.grids.power_flow import solve

BUS = [
    [10, 3, 0, 0, 0, 0, 1, 1, 0, 20, 1, 1.1, 0.9],
    [20, 2, 30, 10, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9],
    [35, 2, 0, 0, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9],
    [40, 1, 180, 60, 2, 15, 1, 1, 0, 230, 1, 1.1, 0.9],
    [500, 1, 90, 30, 0, 20, 1, 1, 0, 115, 1, 1.1, 0.9],
]
GEN = [
    [10, 100, 0, 99, -99, 1.03, 250, 1, 200, 0],
    [20, 120, 0, 99, -99, 1.02, 200, 1, 160, 0],
    [35, 70, 0, 99, -99, 1.01, 125, 1, 100, 0],
    [35, 55, 0, 99, -99, 1.01, 125, 0, 100, 0],
]
BRANCH = [
    [20, 35, 0.01, 0.08, 0.10, 0, 0, 0, 0, 0, 1, -360, 360],
    [35, 40, 0.02, 0.12, 0.15, 0, 0, 0, 0, 0, 1, -360, 360],
    [20, 40, 0.015, 0.1, 0.12, 0, 0, 0, 0, 0, 1, -360, 360],
    [20, 40, 0.015, 0.1, 0.12, 0, 0, 0, 0, 0, 0, -360, 360],
    [10, 40, 0.004, 0.06, 0, 0, 0, 0, 1.02, 0, 1, -360, 360],
    [40, 500, 0.005, 0.05, 0, 0, 0, 0, 0.98, 5, 1, -360, 360],
]
DYR = """\
10 'GENROU' 1 7 0.03 0.6 0.05  5 0  1.9 1.8 0.3 0.5 0.22 0.15 0.1 0.4 /
20 'GENSAL' 1 6 0.05 0.1  3 1.5  1.1 0.7 0.35 0.24 0.16 0.1 0.3 /
35 'GENCLS' 1 6 3 /
"""


def matpower(bus=BUS, gen=GEN, branch=BRANCH, base=100, more=""):
    def table(name, rows):
        body = "".join("\t" + "\t".join(f"{x:.12g}" for x in row) + ";\n" for row in rows)
        return f"mpc.{name} = [\n{body}];\n"

    tables = table("bus", bus) + table("gen", gen) + table("branch", branch)
    return f"function mpc = small\nmpc.version = '2';\nmpc.baseMVA = {base};\n{tables}{more}"


def changed(rows, row, column, value):
    rows = [list(each) for each in rows]
    rows[row][column] = value
    return rows


def pypower(bus=BUS, gen=GEN, branch=BRANCH, base=100):
    """The losses in MW and the voltage of each bus, according to PYPOWER."""
    tables = {"bus": np.array(bus, float), "branch": np.array(branch, float)}
    tables["gen"] = np.pad(np.array(gen, float), ((0, 0), (0, 11)))
    options = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11)
    result, converged = runpf({"version": "2", "baseMVA": base, **tables}, options)
    assert converged
    voltage = {int(row[0]): row[7] * np.exp(1j * np.radians(row[8])) for row in result["bus"]}
    return result["branch"][:, [13, 15]].sum(), voltage


def written(folder, text, name="small.m"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder / name


def solved(folder, text, name="small.m"):
    return solve(read_case(written(folder, text, name)))


def assert_solves_as(flow, reference):
    losses, voltage = reference
    np.testing.assert_allclose(flow.losses_mw, losses, rtol=1e-6)
    np.testing.assert_allclose([flow.voltage[n] for n in voltage], [*voltage.values()], atol=1e-6)


def winding(version, ratio, nominal=0, angle=0, control=0, table=0):
    rates, node = "0," * (12 if version >= 34 else 3), "0," * (version >= 35)
    return f"{ratio},{nominal},{angle},{rates}{control},0,{node}1.1,0.9,1.1,0.9,33,{table},0,0"


def raw(version=33, **replaced):
    """The grid above. A keyword replaces the records of the section of that name."""
    v30, v34, v35 = version == 30, version >= 34, version >= 35
    v36 = version >= 36
    rates = f"'A, B / C',{'0,' * 12}" if v34 else "0,0,0,"
    sections = {
        "bus": [
            f"{n},'BUS {n}',{kv},{kind},"
            + (f"{g},{b * (n == 40)},1,1,1.0,0.0,1" if v30 else "1,1,1,1.0,0.0")
            for n, kind, _, _, g, b, _, _, _, kv, *_ in BUS
        ],
        "load": [f"{n},'1',1,1,1,{p},{q},0,0,0,0,1" for n, _, p, q, *_ in BUS if p]
        + ["40,'2',0,1,1,999,99,0,0,0,0,1"],
        "fixed_shunt": ["40,'1',1,2,15", "40,'2',0,50,50"],
        "generator": [
            f"{n},'{name}',{p},0,99,-99,{v},0,{'0,' * v35}{mva},0,0.25,0,0,1,{on},100,{most},0"
            for name, (n, p, _, _, _, v, mva, on, most, _) in zip("1112", GEN, strict=True)
        ],
        "branch": [
            f"{i},-{j},'{n}',{r},{x},{b},{rates}0,0,0,0,{on}"
            for n, (i, j, r, x, b, *_, on, _, _) in enumerate(BRANCH[:4])
        ],
        "switch": [],
        "transformer": [
            f"{i},{j},0,'1',1,1,1,0,0,2,'T',1\n{r},{x},100\n{winding(version, tap, 0, shift)}\n1,0"
            for i, j, r, x, _, _, _, _, tap, shift, *_ in BRANCH[4:]
        ],
        "area": ["1,0,0,10,'AREA'"],
        "switched_shunt": [
            {
                30: "500,1,1.1,0.9,0,100,'',20,1,20",
                35: "500,'1',1,0,1,1.1,0.9,0,0,100,'',20,1,1,20",
            }.get(30 if version < 32 else min(version, 35), "500,1,0,1,1.1,0.9,0,100,'',20,1,20")
        ],
    } | replaced
    order = (
        f"bus load {'' if v30 else 'fixed_shunt'} {'droop' * v36} generator {'ratings' * v36} "
        f"branch {'switch' * v34} transformer "
        f"area dc vsc {'switched_shunt' * v30} correction multi_terminal multi_section zone "
        f"transfer owner facts {'' if v30 else 'switched_shunt'} {'gne' * (version >= 32)} "
        f"{'induction' * (version >= 33)} {'load_type interface element' * v36} "
        f"{'substation' * v34}"
    )
    lines = ["@!IC,SBASE,REV"] * v35 + [f"0, 100.0, {version}, 0, 1, 50.0 / made up", "TITLE", ""]
    lines += ["GENERAL, THRSHZ=0.0001", "0 / END OF SYSTEM-WIDE DATA"] * v34
    for name in order.split():
        lines += ["@! I, ..."] * v35 + [*sections.get(name, []), f"0 / END OF {name}"]
    return "\n".join([*lines, "Q\n"])
