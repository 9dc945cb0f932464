"""A model, an objective and a law in the kernel's terms. The structures are those of problem.h."""

import ctypes
import functools
from typing import Any

import numpy as np
import scipy.sparse
from torch import Tensor

from neuralpi.systems.cost import SAFE_GAP
from neuralpi.systems.functions import DenseNetwork, FixedFunction
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.network import SampledNetwork
from neuralpi.training.objective import Objective
from neuralpi.training.plants import Model
from neuralpi.training.tensors import CBRT_STEEPEST, Table

_KINDS = ["zero", "linear", "tanh", "cbrt", "table", "dense"]
_OVERREAD = 16


def _fields(*groups: tuple[Any, str]) -> list[tuple[str, Any]]:
    return [(name, kind) for kind, names in groups for name in names.split()]


_WHOLE, _NUMBER, _ARRAY = ctypes.c_int64, ctypes.c_double, ctypes.c_void_p


class Function(ctypes.Structure):
    _fields_ = _fields((_WHOLE, "kind rows width depth gradient_at"), (_ARRAY, "values"))


class Problem(ctypes.Structure):
    _fields_ = _fields(
        (_WHOLE, "nodes"),
        (_NUMBER, "half_drift gap"),
        (_ARRAY, "rest_output angle supply decay gain lag_decay lag_mean"),
        (_ARRAY, "line_start line_end line_coupling"),
        (Function, "p r phi psi"),
        (_NUMBER, "sample_time edge_limit cbrt_steepest"),
        (_ARRAY, "limit scale link_gain"),
        (_WHOLE, "links message_power link_gradient_at"),
        (_ARRAY, "link_head link_tail"),
        (_WHOLE, "steps delay tracking agreement late_from power rest_from gradient_from"),
        (_NUMBER, "peak deviation safe_gap least_gap gap_weight"),
        (_NUMBER, "rest_error rest_movement rest_spread"),
        (_ARRAY, "weight"),
        (_WHOLE, "batch load_sample"),
        (_ARRAY, "load initial_output loss cost"),
        (_WHOLE, "segment shares next_share gradient_size"),
        (_ARRAY, "gradients"),
    )

    def __init__(self, real: Any) -> None:
        super().__init__()
        self.real = real
        self.alive: dict[str, np.ndarray] = {}
        """The arrays that the structure points into."""

    def put(self, **values: Any) -> None:
        for name, value in values.items():
            is_array = isinstance(value, np.ndarray | Tensor)
            setattr(self, name, self._address(name, value) if is_array else value)

    def output(self, name: str, *shape: int) -> np.ndarray:
        self.alive[name] = np.zeros(shape)
        setattr(self, name, self.alive[name].ctypes.data)
        return self.alive[name]

    def put_model(self, model: Model, objective: Objective) -> None:
        network = model.sampled
        assert isinstance(network, SampledNetwork)
        shared = ("half_drift", "rest_output", "supply", "decay", "gain", "lag_decay", "lag_mean")
        self.put(nodes=model.nodes, angle=model.angle, **{k: getattr(network, k) for k in shared})
        if network.coupling is None:
            self.put(gap=model.rest.eta[0])
        else:
            ends = network.graph.heads, network.graph.tails
            lines = scipy.sparse.csr_array((network.coupling, ends), shape=(model.nodes,) * 2)
            lines = lines + lines.T
            self.put(line_start=lines.indptr, line_end=lines.indices, line_coupling=lines.data)
        steps = objective.steps
        self.put(steps=steps, rest_from=steps, delay=objective.delay, safe_gap=SAFE_GAP)
        self.put(least_gap=objective.least_gap, gap_weight=objective.gap_weight)
        self.put(gradient_from=objective.gradient_from)
        if cost := objective.cost:
            self.put(tracking=not cost.agreement, agreement=cost.agreement, power=cost.power)
            self.put(peak=cost.peak, deviation=cost.deviation, weight=cost.weight)
            self.put(late_from=next(k for k in range(steps) if cost.counts_disagreement(k + 1)))
        if rest := objective.rest:
            self.put(rest_from=steps - rest.samples, rest_error=rest.error)
            self.put(rest_movement=rest.movement, rest_spread=rest.spread)

    def put_law(self, law: ControlLaw) -> list[tuple[Tensor, slice]]:
        """Take a tabulated law. Returns its tensors, each with its place in a gradient."""
        self.gradient_size = 0
        self.put(sample_time=law.sample_time, limit=law.limit, cbrt_steepest=CBRT_STEEPEST)
        places = self._put_function("p", law.p, law.nodes) + self._put_function(
            "r", law.r, law.nodes
        )
        if edges := law.edge_feedback:
            self.put(edge_limit=edges.limit or np.inf)
            places += self._put_function("psi", edges.psi, edges.graph.edges)
        if consensus := law.consensus:
            links = consensus.links
            self.put(links=links.edges, link_head=links.heads, link_tail=links.tails)
            self.put(scale=consensus.scale, link_gain=consensus.gain, message_power=consensus.power)
            places += self._put_function("phi", consensus.phi, links.edges)
            self.link_gradient_at = self.gradient_size
            places.append(self._place(consensus.gain))
        return places

    def _put_function(self, name: str, function: Any, rows: int) -> list[tuple[Tensor, slice]]:
        if isinstance(function, FixedFunction):
            setattr(self, name, Function(_KINDS.index(function.name), rows))
            return []
        start = self.gradient_size
        if isinstance(function, DenseNetwork):
            tensors = [
                t for pair in zip(function.weights, function.biases, strict=True) for t in pair
            ]
            places = [self._place(tensor) for tensor in tensors]
            values = np.concatenate([_array(tensor).ravel() for tensor in tensors])
            kind, width, depth = "dense", len(function.biases[0]), 0
        else:
            kind, width = "table", function.slopes.shape[1]
            depth = (width - 1).bit_length()
            values = _packed(function, depth, self.real)
            self.gradient_size = end = start + 2 * rows * width
            places = [
                (function.slopes, slice(start, end, 2)),
                (function.offsets, slice(start + 1, end, 2)),
            ]
        address = self._address(name, values)
        setattr(self, name, Function(_KINDS.index(kind), rows, width, depth, start, address))
        return places

    def _place(self, tensor: Tensor) -> tuple[Tensor, slice]:
        self.gradient_size += tensor.numel()
        return tensor, slice(self.gradient_size - tensor.numel(), self.gradient_size)

    def _address(self, name: str, value: np.ndarray | Tensor) -> int:
        array = _array(value)
        with np.errstate(over="ignore"):  # what is too large shows as a loss that is not finite
            array = np.ascontiguousarray(array, self.real if array.dtype.kind == "f" else np.int32)
        self.alive[name] = array
        return array.ctypes.data


def _array(value: np.ndarray | Tensor) -> np.ndarray:
    return value.detach().numpy() if isinstance(value, Tensor) else value


def _packed(table: Table, depth: int, real: Any) -> np.ndarray:
    rows, pieces = table.slopes.shape
    values = np.zeros(rows * 3 * 2**depth + _OVERREAD, real)
    runs = values[:-_OVERREAD].reshape(rows, 3, -1)
    runs[:, 0] = np.inf
    runs[:, 0, _heap_places(depth)[: pieces - 1]] = _array(table.knots)
    runs[:, 1, :pieces], runs[:, 2, :pieces] = _array(table.slopes), _array(table.offsets)
    return values


@functools.cache
def _heap_places(depth: int) -> np.ndarray:
    """Where each of 2^depth − 1 ascending knots stands in a binary search tree stored as a heap."""
    number = np.arange(1, 2**depth)
    return (number + 2**depth) // (2 * (number & -number))
