"""A checkpoint of release 0.1.0 has no record of its study, and is still not relabelled."""

import re

import pytest

import cosim
import export
import neuralpi
from neuralpi.runs.unrecorded import contradicted_key
from tests.released.test_released_runs import HERE, STORED, copy_of, each

EDITS = {
    "controller.sample_time": 0.01,
    "controller.setpoint": 5.25,
    "controller.edge_limit": 6.0,
    "training.episodes": 1,
}


@pytest.mark.parametrize("key", EDITS)
def test_an_edit_is_refused_by_its_key(tmp_path, key):
    folder = copy_of(HERE / "0.1.0" / "trained", tmp_path)
    file, name = folder / "study.toml", key.split(".")[1]
    text = re.sub(rf"(?m)^{name} = .*", f"{name} = {EDITS[key]}", file.read_text("utf-8"))
    file.write_text(text, "utf-8")
    for job in (export.export_controller, cosim.validate, lambda _: neuralpi.train(file, folder)):
        with pytest.raises(neuralpi.InputError, match=key):
            job(folder)


@each(STORED)
def test_a_study_as_it_was_stored_fits_its_checkpoint(stored, tmp_path):
    run = neuralpi.open_run(copy_of(stored, tmp_path))
    assert contradicted_key(run.path, run.study) is None
