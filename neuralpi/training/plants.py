"""What is trained against: a native network, or a plant that the user writes in PyTorch."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralpi.common.arrays import Array
from neuralpi.common.errors import InputError
from neuralpi.study.schema import Study, native_plant, per_node
from neuralpi.systems.network import Network, NetworkState, SampledNetwork
from neuralpi.tracing.ops import Ops
from neuralpi.training.tensors import to_torch


class Plant(torch.nn.Module):
    """A plant of your own. Subclass it, and write `forward(x, u, d)` to return dx/dt.

    `x` is [batch, states], and its first `nodes` columns are the outputs. The actions `u` and the
    loads `d` are [batch, nodes]. Keep constants in buffers, so that they follow the device.

    Args:
        initial_state: the state in which every scenario starts.
        nodes: how many outputs and actions there are; left out, one for each state.
        substeps: Runge-Kutta steps in each sample. Raise it if the plant is stiff.
    """

    def __init__(
        self, initial_state: Sequence[float], nodes: int | None = None, substeps: int = 1
    ) -> None:
        super().__init__()
        self.initial_state = np.array(initial_state, dtype=np.float64)
        self.nodes = self.initial_state.size if nodes is None else nodes
        self.substeps = substeps
        if self.initial_state.ndim != 1 or not np.isfinite(self.initial_state).all():
            raise InputError("initial_state is no flat list of finite numbers. Give one a state.")
        if not 1 <= self.nodes <= self.initial_state.size:
            raise InputError(
                f"nodes is {self.nodes}, but there are {self.initial_state.size} states. "
                "The outputs are the first states: give from 1 to that many."
            )
        if substeps < 1:
            raise InputError(f"substeps is {substeps}. Give 1 or more.")


@dataclass(frozen=True, eq=False)
class SampledPlant:
    """A user's plant over one sample time. `eta` carries the states that are not outputs."""

    plant: Plant
    sample_time: float
    setpoint: float

    def step(self, ops: Ops, state: NetworkState, u: Tensor, d: Tensor) -> NetworkState:
        x = torch.cat([state.y + self.setpoint, state.eta], dim=1)
        h = self.sample_time / self.plant.substeps
        for _ in range(self.plant.substeps):
            k1 = self.plant(x, u, d)
            k2 = self.plant(x.add(k1, alpha=h / 2), u, d)
            k3 = self.plant(x.add(k2, alpha=h / 2), u, d)
            k4 = self.plant(x.add(k3, alpha=h), u, d)
            x = x.add((k1 + k4).add(k2 + k3, alpha=2), alpha=h / 6)
        nodes = self.plant.nodes
        return NetworkState(x[:, :nodes] - self.setpoint, x[:, nodes:], u)


@dataclass(frozen=True, eq=False)
class Model:
    """A sampled plant whose outputs count from the set point, which keeps float32 accurate."""

    sampled: SampledNetwork | SampledPlant
    rest: NetworkState
    """The state at the start, with no batch axis."""
    setpoint: float
    angle: Any | None = None
    """Of a native network: a value for each node, whose differences are η less a platoon's gap."""

    @property
    def nodes(self) -> int:
        return len(self.rest.y)

    def start(self, batch: int, outputs: Tensor | None) -> NetworkState:
        y, eta, actuator = (part.repeat(batch, 1) for part in self.rest)
        return NetworkState(y if outputs is None else outputs - self.setpoint, eta, actuator)

    def to(self, device: torch.device | str, dtype: torch.dtype) -> "Model":
        moved = to_torch(self, device, dtype)
        if isinstance(self.sampled, SampledPlant):
            plant = copy.deepcopy(self.sampled.plant).to(device, dtype).requires_grad_(False)
            return replace(moved, sampled=replace(self.sampled, plant=plant))
        return moved


def model_of(study: Study, plant: Plant | None) -> Model:
    config = native_plant(study)
    if config and plant is not None:
        raise InputError(
            f'plant.kind: a "{config.kind}" has a model of its own. '
            'To train on your Plant, set kind = "fmu" and name its FMU.'
        )
    setpoint, sample_time = study.controller.setpoint, study.controller.sample_time
    if config:
        network = Network.of(config)
        network = replace(network, rest_output=network.rest_output - setpoint)
        rest = _at_rest(network.rest_output, network.initial_eta)
        angle = per_node(getattr(config, "angle", 0.0), config.nodes, "plant.angle")
        return Model(network.sampled(sample_time), rest, setpoint, angle)
    plant = _checked(study, plant)
    outputs, others = np.split(plant.initial_state, [plant.nodes])
    sampled = SampledPlant(plant, sample_time, setpoint)
    return Model(sampled, _at_rest(outputs - setpoint, others), setpoint)


def _at_rest(y: Array, eta: Array) -> NetworkState:
    return NetworkState(y, eta, np.zeros_like(y))


def _checked(study: Study, plant: Plant | None) -> Plant:
    if plant is None:
        raise InputError(
            f'plant.kind: training needs gradients, which a plant of kind "{study.plant.kind}" '
            'lacks. Set controller.kind = "linear" with kp and ki, or pass a neuralpi.Plant to '
            "neuralpi.train."
        )
    if not isinstance(plant, Plant) or not hasattr(plant, "initial_state"):
        raise InputError(
            f"plant is a {type(plant).__name__}. Give an instance of a subclass of neuralpi.Plant "
            "that calls super().__init__(initial_state)."
        )
    x = torch.tensor(plant.initial_state).repeat(2, 1)
    u = x.new_zeros(2, plant.nodes)
    rate = copy.deepcopy(plant).to("cpu", torch.float64)(x, u, u)
    if not isinstance(rate, Tensor) or rate.shape != x.shape:
        found = list(rate.shape) if isinstance(rate, Tensor) else type(rate).__name__
        raise InputError(
            f"{type(plant).__name__}.forward returned {found} for x of shape {list(x.shape)}. "
            "Return dx/dt, a tensor of the shape of x."
        )
    return plant
