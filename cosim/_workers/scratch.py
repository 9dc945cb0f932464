"""A temporary folder that is removed, with the processes in it, even if we are killed."""

import contextlib
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Self

from cosim._workers import cleanup
from neuralpi.common.leftovers import temporary_folder


class Scratch:
    def __init__(self) -> None:
        self._held = contextlib.ExitStack()
        self.path = self._held.enter_context(temporary_folder())
        self._cleanup = subprocess.Popen(
            [sys.executable, "-I", "-S", cleanup.__file__, self.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,
        )

    def folder(self, prefix: str) -> Path:
        return Path(tempfile.mkdtemp(prefix=f"{prefix}-", dir=self.path))

    def adopt(self, pid: int) -> None:
        self._tell(pid)

    def release(self, pid: int) -> None:
        self._tell(-pid)

    def _tell(self, number: int) -> None:
        assert self._cleanup.stdin
        with contextlib.suppress(OSError, ValueError):
            self._cleanup.stdin.write(b"%d\n" % number)

    def close(self) -> None:
        assert self._cleanup.stdin
        self._cleanup.stdin.close()
        self._cleanup.wait()
        self._held.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
