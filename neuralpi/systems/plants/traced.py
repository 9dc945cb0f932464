"""Any plant's model as its traces alone, which need neither its class nor PyTorch."""

from collections.abc import Callable
from dataclasses import dataclass

from neuralpi.systems.plant import PlantModel
from neuralpi.systems.system import Ports, defaults, prefixed, under
from neuralpi.tracing.ops import Ops, Signals
from neuralpi.tracing.trace import Trace, trace


@dataclass(eq=False)
class TracedPlant(PlantModel):
    """Each trace has the name of its method, and takes the inputs X and the states `state.X`."""

    inputs: Ports
    outputs: Ports
    states: Ports
    sample_time: float
    traces: dict[str, Trace]
    substeps: int = 1
    spread: tuple[str, ...] = ()
    starts_warm: bool = False
    note: str = ""
    """How it differs from the plant that was trained on, if it does."""

    @classmethod
    def of(cls, plant: PlantModel, note: str = "") -> "TracedPlant":
        def traced(ports: Ports, method: Callable[[Ops, Signals, Signals], Signals]) -> Trace:
            def call(ops: Ops, signals: Signals) -> Signals:
                inputs = {name: signals[name] for name in values}
                found = method(ops, under("state", signals), inputs)
                return {name: ops.broadcast(found[name], port.size) for name, port in ports.items()}

            states = prefixed("state", {name: port.size for name, port in plant.states.items()})
            return trace(call, states | values)

        given = {name: port.size for name, port in plant.inputs.items()}
        completed = trace(plant.completed, given)
        values = {name: x.width for name, x in completed.outputs.items()}
        traces = {
            "completed": completed,
            "initial_state": traced(plant.states, lambda ops, _, u: plant.initial_state(ops, u)),
            "advance": traced(plant.states, plant.advance),
            "observe": traced(plant.outputs, plant.observe),
        }
        ports, is_warm = (
            (plant.inputs, plant.outputs, plant.states),
            getattr(plant, "starts_warm", 0),
        )
        return cls(
            *ports, plant.sample_time, traces, plant.substeps, plant.spread, bool(is_warm), note
        )

    def completed(self, ops: Ops, given: Signals) -> Signals:
        return self.traces["completed"].evaluate(ops, defaults(self.inputs) | given)

    def initial_state(self, ops: Ops, inputs: Signals) -> Signals:
        return self._call("initial_state", ops, {}, inputs)

    def advance(self, ops: Ops, state: Signals, inputs: Signals) -> Signals:
        return self._call("advance", ops, state, inputs)

    def observe(self, ops: Ops, state: Signals, inputs: Signals) -> Signals:
        return self._call("observe", ops, state, inputs)

    def _call(self, method: str, ops: Ops, state: Signals, inputs: Signals) -> Signals:
        return self.traces[method].evaluate(ops, inputs | prefixed("state", state))
