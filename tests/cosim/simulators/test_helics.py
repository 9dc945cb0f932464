"""Real brokers on loopback, with the plant in another process."""

import socket
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import cosim
from cosim._simulators.helics_launch import Broker
from neuralpi import InputError, NeuralPIError, load_study
from neuralpi.runs.folder import writing_run
from tests.cosim.simulators.driving import drive, extra, run_manual, source_of
from tests.docs.blocks import ROOT
from tests.scenarios.stored_draws import validation_scenarios

extra("helics")

LAG = str(Path(__file__).with_name("lag_federate.py"))
FMU_FEDERATE = str(ROOT / "examples/helics/fmu_federate.py")
PATIENT = 120.0  # a busy machine starts a peer slowly


def lag_study(*settings, overrides=None, **keys):
    command = {"command": ["{python}", "{1}", "{broker}", *settings], "files": [LAG]}
    plant = {"kind": "helics", "outputs": ["y[1]", "y[2]"], "timeout": PATIENT}
    plant |= ({} if "broker" in keys else command) | keys
    controller = {"kind": "linear", "sample_time": 0.1, "setpoint": 2.0, "kp": 5.0, "ki": 0.0}
    tables = {"plant": plant, "controller": controller, "validation": {"duration": 2.0}}
    return load_study({"format": 1} | tables, overrides)


def proportional(sample, y):
    return 5 * (2 - y)


def closed_form(start=1.0):
    """y' = y + 0.1 (5 (2 - y) - y) = 0.4 y + 1. A sample of lag would make it oscillate."""
    return 5 / 3 + (start - 5 / 3) * 0.4 ** np.arange(21)[:, None] * np.ones(2)


def run_of(study, folder):
    with writing_run(study, folder) as run:
        return run


@contextmanager
def federation(*settings, expected=2):
    """Somebody else's broker and plant, which wait for the controller."""
    with closing(Broker("zmq", expected)) as broker:
        plant = subprocess.Popen([sys.executable, LAG, broker.address, *settings])
        try:
            yield broker.address
        finally:
            plant.kill()
            plant.wait()


@pytest.mark.parametrize("core", ["zmq", "zmq_ss", "tcp", "tcp_ss"])
def test_the_loop_has_no_lag_and_listens_on_loopback_only(core):
    listening, others = set(), set(psutil.Process().children())

    def action(sample, y):
        if sample == 3:
            for process in {psutil.Process(), *psutil.Process().children()} - others:
                sockets = process.net_connections("tcp")
                listening.update(one.laddr for one in sockets if one.status == "LISTEN")
        return proportional(sample, y)

    before = {one.laddr for one in psutil.Process().net_connections("tcp")}
    plant, y, _ = drive(lag_study(f"core={core}", core=core), action)
    assert plant.failures == {}
    np.testing.assert_allclose(y[:, 0], closed_form(), rtol=1e-14)
    assert {address.ip for address in listening - before} == {"127.0.0.1"}, listening


def test_a_platoon_gets_its_drawn_start_and_gives_its_gaps():
    platoon = {"kind": "platoon", "vehicles": 2, "preferred_speed": 1.0}
    table = lag_study().plant.model_dump(exclude_none=True)
    overrides = {"plant": platoon, "validation.plant": table, "scenarios.initial_output": [3, 4]}
    study = lag_study(overrides=overrides)
    _, y, eta = drive(study, proportional, numbers=[7])
    start = validation_scenarios(study, 2, [7]).initial_output[0]
    np.testing.assert_allclose(y[:, 0], closed_form(start), rtol=1e-14)
    np.testing.assert_allclose(eta[1:, 0, 0], 2 - 0.1 * np.cumsum(np.diff(y[:-1, 0])))


def test_helics_converts_the_units_of_the_study():
    study = lag_study("y_unit=mHz", "u_unit=MW", output_unit="Hz", input_unit="100*MW")
    _, y, _ = drive(study, lambda sample, y: 0 * y + 0.5)
    np.testing.assert_allclose(y[:2, 0, 0], [1e-3, (1 + 0.1 * (50 - 1)) * 1e-3], rtol=1e-6)


@pytest.mark.parametrize(
    ("setting", "keys", "words"),
    [
        ("dies_at=5", {}, ["ended with status 7", "the solver gave up"]),
        ("samples=5", {}, ["last published 'y[1]' at 0.5 s, and it is 0.6 s"]),
        ("first=1", {}, ["no 'y[1]' at time 0"]),
        ("every=3", {"max_age": 0.1}, ["at 0 s, and it is 0.2 s", "raise max_age"]),
        ("y_unit=kg", {"output_unit": "Hz"}, ["kg is not convertible to Hz"]),
    ],
)
def test_a_plant_that_misbehaves_fails_its_scenario(setting, keys, words):
    plant, _, _ = drive(lag_study(setting, **keys))
    assert [word for word in words if word not in plant.failures[0]] == []


def test_a_slower_plant_is_held_within_max_age():
    plant, y, _ = drive(lag_study("every=2", max_age=0.1))
    assert plant.failures == {}
    np.testing.assert_allclose(y[:, 0, 0], 0.9 ** (np.arange(21) // 2 * 2))


def test_a_plant_that_never_joins_is_ended_after_the_timeout():
    sleeper = ["{python}", "-c", "import time; time.sleep(600)", "{broker}"]
    before = set(psutil.Process().children())
    plant, _, _ = drive(lag_study(command=sleeper, timeout=2.0))
    assert "within 2 s" in plant.failures[0]
    assert set(psutil.Process().children()) <= before


def test_a_program_among_the_files_is_run_and_told_its_scenario(tmp_path):
    (tmp_path / "plant").write_text('#!/bin/sh\necho "scenario $2"\nexit 4\n')
    study = lag_study(command=["{1}", "{broker}", "{scenario}"], files=[tmp_path / "plant"])
    assert source_of(study).info.varies
    assert drive(study, numbers=[12])[0].failures[0].endswith("4. It last wrote: scenario 12")


def test_keys_that_nobody_serves_are_named():
    study = lag_study(outputs=["y[1]", "speed"], overrides={"scenarios.load_step": 1.0})
    with pytest.raises(InputError, match=r"(?s)publishes 'speed'.*subscribes to 'd\[1\]'"):
        drive(study)


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"plant.inputs": ["a"]}, "plant.inputs: has 1 entries"),
        ({"plant.inputs": ["a", "a"]}, "names 'a' twice"),
        ({"plant.inputs": ["a", "y[2]"]}, "stands for two signals"),
        ({"plant.gaps": ["a"]}, "only a platoon has gaps"),
        ({"plant": {"kind": "helics"}}, "plant.outputs: is missing"),
        ({"plant.broker": "127.0.0.1:1 --all"}, "not a host and a port"),
        ({"plant.broker": "127.0.0.1:99999"}, "not a host and a port"),
        ({"plant.interface": "--all"}, "not a host"),
        ({"plant.command": ["no-such-plant", "{broker}"]}, "no program 'no-such-plant'"),
        ({"plant.command": ["./plant", "{broker}"]}, "list it in files"),
        ({"plant.command": ["{python}", "{2}", "{broker}"]}, "files has 1 entries"),
        ({"plant.command": ["{python}", "{1}"]}, "where the broker is"),
        ({"validation.stress.parameter_spread": 0.1}, "cannot be applied to a plant in HELICS"),
        ({"validation.stress.line_outages": 1}, "cannot be applied to a plant in HELICS"),
    ],
)
def test_bad_tables_are_refused_before_anything_starts(overrides, words):
    with pytest.raises(InputError, match=words):
        source_of(lag_study(overrides=overrides))


def test_the_controller_joins_a_running_federation(tmp_path):
    run = run_of(lag_study(), tmp_path)
    with federation() as broker:
        trace = cosim.run_federate(run, broker=broker)
    np.testing.assert_allclose(trace[["y[1]", "y[2]"]], closed_form(), rtol=1e-14)
    np.testing.assert_allclose(trace[["u[1]", "u[2]"]], 5 * (2 - closed_form()), atol=1e-13)
    assert trace["time"].tolist() == [sample / 10 for sample in range(21)]


def test_a_running_federation_is_validated_in_one_pass(tmp_path):
    with federation() as broker:
        report = cosim.validate(lag_study(broker=broker), tmp_path)
    assert report.checks["value"]["final_error"] == pytest.approx(1 / 3, abs=1e-6)
    np.testing.assert_allclose(report.trace[["y[1]", "y[2]"]], closed_form(), rtol=1e-14)


@pytest.mark.slow
def test_the_controller_gives_up_on_a_peer_that_dies(tmp_path):
    run = run_of(lag_study(), tmp_path)
    with federation("dies_at=5") as broker, pytest.raises(NeuralPIError, match="within 15 s"):
        cosim.run_federate(run, broker=broker, timeout=15)


def test_the_controller_gives_up_on_a_peer_that_never_joins(tmp_path):
    run = run_of(lag_study(), tmp_path)
    with federation(expected=3) as broker, pytest.raises(NeuralPIError, match="within 2 s"):
        cosim.run_federate(run, broker=broker, timeout=2)


def test_the_command_gives_up_where_there_is_no_broker(tmp_path):
    run = run_of(lag_study(), tmp_path)
    with ExitStack() as ours:
        # The ports of a broker that we had, held so that nobody else can answer on them.
        with closing(Broker("zmq", 1)) as broker:
            port = int(broker.address.split(":")[1])
        for offset in (20, 21):
            ours.enter_context(socket.socket()).bind(("127.0.0.1", port + offset))
        address = f"127.0.0.1:{port + 20}"
        arguments = ["federate", run.path, "--broker", address, "--timeout", "1"]
        done = subprocess.run(
            [sys.executable, "-m", "neuralpi_cli", *arguments], capture_output=True, text=True
        )
    assert done.returncode == 3 and done.stdout == ""
    assert f"broker at {address} has not taken the controller in" in " ".join(done.stderr.split())


@pytest.mark.slow
def test_the_plant_fmu_as_a_federate_equals_the_master(tmp_path):
    gains = {"controller.kind": "linear", "controller.kp": 20, "controller.ki": 40}
    study = load_study("ne39", gains | {"validation.scenarios": 2, "validation.duration": 3.0})
    direct = cosim.validate(study, tmp_path / "direct", workers=1)
    table = {
        "kind": "helics",
        "command": ["{python}", "{1}", "{2}", "{broker}", "0.01", "3"],
        "files": [FMU_FEDERATE, tmp_path / "direct/plant.fmu"],
        "timeout": PATIENT,
    }
    overrides = {"validation.plant": table}
    federated = cosim.validate(study, tmp_path / "helics", overrides=overrides, workers=2)
    columns = ["transient_cost", "final_error", "deviation"]
    pd.testing.assert_frame_equal(
        federated.scenarios[columns], direct.scenarios[columns], rtol=1e-11, atol=0
    )
    number = federated._record["traced_scenario"]
    expected = cosim.replay(tmp_path / "direct", number).trace
    assert np.abs(expected["u[1]"]).max() > 0.01
    np.testing.assert_allclose(federated.trace, expected, rtol=0, atol=1e-11)


@pytest.mark.slow
def test_the_manual(tmp_path):
    with closing(Broker("zmq", 1)) as free:
        port = free.address.split(":")[1]
    run_manual("docs/helics.md", tmp_path, replacing=[("23404", port)])
    assert cosim.open_report(tmp_path / "runs/federated").passed
    joined = pd.read_csv(tmp_path / "joined.csv")
    assert len(joined) == 201 and abs(joined["y[1]"].iloc[-1] - 60) < 1e-6
