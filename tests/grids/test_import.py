import re

import numpy as np
import pytest
import scipy.linalg
from scipy.sparse.csgraph import laplacian

from benchmarks.grid_import import synthetic_case
from neuralpi import InputError, load_study
from neuralpi.grids import import_case
from neuralpi.grids.communication import communication_links
from neuralpi.systems.dispatch import optimal_dispatch
from tests.grids.cases import BRANCH, BUS, DYR, GEN, changed, matpower, pypower, raw, written


def imported(folder, text=None, name="small.m", dyr=None, dyr_name="small.dyr", **options):
    case = written(folder, text or matpower(), name)
    dyr = dyr and written(folder, dyr, dyr_name)
    summary = import_case(case, folder / "study.toml", dyr=dyr, overwrite=True, **options)
    return summary, load_study(summary.study)


def said(summary, words):
    return any(words in sentence for sentence in summary.assumptions)


def coupling_matrix(plant):
    b = np.zeros((plant.nodes, plant.nodes))
    for i, j, value in plant.lines:
        b[i - 1, j - 1] = b[j - 1, i - 1] = value
    return b


def swing_frequencies(plant):
    stiffness = laplacian(coupling_matrix(plant) * np.cos(np.subtract.outer(*[plant.angle] * 2)))
    return np.sqrt(scipy.linalg.eigvalsh(stiffness, np.diag(plant.inertia))[1:] / (2 * np.pi))


def two_machines(megawatts, reactance):
    bus = [[1, 3, *BUS[0][2:]], [2, 2, *BUS[0][2:]]]
    gen = [[n, p, 0, 9, -9, 1, 100, 1, 100, 0] for n, p in ((1, 0), (2, megawatts))]
    return matpower(bus, gen, [[1, 2, 0, reactance, 0, *BRANCH[0][5:]]])


def test_lossless_pair_carries_its_power_flow(tmp_path):
    table = "bus,H,D,xd\n1,5,1,0.2\n2,3,1,0.25\n"
    _, study = imported(tmp_path, two_machines(80, 0.3), dyr=table, dyr_name="machines.csv")
    ((_, _, b),), (first, second) = study.plant.lines, study.plant.angle
    assert b * np.sin(second - first) == pytest.approx(0.8, rel=1e-5)
    far = np.exp(1j * np.arcsin(0.8 * 0.3))
    current = (far - 1) / 0.3j
    assert b == pytest.approx(abs(1 - 0.2j * current) * abs(far + 0.25j * current) / 0.75)


def test_machine_data_comes_to_the_system_base_at_50_hz(tmp_path):
    summary, study = imported(tmp_path, raw(), "small.raw", DYR)
    assert (summary.buses, summary.units, summary.nodes) == (5, 3, 3)
    assert summary.losses_mw == pytest.approx(pypower()[0])
    assert (study.plant.frequency, study.controller.setpoint) == (50, 50)
    assert study.plant.bus == ["10", "20", "35"]
    assert study.plant.inertia == pytest.approx(
        [2 * 5 * 2.5 / 50, 2 * 3 * 2 / 50, 2 * 6 * 1.25 / 50]
    )
    assert study.plant.damping == pytest.approx([2 * 2.5 / 50, 1.5 * 2 / 50, 3 * 1.25 / 50])
    assert study.controller.limit == pytest.approx([0.4, 0.32, 0.2])
    assert said(summary, "D = 2 p.u., for 1 unit: 10 '1'")


def test_two_halves_of_a_unit_make_the_same_node(tmp_path):
    half = [20, 60, 0, 99, -99, 1.02, 100, 1, 80, 0]
    _, whole = imported(tmp_path)
    summary, halves = imported(tmp_path, matpower(gen=[GEN[0], half, *GEN[2:], half]))
    assert (summary.units, summary.nodes) == (4, 3)
    assert halves == whole


def test_the_base_changes_numbers_but_not_physics(tmp_path):
    branch = [[i, j, 10 * r, 10 * x, b / 10, *rest] for i, j, r, x, b, *rest in BRANCH]
    (_, usual), (_, other) = (
        imported(tmp_path),
        imported(tmp_path, matpower(branch=branch, base=1000)),
    )
    assert other.plant.base_mva == 1000
    assert swing_frequencies(other.plant) == pytest.approx(swing_frequencies(usual.plant), rel=1e-5)
    assert 10 * np.array(other.scenarios.load_step) == pytest.approx(usual.scenarios.load_step)


@pytest.mark.parametrize(
    ("costs", "shares"),
    [
        ("2 0 0 3 .01 5 0 0; 2 0 0 3 .02 9 0 0; 2 0 0 3 .04 1 0 0", [4, 2, 1]),
        ("2 0 0 3 0 5 0 0; 2 0 0 2 9 0 0 0; 1 0 0 2 0 0 9 9", [200, 160, 100]),
        ("2 0 0 3 .01 5 0 0; 2 0 0 3 .025 9 0 0; 2 0 0 3 -1 1 0 0", [100, 40, 100 / 3]),
    ],
)
def test_effort_is_shared_by_convex_cost_or_else_by_capacity(tmp_path, costs, shares):
    _, study = imported(tmp_path, matpower(more=f"mpc.gencost = [{costs}; 2 0 0 3 9 9 9 0];"))
    weight, limit = np.array(study.cost.weight), np.array(study.controller.limit)
    worst = np.sort(study.scenarios.load_step)[-study.scenarios.load_nodes[1] :].sum()
    dispatch = optimal_dispatch(worst, weight, study.cost.power, -limit, limit)
    assert dispatch / worst == pytest.approx(np.divide(shares, sum(shares)), rel=1e-5)
    assert all(dispatch < limit)


def test_inverter_plants_are_no_nodes(tmp_path):
    dyr = DYR.replace("'GENCLS' 1 6 3", "'REGCA1' 1 1 0.02")
    fuels = "mpc.genfuel = {'coal'; 'hydro'; 'wind'; 'ng'};"
    for summary, study in (
        imported(tmp_path, raw(), "small.raw", dyr),
        imported(tmp_path, matpower(more=fuels)),
    ):
        assert (summary.units, study.plant.bus) == (3, ["10", "20"])
        assert said(summary, "not controlled: 35 '1'")


def test_isolated_buses_and_islands(tmp_path):
    more = [
        [n, kind, p, 0, *BUS[0][4:]] for n, kind, p in ((1, 4, 5), (2, 1, 7), (3, 2, 0), (4, 1, 9))
    ]
    gen = [*GEN, [3, *GEN[0][1:]], [1, *GEN[0][1:]]]
    branch = [*BRANCH, [3, 4, 0, 0.1, 0, *BRANCH[0][5:]], [1, 40, *BRANCH[0][2:]]]
    summary, study = imported(tmp_path, matpower(more + BUS, gen, branch))
    assert (summary.buses, summary.units, summary.nodes) == (9, 4, 3)
    assert summary.losses_mw == pytest.approx(pypower()[0])
    assert said(summary, "2 buses (1, 2) with 1 unit and 12.0 MW of load")
    assert said(summary, "2 islands") and said(summary, "Bus 3 takes up the losses")
    assert study == imported(tmp_path)[1]


def test_a_branch_without_impedance_joins_its_buses(tmp_path):
    bus = [*changed(changed(BUS, 4, 2, 0), 4, 3, 0), [501, 1, 90, 30, *BUS[0][4:]]]
    summary, _ = imported(
        tmp_path, matpower(bus, GEN, [*BRANCH, [500, 501, 0, 0, 0, *BRANCH[0][5:]]])
    )
    assert summary.losses_mw == pytest.approx(pypower()[0], rel=1e-5)


def test_wide_angles_are_drawn_together(tmp_path):
    summary, study = imported(tmp_path, two_machines(100, 0.95))
    assert np.degrees(np.ptp(study.plant.angle)) == pytest.approx(75)
    assert said(summary, "scaled to span 75")


def test_a_long_chain_keeps_its_angles_and_loses_its_wide_lines(tmp_path):
    bus = [[n, 3 if n == 1 else 2, *BUS[0][2:]] for n in range(1, 13)]
    gen = [[n, 100 * (n == 12), 0, 9, -9, 1, 900, 1, 900, 0] for n in range(1, 13)]
    branch = [[n, n + 1, 0, 0.35, 0, *BRANCH[0][5:]] for n in range(1, 12)]
    summary, study = imported(tmp_path, matpower(bus, gen, branch))
    angle = np.degrees(study.plant.angle)
    assert np.ptp(angle) > 11 * np.degrees(np.arcsin(0.35))
    assert max(abs(angle[i - 1] - angle[j - 1]) for i, j, _ in study.plant.lines) <= 75
    assert said(summary, "none across more than 75 degrees")


def test_thinned_lines_keep_the_stated_bound(tmp_path, monkeypatch):
    text = synthetic_case(400, 100)
    summary, thinned = imported(tmp_path, text)
    monkeypatch.setattr("neuralpi.grids.couplings.LINES_KEPT_WHOLE", 10**6)
    _, whole = imported(tmp_path, text)
    lower, upper = re.search(r"than (\S+)% or (\S+)%", " ".join(summary.assumptions)).groups()
    change = 100 * (swing_frequencies(thinned.plant) / swing_frequencies(whole.plant) - 1)
    assert len(thinned.plant.lines) <= 40 * 100 < len(whole.plant.lines)
    assert -5 <= float(lower) <= change.min() and change.max() <= float(upper) <= 5


@pytest.mark.parametrize("nodes", [2, 3, 10, 47, 400])
def test_communication_is_sparse_and_well_connected(nodes):
    random = np.random.default_rng(1)
    cost, ties = random.uniform(1, 3, nodes), random.random((nodes, nodes))
    heads, tails = np.transpose(communication_links(cost, 1 / cost, laplacian(ties + ties.T)))
    linked = np.zeros((nodes, nodes))
    linked[heads, tails] = linked[tails, heads] = 1
    assert linked.sum(axis=1).max() <= 4
    assert scipy.linalg.eigvalsh(laplacian(linked))[1] > 0.25  # a chain of 47 has 0.004


def test_the_large_machines_of_weakly_tied_areas_are_linked():
    size = np.array([9, 8, 7, 6, 5, 4] + 20 * [1.0])
    area = np.array([0, 0, 0, 1, 1, 1] + 10 * [0, 1])
    ties = np.where(np.equal.outer(area, area), 1.0, 0.001)
    links = communication_links(1 / size, size, laplacian(ties))
    assert sum(tail < 6 and area[head] != area[tail] for head, tail in links) >= 4  # chain: 1


def test_a_stiff_grid_is_sampled_faster(tmp_path):
    table = "bus,H,D,xd\n1,0.2,1,0.05\n2,0.2,1,0.05\n"
    _, study = imported(tmp_path, two_machines(9, 0.02), dyr=table, dyr_name="machines.csv")
    radians = 2 * np.pi * swing_frequencies(study.plant)[-1] * study.controller.sample_time
    assert 0.1 < radians <= 0.3
    assert study.cost.steps * study.controller.sample_time == pytest.approx(4)


def test_every_assumption_is_a_comment_of_the_study(tmp_path):
    dyr = DYR + "10 'X\x0c\"=\x85{y}' 1 0 /\n"
    summary, study = imported(tmp_path, dyr=dyr, name='it\'s {a} "case".m')
    lines = summary.study.read_text(encoding="utf-8").split("\n")
    comments = " ".join(line[1:].strip() for line in lines if line.startswith("#"))
    assert all(sentence in comments for sentence in summary.assumptions)
    assert said(summary, "taken as 60 Hz") and study.plant.frequency == 60
    assert imported(tmp_path, frequency=50)[1].plant.frequency == 50


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"text": matpower(changed(BUS, 4, 2, 9000))}, "does not converge.* at bus 500"),
        ({"text": matpower(gen=GEN[:1])}, "only bus 10 has a synchronous unit.* no network"),
        ({"text": matpower(gen=GEN[3:])}, "no unit is in service"),
        ({"name": "small.xlsx"}, "not a kind of case"),
        ({"dyr": "7 'GENCLS' 1 3 0 /"}, "no model for any unit"),
        ({"dyr": "bus,H,D,xd\n7,1,1,1", "dyr_name": "a.csv"}, "line 2: bus 7 is not among"),
        ({"frequency": 0}, "the frequency is 0"),
    ],
)
def test_a_refused_case_writes_nothing(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        imported(tmp_path, **options)
    assert not list(tmp_path.glob("*study*"))


@pytest.mark.parametrize("existing", ["study.toml", "study_lines.csv"])
def test_nothing_is_overwritten_unasked(tmp_path, existing):
    case, kept = written(tmp_path, matpower()), written(tmp_path, "mine", existing)
    with pytest.raises(InputError, match=f"{existing} exists"):
        import_case(case, tmp_path / "study.toml")
    assert kept.read_text() == "mine" and len(list(tmp_path.iterdir())) == 2
    with pytest.raises(InputError, match="is an input"):
        import_case(case, case, overwrite=True)


@pytest.mark.slow
def test_2000_buses_and_400_machines(tmp_path):
    summary, study = imported(tmp_path, synthetic_case(2000, 400))
    assert (summary.buses, summary.nodes) == (2000, 400)
    assert len(study.plant.lines) <= 40 * 400
    assert summary.study.read_text().count("\n") < 100
