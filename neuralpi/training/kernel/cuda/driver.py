"""Loading and launching a kernel in PyTorch's context, on its stream and in its memory."""

import ctypes
import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from neuralpi.common.errors import NeuralPIError
from neuralpi.training.kernel.cuda.compiling import binding, checked, compiled


class Gpu:
    def __init__(self, index: int) -> None:
        if torch.version.hip:
            raise NeuralPIError("The kernel is for NVIDIA's GPUs, and this PyTorch is for AMD's.")
        driver = binding("driver")
        self.device, self._call = torch.device("cuda", index), functools.partial(checked, driver)
        self._call("cuInit", 0)
        handle, attributes = self._call("cuDeviceGet", index), driver.CUdevice_attribute
        major, minor = (
            self._call("cuDeviceGetAttribute", attribute, handle)
            for attribute in (
                attributes.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR,
                attributes.CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR,
            )
        )
        self.architecture: int = 10 * major + minor
        self.total_bytes: int = self._call("cuDeviceTotalMem", handle)
        self._context = self._call("cuDevicePrimaryCtxRetain", handle)
        self._functions: dict[str, Any] = {}

    def empty(self, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        return torch.empty(shape, dtype=dtype, device=self.device)

    def function(self, source: str, name: str) -> Any:
        """It stays loaded until the process ends."""
        if source not in self._functions:
            image = compiled(source, self.architecture)
            with self._current():
                module = self._call("cuModuleLoadData", image)
                self._functions[source] = self._call("cuModuleGetFunction", module, name.encode())
        return self._functions[source]

    def launch(self, function: Any, blocks: int, threads: int, *arguments: Any) -> None:
        """`arguments` are ctypes values. PyTorch's next copy to the host waits for the kernel."""
        pointers = (ctypes.c_void_p * len(arguments))(*map(ctypes.addressof, arguments))
        sizes = (blocks, 1, 1, threads, 1, 1, 0)
        stream = torch.cuda.current_stream(self.device).cuda_stream
        with self._current():
            self._call("cuLaunchKernel", function, *sizes, stream, ctypes.addressof(pointers), 0)

    @contextmanager
    def _current(self) -> Iterator[None]:
        """A thread in which PyTorch has not used the GPU has no context."""
        self._call("cuCtxPushCurrent", self._context)
        try:
            yield
        finally:
            self._call("cuCtxPopCurrent")


@functools.cache
def gpu_at(index: int) -> Gpu:
    return Gpu(index)
