"""Short runs in ANDES, on the cases that it ships."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim._simulators.andes_case import _generated_code, load_case
from cosim._simulators.andes_modes import full_modes, reduced_modes
from neuralpi import InputError, import_case, load_study
from tests.cosim.simulators.driving import drive, extra, run_manual, source_of
from tests.docs.blocks import ROOT
from tests.scenarios.stored_draws import validation_scenarios

andes = extra("andes")
pytestmark = pytest.mark.slow

KUNDUR_INERTIA = np.array([6.5, 6.5, 6.175, 6.175]) * 2 * 9 / 60  # p.u. s/Hz, from the .dyr


def files_of(name):
    return {
        "case": Path(andes.get_case(f"{name}/{name}.raw")),
        "dyr": Path(andes.get_case(f"{name}/{name}_full.dyr")),
    }


def kundur(duration=2.0, overrides=None, **keys):
    plant = {"kind": "andes"} | ({} if "case" in keys else files_of("kundur")) | keys
    controller = {"kind": "linear", "sample_time": 0.02, "setpoint": 60.0, "kp": 10.0, "ki": 10.0}
    tables = {"plant": plant, "controller": controller, "validation": {"duration": duration}}
    return load_study({"format": 1} | tables, overrides)


def imported(name, folder, overrides=None):
    files = files_of(name)
    import_case(files["case"], folder / "study.toml", dyr=files["dyr"])
    table = {"validation.plant": {"kind": "andes"} | files}
    return load_study(folder / "study.toml", table | (overrides or {}))


def stock_system(name):
    files = files_of(name)
    options = {"pycode_path": str(_generated_code()), "default_config": True, "no_output": True}
    return andes.load(str(files["case"]), addfile=str(files["dyr"]), setup=False, **options)


def test_left_alone_the_case_rests_through_its_own_event():
    study = kundur(2.5)  # the .dyr opens a line at 2 s
    assert np.abs(drive(study)[1] - 60).max() < 1e-5
    assert "switched off: 1 Toggle" in source_of(study).info.notes[0]


def test_a_trip_matches_a_run_of_andes_itself():
    system = stock_system("kundur")
    system.Toggle.u.v[0] = 0
    system.add("Toggle", model="SynGen", dev=system.GENROU.idx.v[3], t=1.0)
    system.setup()
    system.PFlow.run()
    system.TDS.config.update(tf=3.0, tstep=0.01, no_tqdm=1, criteria=0)
    assert system.TDS.run()
    series = system.dae.ts
    expected = [
        60 * np.interp(0.02 * np.arange(151), series.t, series.x[:, address])
        for address in system.GENROU.omega.a[:3]
    ]
    y = drive(kundur(3.0, trip=[4], max_step=0.01))[1][:, 0]
    assert y.min() < 59.7
    np.testing.assert_allclose(y[:, :3].T, expected, rtol=0, atol=1e-3)
    survivors = np.average(y[:, :3], axis=1, weights=KUNDUR_INERTIA[:3])
    np.testing.assert_allclose(y[51:, 3], survivors[51:], rtol=1e-12)


def test_a_tripped_node_cannot_act():
    study = kundur(1.4, trip=[3, 2])
    after = lambda sample, y: np.array([[0, 1.0, 0, 0]]) * (sample >= 50)  # noqa: E731
    np.testing.assert_array_equal(drive(study, after, [2])[1], drive(study, numbers=[2])[1])


def test_a_load_step_slows_the_machines_and_an_equal_injection_cancels_it():
    study = kundur(0.7, {"scenarios.load_step": 1.0})
    load = validation_scenarios(study, 4, [1]).load
    momentum = (drive(study)[1][:, 0] - 60) @ KUNDUR_INERTIA
    assert np.abs(momentum[:26]).max() < 1e-5
    # Voltages sag a little, and the case's own loads with them.
    assert (momentum[30] - momentum[27]) / 0.06 == pytest.approx(-load.sum(), rel=0.2)
    cancelled = drive(study, lambda sample, y: load * (sample >= 25))[1]
    assert np.abs(cancelled - 60).max() < 1e-5


def test_actions_are_on_the_base_of_the_study(tmp_path):
    def response(base, u):
        study = imported("kundur", tmp_path / str(base), {"plant.base_mva": base})
        quiet = load_study(study, {"validation.duration": 0.1, "scenarios.load_step": 0})
        return drive(quiet, lambda sample, y: 0 * y + u)[1] - 60

    on_100 = response(100, 0.5)
    assert on_100[-1].min() > 0.01
    np.testing.assert_allclose(response(1000, 0.05), on_100, atol=1e-10)


@pytest.mark.parametrize(
    ("case", "governor", "u"),
    [
        ("kundur/kundur_full.json", "TGOV1", [-0.1, 0.1, 0, 0]),
        ("kundur/kundur_ieeeg1.json", "IEEEG1", [-0.1, 0.1, 0, 0]),
        ("ieee14/ieee14_hygov.xlsx", "HYGOV", [0, 0.02, 0, 0, -0.02]),
    ],
)
def test_a_governor_takes_its_action_one_to_one(case, governor, u):
    coarse = {"controller.sample_time": 0.25}
    study = kundur(100.0, coarse, case=andes.get_case(case), action="governor", max_step=0.25)
    # Opposite actions leave the frequency, and so the droop, nearly where they were.
    plant, _, _ = drive(study, lambda sample, y: np.array([u]))
    machines = plant._system.GENROU
    assert machines.idx.v[np.argmin(u)] in getattr(plant._system, governor).syn.v
    np.testing.assert_allclose(machines.tm.v - machines.tm0.v, u, atol=0.04 * max(u))


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("ieee14_hygov4.xlsx", "HYGOV4 governor cannot be moved"),
        ("ieee14_zip.json", "does not start at rest in ANDES"),
    ],
)
def test_a_case_that_would_mislead_is_refused(case, words):
    with pytest.raises(InputError, match=words):
        source_of(kundur(case=andes.get_case(f"ieee14/{case}"), action="governor"))


def test_a_50_hz_case_runs_at_50_hz(tmp_path):
    files = files_of("kundur")
    header, rest = files["case"].read_text().split("\n", 1)
    (tmp_path / "fifty.RAW").write_text(header.replace("60.00", "50.00") + "\n" + rest)
    y = drive(kundur(0.1, case=tmp_path / "fifty.RAW", dyr=files["dyr"]))[1]
    np.testing.assert_allclose(y, 50, atol=1e-5)
    with pytest.raises(InputError, match="runs at 50 Hz"):
        source_of(imported("kundur", tmp_path, {"validation.plant.case": tmp_path / "fifty.RAW"}))


def test_a_line_outage_moves_the_machines_but_cuts_none_off():
    study = kundur(1.5, {"validation.stress.line_outages": 2})
    plant, y, _ = drive(study)
    assert np.abs(y[:51] - 60).max() < 1e-5 < 1e-3 < np.abs(y - 60).max()
    assert (plant._system.Line.ue.v == 0).sum() == 2
    assert len(plant._system.Bus.islands) == 1


def test_a_controller_that_tears_the_grid_apart_has_failed_and_the_plant_has_not(tmp_path):
    wrong = {"controller.kp": [-30, 0, 0, 0], "controller.ki": 0, "controller.limit": 8.0}
    report = cosim.validate(
        kundur(6.0, wrong | {"scenarios.load_step": 1.0, "validation.scenarios": 1}), tmp_path
    )
    assert report.scenarios["status"].tolist() == ["diverged"]
    assert not report.passed and report.plant_fault is None


@pytest.mark.parametrize("name", ["kundur", "npcc"])
def test_the_slowest_swing_modes_are_those_of_the_manual(name, tmp_path):
    system = stock_system(name)
    system.setup()
    system.PFlow.run()
    system.EIG.run()
    full = full_modes(load_case(**files_of(name)).system)[:3]
    assert np.abs(full[:, None] - system.EIG.mu).min(axis=1).max() < 1e-4
    reduced = reduced_modes(imported(name, tmp_path).plant)[:3]
    page = (ROOT / "docs/andes.md").read_text(encoding="utf-8")
    for modes in (reduced, full):
        assert ", ".join(f"{mode.imag / (2 * np.pi):.3f}" for mode in modes) in page


def test_two_machines_swing_at_the_textbook_frequency():
    grid = {
        "kind": "grid",
        "inertia": [1, 3],
        "damping": 0,
        "angle": [0.5, 0],
        "lines": [[1, 2, 4]],
    }
    (mode,) = reduced_modes(kundur(overrides={"plant": grid}).plant)
    assert mode == pytest.approx(1j * np.sqrt(2 * np.pi * 4 * np.cos(0.5) * (1 + 1 / 3)))


def test_npcc_is_held_nearer_to_nominal_than_by_its_own_governors(tmp_path):
    gains = {"controller.kind": "linear", "controller.kp": 5, "controller.ki": 5}
    short = {"validation.duration": 2.0, "validation.scenarios": 1}
    study = imported("npcc", tmp_path, gains | short | {"validation.plant.trip": [21]})
    report = cosim.validate(study, tmp_path / "run")
    alone = {check["name"]: check for check in report._record["without_controller"]["checks"]}
    assert report.checks["passed"]["completed"]
    assert report.checks["value"]["final_error"] < 0.8 * alone["final_error"]["value"]


def test_nodes_without_a_governor_are_named():
    info = source_of(kundur(**files_of("npcc"), action="governor")).info
    assert info.nodes == 46
    assert "have no governor and act by injection: 53, 65," in " ".join(info.notes)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"plant.trip": [7]}, "plant.trip: ANDES finds no synchronous machine in service at bus 7"),
        ({"plant.bus": [1, 9]}, "plant.bus: .* at bus 9 .* 1, 2, 3, 4"),
        ({"validation.stress.line_outages": 9}, "more than the 6 lines that can trip"),
        ({"validation.stress.parameter_spread": 0.1}, "cannot be applied to a plant in ANDES"),
        ({"scenarios.initial_output": [59, 61]}, "cannot be applied to a plant in ANDES"),
        ({"plant.case": __file__}, "takes no machine models"),
    ],
)
def test_what_andes_cannot_do_is_refused(overrides, words):
    with pytest.raises(InputError, match=words):
        source_of(kundur(overrides=overrides))


def test_each_trip_is_run_or_refused(tmp_path):
    late = {"plant.trip": [1], "validation.stress.fault_time": 2.0}
    with pytest.raises(InputError, match="nothing would trip"):
        cosim.validate(kundur(overrides=late), tmp_path)
    with pytest.raises(InputError, match="bus 1 would never trip"):
        cosim.validate(kundur(trip=[2, 1], overrides={"validation.scenarios": 1}), tmp_path)
    study = kundur(1.1, trip=[2, 1])
    assert source_of(study).info.stimuli[0].size == "700 MW, at 1 s"
    counted = drive(study)[0].occurrences.columns
    assert counted["times.trip of bus 2"] == 1 and "times.trip of bus 1" not in counted


def test_damaged_cases_are_refused_in_one_line(tmp_path):
    raw, dyr = files_of("kundur").values()
    (tmp_path / "cut.raw").write_bytes(raw.read_bytes()[:1500])
    (tmp_path / "cut.dyr").write_bytes(dyr.read_bytes()[:100] + b"/\n")
    (tmp_path / "empty.json").write_text("")
    (tmp_path / "text.xlsx").write_text("no workbook")
    for keys in (
        {"case": raw},
        {"case": tmp_path / "cut.raw", "dyr": dyr},
        {"case": raw, "dyr": tmp_path / "cut.dyr"},
        {"case": tmp_path / "empty.json"},
        {"case": tmp_path / "text.xlsx"},
    ):
        with pytest.raises(InputError, match=keys["case"].name) as refusal:
            source_of(kundur(**keys))
        assert "\n" not in str(refusal.value)


@pytest.mark.long
def test_two_first_uses_at_once_share_the_generated_code(tmp_path):
    program = "import sys, pathlib, cosim._simulators.andes_case as c\n"
    program += "print(c.load_case(*map(pathlib.Path, sys.argv[1:])).frequency)"
    command = [sys.executable, "-c", program, *files_of("kundur").values()]
    fresh = os.environ | {"NEURALPI_CACHE": str(tmp_path)}
    both = [subprocess.Popen(command, env=fresh, stdout=subprocess.PIPE) for _ in range(2)]
    assert [process.communicate()[0].strip() for process in both] == [b"60.0"] * 2


def test_the_manual(tmp_path):
    smaller = "scenarios=1 --set validation.duration=12 --set training.settling_time=12"
    smaller += " --set training.episodes=60 --set training.batch=32"
    run_manual("docs/andes.md", tmp_path, replacing=[("scenarios=2", smaller)])
    report = cosim.open_report(tmp_path / "runs/kundur")
    assert report.passed and not report._record["without_controller"]["passed"]
    assert "slowest swing modes" in " ".join(report.notes)
