"""What FMUs log. Each line is kept for its instance, and written to the worker's log at once."""

import contextlib
import functools
import itertools
import os
import re
from collections import deque
from collections.abc import Callable
from ctypes import CDLL, byref, cast
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import fmpy
from fmpy import fmi2, fmi3

from cosim._fmu.sources import helper_library
from neuralpi.common.errors import NeuralPIError

STATUSES = ("ok", "warning", "discard", "error", "fatal", "pending")
_LINES_KEPT, _LINE_LENGTH, _TAIL_BYTES = 5, 500, 8192
_REFERENCE = re.compile(r"##|#([ribs]?)(\d{1,10})#")
_numbers = itertools.count(1)
_by_number: WeakValueDictionary[int, "Messages"] = WeakValueDictionary()
_unclaimed: deque[tuple[int, bytes]] = deque(maxlen=_LINES_KEPT)


class Messages:
    """The last lines of one instance. The FMU hands `number` back with each line."""

    def __init__(self, variable_name: Callable[[str, int], str | None]) -> None:
        self.number, self._variable_name = next(_numbers), variable_name
        self._lines: deque[str] = deque(maxlen=_LINES_KEPT)
        _by_number[self.number] = self
        _unclaimed.clear()

    def fmi2_callbacks(self) -> fmi2.fmi2CallbackFunctions:
        callbacks = fmi2.fmi2CallbackFunctions()
        callbacks.logger = _FMI2_LOGGER
        # The C library's own functions, so that allocating does not pass through Python.
        callbacks.allocateMemory = cast(fmpy.calloc, fmi2.fmi2CallbackAllocateMemoryTYPE)
        callbacks.freeMemory = cast(fmpy.free, fmi2.fmi2CallbackFreeMemoryTYPE)
        callbacks.componentEnvironment = self.number
        _formatter()(byref(callbacks))
        return callbacks

    def keep(self, status: int, _category: Any, message: bytes | None) -> None:
        self._lines.append(_written(self._line(status, message or b"")))

    def last(self) -> str:
        lines = self._lines or [self._line(*one) for one in _unclaimed]
        shown = " | ".join(line[:_LINE_LENGTH] for line in lines)
        text = f" Its last log lines: {shown}" if lines else ""
        if printed := _printed():
            text += f" The last lines printed in its process: {' | '.join(printed)}"
        return text or " It logged nothing."

    def _line(self, status: int, message: bytes) -> str:
        def resolved(mark: re.Match[str]) -> str:
            return self._variable_name(mark[1], int(mark[2])) or mark[0] if mark[2] else "#"

        return _REFERENCE.sub(resolved, _plain_line(status, message))


def _printed() -> list[str]:
    """Many FMUs print the cause of an error, past the logger. A worker's log holds that too."""
    end = os.fstat(2).st_size
    try:
        tail = os.pread(2, _TAIL_BYTES, max(0, end - _TAIL_BYTES)) if end else b""
    except (OSError, AttributeError):  # no file that can be read back, or Windows
        return ["see plant.log"] if os.name == "nt" and end else []
    logged = tuple(f"[{status}] " for status in STATUSES)
    lines = (" ".join(line.split()) for line in tail.decode(errors="replace").splitlines())
    return [one[:_LINE_LENGTH] for one in lines if one and not one.startswith(logged)][
        -_LINES_KEPT:
    ]


def status_name(status: int) -> str:
    return STATUSES[status] if 0 <= status < len(STATUSES) else str(status)


@functools.cache
def _formatter() -> Callable[[Any], object]:
    """What has a logger's printf arguments filled in. FMPy's own is not built for every machine."""
    with contextlib.suppress(OSError):
        from fmpy.logging import addLoggerProxy

        return addLoggerProxy
    with contextlib.suppress(NeuralPIError, OSError):
        return CDLL(str(helper_library(Path(__file__).with_name("logger.c")))).addLoggerProxy
    return lambda callbacks: None


def _plain_line(status: int, message: bytes) -> str:
    return f"[{status_name(status)}] {' '.join(message.decode(errors='replace').split())}"


def _written(line: str) -> str:
    # A worker's standard error is its log. Unbuffered, the line outlives a crash that follows it.
    with contextlib.suppress(OSError):
        os.write(2, f"{line}\n".encode())
    return line


def _keep(number: int | None, status: int, category: Any, message: bytes | None) -> None:
    if owner := _by_number.get(number or 0):
        owner.keep(status, category, message)
    else:
        _unclaimed.append((status, message or b""))
        _written(_plain_line(status, message or b""))


_FMI2_LOGGER = fmi2.fmi2CallbackLoggerTYPE(lambda number, _name, *rest: _keep(number, *rest))
FMI3_LOGGER = fmi3.fmi3LogMessageCallback(_keep)
