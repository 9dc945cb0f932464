"""Where a worker is, in a shared file that can still be read after a crash."""

import mmap
from enum import IntEnum
from pathlib import Path

_FILE = ".heartbeat"
_BYTES = 24


class Phase(IntEnum):
    OPENING = 0
    STARTING = 1
    PLANT = 2
    CONTROLLER = 3


class Heartbeat:
    def __init__(self, folder: Path) -> None:
        if not (path := folder / _FILE).exists():
            path.write_bytes(bytes(_BYTES))
        with path.open("r+b") as file:
            self._memory = mmap.mmap(file.fileno(), _BYTES)
        self._cells = memoryview(self._memory).cast("q")

    def beat(self, phase: Phase, sample: int = 0) -> None:
        cells = self._cells
        cells[0] += 1
        cells[1] = phase
        cells[2] = sample

    def read(self) -> tuple[int, Phase, int]:
        """The count of beats, and the phase and sample of the last."""
        beats, phase, sample = self._cells
        return beats, Phase(phase), sample

    def close(self) -> None:
        self._cells.release()
        self._memory.close()
