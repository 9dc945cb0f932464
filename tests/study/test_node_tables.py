"""Tables with a row for each node are read by their column `node` or `bus`."""

import itertools
from pathlib import Path

import pytest

from neuralpi import InputError, import_case, load_study

EXAMPLE = Path(__file__).parents[2] / "examples" / "grid"


def grid(folder, header, rows, **keys):
    (folder / "nodes.csv").write_text("\n".join([f"{header},inertia", *rows]))
    plant = {"kind": "grid", "inertia": str(folder / "nodes.csv"), "damping": 1}
    plant |= {"lines": [[1, 2, 1], [2, 3, 1]]} | keys
    controller = {"sample_time": 0.01, "setpoint": 60}
    return load_study({"format": 1, "plant": plant, "controller": controller}).plant


@pytest.mark.parametrize(
    ("header", "names", "keys"),
    [
        ("node", ["1", "2", "3"], {}),
        (" Node ", ["0", "1.0", "02"], {}),
        ("bus", ["1", "2", "3"], {}),
        ("bus", ["3", "1", "2"], {"bus": [3, 1, 2]}),
        ("BUS", ["west", "east", "7"], {"bus": ["west", "east", 7]}),
        ("node", ["31", "30", "39"], {"bus": [31, 30, 39]}),
        ("bus,node", ["9,1", "9,2", "4,3"], {}),
    ],
)
def test_any_order_of_rows_gives_the_same_grid(tmp_path, header, names, keys):
    rows = [f"{name},{inertia}" for inertia, name in enumerate(names, 1)]
    for order in itertools.permutations(rows):
        assert grid(tmp_path, header, order, **keys).inertia == [1, 2, 3]


@pytest.mark.parametrize(
    ("header", "names", "keys", "words"),
    [
        ("node", ["1", "2", "2"], {}, "nodes.csv:4: node 2 has a row on line 3"),
        ("node", ["1", "2", "4"], {}, "no row is for node 3"),
        ("node", ["1", "", "3"], {}, "nodes.csv:3: .* empty"),
        ("bus", ["5", "6", "8"], {"bus": [5, 6, 7]}, "nodes.csv:4: the study has no bus 8"),
        ("bus", ["7", "5"], {"bus": [5, 6, 7]}, "no row is for bus 6"),
        ("node,bus", ["1,6", "2,5", "3,7"], {"bus": [5, 6, 7]}, "node 1 is bus 6 here"),
    ],
)
def test_rows_that_are_not_one_for_each_node_are_refused(tmp_path, header, names, keys, words):
    with pytest.raises(InputError, match=words):
        grid(tmp_path, header, [f"{name},1" for name in names], **keys)


def test_the_first_table_of_buses_orders_the_others(tmp_path, caplog):
    (tmp_path / "other.csv").write_text("bus,damping\n30,3\n20,1\n10,2\n")
    plant = grid(tmp_path, "bus", ["20,1", "10,2", "30,3"], damping=str(tmp_path / "other.csv"))
    assert plant.inertia == plant.damping == [1, 2, 3]
    assert "nodes.csv has no column 'node'" in caplog.text


def test_an_imported_table_may_be_sorted(tmp_path):
    file = import_case(EXAMPLE / "coast.raw", tmp_path / "coast.toml").study
    before, table = load_study(file), tmp_path / "coast_nodes.csv"
    header, *rows = table.read_text().splitlines()
    table.write_text("\n".join([header, *reversed(rows)]))
    assert load_study(file) == before
