"""Our compiler gives random models the meaning that OpenModelica gives them."""

import numpy as np
import pytest

from tests.fmu_models.openmodelica import need_omc, simulate
from tests.fmu_models.random_models import random_models
from tests.fmu_models.running import build, running

STOP, INTERVALS = 1.3, 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "first", [0, *(pytest.param(first, marks=pytest.mark.long) for first in (40, 80, 120, 160))]
)
def test_random_models(tmp_path, first):
    need_omc()
    fmu = build(tmp_path, random_models(range(first, first + 40)), "All")
    theirs = simulate(tmp_path, [tmp_path / "model.mo"], "All", STOP, INTERVALS)
    with running(fmu) as model:
        names = [name for name in model.variables if name in theirs and "der(" not in name]
        model.start()
        rows = [[model[name] for name in names]]
        for _ in range(INTERVALS):
            model.step(STOP / INTERVALS)
            rows.append([model[name] for name in names])
    assert len(names) > 500
    differing = {
        name: ours - theirs[name]
        for name, ours in zip(names, np.transpose(rows), strict=True)
        if not np.allclose(ours, theirs[name], rtol=1e-6, atol=1e-6)
    }
    assert not differing, differing
