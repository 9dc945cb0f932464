"""The stresses between plant and controller, and the search for the largest that passes."""

import numpy as np
import pytest

import cosim
from cosim._validation.largest_stress import _search
from neuralpi import InputError
from neuralpi.scenarios.draws import random_stream
from tests.cosim.studies import GRID, by_name, drive_by_hand, drive_study, failed

SHORT = GRID | {"validation.duration": 2.0, "controller.limit": None}


def test_noise_has_its_size_and_reaches_only_the_controller(bench, drive_fmu):
    trace = bench(drive_study(drive_fmu, duration=20.0, stress={"noise": 0.01})).run(1).trace
    noise = 1 - trace.y - (trace.u - 10 * trace.s) / 5
    assert noise.std() == pytest.approx(0.01, rel=0.05)
    assert abs(noise.mean()) < 1e-3
    decay = np.exp(-0.002)
    np.testing.assert_allclose(
        trace.y[1:], decay * trace.y[:-1] + (1 - decay) * 10 * trace.u[:-1], atol=1e-9
    )


@pytest.mark.parametrize(("loss", "cut"), [(0.4, 0), (0.0, 5), (1.0, 0), (0.5, 3)])
def test_lost_messages_act_as_they_would_on_nodes_that_run_apart(bench, loss, cut):
    simulation = bench(
        "ne39", SHORT | {"validation.stress": {"message_loss": loss, "lost_links": cut}}
    )
    trace, study = simulation.run(2).trace, simulation.job.study
    links = [(a - 1, b - 1) for a, b in study.controller.communication]
    channels = links + [(b, a) for a, b in links]
    scale = np.array(study.cost.weight) ** (1 / 3)
    arrives = random_stream(0, "stress.messages", 2).random((201, 30)) >= loss
    is_cut = np.tile(random_stream(0, "stress.links", 2).permutation(15) < cut, 2)
    inbox = np.zeros(30)
    for sample in range(200):
        message, rate = scale * 40 * trace.s[sample], 60 - trace.y[sample]
        for channel, (receiver, sender) in enumerate(channels):
            if arrives[sample, channel]:
                inbox[channel] = message[sender]
            if not (is_cut[channel] and sample >= 100):
                rate[receiver] -= scale[receiver] * (message[receiver] - inbox[channel])
        np.testing.assert_allclose(trace.s[sample + 1], trace.s[sample] + 0.01 * rate, atol=1e-14)
    assert np.abs(trace.s).max() > 1e-4


def test_without_links_the_grid_settles_but_shares_badly(bench):
    keys = GRID | {"validation.stress": {"lost_links": 15, "fault_time": 0.1}}
    assert failed(bench("ne39", keys).findings(4)) == {"cost_excess"}


def test_the_others_make_up_optimally_for_a_failed_actuator(bench):
    simulation = bench(
        "ne39", GRID | {"validation.stress.failed_actuators": 1, "validation.duration": 25}
    )
    trace = simulation.run(2).trace
    (broken,) = np.flatnonzero((trace.u[100:] == 0).all(axis=0))
    assert trace.u[99, broken] != 0
    findings = simulation.findings(4)
    assert findings.passed
    assert abs(by_name(findings)["cost_excess"].value) < 1e-3


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"validation.stress.lost_links": 16}, "more than the 15 links"),
        ({"validation.stress.failed_actuators": 11}, "more than the 10 that the plant has"),
        ({"validation.stress.message_loss": 0.1, "controller.design": 1}, "exchange no messages"),
    ],
)
def test_a_stress_that_cannot_apply_is_refused(tmp_path, keys, words):
    with pytest.raises(InputError, match=words):
        cosim.validate("ne39", tmp_path / "run", overrides=GRID | keys)
    assert not (tmp_path / "run").exists()


def test_the_largest_delay_is_that_of_the_exact_loop(drive_fmu, tmp_path):
    study = drive_study(drive_fmu)
    study["controller"]["kp"], study["controller"]["ki"] = 20.0, 100.0
    run = cosim.validate(study, tmp_path / "run").path.parent
    report = (run / "report.json").read_bytes()
    settles = [np.abs(drive_by_hand(400, d, 20, 100)[0][-21:] - 1).max() <= 0.01 for d in range(9)]
    limit = cosim.largest_stress(run, "delay")
    assert (limit.passes, limit.fails) == (settles.index(False) - 1, settles.index(False))
    assert limit.failed_checks == ("final_error",)
    assert (run / "report.json").read_bytes() == report
    with pytest.raises(InputError, match="Did you mean 'noise'"):
        cosim.largest_stress(run, "validation.stress.nose")


@pytest.mark.parametrize("edge", [0.003, 0.02, 0.2, 0.31, 0.9])
def test_the_search_brackets_a_threshold_closely(edge):
    low, high = _search(lambda value: value <= edge, 0.2, 0.95)
    assert low <= edge < high <= max(1.25 * low, 0.001)


def test_the_search_ends_at_either_extreme():
    assert _search(lambda value: True, 1, 15) == (15, None)
    assert _search(lambda value: False, 1, 15) == (0, 1)
    assert _search(lambda value: False, 0.5, 1.0)[0] == 0
