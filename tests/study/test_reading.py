import codecs
import json
import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from neuralpi import InputError, load_study
from neuralpi.study.reading import BUILTIN_FOLDER, parse_overrides
from neuralpi.study.writing import study_toml

SMALL = """\
format = 1
name = "Süd"

[plant]
kind = "grid"
inertia = [1.0, 2.0, 3.0]
damping = 0.5
lines = [[1, 2, 4.0], [2, 3, 5.0]]

[controller]
sample_time = 0.01
setpoint = 60.0
limit = [1.0, 1.5, 2.0]
communication = [[1, 2], [2, 3]]

[training]
episodes = 10
"""


@pytest.fixture
def study_file(tmp_path):
    def write(content):
        path = tmp_path / "small.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def faults(source, overrides=None):
    with pytest.raises(InputError) as refusal:
        load_study(source, overrides)
    return str(refusal.value).split("\n")


@pytest.mark.parametrize("name", ["ne39", "platoon"])
def test_built_in_studies_have_the_reference_numbers(name, shared):
    study = load_study(name)
    ours = dict(study.plant) | dict(study.controller) | {"steps": study.cost.steps}
    ours |= {"cost_power": study.cost.power, "cost_weight": study.cost.weight}
    for key, expected in json.loads((shared / "studies" / f"{name}.json").read_text()).items():
        value = json.loads(json.dumps(ours[key]))
        if key == "bus":
            value = list(map(int, value))
        if key == "kappa":
            value = [value] * 20
        assert value == expected, key


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + SMALL.encode(),
        SMALL.encode("utf-16"),
        SMALL.encode("utf-16-be"),
        SMALL.encode("cp1252"),
        SMALL.replace("\n", "\r\n"),
        SMALL.replace("\n", "\r"),
        SMALL.replace("[plant]", "[ Plant ]").replace("damping", "DAMPING"),
        SMALL.replace("0.01", '"0.01"').replace("3.0]", '"3"]').replace("= 10", '= "10"'),
        SMALL.replace("format = 1", 'format = "1"'),
    ],
    ids=range(9),
)
def test_a_study_reads_the_same_however_it_is_saved(study_file, saved):
    assert load_study(study_file(saved)) == load_study(tomllib.loads(SMALL))


@pytest.mark.parametrize(
    ("old", "new", "start", "remedy"),
    [
        ("damping", "dampnig", "7: plant.dampnig", "Did you mean 'damping'?"),
        ("episodes", "batches", "17: training.batches", "Did you mean 'batch'?"),
        ("episodes", "duration", "17: training.duration", "'validation.duration'"),
        ("[training]", "[trainig]", "16: trainig", "Did you mean 'training'?"),
        ("2.0, 3.0]", "-2.0, 3.0]", "6: plant.inertia: entry 2", "above zero"),
        ("2.0, 3.0]", "nan, 3.0]", "6: plant.inertia: entry 2", "finite"),
        ("2.0, 3.0]", "2.0]", "6: plant.inertia: has 2 entries", "one for each node"),
        ("1.5, 2.0]", "1.5]", "13: controller.limit: has 2", "one for each node"),
        ("[[1, 2], [2, 3]]", "[[1, 2]]", "14: controller.communication", "such as [1, 3]"),
        ("[2, 3]]", "[2, 3], [2, 1]]", "14: controller.communication: entry 3", "each pair once"),
        ("[2, 3]]", "[2, 4]]", "14: controller.communication", "1 to 3"),
        ("[2, 3]]", "[0, 3]]", "14: controller.communication", "1, 2, 3"),
        ("= 0.01", "= 0,01", "11: controller.sample_time", "decimal point"),
        ("= 0.01", "= inf", "11: controller.sample_time", "finite"),
        ("= 0.01", "= true", "11: controller.sample_time", "Give a number"),
        ("= 10", "= 0", "17: training.episodes", "1 or more"),
        ("setpoint = 60.0\n", "", "10: controller.setpoint: missing", "Add it"),
        ("format = 1", "format = 2", "1: format", "later neuralpi"),
        ('"grid"', '"gird"', "5: plant.kind", "'grid'"),
        ('"grid"', "grid", "5: plant.kind", "in quotes"),
        ("0.5", r'"C:\Users\me\d.csv"', "7: plant.damping", "single quotes"),
        ("0.5", r'"data\new.csv"', "7: plant.damping", "single quotes"),
        ("0.5", '"absent.csv"', "7: plant.damping", "relative to the study"),
        ("format = 1", "My study\nformat = 1", "1: not valid", "comment with #"),
    ],
)
def test_a_fault_gets_one_line_with_place_key_and_remedy(study_file, old, new, start, remedy):
    path = study_file(SMALL.replace(old, new))
    [line] = faults(path)
    assert line.startswith(f"{path}:{start}")
    assert remedy in line


def test_a_guessed_code_page_is_not_silent(study_file, caplog):
    assert load_study(study_file(SMALL.replace("Süd", "Юг").encode("cp1251"))).plant.nodes == 3
    assert "small.toml:2: not UTF-8" in caplog.text


def test_all_faults_of_a_file_come_at_once_in_order(study_file):
    text = SMALL.replace("2.0, 3.0]", "-2.0, 3.0]").replace("0.01", "0,01")
    text = text.replace("[[1, 2], [2, 3]]", "[[1, 2]]").replace("episodes", "episode")
    assert [line.split(":")[1] for line in faults(study_file(text))] == ["6", "11", "14", "17"]


@pytest.mark.parametrize(
    ("key", "value"),
    [("validation.scenarios", 10**9), ("validation.duration", 1e12), ("cost.steps", 10**12)],
)
def test_sizes_past_the_limits_are_refused(key, value):
    [line] = faults("ne39", {key: value})
    assert key in line
    assert "10,000,000" in line


def test_a_missing_study_suggests_the_nearest():
    assert "Did you mean 'platoon'?" in faults("platon")[0]


def test_overrides_are_typed_and_can_remove_a_key():
    settings = ["seed=7", "controller.kind=linear", "controller.limit=", "cost.weight=0.5"]
    study = load_study("ne39", parse_overrides(settings))
    assert (study.seed, study.controller.kind, study.cost.weight) == (7, "linear", 0.5)
    assert study.controller.limit is None
    assert "Did you mean 'limit'?" in faults("ne39", {"controller.limt": None})[0]


def test_tables_can_be_csv_files(study_file, tmp_path):
    (tmp_path / "nodes.csv").write_text("Machines\n\nBus;Inertia\n'=A1;1,0\nb;2,0\nc;3,0\n")
    (tmp_path / "lines.csv").write_text("from,to,b\n1,2,4\n2,3,5\n")
    text = SMALL.replace("[1.0, 2.0, 3.0]", "'nodes.csv'\nbus = 'nodes.csv'")
    plant = load_study(study_file(text.replace("[[1, 2, 4.0], [2, 3, 5.0]]", "'lines.csv'"))).plant
    assert (plant.inertia, plant.lines) == ([1, 2, 3], [(1, 2, 4), (2, 3, 5)])
    assert plant.bus == ["=A1", "b", "c"]


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.text(min_size=1, max_size=30))
def test_a_written_study_reads_back_the_same(name):
    study = load_study(tomllib.loads(SMALL), {"name": name})
    assert load_study(tomllib.loads(study_toml(study))) == study


@settings(derandomize=True, max_examples=300, deadline=None)
@given(st.data())
def test_a_damaged_study_is_read_or_refused_never_a_crash(tmp_path_factory, data):
    text = (BUILTIN_FOLDER / "platoon.toml").read_text()
    cut = data.draw(st.integers(0, len(text)))
    inserted = data.draw(
        st.sampled_from(["", "[", "]", "=", '"', "\n", "{a=1}", "1e999", ".", "-"])
    )
    path = tmp_path_factory.getbasetemp() / "damaged.toml"
    path.write_text(text[:cut] + inserted + text[cut + data.draw(st.integers(0, 12)) :])
    try:
        assert load_study(path).format == 1
    except InputError as error:
        assert all(line.startswith(str(path)) for line in str(error).split("\n"))
