"""Progress and warnings on standard error: a live bar on a terminal, plain lines elsewhere."""

import logging
import os
import sys
import time
from datetime import timedelta
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.progress import Progress

_PACKAGES = ("neuralpi", "fmu_models", "export", "cosim", "neuralpi_cli")
_SECONDS_BETWEEN_LINES = 5.0


class Terminal(logging.Handler):
    """It is the `Progress` of every long step, and shows the packages' log while it is entered."""

    def __init__(self) -> None:
        super().__init__()
        self.quiet = self.verbose = False
        self._bar: Progress | None = None
        self._stage = ""
        self._began = self._printed = self._done_at_start = 0.0
        self._last_line = ""
        self._warnings: set[str] = set()

    def __enter__(self) -> None:
        self._warnings.clear()
        self.quiet = self.verbose = False
        for logger in map(logging.getLogger, _PACKAGES):
            logger.addHandler(self)
            logger.setLevel(logging.INFO)

    def __exit__(self, *_: object) -> None:
        self.end_stage()
        for logger in map(logging.getLogger, _PACKAGES):
            logger.removeHandler(self)
            logger.setLevel(logging.NOTSET)

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            if (message := record.getMessage()) not in self._warnings:  # a run reads a file twice
                self._warnings.add(message)
                print(f"warning: {message}", file=sys.stderr)
        elif self.verbose:
            print(record.getMessage(), file=sys.stderr)

    def __call__(self, stage: str, done: int = 0, total: int | None = None, note: str = "") -> None:
        if self.quiet:
            return
        now = time.monotonic()
        if is_new := stage != self._stage:
            self.end_stage()
            self._stage, self._began, self._done_at_start = stage, now, done
            if _is_live() and note.startswith("in "):  # where it runs, which the bar would lose
                print(f"{stage} {note}", file=sys.stderr)
            self._bar = _start_bar(stage, done, total) if _is_live() else None
        if self._bar:
            self._bar.update(self._bar.task_ids[0], completed=done, total=total, note=note)
        elif is_new or done == total or now - self._printed > _SECONDS_BETWEEN_LINES:
            count = f"{done}/{total}" if total else ""
            details = ", ".join(filter(None, [count, note, self._time_left(done, total, now)]))
            line = f"{stage}: {details}" if details else stage
            if line != self._last_line:
                print(line, file=sys.stderr, flush=True)
            self._printed, self._last_line = now, line

    def end_stage(self) -> None:
        if self._bar:
            task = self._bar.tasks[0]
            if task.total is None:
                self._bar.update(task.id, total=1, completed=1)
            self._bar.stop()
        if self._stage and self.verbose:
            print(f"{self._stage} took {time.monotonic() - self._began:.1f} s", file=sys.stderr)
        self._bar, self._stage, self._last_line = None, "", ""

    def result(self, *lines: str) -> None:
        """Print to standard output, below any bar."""
        self.end_stage()
        print(*lines, sep="\n", flush=True)

    def _time_left(self, done: int, total: int | None, now: float) -> str:
        if not total or not self._done_at_start < done < total:
            return ""
        seconds = (now - self._began) * (total - done) / (done - self._done_at_start)
        return f"{timedelta(seconds=round(seconds))} left"


def _is_live() -> bool:
    return sys.stderr.isatty() and os.environ.get("TERM") != "dumb"


def _start_bar(stage: str, done: int, total: int | None) -> "Progress":
    from rich import progress
    from rich.console import Console

    columns: list[Any] = [
        progress.TextColumn("{task.description:<30}", markup=False),
        progress.BarColumn(bar_width=20),
        progress.TaskProgressColumn("{task.completed:.0f}/{task.total:.0f}" if total else ""),
        progress.TextColumn("{task.fields[note]}", markup=False),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    ]
    bar = progress.Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
    bar.add_task(stage, completed=done, total=total, note="")
    bar.start()
    return bar


terminal = Terminal()
