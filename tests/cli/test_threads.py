"""The API from several threads, with relative paths."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import export
import neuralpi_cli
from tests.cosim.studies import GRID


def test_threads_with_relative_paths_get_their_own_files(tmp_path, monkeypatch, caplog):
    monkeypatch.chdir(tmp_path)
    moves = []

    def job(seed):
        keys = GRID | {"seed": seed, "validation.scenarios": 1, "validation.duration": 1.0}
        report = neuralpi_cli.run("ne39", f"runs/{seed}", overrides=keys, workers=1)
        export.export_controller(f"runs/{seed}", f"{seed}.fmu", format="fmu3")
        return report.path

    with monkeypatch.context() as patch, ThreadPoolExecutor(2) as pool:
        patch.setattr(os, "chdir", moves.append)
        pages = list(pool.map(job, range(2)))
    assert not moves and "not tried" not in caplog.text
    assert pages == [Path(f"runs/{seed}/report.html") for seed in range(2)]
    assert [neuralpi_cli.describe(f"{n}.fmu")["controller"]["seed"] for n in range(2)] == [0, 1]
