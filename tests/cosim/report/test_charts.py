"""The data of the plots, against the run's own files."""

import re

import numpy as np
import onnxruntime
import plotly.graph_objects
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cosim._report.charts.costs import TRANSIENT, histogram
from cosim._report.charts.parts import thinned
from cosim._report.page import digits_apart, figure
from neuralpi import load_study
from neuralpi.runs.checkpoint import read_checkpoint
from tests.cosim.report.findings import figures_of, series_named


def test_plotly_knows_every_key_and_every_axis_has_a_unit(passing, failing):
    for report in (passing, failing):
        for title, spec in figures_of(report.path).items():
            plotly.graph_objects.Figure(spec, layout_template=None)
            for axis in (spec["layout"]["xaxis"], spec["layout"]["yaxis"]):
                if axis.get("visible", True) and "ticktext" not in axis:
                    assert re.fullmatch(r".+ \(.+\)", axis["title"]["text"]), title
                    assert "not stated" not in axis["title"]["text"], title


def test_lines_are_the_trace_and_lie_in_the_band(passing):
    figures, trace = figures_of(passing.path), passing.trace
    weight = load_study("ne39").cost.weight[2]
    name = figures["Map"]["data"][-1]["hovertext"][2]
    for title, expected in {
        "Outputs": trace["y[3]"],
        "Actions": trace["u[3]"],
        "Marginal costs": 4 * weight * trace["u[3]"] ** 3,
    }.items():
        drawn, (low, high) = series_named(figures[title], name), figures[title]["data"][:2]
        np.testing.assert_allclose(drawn["x"], trace["time"])
        np.testing.assert_allclose(drawn["y"], expected, rtol=1e-7)
        assert min(low["y"]) <= min(drawn["y"]) < max(drawn["y"]) <= max(high["y"])


def test_curves_are_those_of_the_exported_file_and_of_the_baseline(passing):
    figures = figures_of(passing.path)
    name = figures["Map"]["data"][-1]["hovertext"][0]
    drawn = series_named(figures["Integral part"], name)
    s = np.tile(np.array(drawn["x"])[:, None], 10)
    session = onnxruntime.InferenceSession(passing.path.with_name("controller.onnx"))
    inputs = {"y": np.full_like(s, 60), "y_ref": np.full((len(s), 1), 60.0), "s": s}
    limit = load_study("ne39").controller.limit[0]
    w = session.run(["w"], inputs)[0][:, 0]
    np.testing.assert_allclose(np.clip(drawn["y"], -limit, limit), w, rtol=1e-6)
    checkpoint = read_checkpoint(passing.path.with_name("checkpoint.safetensors"))
    linear = series_named(figures["Integral part"], f"{name}, tuned linear PI")
    np.testing.assert_allclose(linear["y"], checkpoint.baseline.r.slopes[0, 0] * s[:, 0], rtol=1e-6)
    np.testing.assert_allclose(figures["Training"]["data"][0]["y"], checkpoint.losses, rtol=1e-7)


def test_the_map_holds_the_nadir_and_the_lyapunov_function_falls(passing):
    figures = figures_of(passing.path)
    colours = figures["Map"]["data"][-1]["marker"]["color"]
    assert max(colours) == pytest.approx(passing.checks.loc["nadir", "value"])
    energy = next(f for title, f in figures.items() if title.startswith("Lyapunov"))["data"][0]["y"]
    energy = [value for value in energy if value is not None]
    assert energy[-1] < 0.01 * energy[0]


@settings(derandomize=True, max_examples=60, deadline=None)
@given(st.integers(1, 5000), st.integers(4, 400), st.integers(0, 99))
def test_thinning_keeps_the_ends_and_the_peaks(samples, points, seed):
    x, y = np.arange(samples), np.random.default_rng(seed).normal(size=samples)
    y[samples // 2 + 1 :: 7] = np.nan
    kept, values = thinned(x, y, points)
    assert len(kept) <= points + 4
    assert {0, samples - 1, np.nanargmin(y), np.nanargmax(y)} <= set(kept)
    np.testing.assert_array_equal(values, y[kept])


@pytest.mark.parametrize(
    "values",
    [[1, 2, 2, 9], [0, 0], [7, 7, 7], [1, 1 + 2e-16], [-1e299, 1e299], [0, 5e-324], [1e-320] * 2],
)
def test_a_histogram_counts_every_finite_value(values):
    chart = histogram("", TRANSIENT, {"": np.array([*values, np.nan, np.inf])})
    assert sum(chart.series[0]["y"]) == len(values)
    assert "2 scenarios have no finite value" in chart.caption


@pytest.mark.parametrize(
    ("value", "limit", "text"),
    [
        (0.123456, 1, "0.1235"),
        (1.00001e-3, 1e-3, "0.00100001"),
        (29999, 30000, "29,999"),
        (-2.5e-7, None, "−2.5e−7"),
        (-0.0, 0, "0"),
        (np.inf, 1, "–"),
    ],
)
def test_a_figure_never_reads_as_a_limit_that_it_differs_from(value, limit, text):
    assert figure(value, digits_apart(value, limit)) == text
