"""Cleans up after a campaign, however that ended. Run as a script, with the standard library only.

It reads `+PID` and `-PID` as workers come and go. When its input closes, which the system does even
for a process that was killed, it ends the workers that are left and removes the folder.
"""

import contextlib
import os
import shutil
import signal
import sys
import time


def end_process_group(pid: int) -> None:
    """End a worker and whatever its plant started."""
    with contextlib.suppress(OSError):
        if sys.platform == "win32":
            os.kill(pid, signal.SIGTERM)
        else:
            os.killpg(pid, signal.SIGKILL)


def main(folder: str) -> None:
    workers = set()
    for line in sys.stdin:
        if (pid := int(line)) > 0:
            workers.add(pid)
        else:
            workers.discard(-pid)
    for pid in workers:
        end_process_group(pid)
    for _ in range(50):  # a process that is dying may still write a file, or hold one
        shutil.rmtree(folder, ignore_errors=True)
        if not os.path.exists(folder):  # noqa: PTH110
            return
        time.sleep(0.1)


if __name__ == "__main__":
    # Whatever asks a whole tree of processes to stop must not stop the one that tidies up.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    main(sys.argv[1])
