import platform
from dataclasses import replace

import numpy as np
import pytest
import torch

from neuralpi.systems.channel import MessageChannel
from neuralpi.tracing.ops import BINARY, NUMPY, UNARY
from neuralpi.training import torch_rollout
from neuralpi.training.kernel import rollout as kernel
from neuralpi.training.kernel.rollout import KernelRollout
from neuralpi.training.kernel.source import Source
from neuralpi.training.measures import Running
from neuralpi.training.objective import transient_objective
from neuralpi.training.program import Program, numpy_law
from neuralpi.training.torch_rollout import TorchRollout
from tests.training.cases import (
    VARIANTS,
    assert_same,
    case,
    case_of,
    loss_and_gradients,
    quick_study,
)


def precise(objective, drawn):
    return KernelRollout(Program(objective, drawn), 2, torch.float64)


def in_pytorch(objective, drawn):
    return TorchRollout(Program(objective, drawn))


def assert_as_in_pytorch_and_numpy(objective, drawn, controller):
    expected = loss_and_gradients(in_pytorch(objective, drawn), drawn, controller)
    assert all(values.any() for values in expected.values() if values.numel())
    assert_same(loss_and_gradients(precise(objective, drawn), drawn, controller), expected, 1e-8)
    loop = replace(objective.loop, controller=numpy_law(controller()))
    *_, (state, _) = loop.simulate(drawn, objective.steps)
    for name, untraced in loop.results(NUMPY, state).items():
        np.testing.assert_allclose(expected[name], untraced, rtol=1e-7, atol=1e-10)
    return expected


@pytest.mark.parametrize("variant", VARIANTS)
def test_loss_and_every_gradient_are_those_of_the_reference(variant):
    objective, drawn, controller = case(variant, delay=2)
    expected = assert_as_in_pytorch_and_numpy(objective, drawn, controller)
    single = KernelRollout(Program(objective, drawn), 2)
    assert_same(loss_and_gradients(single, drawn, controller), expected, 2e-2)


@pytest.mark.parametrize("variant", ["grid", "platoon"])
def test_all_that_may_differ_by_scenario_or_at_random_runs_in_the_kernel(variant):
    objective, drawn, controller = case(variant, delay=3)
    loop, random = objective.loop, np.random.default_rng(0)
    ports = {name: loop.plant.inputs[name] for name in loop.plant.spread}
    drawn |= {k: x.default * random.uniform(0.8, 1.2, (21, x.size)) for k, x in ports.items()}
    drawn |= {
        "seed": random.integers(2**24, size=(21, 1)),
        "delay": random.integers(4, size=(21, 1)),
    }
    drawn |= {"bias": random.normal(0, 1e-3, (21, loop.plant.nodes))}
    messages = MessageChannel(loop.controller.consensus, loss=0.3, period=2, delay=1)
    loop = replace(loop, noise=1e-3, messages=messages)
    assert_as_in_pytorch_and_numpy(replace(objective, loop=loop), drawn, controller)


def test_every_operation_runs_in_the_kernel():
    objective, drawn, controller = case("platoon")

    def everything(ops, signals):
        x, other = 0.5 + 0.4 * ops.unary("tanh", signals["u"]), signals["y"] / 10
        terms = [ops.unary(name, x) for name in UNARY]
        return sum(terms + [ops.binary(name, x, other) for name in BINARY]) / other

    metrics = objective.loop.metrics | {"least": Running(20, everything)}
    loop = replace(objective.loop, metrics=metrics)
    assert_as_in_pytorch_and_numpy(replace(objective, loop=loop), drawn, controller)


@pytest.mark.parametrize("variant", ["grid", "platoon", "platoon, dense"])
def test_gradients_are_those_of_finite_differences(variant):
    objective, drawn, controller = case(variant, delay=2)
    rollout = precise(objective, drawn)
    gradients = loss_and_gradients(rollout, drawn, controller)
    random, step = torch.Generator().manual_seed(0), 1e-7
    for name, parameter in controller.named_parameters():
        direction = torch.randn(parameter.shape, generator=random, dtype=torch.float64)
        losses = []
        with torch.no_grad():
            for move in (step, -2 * step, step):
                parameter += move * direction
                losses.append(rollout(controller(), drawn).loss)
        slope = (losses[0] - losses[1]) / (2 * step)
        expected = (gradients[name] * direction).sum()
        assert slope == pytest.approx(expected.item(), rel=1e-3, abs=2e-8 * losses[2].item()), name


@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are x86 instruction sets")
@pytest.mark.parametrize("options", [(), ("-mavx2", "-mfma")], ids=["SSE2", "AVX2"])
def test_narrower_vectors_give_the_same(options):
    if options and torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        pytest.skip("this CPU lacks AVX2")
    objective, drawn, controller = case("grid", delay=2)
    program = Program(objective, drawn)
    found, expected = (
        loss_and_gradients(KernelRollout(program, 2, options=each), drawn, controller)
        for each in (options, None)
    )
    assert_same(found, expected, 2e-2)


def test_the_number_of_threads_changes_no_bit():
    objective, drawn, controller = case("platoon", delay=2)
    program, many = Program(objective, drawn), {k: x.repeat(40, 0) for k, x in drawn.items()}
    results = [loss_and_gradients(KernelRollout(program, n), many, controller) for n in (1, 2, 5)]
    assert_same(results[1], results[0], 0)
    assert_same(results[2], results[0], 0)
    few = loss_and_gradients(KernelRollout(program, 2), drawn, controller)
    assert_same(results[0], {k: x for k, x in few.items() if k not in objective.loop.metrics}, 1e-4)


@pytest.mark.parametrize("rollout", [precise, in_pytorch])
@pytest.mark.parametrize("variant", ["grid", "grid, slow samples"])
def test_recomputing_in_segments_gives_the_same(variant, rollout, monkeypatch):
    objective, drawn, controller = case(variant, delay=2)
    objective = replace(objective, steps=14)
    stored = loss_and_gradients(rollout(objective, drawn), drawn, controller)
    monkeypatch.setattr(kernel, "TAPE_BYTES", 0)
    monkeypatch.setattr(torch_rollout, "STORED_BYTES", 0)
    assert_same(loss_and_gradients(rollout(objective, drawn), drawn, controller), stored, 1e-12)


@pytest.mark.parametrize("in_segments", [False, True])
def test_a_short_gradient_takes_the_earlier_samples_as_given(in_segments, monkeypatch):
    objective, drawn, controller = case("platoon", delay=2)
    whole = loss_and_gradients(precise(objective, drawn), drawn, controller)
    objective = replace(objective, gradient_from=17)
    expected = loss_and_gradients(in_pytorch(objective, drawn), drawn, controller)
    if in_segments:
        monkeypatch.setattr(kernel, "TAPE_BYTES", 0)
    assert_same(loss_and_gradients(precise(objective, drawn), drawn, controller), expected, 1e-8)
    assert expected["loss"] == pytest.approx(whole["loss"].item())
    assert not torch.allclose(expected["link_level"], whole["link_level"], rtol=0.1)


def test_the_code_does_not_grow_with_the_plant():
    def source(vehicles):
        links = [[i, i % vehicles + 1] for i in range(1, vehicles + 1)]
        keys = {"plant.preferred_speed": 5.5, "plant.rho": 1.5, "cost.weight": 0.05}
        keys |= {"plant.vehicles": vehicles, "controller.communication": links}
        study = quick_study("platoon", **keys)
        objective, drawn, _ = case_of(study)
        return Source(Program(transient_objective(study.cost, objective.loop), drawn)).text

    assert source(20).count("\n") == source(500).count("\n")
