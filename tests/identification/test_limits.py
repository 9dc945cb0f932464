"""Experiments keep within what the study allows the actuators."""

import numpy as np
import pytest

from cosim._identification.bench import Bench
from tests.identification.black_boxes import fitted, study_of


@pytest.mark.parametrize(("name", "sensors"), [("tanks", []), ("buses", [2])])
def test_experiments_keep_within_a_table_of_limits(tmp_path, monkeypatch, name, sensors):
    lower, upper = {"tanks": (0.2, 3.0), "buses": (0.5, 60.0)}[name]
    applied, run = [], Bench.run

    def watched(self, *arguments, **options):
        records = run(self, *arguments, **options)
        applied.append(records.u.reshape(-1, records.u.shape[-1]))
        return records

    monkeypatch.setattr(Bench, "run", watched)
    keys = {
        "controller.limit": {"lower": lower, "upper": upper},
        "controller.sensor_nodes": sensors,
    }
    fitted(study_of(name, tmp_path, keys), tmp_path)
    actions = np.concatenate(applied)
    is_sensor = np.isin(1 + np.arange(actions.shape[1]), sensors)
    assert not np.nan_to_num(actions[:, is_sensor]).any()
    least, most = np.nanmin(actions[:, ~is_sensor]), np.nanmax(actions[:, ~is_sensor])
    assert lower <= least < most <= upper
