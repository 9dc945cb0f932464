"""Requirements, cases and recorded variables on the page."""

import numpy as np
import pytest

import cosim
from neuralpi.study.requirements import WITH_A_BAND
from neuralpi.systems.metrics import METRICS
from tests.cosim.report.browser import opened, plot_titled, shown_number
from tests.cosim.report.findings import figures_of, series_named
from tests.cosim.studies import drive_study

HOSTILE = '=<b>"%{x}"</b>'
INERTIAS = [0.5, 0.2, 1.2, 0.9]


@pytest.fixture(scope="module")
def report(drive_fmu, tmp_path_factory):
    """The heavy cases overshoot too far, and the lightest rises too fast."""
    each = [
        {"name": metric, "signal": "y", "metric": metric, "max": 100.0}
        | ({"band": 0.05} if metric in WITH_A_BAND else {})
        for metric in METRICS
        if metric not in ("overshoot", "rate")
    ]
    each += [
        {"name": "overshoot", "signal": "y", "metric": "overshoot", "max": 0.13},
        {"name": HOSTILE, "signal": "w", "metric": "rate", "window": [0, 1], "max": 20.0},
    ]
    cases = [{"name": f"<i>{j}", "parameters": {"inertia": j}} for j in INERTIAS]
    study = drive_study(drive_fmu, duration=6.0, record="tau")
    folder = tmp_path_factory.mktemp("required")
    return cosim.validate(study | {"requirements": each, "cases": cases}, folder, workers=1)


@pytest.fixture(scope="module")
def page(browser, report):
    with opened(browser, report.path) as page:
        yield page


def test_the_page_leads_with_the_requirements(page, report):
    assert page.locator("h2").first.inner_text() == "Requirements"
    row, check = (
        page.locator('#requirements [data-check="overshoot"]'),
        report.checks.loc["overshoot"],
    )
    for field in ("value", "limit", "margin"):
        shown = shown_number(row.locator(f'[data-field="{field}"]').inner_text())
        assert shown == pytest.approx(check[field], rel=1e-3)
    assert row.locator('[data-field="closest"]').inner_text().startswith("<i>1.2")
    assert HOSTILE in page.locator("#requirements").inner_text()
    assert page.locator("#failed-checks").inner_text() == f"overshoot, {HOSTILE}"
    assert f"'{HOSTILE}" in report.scenarios


def test_the_cases_sort_by_any_column(page):
    def order():
        return [float(name[3:]) for name in page.locator("#cases tbody th").all_inner_texts()]

    assert order()[-1] == 0.5  # the one that passes
    heading = page.locator("#cases").get_by_role("button", name="overshoot")
    heading.click()
    assert order() == sorted(INERTIAS, reverse=True)
    heading.click()
    assert order() == sorted(INERTIAS)


def test_each_limit_is_drawn_on_a_scenario_that_shows_it(report):
    figures = figures_of(report.path)
    assert all(series_named(figures[metric], "limit") for metric in METRICS.keys() - {"rate"})
    assert series_named(figures["overshoot"], "limit")["y"] == [1.13, 1.13]
    assert max(series_named(figures["overshoot"], "w")["y"]) > 1.13
    rate = next(figure for title, figure in figures.items() if "{x}" in title)
    assert max(series_named(rate, "w")["y"]) == pytest.approx(report.checks["value"][HOSTILE])
    assert report.checks["value"][HOSTILE] > 20


def test_a_recorded_variable_is_in_the_trace_and_plotted(report):
    tau = report.trace["tau"].to_numpy()
    assert (tau[1:] == report.trace["u[1]"][:-1]).all()
    np.testing.assert_allclose(
        series_named(figures_of(report.path)["tau"], "tau")["y"], tau, rtol=1e-7
    )


def test_the_toolbar_covers_neither_data_nor_title(page):
    plot = plot_titled(page, "Outputs")
    plot.hover()
    bar, area = (plot.locator(part).bounding_box() for part in (".modebar", ".nsewdrag"))
    assert plot.bounding_box()["y"] <= bar["y"] and bar["y"] + bar["height"] <= area["y"]


def test_three_of_ten_learned_curves_show_until_more_are_asked_for(browser, passing):
    with opened(browser, passing.path) as page:
        plot = plot_titled(page, "Integral part")
        lines = plot.locator(".scatterlayer .trace")
        assert lines.count() == 2 + 3 + 3  # the band's edges, the curves and their linear PIs
        page.locator(".panel", has=plot).locator('[aria-pressed="false"]').first.click()
        assert lines.count() == 2 + 4 + 4
