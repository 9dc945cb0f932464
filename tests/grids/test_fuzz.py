"""Whatever is done to a file, the import writes a study that loads, or refuses in one line."""

import os
import re

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from neuralpi import InputError, load_study
from neuralpi.grids import import_case
from tests.grids.cases import DYR, matpower, raw, written
from tests.grids.test_matpower import TABLES, mat_bytes

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
fuzzing = settings(
    max_examples=int(os.environ.get("FUZZ_EXAMPLES", 60)),
    derandomize=True,
    deadline=None,
    database=None,
)

STATEMENTS = """\
mpc.gencost = [2 0 0 3 0.01 5 0; 2 0 0 3 0.02 9 0; 2 0 0 3 0.04 1 0; 2 0 0 3 0 1 0];
mpc.dcline = [20 500 1 50 0 0 0 1.02 0.99 0 99 -99 99 -99 99 1 0.02];
mpc.genfuel = {'coal'; 'ng'; 'hydro'; 'wind'};
[PQ, PV] = idx_bus; k = find(mpc.bus(:, 2) == PQ);
if size(k, 1) > 1, mpc.bus(k, 3:4) = mpc.bus(k, [3 4]) / 2^0.5; end
"""
DEVICES = {
    "dc": ["'DC',1,10,20,500,0,0\n20,2,20,5,0,3,230,1,1\n40,2,20,15,0,3,230,1,1"],
    "vsc": ["'V',1,10\n20,1,2,200,0.95,100,1,0\n500,2,1,9,0.99,50,0,100"],
    "multi_terminal": ["'M',2,1,0,2,40", "20,2,,,,,,,,,,,30", "40,2,,,,,,,,,,,400", "1,20"],
    "facts": ["'F',35,40,1,5,1,1.01,99"],
    "correction": ["7, 0.9,1.1,0, 1.1,0.9,0, 0,0,0"],
    "transformer": [
        "10,40,500,'1',2,3,2,9000,0.01,2,'T',1\n9e4,0.1,200,9e4,0.1,200,9e4,0.1,200,1,0\n"
        f"20.4,20,0,{'0,' * 20}7\n230,230\n115,115"
    ],
}
NUMBERS = ["0", "1", "2", "3", "4", "-1", "0.5", "20", "40", "-20", "90", "1e-5", "1e-300", "9e14"]
WORDS = [*"'\"/,;:()[]{}=%~\n", "", "Q", "end", "NaN", "Inf", "1e999", "...", "mpc", "\x00", "é"]
EDITS = st.lists(
    st.tuples(st.integers(0, 2000), st.sampled_from(3 * NUMBERS + WORDS)), min_size=1, max_size=4
)


def edited(text, edits):
    """Each edit replaces one number, name or sign."""
    pieces = re.findall(r"[\s,]*(?:-?[\w.]+|\S)", text)
    for place, new in edits:
        place %= len(pieces)
        pieces[place] = re.match(r"[\s,]*", pieces[place]).group() + new
    return "".join(pieces)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


def imports(case, dyr=None):
    try:
        summary = import_case(case, case.with_suffix(".toml"), dyr=dyr, overwrite=True)
    except InputError as error:
        assert str(error).isprintable() and "small." in str(error)
        return False
    assert load_study(summary.study).plant.nodes == summary.nodes
    return True


def test_the_files_are_sound_before_they_are_edited(folder):
    assert imports(written(folder, edited(matpower(more=STATEMENTS), [])))
    case = written(folder, edited(raw(35, **DEVICES), []), "small.raw")
    assert imports(case, written(folder, edited(DYR, []), "small.dyr"))


@fuzzing
@given(EDITS)
def test_matpower(folder, edits):
    imports(written(folder, edited(matpower(more=STATEMENTS), edits)))


@fuzzing
@given(EDITS)
def test_matlab_statements(folder, edits):
    imports(written(folder, matpower(more=edited(STATEMENTS, edits))))


@fuzzing
@given(EDITS, st.sampled_from([raw(30), raw(33), raw(35, **DEVICES)]))
def test_raw(folder, edits, text):
    imports(written(folder, edited(text, edits), "small.raw"))


@fuzzing
@given(EDITS)
def test_dyr(folder, edits):
    imports(written(folder, raw(), "small.raw"), written(folder, edited(DYR, edits), "small.dyr"))


@settings(fuzzing, max_examples=fuzzing.max_examples // 6)  # each starts a process
@given(st.lists(st.tuples(st.integers(116, 2000), st.integers(0, 255)), min_size=1, max_size=4))
@example([(272, 99)])  # the type of a table's numbers; SciPy's reader crashes on it
def test_mat(folder, edits):
    content = bytearray(mat_bytes({"mpc": TABLES}))
    for place, byte in edits:
        content[place % len(content)] = byte
    imports(written(folder, bytes(content), "small.mat"))


@fuzzing
@given(st.binary(max_size=200), st.sampled_from([".m", ".raw", ".json"]))
def test_noise(folder, content, suffix):
    assert not imports(written(folder, content, f"small{suffix}"))
