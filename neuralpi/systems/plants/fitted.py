"""A plant's model that was fitted to experiments, as one local model for each kind of scenario.

A local model is the plant under the loop that held it, which is stable whatever the plant is, and
takes that loop's feedback out again. With y, u and v counted from their values at rest,

    x' = A x + B [u(t − delay) + kp y + kd Δy; v(t − delay)] + E φ(y, u, v),      y = C x + ε(t).

v are the variables that events move. φ is the learned correction. ε makes the model repeat one run
exactly, and so holds the plant's start and whatever the plant does by itself as time passes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from neuralpi.common.arrays import Array
from neuralpi.systems.plant import PlantModel
from neuralpi.systems.system import Port, Ports
from neuralpi.tracing.ops import Ops, Signal, Signals, picking

NO_FLOOR = -1e30


@dataclass(frozen=True, eq=False)
class LocalModel:
    """The outputs are y and then the watched variables, and the inputs u and then v."""

    a: Array
    b: Array
    c: Array
    feedback: Array
    """[kp, kd] × nodes."""
    delays: Array
    """In samples, for each input."""
    output_rest: Array
    input_rest: Array
    base: Array
    """What v is until an event moves it."""
    start_rest: Array
    start: Array
    """x at the start, for each unit by which `y_start` differs from `start_rest`."""
    e: Array
    span: Array
    """[least, greatest] × outputs and inputs. φ sees no more than the experiments did."""
    residual: Array
    """ε, a row for each sample. The last one holds from then on."""


@dataclass(frozen=True, eq=False)
class Terms:
    """φ. Each term is a product of two factors, each max(weights · z − knot, floor)."""

    weights: Array
    """[2, terms, signals]"""
    knots: Array
    floors: Array

    def __len__(self) -> int:
        return self.knots.shape[1]

    @cached_property
    def _matrices(self) -> list[csr_array]:
        return [csr_array(weights) for weights in self.weights]

    def __call__(self, ops: Ops, z: Signal) -> Signal:
        first, second = (
            ops.binary("maximum", ops.linear(matrix, z) - knots, floors)
            for matrix, knots, floors in zip(self._matrices, self.knots, self.floors, strict=True)
        )
        return first * second


class FittedPlant(PlantModel):
    """Whatever differs between the local models is an input, which `draw` sets for each scenario.

    Args:
        moved: the variables that make up v.
        loads: [v, nodes], what each node's load `d` adds to them.
        places: those of them that are the plant's "lines", and its machines, "online".
        watched: the outputs after `y`.
        of_case: [cases, models], the chance that a scenario of that case takes that model.
        gain_error: the largest relative error that is drawn for the gain of each action.
    """

    starts_warm = True

    def __init__(
        self,
        sample_time: float,
        y: Port,
        u: Port,
        moved: Ports,
        loads: Array,
        places: dict[str, list[str]],
        watched: Ports,
        models: Sequence[LocalModel],
        terms: Terms,
        of_case: Array,
        gain_error: float = 0.0,
    ) -> None:
        first, nodes = models[0], y.size
        bases = zip(moved.items(), first.base.tolist(), strict=True)
        moved = {name: replace(port, default=base) for (name, port), base in bases}
        y = replace(y, default=first.output_rest[:nodes])
        self.sample_time, self.models, self.terms = sample_time, list(models), terms
        self.places = places
        self.moved, self.loads, self.watched = moved, loads, watched
        self.of_case, self.gain_error = of_case, gain_error
        self.outputs = {"y": y} | watched
        self._varied: dict[str, Array] = {}
        self._build()
        self.inputs = {"u": u, "case": Port(1)}
        if loads.any():
            self.inputs["d"] = Port.at_nodes(nodes, u.unit)
        self.inputs["y_start"] = Port.at_nodes(nodes, y.unit, default=first.start_rest)
        self.inputs |= moved | {"fit.residual": Port(len(first.c)), "fit.gain_error": Port(nodes)}
        self.inputs |= {name: Port(x.shape[1], default=x[0]) for name, x in self._varied.items()}
        sizes = {"x": self.order, "residual": len(first.c), "in_transit": len(self._shift)}
        sizes["last_y"] = nodes if any(model.feedback[1].any() for model in models) else 0
        self.states = {name: Port(size) for name, size in sizes.items() if size}

    @property
    def order(self) -> int:
        return max(len(model.a) for model in self.models)

    def draw(self, drawn: Signals, count: int, random: np.random.Generator) -> Signals:
        cases = np.ravel(drawn.get("case", np.zeros(count))).astype(np.int64)
        chances = self.of_case[cases].cumsum(axis=1)[:, :-1]
        found = self.of_models((random.random((count, 1)) > chances).sum(axis=1))
        if self.gain_error:
            found["fit.gain_error"] = self.gain_error * random.uniform(-1, 1, (count, self.nodes))
        return found

    def of_models(self, chosen: np.ndarray) -> Signals:
        """The inputs that give each scenario the local model with this index."""
        found = {name: table[chosen] for name, table in self._varied.items()}
        bases = _split(np.array([model.base for model in self.models]), self.moved)
        return found | {name: x[chosen] for name, x in bases.items() if np.ptp(x, axis=0).any()}

    def varying(self, ops: Ops, sample: Signal, values: Signals) -> Signals:
        table, outputs = self._residuals, self.inputs["fit.residual"].size
        residual = ops.external(self._next_residual, table.shape[1], sample)
        if len(self.models) > 1:
            model, output = np.divmod(np.arange(table.shape[1]), outputs)
            chosen = residual * ops.take(values["fit.model"], model)
            residual = ops.linear(picking(output, outputs).T.tocsr(), chosen)
        return {"fit.residual": residual}

    def initial_state(self, ops: Ops, inputs: Signals) -> Signals:
        state: Signals = {name: np.zeros(port.size) for name, port in self.states.items()}
        state["x"] = self._start(ops, inputs, inputs["y_start"] - self._start_rest(inputs))
        return state | {"residual": self._first_residual(inputs)}

    def observe(self, ops: Ops, state: Signals, inputs: Signals) -> Signals:
        outputs = self._deviation(ops, state, inputs) + self._output_rest(inputs)
        entries = _split(np.arange(len(self.models[0].c)), self.outputs)
        return {name: ops.take(outputs, these) for name, these in entries.items()}

    def advance(self, ops: Ops, state: Signals, inputs: Signals) -> Signals:
        after, outputs = {"residual": inputs["fit.residual"]}, self._deviation(ops, state, inputs)
        u = (inputs["u"] - self._action_rest(inputs)) * (1 + inputs["fit.gain_error"])
        arrived = ops.concatenate([u, self._moves(ops, inputs)]) if self.moved else u
        if "in_transit" in state:
            line = ops.concatenate([arrived, state["in_transit"]])
            after["in_transit"], arrived = (
                ops.take(line, self._shift),
                self._taps(ops, inputs, line),
            )
        y = ops.take(outputs, np.arange(self.nodes))
        fed_back = self._kp(inputs) * y
        if "last_y" in state:
            fed_back, after["last_y"] = fed_back + self._kd(inputs) * (y - state["last_y"]), y
        driven = arrived + ops.linear(self._at_actions, fed_back)
        x = state["x"] + self._change(ops, inputs, state["x"]) + self._b(ops, inputs, driven)
        if len(self.terms):
            z = ops.concatenate([outputs, arrived])
            z = ops.clip(z, self._least(inputs), self._greatest(inputs))
            x = x + self._e(ops, inputs, self.terms(ops, z))
        return after | {"x": x}

    def _moves(self, ops: Ops, inputs: Signals) -> Signal:
        v = ops.concatenate([inputs[name] for name in self.moved]) - self._moved_rest(inputs)
        has_loads = self._loads.nnz and "d" not in self.moved
        return v + ops.linear(self._loads, inputs["d"]) if has_loads else v

    def _deviation(self, ops: Ops, state: Signals, inputs: Signals) -> Signal:
        return self._c(ops, inputs, state["x"]) + state["residual"]

    def _next_residual(self, sample: Array) -> Array:
        rows = np.asarray(sample).astype(np.int64)[..., 0] + 1
        return self._residuals[np.clip(rows, 0, len(self._residuals) - 1)]

    def _build(self) -> None:
        models, n, p = self.models, self.order, self.nodes
        outputs, inputs = len(models[0].c), len(models[0].delays)

        def vector(name: str, of: Callable[[LocalModel], Array]) -> Callable[[Signals], Signal]:
            return self._vector(name, np.array([of(model) for model in models]))

        def matrix(name: str, of: Callable[[LocalModel], Array], *shape: int) -> Callable:
            return self._matrix(name, np.array([_padded(of(model), shape) for model in models]))

        self._change = matrix("a", lambda model: _padded(model.a, (n, n)) - np.eye(n), n, n)
        self._b = matrix("b", lambda model: model.b, n, inputs)
        self._c = matrix("c", lambda model: model.c, outputs, n)
        self._e = matrix("e", lambda model: model.e, n, len(self.terms))
        self._start = matrix("start", lambda model: model.start, n, p)
        self._kp = vector("kp", lambda model: model.feedback[0])
        self._kd = vector("kd", lambda model: model.feedback[1])
        self._output_rest = vector("output_rest", lambda model: model.output_rest)
        self._action_rest = vector("action_rest", lambda model: model.input_rest[:p])
        self._moved_rest = vector("moved_rest", lambda model: model.input_rest[p:])
        self._start_rest = vector("start_rest", lambda model: model.start_rest)
        self._first_residual = vector("first_residual", lambda model: model.residual[0])
        self._least = vector("least", lambda model: model.span[0] * bool(len(self.terms)))
        self._greatest = vector("greatest", lambda model: model.span[1] * bool(len(self.terms)))
        self._vector("model", np.eye(len(models)))
        self._loads = csr_array(self.loads)
        self._at_actions = picking(np.arange(p), inputs).T.tocsr()
        longest = max(len(model.residual) for model in models)
        self._residuals = np.hstack(
            [np.pad(m.residual, ((0, longest - len(m.residual)), (0, 0)), "edge") for m in models]
        )
        self._build_delay_lines(np.array([model.delays for model in models], dtype=np.int64))

    def _build_delay_lines(self, delays: np.ndarray) -> None:
        """The inputs are followed by the older values of each, as far back as any model needs."""
        inputs, lengths = delays.shape[1], delays.max(axis=0)
        ends = inputs + lengths.cumsum()
        lines = [np.r_[j, ends[j] - lengths[j] : ends[j]] for j in range(inputs)]
        self._shift = np.concatenate([line[:-1] for line in lines])
        taps = np.zeros((len(delays), inputs, ends[-1]))
        for (model, j), delay in np.ndenumerate(delays):
            taps[model, j, lines[j][delay]] = 1.0
        self._taps = self._matrix("taps", taps)

    def _vector(self, name: str, table: Array) -> Callable[[Signals], Signal]:
        if (table == table[0]).all():
            return lambda inputs: table[0]
        self._varied[f"fit.{name}"] = table
        return lambda inputs: inputs[f"fit.{name}"]

    def _matrix(self, name: str, table: Array) -> Callable[[Ops, Signals, Signal], Signal]:
        """The product with a matrix that has, in each scenario, the entries of its model."""
        if (table == table[0]).all():
            constant = csr_array(table[0])
            return lambda ops, inputs, x: ops.linear(constant, x)
        rows, columns = np.nonzero(table.any(axis=0))
        entries = self._vector(name, table[:, rows, columns])
        summed = picking(rows, table.shape[1]).T.tocsr()
        return lambda ops, inputs, x: ops.linear(summed, entries(inputs) * ops.take(x, columns))


def _padded(matrix: Array, shape: Sequence[int]) -> Array:
    return np.pad(
        matrix, [(0, wanted - now) for wanted, now in zip(shape, matrix.shape, strict=True)]
    )


def _split(columns: np.ndarray, ports: Ports) -> dict[str, np.ndarray]:
    ends = np.cumsum([port.size for port in ports.values()], dtype=np.int64)
    return dict(zip(ports, np.split(columns, ends[:-1], axis=-1), strict=False))
