"""The default training for five seeds, each validated against the FMU on 1,000 unseen scenarios.

    python benchmarks/seeds.py [STUDY ...] [--seeds 0 1 2 3 4] [--keep FOLDER]

It measures costs, not time, and takes about a minute for each row. The linear J is that of the
tuned controller from which the networks started, on the same scenarios and the native model.
"""

import argparse
import tempfile
from pathlib import Path

import cosim
import export
import neuralpi
from neuralpi.runs.checkpoint import read_checkpoint
from neuralpi.runs.folder import CHECKPOINT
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
    "least_gap": ".2f",
    "limits": ".2f",
}


def linear_cost(run):
    study, law = run.study, read_checkpoint(run.path / CHECKPOINT).baseline
    scenarios = ScenarioModel(study, model_of(study, None))
    cost = {"J": TransientCost.of(study.cost, law.nodes)}
    loop = ClosedLoop(scenarios.plant, law, scenarios.events, cost)
    drawn = scenarios.of_validation(list(range(1, SCENARIOS + 1)))
    *_, (state, _) = loop.simulate(drawn, study.cost.steps)
    return loop.results(NUMPY, state)["J"].mean()


def row(name, seed, folder):
    study = neuralpi.load_study(name, {"seed": seed, "validation.scenarios": SCENARIOS})
    run = neuralpi.train(study, Path(folder, f"{study.name}-{seed}"))
    export.export_controller(run)
    report = cosim.validate(run)
    values = report.checks["value"]
    cells = [
        format(values[check], form) if check in values else "" for check, form in CHECKS.items()
    ]
    return [name, str(seed), f"{linear_cost(run):.4g}", *cells, "yes" if report.passed else "NO"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=["ne39", "platoon"])
    parser.add_argument("--seeds", nargs="+", type=int, default=range(5))
    parser.add_argument("--keep", help="a folder in which to keep, and resume, the runs")
    options = parser.parse_args()
    columns = ["study", "seed", "linear J", *(c.replace("_", " ") for c in CHECKS), "passed"]
    print("|", " | ".join(columns), "|\n" + "|---" * len(columns) + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for name in options.studies:
            for seed in options.seeds:
                print("|", " | ".join(row(name, seed, options.keep or scratch)), "|", flush=True)


if __name__ == "__main__":
    main()
