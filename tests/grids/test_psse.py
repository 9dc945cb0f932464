import math

import numpy as np
import pytest

from neuralpi import InputError
from neuralpi.grids.dynamics import Rotor
from neuralpi.grids.importing import import_case, read_case, read_dynamics
from tests.grids.cases import (
    BRANCH,
    BUS,
    DYR,
    GEN,
    assert_solves_as,
    changed,
    pypower,
    raw,
    solved,
    winding,
    written,
)

STEP_DOWN = f"40,500,0,'1',1,1,1,0,0,2,'T',1\n0.005,0.05,100\n{winding(33, 0.98, 0, 5)}\n1,0"


def solved_raw(folder, version=33, **sections):
    return solved(folder, raw(version, **sections), "small.raw")


def read_raw(folder, version=33, **sections):
    return read_case(written(folder, raw(version, **sections), "small.raw"))


def drawn_mva(case, kind):
    return {load.bus: 100 * load.power for load in case.loads if load.kind == kind}


@pytest.mark.parametrize("version", range(30, 37))
def test_every_version_agrees_with_pypower(tmp_path, version):
    flow = solved_raw(tmp_path, version)
    assert_solves_as(flow, pypower())
    assert flow.case.frequency == 50
    assert [(u.rating, u.max_power) for u in flow.case.units] == [(2.5, 2), (2, 1.6), (1.25, 1)]


@pytest.mark.parametrize(
    "text",
    [
        raw().replace("\n", "\r\n") + "\x1a",
        raw().replace("BUS 10", "MÜNCHEN").encode("cp1252"),
        raw().replace("BUS 10", "東京").encode("shift-jis"),
        raw().replace(",", " "),
        raw().replace("'", '"'),
        raw().replace("BUS 10", "O'HARE, A/B").replace("BUS 20", "5'' PIPE"),
        raw().replace(",1,1,1,1.0,0.0", " / the rest by default").replace(",0,0,0,0,1", ",,,,,1"),
        raw().replace("0 / END OF load", "\n  0").replace("TITLE", "0 / it's a title"),
        raw().replace("0 / END OF bus", "0 END OF BUS DATA, BEGIN LOAD DATA"),
        raw(area=["0,0,0,10,'AREA'"]),
        raw().removesuffix("0 / END OF gne\n0 / END OF induction\nQ\n"),
        *(
            raw().replace("0 / END OF gne\n0 / END OF induction\nQ\n", ending)
            for ending in ("// by my script\n", "\n@! one\n# two\n\x1a", "0\nEnd of file", "% so")
        ),
        raw(36, ratings=["'SF6','BREAKERS',9,9"], load_type=["'A','B'"], interface=["'I',62,2"]),
        raw(30).replace(", 30, 0, 1, 50.0 / made up", " / PSS/E-30.3"),
        raw(30).replace(", 30, 0, 1, 50.0", ""),
        raw(34).replace("GENERAL, THRSHZ=0.0001\n0 / END OF SYSTEM-WIDE DATA\n", ""),
        raw(35, substation=["1,'S',0,0,0.1", "1,'N',10,1", "0 / nodes", "0 / devices", "0 / ends"]),
        raw(gne=["'G','M',1,40,11,0,0", "0,1,40", "0,0,0,0,0,0,0,0,0,0", "0"]),
    ],
    ids=lambda _: "",
)
def test_ways_to_write_the_same_case(tmp_path, text):
    assert_solves_as(solved(tmp_path, text, "SMALL.RAW"), pypower())


@pytest.mark.parametrize(
    ("codes", "impedance", "first", "second"),
    [
        ("2,1", "0.004,0.06", "20.4", "230"),
        ("3,1", "0.004,0.06", "0.816,25", "1.15,200"),
        ("1,2", "0.01,0.15,250", "1.02", "1"),
        ("1,3", f"2.5e6,{math.hypot(0.01, 0.15)},250", "1.02", "1"),
        ("1,1", f"{0.004 / 1.21},{0.06 / 1.21}", "1.122", "1.1"),
    ],
)
def test_transformer_codes(tmp_path, codes, impedance, first, second):
    record = f"10,40,0,'1',{codes},1,0,0,2,'T',1\n{impedance}\n{first}\n{second}"
    assert_solves_as(solved_raw(tmp_path, transformer=[record, STEP_DOWN]), pypower())


@pytest.mark.parametrize("magnetizing", ["1,0.003,-0.004", "2,300000,0.002"])
def test_magnetizing_admittance_counts_as_transformer_loss(tmp_path, magnetizing):
    record = f"10,40,0,'1',1,1,{magnetizing},2,'T',1\n0.004,0.06,250\n1.02\n1"
    flow = solved_raw(tmp_path, transformer=[record, STEP_DOWN])
    assert flow.case.branches[3].start_shunt == pytest.approx(0.003 - 0.004j)
    assert flow.losses_mw == pytest.approx(pypower()[0] + 0.3 * 1.03**2)


@pytest.mark.parametrize(
    ("version", "table"),
    [
        (33, "7, 1.0,1.0, 1.04,3.0"),
        (34, "7, 1.0,1.0,0, 1.04,3.0,0, 0,0,0"),
        (35, "7, .5,1,0, .6,1,0, .7,1,0, .8,1,0, .9,1,0, 1,1,0\n1.04,3,0, 0,0,0"),
    ],
)
def test_impedance_correction(tmp_path, version, table):
    record = f"10,40,0,'1'\n0.002,0.03\n{winding(version, 1.02, table=7)}\n1"
    other = f"40,500,0,'1'\n0.005,0.05\n{winding(version, 0.98, 0, 5)}\n1"
    flow = solved_raw(tmp_path, version, transformer=[record, other], correction=[table])
    assert_solves_as(flow, pypower())


@pytest.mark.parametrize(("status", "closed"), [(1, "111"), (2, "101"), (3, "110"), (4, "011")])
def test_three_windings_are_a_star(tmp_path, status, closed):
    record = (
        f"20,35,500,'1',1,2,1,0,0,2,'T',{status}\n0.006,0.3,200, 0.005,0.25,100, 0.002,0.1,50\n"
        "1.01,0,2\n0.99\n1.02"
    )
    step_up = "10,40,0,'1'\n0.004,0.06\n1.02\n1"
    legs = [(20, 0.001, 0.05, 1.01, 2), (35, 0.002, 0.1, 0.99, 0), (500, 0.003, 0.15, 1.02, 0)]
    star = [
        [bus, 9, r, x, 0, 0, 0, 0, tap, shift, int(on), -360, 360]
        for (bus, r, x, tap, shift), on in zip(legs, closed, strict=True)
    ]
    losses, voltage = pypower([*BUS, [9, 1, *BUS[0][2:]]], GEN, BRANCH + star)
    del voltage[9]
    flow = solved_raw(tmp_path, transformer=[record, step_up, STEP_DOWN])
    assert_solves_as(flow, (losses, voltage))


def test_loads_of_constant_current_and_admittance_and_distributed_generation(tmp_path):
    v = abs(pypower()[1][40])
    loads = [
        "20,'1',1,1,1,45,15,0,0,0,0,1,1,0,15,5,1",
        f"40,'1',1,1,1,0,0,{100 / v},{40 / v},{80 / v**2},{-20 / v**2}",
        "500,'1',1,1,1,90,30,0,0,0,0,1,1,0,15,5,0",
    ]
    assert_solves_as(solved_raw(tmp_path, 34, load=loads), pypower())


@pytest.mark.parametrize(("version", "ratings"), [(34, "0," * 12), (36, "'SF6',")])
def test_switching_devices(tmp_path, version, ratings):
    switches = [f"20,35,'{state}',0.05,{ratings}{state}" for state in (0, 1)]
    closed = [20, 35, 0, 0.05, 0, *BRANCH[0][5:]]
    flow = solved_raw(tmp_path, version, switch=switches)
    assert_solves_as(flow, pypower(branch=[*BRANCH, closed]))


@pytest.mark.parametrize("setting", ["1,10,50.1", "1,10,-50", "2,10,100"])
def test_two_terminal_dc_line(tmp_path, setting):
    # 100 A at 500 kV arrive; a bridge at no load gives 1.35 times its AC voltage.
    ends = "20,2,20,5,0,0,230,1,1\n40,2,20,15,0,0,230,0.1,1"
    drawn = drawn_mva(read_raw(tmp_path, dc=[f"'DC',{setting},500\n{ends}"]), "DC terminal")
    lag = math.acos(501 / (2 * 1.3505 * 230))
    assert drawn[20] == pytest.approx(50.1 * complex(1, math.tan(lag)), rel=1e-4)
    assert drawn[40] == pytest.approx(50 * complex(-1, math.tan(math.radians(15))))


def test_vsc_line(tmp_path):
    line = "'V',1,10\n20,1,2,200,1.0,100,0,0\n500,2,1,39.5,0.99,50,0,100"
    flow = solved_raw(tmp_path, vsc=[line])  # 200 A: 0.4 MW in the cable, 0.1 MW at each end
    assert drawn_mva(flow.case, "DC terminal") == pytest.approx({20: 40.1, 500: -39.5})
    assert abs(flow.voltage[500]) == pytest.approx(0.99)


def test_multi_terminal_line_facts_and_induction_machine(tmp_path):
    converters = [f"{n},2,20,5,0,0,230,1,1,1,1,0,{x}" for n, x in ((20, 30), (35, -10), (40, 400))]
    flow = solved_raw(
        tmp_path,
        multi_terminal=["'M',3,3,2,1,40", *converters, "1,20", "2,35", "3,40", "1,2", "2,3"],
        facts=["'F',500,0,1,0,0,1.01,99"],
        induction=["40,'1',1,1,2,1,1,1,1,1,10,0,1,8"],
    )
    assert drawn_mva(flow.case, "DC terminal") == pytest.approx(
        {20: 30 + 15j, 35: -10 + 5j, 40: -20 + 10j}
    )
    assert drawn_mva(flow.case, "induction machine") == pytest.approx({40: 8 + 4j})
    assert abs(flow.voltage[500]) == pytest.approx(1.01)


def test_what_version_36_adds_is_read_or_named(tmp_path):
    line = f"20,35,'1',0.01,0.08,0.1,'L',{'0,' * 16}1"
    case = read_raw(
        tmp_path,
        36,
        droop=["'WIND A',1,0,10,-50,100", "'OFF',0"],
        branch=[f"{line},1,2,0.0,1,1.0", f"{line},0,1,0.0,1,1.0", f"{line},1,0.0,1,1.0"],
        induction=["40,'1',1,1,2,1,1,1,'MOTOR',1,1,10,0,1,8"],
    )
    assert drawn_mva(case, "induction machine") == pytest.approx({40: 8 + 4j})
    assert case.left_out == [
        "Left out: the voltage droop controls 'WIND A'.",
        "Left out: the bypasses of the branches 20-35.",
    ]


@pytest.mark.parametrize("stored", ["flat", "without", "with"])
def test_a_unit_at_a_load_bus_counts_only_if_the_stored_solution_has_it(tmp_path, stored):
    reference = pypower(changed(BUS, 4, 2, 90 - 25)) if stored == "with" else pypower()
    voltage = dict.fromkeys(reference[1], 1) if stored == "flat" else reference[1]
    buses = [
        f"{n},'B',{kv},{kind},1,1,1,{abs(voltage[n]):.5f},{np.degrees(np.angle(voltage[n])):.4f}"
        for n, kind, *_, kv, _, _, _ in BUS
    ]
    text = raw(bus=buses).replace("0 / END OF generator", "500,'G',25,0\n0 / END OF generator")
    flow = solved(tmp_path, text, "small.raw")
    assert_solves_as(flow, reference)
    assert len(flow.case.units) == 3 + (stored == "with")
    [said] = (text for text in flow.case.assumptions if "type 1" in text)
    assert "500 'G'" in said and ("are counted" in said) == (stored == "with")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (raw().replace("230,2,", "230,1,"), r"no network to control.*type 1.*20 '1', 35 '1'"),
        (
            raw(gne=["'STATCOM','M',1,500,0,0,0", "1,1,500"]).replace("1,90,30", "1,900,300"),
            r"does not converge.*Left out: the GNE devices 'STATCOM'",
        ),
    ],
    ids=["units", "GNE"],
)
def test_an_error_names_the_devices_that_were_left_out(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        import_case(written(tmp_path, text, "small.raw"), tmp_path / "small.toml")


def test_devices_added_after_the_stored_solution_are_left_out_only_if_nothing_else_solves(tmp_path):
    bus = changed(BUS, 4, 5, 0)
    losses, voltage = pypower(bus)
    buses = [
        f"{n},'B',{kv},{kind},1,1,1,{abs(voltage[n])},{np.degrees(np.angle(voltage[n]))}"
        for n, kind, *_, kv, _, _, _ in BUS
    ]
    huge = ["'DC',1,1,9000,500\n500,2\n20,2"]
    flow = solved_raw(tmp_path, bus=buses, dc=huge)
    assert flow.losses_mw == pytest.approx(losses)
    assert "every DC terminal, switched shunt" in " ".join(flow.case.assumptions)
    assert_solves_as(solved_raw(tmp_path, bus=buses), pypower())
    with pytest.raises(InputError, match=r"does not converge.* bus 500"):
        solved_raw(tmp_path, dc=huge)


@pytest.mark.parametrize("version", [30, 33, 35])
def test_a_file_cut_off_anywhere_is_refused_with_its_last_line(tmp_path, version):
    text = raw(version)
    needed = text.index("0 / END OF " + ("facts" if version == 30 else "switched_shunt"))
    for length in range(40, needed, 7):
        with pytest.raises(InputError, match=r"line \d+: ") as error:
            read_case(written(tmp_path, text[:length], "cut.raw"))
        assert "cut off" in str(error.value) or text[:length].rstrip().endswith("0")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (raw().replace(", 33,", ", 29,"), "line 1: PSS/E version 29 is not read"),
        (raw().replace("0, 100.0", "1, 100.0"), "line 1: IC is not 0"),
        (raw().replace("180,60", "18O,60"), "line 11: PL is '18O'"),
        (raw().replace("35,-40", "35,-41"), "line 24: bus 41 is not among"),
        (raw().replace("35,'2',55", "35,'1',55").replace(",1,0,100,", ",1,1,100,"), "twice"),
        (raw().replace("'1',1,1,1,0,0,2", "'1',1,4,1,0,0,2"), "line 28: CZ is 4"),
        (raw(30).replace(", 30,", ", 33,"), r"line \d+: .*version"),
    ],
    ids=lambda value: value[-25:],
)
def test_faults_name_their_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        solved(tmp_path, text, "small.raw")


def test_dyr_records(tmp_path):
    text = DYR.replace(" 5 0 ", "\n5.0E0, 0,\n").replace("1 6 3 /", "'1 ' 6 3 / 7 'GENCLS'") + (
        "/ a comment\n@! another\n10 'TGOV1' 1 0.05 0.5 1 0 2 7 0 /\nLine 'Toggle' L8 2.0 /\n"
        "40 'USRMDL' 1 'REGCAU1' 101 1 1 2 3 4 1 0.02 10 /\n"
        "35 'USRMDL' 2 'GENTPJU1' 1 1 0 16 6 0 7 .03 .6 .05 4 1 2 2 .33 .5 .2 .2 .1 .1 .4 0 /\n"
    )
    case = read_raw(tmp_path)
    dynamics = read_dynamics(written(tmp_path, text, "A.DYR"), case)
    assert dynamics.rotors == {
        (10, "1"): Rotor(5, 0, 0.3),
        (20, "1"): Rotor(3, 1.5, 0.35),
        (35, "1"): Rotor(6, 3, None),
        (35, "2"): Rotor(4, 1, 0.33),
    }
    assert dynamics.inverters == {(40, "1")}
    assert "TGOV1 (1), TOGGLE (1), REGCAU1 (1)" in case.assumptions[-1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (DYR[:-4], "line 3: the file is cut off"),
        (DYR.replace(" 0.4 /", " /"), "line 1: GENROU takes 14 parameters, but has 13"),
        ("10 'TGOV1' 1 0.05\n" + DYR, "line 1: this record runs on into a GENROU"),
        (DYR.replace("6 3 /", "-6 3 /"), "line 3: H is -6"),
        (raw(), "line 1: this record names no model"),
    ],
    ids=lambda value: value[-20:],
)
def test_dyr_faults_name_their_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_dynamics(written(tmp_path, text, "a.dyr"), read_raw(tmp_path))
