"""Plants and laws for the tests of the analysis."""

from dataclasses import replace

import numpy as np

from neuralpi import load_study
from neuralpi.systems.functions import Curve
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.plant import ContinuousPlant
from neuralpi.systems.plants import native_model
from neuralpi.systems.system import Port
from neuralpi.systems.untrained import untrained_law

GAINS = {"controller.kind": "linear", "controller.kp": 20, "controller.ki": 40}
GAP_FEEDBACK = {"controller.edge_feedback": "cbrt", "controller.kp": 12, "controller.ki": 5}


class StateSpace(ContinuousPlant):
    def __init__(self, a, b, c, sample_time, substeps=4):
        self.a, self.b, self.c = (np.array(m, dtype=float) for m in (a, b, c))
        self.sample_time, self.substeps = sample_time, substeps
        self.inputs = {name: Port.at_nodes(len(c)) for name in ("u", "d")}
        self.outputs, self.states = {"y": Port.at_nodes(len(c))}, {"x": Port(len(a))}

    def initial_state(self, ops, inputs):
        return {"x": np.zeros(len(self.a))}

    def observe(self, ops, state, inputs):
        return {"y": ops.matmul(state["x"], self.c.T)}

    def derivatives(self, ops, state, inputs):
        pushed = ops.matmul(ops.broadcast(inputs["u"] - inputs["d"], self.nodes), self.b.T)
        return {"x": ops.matmul(state["x"], self.a.T) + pushed}


def pi(kp, ki, sample_time, setpoint=1.0, **terms):
    p, r = (Curve.linear(np.atleast_1d(gain).astype(float)) for gain in (kp, ki))
    return ControlLaw(len(p.knots), sample_time, setpoint, p, r, **terms)


def bent_curves(rows, seed):
    random = np.random.default_rng(seed)
    knots = np.tile([-0.3, -0.05, 0, 0.02, 0.2], (rows, 1))
    return Curve(knots, random.uniform(2, 20, (rows, 6)))


def built_in(name, overrides=None, model="nominal", **terms):
    study = load_study(name, GAINS | (overrides or {}))
    return native_model(study, model), replace(untrained_law(study, study.plant.nodes), **terms)
