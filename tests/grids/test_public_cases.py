"""Public cases, where they are kept beside the checkout, against values from other tools."""

import numpy as np
import pytest

from neuralpi import InputError, load_study
from neuralpi.grids import import_case
from neuralpi.grids.importing import read_case
from neuralpi.grids.power_flow import solve
from tests.grids.cases import written


@pytest.mark.parametrize(
    ("name", "buses", "units", "nodes", "losses", "tolerance"),
    [
        ("case39.m", 39, 10, 10, 43.64, 5e-4),
        ("case300.m", 300, 69, 69, 408.32, 5e-4),
        ("case_ACTIVSg200.m", 200, 38, 32, 12.61, 5e-4),
        ("kundur.raw", 10, 4, 4, 92.8, 5e-4),
        ("kundur_v30.raw", 11, 4, 4, 85.08, 5e-4),
        ("wscc9_3w.raw", 9, 3, 3, 4.4712, 5e-4),  # PowSyBl
        ("npcc.raw", 140, 48, 46, 358.0, 5e-4),
        ("wecc240.raw", 243, 140, 48, 1490, 5e-4),
        ("case25_v35.raw", 25, 33, 11, 134.7, 5e-3),  # stored with units at reactive limits
    ],
)
def test_counts_and_losses(shared, tmp_path, name, buses, units, nodes, losses, tolerance):
    case = shared / "grids" / name
    dyr = case.with_suffix(".dyr")
    summary = import_case(case, tmp_path / "grid.toml", dyr=dyr if dyr.exists() else None)
    assert (summary.buses, summary.units, summary.nodes) == (buses, units, nodes)
    assert summary.losses_mw == pytest.approx(losses, rel=tolerance)
    plant = load_study(summary.study).plant
    assert min(plant.damping) > 0
    assert all(abs(plant.angle[i - 1] - plant.angle[j - 1]) < 1.31 for i, j, _ in plant.lines)


def test_a_feeder_in_ohms_and_kilowatts_is_solved_but_is_no_network(shared, tmp_path):
    case = shared / "grids" / "case33bw.m"
    assert solve(read_case(case)).losses_mw == pytest.approx(0.2027, rel=5e-4)
    with pytest.raises(InputError, match="no network to control"):
        import_case(case, tmp_path / "grid.toml")


def test_case39_gives_the_built_in_study(shared, tmp_path):
    reactances = (0.031, 0.0697, 0.0531, 0.0436, 0.132, 0.05, 0.049, 0.057, 0.057, 0.006)
    constants = (42, 30.3, 35.8, 28.6, 26, 34.8, 26.4, 24.3, 34.5, 500)
    rows = [f"{n},{h},0,{x}" for n, h, x in zip(range(30, 40), constants, reactances, strict=True)]
    table = written(tmp_path, "\n".join(["bus,H,D,xd", *rows]), "machines.csv")
    summary = import_case(shared / "grids" / "case39.m", tmp_path / "grid.toml", dyr=table)
    plant, ne39 = load_study(summary.study).plant, load_study("ne39").plant
    np.testing.assert_allclose(plant.lines, ne39.lines, atol=1e-4)
    np.testing.assert_allclose(plant.inertia, ne39.inertia, atol=1e-4)
    np.testing.assert_allclose(np.diff(plant.angle), np.diff(ne39.angle), atol=1e-5)
