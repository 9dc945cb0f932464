import os
import sys
from types import SimpleNamespace

import pytest
import torch

from neuralpi.training.kernel.cuda import driver as launching
from tests.training.gpu.stand_in import STREAM, stand_in

HAS_GPU = torch.cuda.is_available()


@pytest.fixture
def nvrtc():
    if not os.environ.get("CI"):
        pytest.importorskip("cuda.bindings")


@pytest.fixture
def driver(nvrtc, monkeypatch):
    """PyTorch seems to have a GPU, which the stand-in drives. NVRTC is slow, and left out."""
    if HAS_GPU or sys.platform != "linux":
        pytest.skip("the stand-in is for Linux without a GPU")
    driver = stand_in()
    driver.reset()

    def compiled(source, architecture):
        image = driver.compile(source, architecture)
        driver.sources[image] = source
        return image

    driver.compile = lambda source, architecture: source.encode()
    monkeypatch.setattr(launching, "compiled", compiled)
    monkeypatch.setattr(launching.Gpu, "empty", lambda _, *form: driver.empty(*form))
    monkeypatch.setattr("neuralpi.training.devices.torch", SeemsToHaveAGpu())
    monkeypatch.setattr(torch.cuda, "current_stream", lambda _: SimpleNamespace(cuda_stream=STREAM))
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (2**33, 2**33))
    launching.gpu_at.cache_clear()
    yield driver
    launching.gpu_at.cache_clear()


class SeemsToHaveAGpu:
    cuda = SimpleNamespace(is_available=lambda: True, current_device=lambda: 0)

    def __getattr__(self, name):
        return getattr(torch, name)


@pytest.fixture
def gpu(nvrtc, request):
    """The real one where there is one."""
    if not HAS_GPU:
        request.getfixturevalue("driver")
    return launching.gpu_at(0)
