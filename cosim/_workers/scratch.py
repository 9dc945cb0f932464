"""A temporary folder that is removed, with the processes in it, even if we are killed."""

import contextlib
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Self

from cosim._workers import cleanup
from neuralpi.common.errors import InputError


class Scratch:
    def __init__(self) -> None:
        try:
            self.path = Path(tempfile.mkdtemp(prefix="neuralpi-")).absolute()
        except OSError as error:
            raise InputError(
                f"Cannot make a temporary folder: {error.strerror}. "
                "Set TMPDIR to a folder that you can write to."
            ) from error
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
        shutil.rmtree(self.path, ignore_errors=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
