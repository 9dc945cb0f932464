"""Controllers trained from an FMU alone, against the best PI that a search on that FMU finds.

    python -m benchmarks.black_boxes [PLANT ...] [--set KEY=VALUE ...]

The search is the cross-entropy method on each node's kp and ki. A candidate counts only if the FMU
stays stable with 1.6 times its gains and a sample of delay. Both controllers are then validated on
the same scenarios.
"""

import argparse
import json
import tempfile
import time
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np

import cosim
import neuralpi
import neuralpi_cli
from cosim._identification.comparison import costs
from cosim._identification.experiments import conduct
from cosim._identification.under_test import PlantUnderTest
from cosim._loop.heartbeat import Heartbeat
from neuralpi.runs.checkpoint import read_checkpoint
from tests.identification.black_boxes import study_of

PLANTS = ("shaft", "tanks", "buses", "drum", "reactor")
CANDIDATES, ELITE, GENERATIONS, SCENARIOS, MARGIN = 32, 6, 20, 8, 1.6


class Late:
    """A plant whose outputs arrive a sample late."""

    def __init__(self, plant):
        self._plant = plant

    def start(self, experiments):
        self._plant.start(experiments)
        self.failures, self.outputs = self._plant.failures, self._plant.outputs.copy()

    def step(self, sample, u, change):
        self.outputs = self._plant.outputs.copy()
        self._plant.step(sample, u, change)


def searched_pi(study, first, folder):
    """kp and ki, from a wide spread about `first`."""
    under_test = PlantUnderTest(study)
    (folder / "plant.fmu").write_bytes(study.plant.file.read_bytes())
    plant = under_test.source.open(folder)
    plant.heartbeat = Heartbeat(folder)
    drawn = under_test.scenarios.of(under_test.scenarios.numbers(99, SCENARIOS))
    dt, random = study.controller.sample_time, np.random.default_rng(0)

    def with_gains(lanes, gains, **changes):
        table = np.stack([gains[:, 0], gains[:, 1] * dt, 0 * gains[:, 0]])
        return replace(drawn.lanes(lanes), gains=table, **changes)

    def scores(gains):
        lanes = list(range(SCENARIOS)) * len(gains)
        runs = with_gains(lanes, gains.repeat(SCENARIOS, axis=0), samples=study.cost.steps + 1)
        cost = costs(study.cost, runs, conduct(plant, runs)).reshape(-1, SCENARIOS).mean(axis=1)
        y = conduct(Late(plant), with_gains([0] * len(gains), MARGIN * gains)).y
        moves = np.abs(np.diff(y, axis=0)).max(axis=2)
        before, last = (part.max(axis=0) for part in np.array_split(moves, 5)[-2:])
        is_stable = last <= np.maximum(0.9 * before, 1e-7 * moves.max(axis=0))
        return np.where(is_stable & np.isfinite(cost), cost, np.inf)

    mean, spread, kept = np.log(first), np.full(first.shape, 0.7), np.log(first)[None]
    for _ in range(GENERATIONS):
        shape = (CANDIDATES - len(kept), *first.shape)
        noise = (random.normal(size=shape) + random.normal(size=(*shape[:2], 1))) / np.sqrt(2)
        tried = np.r_[kept, mean + spread * noise]
        found = scores(np.exp(tried))
        kept = tried[found.argsort()[:ELITE]]
        spread = 0.6 * spread + 0.4 * np.sqrt(np.square(kept - mean).mean(axis=0))
        mean = kept.mean(axis=0)
    plant.close()
    assert np.isfinite(found.min()), "no candidate was stable"
    return np.exp(kept[0])


def measure(name, overrides, folder):
    study, begun = study_of(name, folder, overrides), time.perf_counter()
    report = neuralpi_cli.run(study, folder / "run")
    seconds = time.perf_counter() - begun
    checkpoint = read_checkpoint(folder / "run" / "checkpoint.safetensors")
    linear = checkpoint.baseline or checkpoint.law
    kp, ki = searched_pi(study, np.array([linear.p.slopes[:, 0], linear.r.slopes[:, 0]]), folder)
    fixed = {
        "controller.kind": "linear",
        "controller.kp": kp.tolist(),
        "controller.ki": ki.tolist(),
    }
    other = cosim.validate(neuralpi.load_study(study, fixed), folder / "pi")
    ours, theirs = (one.scenarios["transient_cost"].mean() for one in (report, other))
    fit = json.loads((folder / "run" / "report.json").read_text())["model"]
    print(
        f"| {name} | {fit['order']} | {fit['comparisons'][-1]['error']:.2%} | {ours:.4g} | "
        f"{theirs:.4g} | {ours / theirs:.2f} | {'passed' if report.passed else 'failed'} | "
        f"{seconds:.0f} s |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plants", nargs="*", default=PLANTS)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    pairs = (setting.partition("=") for setting in arguments.set)
    overrides = {key: tomllib.loads(f"value = {text}")["value"] for key, _, text in pairs}
    print("| plant | order | error in closed loop | J | J of the PI | ratio | verdict | run |")
    print("|---|---|---|---|---|---|---|---|")
    for name in arguments.plants:
        with tempfile.TemporaryDirectory() as folder:
            measure(name, overrides, Path(folder))


if __name__ == "__main__":
    main()
