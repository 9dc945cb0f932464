"""What FMUs log. Each line is kept for its instance, and written to the worker's log at once."""

import contextlib
import itertools
import os
from collections import deque
from ctypes import byref, cast
from typing import Any
from weakref import WeakValueDictionary

import fmpy
from fmpy import fmi2, fmi3
from fmpy.logging import addLoggerProxy

STATUSES = ("ok", "warning", "discard", "error", "fatal", "pending")
_LINES_KEPT, _LINE_LENGTH = 5, 500
_numbers = itertools.count(1)
_by_number: WeakValueDictionary[int, "Messages"] = WeakValueDictionary()
_unclaimed: deque[str] = deque(maxlen=_LINES_KEPT)


class Messages:
    """The last lines of one instance. The FMU hands `number` back with each line."""

    def __init__(self) -> None:
        self.number = next(_numbers)
        self.lines: deque[str] = deque(maxlen=_LINES_KEPT)
        _by_number[self.number] = self
        _unclaimed.clear()

    def fmi2_callbacks(self) -> fmi2.fmi2CallbackFunctions:
        callbacks = fmi2.fmi2CallbackFunctions()
        callbacks.logger = _FMI2_LOGGER
        # The C library's own functions, so that allocating does not pass through Python.
        callbacks.allocateMemory = cast(fmpy.calloc, fmi2.fmi2CallbackAllocateMemoryTYPE)
        callbacks.freeMemory = cast(fmpy.free, fmi2.fmi2CallbackFreeMemoryTYPE)
        callbacks.componentEnvironment = self.number
        addLoggerProxy(byref(callbacks))  # fills in the arguments of a printf format
        return callbacks

    def last(self) -> str:
        lines = self.lines or _unclaimed
        return f" Its last log lines: {' | '.join(lines)}" if lines else " It logged nothing."


def status_name(status: int) -> str:
    return STATUSES[status] if 0 <= status < len(STATUSES) else str(status)


def _keep(number: int | None, status: int, _category: Any, message: bytes | None) -> None:
    text = " ".join((message or b"").decode(errors="replace").split())
    line = f"[{status_name(status)}] {text}"
    owner = _by_number.get(number or 0)
    (owner.lines if owner else _unclaimed).append(line[:_LINE_LENGTH])
    # A worker's standard error is its log. Unbuffered, the line outlives a crash that follows it.
    with contextlib.suppress(OSError):
        os.write(2, f"{line}\n".encode())


_FMI2_LOGGER = fmi2.fmi2CallbackLoggerTYPE(lambda number, _name, *rest: _keep(number, *rest))
FMI3_LOGGER = fmi3.fmi3LogMessageCallback(_keep)
