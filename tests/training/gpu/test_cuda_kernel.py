"""The CUDA source against plain PyTorch: on a GPU if there is one, and else on the stand-in."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from neuralpi.common.errors import NeuralPIError
from neuralpi.systems.channel import MessageChannel
from neuralpi.tracing.ops import BINARY, UNARY
from neuralpi.training.kernel.cuda import rollout as cuda
from neuralpi.training.kernel.cuda.compiling import compiled
from neuralpi.training.kernel.cuda.rollout import CudaRollout, cuda_text
from neuralpi.training.kernel.source import Source
from neuralpi.training.measures import Running
from neuralpi.training.program import Program
from neuralpi.training.torch_rollout import TorchRollout
from tests.training.cases import (
    VARIANTS,
    assert_same,
    case,
    case_of,
    loss_and_gradients,
    quick_study,
)

IN_CI = {"grid, events and cases": (), "platoon, dense": pytest.mark.slow}
IN_CI |= {"grid, every term": pytest.mark.slow}


def small_case(variant):
    objective, drawn, controller = case(variant, delay=2)
    return replace(objective, steps=14), {k: x[:5] for k, x in drawn.items()}, controller


def with_every_operation():
    objective, drawn, controller = small_case("platoon")

    def everything(ops, signals):
        x, other = 0.5 + 0.4 * ops.unary("tanh", signals["u"]), signals["y"] / 10
        terms = [ops.unary(name, x) for name in UNARY]
        return sum(terms + [ops.binary(name, x, other) for name in BINARY]) / other

    loop = replace(
        objective.loop,
        metrics=objective.loop.metrics | {"least": Running(20, everything)},
        noise=1e-3,
        messages=MessageChannel(objective.loop.controller.consensus, loss=0.3, period=2, delay=1),
    )
    return replace(objective, loop=loop), drawn | {"seed": np.arange(5)[:, None]}, controller


def assert_as_in_pytorch(gpu, objective, drawn, controller, dtype=torch.float64):
    program = Program(objective, drawn)
    expected = loss_and_gradients(TorchRollout(program), drawn, controller)
    found = loss_and_gradients(CudaRollout(program, gpu, dtype), drawn, controller)
    assert_same(found, expected, 1e-8 if dtype == torch.float64 else 2e-2)


@pytest.mark.parametrize(
    "variant", [pytest.param(name, marks=IN_CI.get(name, pytest.mark.long)) for name in VARIANTS]
)
def test_loss_and_every_gradient_are_those_of_the_reference(gpu, variant):
    assert_as_in_pytorch(gpu, *small_case(variant))


def test_every_operation_and_noise(gpu):
    assert_as_in_pytorch(gpu, *with_every_operation())


def test_a_plant_too_large_for_shared_memory_for_the_tape_and_for_a_block_each(gpu, monkeypatch):
    for name, value in {"SHARED_BYTES": 0, "TAPE_BYTES": 0, "MOST_BLOCKS": 2}.items():
        monkeypatch.setattr(cuda, name, value)
    monkeypatch.setattr(cuda, "block_threads", lambda program: 4)
    objective, drawn, controller = small_case("grid, slow samples")
    assert_as_in_pytorch(gpu, replace(objective, gradient_from=4), drawn, controller)


@pytest.mark.slow
def test_a_plant_with_more_nodes_than_a_block_has_threads(gpu):
    keys = {"plant.preferred_speed": 5.5, "plant.rho": 1.5, "cost.weight": 0.05}
    keys |= {"plant.vehicles": 300, "controller.communication": [[i, i + 1] for i in range(1, 300)]}
    study = quick_study("platoon", **keys, cost__steps=14, training__batch=2)
    assert_as_in_pytorch(gpu, *case_of(study))


def test_the_order_of_threads_and_blocks_changes_no_bit(driver, gpu):
    objective, drawn, controller = with_every_operation()
    rollout = CudaRollout(Program(objective, drawn), gpu, torch.float64)
    rising = loss_and_gradients(rollout, drawn, controller)
    driver.falling = True
    assert_same(loss_and_gradients(rollout, drawn, controller), rising, 0)
    assert driver.launches == [(5, 32)] * 2


@pytest.mark.slow
def test_the_stand_in_notices_missing_barriers(driver, gpu):
    driver.edit = lambda source: source.replace("BARRIER;", "")
    with pytest.raises(AssertionError):
        assert_as_in_pytorch(gpu, *with_every_operation())


@pytest.mark.slow
def test_from_nvrtc_through_the_driver_in_single_precision(gpu, request):
    if not torch.cuda.is_available():
        request.getfixturevalue("driver").compile = compiled
    assert_as_in_pytorch(gpu, *with_every_operation(), torch.float32)


def source_of(objective, drawn, _):
    return cuda_text(Source(Program(objective, drawn)), 32, torch.float32)


@pytest.mark.slow
@pytest.mark.parametrize("architecture", [75, 90], ids=["Turing", "Hopper"])
def test_nvrtc_compiles_machine_code(nvrtc, architecture, monkeypatch):
    if architecture == 75:
        monkeypatch.setattr(cuda, "SHARED_BYTES", 0)
    source = source_of(*small_case("platoon, dense" if architecture == 75 else "grid"))
    image = compiled(source, architecture)
    assert image.startswith(b"\x7fELF") and b".text.work\0" in image
    assert f"sm_{architecture}".encode() in image


@pytest.mark.slow
def test_a_gpu_that_nvrtc_does_not_know_gets_ptx_without_calls_or_atomics(nvrtc):
    ptx = compiled(source_of(*small_case("grid, slow samples")), 999).decode()
    assert ".entry work" in ptx and "bar.sync" in ptx and ptx.endswith("\0")
    assert not any(word in ptx for word in ("\tcall", "\tatom.", "\tred."))


@pytest.mark.parametrize(
    ("source", "architecture", "message"),
    [("", 35, "compute capability 3.5"), ("int x = missing;", 86, '"missing" is undefined')],
)
def test_what_nvrtc_cannot_compile_is_explained(nvrtc, source, architecture, message):
    with pytest.raises(NeuralPIError, match=message):
        compiled(source, architecture)
