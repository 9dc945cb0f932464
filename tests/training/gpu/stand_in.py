"""A stand-in for NVIDIA's driver library, which the real cuda-bindings loads and calls.

It runs the CUDA source on the CPU, and refuses what a driver would: a call without a context, a
pointer to the host's memory, or a block that is not of the size that was compiled.
"""

import ctypes
import functools
import re
import subprocess
import traceback
import weakref
from collections import defaultdict
from ctypes import POINTER, c_char_p, c_int, c_size_t, c_uint, c_void_p
from pathlib import Path
from threading import get_ident

import torch

from neuralpi.common.cache import cached
from neuralpi.training.kernel.cuda.compiling import SOURCES
from neuralpi.training.kernel.structures import Job, Table

STREAM, CONTEXT = 0x5712, 0xC0DE
INVALID_VALUE, INVALID_CONTEXT, NOT_FOUND, ILLEGAL_ADDRESS, UNKNOWN = 1, 201, 500, 700, 999
GUARD = 64
BLOCKS = Path(__file__).with_name("blocks.h")
LIBRARY = """
#include <string.h>
void *(*find)(const char *);
int cuGetProcAddress_v2(const char *name, void **function, int version, long flags, int *status) {
    *function = strcmp(name, "cuGetProcAddress") ? find(name) : (void *)cuGetProcAddress_v2;
    if (status) *status = !*function;
    return 0;
}
"""
CALL = """
static void call_kernel(void **given) {
    work(*(Job *)given[0], *(vec **)given[1], *(int64_t *)given[2], *(int *)given[3]);
}
"""
SIGNATURES = {
    "cuInit": [c_uint],
    "cuDeviceGet": [POINTER(c_int), c_int],
    "cuDeviceGetAttribute": [POINTER(c_int), c_int, c_int],
    "cuDeviceTotalMem": [POINTER(c_size_t), c_int],
    "cuDevicePrimaryCtxRetain": [POINTER(c_void_p), c_int],
    "cuCtxPushCurrent": [c_void_p],
    "cuCtxPopCurrent": [POINTER(c_void_p)],
    "cuModuleLoadData": [POINTER(c_void_p), c_void_p],
    "cuModuleGetFunction": [POINTER(c_void_p), c_void_p, c_char_p],
    "cuLaunchKernel": [c_void_p, *[c_uint] * 7, c_void_p, POINTER(c_void_p), c_void_p],
}


def built(source, name, *command):
    def build(file):
        subprocess.run(
            [*command, "-shared", "-fPIC", "-o", file, "-"], input=source.encode(), check=True
        )

    headers = [file.read_text() for file in (BLOCKS, *sorted(SOURCES.rglob("*.[hc]*")))
               if file.suffix in (".h", ".cu")]  # fmt: skip
    return ctypes.CDLL(str(cached("kernels", repr((source, command, headers)), name, build)))


class StandIn:
    def __init__(self):
        self.reset()
        self._contexts, self._modules, self._buffers = defaultdict(list), [], {}
        self._functions = {
            name.encode(): ctypes.CFUNCTYPE(c_int, *types)(functools.partial(self._answer, name))
            for name, types in SIGNATURES.items()
        }
        self._find = ctypes.CFUNCTYPE(c_void_p, c_char_p)(
            lambda name: ctypes.cast(self._functions.get(name), c_void_p).value
        )
        self._library = built(LIBRARY, "libcuda.so.1", "cc", "-xc", "-Wl,-soname,libcuda.so.1")
        c_void_p.in_dll(self._library, "find").value = ctypes.cast(self._find, c_void_p).value

    def reset(self):
        self.falling, self.launches, self.failing = False, [], {}
        self.edit = lambda source: source
        self.sources = {}
        """By the image that was compiled from each."""

    def empty(self, shape, dtype):
        """Memory that is full of NaN, with more of it after its end."""
        size = dtype.itemsize * torch.Size(shape).numel()
        whole = torch.full((size + GUARD,), 255, dtype=torch.uint8)
        tensor = whole[:size].view(dtype).view(shape)
        self._buffers[tensor.data_ptr()] = weakref.ref(tensor), whole[size:]
        return tensor

    def _answer(self, name, *arguments):
        if name.startswith(("cuModule", "cuLaunch")) and not self._contexts[get_ident()]:
            return INVALID_CONTEXT
        try:
            return self.failing.get(name) or getattr(self, name)(*arguments) or 0
        except Exception:
            traceback.print_exc()
            return UNKNOWN

    def cuInit(self, flags):
        return flags and INVALID_VALUE

    def cuDeviceGet(self, device, ordinal):
        device[0] = ordinal

    def cuDeviceGetAttribute(self, value, attribute, device):
        value[0] = {75: 8, 76: 6}[attribute]  # compute capability 8.6

    def cuDeviceTotalMem(self, size, device):
        size[0] = 2**33

    def cuDevicePrimaryCtxRetain(self, context, device):
        context[0] = CONTEXT

    def cuCtxPushCurrent(self, context):
        assert context == CONTEXT
        self._contexts[get_ident()].append(context)

    def cuCtxPopCurrent(self, context):
        context[0] = self._contexts[get_ident()].pop()

    def cuModuleLoadData(self, module, image):
        address, known = image, list(self.sources.items())
        [source] = (text for x, text in known if ctypes.cast(x, c_void_p).value == address)
        text = f'#include "{BLOCKS}"\n{self.edit(source)}{CALL}'
        options = "-xc++", "-std=c++17", "-O1", "-w", "-U_FORTIFY_SOURCE", "-fno-strict-aliasing"
        entry = source, built(text, "blocks.so", "c++", *options, f"-I{SOURCES}")
        self._modules.append(entry)
        module[0] = self._modules.index(entry) + 1

    def cuModuleGetFunction(self, function, module, name):
        function[0] = module
        return 0 if hasattr(self._modules[module - 1][1], name.decode()) else NOT_FOUND

    def cuLaunchKernel(self, function, *arguments):
        blocks, _, _, threads, _, _, _, stream, given, extra = arguments
        source, library = self._modules[function - 1]
        if not blocks or stream != STREAM or extra or f"THREADS {threads}\n" not in source:
            return INVALID_VALUE
        job, memory = Job.from_address(given[0]), c_void_p.from_address(given[1]).value
        count = len(set(re.findall(r"tables \+ (\d+)", source)))
        pointers = [getattr(job, name) for name, kind in Job._fields_ if kind is c_void_p]
        pointers += [memory, *(x.values for x in (Table * count).from_address(job.tables or 0))]
        self._buffers = {k: x for k, x in self._buffers.items() if x[0]() is not None}
        if not set(filter(None, pointers)) <= set(self._buffers):
            return ILLEGAL_ADDRESS
        self.launches.append((blocks, threads))
        assert not library.launch(blocks, threads, given, self.falling), "barriers diverge"
        is_sound = all((guard == 255).all() for _, guard in self._buffers.values())
        return 0 if is_sound else ILLEGAL_ADDRESS


@functools.cache
def stand_in():
    """A process loads one driver."""
    return StandIn()
