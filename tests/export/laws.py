"""Controllers of every kind with seeded random weights, so that no test waits for training."""

from dataclasses import replace

import numpy as np
import pytest

from export._block import Block
from export._provenance import describe
from neuralpi import load_study
from neuralpi.runs.checkpoint import Checkpoint, write_checkpoint
from neuralpi.runs.folder import CHECKPOINT, writing_run
from neuralpi.systems.functions import Curve, DenseNetwork
from neuralpi.systems.untrained import untrained_law

GAINS = {"controller.kind": "linear", "controller.kp": 8, "controller.ki": 20}
KINDS = {
    "grid": ("ne39", {}),
    "grid-design-1": ("ne39", {"design": 1, "units": 1}),
    "grid-marginal-cost": ("ne39", {"message": "marginal_cost", "phi": "tanh", "units": 4}),
    "grid-linear": ("ne39", {"kind": "linear", "kp": 8, "ki": 20, "phi": "cbrt"}),
    "grid-dense": ("ne39", {"kind": "dense", "limit": 0.2}),
    "platoon": ("platoon", {}),
    "platoon-tanh": ("platoon", {"edge_feedback": "tanh", "edge_limit": 0.3, "limit": 0.6}),
    "platoon-none": ("platoon", {"kind": "none", "edge_feedback": "cbrt"}),
    "platoon-dense": ("platoon", {"kind": "dense", "design": 1}),
}
DISTRIBUTED = [kind for kind in KINDS if "dense" not in kind]
THREE_VEHICLES = {
    "plant.vehicles": 3,
    "plant.preferred_speed": [5.9, 5.0, 5.4],
    "plant.rho": [1.2, 1.9, 1.5],
    "cost.weight": [0.05, 0.03, 0.07],
    "controller.communication": [[3, 1], [2, 3]],
    "controller.limit": 0.6,
}


def slow_except(kinds, *quick):
    return [kind if kind in quick else pytest.param(kind, marks=pytest.mark.slow) for kind in kinds]


def random_curve(random, rows, units, slope):
    sides = np.cumsum(random.uniform(0.01, 1, (2, rows, units - 1)), axis=2) / (units * slope)
    knots = np.concatenate([-sides[0][:, ::-1], np.zeros((rows, 1)), sides[1]], axis=1)
    return Curve(knots, slope * random.uniform(0.3, 2, (rows, 2 * units)))


def random_dense(random, rows, units, slope):
    shapes = [(rows, units), (units, units), (units, rows)]
    weights = tuple(random.normal(size=shape) / shape[0] ** 0.5 for shape in shapes)
    return DenseNetwork(weights, tuple(random.normal(size=shape[1]) / 10 for shape in shapes))


def random_law(study, nodes):
    law, keys, random = untrained_law(study, nodes), study.controller, np.random.default_rng(1)
    draw = random_dense if keys.kind == "dense" else random_curve
    if keys.kind in ("neural", "dense"):
        slope = 10 if study.plant.kind == "grid" else 1
        p, r = (draw(random, nodes, keys.units, slope) for _ in range(2))
        law = replace(law, p=p, r=r)
    if keys.edge_feedback == "learned":
        psi = draw(random, nodes - 1, keys.units, 1)
        law = replace(law, edge_feedback=replace(law.edge_feedback, psi=psi))
    if law.consensus:
        gain = random.uniform(0.02, 0.1, law.consensus.links.edges)
        law = replace(law, consensus=replace(law.consensus, gain=gain))
    return law


def block_of(study):
    law = random_law(study, study.plant.nodes)
    return Block(law, describe(study, Checkpoint(law, np.zeros(0), finished=True)))


def study_of(kind):
    name, keys = KINDS[kind]
    return load_study(name, {f"controller.{key}": value for key, value in keys.items()})


def run_of(study, folder, finished=True):
    """A run folder as training would leave it."""
    with writing_run(study, folder) as run:
        law = random_law(study, study.plant.nodes)
        write_checkpoint(run.path / CHECKPOINT, Checkpoint(law, np.zeros(0), finished))
    return run
