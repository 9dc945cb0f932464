"""A closed loop and its loss, traced and made ready for the kernel or for PyTorch."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from neuralpi.common.arrays import Array
from neuralpi.scenarios.model import Drawn
from neuralpi.systems.functions import Curve
from neuralpi.systems.law import ControlLaw
from neuralpi.systems.loop import ClosedLoop
from neuralpi.systems.system import prefixed, under
from neuralpi.tracing.centering import centred
from neuralpi.tracing.ops import NUMPY, Ops, Signal, Signals, width_of
from neuralpi.tracing.symbols import SYMBOLS, Symbol, input_symbol
from neuralpi.tracing.trace import Trace, rewrite, with_args
from neuralpi.training.tensors import to_numpy

LOSS = "loss"


@dataclass(frozen=True, eq=False)
class Objective:
    """A loop with its metrics, run for some samples, and what each scenario is charged for."""

    loop: ClosedLoop
    steps: int
    loss: Callable[[Ops, Signals, Signals], Signal]
    """`loss(ops, results, drawn)`, from the metrics' results by name."""
    gradient_from: int = 0
    """The gradient takes all that happened before this sample as given."""


class Outcome(NamedTuple):
    loss: Tensor
    """The mean over the scenarios, with a gradient."""
    results: dict[str, Array]
    """The loss and every metric, [scenarios, width]."""


class Rollout(Protocol):
    def __call__(self, law: ControlLaw, drawn: Drawn) -> Outcome:
        """Run a law whose learned parts are float64 tensors on the CPU, wherever it computes."""

    def memory_needs(self, batch: int) -> tuple[int, int]:
        """Bytes that grow with the batch, and with the horizon."""


@dataclass(frozen=True)
class _LearnedCurve:
    table: Symbol

    def __call__(self, ops: Ops, x: Signal) -> Signal:
        return ops.curve(self.table, x)  # type: ignore[arg-type]


def map_learned(part: Any, convert: Callable[[str, Any], Any], name: str = "law") -> Any:
    """The same law, with each tensor, and each curve of tensors, converted."""
    if isinstance(part, Tensor) or (isinstance(part, Curve) and isinstance(part.slopes, Tensor)):
        return convert(name, part)
    if isinstance(part, tuple):
        return tuple(map_learned(x, convert, f"{name}.{k}") for k, x in enumerate(part))
    if not is_dataclass(part) or isinstance(part, type):
        return part
    old = {field.name: getattr(part, field.name) for field in fields(part)}
    new = {key: map_learned(x, convert, f"{name}.{key}") for key, x in old.items()}
    return part if all(new[key] is old[key] for key in old) else replace(part, **new)


def learned_parts(law: ControlLaw) -> dict[str, Any]:
    parts: dict[str, Any] = {}
    map_learned(law, parts.setdefault)
    return parts


def numpy_law(law: ControlLaw) -> ControlLaw:
    def convert(name: str, part: Any) -> Any:
        if isinstance(part, Curve):
            return Curve(to_numpy(part.knots), to_numpy(part.slopes))
        return to_numpy(part)

    return map_learned(law, convert)


def with_symbols(law: ControlLaw) -> ControlLaw:
    """Each learned part becomes the input ("weight", its name)."""

    def symbol(name: str, part: Any) -> Any:
        if isinstance(part, Curve):
            return _LearnedCurve(input_symbol(("weight", name), len(part.slopes)))
        return input_symbol(("weight", name), *part.shape)

    return map_learned(law, symbol)


class Program:
    """It serves every law that has the same fixed parts, and learned ones of the same form.

    A sample is one stage, or three where the plant takes steps of its own: control, each such step,
    and metrics. Inputs are ("state", name), counted from an origin, ("weight", name), and two kinds
    that NumPy works out beforehand: ("scenario", k) and ("sample", k).
    """

    def __init__(self, objective: Objective, drawn: Drawn) -> None:
        self.objective, law = objective, objective.loop.controller
        loop = replace(objective.loop, controller=with_symbols(law))
        draws = {name: input_symbol(("drawn", name), x.shape[1]) for name, x in drawn.items()}
        self.states = {name: port.size for name, port in loop.states.items()}
        self.repeats = [1] if loop.plant.substeps == 1 else [1, loop.plant.substeps, 1]
        stages = self._stages(loop, draws | {"sample": input_symbol(("time",), 1)})
        results = loop.results(SYMBOLS, self._state())
        results[LOSS] = objective.loss(SYMBOLS, results, draws)
        origins = self._origins(loop)
        self.finish = centred(Trace(results), origins)
        self.stages = [centred(Trace(self._keyed(stage)), origins) for stage in stages]
        self.states = {name: self.states[name] for name in upstream(self.finish, self.stages)}
        self.stages = [
            Trace({("state", name): stage.outputs["state", name] for name in self.states})
            for stage in self.stages
        ]
        start = self._keyed(dict.fromkeys(self.states, 0.0) | loop.initial_state(SYMBOLS, draws))
        self._hoist({key: x - origins.get(key, 0.0) for key, x in start.items()})
        parts = learned_parts(law).items()
        self.weights = {name: tuple(x.shape) for name, x in parts if isinstance(x, Tensor)}
        """The shape of each learned part that is no curve."""

    @property
    def is_traced(self) -> bool:
        traces = (*self.stages, self.finish)
        return not any(node.op == "external" for trace in traces for node in trace.nodes)

    def scenario_values(self, drawn: Drawn) -> dict[Any, Array]:
        """The first state, and each ("scenario", k). What no draw changes has no batch axis."""
        return self.per_scenario.evaluate(NUMPY, {("drawn", k): x for k, x in drawn.items()})

    def sample_values(self) -> dict[Any, Array]:
        """Each ("sample", k), as [samples, width]."""
        steps = self.objective.steps
        found = self.per_sample.evaluate(NUMPY, {("time",): np.arange(float(steps))[:, None]})
        return {key: np.broadcast_to(x, (steps, width_of(x))) for key, x in found.items()}

    def _state(self) -> Signals:
        return {name: input_symbol(("state", name), size) for name, size in self.states.items()}

    def _keyed(self, state: Signals) -> dict[Any, Signal]:
        return {("state", k): SYMBOLS.broadcast(state[k], size) for k, size in self.states.items()}

    def _stages(self, loop: ClosedLoop, inputs: Signals) -> list[Signals]:
        if loop.plant.substeps == 1:
            return [loop.step(SYMBOLS, self._state(), inputs)[0]]
        controlled, decided = loop.control(SYMBOLS, self._state(), inputs)
        self.states |= prefixed("held", {name: width_of(x) for name, x in decided.items()})
        state = self._state()
        return [
            controlled | prefixed("held", decided),
            loop.move(SYMBOLS, state, inputs, under("held", state)),
            loop.measure(SYMBOLS, state, inputs, under("held", state))[0],
        ]

    def _origins(self, loop: ClosedLoop) -> dict[Any, Array]:
        rest = replace(loop, noise=0.0).initial_state(NUMPY, {})
        return {("state", name): np.nan_to_num(x, posinf=0, neginf=0) for name, x in rest.items()}

    def _hoist(self, start: Mapping[Any, Signal]) -> None:
        """Take out what depends on the scenario alone, or on the sample alone."""
        traces = dict(enumerate([self.finish, *self.stages]))
        whole = Trace({(k, key): x for k, one in traces.items() for key, x in one.outputs.items()})
        kinds: dict[Symbol, set[str]] = {}
        for node in whole.nodes:
            own = {node.data[0]} if node.op == "input" else set()
            kinds[node] = own.union(*(kinds[arg] for arg in node.args))
        outside: dict[Symbol, Symbol] = {}

        def inside(node: Symbol, new: Symbol) -> Symbol:
            if node.op == "constant" or not (kinds[node] <= {"drawn"} or kinds[node] == {"time"}):
                return new
            key = "sample" if "time" in kinds[node] else "scenario", len(outside)
            return outside.setdefault(node, input_symbol(key, node.width))

        def rule(node: Symbol, args: tuple[Symbol, ...]) -> Symbol:
            if inside_only := kinds[node] - {"drawn"} and kinds[node] != {"time"}:
                args = tuple(map(inside, node.args, args))
            return with_args(node, args) if inside_only else node

        new = {
            key: inside(whole.outputs[key], x) for key, x in rewrite(whole.outputs, rule).items()
        }
        self.finish, *self.stages = (
            Trace({key: new[k, key] for key in one.outputs}) for k, one in traces.items()
        )
        hoisted = {symbol.data: node for node, symbol in outside.items()}
        self.per_sample = Trace({key: x for key, x in hoisted.items() if key[0] == "sample"})
        self.per_scenario = Trace(
            {**start, **{k: x for k, x in hoisted.items() if k[0] != "sample"}}
        )


def upstream(results: Trace, stages: Iterable[Trace]) -> list[str]:
    """The states on which these results depend, over any number of samples."""
    names: dict[str, None] = {}
    found = results
    while new := [k[1] for k in found.inputs if k[0] == "state" and k[1] not in names]:
        names |= dict.fromkeys(new)
        found = Trace({(s, name): s.outputs["state", name] for s in stages for name in new})
    return list(names)
