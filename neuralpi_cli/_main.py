"""The entry point: it turns every outcome into an exit status and a message."""

import atexit
import errno
import gc
import io
import os
import signal
import sys
import tempfile
import threading
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from _neuralpi_imports import clash_behind
from neuralpi.common.errors import InputError, NeuralPIError
from neuralpi.common.leftovers import sweep
from neuralpi_cli._commands import app
from neuralpi_cli._status import Status
from neuralpi_cli._terminal import terminal

_CANNOT_WRITE = (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EACCES, errno.EFBIG)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status.

    Args:
        arguments: the words after `neuralpi`; left out, those of the process.
    """
    _prepare_process()
    if arguments is None:  # the process is ours
        _collect_seldom()
    try:
        with terminal, _termination_as_interrupt():
            app(args=arguments, prog_name="neuralpi")
    except SystemExit as exit:
        return _interrupted() if exit.code == 128 + signal.SIGINT else int(exit.code or 0)
    except KeyboardInterrupt:
        return _interrupted()
    except Exception as error:
        if terminal.verbose:
            traceback.print_exc()
        return _explain(error)
    return Status.PASSED


def _prepare_process() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # not every console has Greek letters
    with suppress(OSError):
        sweep(Path(tempfile.gettempdir()))
    # The matrices here are small: BLAS threads would only compete with the workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def _collect_seldom() -> None:
    """Searching PyTorch's objects for cycles would take a second of each run."""
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)


@contextmanager
def _termination_as_interrupt() -> Iterator[None]:
    """A polite kill saves the checkpoint and stops the workers, as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = {
        signal.SIGINT: signal.signal(signal.SIGINT, signal.default_int_handler),
        signal.SIGTERM: signal.signal(
            signal.SIGTERM, lambda *_: signal.raise_signal(signal.SIGINT)
        ),
    }
    try:
        yield
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)


def _interrupted() -> Status:
    print("Interrupted. Training and validation resume if you repeat the command.", file=sys.stderr)
    return Status.OTHER


def _explain(error: Exception) -> Status:
    if clash := clash_behind(error):
        error = InputError(clash)
    if isinstance(error, NeuralPIError):
        message = str(error)
    elif isinstance(error, OSError) and error.errno in _CANNOT_WRITE:
        place = f"{error.filename}: " if error.filename else ""
        print(f"error: {place}{error.strerror}. Free some space, or check access.", file=sys.stderr)
        return Status.BAD_INPUT
    else:
        message = f"unexpected {type(error).__name__}: {error}. --verbose shows where it arose."
    for line in message.split("\n"):
        print(f"error: {line}", file=sys.stderr)
    return Status.BAD_INPUT if isinstance(error, InputError) else Status.OTHER
