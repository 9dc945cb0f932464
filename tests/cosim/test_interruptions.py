"""A campaign leaves nothing behind however it ends, and resumes where it stopped."""

import os
import signal
import subprocess
import sys
import tempfile

import psutil
import pytest

import cosim
from neuralpi import load_study
from neuralpi.study.writing import study_toml
from tests.cosim.fmu.drives import drive_fmu
from tests.cosim.processes import is_tidy, loaded_drive, processes_in, wait_until

# It has no guard for `__main__`, and nothing in it may need torch.
SCRIPT = """
import cosim
print("started", flush=True)
cosim.validate("study.toml", "run", workers=1)
"""


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    (folder := tmp_path / "tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    monkeypatch.setattr(tempfile, "tempdir", None)
    return folder


def start_script(folder, study):
    (folder / "study.toml").write_text(study_toml(load_study(study)))
    (folder / "script.py").write_text(SCRIPT)
    (folder / "torch.py").write_text("raise SystemExit('torch was imported')")
    return subprocess.Popen(
        [sys.executable, "script.py"], cwd=folder, stdout=subprocess.PIPE, start_new_session=True
    )


@pytest.mark.slow
def test_2000_scenarios_leave_nothing_and_do_not_depend_on_the_workers(tmp_path, temporary):
    study = loaded_drive(
        drive_fmu(tmp_path / "drive.fmu"), 2000, duration=0.6, stress={"noise": 0.01}
    )
    cosim.validate(study, tmp_path / "one", workers=1)
    handles = psutil.Process().num_fds()
    cosim.validate(study, tmp_path / "two", workers=2)
    assert psutil.Process().num_fds() <= handles
    assert not list(temporary.iterdir()) and is_tidy(temporary)
    for name in ("scenarios.csv", "trace.csv"):
        assert (tmp_path / "one" / name).read_bytes() == (tmp_path / "two" / name).read_bytes()


def test_a_plain_script_is_run_once(tmp_path):
    with start_script(tmp_path, loaded_drive(drive_fmu(tmp_path / "drive.fmu"), 3)) as script:
        assert script.stdout.read() == b"started\n"
    assert script.returncode == 0
    assert cosim.open_report(tmp_path / "run").passed


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_nothing_is_left_when_a_campaign_is_stopped_in_a_hung_plant(tmp_path, temporary, stop):
    study = loaded_drive(drive_fmu(tmp_path / "drive.fmu", "hang"), 3, timeout=1000.0)
    with start_script(tmp_path, study) as script:
        try:
            wait_until(lambda: any(b"seized" in f.read_bytes() for f in temporary.glob("*/*/.log")))
            assert len(processes_in(temporary / "neuralpi-")) == 2
        finally:
            os.killpg(script.pid, stop)
    wait_until(lambda: is_tidy(temporary))
    assert not (tmp_path / "run" / "report.json").exists()


def test_an_interrupted_campaign_resumes_with_the_same_results(tmp_path):
    study = loaded_drive(drive_fmu(tmp_path / "drive.fmu"), 320, duration=1.0)
    stopped, counts = [], []

    def stop_halfway(stage, done=0, total=None, note=""):
        if done >= 160:
            stopped.append(done)
            raise KeyboardInterrupt

    def count(stage, done=0, total=None, note=""):
        if stage == "Validating":
            counts.append(done)

    with pytest.raises(KeyboardInterrupt):
        cosim.validate(study, tmp_path / "run", workers=1, progress=stop_halfway)
    (journal,) = (tmp_path / "run").glob(".campaign-*")
    results = journal.read_bytes()
    journal.write_bytes(results + results[:100])  # a kill in the middle of a line
    moved = (tmp_path / "run").rename(tmp_path / "moved")
    resumed = cosim.validate(moved, workers=1, progress=count)
    assert counts[0] == stopped[0] < counts[-1] == 320
    assert not list(moved.glob(".campaign-*"))

    # Results that were left by another study are not taken up.
    counts.clear()
    (moved / journal.name).write_bytes(results)
    whole = cosim.validate(moved, overrides={"validation.timeout": 21}, workers=1, progress=count)
    assert counts[0] == 0
    assert whole.scenarios.equals(resumed.scenarios)


@pytest.mark.slow
def test_a_worker_that_another_program_kills_costs_nothing(tmp_path, temporary):
    study = loaded_drive(drive_fmu(tmp_path / "drive.fmu", once=True), 3)

    def kill_the_worker(stage, done=0, total=None, note=""):
        if (stage, done) == ("Validating", 1):
            (worker,) = processes_in(next(temporary.glob("neuralpi-*/worker-*")))
            worker.kill()

    assert cosim.validate(study, tmp_path / "run", workers=1, progress=kill_the_worker).passed
