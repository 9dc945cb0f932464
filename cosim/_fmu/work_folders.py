"""A working folder for each instance, as an FMU may keep a file there under a fixed name."""

import contextlib
import os
import shutil
import tempfile
from pathlib import Path


class WorkFolders:
    """Lanes' folders are entered only within `with`, which restores the process's own.

    With no `parent`, for an FMU that is known to write nothing, no folder is made or entered.
    """

    def __init__(self, parent: Path | None) -> None:
        self._parent = parent
        self._made: list[str] = []
        self.paths: list[str] = []
        """Where each lane works."""

    def __enter__(self) -> None:
        if self._parent:
            self._home = os.getcwd()  # noqa: PTH109, as this runs at every sample

    def __exit__(self, *_: object) -> None:
        if self._parent:
            os.chdir(self._home)

    def enter_new(self) -> None:
        """Of the next lane."""
        if self._parent:
            self._made.append(tempfile.mkdtemp(prefix="work-", dir=self._parent))
            self.paths.append(self._made[-1])
            os.chdir(self._made[-1])

    def stay(self, lane: int) -> None:
        """An FMU that has moved to another folder, such as its resources, expects to be there."""
        if self._parent:
            self.paths[lane] = str(Path.cwd())

    def enter(self, lane: int) -> None:
        if self._parent:
            with contextlib.suppress(FileNotFoundError):
                os.chdir(self.paths[lane])

    def remove_all(self) -> None:
        self.__exit__()
        while self._made:
            shutil.rmtree(self._made.pop(), ignore_errors=True)
        self.paths = []
