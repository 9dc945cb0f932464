"""`compare`, from training to its page."""

import hashlib
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cosim
import neuralpi
from neuralpi import InputError
from neuralpi.training.adam import Adam
from neuralpi_cli import compare
from tests.cosim.report.browser import as_rounded, opened, shown_number
from tests.cosim.report.findings import figures_of, strict_record
from tests.cosim.report.test_docs import documented

CONTROLLERS = ["NeuralPI-Comm", "NeuralPI-WoComm", "LinearPI-Comm", "DenseNN-Comm"]
EDGES = ["Edge-learned", "Edge-tanh", "Edge-cbrt"]
STUDY = {
    "format": 1,
    "name": "<b>four cars</b>",
    "plant": {"kind": "platoon", "vehicles": 4, "preferred_speed": [5.5, 5.0, 5.4, 5.3]},
    "controller": {
        "sample_time": 0.05,
        "setpoint": 5.2,
        "units": 3,
        "edge_feedback": "learned",
        "communication": [[1, 2], [2, 3], [3, 4]],
    },
    "cost": {"steps": 40, "weight": [0.02, 0.04, 0.06, 0.08]},
    "scenarios": {"initial_output": [5.0, 6.0]},
    "training": {"episodes": 8, "batch": 8, "settling_batch": 0, "learning_rate": 0.02},
    "validation": {"scenarios": 9, "duration": 8.0},
}


@pytest.fixture(scope="module")
def comparison(tmp_path_factory):
    return compare(STUDY, tmp_path_factory.mktemp("comparison"))


def scenarios_of(comparison, name):
    return pd.read_csv(comparison.path.parent / name / "scenarios.csv")


@pytest.mark.slow
def test_the_runs_are_the_papers_controllers_on_one_plant(comparison):
    assert (list(comparison.table.index), list(comparison.edge_table.index)) == (CONTROLLERS, EDGES)
    folders = [comparison.path.parent / name for name in CONTROLLERS + EDGES]
    keys = [neuralpi.open_run(folder).study.controller for folder in folders]
    assert [(each.kind, each.design, each.edge_feedback) for each in keys] == [
        *[("neural", 2, "learned"), ("neural", 1, "learned")],
        *[("linear", 2, "learned"), ("dense", 2, "learned")],
        *[("none", 1, "learned"), ("none", 1, "tanh"), ("none", 1, "cbrt")],
    ]
    assert len({hashlib.sha256((f / "plant.fmu").read_bytes()).digest() for f in folders}) == 1
    assert list(comparison.table["structured"]) == [True, True, True, False]


@pytest.mark.slow
def test_the_table_follows_from_the_runs_scenarios(comparison):
    neural, linear = (scenarios_of(comparison, CONTROLLERS[i]) for i in (0, 2))
    row = comparison.table.loc["NeuralPI-Comm"]
    for cost in ("transient", "steady"):
        ours, theirs = neural[f"{cost}_cost"], linear[f"{cost}_cost"]
        assert row[f"{cost}_cost"] == pytest.approx(ours.mean())
        assert row[f"{cost}_change"] == pytest.approx(ours.mean() / theirs.mean() - 1)
        interval = row[f"{cost}_difference_low"], row[f"{cost}_difference_high"]
        assert interval == pytest.approx(stats.ttest_rel(ours, theirs).confidence_interval())
    report = cosim.open_report(comparison.path.parent / "NeuralPI-Comm")
    assert row["steady_excess"] == pytest.approx(report.checks.loc["cost_excess", "value"])
    for name, table in (("comparison", comparison.table), ("edge_feedback", comparison.edge_table)):
        saved = pd.read_csv(comparison.path.with_name(f"{name}.csv"), index_col="controller")
        pd.testing.assert_frame_equal(saved.select_dtypes(bool), table.select_dtypes(bool))
        np.testing.assert_allclose(saved["transient_cost_low"], table["transient_cost_low"])
    assert "(no guarantee)" in str(comparison).splitlines()[4]


@pytest.mark.slow
def test_the_page_shows_its_record_and_one_scenario(browser, comparison):
    record = strict_record(comparison.path.with_suffix(".json"))
    linear = scenarios_of(comparison, "LinearPI-Comm").set_index("scenario")["transient_cost"]
    assert linear[record["controllers"]["traced_scenario"]] == linear.median()
    with opened(browser, comparison.path, width=360) as page:
        assert page.inner_text("h1") == STUDY["name"]
        for row in record["controllers"]["rows"] + record["edge_feedback"]["rows"]:
            shown = page.locator(f'[data-controller="{row["controller"]}"]')
            assert ("no guarantee" in shown.inner_text()) != row["structured"]
            assert (comparison.path.parent / shown.locator("a").get_attribute("href")).is_file()
            for cell in shown.locator("[data-field]").all():
                key = cell.get_attribute("data-field")
                scale = 100 if key.endswith(("change", "excess")) else 1
                assert shown_number(cell.inner_text()) == as_rounded(scale * row[key])
        starts = page.locator('[aria-label="Outputs"]').evaluate_all(
            "plots => plots.map(plot => plot.data.map(series => series.y[0]))"
        )
        assert starts == [starts[0]] * 4
        assert page.locator(".plot:not(:has(.trace path))").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        page.emulate_media(media="print")
        assert page.locator("#controllers").bounding_box()["width"] <= 680


@pytest.mark.slow
def test_edge_curves_are_the_functions_that_they_name(comparison):
    curves = {one["name"]: one for one in figures_of(comparison.path)["Edge feedback"]["data"]}
    assert {"gap 1", "gap 2", "gap 3"} < set(curves)
    for name, function in (("Edge-tanh", np.tanh), ("Edge-cbrt", np.cbrt)):
        np.testing.assert_allclose(curves[name]["y"], function(curves[name]["x"]), atol=1e-6)


@pytest.mark.slow
def test_another_study_is_refused_before_anything_is_touched(comparison):
    folder = comparison.path.parent
    before = {file: file.stat().st_mtime_ns for file in folder.rglob("*")}
    with pytest.raises(InputError, match=r"earlier run with another training\.episodes"):
        compare(STUDY, folder, overrides={"training.episodes": 9})
    assert {file: file.stat().st_mtime_ns for file in folder.rglob("*")} == before


@pytest.mark.long
def test_it_resumes_and_reports_a_dense_network_that_diverges(comparison, tmp_path, monkeypatch):
    folder = shutil.copytree(
        comparison.path.parent, tmp_path / "runs" / "b_four_cars_b_-comparison"
    )
    monkeypatch.chdir(tmp_path)
    shutil.rmtree(folder / "DenseNN-Comm")
    trained, train = [], neuralpi.train

    def train_dense_wildly(study, out, **options):
        if study.controller.kind != "dense":
            return train(study, out, **options)
        with monkeypatch.context() as patch:
            patch.setattr("neuralpi.training.stage.Adam.descend", wildly)
            return train(study, out, **options)

    def wildly(adam, losses, step, rate, descend=Adam.descend):
        is_dense = len(adam.weights) > 500
        return descend(adam, losses, step, 1e9 if is_dense else rate)

    def note(stage, done=0, total=None, note=""):
        if "loss" in note:
            trained.append(stage.split(":")[0])

    monkeypatch.setattr(neuralpi, "train", train_dense_wildly, raising=False)
    again = compare(STUDY, progress=note)
    assert again.path.resolve() == folder / "comparison.html"
    assert set(trained) == {"DenseNN-Comm"}
    pd.testing.assert_frame_equal(again.table[:3], comparison.table[:3])
    assert "Training stopped early" in again.table.loc["DenseNN-Comm", "note"]
    assert "DenseNN-Comm: Training stopped early" in again.path.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"controller.communication": None}, "controller.communication: three of the four"),
        ({"controller.edge_limit": 0.01}, "no equilibrium exists"),
    ],
)
def test_a_study_that_cannot_be_compared_is_refused_at_once(tmp_path, overrides, message):
    with pytest.raises(InputError, match=message):
        compare(STUDY, tmp_path / "out", overrides=overrides)
    assert not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_manual_lists_the_columns(comparison):
    columns = {name for name in comparison.table if not name.endswith(("_low", "_high"))}
    assert documented("column") == columns
