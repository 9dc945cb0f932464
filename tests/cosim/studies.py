"""Small studies with fixed gains, and ways to run them."""

import numpy as np

from cosim._campaign.findings import summarise
from cosim._campaign.results import Results
from cosim._loop.heartbeat import Heartbeat
from cosim._loop.job import Task
from cosim._loop.simulation import Simulation
from cosim._validation.prepared import prepare
from cosim._validation.request import request_for
from neuralpi.common.progress import silent

GRID = {
    "controller.kind": "linear",
    "controller.kp": 20,
    "controller.ki": 40,
    "validation.scenarios": 6,
    "validation.duration": 12.0,
}
PLATOON = {
    "controller.kind": "linear",
    "controller.kp": 5,
    "controller.ki": 5,
    "controller.edge_feedback": "tanh",
    "validation.scenarios": 4,
    "validation.duration": 10.0,
}
DRIVE_MODEL = """
model Drive
  parameter Real inertia = 0.5;
  parameter Real friction = 0.1;
  input Real tau;
  input Real load;
  output Real w(start = 0, fixed = true);
equation
  inertia * der(w) = tau - load - friction * w;
end Drive;
"""


def drive_study(file, **validation):
    """The smallest study for someone else's FMU."""
    return {
        "format": 1,
        "plant": {"kind": "fmu", "file": str(file), "outputs": ["w"], "inputs": ["tau"]},
        "controller": {
            "kind": "linear",
            "sample_time": 0.01,
            "setpoint": 1.0,
            "kp": 5.0,
            "ki": 10.0,
        },
        "validation": {"duration": 4.0} | validation,
    }


def drive_by_hand(samples, delay=0, kp=5.0, ki=10.0):
    """The drive's closed loop, from the exact solution under a held input."""
    decay = np.exp(-0.1 / 0.5 * 0.01)
    w, tau, s = [0.0], [], 0.0
    for sample in range(samples + 1):
        error = 1 - w[max(0, sample - delay)]
        tau.append(kp * error + ki * s)
        s += 0.01 * error
        w.append(decay * w[-1] + (1 - decay) * tau[-1] / 0.1)
    return np.array(w[:-1]), np.array(tau)


class Bench:
    """A worker's simulation in the test's own process, which saves starting one."""

    def __init__(self, folder, source, overrides=None, **files):
        stage = folder / f"bench-{len(list(folder.iterdir()))}"
        (inside := stage / "worker").mkdir(parents=True)
        request = request_for(source, stage / "unused", overrides)
        self.job = prepare(request, stage, files.get("plant"), files.get("controller"), silent).job
        for name, file in self.job.files.items():
            (inside / name).write_bytes(file.read_bytes())
        self._simulation = Simulation(self.job, inside, Heartbeat(inside))

    def run(self, *numbers):
        return self._simulation.perform(Task("main", numbers))

    def findings(self, count=1):
        results, task = (
            Results(self.job, range(1, count + 1)),
            Task("main", tuple(range(1, count + 1))),
        )
        results.add(task, self._simulation.perform(task))
        return summarise(results)

    def close(self):
        self._simulation.close()


def by_name(findings):
    return {check.name: check for check in findings.checks}


def failed(findings):
    return {check.name for check in findings.checks if not check.passed}
