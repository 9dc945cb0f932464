import pytest

from neuralpi import InputError
from neuralpi.common.tables import read_table, text_cell

CLEAN = "time,load step\n0,1.5\n2.25,-3\n"


def read(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    table = read_table(path, ["time", "load_step"])
    return table.numbers("time"), table.numbers("load_step")


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        ("Lastsprünge, Süd\n\n" + CLEAN).encode("cp1252"),
        CLEAN.replace("\n", "\r"),
        " TIME ; Load Step \n0;1,5\n;\n\n2,25;−3\n",
        'sep=,\n"time","load_step",note\n"0","1,5",a\n"2,25","-3",\n',
        "load_step,time,,\n1.5,0,,\n# a remark\n-3e0,2.25,,\n",
    ],
    ids=range(8),
)
def test_a_table_reads_the_same_however_it_is_saved(tmp_path, saved):
    assert read(tmp_path, saved) == ([0, 2.25], [1.5, -3])


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        ("time;load_step\n0;1,500\n", ":2: .*thousands separator"),
        ("time;load_step\n0,5;1.500\n", ":2: .*one decimal mark"),
        ("time,load_step\n0,1,5\n", ":2: 3 cells under a header of 2"),
        ("time,load_step\n0,NaN\n1,5 MW\n", r":2: .*finite.*\n.*:3: .*no unit"),
        ("time,load_step\n0,\n", ":2: column 'load_step': the cell is empty"),
        ("time,lod_step\n0,1\n", "no column is headed 'load_step'"),
        ("time,load_step,Time\n0,1,2\n", "'time' appears twice"),
        ("time,load_step\n", "no rows"),
        ("", "empty"),
        (b"PK\x03\x04\0\0\0\x01abcdefgh", "not a text file"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, saved, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, saved)


def test_a_formula_stays_text_in_a_cell():
    assert [text_cell(name) for name in ("=SUM(A1)", "@x", "bus")] == ["'=SUM(A1)", "'@x", "bus"]
