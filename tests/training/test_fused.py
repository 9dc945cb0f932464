import platform
from dataclasses import replace

import pytest
import torch

from neuralpi.training import rollout as reference
from neuralpi.training.fused import rollout as fused
from neuralpi.training.fused.rollout import FusedRollout
from neuralpi.training.rollout import ReferenceRollout
from tests.training.cases import VARIANTS, assert_same, case, loss_and_gradients


@pytest.mark.parametrize("delay", [0, 2])
@pytest.mark.parametrize("variant", VARIANTS)
def test_loss_and_every_gradient_are_those_of_the_reference(variant, delay):
    model, objective, *inputs = case(variant, delay)
    expected = loss_and_gradients(ReferenceRollout(model, objective, dtype=torch.float64), *inputs)
    assert all(values.any() for values in expected.values() if values.numel())
    for dtype, tolerance in [(torch.float64, 1e-8), (torch.float32, 2e-2)]:
        found = loss_and_gradients(FusedRollout(model, objective, dtype), *inputs)
        assert_same(found, expected, tolerance)


@pytest.mark.parametrize("variant", [name for name in VARIANTS if "cube" not in name])
def test_gradients_are_those_of_finite_differences(variant):
    model, objective, controller, scenarios = case(variant, delay=1)
    rollout = FusedRollout(model, objective, torch.float64)
    gradients = loss_and_gradients(rollout, controller, scenarios)
    random, step = torch.Generator().manual_seed(0), 1e-7
    for name, parameter in controller.named_parameters():
        direction = torch.randn(parameter.shape, generator=random, dtype=torch.float64)
        losses = []
        with torch.no_grad():
            for move in (step, -2 * step, step):
                parameter += move * direction
                losses.append(rollout(controller(), scenarios).loss)
        slope = (losses[0] - losses[1]) / (2 * step)
        expected = (gradients[name] * direction).sum()
        assert slope == pytest.approx(expected.item(), rel=1e-3, abs=2e-8 * losses[2].item()), name


@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are x86 instruction sets")
@pytest.mark.parametrize("options", [(), ("-mavx2", "-mfma")], ids=["SSE2", "AVX2"])
def test_narrower_vectors_give_the_same(options):
    if options and torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        pytest.skip("this CPU lacks AVX2")
    for variant in ("grid", "platoon"):
        model, objective, *inputs = case(variant)
        found = loss_and_gradients(FusedRollout(model, objective, options=options), *inputs)
        assert_same(found, loss_and_gradients(FusedRollout(model, objective), *inputs), 2e-2)


def test_the_number_of_threads_changes_no_bit(monkeypatch):
    model, objective, controller, scenarios = case("platoon")
    many = type(scenarios)(scenarios.initial_output.repeat(40, 0), scenarios.load.repeat(40, 0), 0)
    results = []
    for threads in (1, 2, 5):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=threads: count)
        results.append(loss_and_gradients(FusedRollout(model, objective), controller, many))
    assert_same(results[1], results[0], 0)
    assert_same(results[2], results[0], 0)
    few = loss_and_gradients(FusedRollout(model, objective), controller, scenarios)
    assert_same(results[0], few, 1e-4)


@pytest.mark.parametrize("rollout", [FusedRollout, ReferenceRollout])
def test_recomputing_in_segments_gives_the_same(rollout, monkeypatch):
    model, objective, *inputs = case("grid", delay=1)
    objective = replace(objective, steps=28)
    stored = loss_and_gradients(rollout(model, objective, dtype=torch.float64), *inputs)
    monkeypatch.setattr(fused, "TAPE_BYTES", 0)
    monkeypatch.setattr(reference, "STORED_BYTES", 0)
    recomputed = loss_and_gradients(rollout(model, objective, dtype=torch.float64), *inputs)
    assert_same(recomputed, stored, 1e-12)


@pytest.mark.parametrize("rollout", [FusedRollout, ReferenceRollout])
@pytest.mark.parametrize("in_segments", [False, True])
def test_a_short_gradient_takes_the_earlier_samples_as_given(rollout, in_segments, monkeypatch):
    model, objective, *inputs = case("platoon", delay=1)
    samples = iter(range(objective.steps))

    def step(*arguments):
        with torch.set_grad_enabled(next(samples) >= 17):
            return reference.advance(*arguments)

    by_hand = ReferenceRollout(model, objective, dtype=torch.float64, step=step)
    expected = loss_and_gradients(by_hand, *inputs)
    if in_segments:
        monkeypatch.setattr(fused, "TAPE_BYTES", 0)
        monkeypatch.setattr(reference, "STORED_BYTES", 0)
    short = rollout(model, replace(objective, gradient_from=17), dtype=torch.float64)
    assert_same(loss_and_gradients(short, *inputs), expected, 1e-8)
