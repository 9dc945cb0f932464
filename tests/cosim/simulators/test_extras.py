import sys

import pytest

import cosim
from neuralpi import InputError, load_study
from tests.cosim.simulators.driving import source_of


@pytest.mark.parametrize(
    ("base", "table", "module"),
    [
        ("ne39", {"kind": "andes", "case": __file__}, "andes"),
        ("ne39", {"kind": "helics"}, "helics"),
        ("platoon", {"kind": "sumo"}, "libsumo"),
    ],
)
def test_a_missing_extra_names_its_install_command(base, table, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf'pip install ".\[{table["kind"]}\]"'):
        source_of(load_study(base, {"validation.plant": table}))


def test_a_federate_names_the_install_command(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "helics", None)
    with pytest.raises(InputError, match=r'pip install ".\[helics\]"'):
        cosim.run_federate(tmp_path)
