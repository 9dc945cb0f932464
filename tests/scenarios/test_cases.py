"""Cases in a study, and as a table."""

import tomllib

import pytest

from neuralpi import InputError, load_study
from neuralpi.study.writing import study_toml

WRITTEN = [
    {"name": "worn", "setpoint": 59.5, "parameters": {"gen.H": 0.25}},
    {
        "name": "N-1, twice",
        "parameters": {"K": {"uniform": [1, 2]}},
        "events": [
            {"kind": "outage", "time": 1.5, "lines": [[1, 2]]},
            {"kind": "outage", "time": 2, "lines": "Line_3"},
        ],
    },
]
TABLE = """Incidents of 2031
Name;Setpoint;gen.H;K;event.kind;Event.Time;event.lines;Remarks
worn;59,5;0,25;;;;;after 20 years
N-1, twice;;;{uniform = [1, 2]};outage;1,5;[[1, 2]]

N-1, twice;;;;Outage;2;Line_3
"""


def from_table(folder, text, encoding="utf-8"):
    (folder / "cases.csv").write_bytes(text.encode(encoding))
    return load_study("ne39", {"cases": [{"file": str(folder / "cases.csv")}]})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_table_gives_the_cases_that_are_written_out(tmp_path, encoding):
    study = from_table(tmp_path, TABLE, encoding)
    assert study == load_study("ne39", {"cases": WRITTEN})
    assert load_study(tomllib.loads(study_toml(study))) == study == load_study(study)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,J\na,1\nb,heavy\n", r"cases\.csv:3: column 'J': 'heavy' is not a finite number"),
        ("name,J\na,1\na,2\n", r"cases\.csv:3: column 'J': an earlier row"),
        ("name,J\n,1\n", r"cases\.csv:2: name: '' is not a name"),
        ("name,J,J\na,1,2\n", "column 'J' appears twice"),
        ("case,J\na,1\n", "no column is headed 'name'"),
        ("name,event.kind,event.tiem\na,outage,1\n", "Did you mean 'event.time'"),
        ("name,event.kind\na,load\n", r"cases\.csv:2: event: has no size"),
        ("name,event.kind,event.size\na,load,[1\n", r"cases\.csv:2: .*cannot be read"),
    ],
)
def test_a_bad_table_is_reported_by_line(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        from_table(tmp_path, text)


def test_two_cases_cannot_share_a_name():
    with pytest.raises(InputError, match="2 are called 'a'"):
        load_study("ne39", {"cases": [{"name": "a"}, {"name": "a"}]})


@pytest.mark.parametrize(("cell", "nodes"), [("1, 3", [1, 3]), ("1,10", [1, 10]), ("2,00", [2])])
def test_nodes_need_no_brackets(tmp_path, cell, nodes):
    (tmp_path / "cases.csv").write_text(
        f"name;event.kind;event.size;event.nodes\na;load;0,5;{cell}"
    )
    (case,) = load_study("ne39", {"cases": str(tmp_path / "cases.csv")}).cases
    assert (case.events[0].nodes, case.events[0].size) == (nodes, 0.5)
