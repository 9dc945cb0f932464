"""Small studies of every variant, and controllers with random parameters."""

import numpy as np
import torch

from neuralpi import load_study
from neuralpi.scenarios.model import ScenarioModel
from neuralpi.systems.cost import TransientCost
from neuralpi.systems.loop import ClosedLoop
from neuralpi.systems.metrics import METRICS, Frame
from neuralpi.training.bounds import slope_bounds
from neuralpi.training.controller import Controller
from neuralpi.training.measures import Running, Windowed
from neuralpi.training.plants import model_of
from neuralpi.training.program import Objective
from neuralpi.training.spans import Spans

AGREEMENT = {"controller.kind": "none", "cost.objective": "agreement", "plant.gap": 1.01}
EVENTS = {
    "controller.setpoint": [60.0] * 10,
    "controller.initial_action": 0.05,
    "scenarios.warm_up": 0.1,
    "events": [
        {"kind": "setpoint", "size": 0.02, "time": {"uniform": [0, 0.1]}, "ramp": 0.1},
        {"kind": "load", "size": {"normal": [0, 0.1]}, "interval": 0.05, "count": 2},
        {"kind": "actuator_failure", "time": 0.1, "duration": 0.1},
        {"kind": "link_failure", "time": 0.1, "count": 5},
    ],
    "cases": [
        {"name": "undamped", "parameters": {"damping": 0.1}},
        {"name": "one line out", "events": [{"kind": "outage", "time": 0.05}]},
    ],
}
VARIANTS = {
    "grid": ("ne39", {}),
    "grid, events and cases": ("ne39", EVENTS),
    "grid at its limits": ("ne39", {"controller.limit": 0.2}),
    "grid, design 1": ("ne39", {"controller.design": 1, "controller.units": 3}),
    "grid, linear, lagging": ("ne39", {"controller.kind": "linear", "plant.actuator_lag": 0.05}),
    "grid, marginal costs": (
        "ne39",
        {"controller.message": "marginal_cost", "controller.units": 1},
    ),
    "grid, tanh, sixth power": ("ne39", {"controller.phi": "tanh", "cost.power": 6}),
    "grid, slow samples": ("ne39", {"controller.sample_time": 0.05}),
    "grid, every term": (
        "ne39",
        {"controller.limit": {"lower": -0.5, "upper": 1.0}, "controller.rate_limit": 3.0}
        | {"controller.derivative": True, "controller.setpoint_filter": True}
        | {"controller.measurement_filter": 0.01, "controller.dead_band": 1e-4}
        | {"controller.sensor_nodes": [2], "conditions.model": "detailed"}
        | {"scenarios.initial_output": [59.99, 60.01]},
    ),
    "grid, droop": ("ne39", {"controller.integral": False, "controller.design": 1}),
    "grid, dense": ("ne39", {"controller.kind": "dense", "controller.units": 7}),
    "platoon": ("platoon", {}),
    "platoon at its limits": (
        "platoon",
        {"controller.limit": 1.0, "controller.edge_limit": 0.05, "controller.units": 40},
    ),
    "platoon, cube roots": (
        "platoon",
        {"controller.phi": "cbrt", "controller.edge_feedback": "cbrt"},
    ),
    "platoon, tanh edges": (
        "platoon",
        {"controller.edge_feedback": "tanh", "controller.message": "marginal_cost"},
    ),
    "platoon, dense": ("platoon", {"controller.kind": "dense"}),
    "platoon, edges alone": ("platoon", AGREEMENT),
}
TINY = {"cost.steps": 30, "scenarios.load_time": 0.03, "training.batch": 21}


def quick_study(name="ne39", **overrides):
    """A study that trains in a moment. Write `training__batch` for `training.batch`."""
    keys = TINY | {"training.episodes": 6, "training.settling_time": 0.5}
    return load_study(name, keys | {k.replace("__", "."): v for k, v in overrides.items()})


def random_controller(study, size=0.5, seed=0):
    model = model_of(study, None)
    controller = Controller(
        study, slope_bounds(model, study.controller.setpoint, study.training, 1, study.cost.steps)
    )
    if study.controller.kind != "linear":
        span = np.full(model.nodes, 0.02 if study.plant.kind == "grid" else 0.3)
        controller.bend(Spans(span, span / 10, span[1:] / 10))
    random = np.random.default_rng(seed)
    with torch.no_grad():
        for parameter in controller.parameters():
            parameter += size * torch.tensor(random.standard_normal(parameter.shape))
    return controller


def case(variant, delay=0):
    name, overrides = VARIANTS[variant]
    return case_of(load_study(name, TINY | overrides), delay)


def case_of(study, delay=0):
    """An objective in which every term counts, scenarios, and a controller."""
    plant = model_of(study, None)
    controller = random_controller(study, 0.1 if study.controller.kind == "dense" else 0.5)
    law, scenarios = controller(), ScenarioModel(study, plant)

    def level(ops, signals):
        return signals["r"] + signals["w"] - ops.mean(signals["e"])

    metrics = {
        "J": TransientCost.of(study.cost, plant.nodes),
        "rest": Windowed(METRICS["travel"], plant.nodes, level, 5, 13, Frame(0.1, 9, lag=2)),
        "least": Running(plant.nodes, lambda ops, x: -x["u"], "greatest"),
    }

    def loss(ops, results, drawn):
        return (
            results["J"]
            + ops.unary("log1p", ops.total(results["rest"]))
            + ops.total(results["least"])
        )

    loop = ClosedLoop(plant, law, scenarios.events, metrics, delay)
    drawn = scenarios.draw(study.training.batch, np.random.default_rng(0))
    return Objective(loop, study.cost.steps, loss), drawn, controller


def loss_and_gradients(rollout, drawn, controller):
    outcome = rollout(controller(), drawn)
    names, parameters = zip(*controller.named_parameters(), strict=True)
    gradients = torch.autograd.grad(outcome.loss, parameters, materialize_grads=True)
    results = {name: torch.tensor(x) for name, x in outcome.results.items()}
    return results | {"loss": outcome.loss.detach()} | dict(zip(names, gradients, strict=True))


def assert_same(found, expected, tolerance):
    for name, values in expected.items():
        if values.numel():
            assert (found[name] - values).abs().max() <= tolerance * values.abs().max(), name
