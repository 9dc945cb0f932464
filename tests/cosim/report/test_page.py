"""`report.html` in a browser. `opened` fails on any console error and on any request."""

from dataclasses import replace

import numpy as np
import pytest

from cosim._verdict import Band, BaselineFindings, Check
from export.untrained import export_untrained
from neuralpi import load_study
from neuralpi.runs.folder import writing_run
from neuralpi.systems.signals import Signals
from tests.cosim.report.browser import as_rounded, opened, plot_titled, shown_number
from tests.cosim.report.findings import (
    GAINS,
    figures_of,
    noisy_findings,
    report_of,
    strict_record,
)

STUDY = load_study("ne39", GAINS)
_RANGE = "plot => plot.layout.xaxis.range[1] - plot.layout.xaxis.range[0]"
_WIDTHS = "plots => plots.map(plot => [plot.clientWidth, plot.layout.width])"
_OVERFLOW = "document.documentElement.scrollWidth - document.documentElement.clientWidth"


def assert_shows_its_record(page, report):
    record = strict_record(report.path.with_suffix(".json"))
    assert ("Passed" if record["passed"] else "Failed") in page.inner_text("#verdict")
    for check in record["checks"]:
        row = page.locator(f'[data-check="{check["name"]}"]')
        assert ("failed" in row.locator('[data-field="passed"]').inner_text()) != check["passed"]
        for key in ("value", "limit", "margin"):
            shown = shown_number(row.locator(f'[data-field="{key}"]').inner_text())
            assert shown == as_rounded(check[key]), (check["name"], key)
    rate = shown_number(page.inner_text("#pass-rate"))
    assert rate == pytest.approx(100 * record["pass_rate"]["value"], rel=1e-3)
    for role, file in record["provenance"]["files"].items():
        assert page.inner_text(f'[data-file="{role}"]') == file["sha256"]
    statuses = page.locator("#guarantees .badge").all_inner_texts()
    assert [text[2:] for text in statuses] == [one["status"] for one in record["guarantees"]]
    assert "neither sampling nor saturation" in page.inner_text(".caveat")


def assert_all_drawn(page):
    marks = "plots => plots.map(plot => plot.querySelectorAll('.trace path[d]').length)"
    assert min(page.locator(".plot").evaluate_all(marks)) > 0


@pytest.fixture(scope="module")
def page(browser, passing):
    with opened(browser, passing.path) as drawn:
        yield drawn


def test_a_passing_report_shows_its_record_and_every_plot(page, passing):
    assert passing.passed
    assert_shows_its_record(page, passing)
    assert_all_drawn(page)
    assert [title.split(" along")[0] for title in page.locator("h4").all_inner_texts()] == [
        *("Outputs, first 4 s", "Actions, first 4 s", "Marginal costs, first 4 s"),
        *("Outputs", "Actions", "Marginal costs", "Proportional part", "Integral part"),
        *("Map", "Nodes", "Transient cost", "Steady cost above the optimum", "Training"),
        *("Lyapunov function", "Range of slopes of p", "Range of slopes of r"),
    ]


def test_plots_show_values_on_hover_and_zoom(page):
    plot = plot_titled(page, "Outputs")
    plot.scroll_into_view_if_needed()
    area = plot.locator(".nsewdrag").bounding_box()
    x, y = area["x"] + 0.6 * area["width"], plot.locator(".js-line").last.bounding_box()["y"]
    page.mouse.move(x, y)
    assert "Hz at" in plot.locator(".hovertext").text_content()
    before = plot.evaluate(_RANGE)
    page.mouse.down()
    page.mouse.move(x - 0.5 * area["width"], y + 3, steps=3)
    page.mouse.up()
    page.wait_for_function(f"plot => ({_RANGE})(plot) < {0.6 * before}", arg=plot.element_handle())


def test_the_legend_hides_a_node_in_all_its_plots(page):
    lines = plot_titled(page, "Actions").locator(".scatterlayer .trace")
    before, button = lines.count(), page.locator(".legend button").nth(1)
    button.click()
    assert lines.count() == before - 1
    button.press("Enter")
    assert lines.count() == before


def test_plots_fit_the_paper_and_then_the_screen_again(page):
    page.evaluate(
        """addEventListener("beforeprint", () => window.printed = [...document.querySelectorAll(
        ".plot")].map(plot => Number(plot.querySelector("svg").getAttribute("width"))))"""
    )
    assert page.pdf(format="A4").startswith(b"%PDF")
    assert set(page.evaluate("window.printed")) == {220, 335}
    assert all(room == drawn for room, drawn in page.locator(".plot").evaluate_all(_WIDTHS))


def test_a_failing_report_says_why_and_reads_on_a_phone(browser, failing):
    with opened(browser, failing.path, width=360) as page:
        assert_shows_its_record(page, failing)
        assert_all_drawn(page)
        failed = failing.checks.query("not passed")
        assert page.locator(".failure h3").all_inner_texts() == list(failed.index)
        text = page.locator(".failure").first.inner_text()
        assert failed["advice"].iloc[0] in text
        assert f"--scenario {failed['worst_scenario'].iloc[0]}" in text
        assert "Diverged: 12 scenarios" in page.inner_text("#stopped")
        assert page.evaluate(_OVERFLOW) == 0
        assert min(width for _, width in page.locator(".plot").evaluate_all(_WIDTHS)) > 300


def test_users_names_stay_text(browser, tmp_path):
    name = '</script><b>&amp; "%{x}" $a$ {{ 1 }} <a href="x">=SUM(1)</a>'
    study = load_study(STUDY, {"name": name})
    signals = Signals((name, "<i>b</i>", *"cdefghij"), "<b>y</b>", "%{y}", "<br>")
    checks = [Check(name, False, 1.0, 0.0, "at most", name, name, 1, name)]
    findings = noisy_findings(study, 10, 5, 20, signals=signals, checks=checks, notes=[name])
    baselines = [BaselineFindings(name, "file", name, findings)]
    findings = replace(findings, replay=name, plant_fault=name, baselines=baselines)
    with opened(browser, report_of(study, findings, tmp_path).path, width=360) as page:
        for selector in ("h1", "#notes li", ".failure h3", ".command"):
            assert page.inner_text(selector) == name
        assert name in page.inner_text("#plant-fault")
        assert name in page.locator(".legend button").all_inner_texts()
        assert plot_titled(page, "Outputs").locator(".ytitle").text_content() == "<b>y</b> (%{y})"
        assert "<i>b</i>" in plot_titled(page, "Nodes").locator(".ytick").all_text_contents()
        assert "<i>b</i>" in plot_titled(page, "Map").locator(".textpoint").all_text_contents()
        plot = plot_titled(page, "Outputs")
        plot.evaluate("plot => Plotly.Fx.hover(plot, [{curveNumber: 2, pointNumber: 3}])")
        assert "%{y} at" in plot.locator(".hovertext .nums").text_content()
        assert page.locator("main a").count() == 0
        assert page.evaluate(_OVERFLOW) == 0


@pytest.mark.slow
def test_400_nodes_and_30000_scenarios_stay_under_5_mb(browser, tmp_path):
    pairs = np.sort(np.random.default_rng(0).integers(1, 401, (4000, 2)))
    pairs = {(i, i + 1) for i in range(1, 400)} | {(int(i), int(j)) for i, j in pairs if i != j}
    plant = {"kind": "grid", "inertia": 1, "damping": 1, "lines": [[*p, 5] for p in sorted(pairs)]}
    controller = {"kind": "linear", "sample_time": 0.01, "setpoint": 60, "kp": 1, "ki": 1}
    study = load_study({"format": 1, "plant": plant, "controller": controller})
    report = report_of(study, noisy_findings(study, 400, 30_000), tmp_path)
    assert report.path.stat().st_size < 4_000_000  # a control law's plots add under 0.2 MB
    assert sum(figures_of(report.path)["Transient cost"]["data"][0]["y"]) == 30_000
    with opened(browser, report.path) as page:
        assert_all_drawn(page)
        assert plot_titled(page, "Map").locator(".point").count() == 400


def test_one_node_with_fixed_gains_gets_only_what_applies(tmp_path):
    (tmp_path / "drive.fmu").touch()
    plant = {"kind": "fmu", "file": str(tmp_path / "drive.fmu"), "outputs": ["w"], "inputs": ["u"]}
    controller = {"kind": "linear", "sample_time": 0.01, "setpoint": 1, "kp": 5, "ki": 10}
    study = load_study({"format": 1, "plant": plant, "controller": controller})
    with writing_run(study, tmp_path / "run") as run:
        files = {"controller": export_untrained(run, 1)}
    findings = noisy_findings(study, 1, 1, 50, files=files, signals=Signals(("w",)))
    report = report_of(study, findings, run.path)
    figures = figures_of(report.path)
    assert list(figures) == ["Outputs", "Actions", "Proportional part", "Integral part"]
    assert [series["name"] for series in figures["Outputs"]["data"]] == ["w", "set point"]
    assert report.guarantees.loc["Nodes are strictly passive", "status"] == "not checkable"
    assert "1 scenario of 30 s on 1 node" in report.path.read_text(encoding="utf-8")


def test_a_plant_that_always_crashed_gives_a_page_with_its_cause(browser, tmp_path):
    findings = noisy_findings(STUDY, 10, 3, 20, worst=None, plant_fault="It crashed in 3 of 3.")
    findings = replace(
        findings,
        checks=[Check("completed", False, 0, 3, "at least"), Check("nadir", False, None, 0.2)],
        scenarios=(findings.scenarios[["scenario"]]).assign(status="crashed", message="SIGSEGV"),
        bands=dict.fromkeys(findings.bands, Band(np.arange(2.0), *np.full((2, 2), np.nan))),
        node_deviation=np.full(10, np.nan),
        pass_rate=(0, 0, 0.7),
    )
    report = report_of(STUDY, findings, tmp_path)
    assert report.plant_fault == "It crashed in 3 of 3."
    with opened(browser, report.path) as page:
        assert_shows_its_record(page, report)
        assert "Crashed: 3 scenarios, first number 1. SIGSEGV" in page.inner_text("#stopped")
        assert page.locator(".plot").count() == 0


def test_the_plant_without_the_controller_stands_beside_it(tmp_path):
    alone = noisy_findings(STUDY, 10, 9, 20, checks=[Check("final_error", False, 0.125, 1e-3)])
    baselines = [BaselineFindings("no control", "none", "No control", alone)]
    report = report_of(STUDY, noisy_findings(STUDY, 10, 9, 20, baselines=baselines), tmp_path)
    record, figures = strict_record(tmp_path / "report.json"), figures_of(report.path)
    assert (record["passed"], record["without_controller"]["passed"]) == (True, False)
    assert 'data-field="baseline">0.125&nbsp;<' in report.path.read_text(encoding="utf-8")
    np.testing.assert_allclose(figures["Outputs"]["data"][-1]["y"], alone.bands["y"].high)
    assert [sum(bars["y"]) for bars in figures["Transient cost"]["data"]] == [9, 9]
