"""Our own plants with no mapping, other files in their place, and the stresses on them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from cosim._fmu import draft_study, fmu_source
from fmu_models import build_plant
from neuralpi.common.errors import InputError
from neuralpi.study.reading import load_study
from neuralpi.systems.plants.grid import Grid
from neuralpi.tracing.ops import NUMPY
from tests.cosim.fmu.drives import drive_fmu, edit_description
from tests.cosim.fmu.running import opened, response, run, source_of, study_of, times
from tests.scenarios.stored_draws import validation_scenarios

SPREAD, OUTAGES = "validation.stress.parameter_spread", "validation.stress.line_outages"
LINES = [[1, 2, 3.0], [2, 3, 2.0], [1, 3, 1.0], [3, 4, 2.5]]
GRID = {"kind": "grid", "inertia": [1, 2, 1.5, 1], "damping": 0.5, "lines": LINES}
PLATOON = {"kind": "platoon", "vehicles": 3, "preferred_speed": [5, 5.5, 6]}


def study_for(plant, overrides=None):
    controller = {"kind": "linear", "sample_time": 0.01, "setpoint": 60, "kp": 1, "ki": 1}
    return load_study({"format": 1, "plant": plant, "controller": controller}, overrides)


def grid_study(overrides=None):
    return study_for(GRID | {"angle": [0, 0.1, -0.1, 0.2]}, overrides)


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    return build_plant(grid_study(), tmp_path_factory.mktemp("grid") / "plant.fmu")


def test_a_draft_for_our_grid_aims_at_its_frequency(grid):
    assert "\nsetpoint = 60.0\n" in draft_study(grid, grid.with_name("study.toml"))


def native_response(study, samples, load=0.0, tripped=()):
    """By the training model at a tenth of the step, with the load and the outage at 0.5 s."""
    model = Grid(study.plant, 0.001)
    inputs = model.completed(NUMPY, {})
    state = model.initial_state(NUMPY, inputs)
    for step in range(10 * samples):
        if step == 500:
            inputs["b"][list(tripped)], inputs["d"] = 0, load
        state = model.advance(NUMPY, state, inputs)
    return state["y"]


@pytest.mark.parametrize("interface", ["co-simulation", "model-exchange"])
def test_load_steps_are_those_of_the_scenario_numbers(grid, interface):
    table = {"kind": "fmu", "file": str(grid), "interface": interface, "tolerance": 1e-10}
    study = grid_study({"scenarios.load_step": 1.0, "validation.plant": table})
    source = fmu_source(study, None)
    assert (source.info.nodes, source.info.edges, source.info.varies) == (4, 0, True)
    y = response(source, 70, numbers=[5, 2])
    for lane, load in enumerate(validation_scenarios(study, 4, [5, 2]).load):
        assert_allclose(y[-1, lane], native_response(study, 70, load), rtol=0, atol=1e-5)
        assert abs(y[-1, lane] - 60).max() > 1e-3


def tripped_lines(source, number):
    ((_, outcome),) = source.info.plan.outcomes([number]).values()
    return np.flatnonzero(outcome.chosen[0]).tolist()


def test_a_line_trips_at_the_fault_time(grid):
    study = grid_study({OUTAGES: 1, "validation.stress.fault_time": 0.5})
    source = fmu_source(study, grid)
    y = response(source, 70, numbers=[1, 2, 3])
    assert_allclose(y[:51], 60, rtol=0, atol=1e-12)
    for lane in range(3):
        expected = native_response(study, 70, tripped=tripped_lines(source, lane + 1))
        assert_allclose(y[-1, lane], expected, rtol=0, atol=1e-5)
        assert abs(expected - 60).max() > 1e-3


def test_outages_never_island_a_machine(grid):
    source = fmu_source(grid_study({OUTAGES: 1}), grid)
    assert {tripped_lines(source, number)[0] for number in range(50)} == {0, 1, 2}
    with pytest.raises(InputError, match="more than the 1 lines that can trip without islanding"):
        fmu_source(grid_study({OUTAGES: 2}), grid)


def test_the_spread_reaches_every_physical_parameter(grid):
    table = {"kind": "fmu", "file": str(grid), "gaps": ["inertia[*]", "damping[*]", "b[*]"]}
    with opened(fmu_source(grid_study({SPREAD: 0.2, "validation.plant": table}), None)) as plant:
        assert_allclose(run(plant, 5, numbers=range(1, 101)), 60)
        factors = plant.eta / [*GRID["inertia"], *[0.5] * 4, *(line[2] for line in LINES)]
        run(plant, 0, numbers=[8])
        assert plant.eta[0, 0] == factors[7, 0]
    assert (abs(factors - 1) <= 0.2).all() and (np.ptp(factors, axis=0) > 0.3).all()


def test_a_platoon_in_fmi3_starts_from_its_draws_and_shows_its_gaps(tmp_path):
    keys = {"scenarios.initial_output": [5, 6], "validation.min_gap": 0.0}
    study = study_for(PLATOON, keys)
    file = build_plant(study, tmp_path / "plant.fmu", fmi=3)
    ahead = validation_scenarios(study, 3, [4]).initial_output - PLATOON["preferred_speed"]
    with opened(fmu_source(study, file)) as plant:
        y = run(plant, 100, numbers=[4])
        assert_allclose(y[-1], PLATOON["preferred_speed"] + ahead / np.e)
        assert_allclose(plant.eta, 1.5 - np.diff(ahead) * (1 - 1 / np.e))
    with pytest.raises(InputError, match="a platoon has no lines"):
        fmu_source(study_for(PLATOON, {OUTAGES: 1}), file)
    assert fmu_source(study_for(PLATOON, {SPREAD: 0.1}), file).info.varies
    with pytest.raises(InputError, match=r"validation\.plant\.gaps: .* has 2 gaps"):
        fmu_source(study, edit_description(file, ('name="eta[', 'name="gap[')))


def test_fmi3_arrays_with_our_names_need_no_mapping(tanks):
    edit_description(tanks, ('"level"', '"y"'), ('"q"', '"u"'), ('"h0"', '"y_start"'))
    study = study_for(PLATOON, {"scenarios.initial_output": [5, 6]})
    start = validation_scenarios(study, 3, [1]).initial_output
    assert_allclose(response(fmu_source(study, tanks), 100)[-1], start / np.e)
    with pytest.raises(InputError, match=r"parameter_spread cannot apply .* no parameter kappa"):
        fmu_source(study_for(PLATOON, {SPREAD: 0.1}), tanks)
    with pytest.raises(InputError, match=r"has 3 of these .* The controller has 4 nodes"):
        fmu_source(grid_study(), tanks)


def test_another_file_keeps_the_mapping(drive, tmp_path):
    study = study_of(drive)
    other = drive_fmu(tmp_path / "other.fmu", "error")
    with opened(fmu_source(study, other)) as plant:
        run(plant, 1)
        assert plant.failures[0].startswith("other.fmu returned")


def test_stresses_on_a_mapped_fmu(drive):
    for stress, key in ((SPREAD, "plant.spread"), (OUTAGES, "plant.lines")):
        with pytest.raises(InputError, match=f"cannot apply to drive.fmu.*{key}"):
            source_of(drive, {stress: 1})
    with pytest.raises(InputError, match="all zero"):
        source_of(drive, {SPREAD: 0.1}, spread="w_start")
    source = source_of(drive, {OUTAGES: 1}, lines="load", parameters={"load": -1})
    assert "islands a machine is not known" in source.info.notes[0]
    expected = np.where(times(150) <= 1, 1, np.exp(1 - times(150))) - np.exp(-times(150))
    assert_allclose(response(source, 150).ravel(), expected)
