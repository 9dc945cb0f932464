"""Validation's channels, against their definitions written out sample by sample."""

from dataclasses import replace

import numpy as np
import pytest

from cosim._loop.channels import Measurements, Messages
from cosim._occurrences import Occurrences
from cosim._report.charts.curves import curve_panel, slope_charts
from cosim._report.charts.selection import Selection
from cosim._report.controller import examine
from export import export_controller
from neuralpi import load_study
from neuralpi.runs.checkpoint import Checkpoint, write_checkpoint
from neuralpi.runs.folder import CHECKPOINT, writing_run
from neuralpi.scenarios.draws import random_stream
from neuralpi.study.conditions import Conditions
from neuralpi.study.stress import Stress
from neuralpi.systems.system import defaults
from neuralpi.tracing.ops import NUMPY
from tests.cosim.report.findings import series_named
from tests.cosim.studies import GRID, Bench
from tests.export.laws import THREE_VEHICLES, random_law
from tests.export.test_terms import PACE, TERMS


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    keys = GRID | {"validation.stress.message_loss": 0.1}
    bench = Bench(tmp_path_factory.mktemp("channels"), "ne39", keys)
    bench.close()
    return bench.job


def test_each_scenario_keeps_its_own_delay_and_bias(job):
    bias, numbers = np.linspace(0, 0.4, 10), list(range(1, 201))
    channel = Measurements(
        job, Conditions(bias=bias.tolist(), delay=(2, 5)), numbers, Occurrences(200)
    )
    y = np.empty((200, 10))
    history = []
    for sample in range(12):
        y[:] = sample
        history.append(np.hstack(channel.seen(sample, y, y[:, :1])))
    offsets, delays = history[0][:, :10], 11 - history[-1][:, 10]
    assert set(delays) == {2, 3, 4, 5}
    assert (np.abs(offsets) <= bias).all()
    np.testing.assert_allclose(np.ptp(offsets, axis=0), 2 * bias, rtol=0.1)
    for sample, found in enumerate(history):
        late = np.maximum(sample - delays, 0)[:, None]
        np.testing.assert_allclose(found, late + np.c_[offsets, np.zeros(200)], atol=1e-14)
    alone = Measurements(job, Conditions(bias=bias.tolist(), delay=(2, 5)), [7], Occurrences(1))
    np.testing.assert_array_equal(alone.seen(0, 0 * y[:1], y[:1])[0], offsets[6:7])


def test_a_stress_comes_on_top_of_conditions():
    field = Conditions(noise=[3.0, 0.0], delay=(1, 4), message_loss=0.5)
    both = field.with_channels_under(Stress(noise=4, delay=2, message_loss=0.2))
    assert (both.noise, both.delay, both.message_loss) == ([5, 4], (3, 6), 0.6)


def test_slow_and_late_messages(job):
    config = Conditions(message_loss=0.3, message_period=4, message_delay=2)
    counted = Occurrences(1)
    messages, consensus = Messages(job, config, [3], counted), job.law.consensus
    states = np.random.default_rng(0).normal(size=(30, 1, 10))
    sent = consensus.scale * 40 * states[:, 0]
    arrives = random_stream(0, "stress.messages", 3).random((32, 30)) >= 0.3
    inbox = sent[0, consensus.senders]
    for sample, s in enumerate(states):
        if sample % 4 == 2:
            inbox = np.where(arrives[sample], sent[sample - 2, consensus.senders], inbox)
        wanted = np.zeros(10)
        np.add.at(wanted, consensus.receivers, inbox - sent[sample, consensus.senders])
        found = messages.correction(sample, s, np.ones(15))[0]
        np.testing.assert_allclose(found, 0.01 * consensus.scale * wanted, atol=1e-13)
    assert counted.columns["times.message_loss"] == (~arrives[2:30:4]).sum()


@pytest.fixture(scope="module")
def run_with_every_term(tmp_path_factory):
    keys = {"controller.units": 4, "validation.scenarios": 2, "validation.duration": 1.0}
    study = load_study("platoon", THREE_VEHICLES | keys)
    law = replace(random_law(study, 3), **TERMS["all"] | {"setpoint": 5.2})
    with writing_run(study, tmp_path_factory.mktemp("terms") / "run") as run:
        write_checkpoint(run.path / CHECKPOINT, Checkpoint(law, np.zeros(0), finished=True))
    return run, law


@pytest.mark.parametrize(("format", "loss"), [("onnx", 0.4), ("fmu2", 0.0)])
def test_a_controller_with_many_states_under_stress(format, loss, run_with_every_term, bench):
    run, law = run_with_every_term
    stress = {"validation.stress": {"delay": 2, "noise": 0.01, "message_loss": loss}}
    trace = bench(run, stress, controller=export_controller(run, format=format)).run(1).trace
    noisy = trace.y + random_stream(0, "stress.noise", 1).normal(0, 0.01, trace.y.shape)
    arrives = random_stream(0, "stress.messages", 1).random((51, 4)) >= loss
    state = defaults(law.states)
    inbox = law.message(NUMPY, state)[law.consensus.senders]
    for sample in range(51):
        inbox = np.where(arrives[sample], law.message(NUMPY, state)[law.consensus.senders], inbox)
        late = max(sample - 2, 0)
        inputs = {"y": noisy[late], "eta": trace.eta[late], "y_ref": 5.2, "received": inbox}
        np.testing.assert_allclose(trace.s[sample], state["s"], atol=1e-12)
        state, outputs = law.step(NUMPY, state, inputs)
        np.testing.assert_allclose(trace.u[sample], outputs["u"], atol=1e-12)


def test_the_report_shows_every_term(run_with_every_term, bench):
    run, law = run_with_every_term
    findings = bench(run).findings(2)
    nodes = Selection.of(findings.signals.node_names, findings.node_deviation)
    panel = curve_panel(law, None, findings, nodes)
    charts = panel.charts + slope_charts(law, findings.signals)
    figures = {chart.title: {"data": chart.series} for chart in charts}
    page = panel.introduction + examine(run, export_controller(run)).description
    drawn = series_named(figures["Derivative part"], "vehicle 3")
    beyond = np.sign(drawn["x"]) * np.maximum(np.abs(drawn["x"]) - 0.2, 0)
    wanted = law.derivative.q(NUMPY, np.tile(beyond[:, None], 3))[:, 2]
    np.testing.assert_allclose(drawn["y"], wanted, atol=1e-6)
    step = series_named(figures["Set-point filter"], "vehicle 2")
    passed = 1 - 0.7 * (1 - PACE[1] / 3) ** (np.array(step["x"]) / 0.02)
    np.testing.assert_allclose(step["y"], passed, rtol=1e-6)
    assert "Range of slopes of q" in figures
    for words in (
        "w = w₀ + p(e) + r(s) + q(e) − z",
        f"time constant of {0.02 / np.log(10):.3g} to {-0.02 / np.log(0.8):.3g} s",
        "dead band of ±0 to 0.2 m/s",
        "at most 0.5 to 2 m/s in a second",
        "a derivative term",
    ):
        assert words in page
