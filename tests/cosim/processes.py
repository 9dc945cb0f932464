"""A drive whose scenarios differ, and looking for what a campaign leaves behind."""

import contextlib
import time

import psutil

from tests.cosim.studies import drive_study


def loaded_drive(file, scenarios, **validation):
    """For the drive of `tests.cosim.fmu.drives`, with a load of up to 1 from 0.5 s."""
    study = drive_study(file, scenarios=scenarios, **validation)
    study["plant"]["loads"] = ["load"]
    return study | {"scenarios": {"load_step": 1.0}}


def processes_in(folder):
    """Those that work in the folder or were given a path in it: workers, and their clean-up."""
    found = []
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            places = [process.cwd(), *process.cmdline()]
            if any(place.startswith(str(folder)) for place in places):
                found.append(process)
    return found


def wait_until(condition, seconds=150):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return result


def is_tidy(folder):
    return not list(folder.glob("neuralpi-*")) and not processes_in(folder / "neuralpi-")
