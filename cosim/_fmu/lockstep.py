"""The Python side of `lockstep.c`, which spares three calls from Python per instance and step."""

import ctypes
import functools
import itertools
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from ctypes import c_double, c_int, c_size_t, c_void_p
from pathlib import Path
from typing import Any

from cosim._fmu.instance import WARNING, EndRequest, Instance, InstanceError, Steps
from cosim._fmu.library import Library
from cosim._fmu.ports import Port, ValueGroup
from cosim._fmu.sources import helper_library
from neuralpi.common.errors import NeuralPIError

_LOG = logging.getLogger(__name__)
_SOURCE = Path(__file__).with_suffix(".c")


class _Transfer(ctypes.Structure):
    _fields_ = (
        ("function", c_void_p),
        ("references", c_void_p),
        ("reference_count", c_size_t),
        ("values", c_void_p),
        ("value_count", c_size_t),
        ("stride", c_size_t),
    )


class _Plan(ctypes.Structure):
    _fields_ = (
        ("version", c_size_t),
        ("do_step", c_void_p),
        ("instances", ctypes.POINTER(c_void_p)),
        ("folders", c_void_p),
        ("lanes", c_size_t),
        ("transfers", ctypes.POINTER(_Transfer)),
        ("sets", c_size_t),
        ("gets", c_size_t),
        ("status", c_int),
        ("call", c_size_t),
    )


@functools.cache
def compiled_loop() -> Any | None:
    """The C function, or None on a machine that cannot compile it."""
    try:
        advance = ctypes.CDLL(str(helper_library(_SOURCE))).advance
    except (NeuralPIError, OSError) as error:
        _LOG.info("FMUs are stepped from Python, which is slower: %s", error)
        return None
    advance.argtypes = [ctypes.POINTER(_Plan), c_size_t, c_void_p, c_size_t]
    advance.restype = c_size_t
    return advance


class Lockstep:
    """Advances the instances of one batch, and reads their outputs."""

    def __init__(
        self,
        loop: Any,
        library: Library,
        instances: Sequence[Instance],
        folders: Sequence[str],
        outputs: Port,
    ) -> None:
        """`folders` has each lane's working folder, or is empty."""
        self._loop, self._library = loop, library
        self._instances, self._outputs = instances, outputs
        self.handles = (c_void_p * len(instances))(*(one.handle for one in instances))
        if sys.platform == "win32":
            self._folders = (ctypes.c_wchar_p * len(folders))(*folders)
        else:
            self._folders = (ctypes.c_char_p * len(folders))(*map(os.fsencode, folders))
        self._plans: dict[Port, _Plan] = {}

    def advance(self, inputs: Port, steps: Steps) -> Iterator[tuple[int, InstanceError]]:
        """Yields each lane that fails."""
        plan = self._plans.get(inputs) or self._plans.setdefault(inputs, self._plan(inputs))
        times = (c_double * (2 * len(steps)))(*itertools.chain(*steps))
        lane = self._loop(plan, 0, times, len(steps))
        while lane < len(self._instances):
            yield lane, self._error(self._instances[lane], plan, inputs, steps)
            lane = self._loop(plan, lane + 1, times, len(steps))

    def _error(self, instance: Instance, plan: _Plan, inputs: Port, steps: Steps) -> InstanceError:
        if steps:
            instance.time = steps[min(max(plan.call - len(inputs), 0), len(steps) - 1)][0]
        if 0 <= plan.status <= WARNING:
            return EndRequest(instance.time)
        calls = [f"Set{block.type}" for block in inputs] + ["DoStep"] * len(steps)
        calls += [f"Get{block.type}" for block in self._outputs]
        return instance.refusal(calls[plan.call], plan.status)

    def _plan(self, inputs: Port) -> _Plan:
        transfers = [self._transfer("Set", block) for block in inputs]
        transfers += [self._transfer("Get", block) for block in self._outputs]
        return _Plan(
            self._library.program.version,
            self._address("DoStep"),
            self.handles,
            ctypes.addressof(self._folders) if len(self._folders) else None,
            len(self.handles),
            (_Transfer * len(transfers))(*transfers),
            len(inputs),
            len(self._outputs),
        )

    def _transfer(self, verb: str, block: ValueGroup) -> _Transfer:
        return _Transfer(
            self._address(verb + block.type),
            block.references.ctypes.data,
            len(block.references),
            block.values.ctypes.data,
            block.values.shape[1],
            block.values.strides[0],
        )

    def _address(self, name: str) -> int | None:
        # `ctypes.cast` would tie the function into a cycle that only the collector frees.
        return c_void_p.from_buffer(self._library.function(name)).value
