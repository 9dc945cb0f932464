"""A worker's main program. It is a module of its own, so the user's script is never run again."""

import os
import pickle
import sys
import traceback
from pathlib import Path
from typing import BinaryIO

JOB_FILE = ".job"


def main() -> None:
    tasks, replies = _take_pipes()
    from cosim._loop.heartbeat import Heartbeat, Phase
    from cosim._loop.job import Outcome
    from cosim._loop.simulation import Simulation
    from cosim._masters import choose_master
    from cosim._plant import BatchLostError
    from neuralpi.common.errors import InputError

    folder = Path.cwd()
    heartbeat, job, simulation = Heartbeat(folder), None, None
    while tasks.peek(1):  # type: ignore[attr-defined]
        task = pickle.load(tasks)
        reply: object
        try:
            job = job or pickle.loads((folder / JOB_FILE).read_bytes())
            simulation = simulation or Simulation(job, folder, heartbeat)
            choose_master(job, task)
            reply = simulation.perform(task)
            heartbeat.beat(Phase.STARTING)
        except BatchLostError:
            reply = Outcome(is_lost=True)
        except InputError as error:
            reply = InputError(str(error))
        except Exception as error:
            traceback.print_exc()
            reply = str(error) or type(error).__name__
        pickle.dump(reply, replies)
        replies.flush()
    if simulation:
        simulation.close()
    os._exit(0)  # some FMUs crash or hang when their library is unloaded


def _take_pipes() -> tuple[BinaryIO, BinaryIO]:
    """Keep the standard streams for ourselves: an FMU reads nothing, and prints to the log."""
    tasks, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    return tasks, replies


if __name__ == "__main__":
    main()
