"""The same campaign on a real Dask scheduler with two workers, all on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

import cosim
from neuralpi import InputError
from tests.cosim.fmu.drives import drive_fmu
from tests.cosim.processes import is_tidy, loaded_drive, wait_until

distributed = pytest.importorskip("distributed")
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def cluster(tmp_path):
    """Each process has a folder of its own, which is also where its temporary files go."""
    with ExitStack() as stack:

        def start(name, *words):
            (folder := tmp_path / name).mkdir()
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *words, *LOOPBACK],
                cwd=folder,
                env=os.environ | {"TMPDIR": str(folder)},
                stderr=stack.enter_context((folder / "log").open("w")),
            )
            stack.callback(process.wait)
            stack.callback(process.kill)
            return SimpleNamespace(process=process, folder=folder)

        file = tmp_path / "scheduler.json"
        start("scheduler", "scheduler", "--port", "0", "--scheduler-file", file)
        wait_until(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        workers = [start(name, "worker", address, "--nthreads", "1", "--no-nanny") for name in "ab"]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=300)
        yield SimpleNamespace(address=address, workers=workers)


def test_a_cluster_that_loses_a_worker_gives_the_local_results(cluster, tmp_path):
    fmu = drive_fmu(tmp_path / "drive.fmu", "error", "load > 0.99")
    study = loaded_drive(fmu, 960, duration=2.0, stress={"noise": 1e-3})
    victim, survivor = cluster.workers
    killed_at = []

    def kill_one_that_is_at_work(stage, done=0, total=None, note=""):
        if stage == "Validating" and fmu.exists():  # no worker can now read it from a shared disk
            fmu.rename(tmp_path / "away")
        if done and not killed_at and list(victim.folder.glob("neuralpi-*/worker-*")):
            victim.process.send_signal(signal.SIGKILL)
            killed_at.append(done)

    there = cosim.validate(
        study, tmp_path / "there", scheduler=cluster.address, progress=kill_one_that_is_at_work
    )
    (tmp_path / "away").rename(fmu)
    here = cosim.validate(study, tmp_path / "here", workers=1)
    assert killed_at[0] < 960
    assert there.checks.equals(here.checks) and there.plant_fault == here.plant_fault is not None
    for name in ("scenarios.csv", "trace.csv"):
        assert (tmp_path / "there" / name).read_bytes() == (tmp_path / "here" / name).read_bytes()
    wait_until(lambda: is_tidy(victim.folder) and is_tidy(survivor.folder))


@pytest.mark.slow
def test_a_cluster_is_tidied_when_its_client_is_killed(cluster, tmp_path):
    study = loaded_drive(drive_fmu(tmp_path / "drive.fmu", "hang"), 20, timeout=1000.0)
    script = f"import cosim; cosim.validate({study!r}, 'run', scheduler={cluster.address!r})"
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as client:
        try:
            wait_until(
                lambda: any(b"seized" in f.read_bytes() for f in tmp_path.glob("*/*/*/.log"))
            )
        finally:
            client.kill()
    wait_until(lambda: all(is_tidy(worker.folder) for worker in cluster.workers))
    assert all(worker.process.poll() is None for worker in cluster.workers)


def test_a_scheduler_that_is_not_there_is_bad_input(tmp_path, monkeypatch):
    monkeypatch.setattr("cosim._workers.cluster._CONNECT_TIMEOUT", 0.5)
    study = loaded_drive(drive_fmu(tmp_path / "drive.fmu"), 2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, but not listening
        for address in (f"tcp://127.0.0.1:{ours.getsockname()[1]}", "nonsense://", ""):
            with pytest.raises(InputError, match="dask scheduler"):
                cosim.validate(study, tmp_path / "run", scheduler=address)
    assert not (tmp_path / "run").exists()
