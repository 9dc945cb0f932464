import io

import numpy as np
import pytest
import scipy.io

from neuralpi import InputError
from neuralpi.grids.importing import read_case
from neuralpi.grids.matpower.interpreter import interpret
from neuralpi.grids.matpower.syntax import parse
from tests.grids.cases import (
    BRANCH,
    BUS,
    GEN,
    assert_solves_as,
    changed,
    matpower,
    pypower,
    solved,
    written,
)

FIRST_LINE_AFTER = matpower().count("\n") + 1


def test_power_flow_agrees_with_pypower(tmp_path):
    assert_solves_as(solved(tmp_path, matpower()), pypower())


def test_base_other_than_100_mva(tmp_path):
    assert_solves_as(solved(tmp_path, matpower(base=250)), pypower(base=250))


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: ("% Überlandnetz\n" + text).encode("cp1252"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace(";\n", "\n"),
        lambda text: text.replace(";\n\t", "; ").replace("[\n", "["),
        lambda text: text.replace("\t0\t", ", 0, "),
        lambda text: text.replace(";\n", "; % it's [a] 'note';\n"),
        lambda text: text.replace("\t1.1\t", " ... the rest\n 1.1 "),
        lambda text: text.replace("\t180\t", "\t1.8D+2\t").replace("\t230\t", "\t400/sqrt(3)\t"),
        lambda text: text.replace("\t99\t-99", "\tInf\t-Inf"),
        lambda text: text.replace("mpc", "grid") + "end\n",
        lambda text: text.partition("\n")[2],
        lambda text: text.replace("mpc =", "[baseMVA, bus, gen, branch] =").replace("mpc.", ""),
        lambda text: text + "%{\nmpc.bus(:, 3) = 0;\n%}\n",
        lambda text: text + "mpc.bus_name = {\n'A % ]';\n'it''s };';\n};\n",
        lambda text: text + "mpc.bus_name = ['A'; 'B']; disp('loaded')\n",
        lambda text: text + "return;\nmpc.bus(:, 3) = 0;\n",
    ],
)
def test_ways_to_write_the_same_case(tmp_path, rewrite):
    assert_solves_as(solved(tmp_path, rewrite(matpower()), "SMALL.M"), pypower())


@pytest.mark.parametrize(
    "statements",
    [
        "mpc.bus(4, 3) = 90;",
        "define_constants; mpc.bus(end - 1, PD) = mpc.bus(4, PD) / 2;",
        "[PQ, PV, ~, ~, BUS_I, ~, PD] = idx_bus;\nmpc.bus(mpc.bus(:, BUS_I) == 40, PD) = 90",
        "k = find(mpc.bus(:, 3) > 100 & ~isinf(mpc.bus(:, 4))); mpc.bus(k, [3 4]) = [90 60];",
        "a = 0;\nif a\n mpc.bus = [];\nelseif a < 1\n mpc.bus(4, 3) = 90;\nelse\n a = b;\nend",
        "mpc.bus(:, 3) = mpc.bus(:, 3) .* [1 1 1 2^-1 1]';",
        "row = mpc.bus(4, :); row(3) = 90; mpc.bus(4, :) = []; mpc.bus(end + 1, :) = row;",
        "mpc.bus = [mpc.bus(1:3, :); 40 1 90 mpc.bus(4, 4:end); mpc.bus(5, :)];",
    ],
)
def test_statements_after_the_tables_are_followed(tmp_path, statements):
    flow = solved(tmp_path, matpower(more=statements))
    assert_solves_as(flow, pypower(bus=changed(BUS, 3, 2, 90)))


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("[1 -2]", [[1, -2]]),
        ("[1 - 2]", [[-1]]),
        ("[1-2 (3)]", [[-1, 3]]),
        ("-2^2", [[-4]]),
        ("2^3^2", [[64]]),
        ("6 / 2 * 3", [[9]]),
        ("1:2:5 + 2", [[1, 3, 5, 7]]),
        ("6./[2 3]", [[3, 2]]),
        ("[1 2; 3 4]'", [[1, 3], [2, 4]]),
        ("size(zeros(2, 3), 2) + sum([1 2])", [[6]]),
        ("true + true", [[2]]),
    ],
)
def test_expressions_mean_what_they_do_in_matlab(expression, value):
    assert interpret(parse(f"x = {expression};")).values["x"].tolist() == value


def test_assignment_copies():
    values = interpret(parse("a = [1 2]; b = a; b(1) = 9; b(1, 2) = 9;")).values
    assert values["a"].tolist() == [[1, 2]]


@pytest.mark.parametrize(
    "statement",
    [
        "system('touch {marker}');",
        "!touch {marker}",
        "mpc.note = evalc('mpc.bus(4, 3) = 0');",
        "mpc = scale_load(2, mpc);",
        "for k = 1:5, mpc.bus(k, 3) = 0; end",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * unknown;",
        "mpc.bus = mpc.bus * mpc.bus';",
        "mpc.bus(:, 3) += 1;",
        "mpc.bus(0, 3) = 1;",
        "mpc.bus(:, 3) = [1 2];",
        "other_script",
        "disp(system('touch {marker}'))",
        "x = zeros(1e6, 1e6);",
        "x = 1:1e12;",
        "mpc.bus(9e6, 13) = 1;",
        "x = " + "(" * 5000 + "1" + ")" * 5000,
        "x = 1" + " + 1" * 5000,
    ],
    ids=lambda statement: statement[:30],
)
def test_other_statements_are_refused_with_their_line(tmp_path, statement):
    marker = tmp_path / "ran"
    with pytest.raises(InputError, match=f"line {FIRST_LINE_AFTER}: .*never executed"):
        solved(tmp_path, matpower(more=statement.format(marker=marker)))
    assert not marker.exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (matpower()[:-30], r"line 23: the file is cut off inside the '\[' of line 17"),
        (matpower().partition("mpc.branch")[0], "line 16: the file ends without mpc.branch"),
        (matpower().replace("\t180\t", "\t"), "line 8: this row has 12 columns, but line 5 has 13"),
        (matpower().replace("\t180\t", "\tNaN\t"), "line 8: PD is nan"),
        (matpower().replace("\t180\t", "\t18O\t"), "line 8: 'O' is not expected"),
        (matpower(branch=changed(BRANCH, 1, 1, 41)), "line 19: bus 41 is not among the buses"),
        (matpower(bus=changed(BUS, 1, 0, 10)), "line 6: bus 10 is listed twice"),
        (matpower(bus=changed(BUS, 1, 1, 7)), "line 6: bus 20 has type 7"),
        (matpower(gen=[row[:6] for row in GEN]), "line 12: gen has 6 columns"),
        (matpower(base=0), "baseMVA is 0"),
        ("", "ends without mpc.baseMVA"),
    ],
    ids=lambda value: value[-25:],
)
def test_faults_name_their_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        solved(tmp_path, text)


def test_dc_line_is_a_pair_of_voltage_holding_injections(tmp_path):
    dc = "mpc.dcline = [20 500 1 50 0 0 0 1.02 0.99 0 99 -99 99 -99 99 1 0.02];"
    terminals = [[20, -50, 0, 0, 0, 1.02, 1, 1, 0, 0], [500, 48, 0, 0, 0, 0.99, 1, 1, 0, 0]]
    flow = solved(tmp_path, matpower(more=dc))
    assert_solves_as(flow, pypower(bus=changed(BUS, 4, 1, 2), gen=GEN + terminals))
    assert len(flow.case.units) == 3


def mat_bytes(variables, **options):
    scipy.io.savemat(file := io.BytesIO(), variables, **options)
    return file.getvalue()


TABLES = {"baseMVA": 100, "bus": np.array(BUS), "gen": np.array(GEN), "branch": np.array(BRANCH)}


@pytest.mark.parametrize("variables", [{"mpc": TABLES}, {"results": TABLES, "x": 1}, TABLES])
def test_mat_files(tmp_path, variables):
    content = mat_bytes(variables, do_compression="mpc" in variables)
    assert_solves_as(solved(tmp_path, content, "small.mat"), pypower())


def test_mat_file_with_tables_of_one_row_and_a_cell_array(tmp_path):
    fuel = np.array(["wind"], dtype=object)
    tables = TABLES | {"bus": BUS[:2], "gen": GEN[0], "branch": [10, 20, *BRANCH[0][2:]]}
    case = read_case(written(tmp_path, mat_bytes({"mpc": tables | {"genfuel": fuel}}), "a.mat"))
    assert (len(case.branches), [unit.inverter for unit in case.units]) == (1, [True])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (mat_bytes({"mpc": TABLES})[:600], "cut off"),
        (mat_bytes({"a": TABLES, "b": TABLES}), "holds 2 cases"),
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + bytes(400), "7.3 is not read"),
    ],
    ids=["cut", "two", "hdf5"],
)
def test_mat_files_that_are_refused(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        solved(tmp_path, content, "small.mat")
