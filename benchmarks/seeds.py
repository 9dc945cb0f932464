"""The default training for several seeds, each validated against the FMU on 1,000 unseen scenarios.

    python benchmarks/seeds.py [STUDY ...] [--seeds 0 1 2 3 4] [--keep FOLDER]

It measures costs, not time, and takes about a minute for each row. The linear J is that of the
tuned controller from which the networks started, on the same scenarios and the native model. With a
derivative term that is a PID, so a linear PI is tuned too. Their noise and delay are drawn anew.
"""

import argparse
import tempfile
from collections import deque
from pathlib import Path

import numpy as np

import cosim
import export
import neuralpi
from neuralpi.runs.checkpoint import read_checkpoint
from neuralpi.runs.folder import CHECKPOINT
from neuralpi.scenarios.conditions import draw_conditions, under_conditions
from neuralpi.scenarios.model import ScenarioModel
from neuralpi.systems.cost import TransientCost
from neuralpi.systems.loop import ClosedLoop
from neuralpi.tracing.ops import NUMPY
from neuralpi.training.plants import model_of

SCENARIOS = 1000
CHECKS = {
    "transient_cost": ".4g",
    "final_error": ".1e",
    "cost_excess": ".3%",
    "delay_chatter": ".1e",
    "action_noise": ".2g",
    "least_gap": ".2f",
    "limits": ".2f",
}


def native_cost(study, law):
    scenarios = ScenarioModel(study, model_of(study, None))
    cost = {"J": TransientCost.of(study.cost, law.nodes)}
    loop = ClosedLoop(scenarios.plant, law, scenarios.events, cost)
    loop, random = under_conditions(loop, study.conditions), np.random.default_rng(study.seed)
    drawn = scenarios.of_validation(list(range(1, SCENARIOS + 1)))
    drawn |= draw_conditions(study.conditions, law.nodes, SCENARIOS, random)
    ((state, _),) = deque(loop.simulate(drawn, study.cost.steps), maxlen=1)
    return loop.results(NUMPY, state)["J"].mean()


def linear_costs(run):
    """Of the PI, and of the PID if the study has a derivative term."""
    tuned = native_cost(run.study, read_checkpoint(run.path / CHECKPOINT).baseline)
    if not run.study.controller.derivative:
        return [tuned, None]
    keys = {"controller.kind": "linear", "controller.derivative": False}
    pi = neuralpi.train(neuralpi.load_study(run.study, keys), f"{run.path}-pi")
    return [native_cost(pi.study, read_checkpoint(pi.path / CHECKPOINT).law), tuned]


def row(name, seed, folder):
    study = neuralpi.load_study(name, {"seed": seed, "validation.scenarios": SCENARIOS})
    run = neuralpi.train(study, Path(folder, f"{study.name}-{seed}"))
    export.export_controller(run)
    report = cosim.validate(run)
    values = report.checks["value"]
    cells = [
        format(values[check], form) if check in values else "" for check, form in CHECKS.items()
    ]
    linear = [f"{cost:.4g}" if cost else "" for cost in linear_costs(run)]
    return [name, str(seed), *linear, *cells, "yes" if report.passed else "NO"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["ne39", "platoon"])
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--keep", help="a folder in which to keep, and resume, the runs")
    options = parser.parse_args()
    checks = [name.replace("_", " ") for name in CHECKS]
    columns = ["study", "seed", "linear PI", "linear PID", *checks, "passed"]
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.studies:
            for seed in options.seeds:
                print("|", " | ".join(row(name, seed, options.keep or scratch)), "|", flush=True)


if __name__ == "__main__":
    main()
