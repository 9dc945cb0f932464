"""A plant that the user writes in PyTorch, and the model that is made of it."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from neuralpi.common.errors import InputError
from neuralpi.study.schema import Study
from neuralpi.systems.plant import ContinuousPlant
from neuralpi.systems.system import Port
from neuralpi.tracing.ops import Ops, Signals
from neuralpi.tracing.trace import Trace
from neuralpi.training.torch_tracing import NotTraceableError, trace_torch
from neuralpi.training.user_parameters import varied_buffers, with_buffers


class Plant(torch.nn.Module):
    """A plant of your own. Subclass it, and write `forward(x, u, d)` to return dx/dt.

    `x` is [batch, states], and its first `nodes` columns are the outputs. The actions `u` and the
    loads `d` are [batch, nodes]. Keep constants in buffers, so that they follow the device. A
    buffer that has the name of a parameter of the FMU varies as that does in the study's scenarios.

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


class UserPlant(ContinuousPlant):
    """Its equations are traced where they can be. Otherwise `forward` is called as it is."""

    def __init__(self, plant: Plant, sample_time: float, study: Study | None = None) -> None:
        self._plant, self._copies = _checked(plant), dict[Any, Plant]()
        self.sample_time, self.substeps = sample_time, plant.substeps
        nodes, start = plant.nodes, plant.initial_state
        self.inputs = {
            "u": Port.at_nodes(nodes, meaning="Control action"),
            "d": Port.at_nodes(nodes, meaning="Load"),
            "y_start": Port.at_nodes(nodes, meaning="Output at the start", default=start[:nodes]),
        }
        self.outputs = {"y": Port.at_nodes(nodes, meaning="Output")}
        self.states = {"x": Port(len(start), meaning="State", default=start)}
        self._trace: Trace | None = None
        self.why_not_traced = ""
        point = {"x": start, "u": np.zeros(nodes), "d": np.zeros(nodes)}
        try:
            self._trace = trace_torch(self._copy("cpu", torch.float64), point)
        except NotTraceableError as error:
            self.why_not_traced = f"{type(plant).__name__}.forward cannot be traced: {error}"
        varied, spread = varied_buffers(plant, study) if study else ([], [])
        if varied:
            self._take_as_inputs(varied, point)
            self.spread = tuple(spread)

    def _take_as_inputs(self, buffers: list[str], point: Signals) -> None:
        """Only a trace can give each scenario of a batch its own value of a buffer."""
        plant = self._copy("cpu", torch.float64)
        values = {name: plant.get_buffer(name).numpy().flatten() for name in buffers}
        try:
            self._trace = self._trace and trace_torch(with_buffers(plant, buffers), point | values)
        except NotTraceableError as error:
            self.why_not_traced = f"{type(plant).__name__}.forward then cannot be traced: {error}"
        if self.why_not_traced:
            raise InputError(
                f"plant: the study varies {', '.join(buffers)}, but {self.why_not_traced}. Write "
                "that step entry by entry, or train on the FMU with `neuralpi run`."
            )
        for name, x in values.items():
            self.inputs[name] = Port(len(x), meaning="Parameter", default=x)

    def initial_state(self, ops: Ops, inputs: Signals) -> Signals:
        others = self._plant.initial_state[self.nodes :]
        return {
            "x": ops.concatenate([inputs["y_start"], others]) if len(others) else inputs["y_start"]
        }

    def observe(self, ops: Ops, state: Signals, inputs: Signals) -> Signals:
        return {"y": ops.take(state["x"], np.arange(self.nodes))}

    def derivatives(self, ops: Ops, state: Signals, inputs: Signals) -> Signals:
        if self._trace:
            return {"x": self._trace.evaluate(ops, inputs | state)["result"]}
        arguments = state["x"], inputs["u"], inputs["d"]
        return {"x": ops.external(self._forward, self.states["x"].size, *arguments)}

    def _forward(self, *arguments: Any) -> Any:
        """On tensors or arrays, of which some may lack the batch axis."""
        if not isinstance(first := arguments[0], Tensor):
            rate = self._forward(*(torch.tensor(x, dtype=torch.float64) for x in arguments)).numpy()
            return rate if any(np.ndim(x) > 1 for x in arguments) else rate[0]
        batch = max(len(x) if x.ndim > 1 else 1 for x in arguments)
        x, u, d = (x.expand(batch, -1).contiguous() for x in arguments)
        return self._copy(first.device, first.dtype)(x, u, d)

    def _copy(self, device: torch.device | str, dtype: torch.dtype) -> Plant:
        if (key := (str(device), dtype)) not in self._copies:
            self._copies[key] = copy.deepcopy(self._plant).to(device, dtype).requires_grad_(False)
        return self._copies[key]


def _checked(plant: Plant) -> Plant:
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
