"""The whole command as a user meets it: time and peak memory, with the caches warm."""

import os
import subprocess
import sys
import tempfile
import time

COMMAND = [sys.executable, "-m", "neuralpi_cli"]
STUDIES = ("ne39", "platoon", "ne39-field", "platoon-field")
TINY = ["--set=training.episodes=2", "--set=validation.scenarios=1"]


def measure(*arguments: str) -> tuple[float, float, int]:
    """Seconds, the megabytes of the largest process, and the exit status."""
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        process = subprocess.Popen([*COMMAND, *arguments], cwd=folder, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return seconds, megabytes, os.waitstatus_to_exitcode(status)


def main() -> None:
    print("| command | seconds | largest process, MB | exit status |\n|---|---|---|---|")
    for arguments in (["--help"], *(["run", study] for study in STUDIES)):
        measure("--quiet", *arguments, *(TINY if "run" in arguments else []))  # warms the caches
        seconds, megabytes, status = measure("--quiet", *arguments)
        print(f"| `neuralpi {' '.join(arguments)}` | {seconds:.3g} | {megabytes:.0f} | {status} |")


if __name__ == "__main__":
    main()
