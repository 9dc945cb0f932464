import copy
import json

import numpy as np
import pytest

from neuralpi import InputError, load_study
from neuralpi.grids import import_case
from neuralpi.grids.importing import read_case
from neuralpi.grids.power_flow import solve
from tests.grids.cases import written

pp = pytest.importorskip("pandapower")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.fixture(scope="module")
def net():
    """Three windings, a vector group, switches, wards, a DC line and voltage-dependent loads."""
    net = pp.create_empty_network(f_hz=50, sn_mva=10)
    a, b, c, d, e = (pp.create_bus(net, 110, index=index) for index in (0, 3, 4, 7, 8))
    medium, low, far = (pp.create_bus(net, kv) for kv in (20, 10, 20))
    pp.create_bus(net, 20, in_service=False)
    pp.create_ext_grid(net, a, vm_pu=1.02)
    pp.create_gen(net, b, 40, vm_pu=1.01, sn_mva=80, max_p_mw=60)
    pp.create_gen(net, c, 99, in_service=False)
    pp.create_sgen(net, far, 8, 1, scaling=0.5)
    for start, end in ((a, b), (b, c), (a, d), (e, c), (a, c)):
        line = pp.create_line(net, start, end, 20, "149-AL1/24-ST1A 110.0")
    pp.create_switch(net, c, line, "l", closed=False)
    pp.create_switch(net, d, e, "b")
    pp.create_transformer3w(net, c, medium, low, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    pp.create_transformer(net, e, far, "25 MVA 110/20 kV", tap_pos=-1)
    pp.create_load(net, medium, 15, 4, const_z_p_percent=30, const_i_q_percent=50)
    pp.create_load(net, low, 20, 5)
    pp.create_shunt(net, c, -5, 0.1)
    pp.create_xward(net, e, 10, 2, 1, 1, 0, 50, 1.01)
    pp.create_dcline(net, b, c, 10, 1, 0.2, 1.01, 1.0)
    pp.runpp(net, numba=False)
    return net


def test_power_flow_agrees_with_pandapower(tmp_path, net):
    flow = solve(read_case(written(tmp_path, pp.to_json(net), "net.json")))
    losses = sum(net[f"res_{kind}"].pl_mw.sum() for kind in ("line", "trafo", "trafo3w"))
    assert flow.losses_mw == pytest.approx(losses, rel=1e-6)
    voltage = net.res_bus.vm_pu.dropna()
    assert [abs(flow.voltage[bus]) for bus in voltage.index] == pytest.approx(list(voltage))


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("Characteristic", {}),
        ("SplineCharacteristic", {}),
        ("SplineCharacteristic", {"kind": "linear", "fill_value": (30, 20)}),
        ("SplineCharacteristic", {"interpolator_kind": "Pchip"}),
        ("LogSplineCharacteristic", {}),
    ],
)
def test_an_impedance_that_follows_the_tap(tmp_path, net, kind, options):
    from pandapower.control.util import characteristic

    net = copy.deepcopy(net)
    getattr(characteristic, kind)(net, np.array([0.5, 1, 1.5]), [12, 13, 16.5], **options)
    for table in (net.trafo, net.trafo3w):
        del table["tap_dependency_table"]
        table["tap_dependent_impedance"] = table is net.trafo
    net.trafo["vk_percent_characteristic"], net.trafo["tap_pos"] = 0, 2.0
    text = pp.to_json(net)
    pp.runpp(net, numba=False)
    test_power_flow_agrees_with_pandapower(tmp_path, net)
    with pytest.raises(InputError, match="characteristic 0, whose class 'Mine' is not read"):
        read_case(written(tmp_path, text.replace(f'"{kind}', '"Mine'), "net.json"))


def test_a_device_that_is_left_out_is_named_also_in_the_error(tmp_path, net):
    net = copy.deepcopy(net)
    pp.create_svc(net, 7, 1, -10, 1.0, 145, name="north")
    pp.create_svc(net, 8, 1, -10, 1.0, 145, in_service=False)
    named = "Left out of the table svc: row 0 'north' at bus 7."
    summary = import_case(written(tmp_path, pp.to_json(net), "net.json"), tmp_path / "a.toml")
    assert named in summary.assumptions
    net.load["q_mvar"] *= 100
    with pytest.raises(InputError, match=f"does not converge.*{named}"):
        import_case(written(tmp_path, pp.to_json(net), "net.json"), tmp_path / "b.toml")


def test_study(tmp_path, net):
    summary = import_case(written(tmp_path, pp.to_json(net), "NET.JSON"), tmp_path / "net.toml")
    plant = load_study(summary.study).plant
    assert (summary.buses, summary.units, summary.nodes) == (9, 3, 2)
    assert (plant.bus, plant.frequency, plant.base_mva) == (["0", "3"], 50, 10)


def test_modules_that_the_file_names_are_not_imported(tmp_path, net, monkeypatch):
    (tmp_path / "named_by_the_file.py").write_text("open(__file__ + '.ran', 'w').close()")
    monkeypatch.syspath_prepend(tmp_path)
    named = {"_module": "named_by_the_file", "_class": "Thing", "_object": "{}"}
    document = json.loads(pp.to_json(net))
    content = document["_object"]
    loads = json.loads(content["load"]["_object"])
    loads["data"][0][0] = named
    content["load"] |= {"_object": json.dumps(loads), "_module": "named_by_the_file"}
    content |= {"name": named, "controller": named, "std_types": named, "version": named}
    case = read_case(written(tmp_path, json.dumps(document), "net.json"))
    assert len(case.units) == 3
    assert not list(tmp_path.glob("*.ran"))


@pytest.mark.parametrize(
    ("rewrite", "message"),
    [
        (lambda text: text[:3000], r"line \d+: not valid JSON, or cut off"),
        (lambda text: "[1, 2]", "not a pandapower network"),
        (lambda text: text.replace("length_km", "length"), "pandapower cannot use"),
    ],
)
def test_bad_files(tmp_path, net, rewrite, message):
    with pytest.raises(InputError, match=message):
        read_case(written(tmp_path, rewrite(pp.to_json(net)), "net.json"))
